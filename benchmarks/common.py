"""Data, timing and tables for the benchmarks. Run each as `python -m benchmarks.NAME`."""

import math
import os
import platform
import shutil
import tempfile
import time

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)

# Compiled programs are kept in a folder of this run's own, so that a first call really compiles.
PROGRAMS = tempfile.TemporaryDirectory()
os.environ["JAXSPLINE_CACHE"] = PROGRAMS.name


def noisy_sines(n, count=None, own_sites=False, seed=1):
    rng, batch = np.random.default_rng(seed), () if count is None else (count,)
    x = (0.5 + rng.random((*batch, n) if own_sites else n)).cumsum(-1)
    return x, np.sin(x / 50) + rng.normal(0, 0.3, (*batch, n))


def seconds(call):
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def best_seconds(call, budget=1.0):
    """The fastest of at least three warm calls."""
    seconds(call)
    times = []
    while len(times) < 3 or sum(times) < budget:
        times.append(seconds(call))
    return min(times)


def best_seconds_in_turn(calls, rounds=3, budget=0.3):
    """The best time of each call. They take turns, so that a slow spell hits them all alike."""
    best = [math.inf] * len(calls)
    for _ in range(rounds):
        for k, call in enumerate(calls):
            deadline = time.perf_counter() + budget
            while time.perf_counter() < deadline:
                best[k] = min(best[k], seconds(call))
    return best


def jitted(function, *arrays):
    function, arrays = jax.jit(function), jax.device_put(arrays)
    return lambda: function(*arrays)


def forget_programs():
    shutil.rmtree(PROGRAMS.name, ignore_errors=True)


def cold_seconds(call):
    """With no program in memory or on disk."""
    forget_programs()
    return reloaded_seconds(call)


def reloaded_seconds(call):
    """With no program in memory, as in a new process."""
    jax.clear_caches()
    return seconds(call)


def heading(*columns):
    device = jax.devices()[0]
    print(
        f"\nJAX {jax.__version__}, Python {platform.python_version()}, "
        f"{device.platform} ({device.device_kind}), {os.cpu_count()} cores\n"
    )
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
