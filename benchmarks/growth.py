"""How time, compile time and memory grow with the size of the problem, in float64.

Memory is XLA's own count for the compiled program: arguments, results and scratch space.
"""

import time

import jax

import jaxspline as js
from benchmarks.common import best_seconds, heading, noisy_sines, row


def stated(x, y):
    return js.smooth(x, y, lam=99.0)


def measure(function, x, y):
    """Seconds to run, seconds to compile, and peak memory over that of the input."""
    arrays = jax.device_put((x, y))
    start = time.perf_counter()
    compiled = jax.jit(function).lower(*arrays).compile()
    compile_seconds, memory = time.perf_counter() - start, compiled.memory_analysis()
    peak = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return best_seconds(lambda: compiled(*arrays)), compile_seconds, peak / (x.nbytes + y.nbytes)


def main():
    heading("series x points", "ns a point", "time over the row above", "compile, s")
    for shapes in ([(10**k, None) for k in range(3, 8)], [(100, 10**k) for k in range(3, 7)]):
        previous = None
        for n, count in shapes:
            x, y = noisy_sines(n, count)
            taken, compile_seconds, _ = measure(stated, x, y)
            growth = f"{taken / previous:.1f}x" if previous else ""
            row(
                f"{count or 1:,} x {n:,}",
                f"{1e9 * taken / y.size:.0f}",
                growth,
                f"{compile_seconds:.1f}",
            )
            previous = taken

    tasks = {
        "`smooth`, stated lam": stated,
        "`smooth`, GCV": js.smooth,
        "gradient of `smooth`": jax.grad(lambda x, y: (stated(x, y) ** 2).sum(), 1),
        "`fit(...).fitted` under `jit`": lambda x, y: js.fit(x, y, lam=99.0).fitted,
        "a whole `Spline`": lambda x, y: js.fit(x, y, lam=99.0),
    }
    heading("peak memory over input, 4,096 x 500", "one grid", "own x")
    for name, task in tasks.items():
        peaks = [measure(task, *noisy_sines(500, 4096, own))[2] for own in (False, True)]
        row(name, *(f"{peak:.1f}" for peak in peaks))


if __name__ == "__main__":
    main()
