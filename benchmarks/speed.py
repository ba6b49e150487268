"""Nanoseconds a point, in float64, beside the other smoothers that pip can install.

A peer that has to loop is timed on the first few series. Every result is checked against ours.
jaxspline and interpax run on JAX's default device; the others always run on the CPU.
"""

import csaps
import interpax
import jax
import numpy as np
import scatter_smooth
import scipy.interpolate

import jaxspline as js
from benchmarks.common import best_seconds, cold_seconds, heading, jitted, noisy_sines, row

LAM = 99.0


def by_csaps(x, y, lam=LAM):
    return csaps.csaps(x, y, x, smooth=1 / (1 + lam))


def by_scipy(x, y, lam=LAM):
    return scipy.interpolate.make_smoothing_spline(x, y, lam=lam, axis=-1)(x)


def interpax_on(sites):
    """interpax takes csaps' normalised p, so find the one that gives LAM on these sites."""
    half = csaps.csaps(sites, sites, smooth=0.5, normalizedsmooth=True).smooth
    p = 1 / (1 + LAM * half / (1 - half))
    options = {"p": p, "axis": -1, "bc_type": "natural", "check": False}
    return lambda x, y: interpax.CubicSmoothingSpline(x, y, **options)(x)


def by_scatter(x, y, lam=LAM):
    model = scatter_smooth.SplineSmoother(x, lamval=lam, all_knots=True)
    if lam is None:
        model.solve_gcv(y)
    model.smooth(y)
    return model.predict(x)


PEERS = {
    "csaps": by_csaps,
    "SciPy": by_scipy,
    "interpax": None,
    "scatter-smooth": by_scatter,
}


def stated(x, y, lam):
    return js.smooth(x, y, lam=lam)


def workloads():
    """Name, our call, the peers' calls, and how far their results may be from ours."""
    x, y = noisy_sines(100_000)
    peers = {name: lambda f=PEERS[name]: f(x, y) for name in ("csaps", "SciPy", "scatter-smooth")}
    yield "one series of 100,000", jitted(stated, x, y, LAM), peers, 1e-6
    quintic = jitted(lambda x, y, lam: js.smooth(x, y, lam=lam, degree=5), x, y, 1e4)
    yield "the same at degree 5 (peers: cubic)", quintic, peers, 0.2

    x, y = noisy_sines(1000)
    peers = {name: lambda f=PEERS[name]: f(x, y, None) for name in ("SciPy", "scatter-smooth")}
    yield "1,000 points by GCV, a plain call", lambda: js.smooth(x, y), peers, 0.2

    x, y = noisy_sines(1000, 4096)
    peers = {name: lambda f=PEERS[name]: f(x, y) for name in ("csaps", "SciPy")}
    by_interpax = interpax_on(x)
    peers["interpax"] = jitted(by_interpax, x, y)
    peers["scatter-smooth"] = lambda: np.stack([by_scatter(x, series) for series in y[:64]])
    yield "4,096 x 1,000 on one grid", jitted(stated, x, y, LAM), peers, 1e-6

    y = y[:1024]
    peers = {
        name: lambda f=PEERS[name]: np.stack([f(x, series, None) for series in y[:4]])
        for name in ("SciPy", "scatter-smooth")
    }
    yield "1,024 x 1,000, each by GCV", jitted(js.smooth, x, y), peers, 0.2

    ours = jitted(jax.grad(lambda y, lam, x: (stated(x, y, lam) ** 2).sum(), (0, 1)), y, LAM, x)
    peers = {"interpax": jitted(jax.grad(lambda y, x: (by_interpax(x, y) ** 2).sum()), y, x)}
    yield "gradient of 1,024 x 1,000", lambda: jax.block_until_ready(ours())[0], peers, 1e-6

    x, y = noisy_sines(1000, 4096, own_sites=True)
    rng = np.random.default_rng(0)
    y[rng.random(y.shape) < 0.1], lam = np.nan, rng.uniform(50, 200, len(y))

    def one_by_one(smoother):
        smoothed = np.full((32, 1000), np.nan)
        for k, seen in enumerate(np.isfinite(y[:32])):
            smoothed[k, seen] = smoother(x[k, seen], y[k, seen], lam[k])
        return smoothed

    peers = {name: lambda f=PEERS[name]: one_by_one(f) for name in PEERS if name != "interpax"}
    yield (
        "vmap over 4,096 with own x, lam and gaps",
        jitted(jax.vmap(stated), x, y, lam),
        peers,
        1e-6,
    )


def main():
    heading("ns a point", "jaxspline", *PEERS, "lead over the fastest")
    for name, ours, peers, tolerance in workloads():
        expected, costs = np.asarray(ours()), {}
        for peer, call in peers.items():
            result = np.asarray(call())
            if not np.nanmax(abs(result - expected[: len(result)])) < tolerance:
                raise SystemExit(f"{name}: {peer} gives another curve")
            costs[peer] = 1e9 * best_seconds(call) / result.size
        cost = 1e9 * best_seconds(ours) / expected.size
        cells = [f"{costs[peer]:,.0f}" if peer in costs else "" for peer in PEERS]
        row(name, f"{cost:,.0f}", *cells, f"{min(costs.values()) / cost:.1f}x")

    x, y = noisy_sines(777)
    theirs = cold_seconds(jitted(interpax_on(x), x, y))
    heading("first call, with compilation", "seconds", "as a share of interpax's")
    row("interpax, stated p", f"{theirs:.1f}", "1")
    for name, options in {
        "stated lam": {"lam": LAM},
        "GCV": {},
        "GCV, degree 5": {"degree": 5},
    }.items():
        ours = cold_seconds(lambda options=options: js.smooth(x, y, **options))
        row(name, f"{ours:.1f}", f"{ours / theirs:.2f}")


if __name__ == "__main__":
    main()
