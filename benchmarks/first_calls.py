"""Plain calls in float32, cold and warm, and what a second core adds."""

import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxspline as js
from benchmarks.common import (
    best_seconds_in_turn,
    cold_seconds,
    forget_programs,
    heading,
    noisy_sines,
    reloaded_seconds,
    row,
)


def cloudy(n, count):
    x, y = map(np.float32, noisy_sines(n, count))
    y[np.random.default_rng(0).random(y.shape) < 0.2] = np.nan
    return x, y


def many_lengths(workers):
    series = (cloudy(n, None) for n in range(60, 1500, 48))
    return [js.fit(x, y, lam=99.0, workers=workers)(x[::3]) for x, y in series]


def time_the_readme():
    """Its first example, in new processes that start with no programs on disk."""
    readme = (Path(__file__).parent.parent / "README.md").read_text()
    example = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0]
    script = f"""
import time
start = time.perf_counter()
import jaxspline
imported = time.perf_counter()
{example}
print(imported - start, time.perf_counter() - imported)
"""
    forget_programs()
    heading("the README's example", "imports, s", "the rest, s")
    for name in ("first process", "second process", "third process"):
        output = subprocess.check_output([sys.executable, "-c", script], text=True)
        row(name, *(f"{float(seconds):.2f}" for seconds in output.split()[-2:]))


def main():
    time_the_readme()
    x, y = cloudy(46, 200_000)
    gradient = jax.jit(jax.grad(lambda x, y: (js.smooth(x, y) ** 2).sum(), 1))
    batch = cloudy(500, 256)
    calls = {
        "`fit`, 300 points, stated lam": partial(js.fit, *cloudy(300, None), lam=99.0),
        "the same by GCV": partial(js.fit, *cloudy(300, None)),
        "a loop that fits and evaluates 30 lengths": many_lengths,
        "`smooth`, 256 x 500 by GCV": partial(js.smooth, *batch),
        "its gradient, under `jit`": lambda workers: gradient(*batch),
        "4,096 x 1,000, stated lam": partial(js.smooth, *cloudy(1000, 4096), lam=99.0),
        "46 dates x 200,000 pixels, time first": partial(js.smooth, x, y.T.copy(), lam=9.0, axis=0),
    }
    heading(
        "float32, a fifth missing", "first call, s", "from disk, s", "warm, ms", "with `workers=1`"
    )
    for name, call in calls.items():
        both = [partial(call, workers=workers) for workers in (None, 1)]
        row(
            name,
            f"{cold_seconds(both[0]):.1f}",
            f"{reloaded_seconds(both[0]):.2f}",
            *(f"{1e3 * t:,.1f}" for t in best_seconds_in_turn(both)),
        )


if __name__ == "__main__":
    with jax.enable_x64(False):
        main()
