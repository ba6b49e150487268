"""Gradients against finite differences, on the designs where they are most easily lost."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspline as js
from jaxspline._backend.jax_0_10 import IN_USE as IS_OLD_JAX
from tests.support import error, slope_along, slow

N, RNG = 12, np.random.default_rng(0)
X = np.cumsum(RNG.uniform(0.7, 1.3, N))
Y, W = np.sin(X / 2) + 0.3 * RNG.normal(size=N), RNG.uniform(0.5, 2, N)
T, ROWS = np.array([0.2, 3.3, 7.9, 14.0]), np.arange(N)
METHODS = ["sequential", "parallel", *["fused"] * (not IS_OLD_JAX)]


def designs():
    """x, what is missing, and lam: a tie at every position, missing ends, and both limits."""
    nothing = np.zeros(N, bool)
    for k in range(1, N):
        yield np.where(ROWS == k, X[k - 1], X), nothing, 2.0
    for missing in (ROWS < 2, ROWS >= N - 2):
        yield np.where(ROWS == 3, X[2], X), missing, 2.0
    for lam in (1e-4, 1e6):
        yield X, nothing, lam


def stated(method, x, y, w, log_lam):
    options = {"weights": w, "lam": jnp.exp(log_lam), "method": method}
    spline = js.fit(x, y, **options)
    arrays = js.smooth(x, y, **options), spline.fitted, spline.leverage, spline(T, 1)
    scores = spline.df, spline.gcv, spline.cv, spline.reml, spline.noise_variance
    return jnp.stack([*(jnp.sum(a**3) for a in arrays), *scores, spline.integrate(1.0, 9.0)])


def elsewhere(method, x, y, w, log_lam):
    options = {"weights": w, "lam": jnp.exp(log_lam), "method": method}
    arrays = js.smooth(x, y, at=T, nu=1, **options), js.fit(x, y, **options).std(T)
    return jnp.stack([jnp.sum(a**3) for a in arrays])


def chosen(criterion):
    def outputs(method, x, y, w, _):
        noise = 0.09 if criterion == "mse" else None
        options = {"criterion": criterion, "noise_variance": noise, "method": method}
        options["search"] = {"reml": "gradient", "mse": "brent"}.get(criterion, "global")
        return jnp.sum(js.smooth(x, y, weights=w, **options) ** 3, keepdims=True)

    outputs.__name__ = criterion
    return outputs


@pytest.mark.parametrize(
    ("outputs", "method"),
    [
        *(slow(stated, method) for method in METHODS[:2]),  # in x, "fused" falls back to these
        slow(elsewhere, "sequential"),
        *(slow(chosen(name), "sequential") for name in ("gcv", "cv", "mse")),
        slow(chosen("reml"), "parallel"),
    ],
)
def test_every_output_on_every_design(outputs, method):
    @jax.jit
    def with_gradient(missing, cotangent, x, y, w, log_lam):
        def function(x, y, w, log_lam):
            return outputs(method, x, jnp.where(missing, jnp.nan, y), w, log_lam)

        values, pull_back = jax.vjp(function, x, y, w, log_lam)
        return values, pull_back(cotangent)

    rng = np.random.default_rng(1)
    units = np.eye({stated: 10, elsewhere: 2}.get(outputs, 1))
    for x, missing, lam in designs():
        point = x, Y, W, np.log(lam)
        gradients = [with_gradient(missing, unit, *point)[1] for unit in units]
        for k in range(4):
            direction = [(j == k) * rng.normal(size=np.shape(a)) for j, a in enumerate(point)]
            expected = slope_along(
                lambda *moved, missing=missing: with_gradient(missing, units[0], *moved)[0],
                point,
                direction,
                1e-5,
            )
            found = [np.vdot(gradient[k], direction[k]) for gradient in gradients]
            np.testing.assert_allclose(
                found, expected, rtol=2e-4, atol=2e-6, err_msg=f"{k} {x} {lam}"
            )
    for y in (np.ones(N), 1 + 2 * X, np.sin(X / 3)):  # a search on these ends at a bound
        gradients = with_gradient(ROWS < 0, units[0], X, y, W, np.log(2.0))[1]
        assert all(np.isfinite(gradient).all() for gradient in gradients)


@pytest.mark.slow
def test_the_gradient_in_x_at_a_tie_in_any_chunk():
    both = jax.jit(
        jax.value_and_grad(
            lambda x: jnp.sum(js.smooth(x, Y, lam=2.0, method="parallel", degree=1) ** 3)
        )
    )
    for x, _, _ in list(designs())[: N - 1]:  # at degree 1 a tie has a derivative on each side
        apart = np.cumsum(np.r_[0, np.diff(x) == 0])
        expected = (both(x + 1e-7 * apart)[0] - both(x)[0]) / 1e-7
        assert np.vdot(both(x)[1], apart) == pytest.approx(float(expected), rel=1e-4)


@pytest.mark.parametrize("method", ["sequential", *map(slow, METHODS[1:])])
def test_the_gradient_in_lam_next_to_interpolation(method):
    """To first order, f = y - lam P y there."""
    slope = jax.jit(
        jax.grad(
            lambda lam: jnp.sum(
                js.smooth(*np.float32([X, Y]), lam=lam, method=method) * np.float32(W)
            )
        )
    )
    expected = np.sum(W * (js.smooth(X, Y, lam=1e-8) - Y)) / 1e-8
    assert slope(np.float32(1e-9)) == pytest.approx(float(expected), rel=1e-4)


def test_gini_has_a_one_sided_gradient_in_a_zero_weight():
    def gini(weights):
        return js.gini(np.array([1.0, 2, 3, 4, 10]), weights=weights)

    weights = np.array([1.0, 0, 1, 1, 1])
    expected = [(gini(weights + step) - gini(weights)) / 1e-7 for step in 1e-7 * np.eye(5)]
    assert error(jax.grad(gini)(weights), expected) < 1e-5
