"""One seeded batch that holds every awkward kind of series. A new kind is one line in `KINDS`."""

from typing import NamedTuple

import numpy as np

LENGTH = 80  # of a row; its x lies between 0 and this
NOISE = 0.04


class Sample(NamedTuple):
    """One series, or a batch of them."""

    x: np.ndarray
    y: np.ndarray
    truth: np.ndarray  # NaN where no smoother can be expected to find it
    noise: float = NOISE
    has_outlier: bool = False


def grid(rng, n=LENGTH):
    return (np.arange(n) + 0.5 + rng.uniform(-0.2, 0.2, n)) * LENGTH / n


def trend(rng, x):
    """A positive curve. One of the three is periodic, two increase, and one of those is convex."""
    share = x / LENGTH
    season = 1.3 + np.cos(2 * np.pi * (share - rng.random()))
    growth = 0.1 + 2 * share ** rng.uniform(2, 3)
    saturation = 0.2 + 2 / (1 + np.exp(rng.uniform(4, 10) * (0.5 - share)))
    return rng.choice([season, growth, saturation])


def measured(rng, x=None, noise=NOISE, unit=1.0, level=0.0):
    x = grid(rng) if x is None else x
    truth = level + unit * trend(rng, x)
    return Sample(x, rng.normal(truth, unit * noise), truth, unit * noise)


def unknowable(sample):
    return sample._replace(truth=np.full(len(sample.x), np.nan))


def observed_where(rng, keep):
    sample = measured(rng)
    return unknowable(sample._replace(y=np.where(keep(sample.x), sample.y, np.nan)))


def whole_numbers(rng, draw):
    sample = measured(rng)
    return unknowable(sample._replace(y=draw(sample.truth).astype(float), noise=0.5))


def towering(rng, profile):
    x = grid(rng)
    height = 10 ** rng.uniform(3, 6)
    return unknowable(Sample(x, rng.normal(height * profile(x), 1), x, 1.0))


def uploaded_twice(rng, share):
    once = measured(rng, grid(rng, LENGTH // 2))
    rows = np.repeat(np.arange(LENGTH // 2), 1 + (rng.random(LENGTH // 2) < share))
    is_copy = np.diff(rows, prepend=-1) == 0
    x = once.x[rows] + is_copy * rng.choice([0, 0.002, 0.02])
    return Sample(x, once.y[rows], once.truth[rows])


def with_outlier(rng, position, error):
    sample = measured(rng, grid(rng, rng.integers(24, LENGTH)))
    sample.y[position] += error
    return sample._replace(has_outlier=True)


def exact_line(rng):
    x = np.arange(LENGTH) + 0.5
    y = rng.integers(1, 9) * x / 16
    return Sample(x, y, y, 0.0)


KINDS = {
    "ordinary": measured,
    "little noise": lambda rng: measured(rng, noise=0.001),
    "no noise": lambda rng: measured(rng, noise=0.0),
    "zeros": lambda rng: measured(rng, unit=0.0),
    "constant": lambda rng: measured(rng, unit=0.0, level=rng.choice([0.5, 7, 293.15])),
    "exact line": exact_line,
    "extreme unit": lambda rng: measured(rng, unit=rng.choice([1e-9, 1e9])),
    "high level": lambda rng: measured(rng, level=1000.0),
    "random x": lambda rng: measured(rng, np.sort(rng.uniform(0, LENGTH, LENGTH))),
    "ties": lambda rng: measured(rng, grid(rng, LENGTH // 4).repeat(4)),
    "all uploaded twice": lambda rng: uploaded_twice(rng, 1.0),
    "some uploaded twice": lambda rng: uploaded_twice(rng, 0.2),
    "short": lambda rng: unknowable(measured(rng, grid(rng, rng.integers(6, 12)))),
    "sparse": lambda rng: observed_where(rng, lambda x: rng.random(len(x)) < 0.3),
    "long gap": lambda rng: observed_where(rng, lambda x: abs(x - rng.uniform(30, 50)) > 16),
    "empty": lambda rng: observed_where(rng, lambda x: x < 0),
    "rounded": lambda rng: whole_numbers(rng, lambda f: rng.normal(4 * f, 0.3).round()),
    "counts": lambda rng: whole_numbers(rng, lambda f: rng.poisson(3 * f)),
    "tall peak": lambda rng: towering(rng, lambda x: np.exp(-(((x - 65) / 2.5) ** 2))),
    "steep end": lambda rng: towering(rng, lambda x: np.exp((x - LENGTH) / 2)),
    "fill value": lambda rng: with_outlier(rng, rng.integers(8, 16), rng.choice([-9999, 32767])),
    "wild inside": lambda rng: with_outlier(rng, rng.integers(4, 20), rng.choice([-15, 3])),
    "wild end": lambda rng: with_outlier(rng, rng.choice([0, -1]), rng.choice([-3, 15])),
}


def battery(seed, each):
    """The kind of each row, and the batch. NaN pads short rows. Every value fits in float32."""
    rng = np.random.default_rng(seed)
    kinds = np.repeat(list(KINDS), each)
    samples = [KINDS[kind](rng) for kind in kinds]

    def stacked(rows):
        if np.ndim(rows[0]) == 0:
            return np.array(rows)
        padded = [np.pad(row, (0, LENGTH - len(row)), constant_values=np.nan) for row in rows]
        return np.float32(padded).astype(float)

    return kinds, Sample(*map(stacked, zip(*samples, strict=True)))
