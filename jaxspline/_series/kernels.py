"""Whole computations on one series at a given lam, in the form that `per_series` runs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxspline._banded import values
from jaxspline._banded.arithmetic import reciprocal
from jaxspline._banded.chunks import Chunks
from jaxspline._banded.system import Schedule
from jaxspline._batching.program import Plan
from jaxspline._series import scores
from jaxspline._series.grid import Design, Grid
from jaxspline._series.observations import Observations
from jaxspline._series.polynomials import Pieces, evaluate, per_unit
from jaxspline._series.smoother import Smoother
from jaxspline._series.statistics import Statistics, mean_loss, statistics_of
from jaxspline._settings import Solver
from jaxspline._status import Status


def fitted_values(
    solver: Solver, plan: Plan, design: Design, missing: Array | None
) -> Callable[[Array], tuple[Array, Array]]:
    """The values at x, and the status."""
    one_sweep = not values.needs_two_sweeps(solver.order, design.x)
    if not (one_sweep or plan.differentiated):
        fit_series = full_fit(solver, plan, design, missing)  # which also checks its precision

        def keep_values(raw: Array) -> tuple[Array, Array]:
            fit, status = fit_series(raw)
            return fit.fitted, status

        return keep_values
    smoother = Smoother(solver, plan, design, missing, one_sweep)
    solve = _value_solver(smoother)

    def run(raw: Array) -> tuple[Array, Array]:
        y = smoother.grid.standardise(raw)
        fitted = solve(y)
        status = smoother.status(y, fitted)
        fitted = smoother.unscale(y, fitted, status == Status.OK.value)
        return smoother.grid.ordering.restore(fitted), status

    return run


def _value_solver(smoother: Smoother) -> Callable[[Observations], Array]:
    """Without a derivative, y is scaled where it is read, which saves a pass over memory."""
    grid, system, schedule = smoother.grid, smoother.system, smoother.schedule
    if grid.plan.differentiated:
        just_once = grid.plan.derivatives == 1
        return lambda y: values.values(grid.order, schedule, just_once, system, y.standard)
    if schedule is Schedule.TILED:
        return lambda y: values.solve_chunks(
            Chunks.on_demand(partial(grid.sites_from, y), y.raw), system.intervals(), grid.order
        )
    solve = values.solver(system, grid.order, schedule)
    return lambda y: solve(y.raw, y.loader())


class FullFit(NamedTuple):
    fitted: Array
    residuals: Array
    leverage: Array
    statistics: Statistics
    # The curve, on sorted sites:
    derivatives: tuple[Array, ...]  # with respect to x / unit
    unit: Array
    first: Array
    last: Array
    usable: Array


def full_fit(
    solver: Solver, plan: Plan, design: Design, missing: Array | None
) -> Callable[[Array], tuple[FullFit, Array]]:
    """Everything that a `Spline` holds, and the status."""
    smoother = Smoother(solver, plan, design, missing)
    grid, diagnose = smoother.grid, smoother.diagnoser(likelihood=True, curve=True)

    def run(raw: Array) -> tuple[FullFit, Array]:
        y = grid.standardise(raw)
        diagnostics = response, influence = diagnose(y.force)
        standard, *slopes = response.derivatives
        status = smoother.status(y, standard)
        usable = status == Status.OK.value

        fitted = smoother.unscale(y, standard, usable)
        residuals = y.scale * response.residual_force * reciprocal(grid.weights)
        residuals = jnp.where(grid.observed & usable, residuals, y.raw - fitted)
        leverage = jnp.where(usable, jnp.minimum(influence.leverage, 1), jnp.nan)
        statistics = statistics_of(smoother, y, diagnostics)
        doubtful = smoother.is_doubtful(y, diagnostics)
        curve = [y.centre + y.scale * standard, *(y.scale * slope for slope in slopes)]
        fitted, residuals, leverage = grid.ordering.restore((fitted, residuals, leverage))
        first, last = grid.observed_range()
        fit = FullFit(
            fitted,
            residuals,
            leverage,
            Statistics(*(jnp.where(usable, value, jnp.nan) for value in statistics)),
            tuple(jnp.where(usable, derivative, 0) for derivative in curve),
            smoother.unit,
            first,
            last,
            usable,
        )
        return fit, jnp.where(usable & doubtful, Status.IMPRECISE.value, status)

    return run


@dataclass(frozen=True)
class DerivativeAtSites:
    """The kernel for a derivative at x. It is a value, so that `jit` recognises it again."""

    nu: int

    def __call__(
        self, solver: Solver, plan: Plan, design: Design, missing: Array | None
    ) -> Callable[[Array], tuple[Array, Array]]:
        fit_series, knots = full_fit(solver, plan, design, missing), sorted_knots(design.x)

        def run(raw: Array) -> tuple[Array, Array]:
            fit, status = fit_series(raw)
            pieces = Pieces(knots, fit.derivatives, fit.unit, fit.first, fit.last, fit.usable)
            values = evaluate(pieces, design.x, self.nu, solver.order, "natural")
            return per_unit(values, fit.unit, self.nu), status

        return run


def sorted_knots(x: Array) -> Array:
    return Grid(Plan(), Design(x), None, 1).knots()


def gcv_score(
    solver: Solver, plan: Plan, design: Design, missing: Array | None
) -> Callable[[Array], tuple[Array, Array]]:
    """The GCV score, and the status."""
    smoother = Smoother(solver, plan, design, missing)
    grid, diagnose = smoother.grid, smoother.diagnoser(likelihood=False, curve=False)

    def run(raw: Array) -> tuple[Array, Array]:
        y = grid.standardise(raw)
        diagnostics = diagnose(y.force)
        status = smoother.status(y, diagnostics[0].residual_force)
        score = mean_loss(grid, y, scores.totals("gcv", grid, smoother.unit, diagnostics))
        return jnp.where(status == Status.OK.value, score, jnp.nan), status

    return run
