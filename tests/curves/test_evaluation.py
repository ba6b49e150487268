import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import jaxspline as js
from tests.oracle import Dense
from tests.support import awkward, error, slow, wiggle

T = np.linspace(-3, 35, 40)


@pytest.fixture(scope="module")
def spline():
    x, y, w = awkward()
    return js.fit(x, y, weights=w, lam=2.0)


def observed_range():
    x, y, _ = awkward()
    return x[~np.isnan(y)].min(), x[~np.isnan(y)].max()


def test_the_three_kinds_of_extrapolation(spline):
    start, end = observed_range()
    inside = (T >= start) & (T <= end)
    assert not spline(T, 2)[~inside].any()
    assert np.ptp(spline(T, 1)[T > end]) == 0
    np.testing.assert_array_equal(spline(T, extrapolate="nan"), np.where(inside, spline(T), np.nan))
    assert np.isfinite(spline([start, end], extrapolate="nan")).all()
    for near, far in ((start + np.arange(4) / 20, T[0]), (end - np.arange(4) / 20, T[-1])):
        cubic = np.polynomial.Polynomial.fit(near, spline(near), 3)
        assert spline(far, extrapolate="polynomial") == pytest.approx(cubic(far), rel=1e-6)


def test_derivatives_and_antiderivatives(spline):
    for nu in range(6):
        assert error(spline.derivative(nu)(T), spline(T, nu)) < 1e-13
    assert error(spline.antiderivative(2)(T, 2), spline(T)) < 1e-13
    start = observed_range()[0]
    assert error(spline.derivative().antiderivative()(T), spline(T) - spline(start)) < 1e-12
    assert spline.antiderivative()(start) == 0


@pytest.mark.parametrize("extrapolate", ["natural", "polynomial"])
def test_integrals_equal_quadrature(spline, extrapolate):
    def curve(t):
        return float(spline(t, 0, extrapolate))

    area = quad(curve, -2, 33, points=awkward()[0], limit=200)[0]
    assert spline.integrate(-2, 33, extrapolate) == pytest.approx(area, rel=1e-10)
    np.testing.assert_allclose(spline.integrate(33, [-2, 33], extrapolate), [-area, 0], atol=1e-10)


@pytest.mark.parametrize("extrapolate", ["natural", "polynomial", "nan"])
def test_to_scipy_is_the_same_curve(spline, extrapolate):
    for nu in (0, 2):
        converted = spline.to_scipy(extrapolate)(T, nu)
        np.testing.assert_allclose(converted, spline(T, nu, extrapolate), atol=1e-13)


@pytest.mark.slow
def test_t_takes_the_place_of_the_axis():
    x, y = wiggle(30)
    cube = y[None, :, None] * np.arange(1, 7).reshape(2, 1, 3)
    cube[0, :4, 0] = np.nan
    batch = js.fit(x + 1900, cube, lam=1e-3, axis=1)
    t = 1900 + T / 30
    assert batch.fitted.shape == batch.leverage.shape == batch.residuals.shape == (2, 30, 3)
    assert batch(1900.5).shape == batch.df.shape == batch.integrate(1900, 1901).shape == (2, 3)
    assert batch(t).shape == batch.std(t).shape == (2, 40, 3)
    assert error(batch.to_scipy()(t), batch(t)) < 1e-12
    assert error(batch(np.broadcast_to(t[None, :, None], (2, 40, 3))), batch(t)) == 0
    one = jax.tree.map(lambda leaf: leaf[1, 2], batch)
    assert error(one(t.reshape(5, 8)), batch(t)[1, :, 2].reshape(5, 8)) < 1e-14
    with pytest.raises(ValueError, match="t has shape"):
        batch(np.ones((4, 4)))


@pytest.mark.slow
def test_smooth_gives_derivatives_at_the_sites(spline):
    x, y, w = awkward()
    assert error(js.smooth(x, y, weights=w, lam=2.0, nu=3), spline(x, 3)) < 1e-13


def test_a_spline_is_a_frozen_pytree(spline):
    carried, values = jax.lax.scan(lambda s, t: (s, s(t)), spline, jnp.asarray(T))
    assert error(values, spline(T)) < 1e-14
    assert error(jax.jit(lambda s: s.fitted)(carried), spline.fitted) == 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        spline.lam = 1.0


def test_repr_is_short_for_batches_and_tracers_too(spline):
    assert repr(spline).startswith("Spline(degree=3, n=30, lam=2, df=")
    assert repr(spline).endswith("status=OK)")
    doubled = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), spline)
    assert "batch=(2,)" in repr(doubled)
    seen = []
    jax.eval_shape(lambda s: seen.append(repr(s)), spline)
    assert seen == ["Spline(degree=3, n=30, traced)"]


@pytest.mark.parametrize("degree", [slow(1), 3, slow(5)])
def test_standard_errors_equal_the_dense_posterior(degree):
    x, y, w = awkward()
    t = np.r_[T[:10], x]
    for lam in (1e-4, 2.0, 1e40):
        spline, truth = js.fit(x, y, weights=w, lam=lam, degree=degree), Dense(x, y, lam, w, degree)
        for nu in range((degree + 1) // 2):
            np.testing.assert_allclose(spline.std(t, nu), truth.std(t, nu), rtol=1e-9)
    with pytest.raises(ValueError, match="fit a higher degree"):
        spline.std(t, (degree + 1) // 2)


@pytest.mark.slow
def test_the_standard_error_of_an_interpolant_is_its_limit():
    x, y = wiggle(30)
    t = T / 30 + 0.01
    spline = js.fit(x, y, weights=np.ones(30), lam=0)
    np.testing.assert_allclose(spline.std(t), Dense(x, y, 1e-50).std(t), rtol=1e-9)


@pytest.mark.slow
def test_bands_cover_the_true_curve():
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 1, 128))
    truth = np.sin(8 * x) * np.exp(-x)
    spline = js.fit(x, truth + 0.2 * rng.normal(size=(256, 128)))
    assert 0.92 < np.mean(abs(spline.fitted - truth[None]) < 1.96 * spline.std(x)) < 0.98
