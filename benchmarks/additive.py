"""Additive models: their speed beside mgcv-rust and pyGAM, their growth, and their coverage."""

import contextlib
import io
import warnings
from functools import partial

import jax
import mgcv_rust
import numpy as np
import pygam
from scipy.special import expit

import jaxspline as js
from benchmarks.common import best_seconds_in_turn, cold_seconds, heading, row
from jaxspline.gam import Linear, NegativeBinomial, Smooth, Step

COUNT, LENGTH = 1024, 240
PEER_COUNT = 16  # the peers fit one series at a time, so a few show their speed
TREND = [Smooth("t")]
SEASONAL = [*TREND, Smooth("t", name="season", cycle=12, knots=12), Linear("z")]


def series(rng, count, n):
    """The variables, a trend of each series' own, and a season with a covariate's effect."""
    t = np.arange(float(n))
    z = rng.normal(size=(count, n))
    trend = np.sin(t / rng.uniform(15, 45, (count, 1)) + rng.uniform(0, 6, (count, 1)))
    return {"t": t, "z": z}, trend, 0.5 * np.sin(t * np.pi / 6) + 0.3 * z


def rust_counts(data, y, _):
    peer = mgcv_rust.Gam(family="poisson", k_default=20, method="REML")
    return peer.fit(data["t"][:, None], y).predict(data["t"][:, None])


def pygam_counts(data, y, _):
    peer = pygam.PoissonGAM(pygam.s(0))
    return peer.gridsearch(data["t"][:, None], y, progress=False).predict(data["t"][:, None])


def columns(data, index):
    return np.column_stack([data["t"], data["t"] % 12, data["z"][index]])


def rust_seasonal(data, y, index):
    """mgcv-rust has no cyclic basis, so its season is a natural spline in the month."""
    peer = mgcv_rust.Gam(
        predictors=["t", "month", "z"],
        term_k_mapping={"t": 20, "month": 12},
        predictor_basis_map={"z": "parametric"},
        method="REML",
    )
    return peer.fit(columns(data, index), y).predict(columns(data, index))


def pygam_seasonal(data, y, index):
    terms = pygam.s(0) + pygam.s(1, basis="cp", n_splines=12, edge_knots=[0, 12]) + pygam.l(2)
    peer = pygam.LinearGAM(terms).gridsearch(columns(data, index), y, progress=False)
    return peer.predict(columns(data, index))


def speed_row(name, data, y, truth, terms, family, peers):
    def own():
        return js.gam.fit(data, y, terms, family=family).fitted

    def each(peer):
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
            return np.stack([peer(data, y[index], index) for index in range(PEER_COUNT)])

    first = cold_seconds(own)
    calls = [own, *(partial(each, peer) for peer in peers)]
    fits = [np.asarray(call()) for call in calls]
    costs = [1e9 * t / fit.size for t, fit in zip(best_seconds_in_turn(calls), fits, strict=True)]
    misses = [np.sqrt(np.mean((fit[:PEER_COUNT] - truth[:PEER_COUNT]) ** 2)) for fit in fits]
    cells = [f"{cost:,.0f} ({miss:.3f})" for cost, miss in zip(costs, misses, strict=True)]
    row(name, *cells, f"{min(costs[1:]) / costs[0]:.1f}x", f"{first:.1f} s")


def speed():
    rng = np.random.default_rng(0)
    data, trend, rest = series(rng, COUNT, LENGTH)
    heading("ns a point (error)", "jaxspline", "mgcv-rust", "pyGAM", "ratio", "first call")
    rate = np.exp(2 + trend)
    counts = rng.poisson(rate).astype(float)
    speed_row(
        "one Poisson smooth", data, counts, rate, TREND, "poisson", [rust_counts, pygam_counts]
    )
    y = rng.normal(trend + rest, 0.3)
    peers = [rust_seasonal, pygam_seasonal]
    speed_row("trend, season and covariate", data, y, trend + rest, SEASONAL, "gaussian", peers)


def growth():
    lengths = [10**k for k in range(3, 7)]
    heading("ns (bytes) a point, one series of", *(f"{n:,}" for n in lengths))
    rng = np.random.default_rng(0)
    for name, terms, family in [
        ("one Poisson smooth", TREND, "poisson"),
        ("trend, season and covariate", SEASONAL, "gaussian"),
    ]:
        cells = []
        for n in lengths:
            data, trend, rest = series(rng, 1, n)
            y = rng.poisson(np.exp(2 + trend)) if terms is TREND else rng.normal(trend + rest, 0.3)
            arrays = jax.device_put((data, y.astype(float)))
            fit = jax.jit(partial(js.gam.fit, terms=terms, family=family)).lower(*arrays).compile()
            assert fit(*arrays).status == js.Status.OK
            (taken,) = best_seconds_in_turn([partial(fit, *arrays)], rounds=2)
            memory = fit.memory_analysis()
            peak = memory.argument_size_in_bytes + memory.output_size_in_bytes
            cells.append(f"{1e9 * taken / n:,.0f} ({(peak + memory.temp_size_in_bytes) / n:,.0f})")
        row(name, *cells)


def coverage():
    rng = np.random.default_rng(0)
    data, trend, rest = series(rng, 4 * COUNT, LENGTH)
    link = trend + rest + 0.4 * (data["t"] >= 150)
    terms = [*SEASONAL, Step("t", 150, name="break")]
    rate = np.exp(2 + link)
    chance = expit(link)
    heading("family", "covariate", "step", "band", "valid fits")
    for name, family, weights, y, truth in [
        ("Gaussian", "gaussian", 1, rng.normal(link, 0.3), link),
        ("Poisson", "poisson", 1, rng.poisson(rate), rate),
        ("quasi-Poisson", "quasipoisson", 1, rng.poisson(rng.gamma(rate / 2, 2)), rate),
        ("negative binomial", NegativeBinomial(), 1, rng.poisson(rng.gamma(5, rate / 5)), rate),
        ("gamma", "gamma", 1, rng.gamma(5, rate / 5), rate),
        ("binomial, 20 trials", "binomial", 20, rng.binomial(20, chance) / 20, chance),
        (
            "quasi-binomial",
            "quasibinomial",
            20,
            rng.binomial(20, rng.beta(20 * chance, 20 * (1 - chance))) / 20,
            chance,
        ),
        ("0/1 data", "binomial", 1, rng.binomial(1, chance), chance),
    ]:
        model = js.gam.fit(data, y, terms, family=family, weights=weights)
        shares = [
            np.mean(abs(model.coefficients[term] - effect) < 1.96 * model.coefficient_std[term])
            for term, effect in (("z", 0.3), ("break", 0.4))
        ]
        lower, upper = model.band(data)
        shares.append(np.mean((lower < truth) & (truth < upper)))
        shares.append(np.mean(model.status <= js.Status.AT_BOUND))
        row(name, *(f"{share:.1%}" for share in shares))


if __name__ == "__main__":
    speed()
    growth()
    with jax.enable_x64(False):
        coverage()
