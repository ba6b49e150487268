"""What each search costs to choose lam by GCV for a noisy sine of 1,000 points."""

import numpy as np
import optax

import jaxspline as js
from benchmarks.common import best_seconds, heading, jitted, noisy_sines, row

SEARCHES = {f'`"{name}"`': name for name in ("gradient", "global", "golden", "brent")}
SEARCHES |= {"`optax.lbfgs()`": optax.lbfgs(), "`optax.adam(0.1)`": optax.adam(0.1)}


def main():
    x, y = noisy_sines(1000)
    best = float(js.fit(x, y, search="gradient").lam)
    columns = ["evaluations", "ms", "error in lam"]
    heading("search", *columns, *(f"float32: {column}" for column in columns))
    for name, search in SEARCHES.items():

        def choose(x, y, search=search):
            spline = js.fit(x, y, search=search)
            return spline.lam, spline.evaluations

        cells = []
        for dtype in (np.float64, np.float32):
            call = jitted(choose, dtype(x), dtype(y))
            lam, evaluations = call()
            cells += [
                evaluations,
                f"{1e3 * best_seconds(call):.1f}",
                f"{abs(float(lam) / best - 1):.0e}",
            ]
        row(name, *cells)


if __name__ == "__main__":
    main()
