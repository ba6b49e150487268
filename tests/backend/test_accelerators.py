"""What differs on a GPU, as far as a CPU can show it. `make gpu-counts` compiles for a real one."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import jaxspline as js
from jaxspline._backend import plan
from jaxspline._backend.fused import fused_scan
from jaxspline._model import Model
from jaxspline._series.sites import as_scale
from jaxspline._solver import arithmetic, factor
from tests.support import error, slow

RNG = np.random.default_rng(0)
X = np.cumsum(RNG.uniform(0, 2, (4, 130)), axis=1)  # long enough to be cut into chunks
X[:, 1], X[1] = X[:, 0], X[1, ::-1]
Y = np.where(RNG.random(X.shape) < 0.1, np.nan, np.sin(X / 9) + 0.3 * RNG.normal(size=X.shape))
W = RNG.uniform(0.5, 2, X.shape)


@pytest.mark.old_jax
def test_old_jax_refuses_fused_kernels():
    with pytest.raises(ValueError, match=r"needs JAX 0\.11\.2"):
        js.smooth(X, Y, method="fused")


@pytest.mark.new_jax
@pytest.mark.parametrize(
    ("degree", "dtype", "n"), [(1, float, 130), slow(3, "f4", 130), slow(5, "f4", 60)]
)
def test_fused_values_and_gradients_equal_the_scans(degree, dtype, n):
    def results(method, x, y, w, lam):
        def smooth(y, w, lam):
            return js.smooth(x, y, weights=w, lam=lam, degree=degree, method=method)

        values, pull_back = jax.vjp(smooth, y, w, lam)
        return values, *pull_back(values)

    given = [np.asarray(a, dtype) for a in (X[:, :n], Y[:, :n], W[:, :n], np.arange(1.0, 5))]
    fused, scans = (jax.jit(jax.vmap(partial(results, m)))(*given) for m in ("fused", "sequential"))
    for pair in zip(fused, scans, strict=True):
        assert error(*pair) < (1e-11 if dtype is float else 1e-4)


@pytest.mark.new_jax
@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"degree": 1, "criterion": "reml", "search": "gradient"}], ids=str
)
def test_fused_searches_equal_the_scans_on_several_devices(options):
    def smooth(method, x, y):
        return js.smooth(x, y, method=method, **options)

    mesh, spec = (
        jax.make_mesh((2,), ("batch",), axis_types=(jax.sharding.AxisType.Auto,)),
        PartitionSpec("batch"),
    )
    mapped = jax.shard_map(partial(smooth, "fused"), mesh=mesh, in_specs=spec, out_specs=spec)
    assert error(jax.jit(mapped)(X, Y), smooth("auto", X, Y)) < 1e-7


@pytest.mark.new_jax
def test_a_gradient_runs_in_kernels_not_in_loops():
    def loss(y, lam):
        return jnp.sum(js.smooth(X[0], y, lam=lam, degree=1, method="fused") ** 2)

    text = (
        jax.jit(jax.grad(loss, (0, 1))).trace(Y, 2.0).lower(lowering_platforms=("cuda",)).as_text()
    )
    assert "mosaic_gpu" in text and "stablehlo.while" not in text


@pytest.mark.new_jax
def test_the_mosaic_kernel_equals_a_scan_on_several_blocks(monkeypatch):
    from jax.experimental.pallas import mosaic_gpu

    def step(seen, site):
        moved = seen.observe(site[0], site[0] * site[1])[0].advance(site[2], site[0], 2)[0]
        return moved, moved.forces[0]

    def sweep(scan, *sites):
        return scan(step, factor.Factor.empty(2, sites[0][0]), sites, reverse=True)

    sites = np.float32(RNG.uniform(0.5, 2, (3, 300, 5)))  # three blocks, the last not full
    grids, kernel = [], mosaic_gpu.kernel
    monkeypatch.setattr(
        mosaic_gpu, "kernel", lambda *a, **k: grids.append(k["grid"]) or kernel(*a, **k)
    )
    with jax.enable_x64(False), mosaic_gpu.force_gpu_interpret_mode():
        on_mosaic = jax.vmap(partial(sweep, partial(fused_scan, interpret=False)))
        found = jax.tree.leaves(on_mosaic(*sites))
    assert grids == [(3,)]
    expected = jax.tree.leaves(jax.vmap(partial(sweep, jax.lax.scan))(*sites))
    for pair in zip(found, expected, strict=True):
        assert error(*pair) < 1e-6


@pytest.mark.new_jax
def test_a_lone_series_that_cannot_be_chunked_is_not_padded_to_a_block():
    task = plan.Task(plan.Work.SOLVE, Model(order=5, method="fused"))
    lone, many = (plan.plan_for("cuda", task, count, 1000, np.dtype("f4")) for count in (1, 128))
    assert lone.sweeps.scan is jax.lax.scan and many.sweeps.scan.func is fused_scan


def test_a_subnormal_is_no_scale():
    tiny = np.finfo(np.float32).tiny
    assert as_scale(np.float32([tiny / 4, tiny])).tolist() == [1, tiny]


@pytest.mark.slow
@pytest.mark.parametrize("ulps", [-2, 2])
def test_with_division_off_by_2_ulp_a_chunked_fit_is_accurate_or_flagged(monkeypatch, ulps):
    """Every quotient errs the same way, which is the worst that a GPU's division can do."""

    def perturbed(divide):
        def wrapper(*operands):
            exact = divide(*operands)
            bits = jax.lax.bitcast_convert_type(exact, jnp.int32)
            nudged = jax.lax.bitcast_convert_type(bits + ulps, exact.dtype)
            return jnp.where((exact == 0) | (exact == 1), exact, nudged)

        return wrapper

    n = 200_000
    x = np.arange(n, dtype=np.float32)
    y = np.float32(2 + np.sin(12 * x / n) + 0.3 * RNG.normal(size=n))
    periods = [32, 1000, 20_000, np.inf]
    truths = [js.smooth(x, y.astype(float), period=period) for period in periods]

    monkeypatch.setattr(factor, "share", perturbed(arithmetic.share))
    for module in (arithmetic, factor):
        monkeypatch.setattr(module, "invert", perturbed(lambda value: 1 / value))
    plan_for = plan.plan_for
    monkeypatch.setattr(
        "jaxspline._backend.tiles.plan_for", lambda _, *a, **k: plan_for("cuda", *a, **k)
    )
    fit = jax.jit(
        lambda x, y, period: js.fit(x[: n - (ulps > 0)], y[: n - (ulps > 0)], period=period)
    )
    flagged = []
    for period, truth in zip(periods, truths, strict=True):
        spline = fit(x, y, np.float32(period))
        flagged.append(bool(spline.status == js.Status.IMPRECISE))
        assert flagged[-1] or error(spline.fitted[: n // 2], truth[: n // 2]) < 2e-4
    assert not any(flagged[:2])
