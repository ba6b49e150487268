"""What each mechanism for speed is worth: a workload with it, and the same with it switched off."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxspline as js
from benchmarks.common import (
    best_seconds,
    cold_seconds,
    forget_programs,
    heading,
    jitted,
    noisy_sines,
    reloaded_seconds,
    row,
)
from jaxspline._backend import jax_0_10, plan, reductions, tiles
from jaxspline._host import policy
from jaxspline._solver.sweeps import Sweeps

TURNS = 3


class Mechanism(NamedTuple):
    name: str
    workload: str
    measure: Callable[[], float]  # in seconds
    switched_off: AbstractContextManager


def data(n, count=None, own_sites=False, gaps=0.0):
    x, y = map(np.float32, noisy_sines(n, count, own_sites))
    y[np.random.default_rng(0).random(y.shape) < gaps] = np.nan
    return x, y


def under_jit(arrays, **options):
    return lambda: best_seconds(jitted(partial(js.smooth, **options), *arrays))


def plain(arrays, **options):
    return lambda: best_seconds(partial(js.smooth, *arrays, **options))


def gradient(x, y):
    return jax.jit(jax.grad(lambda y: (js.smooth(x, y) ** 2).sum()))(y)


def planned(**changes):
    """A patch that overrides these fields in every plan."""

    def plan_for(*arguments, **keywords):
        return plan.plan_for(*arguments, **keywords)._replace(**changes)

    return mock.patch.object(tiles, "plan_for", plan_for)


def on_new_jax():
    gappy = data(1000, 1024, gaps=0.2)
    cube = data(20, 100_000, gaps=0.2)
    small = data(100)
    first_batch = partial(js.smooth, *data(500, 256, gaps=0.1))

    def second_process():
        first_batch()
        return reloaded_seconds(first_batch)

    return [
        Mechanism(
            "a kernel whose series share a factor",
            "4,096 x 1,000, complete, stated lam, `jit`",
            under_jit(data(1000, 4096), lam=99.0),
            planned(shortcuts=False),
        ),
        Mechanism(
            "a kernel for x that turns out to be sorted",
            "100,000 x 46 with their own x, stated lam, `jit`",
            under_jit(data(46, 100_000, own_sites=True), lam=99.0),
            planned(shortcuts=False),
        ),
        Mechanism(
            "reductions as loops over the sites",
            "200,000 x 46 with gaps, stated lam, `jit`",
            under_jit(data(46, 200_000, gaps=0.2), lam=99.0),
            planned(reductions=reductions.Reductions()),
        ),
        Mechanism(
            "the same",
            "4,096 x 1,000 with gaps, stated period, `jit`",
            under_jit(data(1000, 4096, gaps=0.2), period=30.0),
            planned(reductions=reductions.Reductions()),
        ),
        Mechanism(
            "a few dozen chunks at a time",
            "one series of 10,000,000, stated lam, `jit`",
            under_jit(data(10_000_000), lam=99.0),
            mock.patch.object(plan, "_CHUNKS_AT_ONCE", None),
        ),
        Mechanism(
            "a Kalman filter for a cubic's score",
            "1,024 x 1,000 with gaps, GCV, `jit`",
            under_jit(gappy),
            planned(scores_by_filter=False),
        ),
        Mechanism(
            "four sites to a step of that filter",
            "the same",
            under_jit(gappy),
            mock.patch.object(plan, "_FILTERED_AT_ONCE", 1),
        ),
        Mechanism(
            "larger parts for a large search",
            "100,000 x 20 with gaps, GCV, plain",
            plain(cube),
            mock.patch.object(policy, "_FEWEST_LARGE_PARTS", math.inf),
        ),
        Mechanism(
            "`Compound`",
            "256 x 500 with gaps, GCV, first plain call",
            lambda: cold_seconds(first_batch),
            mock.patch.object(plan, "_is_compound", lambda *_: False),
        ),
        Mechanism(
            "the same",
            "its gradient, first call, `jit`",
            lambda: cold_seconds(partial(gradient, *data(500, 256, gaps=0.1))),
            mock.patch.object(plan, "_is_compound", lambda *_: False),
        ),
        Mechanism(
            "the same",
            "4,096 x 1,000 with gaps, stated lam, `jit`",
            under_jit(data(1000, 4096, gaps=0.2), lam=99.0),
            mock.patch.object(plan, "_is_compound", lambda *_: False),
        ),
        Mechanism(
            "a small `Spline` that waits on the host",
            "`fit(...).fitted` on 100 points, stated lam, plain",
            lambda: best_seconds(lambda: js.fit(*small, lam=9.0).fitted),
            mock.patch.object(policy, "is_small", lambda _: False),
        ),
        Mechanism(
            "programs kept on disk",
            "256 x 500 with gaps, GCV, plain, no program in memory",
            second_process,
            mock.patch.dict("os.environ", JAXSPLINE_CACHE="off"),
        ),
    ]


def on_old_jax():
    return [
        Mechanism(
            "`SmallLoops`, on JAX 0.10",
            "one series of 100,000 in float64, stated lam, `jit`",
            under_jit(noisy_sines(100_000), lam=99.0),
            mock.patch.object(jax_0_10, "sweeps_for_one_series", lambda *_: Sweeps()),
        )
    ]


def measure_afresh(mechanism):
    """No program may be left from the other setting, in memory or on disk."""
    forget_programs()
    jax.clear_caches()
    return mechanism.measure()


def main():
    heading("mechanism", "workload", "ms with it", "ms without", "gain")
    for mechanism in on_old_jax() if jax_0_10.IN_USE else on_new_jax():
        turns = []
        for _ in range(TURNS):  # they take turns, so that a slow spell of the machine hits both
            with mechanism.switched_off:
                without = measure_afresh(mechanism)
            turns.append((measure_afresh(mechanism), without))
        with_it, without = np.min(turns, axis=0)
        times = (f"{1e3 * seconds:,.1f}" for seconds in (with_it, without))
        row(mechanism.name, mechanism.workload, *times, f"{without / with_it:.1f}x")


if __name__ == "__main__":
    with jax.enable_x64(jax_0_10.IN_USE):
        main()
