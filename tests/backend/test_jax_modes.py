"""JAX's strict modes, threads, and lowering for accelerators."""

import gc
import re
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspline as js
from tests.support import error, wiggle

X, Y = (np.float32(array) for array in wiggle(30))


def placed(*arrays):
    """On a chosen device. For data on the host, a call turns off `debug_nans` and `disable_jit`."""
    return jax.device_put(arrays, jax.devices()[1])


def everything(x, y, weights):
    spline = js.fit(x, y, weights=weights, degree=1)
    stated = js.smooth(x, jnp.stack([y, y]), period=0.3, roughness=weights[1:])
    curves = spline(x, 1) + spline.std(x) + stated[0]
    return jnp.sum(curves) + spline.reml + spline.integrate(0, 1) + js.gini(y + 2)


@pytest.mark.slow
@pytest.mark.parametrize("where", [placed, lambda *arrays: arrays], ids=["device", "host"])
def test_debug_nans_and_strict_promotion(where):
    with jax.debug_nans(True), jax.numpy_dtype_promotion("strict"):
        assert everything(*where(X, Y, 1 + X)).dtype == np.float32


def test_debug_nans_reaches_the_kernels_of_data_on_a_device():
    x, y = placed(X, np.nan * Y)
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        js.smooth(x, y, lam=1e-3, degree=1)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y, w: js.smooth(x, y, weights=w, lam=1.0, degree=1)[3],
        pytest.param(everything, marks=pytest.mark.slow),
    ],
    ids=["smooth", "everything"],
)
def test_gradients_in_all_the_strict_modes_at_once(function, request):
    gc.freeze()  # or each check for leaks would walk all that the earlier tests have compiled
    request.addfinalizer(gc.unfreeze)
    with jax.debug_nans(True), jax.numpy_dtype_promotion("strict"), jax.checking_leaks():
        value, gradient = jax.value_and_grad(jax.checkpoint(function), 1)(X, Y, 1 + X)
    assert value == pytest.approx(float(function(X, Y, 1 + X)), rel=1e-4)
    assert gradient.dtype == np.float32
    assert np.isfinite(gradient).all()


@pytest.mark.parametrize("where", [placed, lambda *arrays: arrays], ids=["device", "host"])
def test_with_jit_disabled(where):
    with jax.disable_jit():
        values = js.smooth(*where(X, Y), lam=1e-3, degree=1)
    assert error(values, js.smooth(X, Y, lam=1e-3, degree=1)) < 1e-6


def test_a_spline_outlives_the_arrays_that_it_was_fitted_to():
    arrays = placed(X, Y, 1 + X)
    spline = js.fit(*arrays[:2], weights=arrays[2], lam=1e-3, degree=1)
    for array in arrays:
        array.delete()  # as donating it would
    np.testing.assert_array_equal(spline.weights, 1 + X)
    assert not any(leaf.is_deleted() for leaf in jax.tree.leaves(spline))


def test_a_small_fit_stays_on_the_device_where_it_was_made():
    first, second = jax.devices()[:2]
    made_first = js.fit(X, Y, lam=1e-3, degree=1)
    with jax.default_device(second):
        made_second = js.fit(X, Y, lam=1e-3, degree=1)
        assert made_first.lam.device == first
    assert made_second.lam.device == made_second.fitted.device == second


def test_interpolating_under_debug_infs():
    with jax.debug_infs(True):
        assert error(js.fit(X, Y, lam=0, degree=1).fitted, Y) < 1e-6
        with pytest.raises(FloatingPointError):
            js.fit(*placed(X, Y), lam=0, degree=1)


def test_results_are_read_under_a_transfer_guard():
    with jax.transfer_guard("disallow_explicit"):
        lam = js.fit(X, Y, lam=1e-3, degree=1).lam
        period = js.period_from_lam(1.0, degree=1)
    assert lam == np.float32(1e-3)
    assert period == pytest.approx(6)


def test_a_fit_that_is_evaluated_at_compile_time():
    @jax.jit
    def scaled(factor):
        with jax.ensure_compile_time_eval():
            constant = np.asarray(js.smooth(X, Y, lam=1e-3, degree=1))
        return factor * constant

    assert error(scaled(2.0), 2 * js.smooth(X, Y, lam=1e-3, degree=1)) < 1e-6


def test_a_max_gap_that_rounds_to_zero_is_named():
    with pytest.raises(ValueError, match="max_gap must be positive in float32"):
        js.fit(X, Y, lam=1e-3, degree=1)(0.5, max_gap=1e-50)


def test_several_threads_with_different_precisions():
    def work(k):
        with jax.enable_x64(k % 2 == 0):
            return np.asarray(js.smooth(*wiggle(200), lam=10.0**-k, degree=1))

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(work, range(8)))
    for k, result in enumerate(together):
        np.testing.assert_array_equal(result, work(k), strict=True)


def exported(function, platform, shape):
    x, y = (jax.ShapeDtypeStruct(s, np.float32) for s in (shape[-1:], shape))
    return jax.export.export(jax.jit(function), platforms=[platform])(x, y).mlir_module()


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    "lam", [1.0, pytest.param(None, marks=pytest.mark.slow)], ids=["stated", "gcv"]
)
def test_fits_and_gradients_export_for_accelerators(platform, lam):
    def loss(x, y):
        return jnp.sum(js.fit(x, y, lam=lam)(x[:3]) ** 2)

    with jax.enable_x64(platform == "cuda"):  # float32 data decide, whatever the setting
        text = exported(jax.value_and_grad(loss, 1), platform, (64, 100))
    assert "stablehlo.while" in text
    assert "custom_call" not in text  # which a host callback or a CPU library call would be
    assert "f64" not in text


def test_an_accelerator_gets_short_loops_and_no_tiles():
    n, count = 20_000, 1000
    text = exported(lambda x, y: js.smooth(x, y, lam=1.0), "cuda", (count, n))
    limits = re.findall(r"cond \{\s+%\w+ = stablehlo.compare LT, %\w+, (%\w+)", text)
    steps = [
        int(re.search(rf"{name} = stablehlo.constant dense<(\d+)>", text)[1]) for name in limits
    ]
    assert max(steps) <= 1.5 * np.sqrt(n)
    assert f"x{count}x" in text and "<32x" not in text


@pytest.mark.slow
def test_a_symbolic_batch_is_refused_by_name_and_lax_map_takes_it():
    def smooth(y):
        return js.smooth(X, y, lam=1e-3, degree=1)

    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 30"), np.float32)
    for function in (smooth, jax.vmap(smooth)):
        with pytest.raises(ValueError, match=r"lax\.map"):
            jax.export.export(jax.jit(function))(batch)
    mapped = jax.export.export(jax.jit(lambda y: jax.lax.map(smooth, y)))(batch)
    assert error(mapped.call(np.stack([Y, -Y]))[1], -smooth(Y)) < 1e-6
