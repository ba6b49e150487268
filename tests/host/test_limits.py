"""A request that is too large gets an error at once. None aborts or hangs the interpreter."""

import jax
import numpy as np
import pytest

import jaxspline as js
from jaxspline import _cache
from jaxspline._backend import memory
from tests.support import awkward, run_python

X, Y, W = awkward()
KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def spline():
    return js.fit(X, Y, weights=W, lam=2.0)


@pytest.mark.parametrize(
    "ask",
    [
        lambda spline: spline.cov(np.zeros(46_341)),
        lambda spline: spline.sample(KEY, 5.0, (10**4, 10**5)),
        lambda spline: spline.sample(KEY, np.zeros(1000), 10**7),
        lambda spline: spline.roots(size=10**12),
        lambda spline: spline.antiderivative(100),
    ],
    ids=["cov", "draws", "draws at points", "roots", "antiderivative"],
)
def test_a_fixed_limit_is_named_in_a_plain_call_and_under_jit(spline, ask):
    for call in (ask, jax.jit(ask)):
        with pytest.raises(ValueError, match=r"too large.*the limit is \d"):
            call(spline)


def test_a_derivative_beyond_the_degree_is_zero(spline):
    assert spline(5.0, nu=10**9) == 0
    assert spline.derivative(10**9).degree == 0
    assert not js.smooth(X, Y, lam=1.0, degree=1, nu=10**9).any()


def test_a_program_that_needs_more_than_the_machine_has_is_refused(spline, monkeypatch):
    assert 1e8 < memory.machine_memory() < 1e15
    monkeypatch.setattr(memory, "machine_memory", lambda: 10**6)
    with pytest.raises(MemoryError, match=r"too large: it needs .* GB"):
        spline(np.zeros(300_001))


@pytest.mark.slow
def test_the_scratch_space_of_draws_does_not_grow_with_their_number(spline, monkeypatch):
    sizes = []
    monkeypatch.setattr(_cache, "check_memory", lambda p: sizes.append(p.memory_analysis()))
    draws = np.asarray(spline.sample(KEY, [5.0, 9.0], 100_001))
    assert max(size.temp_size_in_bytes for size in sizes) < 1e8
    assert max(size.output_size_in_bytes for size in sizes) == draws.nbytes
    assert len(np.unique(draws)) == draws.size  # no block repeats another


@pytest.mark.slow
def test_an_allocation_that_fails_is_an_error_and_not_an_abort():
    script = """
import resource, numpy as np, jaxspline as js
spline = js.fit(np.arange(100.0), np.ones((1000, 100)), lam=1.0, degree=1)
points = np.zeros(300_000)
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 10**9,) * 2)
try:
    spline(points)
except (MemoryError, RuntimeError) as error:
    print(error)
"""
    assert "memory" in run_python("-c", script).lower()
