"""Choose lam for a batch, and differentiate the choice through the equation that it satisfies."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspline._banded.diagnostics import diagnoser
from jaxspline._batching.primitive import per_series
from jaxspline._batching.program import Plan, Sweeps
from jaxspline._selection.objectives import Goal
from jaxspline._selection.pool import Pool
from jaxspline._selection.searches import Found
from jaxspline._selection.survey import Survey, survey
from jaxspline._series import scores
from jaxspline._series.grid import Design, Grid
from jaxspline._series.observations import Observations
from jaxspline._settings import Choice, Solver
from jaxspline._tangents import moves, sparse_jvp


class Evidence(NamedTuple):
    """All that the chosen lam depends on."""

    design: Design
    y: Array
    target: Array | None  # the noise variance for "mse", or the df to meet


class _Series:
    """Kernels on one series, each a function of (y, target, ...)."""

    def __init__(
        self, solver: Solver, choice: Choice, plan: Plan, design: Design, missing: Array | None
    ) -> None:
        self.solver, self.choice, self.plan = solver, choice, plan
        self.grid = Grid(plan, design, missing, solver.order)

    def _totals(
        self, y: Observations, target: Array | None, shared: bool, at: Array
    ) -> scores.Totals:
        grid, criterion = self.grid, self.choice.criterion
        system, unit = grid.system(at)
        schedule = self.solver.schedule(self.plan._replace(shared=shared), grid.x)
        diagnose = diagnoser(
            system, grid.order, schedule, likelihood=criterion == "reml", curve=False
        )
        noise = None
        if criterion == "mse" and target is not None:
            root_scale = jnp.exp(-grid.log_loss_scale(y) / 2)
            noise = target * root_scale * root_scale
        return scores.totals(criterion, grid, unit, diagnose(y.force), noise)

    def _goal(self, y: Observations, target: Array | None, known: Survey, shared: bool) -> Goal:
        criterion, totals = self.choice.criterion, partial(self._totals, y, target, shared)
        return Goal(criterion, known, totals, target if criterion == "df" else None)

    def survey(self, y: Array) -> Survey:
        return survey(self.grid, self.grid.standardise(y))

    def totals(self, y: Array, target: Array | None, at: Array) -> scores.Totals:
        return self._totals(self.grid.standardise(y), target, self.plan.shared, at)

    def search(self, raw: Array, target: Array | None, init: Array | None) -> tuple[Found, Survey]:
        y = self.grid.standardise(raw)
        known = survey(self.grid, y)
        # The lanes of a tile try the same lams on the grid, so they can share each factor.
        on_grid = self._goal(y, target, known, self.plan.shared and self.plan.lanes > 1)
        return self._goal(y, target, known, False).solve(self.choice.search, init, on_grid), known

    def condition(self, y: Array, target: Array | None, known: Survey, at: Array) -> Array:
        return self._goal(self.grid.standardise(y), target, known, False).condition(at)


def _each(task: Callable[..., Any], solver: Solver, choice: Choice, *operands: Any) -> Any:
    """Run a method of `_Series` over the batch."""

    def kernel(*setting: Any) -> Callable[..., Any]:
        return partial(task, _Series(solver, choice, *setting))

    sweeps = Sweeps.MANY if task is _Series.search else Sweeps.FEW
    return per_series(kernel, *operands, sweeps=sweeps)


def _pooled_goal(solver: Solver, choice: Choice, evidence: Evidence, surveys: Survey) -> Goal:
    pool, batch_rank = Pool(surveys), evidence.y.ndim - 1

    def totals(at: Array) -> scores.Totals:
        each = _each(_Series.totals, solver, choice, *evidence, at.reshape((1,) * batch_rank))
        return pool.totals(choice.criterion, each)

    target = evidence.target if choice.criterion == "df" else None
    return Goal(
        choice.criterion, pool.survey(), totals, None if target is None else pool.sum(target)
    )


def choose(solver: Solver, choice: Choice, evidence: Evidence, init: Array | None) -> Found:
    """The result has the batch's rank. A bad `init` or target gives a log lam of NaN."""
    valid = jnp.bool(True) if init is None else ~jnp.isnan(init)
    if evidence.target is not None:
        in_range = (evidence.target >= 0) & (evidence.target < jnp.inf)
        evidence = evidence._replace(target=jnp.where(in_range, evidence.target, solver.order))
        valid &= in_range

    fixed, init = lax.stop_gradient((evidence, init))
    if choice.pooled:
        surveys = _each(_Series.survey, solver, choice, fixed.design, fixed.y)
        goal = _pooled_goal(solver, choice, fixed, surveys)
        found = goal.solve(choice.search, None if init is None else Pool(surveys).mean(init))
        start = goal.survey.range.start
    else:
        found, surveys = _each(_Series.search, solver, choice, *fixed, init)
        start = surveys.range.start

    interior = jnp.isfinite(found.log_lam) & ~found.at_bound
    root = _root(solver, choice, evidence, surveys, jnp.where(interior, found.log_lam, start))
    found = found._replace(log_lam=jnp.where(interior, root, found.log_lam))
    if choice.pooled:
        found = Found(*(value.reshape((1,) * (evidence.y.ndim - 1)) for value in found))
    return found._replace(log_lam=jnp.where(valid, found.log_lam, evidence.y.dtype.type(jnp.nan)))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _root(solver: Solver, choice: Choice, evidence: Evidence, surveys: Survey, at: Array) -> Array:
    """`at`, known to be where the goal's condition is 0."""
    return at


@partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(solver: Solver, choice: Choice, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """condition(evidence, root) = 0, so d root = -d condition / (its slope in the root)."""
    evidence, surveys, _ = primals
    root = _root(solver, choice, *primals)
    if not any(moves(tangent) for tangent in jax.tree.leaves(tangents[0])):
        return root, jnp.zeros_like(root)

    def condition(evidence: Evidence, at: Array) -> Array:
        if choice.pooled:
            return _pooled_goal(solver, choice, evidence, surveys).condition(at)
        return _each(_Series.condition, solver, choice, *evidence, surveys, at)

    _, change = sparse_jvp(lambda moved: condition(moved, root), (evidence,), tangents[:1])
    _, slope = jax.jvp(partial(condition, evidence), (root,), (jnp.ones_like(root),))
    rises = slope > jnp.finfo(slope.dtype).eps
    return root, jnp.where(rises, -change / jnp.where(rises, slope, 1), 0)
