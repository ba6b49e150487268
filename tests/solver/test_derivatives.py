import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxspline as js
from tests.oracle import hat_matrix
from tests.support import error, wiggle

RNG = np.random.default_rng(0)
X = RNG.permutation(np.cumsum(RNG.uniform(0.5, 1.5, 20)))
Y = np.sin(X / 3) + 0.2 * RNG.normal(size=20)
W, ROUGHNESS = RNG.uniform(0.5, 2, 20), RNG.uniform(0.5, 2, 19)
GAPS = np.isin(np.argsort(np.argsort(X)), [0, 9, 10])
T = np.array([-1.0, 3.3, 9.9, 25.0])


def check(function, *args, order):
    check_grads(jax.jit(function), args, order, atol=1e-5, rtol=1e-5, eps=1e-5)


def gappy(y):
    return jnp.where(GAPS, jnp.nan, y)


def test_values_to_second_order_in_y_weights_and_lam():
    check(lambda y, w, lam: js.smooth(X, gappy(y), weights=w, lam=lam), Y, W, 2.0, order=2)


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
