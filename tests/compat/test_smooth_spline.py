"""R's smooth.spline needs no module of its own: it is `fit` with weights scaled to mean 1."""

import numpy as np
import pytest

import jaxspline as js
from tests.support import error, golden

pytestmark = pytest.mark.slow


@golden("smooth_spline")
def test_recorded_cases(case):
    x, y, w = (np.array(case["inputs"].get(name, 1), float) for name in ("x", "y", "w"))
    weights, exact = np.broadcast_to(w / w.mean(), x.shape), case["exact"]
    spline = js.fit(x, y, weights=weights, lam=case["lam"])
    assert error(spline(case["outputs"]["x"]), exact["y"]) < 1e-12
    assert (
        error(np.bincount(np.unique(x, return_inverse=True)[1], spline.leverage), exact["lev"])
        < 1e-12
    )
    assert error(spline(case["outputs"]["xarg"], 1), case["outputs"]["predict"][1]) < 2e-2
    if case["id"].endswith("gcv"):
        assert js.fit(x, y, weights=weights).lam == pytest.approx(exact["lam_optimum"], rel=1e-6)
