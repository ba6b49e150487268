"""The scores that a search reads from one sweep, against dense algebra and against both sweeps."""

from functools import partial

import jax
import mpmath
import numpy as np
import pytest

from jaxspline._backend.ordering import Ordering
from jaxspline._backend.plan import Task, Work, plan_for
from jaxspline._model import Design, Model, Selection
from jaxspline._selection.objectives import objective_of
from jaxspline._series.series import Series
from tests.oracle import Dense

LOG_LAMS = np.arange(-10.0, 16, 2.5)


def objective(criterion, design, y):
    task = Task(Work.SEARCH, Model(order=2, selection=Selection(criterion)))
    plan = plan_for("cpu", task, 2**14, len(y), y.dtype)._replace(ordering=Ordering())
    assert plan.scores_by_filter
    return objective_of(plan, Series.of(plan, design, y), design)


@partial(jax.jit, static_argnums=0)
def readings(criterion, design, y, log_lams):
    own = objective(criterion, design, y)

    def read(log_lam):
        totals = own.quick_totals(log_lam)
        return totals.df if criterion == "df" else own.reading(totals, log_lam)

    return jax.lax.map(read, log_lams)


def hard_series(name, dtype):
    rng, rows = np.random.default_rng(0), np.arange(16)
    x = np.cumsum(rng.uniform(0.5, 1.5, 16))
    y, weights = np.sin(x / 2) + 0.2 * rng.normal(size=16), np.ones(16)
    if name == "ties":
        x[[1, 2, 9, 15]] = x[[0, 0, 8, 14]]
    elif name == "a near tie at the start":
        x[1] = x[0] + 1e-5
    elif name == "a long gap":
        x[8:] += 1e4
    elif name == "a lone first point":
        x[0] -= 1e3
    elif name == "missing ends":
        x[0] -= 1e6
        y[[0, 1, 3, 15]] = np.nan
    elif name == "uneven weights":
        weights = 10.0 ** (rows % 5 - 2.0)
    elif name == "a steep trend":
        y += 10 * x
    return dtype(x), dtype(y), dtype(weights)


def exact_reml(truth, line):
    """Adding the line's hat matrix turns the two zero eigenvalues of I - A into ones."""
    filled = truth.complement + np.eye(truth.n, dtype=int) - line.complement
    log_det = mpmath.log(mpmath.det(mpmath.matrix(filled.tolist())))
    return float((truth.n - 2) * mpmath.log(truth.penalised) - log_det)


NAMES = [
    "plain",
    "ties",
    "a near tie at the start",
    "a long gap",
    "a lone first point",
    "missing ends",
    "uneven weights",
    "a steep trend",
]


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 2e-3)])
@pytest.mark.parametrize("name", NAMES)
def test_the_filter_gives_the_scores_of_dense_algebra(name, dtype, tolerance):
    x, y, weights = hard_series(name, dtype)
    truths = [
        Dense(np.float64(x), np.float64(y), np.exp(at), np.float64(weights)) for at in LOG_LAMS
    ]
    read = partial(readings, design=Design(x, weights), y=y, log_lams=dtype(LOG_LAMS))
    line = Dense(np.float64(x), np.float64(y), 1e60, np.float64(weights))
    n = line.n

    np.testing.assert_allclose(read("df"), [truth.df for truth in truths], atol=tolerance)
    # A search reads n log(score), up to a constant.
    expected = {
        "gcv": [n * np.log(truth.gcv) for truth in truths],
        "reml": [n * exact_reml(truth, line) / (n - 2) for truth in truths],
    }
    for criterion, values in expected.items():
        assert np.ptp(read(criterion).value - np.array(values)) < tolerance


def test_no_larger_lam_scores_below_the_floor():
    x, y, weights = hard_series("ties", np.float64)
    found = readings("gcv", Design(x, weights), y, LOG_LAMS)
    lowest_beyond = np.minimum.accumulate(found.value[::-1])[::-1]
    assert (found.floor <= lowest_beyond + 1e-12).all()
    assert found.floor[-1] == pytest.approx(float(found.value[-1]), abs=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["gcv", "reml"])
def test_the_filter_agrees_with_both_sweeps_under_a_roughness(criterion):
    x, y, weights = hard_series("ties", np.float64)
    design = Design(x, weights, roughness=10.0 ** (np.arange(15) % 4))

    def by_both_sweeps(design, y):
        return jax.lax.map(objective(criterion, design, y).value, LOG_LAMS)

    expected = jax.jit(by_both_sweeps)(design, y)
    assert np.ptp(readings(criterion, design, y, LOG_LAMS).value - expected) < 1e-10
