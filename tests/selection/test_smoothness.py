"""The ways of stating smoothness."""

import jax
import numpy as np
import pytest

import jaxspline as js
from tests.support import error, wiggle

pytestmark = pytest.mark.slow


def test_p_and_lam_convert():
    np.testing.assert_allclose(js.lam_from_p([0, 0.2, 1]), [np.inf, 4, 0])
    np.testing.assert_allclose(js.p_from_lam([np.inf, 4, 0]), [0, 0.2, 1])
    assert jax.grad(js.lam_from_p)(0.5) == pytest.approx(-4)
    x, y = wiggle()
    assert error(js.smooth(x, y, p=0.999), js.smooth(x, y, lam=1 / 999)) < 1e-13


@pytest.mark.parametrize("degree", [1, 3, 5])
def test_a_wave_of_the_stated_period_keeps_the_stated_share(degree):
    x, middle = 0.25 * np.arange(1000), slice(400, 600)
    options = {"weights": np.full(1000, 7.0), "degree": degree, "period": 3.0, "response": 0.3}
    wave, other = np.cos(2 * np.pi * x / 3), np.cos(2 * np.pi * x / 1.1)
    lam = js.lam_from_period(3.0, response=0.3, degree=degree, spacing=0.25)
    gain = js.frequency_response(1 / 1.1, lam=lam, degree=degree, spacing=0.25)
    smoothed = js.smooth(x, wave + other, **options)
    assert error(smoothed[middle], (0.3 * wave + gain * other)[middle]) < 1e-10


@pytest.mark.parametrize("degree", [1, 3, 5, 15])
def test_period_from_lam_undoes_lam_from_period(degree):
    periods = np.array([2, 2.01, 3, 40, 1e7]) / 200
    for response in (0.01, 2**-0.5):
        grid = {"response": response, "degree": degree, "spacing": 1 / 200}
        found = js.period_from_lam(js.lam_from_period(periods, **grid), **grid)
        np.testing.assert_allclose(found[1:], periods[1:], rtol=1e-11)
        assert found[0] == pytest.approx(periods[0], rel=1e-7)  # the response is flat there


def test_period_from_lam_at_its_limits_and_its_gradient():
    lam = np.array([0, 0.02, np.nan, np.inf, 7.0])  # a period of 2 needs a lam of 1 / 48
    periods, slopes = jax.jit(jax.vmap(jax.value_and_grad(js.period_from_lam)))(lam)
    np.testing.assert_array_equal(periods[:4], [np.nan, np.nan, np.nan, np.inf])
    np.testing.assert_allclose(periods, js.period_from_lam(lam))
    np.testing.assert_allclose(slopes, [0, 0, 0, 0, 1 / jax.grad(js.lam_from_period)(periods[4])])
    with pytest.raises(ValueError, match="lam must be 0 or more"):
        js.period_from_lam(-1.0)


def test_the_response_at_its_limits():
    responses = js.frequency_response([0, 0.1], lam=[[0], [np.inf]])
    np.testing.assert_array_equal(responses, [[1, 1], [1, 0]])
    np.testing.assert_array_equal(js.lam_from_period(8, response=[0, 1]), [np.inf, 0])
    assert js.lam_from_period(np.inf) == np.inf


def test_period_works_where_p_would_round_to_1():
    i, y = np.arange(1000), wiggle(1000)[1]
    spline = js.fit(np.float32(1e-3 * i), np.float32(y), period=0.2)
    assert 1 - spline.p < 2e-3
    assert error(spline.fitted, js.smooth(i, y, period=200)) < 1e-5


def test_the_reported_lam_and_df_give_the_same_curve():
    x, y = wiggle()
    spline = js.fit(x, y)
    assert (spline.lam, spline.df) == pytest.approx((1.3e-3, 7), rel=0.05)
    assert error(js.smooth(x, y, lam=spline.lam), spline.fitted) < 1e-13
    assert error(js.fit(x, y, df=spline.df).fitted, spline.fitted) < 1e-10
    assert js.gcv(x, y, lam=spline.lam) == pytest.approx(float(spline.gcv), rel=1e-13)


@pytest.mark.parametrize("df", [2, 2.0001, 6, 60.5, 99.999, 100])
def test_df_is_the_trace(df):
    spline = js.fit(*wiggle(), df=df)
    assert spline.status == js.Status.OK
    assert spline.leverage.sum() == pytest.approx(df, abs=1e-9)


def test_roughness_multiplies_lam_in_each_interval():
    x, y = wiggle()
    scaled = js.smooth(x, y, lam=1e-3, roughness=np.full(99, 5.0))
    assert error(scaled, js.smooth(x, y, lam=5e-3)) < 1e-13
    roughness = np.where(np.arange(99) < 50, 1, 0.01)
    spline = js.fit(x, y, lam=1e-3, roughness=roughness)
    assert spline.leverage[50:].sum() > 2.5 * spline.leverage[:50].sum()
    # At the minimum, lam * roughness * f''' jumps by the residual at each site.
    shear = 1e-3 * roughness * spline(x[:-1], 3)
    assert error(np.diff(shear, prepend=0, append=0), spline.residuals) < 1e-10


@pytest.mark.parametrize("scale", [1e-12, 1e15])
def test_float32_works_where_lam_overflows(scale):
    x, y = wiggle()
    far, y = np.float32(scale * x / 100), np.float32(y)
    for stated, plain in (({"period": 0.003 * scale}, {"period": 0.3}), ({"df": 6},) * 2):
        spline, expected = js.fit(far, y, **stated), js.fit(np.float32(x), y, **plain)
        assert spline.status == js.Status.OK
        assert error(spline.fitted, expected.fitted) < 1e-5
        assert spline.log_lam - expected.log_lam == pytest.approx(3 * np.log(scale / 100), abs=1e-3)
