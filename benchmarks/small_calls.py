"""Warm plain calls on 100 points, and large ones beside a plain copy of their data. In float32."""

from functools import partial

import csaps
import jax
import numpy as np

import jaxspline as js
from benchmarks.common import best_seconds_in_turn, heading, jitted, noisy_sines, row
from benchmarks.first_calls import cloudy
from jaxspline.compat import csaps as compat


def warm_seconds(calls):
    jax.block_until_ready([call() for call in calls])
    return best_seconds_in_turn(calls)


def main():
    wide = noisy_sines(100)
    x, y = map(np.float32, wide)
    calls = {
        "`smooth`": partial(js.smooth, x, y, lam=9.0),
        "the same under `jit`": jitted(partial(js.smooth, lam=9.0), x, y),
        "`fit(...).fitted`": lambda: js.fit(x, y, lam=9.0).fitted,
        "the same by GCV": lambda: js.fit(x, y).fitted,
        "`spline(7.5)`": partial(js.fit(x, y, lam=9.0), 7.5),
        "`compat.csaps`, to fit": lambda: compat.csaps(*wide, smooth=0.1).smooth,
        "csaps itself": lambda: csaps.csaps(*wide, smooth=0.1).smooth,
    }
    heading("100 points", "microseconds")
    for name, seconds in zip(calls, warm_seconds([*calls.values()]), strict=True):
        row(name, f"{1e6 * seconds:,.0f}")

    heading("a fifth missing, stated lam", "ms", "a copy of y, ms", "ratio")
    days, pixels = cloudy(46, 200_000)
    for name, (x, y, axis) in {
        "4,096 x 1,000": (*cloudy(1000, 4096), -1),
        "46 dates x 200,000 pixels, time first": (days, pixels.T.copy(), 0),
    }.items():
        ours, copy = warm_seconds([partial(js.smooth, x, y, lam=9.0, axis=axis), y.copy])
        row(name, f"{1e3 * ours:.0f}", f"{1e3 * copy:.1f}", f"{ours / copy:.0f}")


if __name__ == "__main__":
    with jax.enable_x64(False):
        main()
