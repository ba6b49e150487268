import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import jaxspline as js
from jaxspline.nn import NNXSplineSmoother, SplineSmoother

pytestmark = pytest.mark.usefixtures("without_x64")

RNG = np.random.default_rng(0)
X = np.arange(64, dtype=np.float32)
CLEAN = np.float32(
    np.sin(X[:, None] / [3, 12] + RNG.uniform(0, 6, (8, 1, 2)))
)  # batch, time, channel
NOISY = np.float32(CLEAN + 0.3 * RNG.normal(size=CLEAN.shape))
NOISY[RNG.random(NOISY.shape) < 0.1] = np.nan
ADAM, STEPS = optax.adam(0.1), 250


def loss(layer):
    return jnp.mean((layer(NOISY) - CLEAN) ** 2)


def assert_trained(layer, losses):
    grid = np.logspace(0, 4, 200)
    errors = [((js.smooth(X, NOISY, lam=lam, axis=1) - CLEAN) ** 2).mean((0, 1)) for lam in grid]
    assert losses[-1] < 0.8 * losses[0]
    assert layer.lam.dtype == np.float32
    np.testing.assert_allclose(layer.lam, grid[np.argmin(errors, axis=0)], rtol=0.05)


@pytest.mark.slow
def test_equinox_trains_it_in_a_sequential_that_survives_a_checkpoint(tmp_path):
    @eqx.filter_jit
    def step(model, state):
        value, gradients = eqx.filter_value_and_grad(loss)(model)
        updates, state = ADAM.update(gradients, state)
        return eqx.apply_updates(model, updates), state, value

    blank = eqx.nn.Sequential([SplineSmoother([1.0, 1.0], axis=1, x=X), eqx.nn.Identity()])
    model, losses = blank, []
    state = ADAM.init(eqx.filter(model, eqx.is_array))
    for _ in range(STEPS):
        model, state, value = step(model, state)
        losses.append(value)
    assert len(jax.tree.leaves(model)) == 1  # x is no leaf
    eqx.tree_serialise_leaves(tmp_path / "model", model)
    assert_trained(eqx.tree_deserialise_leaves(tmp_path / "model", blank)[0], losses)


def test_flax_trains_it_in_a_sequential_that_survives_a_checkpoint():
    @nnx.jit
    def step(layer, optimiser):
        value, gradients = nnx.value_and_grad(loss)(layer)
        optimiser.update(layer, gradients)
        return value

    model, blank = (nnx.Sequential(NNXSplineSmoother([1.0, 1.0], axis=1)) for _ in range(2))
    optimiser = nnx.Optimizer(model, ADAM, wrt=nnx.Param)
    losses = [step(model, optimiser) for _ in range(STEPS)]
    nnx.update(blank, pickle.loads(pickle.dumps(nnx.to_pure_dict(nnx.state(model)))))
    assert_trained(blank.layers[0], losses)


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


@pytest.mark.parametrize("make", [SplineSmoother, NNXSplineSmoother])
def test_a_layer_takes_its_own_x_a_period_and_nu_and_keeps_the_type(make):
    x, y = X / 4, CLEAN[0, :, 1]
    layer, expected = make(x=x, period=3.0, nu=1), js.smooth(x, y, period=3.0, nu=1)
    for values in (layer(y), layer(y, key=None, rngs=None), layer(x, y), layer(x=x, y=y)):
        np.testing.assert_allclose(values, expected, atol=1e-5)
    np.testing.assert_allclose(make(period=12.0)(y), layer(y, nu=0), atol=1e-5)
    days = np.datetime64("2024-01-01") + np.arange(64, dtype="m8[D]")
    np.testing.assert_allclose(make(x=days, period="12D")(y), layer(y, nu=0), atol=1e-5)
    half = layer(jnp.asarray(y, jnp.bfloat16))
    assert half.dtype == jnp.bfloat16
    np.testing.assert_allclose(np.float32(half), expected, atol=1e-2)
    for options in ({"lam": 1.0, "period": 9.0}, {"period": 1.0}):
        with pytest.raises(ValueError, match="period"):
            make(**options)


def test_a_padded_batch_has_finite_gradients_with_a_fill_value():
    def loss(layer, gain, y):
        values = jnp.tanh(gain * layer(y))
        return jnp.mean(jnp.where(np.arange(3)[:, None] < 2, values**2, 0)), values

    y = np.r_[NOISY[:2, :, 1], np.full((1, 64), np.nan, "f4")]
    y[1, 20:40] = y[1, :5] = np.nan
    layer = SplineSmoother(fill_value=0, max_gap=9.0, extrapolate="nan")
    gradients, values = jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))(layer, 2.0, y)
    assert all(np.isfinite(a).all() and a.any() for a in jax.tree.leaves(gradients))
    assert not (values[2].any() or values[1, 20:40].any() or values[1, :5].any())
    assert not gradients[2][2].any()


def test_mistakes_in_a_model_are_named():
    with pytest.raises(ValueError, match=r"pass x\[\.\.\., None\]"):
        SplineSmoother(axis=1)(np.tile(X, (8, 1)), NOISY)
    spline = js.fit(X, CLEAN[0, :, 0], lam=1.0)
    half = jax.tree.map(lambda a: a.astype(jnp.bfloat16) if a.dtype == "f4" else a, spline)
    with pytest.raises(TypeError, match="cast to bfloat16"):
        half(1.0)
