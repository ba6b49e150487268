"""How often the bisquare follows outliers that are hard to see, in float32."""

import jax
import numpy as np

import jaxspline as js
from benchmarks.common import heading, row

COUNT, NOISE, HEIGHT, LONGEST = 1024, 0.1, 2.0, 60
CASES = [
    *(("the last point", n, [n - 1]) for n in (10, 15, 20, 30)),
    ("the last two", 60, [58, 59]),
    *((f"a run of {k}", 60, list(range(28, 28 + k))) for k in (2, 3, 4, 5)),
]


def main():
    rng, x = np.random.default_rng(0), np.arange(float(LONGEST))
    heading("outliers", "points", "followed")
    for name, n, wild in CASES:
        truth = np.where(x < n, np.sin(2 * np.pi * x / (n - 1)), np.nan)
        y = truth + rng.normal(0, NOISE, (COUNT, LONGEST))
        y[:, wild] += HEIGHT
        errors = np.asarray(js.fit(x, y, loss="bisquare").fitted) - truth
        row(name, n, f"{np.mean(errors[:, wild].max(axis=1) > HEIGHT / 2):.0%}")


if __name__ == "__main__":
    with jax.enable_x64(False):
        main()
