import jax
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxspline as js


def pairwise(x, w):
    return np.sum(np.outer(w, w) * abs(x[:, None] - x)) / (2 * w.sum() * (w @ x))


def test_known_values():
    assert js.gini([0.2, 0.4, 0.75, 0.95, 1.2, 2.5]) == pytest.approx(47 / 120, rel=1e-14)
    assert js.gini(np.full(6, 0.3)) == 0
    assert js.gini([0, 0, 0, 0, 0, 5]) == pytest.approx(1 - 1 / 6)
    assert np.isnan(js.gini(np.zeros(6)))
    assert js.gini([-5, 0, 0, 0, 0, 6]) == pytest.approx(55 / 6)  # above 1


def test_a_weighted_batch_equals_the_pairwise_formula_and_the_lorenz_area():
    rng = np.random.default_rng(0)
    values, weights = np.round(rng.lognormal(size=(40, 3)), 1), rng.integers(0, 4, (40, 3))
    values[rng.random(values.shape) < 0.2] = np.nan
    kept = ~np.isnan(values)
    expected = [pairwise(values[kept[:, k], k], weights[kept[:, k], k]) for k in range(3)]
    np.testing.assert_allclose(js.gini(values, weights=weights, axis=0), expected, rtol=1e-13)
    population, total = js.lorenz(values, weights=weights, axis=0)
    assert population.shape == total.shape == (41, 3)
    np.testing.assert_allclose(
        1 - 2 * np.trapezoid(total, population, axis=0), expected, rtol=1e-12
    )


def test_gradients():
    values, weights = np.array([3.0, 1.0, 2.5, 0.5, 7.0, 4.0]), np.arange(1.0, 7)
    check_grads(lambda x, w: (js.gini(x, weights=w), js.lorenz(x, weights=w)), (values, weights), 1)
    gradient = jax.grad(js.gini)(np.array([2.0, 1.0, 2.0, np.nan, 2.0, 4.0]))
    assert gradient[0] == gradient[2] == gradient[4] != 0
    assert gradient[3] == 0


def test_bad_values_are_refused_or_nan():
    with pytest.raises(ValueError, match="weights"):
        js.gini([1, 2], weights=[1, -1])
    with pytest.raises(ValueError, match="infinite"):
        js.lorenz([1, np.inf])
    assert np.isnan(jax.jit(js.gini)(np.array([1, np.inf])))
