"""Whole computations on one series at a given lam, in the form that `per_series` runs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxspline._banded import values
from jaxspline._banded.arithmetic import reciprocal
from jaxspline._banded.diagnostics import diagnoser
from jaxspline._banded.system import Schedule
from jaxspline._batching.program import Plan
from jaxspline._series import scores
from jaxspline._series.grid import Design, Grid, Observations
from jaxspline._series.polynomials import Pieces, evaluate, per_unit, taylor
from jaxspline._settings import Solver
from jaxspline._status import Status


class Smoother:
    """A design at its lam, ready for any y."""

    def __init__(self, solver: Solver, plan: Plan, design: Design, missing: Array | None) -> None:
        assert design.log_lam is not None
        self.grid = grid = Grid(plan, design, missing, solver.order)
        self.valid = ~jnp.isnan(design.log_lam)
        self.log_lam = design.log_lam + (grid.log_mean_weight() if solver.per_weight else 0)
        self.system, self.unit = grid.system(self.log_lam)
        self.schedule = solver.schedule(plan, design.x)
        self.differentiated = plan.differentiated

    def diagnoser(self, *, likelihood: bool, curve: bool) -> Callable[[Array], tuple]:
        schedule = self.schedule
        if schedule is Schedule.SHARED and self.differentiated:
            schedule = Schedule.LANES  # derivatives run inside the tiles: nothing to set aside
        return diagnoser(self.system, self.grid.order, schedule, likelihood=likelihood, curve=curve)

    def status(self, y: Observations, result: Array) -> Array:
        grid = self.grid
        # A lam too small to represent was raised, which is harmless only if both interpolate.
        failed = (self.log_lam < grid.log_lam_representable()) & ~grid.can_interpolate()
        failed |= ~jnp.isfinite(result[0] + result[-1])  # the sweeps carry an overflow to the ends
        status = grid.status(y.valid & self.valid)
        return jnp.where(failed & (status == Status.OK.value), Status.IMPRECISE.value, status)

    def unscale(self, y: Observations, fitted: Array, usable: Array) -> Array:
        return jnp.where(usable & self.grid.located, y.centre + y.scale * fitted, jnp.nan)


def fitted_values(
    solver: Solver, plan: Plan, design: Design, missing: Array | None
) -> Callable[[Array], tuple[Array, Array]]:
    """The values at x, and the status."""
    if values.needs_two_sweeps(solver.order, design.x) and not plan.differentiated:
        fit_series = full_fit(solver, plan, design, missing)  # which also checks its precision

        def keep_values(raw: Array) -> tuple[Array, Array]:
            fit, status = fit_series(raw)
            return fit.fitted, status

        return keep_values
    smoother = Smoother(solver, plan, design, missing)
    grid, system, schedule = smoother.grid, smoother.system, smoother.schedule
    solve = None if plan.differentiated else values.solver(system, solver.order, schedule)

    def run(raw: Array) -> tuple[Array, Array]:
        y = grid.standardise(raw)
        if solve is None:
            fitted = values.values(solver.order, schedule, system, y.standard)
        else:
            standardise = y.standardiser()
            fitted = solve(y.raw, lambda weight, value: weight * standardise(weight, value))
        status = smoother.status(y, fitted)
        return grid.ordering.restore(smoother.unscale(y, fitted, status == Status.OK.value)), status

    return run


class Statistics(NamedTuple):
    """One of each for a series, in the caller's units."""

    log_lam: Array
    df: Array
    gcv: Array
    cv: Array
    reml: Array
    noise_variance: Array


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
        statistics = _statistics(smoother, y, diagnostics)
        doubtful = _is_doubtful(smoother, y, diagnostics)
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
        score = _mean_loss(grid, y, scores.totals("gcv", grid, smoother.unit, diagnostics))
        return jnp.where(status == Status.OK.value, score, jnp.nan), status

    return run


def _mean_loss(grid: Grid, y: Observations, totals: scores.Totals) -> Array:
    scale = y.scale * jnp.exp(grid.log_heaviest / 2)
    return totals.loss / jnp.maximum(totals.n, 1) * scale * scale


def _statistics(smoother: Smoother, y: Observations, diagnostics: tuple) -> Statistics:
    grid = smoother.grid
    gcv, cv, reml = (
        scores.totals(name, grid, smoother.unit, diagnostics) for name in ("gcv", "cv", "reml")
    )
    score = _mean_loss(grid, y, gcv)
    log_loss = scores.safe_log(reml.loss) + grid.log_loss_scale(y)
    return Statistics(
        log_lam=smoother.log_lam,
        df=gcv.df,
        gcv=score,
        cv=_mean_loss(grid, y, cv),
        reml=(grid.count - grid.order) * log_loss
        + reml.log_det
        - scores.log_det_of_polynomials(grid),
        noise_variance=score * (gcv.slack / jnp.maximum(grid.count, 1)),
    )


def _is_doubtful(smoother: Smoother, y: Observations, diagnostics: tuple) -> Array:
    """Lost precision shows where two things that are computed apart should agree."""
    grid, (response, influence) = smoother.grid, lax.stop_gradient(diagnostics)
    derivatives, gaps = response.derivatives, lax.stop_gradient(grid.gaps) / smoother.unit
    eps = float(jnp.finfo(gaps.dtype).eps)
    tolerance = eps**0.5 / 4

    positions, (first, last) = jnp.arange(len(gaps), dtype=jnp.int32), grid.observed_range()
    inside = (positions >= first) & (positions < last)
    size = abs(taylor(derivatives, gaps / 2) + y.centre / y.scale).max(where=inside, initial=1)
    pieces_meet = abs(taylor(derivatives, gaps) - jnp.roll(derivatives[0], -1)) <= tolerance * size
    whole = influence.leverage + influence.spare_weight * reciprocal(grid.weights)  # a + (1 - a)
    disagree = jnp.any(inside & ~pieces_meet | grid.observed & (abs(whole - 1) > tolerance))

    # On an even grid, rounding also drifts in step over the n / df sites that are averaged.
    drifts = eps * grid.count > 2e-3 * influence.leverage.sum()
    return disagree | (drifts & (smoother.schedule is not Schedule.CHUNKED))
