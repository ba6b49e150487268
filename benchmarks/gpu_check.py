"""For whoever has a GPU: check both methods against the CPU in float64, and time them."""

import sys
from functools import partial

import jax
import numpy as np

import jaxspline as js
from benchmarks.common import best_seconds, heading, noisy_sines, row, seconds
from jaxspline._backend.fused import HAS_FUSED_SCAN

TOLERANCES = {"float32": 2e-3, "float64": 1e-7}


def stated(x, y, method):
    return js.smooth(x, y, lam=99.0, method=method)


def gradient(x, y, method):
    return jax.grad(lambda y: (stated(x, y, method) ** 2).sum())(y)


def workloads(has_gpu):
    count, n, long = (4096, 1000, 10**6) if has_gpu else (8, 100, 1000)
    x, y = noisy_sines(n, count, own_sites=True)
    y[np.random.default_rng(0).random(y.shape) < 0.1] = np.nan
    yield f"{count:,} x {n:,} with own x and gaps", stated, (x, y)
    x, y = noisy_sines(n, count // 4)
    yield f"{count // 4:,} x {n:,} by GCV", js.smooth, (x, y)
    if has_gpu:
        yield f"gradient of {count // 4:,} x {n:,}", gradient, (x, y)
        yield f"{count:,} x {n:,} on one grid", stated, noisy_sines(n, count)
        yield f"one series of {long:,}", stated, noisy_sines(long)


def main():
    has_gpu, failed = jax.default_backend() != "cpu", False
    if not has_gpu:
        print(
            "No GPU was found. This is a small run on the CPU, and its times say nothing of a GPU."
        )
    methods = ["auto", *["fused"] * HAS_FUSED_SCAN]
    heading("workload", "type", "method", "error", "first call, s", "warm, ms", "ns a point")
    for name, function, arrays in workloads(has_gpu):
        arrays = [np.float32(array) for array in arrays]  # so that both types solve one problem
        on_cpu = jax.device_put([a.astype(float) for a in arrays], jax.devices("cpu")[0])
        truth = np.asarray(jax.jit(partial(function, method="sequential"))(*on_cpu))
        for dtype in list(TOLERANCES)[: 1 + has_gpu]:
            for method in methods:
                given = jax.device_put([array.astype(dtype) for array in arrays])
                call = partial(jax.jit(partial(function, method=method)), *given)
                first, warm = seconds(call), best_seconds(call, budget=0.3)
                error = np.max(abs(call() - truth)) / np.max(abs(truth))
                is_wrong = not error < TOLERANCES[dtype]
                failed |= is_wrong
                times = f"{first:.1f}", f"{1e3 * warm:.2f}", f"{1e9 * warm / truth.size:.2f}"
                row(name, dtype, method, f"{error:.0e}" + " TOO LARGE" * is_wrong, *times)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
