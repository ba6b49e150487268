"""How time, compile time and memory grow with the size of the problem.

Memory is XLA's own count for the compiled program: arguments, results and scratch space.
"""

from functools import partial
from itertools import pairwise

import jax
import numpy as np

import jaxspline as js
from benchmarks.common import best_seconds_in_turn, cold_seconds, heading, noisy_sines, row

LENGTHS = [10**k for k in range(3, 8)]
COUNTS = [10**k for k in range(3, 7)]

stated = partial(js.smooth, lam=99.0)
TASKS = {
    "`smooth`, stated lam": stated,
    "`smooth`, GCV": js.smooth,
    "gradient of `smooth`": jax.grad(lambda x, y: (stated(x, y) ** 2).sum(), 1),
    "a whole `Spline`": partial(js.fit, lam=99.0),
}


def compile_for(task, arrays):
    return jax.jit(task).lower(*arrays).compile()


def growth_row(name, task, inputs):
    """Nanoseconds a point, and the time over that of the size before."""
    times = best_seconds_in_turn([partial(compile_for(task, a), *a) for a in inputs], 2, 0.1)
    costs = [1e9 * taken / y.size for taken, (_, y) in zip(times, inputs, strict=True)]
    steps = ["", *(f" ({after / before:.1f}x)" for before, after in pairwise(times))]
    cells = [f"{cost:,.{int(cost < 20)}f}{step}" for cost, step in zip(costs, steps, strict=True)]
    row(name, *cells)


def growth_in_points():
    inputs = [jax.device_put(noisy_sines(n)) for n in LENGTHS]
    heading("ns a point, one series of", *(f"{n:,}" for n in LENGTHS))
    for name, task in TASKS.items():
        growth_row(name, task, inputs)
    growth_row("`smooth`, degree 5", partial(stated, degree=5), inputs)
    growth_row("`smooth`, float32", stated, jax.tree.map(lambda a: a.astype(np.float32), inputs))


def growth_in_series():
    inputs = [jax.device_put(noisy_sines(100, count)) for count in COUNTS]
    heading("ns a point, series of 100", *(f"{count:,}" for count in COUNTS))
    for name, task in TASKS.items():
        growth_row(name, task, inputs)
    growth_row("for scale: `y + 1`", lambda x, y: y + 1, inputs)


def compile_seconds(task, n):
    shapes = [jax.ShapeDtypeStruct((n,), np.float64)] * 2
    return cold_seconds(partial(compile_for, task, shapes))


def compile_times():
    heading("seconds to compile `smooth`", *(f"{n:,}" for n in LENGTHS))
    for method in ("sequential", "parallel"):
        task = partial(stated, method=method)
        row(f'`"{method}"`', *(f"{compile_seconds(task, n):.1f}" for n in LENGTHS))


def memory_cells(task, arrays):
    memory = compile_for(task, arrays).memory_analysis()
    given, scratch = sum(array.nbytes for array in arrays), memory.temp_size_in_bytes
    peak = memory.argument_size_in_bytes + memory.output_size_in_bytes + scratch
    return f"{peak / given:.1f}", f"{scratch / given:.1f}"


def memory_use():
    inputs = [noisy_sines(500, 4096, own_sites) for own_sites in (False, True)]
    heading("memory over input, 4,096 x 500", "one grid: peak", "scratch", "own x: peak", "scratch")
    fitted = {"`fit(...).fitted` under `jit`": lambda x, y: js.fit(x, y, lam=99.0).fitted}
    for name, task in (TASKS | fitted).items():
        row(name, *(cell for arrays in inputs for cell in memory_cells(task, arrays)))


if __name__ == "__main__":
    growth_in_points()
    growth_in_series()
    compile_times()
    memory_use()
