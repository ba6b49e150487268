"""1,024 increasing fits of 200 points in float64, beside pyGAM, OSQP and our unconstrained fit."""

from functools import partial

import jax
import numpy as np
import osqp
import pygam
from scipy import sparse

import jaxspline as js
from benchmarks.common import best_seconds_in_turn, heading, row

COUNT, N, LAM, FEW = 1024, 200, 99.0, 8
X = np.arange(float(N))
Y = np.tanh((X - 100) / 20) + np.random.default_rng(0).normal(0, 0.3, (COUNT, N))


def by_osqp():
    """The same program. Its unknowns are f and f' at each site, and it is set up only once."""
    values, slopes = (sparse.eye(2 * N, format="csr")[k::2] for k in (0, 1))
    rise, before, after = values[1:] - values[:-1], slopes[:-1], slopes[1:]
    bend, turn = rise - (before + after) / 2, after - before
    cost = values.T @ values + LAM * (12 * bend.T @ bend + turn.T @ turn)
    rows, solver = sparse.vstack([slopes, 3 * rise - before - after]), osqp.OSQP()
    lower, upper = np.zeros(2 * N - 1), np.full(2 * N - 1, np.inf)
    settings = {"eps_abs": 1e-6, "eps_rel": 1e-6, "max_iter": 100_000, "verbose": False}
    solver.setup(
        sparse.csc_matrix(cost), np.zeros(2 * N), sparse.csc_matrix(rows), lower, upper, **settings
    )
    for y in Y[:FEW]:
        solver.update(q=-values.T @ y)
        yield solver.solve(raise_error=False).x[::2]


def by_pygam():
    """Its default 20 B-splines, held by a penalty: a smaller problem than ours."""
    for y in Y[:FEW]:
        yield pygam.LinearGAM(pygam.s(0, constraints="monotonic_inc")).fit(X, y).predict(X)


def main():
    ours = partial(js.smooth, X, Y, lam=LAM, shape="increasing")
    if not np.allclose(ours()[:FEW], [*by_osqp()], atol=1e-3):
        raise SystemExit("OSQP gives other curves")
    calls = {
        '`smooth`, `shape="increasing"`': (ours, COUNT),
        "`smooth` without it": (partial(js.smooth, X, Y, lam=LAM), COUNT),
        "`fit` with it": (partial(js.fit, X, Y, lam=LAM, shape="increasing"), COUNT),
        "`fit` without it": (partial(js.fit, X, Y, lam=LAM), COUNT),
        "OSQP": (lambda: [*by_osqp()], FEW),
        "pyGAM": (lambda: [*by_pygam()], FEW),
    }
    functions, counts = zip(*calls.values(), strict=True)
    jax.block_until_ready([function() for function in functions])
    costs = 1e9 * np.array(best_seconds_in_turn(functions)) / counts / N
    heading("1,024 x 200", "ns a point", "over the first")
    for name, cost in zip(calls, costs, strict=True):
        row(name, f"{cost:,.0f}", f"{cost / costs[0]:.3g}")


if __name__ == "__main__":
    main()
