import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import jaxspline as js
from jaxspline.nn import NNXSplineSmoother, SplineSmoother

RNG = np.random.default_rng(0)
X = np.arange(64, dtype=np.float32)
CLEAN = np.float32(
    np.sin(X[:, None] / [3, 12] + RNG.uniform(0, 6, (8, 1, 2)))
)  # batch, time, channel
NOISY = np.float32(CLEAN + 0.3 * RNG.normal(size=CLEAN.shape))
NOISY[RNG.random(NOISY.shape) < 0.1] = np.nan
ADAM, STEPS = optax.adam(0.1), 250


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def loss(layer):
    return jnp.mean((layer(X, NOISY) - CLEAN) ** 2)


def assert_trained(layer, losses):
    grid = np.logspace(0, 4, 200)
    errors = [((js.smooth(X, NOISY, lam=lam, axis=1) - CLEAN) ** 2).mean((0, 1)) for lam in grid]
    assert losses[-1] < 0.8 * losses[0]
    assert layer.lam.dtype == np.float32
    np.testing.assert_allclose(layer.lam, grid[np.argmin(errors, axis=0)], rtol=0.05)


def test_equinox_trains_it_inside_a_module():
    class Model(eqx.Module):
        smoother: SplineSmoother

    @eqx.filter_jit
    def step(model, state):
        value, gradients = eqx.filter_value_and_grad(lambda model: loss(model.smoother))(model)
        updates, state = ADAM.update(gradients, state)
        return eqx.apply_updates(model, updates), state, value

    model, losses = Model(SplineSmoother(lam=[1.0, 1.0], axis=1)), []
    state = ADAM.init(eqx.filter(model, eqx.is_array))
    for _ in range(STEPS):
        model, state, value = step(model, state)
        losses.append(value)
    assert_trained(model.smoother, losses)


def test_flax_trains_its_module():
    @nnx.jit
    def step(layer, optimiser):
        value, gradients = nnx.value_and_grad(loss)(layer)
        optimiser.update(layer, gradients)
        return value

    layer = NNXSplineSmoother(lam=[1.0, 1.0], axis=1)
    optimiser = nnx.Optimizer(layer, ADAM, wrt=nnx.Param)
    assert_trained(layer, [step(layer, optimiser) for _ in range(STEPS)])


@pytest.mark.slow
def test_optax_trains_roughness_too():
    @jax.jit
    def step(layer, state):
        value, gradients = jax.value_and_grad(loss)(layer)
        updates, state = ADAM.update(gradients, state)
        return optax.apply_updates(layer, updates), state, value

    layer, losses = SplineSmoother(lam=0.3, axis=1, roughness=np.ones(63)), []
    state = ADAM.init(layer)
    for _ in range(30):
        layer, state, value = step(layer, state)
        losses.append(value)
    assert losses[-1] < 0.8 * losses[0]
    assert np.ptp(layer.log_roughness) > 0.1


def test_a_lam_without_a_logarithm_is_refused():
    with pytest.raises(ValueError, match="positive and finite"):
        SplineSmoother(lam=0)


def test_log_lam_travels_as_it_is():
    x, y = np.float32(np.arange(12.0)), np.float32(np.sin(np.arange(12.0)))
    with jax.enable_x64(False):
        layer, expected = js.nn.SplineSmoother(1e39), js.smooth(x, y, lam=1.0)
        np.testing.assert_allclose(layer(1e13 * x, y), expected, atol=1e-4)
        half = jax.tree.map(jnp.float16, js.nn.SplineSmoother(1e5))
        np.testing.assert_allclose(half(1e5 ** (1 / 3) * x, y), expected, atol=1e-2)
