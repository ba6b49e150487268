import jax
import numpy as np
import pytest

import jaxspline as js
from jaxspline.compat.pspline import predict_pspline, sm_spline, smooth_pspline
from tests.support import error, golden, is_error, slope_along, wiggle


def call(case, **changes):
    inputs = case["inputs"]
    function = sm_spline if case["function"] == "sm.spline" else smooth_pspline
    return function(inputs["x"], np.transpose(inputs["y"]), inputs["w"], **case["args"] | changes)


def is_slow(case):
    return case["args"]["norder"] > 2 or len(case["inputs"]["y"]) > 1


@golden("pspline", lambda case: not is_error(case), slow=is_slow)
def test_the_fit_at_the_recorded_spar(case):
    outputs = case["outputs"]
    fit = call(case, method=1, spar=outputs["spar"])
    # In a stiff case R's own error is larger, and is on record.
    allowed = (
        case["tol"] if case["group"] == "stiff" else {"ysmth": 1e-9, "lev": 1e-7, "stats": 1e-7}
    )
    assert error(fit.ysmth.T, outputs["ysmth"]) < allowed["ysmth"]
    assert error(fit.lev, outputs["lev"]) < allowed["lev"]
    expected = np.array([outputs[name] for name in ("gcv", "cv", "df")], float)
    np.testing.assert_allclose([fit.gcv, fit.cv, fit.df], expected, rtol=allowed["stats"])


@pytest.mark.slow
@golden("pspline", lambda case: "ratio" in case)
def test_the_search_ends_where_r_does(case):
    assert call(case).spar == pytest.approx(case["outputs"]["spar"], rel=1e-6)


@golden("pspline", is_error)
def test_errors_are_refused(case):
    with pytest.raises(ValueError, match=r"norder|increasing|positive|negative|method"):
        call(case)


@pytest.mark.slow
def test_prediction_is_the_true_spline():
    x, y = wiggle(30)
    t = np.linspace(-0.5, 1.5, 9)
    fit = smooth_pspline(x, y, norder=3, spar=4e-6)
    assert error(predict_pspline(fit, t, 1), js.fit(x, y, degree=5, lam=1e-6)(t, 1)) < 1e-12
    assert not predict_pspline(fit, [-1.0, 2.0], 3).any()


@pytest.mark.slow
def test_the_documented_convention_has_weights_and_a_mean():
    x, y = wiggle(30)
    w = 1 + x
    fit = smooth_pspline(x, y, w, spar=1e-4, convention="documented")
    expected = js.fit(x, y, weights=w, lam=30 * 1e-4)
    assert error(fit.ysmth, expected.fitted) < 1e-13
    assert fit.gcv == pytest.approx(float(expected.gcv))
    searched = smooth_pspline(x, y, w, method=3, convention="documented")
    assert 30 * searched.spar == pytest.approx(float(js.fit(x, y, weights=w).lam), rel=2e-2)


@pytest.mark.slow
def test_sm_spline_pools_ties():
    x, y = wiggle(30)
    fit = sm_spline(np.r_[x[::-1], x[:5]], np.r_[y[::-1], y[:5] + 2], spar=1e-3)
    tied = np.arange(30) < 5
    assert error(fit.ysmth, smooth_pspline(x, y + tied, 1 + tied, spar=1e-3).ysmth) < 1e-13
    assert sm_spline(x, y, df=6).df == pytest.approx(6, abs=0.02)


@pytest.mark.slow
def test_the_gradient_follows_the_searched_spar():
    x, y = wiggle(30)
    ours = jax.jit(jax.grad(lambda y: smooth_pspline(x, y, method=3).ysmth[4]))(y)
    slopes = [slope_along(lambda y: js.smooth(x, y)[4], [y], [unit], 1e-5) for unit in np.eye(30)]
    assert error(ours, slopes) < 2e-2  # R stops within 1%
