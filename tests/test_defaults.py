"""With x64 off, as JAX starts, each feature gives float32 and the values of dense algebra.

The tests of cycles, tables, cubes, layers, robust fits, shapes and bands run that way too, and so
does everything in the manual.
"""

import jax
import numpy as np
import pytest

import jaxspline as js
from jaxspline.compat import csaps, dplr, gcvspl, pspline
from tests.oracle import Dense
from tests.support import awkward, error, slow, wiggle

pytestmark = pytest.mark.usefixtures("without_x64")

X, Y, W = awkward()
T = np.linspace(3, 29, 9)


def assert_close(value, truth):
    assert value.dtype == np.float32
    assert error(value, truth) < 1e-4


def test_a_spline_and_all_that_is_read_off_it():
    spline, truth = js.fit(X, Y, weights=W, p=0.25), Dense(X, Y, 3.0, W)
    for name in ("fitted", "leverage", "df", "gcv", "cv", "reml", "noise_variance"):
        assert_close(getattr(spline, name), getattr(truth, name))
    assert_close(spline.derivative()(T), truth(T, 1))
    assert_close(spline.derivative().integrate(3, T), truth(T) - truth([3.0]))
    assert_close(spline.std(T), truth.std(T))
    assert_close(spline.cov(T), truth.cov(T))
    assert_close(js.smooth(X, Y, weights=W, lam=3.0, at=T), truth(T))
    assert_close(js.gcv(X, Y, weights=W, lam=3.0), truth.gcv)
    assert error(spline.to_scipy()(T), truth(T)) < 1e-4
    assert abs(truth(spline.roots())).max() < 1e-5 and abs(truth([spline.argmax()], 1)) < 1e-5
    draws = spline.sample(jax.random.PRNGKey(0), T, 4000)
    assert draws.dtype == np.float32 and error(draws.std(axis=0), truth.std(T)) < 0.05


@pytest.mark.parametrize(
    "options",
    [
        slow({"df": 6.0, "pooled": True}),
        slow({"criterion": "cv", "leave_out": 1, "search": "brent"}),
        slow({"period": 9.0, "loss": js.Expectile(0.7)}),
    ],
    ids=str,
)
def test_each_way_to_settle_lam_and_the_weights(options):
    spline = js.fit(X, Y, weights=W, **options)
    with jax.enable_x64(True):
        wide = js.fit(X, Y, weights=W, **options)
    assert spline.log_lam == pytest.approx(float(wide.log_lam), abs=2e-3)
    assert_close(spline.fitted, Dense(X, Y, float(spline.lam), spline.weights).fitted)


def test_the_conversions_and_the_measures_of_inequality():
    assert_close(js.p_from_lam(js.lam_from_p(0.2)), 0.2)
    assert_close(js.frequency_response(1 / 32, lam=js.lam_from_period(32.0)), 0.5)
    assert_close(js.gini([3.0, 1.0]), 0.25)
    assert_close(js.lorenz([3.0, 1.0])[1], [0, 0.25, 1])


def test_the_other_tools_interfaces_keep_float64():
    x, y = np.arange(30.0), wiggle(30)[1]
    coefficients, truth = gcvspl.gcvspl(x, y, md=1, val=3.0)[0], Dense(x, y, 3.0).fitted
    for values in (
        csaps.csaps(x, y, x, smooth=0.25),
        gcvspl.splder(0, 2, x, x, coefficients),
        pspline.smooth_pspline(x, y, spar=3.0).ysmth,
        dplr.ffcsaps(y, nyrs=dplr.nyrs_from_p(0.25)),
    ):
        assert error(values, truth) < 1e-7
