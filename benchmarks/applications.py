"""Whole jobs in float64, as plain calls, each beside the way that it is done without jaxspline."""

from functools import partial

import csaps
import jax
import numpy as np
import pandas as pd
from pybaselines import Baseline

import jaxspline as js
from benchmarks.common import best_seconds_in_turn, heading, jitted, noisy_sines, row


def baselines():
    rng, x = np.random.default_rng(0), np.arange(1000.0)
    centres = rng.uniform(50, 950, (1024, 6, 1))
    peaks = (rng.uniform(2, 9, centres.shape) * np.exp(-(((x - centres) / 8) ** 2))).sum(axis=1)
    y = np.sin(x / 300) + peaks + rng.normal(0, 0.05, peaks.shape)
    ours, fitter = partial(js.smooth, x, y, lam=1e6, loss="baseline"), Baseline(x)

    def loop():
        return np.stack([fitter.arpls(series, lam=1e6)[0] for series in y[:64]])

    own, other = (
        np.median(np.std(a - np.sin(x / 300), axis=1, mean=0))
        for a in (np.asarray(ours())[:64], loop())
    )
    name, peer = (
        f"1,024 baselines of 1,000, error {own:.4f}",
        f"pybaselines' `arpls`, error {other:.4f}",
    )
    return name, (ours, y.size), peer, (loop, 64_000)


def long_table():
    rng = np.random.default_rng(0)
    who = np.repeat(np.arange(2000), rng.integers(20, 200, 2000))
    table = pd.DataFrame({"who": who, "x": rng.uniform(0.5, 1.5, len(who)).cumsum()})
    table["y"] = np.sin(table.x / 9) + rng.normal(0, 0.3, len(who))
    ours, some = partial(js.pandas.smooth, table, "x", "who", p=0.01), table[who < 200]

    def by_group():
        groups = some.groupby("who")
        return np.concatenate(
            [csaps.csaps(rows.x, rows.y, rows.x, smooth=0.01) for _, rows in groups]
        )

    if not np.allclose(by_group(), ours().y[: len(some)]):
        raise SystemExit("csaps gives other curves")
    name = "a table of 2,000 groups of 20 to 200 rows"
    return name, (ours, len(table)), "`groupby` with csaps", (by_group, len(some))


def own_ways():
    (x, y), t = noisy_sines(1000, 4096), np.linspace(2, 980, 1000)

    def timed(function):
        return jitted(function, x, y, t), y.size

    def slope_of(**options):
        return timed(
            lambda x, y, t: jax.grad(lambda y: (js.smooth(x, y, lam=99.0, **options) ** 2).sum())(y)
        )

    values, at = (
        timed(lambda x, y, t: js.smooth(x, y, lam=99.0)),
        "4,096 x 1,000 onto 1,000 new points",
    )
    yield at, timed(lambda x, y, t: js.smooth(x, y, lam=99.0, at=t)), "at x itself", values
    yield "its gradient", slope_of(at=t), "the gradient at x", slope_of()
    yield (
        "slopes at x",
        timed(lambda x, y, t: js.smooth(x, y, lam=99.0, nu=1)),
        "values at x",
        values,
    )


def main():
    heading("job", "ns a point", "beside", "ns a point", "ratio")
    for name, ours, other, theirs in (baselines(), long_table(), *own_ways()):
        calls, points = zip(ours, theirs, strict=True)
        jax.block_until_ready([call() for call in calls])
        costs = 1e9 * np.array(best_seconds_in_turn(calls)) / points
        row(name, f"{costs[0]:,.0f}", other, f"{costs[1]:,.0f}", f"{costs[1] / costs[0]:.3g}")


if __name__ == "__main__":
    main()
