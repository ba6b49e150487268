"""How often the global search misses the lowest minimum that a fine grid of lams finds."""

import warnings
from unittest import mock

import jax
import numpy as np

import jaxspline as js
from benchmarks.common import heading, row

LENGTHS = {15: 4000, 46: 4000, 200: 3000, 1000: 1000}  # with the number of series of each
LOG_LAMS = np.r_[-np.inf, np.arange(-35, 35, 0.1), np.inf]  # the mean step of x is about 1
MISS = 1e-4  # a score that is higher than the grid's lowest by this share


def sites(rng, n):
    even = np.arange(n, dtype=float)
    designs = [
        even,
        np.cumsum(rng.uniform(0.5, 1.5, n)),
        np.sort(rng.uniform(0, n, n)),
        np.sort(rng.integers(0, n, n)).astype(float),  # many ties
        even + 3 * n * (even > rng.uniform(0.2, 0.8) * n),  # a long gap
    ]
    x = designs[rng.integers(len(designs))]
    return x - x[0]


def values(rng, x):
    t = x / x[-1]
    slow = np.sin(rng.uniform(2, 20) * t + rng.uniform(0, 6))
    fast = rng.uniform(0.05, 0.5) * np.sin(x / rng.uniform(0.7, 4))
    peak = 3 * np.exp(-(((t - rng.random()) / rng.uniform(0.01, 0.1)) ** 2))
    signals = [0 * t, t, slow, slow + fast, t + fast, peak, 1.0 * (t > 0.5), slow + peak]
    noise = rng.choice([0, 0.001, 0.03, 0.1, 0.3, 0.3, 1])
    y = signals[rng.integers(len(signals))] + noise * rng.normal(size=len(x))
    y[rng.random(len(x)) < rng.choice([0, 0.2])] = np.nan
    return y


def varied_series(rng, n, count):
    """x and y, both rounded to float32 so that the two precisions see the same data."""
    x = np.float32([sites(rng, n) for _ in range(count)])
    return x, np.float32([values(rng, own) for own in x])


def exact_scores(criterion, x, y):
    """A function from log lam to the scores in float64, by the two sweeps of a fit."""
    x, y = jax.device_put((np.float64(x), np.float64(y)))

    @jax.jit
    def scores(x, y, log_lam):
        spline = js.fit(x, y, lam=jax.numpy.exp(log_lam))
        if criterion == "gcv":
            return spline.gcv
        return jax.numpy.exp(spline.reml / (jax.numpy.isfinite(y).sum(-1) - 2))

    return lambda log_lam: np.asarray(scores(x, y, np.full(len(x), log_lam, float)))


def count_misses(criterion, x, y):
    """The series with several minima, and then the misses in float64 and in float32."""
    scores = exact_scores(criterion, x, y)
    grid = np.stack([scores(log_lam) for log_lam in LOG_LAMS])
    coarse = grid[1:-1:5]
    dips = (coarse[1:-1] < coarse[:-2] * (1 - 1e-6)) & (coarse[1:-1] < coarse[2:] * (1 - 1e-6))
    counts = [np.sum(dips.sum(0) > 1)]
    # The series were rounded to float32, so fits that differ by less than that are all perfect.
    rounding = (32 * np.finfo(np.float32).eps * np.nanmax(abs(y), -1)) ** 2
    for dtype in (np.float64, np.float32):
        chosen = scores(js.fit(dtype(x), dtype(y), criterion=criterion).log_lam)
        counts.append(np.sum(~(chosen <= np.nanmin(grid, 0) * (1 + MISS) + rounding)))
    return counts


# Merging the rows that were recorded twice changes the score on purpose, so it is switched off.
@mock.patch("jaxspline._host.run.are_apart", lambda *_: True)
def main(seed=5):
    warnings.simplefilter("ignore", RuntimeWarning)  # a few of the shortest series have no fit
    heading("criterion", "points", "series", "with several minima", "misses", "float32: misses")
    for criterion in ("gcv", "reml"):
        rng = np.random.default_rng(seed)
        for n, count in LENGTHS.items():
            counts = count_misses(criterion, *varied_series(rng, n, count))
            row(criterion.upper(), f"{n:,}", f"{count:,}", *counts)


if __name__ == "__main__":
    main()
