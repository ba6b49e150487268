"""How often each kind of 95% band holds what it claims, in float32."""

import jax
import numpy as np

import jaxspline as js
from benchmarks.common import heading, row

COUNT, NOISE, T = 4096, 0.2, np.linspace(0, 1, 50)
WAYS = {"GCV": {}, "GCV, `gamma=1.2`": {"gamma": 1.2}, "REML": {"criterion": "reml"}}


def truth(x):
    return np.sin(7 * x) * np.exp(-x)


def coverages(spline, rng):
    for kind, noise in (("pointwise", 0), ("simultaneous", 0), ("prediction", NOISE)):
        lower, upper = spline.band(T, kind=kind)
        target = truth(T) + noise * rng.normal(size=lower.shape)
        is_inside = (lower < target) & (target < upper)
        yield np.mean(is_inside.all(axis=1) if kind == "simultaneous" else is_inside)


def peak_coverage(rng):
    """That of the manual's interval for the height of a peak, on 1,024 series."""
    x = np.arange(300.0)
    splines = js.fit(x, np.sin(x / 20) + rng.normal(0, 0.3, (1024, len(x))))
    keys = jax.random.split(jax.random.key(0), 10)
    peaks = [np.asarray(splines.sample(key, x[:63], shape=(100,))).max(axis=-1) for key in keys]
    lower, upper = np.quantile(np.concatenate(peaks), [0.025, 0.975], axis=0)
    return np.mean((lower < 1) & (upper > 1))


def main():
    rng = np.random.default_rng(0)
    heading("points", "lam by", "pointwise", "simultaneous", "prediction")
    for n in (20, 200):
        x = np.r_[np.linspace(0, 1, n), np.full(200 - n, np.nan)]  # so that both share a program
        y = truth(x) + rng.normal(0, NOISE, (COUNT, 200))
        for name, way in WAYS.items():
            row(n, name, *(f"{share:.1%}" for share in coverages(js.fit(x, y, **way), rng)))
    print(f"\nThe interval for the height of a peak, from draws: {peak_coverage(rng):.1%}")


if __name__ == "__main__":
    with jax.enable_x64(False):
        main()
