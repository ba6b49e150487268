import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxspline as js
from jaxspline._backend import sharding
from tests.support import ROOT, error

X = np.arange(32.0)
Y = np.sin(X / 5) + 0.3 * np.random.default_rng(0).normal(size=(8, 32))
Y[3, 7] = np.nan
WORK = {
    "stated": lambda y: js.smooth(X, y, lam=5.0),
    "gcv": lambda y: js.smooth(X, y, degree=1),
    "pooled": lambda y: js.smooth(X, y, degree=1, pooled=True),
    "vmap": jax.vmap(lambda y: js.fit(X + jnp.nan_to_num(y), y, period=9.0, degree=1).std(X)),
    "gradient": jax.grad(lambda y: jnp.sum(js.smooth(X, y, lam=5.0, degree=1) ** 2)),
}


def collectives(compiled):
    return set(
        re.findall(r"all-gather|all-reduce|all-to-all|collective-permute", compiled.as_text())
    )


@pytest.mark.parametrize(
    "name",
    [
        "stated",
        *(pytest.param(name, marks=pytest.mark.slow) for name in WORK if name != "stated"),
    ],
)
def test_a_sharded_batch_stays_where_it_is(name):
    function, spec = WORK[name], PartitionSpec("batch")
    expected = jax.jit(function)(Y)
    for kind, manual in ((AxisType.Auto, False), (AxisType.Explicit, False), (AxisType.Auto, True)):
        mesh = jax.make_mesh((4,), ("batch",), axis_types=(kind,))
        y = jax.device_put(Y, NamedSharding(mesh, spec))
        mapped = jax.shard_map(function, mesh=mesh, in_specs=spec, out_specs=spec)
        with jax.set_mesh(mesh):
            compiled = jax.jit(mapped if manual else function).lower(y).compile()
            result = compiled(y)
        assert collectives(compiled) == ({"all-reduce"} if name == "pooled" else set())
        assert result.sharding.is_equivalent_to(y.sharding, 2)
        assert error(result, expected) < 1e-8


@pytest.mark.slow
def test_a_plain_call_on_a_grid_of_devices():
    mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(AxisType.Auto,) * 2)
    cube = Y.T.reshape(32, 2, 4)
    y = jax.device_put(cube, NamedSharding(mesh, PartitionSpec(None, None, "b")))
    result = js.smooth(X, y, lam=5.0, axis=0, degree=1)
    assert result.sharding.is_equivalent_to(y.sharding, 3)
    assert error(result, js.smooth(X, cube, lam=5.0, axis=0, degree=1)) < 1e-13


@pytest.mark.slow
def test_a_shared_lam_gets_the_gradient_of_all_devices():
    def loss(lam, y):
        return jnp.sum(js.smooth(X, y, lam=lam, degree=1) ** 2)

    mesh, whole = jax.make_mesh((4,), ("batch",)), PartitionSpec()
    y = jax.device_put(Y, NamedSharding(mesh, PartitionSpec("batch")))
    mapped = jax.shard_map(
        lambda lam, y: jax.lax.psum(loss(lam, y), "batch"),
        mesh=mesh,
        in_specs=(whole, PartitionSpec("batch")),
        out_specs=whole,
    )
    expected = float(jax.grad(loss)(5.0, Y))
    with jax.set_mesh(mesh):
        for function in (loss, mapped):
            assert jax.jit(jax.grad(function))(5.0, y) == pytest.approx(expected)


@pytest.mark.slow
def test_two_processes_agree_with_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "examples/many_hosts.py", address, "2"]
    hosts = [
        subprocess.Popen([*command, str(k)], cwd=ROOT, stdout=subprocess.PIPE, text=True)
        for k in range(2)
    ]
    try:
        printed = [host.communicate(timeout=300)[0].splitlines()[-1] for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    assert [host.returncode for host in hosts] == [0, 0]
    assert all("32 of 64 series" in line for line in printed)

    from examples.many_hosts import X as x
    from examples.many_hosts import load

    expected = js.fit(x, np.concatenate([load(0), load(1)]), pooled=True).lam[0]
    for line in printed:
        assert float(line.split()[-1]) == pytest.approx(float(expected), rel=1e-2)


@pytest.mark.slow
def test_numpy_input_under_a_mesh_gives_the_plain_result():
    def results():
        spline = js.fit(X, Y, lam=5.0, degree=1)
        return np.c_[js.smooth(X, Y, lam=5.0, degree=1), spline(X), js.gini(Y + 9)]

    expected = results()
    for kind in (AxisType.Auto, AxisType.Explicit):
        with jax.set_mesh(jax.make_mesh((4,), ("batch",), axis_types=(kind,))):
            assert error(results(), expected) < 1e-13


@pytest.mark.slow
def test_a_pooled_spline_from_an_unchecked_shard_map():
    def fit(y):
        return js.fit(X, y, degree=1, pooled=True)

    mesh, spec = (
        jax.make_mesh((4,), ("batch",), axis_types=(AxisType.Auto,)),
        PartitionSpec("batch"),
    )
    mapped = jax.shard_map(fit, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    assert error(jax.jit(mapped)(Y)(X), fit(Y).fitted) < 1e-8


def test_a_batch_on_the_cpus_although_the_default_backend_has_one_device(monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda backend=None: 4 if backend == "cpu" else 1)
    for cached in (sharding.has_several_devices, sharding.device_request):
        cached.cache_clear()
    mesh = jax.make_mesh((4,), ("batch",), axis_types=(AxisType.Auto,))
    y = jax.device_put(Y, NamedSharding(mesh, PartitionSpec("batch")))
    result = jax.jit(lambda y: js.smooth(X[:31], y[:, :31], lam=5.0, degree=1))(y)
    assert error(result, js.smooth(X[:31], Y[:, :31], lam=5.0, degree=1)) < 1e-13
