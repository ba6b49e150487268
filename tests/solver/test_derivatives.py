import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.test_util import check_grads

import jaxspline as js
from tests.oracle import hat_matrix
from tests.support import error, slope_along, wiggle

RNG = np.random.default_rng(0)
X = RNG.permutation(np.cumsum(RNG.uniform(0.5, 1.5, 20)))
Y = np.sin(X / 3) + 0.2 * RNG.normal(size=20)
W, ROUGHNESS = RNG.uniform(0.5, 2, 20), RNG.uniform(0.5, 2, 19)
GAPS = np.isin(np.argsort(np.argsort(X)), [0, 9, 10])
T = np.array([-1.0, 3.3, 9.9, 25.0])
STEP = 1e-5


def flattened(function):
    return lambda *args: ravel_pytree(function(*args))[0]


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-5, rtol=1e-5)


def check(function, *args, order):
    """Forward and reverse derivatives against differences; to second order, each of its own kind.

    `check_grads` also mixes the two kinds, and compiles several programs for each pair.
    """
    rng = np.random.default_rng(0)
    point = tuple(np.asarray(a, float) for a in args)
    along, across, turn = (tuple(rng.normal(size=a.shape) for a in point) for _ in range(3))
    values = jax.jit(flattened(function))
    target = rng.normal(size=values(*point).shape)

    @jax.jit
    def forward(point, direction):
        return jax.jvp(values, point, direction)

    @jax.jit
    @jax.grad
    def reverse(point):
        return jnp.sum((values(*point) - target) ** 2) / 2

    expected = slope_along(values, point, along, STEP)
    found, slopes = forward(point, along)
    gradient = np.hstack(reverse(point))
    assert_close(found, values(*point))
    assert_close(slopes, expected)
    assert_close(gradient @ np.hstack(along), (np.asarray(found) - target) @ expected)
    if order == 1:
        return

    def moved_slopes(*moved):
        return forward(moved[: len(point)], moved[len(point) :])[1]

    twice_forward = jax.jit(lambda *pair: jax.jvp(moved_slopes, *pair)[1])
    pair = point + along, across + turn
    assert_close(twice_forward(*pair), slope_along(moved_slopes, *pair, STEP))

    # The Hessian is symmetric, so this is also the slope of the gradient along that direction.
    twice_reverse = jax.jit(lambda point, direction: jax.vjp(reverse, point)[1](direction))
    expected = slope_along(lambda *moved: np.hstack(reverse(moved)), point, across, STEP)
    assert_close(np.hstack(twice_reverse(point, across)[0]), expected)


def gappy(y):
    return jnp.where(GAPS, jnp.nan, y)


def test_values_to_second_order_in_y_weights_and_lam():
    """This one takes forward and reverse derivatives in all four orders."""
    values = jax.jit(lambda y, w, lam: js.smooth(X, gappy(y), weights=w, lam=lam))
    check_grads(values, (Y, W, 2.0), 2, atol=1e-5, rtol=1e-5, eps=STEP)


@pytest.mark.slow
def test_values_to_second_order_in_x_period_and_roughness():
    def values(x, y, w, period, roughness):
        return js.smooth(x, gappy(y), weights=w, period=period, roughness=roughness)

    check(values, X, Y, W, 7.0, ROUGHNESS, order=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("order", "degree", "method"), [(2, 3, "sequential"), (1, 5, "sequential")]
)
def test_a_whole_fit_in_everything(order, degree, method):
    def results(x, y, w, p, t):
        spline = js.fit(x, gappy(y), weights=w, p=p, degree=degree, method=method)
        scores = spline.gcv, spline.cv, spline.reml, spline.lam
        return spline(t), spline(t, 1), spline.leverage, spline.integrate(t[0], t[2]), *scores

    check(results, X, Y, W, 0.3, T, order=order)


@pytest.mark.slow
def test_standard_errors_in_lam_and_t():
    check(lambda lam, t: js.fit(X, Y, lam=lam, degree=1).std(t), 2.0, T, order=1)


@pytest.mark.slow
def test_the_gcv_score_to_second_order_in_p():
    check(lambda p: js.gcv(X, Y, p=p), 0.3, order=2)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sequential", "parallel"])
def test_the_jacobian_in_y_is_the_hat_matrix(method):
    x, weights = np.sort(X), np.where(np.isin(np.arange(20), [0, 1, 9, 19]), 0, W)

    def values(y):
        return js.smooth(x, jnp.where(weights > 0, y, jnp.nan), weights=W, lam=2.0, method=method)

    jacobian = jax.jit(jax.jacrev(values))(Y)
    assert error(jacobian, hat_matrix(x, 2.0, weights)) < 1e-11
    assert not jacobian[:, weights == 0].any()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_gradients_are_finite_at_both_limits(dtype):
    def loss(y, p):
        spline = js.fit(dtype(X), gappy(y), p=p)
        return jnp.sum(spline(dtype(T))) + spline.gcv

    gradient = jax.jit(jax.grad(loss, (0, 1)))
    for p, near in ((0, 1e-9), (1, 1 - 1e-6)):
        in_y, in_p = gradient(dtype(Y), dtype(p))
        assert np.isfinite(in_p)
        assert error(in_y, gradient(dtype(Y), dtype(near))[0]) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(  # test_awkward_derivatives.py has the other criteria and searches
    "options",
    [{"gamma": 1.2}, {"criterion": "cv", "search": "golden", "pooled": True}, {"df": 5.0}],
    ids=str,
)
def test_gradients_through_the_search_equal_differences_of_the_whole_procedure(options):
    def loss(x, y, w):
        rows = jnp.stack([y, gappy(y) ** 2]) if options.get("pooled") else gappy(y)
        return jnp.sum(js.smooth(x, rows, weights=w, **options) ** 3)

    both = jax.jit(jax.value_and_grad(loss, (0, 1, 2)))
    point, (_, gradients) = np.stack([X, Y, W]), both(X, Y, W)
    for k, gradient in enumerate(gradients):
        steps = 1e-5 * np.eye(3)[k][None, :, None] * np.eye(20)[:, None, :]
        differences = [(both(*point + s)[0] - both(*point - s)[0]) / 2e-5 for s in steps]
        assert error(gradient, differences) < 1e-5
    for y in (np.ones(20), 1 + 2 * X, np.sin(X / 3)):  # these end at a bound
        assert np.isfinite(both(X, y, W)[1]).all()


@pytest.mark.slow
def test_the_search_to_second_order():
    options = {"degree": 1, "criterion": "mse", "noise_variance": 0.04}
    assert js.fit(X, Y, **options).status == js.Status.OK  # not at a bound, where lam stands still
    check(lambda y: js.smooth(X, y, **options), Y, order=2)


@pytest.mark.slow
def test_gini_of_a_smoothed_series_in_p():
    x, y = wiggle(20)
    check(lambda p: js.gini(js.smooth(20 * x, y + 2, p=p)), 0.3, order=1)
