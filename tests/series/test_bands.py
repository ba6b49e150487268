"""Draws from the posterior, and bands."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxspline as js
from tests.oracle import Dense
from tests.support import awkward, check_gradient, error

X, Y, W = awkward()
T, KEY = np.array([20.2, -3, X[1], 9.9, 9.9, 35, 10.4]), jax.random.key(0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "nu"),
    [({}, 0), ({"degree": 5}, 2), ({"degree": 1, "cycle": 11.0, "pins": [js.Pin(3.3, 1.0)]}, 0)],
    ids=str,
)
def test_draws_have_the_mean_and_the_covariance_of_the_dense_posterior(options, nu):
    for lam in (1e-4, 2.0, 1e9):
        truth = Dense(X, Y, lam, W, **options)
        draws = js.fit(X, Y, weights=W, lam=lam, **options).sample(KEY, T, (100, 200), nu)
        assert draws.shape == (100, 200, 7)
        draws, spread = (
            (np.asarray(draws).reshape(-1, 7) - truth(T, nu)) / truth.std(T, nu),
            truth.std(T, nu),
        )
        assert abs(draws.mean(axis=0)).max() < 4 / np.sqrt(20_000)
        correlation = truth.cov(T, nu) / np.outer(spread, spread)
        assert abs(np.cov(draws.T) - correlation).max() < 4 * np.sqrt(2 / 20_000)


def test_pointwise_and_prediction_bands_are_students():
    spline, truth = js.fit(X, Y, weights=W, lam=2.0), Dense(X, Y, 2.0, W)
    for level in (0.2, 0.95, 0.9999):
        factor = stats.t.ppf((1 + level) / 2, truth.n - truth.df)
        for kind, noise in (("pointwise", 0), ("prediction", truth.noise_variance)):
            half = factor * np.sqrt(truth.std(T) ** 2 + noise)
            assert (
                error(spline.band(T, level, kind=kind), [truth(T) - half, truth(T) + half]) < 1e-7
            )
    for options in ({"level": 95}, {"kind": "joint"}, {"kind": "prediction", "nu": 1}):
        with pytest.raises(ValueError, match=next(iter(options))):
            spline.band(T, **options)


def test_a_prediction_band_takes_the_weights_of_the_new_observations():
    spline, truth = js.fit(X, Y, weights=W, lam=2.0), Dense(X, Y, 2.0, W)
    factor = stats.t.ppf(0.975, truth.n - truth.df)
    for weights in (4.0, np.geomspace(1e-3, 1e3, 7)):
        half = factor * np.sqrt(truth.std(T) ** 2 + truth.noise_variance / weights)
        upper = spline.band(T, kind="prediction", weights=weights)[1]
        np.testing.assert_allclose(upper - truth(T), half, rtol=1e-7)
    lower, _ = spline.band(T[:2], kind="prediction", weights=[0, np.nan])
    np.testing.assert_array_equal(lower, [-np.inf, np.nan])
    for kind, weights in (("pointwise", 1.0), ("prediction", -1.0), ("prediction", [1.0, 2.0])):
        with pytest.raises(ValueError, match="weights"):
            spline.band(T, kind=kind, weights=weights)


@pytest.mark.slow
def test_a_batch_of_prediction_bands_follows_the_noise_of_each_point(without_x64):
    x, rng = np.linspace(0, 1, 200), np.random.default_rng(0)
    sigma = np.where(x[:, None] < [0.5, 0.3], 0.05, 0.2)
    y = np.sin(3 * x)[:, None] + sigma * rng.normal(size=sigma.shape)
    spline = js.fit(x, y, weights=sigma**-2, lam=1.0, axis=0)
    lower, upper = spline.band(x, kind="prediction", weights=sigma**-2)
    np.testing.assert_allclose((upper - lower) / 2, 2 * sigma, rtol=0.2)
    for_each_series = spline.band(x, kind="prediction", weights=sigma[None, 80] ** -2)[1]
    np.testing.assert_array_equal(for_each_series[80], upper[80])


@pytest.mark.slow
def test_a_simultaneous_band_holds_that_share_of_the_dense_posterior():
    t, rng = np.random.default_rng(0).permutation(np.linspace(0, 32, 40)), np.random.default_rng(1)
    spline, truth = js.fit(X, Y, weights=W, lam=9.0), Dense(X, Y, 9.0, W)
    freedom, upper = truth.n - truth.df, spline.band(np.r_[t, np.nan], kind="simultaneous")[1]
    draws = rng.multivariate_normal(0 * t, truth.cov(t), 100_000)
    draws /= np.sqrt(rng.chisquare(freedom, (100_000, 1)) / freedom)
    assert 0.949 < np.mean((abs(draws) < np.asarray(upper[:-1]) - truth(t)).all(axis=1)) < 0.965
    assert np.isnan(upper[-1])


@pytest.mark.slow
@pytest.mark.parametrize("n", [20, 200])
def test_each_kind_covers_what_it_claims_in_float32(n):
    rng, x = np.random.default_rng(n), np.r_[np.linspace(0, 1, n), np.full(200 - n, np.nan)]
    t, truth = np.linspace(0, 1, 50), lambda x: np.sin(7 * x) * np.exp(-x)
    with jax.enable_x64(False):
        spline = js.fit(x, truth(x) + rng.normal(0, 0.2, (4096, 200)), criterion="reml")
        covered = {}
        for kind, noise in (("pointwise", 0), ("simultaneous", 0), ("prediction", 0.2)):
            lower, upper = spline.band(t, kind=kind)
            target = truth(t) + noise * rng.normal(size=lower.shape)
            covered[kind] = (lower < target) & (target < upper)
    covered["simultaneous"] = covered["simultaneous"].all(axis=1)
    assert all(0.92 < share.mean() < 0.995 for share in covered.values())


@pytest.mark.slow
def test_draws_and_bands_are_differentiable():
    def results(y, lam):
        spline = js.fit(X, jnp.where(np.isnan(Y), np.nan, y), weights=W, lam=lam, degree=1)
        prediction = spline.band(T, kind="prediction", weights=lam + abs(T))[0]
        return spline.sample(KEY, T, 3), spline.band(T, kind="simultaneous")[1], prediction

    def loss(y, lam):
        return sum(jnp.sum(values**3) for values in results(y, lam))

    check_gradient(loss, np.nan_to_num(Y), 2.0)
