"""A padded call equals an unpadded one, in every output."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxspline as js
from jaxspline._host import policy
from tests.support import error


def everything(x, y, t, options):
    spline = js.fit(x, y, **options)
    curves = spline(t, max_gap=4.0), spline.integrate(t[0], t[1]), spline.knots
    peak = spline.argmax()
    if "shape" in options:  # it ends on a plateau, of which any point is a peak
        peak = spline(peak[..., None])
    places = spline.roots(1e3, size=4), peak
    if options.keys() & {"cycle", "leave_out", "shape"}:  # the rest pad as they do without these
        return spline, curves, places
    spread = (
        spline.cov(t),
        spline.band(t, kind="simultaneous"),
        spline.sample(jax.random.key(0), t, 2),
    )
    return spline, curves, spread, places, js.smooth(x, y, at=t, **options), js.lorenz(y)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"period": 9.0, "roughness": np.linspace(1, 3, 22), "loss": js.Huber(scale=0.2)},
        {"df": 4.0, "cycle": 17.0, "pins": [js.Pin(2.0, 1e3)]},
        {"degree": 3, "criterion": "reml"},
        {"criterion": "cv", "leave_out": 1},
        {"degree": 3, "lam": 2.0, "shape": "increasing", "bounds": (999.5, None)},
    ],
    ids=lambda options: " ".join(options),
)
def test_padding_changes_no_output(options, monkeypatch):
    def results():
        for seed in range(4):
            rng = np.random.default_rng(seed)
            x = rng.permutation(np.round(rng.uniform(0, 30, 23), 1))
            y = 1e3 + np.sin(x / 3) + rng.normal(0, 0.2, (3, 1, 23))
            x[rng.integers(23)] = y[rng.random(y.shape) < 0.1] = np.nan
            given = {"degree": 1, "weights": rng.uniform(0.5, 2, 23)} | options
            yield everything(x, y, rng.uniform(-3, 33, 5), given)

    padded = jax.tree.leaves(list(results()))
    monkeypatch.setattr(policy, "padded_length", lambda work, count, n: n)
    monkeypatch.setattr(policy, "padded_count", lambda work, count, n: count)
    for pair in zip(padded, jax.tree.leaves(list(results())), strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-9, atol=1e-9, strict=True)


def test_rows_without_an_x_do_not_count_in_the_level():
    x = np.r_[np.arange(40.0), np.arange(50.0)]
    table = pd.DataFrame({"who": np.repeat([1, 2], [40, 50]), "x": x, "y": 1e7 + np.sin(x / 5)})
    with jax.enable_x64(False):
        alone = js.smooth(x[:40], np.sin(x[:40] / 5), lam=1.0, nu=1)
        grouped = js.pandas.smooth(table, "x", "who", lam=1.0, nu=1).y[:40]
        plain = js.smooth(np.r_[x[:40], np.nan], np.r_[table.y[:40], 0], lam=1.0, nu=1)[:40]
    assert error(grouped, alone) < 1e-5 and error(plain, alone) < 1e-5
