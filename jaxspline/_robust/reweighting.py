"""Reach the estimator's fixed point by phases, and differentiate it where it stands."""

import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspline._backend.plan import Plan, Task, Work
from jaxspline._backend.primitive import per_series
from jaxspline._model import Design, Model, Settled
from jaxspline._numerics.tangents import PATIENCE, as_fixed_point
from jaxspline._robust.estimator import Estimate, Estimator, Findings, only_if
from jaxspline._robust.losses import Bisquare, Expectile, Huber, Loss, estimates_scale
from jaxspline._robust.suspects import Screening
from jaxspline._selection.choose import checked_target
from jaxspline._selection.grid import GRID_POINTS
from jaxspline._selection.repeats import like_leaders
from jaxspline._series.checks import search_status
from jaxspline._series.sites import is_scale
from jaxspline._status import Status

MAX_STEPS = 500
_ROUGHLY = 0.1, 40  # the tolerance in scales, and the most steps, of a phase that is only a start
_MOST_REJECTED = 1 / 3  # of the points; with more, the outliers might be the others


def reweight(model: Model, design: Design, y: Array, loss: Loss) -> Settled:
    """The final weights of a batch, and the lam that goes with them."""
    if isinstance(loss, Bisquare) and loss.scale is not None and model.selection is not None:
        huber = reweight(model, design, y, Huber(jnp.full_like(loss.scale, Huber.k), loss.scale))
        found = reweight(model._replace(selection=None), design.at_lam(huber.log_lam), y, loss)
        return found.after(huber)
    design, valid = checked_target(design, 1)
    loss, loss_is_valid = _checked(loss)
    task = Task(Work.SEARCH, model)
    fixed = lax.stop_gradient((design, y, loss))
    end = per_series(_iterate, task, *fixed, like=_like_an_end)
    found = per_series(_conclude, task, design, y, loss, end)
    return found._replace(log_lam=jnp.where(valid & loss_is_valid, found.log_lam, jnp.nan))


def _checked(loss: Loss) -> tuple[Loss, Any]:
    top = 1 if isinstance(loss, Expectile) else jnp.inf
    fits = jax.tree.map(lambda number: is_scale(number) & (number < top), loss)
    cleaned = jax.tree.map(lambda good, number: jnp.where(good, number, 0.5), fits, loss)
    return cleaned, jax.tree.reduce(operator.and_, fits, True)


class _Phase(NamedTuple):
    is_last: Any
    moves_lam: Any
    tolerance: Any  # in scales
    most_steps: Any


def _phases(estimator: Estimator) -> list[_Phase]:
    """A pilot at a fixed lam; a convex loss with one scale; and then the estimator itself.

    The scale starts wide, and narrows. So nothing is rejected until the curve has had its chance.
    """
    loss = estimator.loss
    eps = estimator.prior.eps
    chooses = estimator.smoothness is not None
    tolerance = math.sqrt(eps) / 4 if estimator.stated_scale is not None else 100 * eps**0.7
    if isinstance(loss, Expectile):  # once no point changes sides, the curve stands still
        tolerance = math.sqrt(eps) / 4 if chooses else 0
    phases = [_Phase(False, False, *_ROUGHLY)] if chooses else []
    if chooses or estimates_scale(loss):
        phases.append(_Phase(False, True, *_ROUGHLY))
    elif isinstance(loss, Bisquare):
        phases.append(_Phase(False, True, tolerance, MAX_STEPS))
    return [*phases, _Phase(True, True, tolerance, MAX_STEPS)]


class _Reweighted(NamedTuple):
    state: Estimate
    converged: Array
    evaluations: Array
    findings: Findings | None = None


def _like_an_end(plan: Plan, design: Design, y: Array, loss: Loss) -> _Reweighted:
    state = Estimate(design.x, y[0], design.x, y[0], y[0])
    screening = Screening(design.x > 0, design.x > 0) if estimates_scale(loss) else None
    findings = Findings(screening, like_leaders(plan.model, design.x))
    return _Reweighted(state, jnp.bool(True), jnp.int32(0), findings)


def _iterate(plan: Plan, design: Design, y: Array, loss: Loss) -> _Reweighted:
    estimator = Estimator(plan, design, y, loss)
    smoothness = estimator.smoothness

    def run_phase(end: _Reweighted, phase: _Phase) -> tuple[_Reweighted, None]:
        state = end.state
        evaluations = end.evaluations
        if smoothness is not None and smoothness.selection.search == "global":
            pseudo = estimator.pseudo_data(state, *estimator.factors(state, False))
            log_lam, count = only_if(
                phase.moves_lam,
                lambda: (
                    smoothness.best_on_grid(pseudo, state.log_lam),
                    jnp.int32(GRID_POINTS + 1),
                ),
                (state.log_lam, jnp.int32(0)),
            )
            state = state._replace(log_lam=log_lam)
            evaluations = evaluations + count

        def step(loop: tuple[Estimate, Array, Array]) -> tuple[Estimate, Array, Array]:
            old, _, steps = loop
            new = estimator.step(old, phase.is_last, phase.moves_lam)
            moves = _has_moved(estimator, old, new, phase.tolerance)
            swings = moves & (steps >= PATIENCE)  # half steps end a swing
            new = jax.tree.map(lambda a, b: jnp.where(swings & (a != b), (a + b) / 2, b), old, new)
            return new, moves, steps + 1

        start = state, jnp.bool(True), jnp.int32(0)
        state, moves, steps = lax.while_loop(
            lambda s: s[1] & (s[2] < phase.most_steps), step, start
        )
        if smoothness is not None:
            evaluations += jnp.where(phase.moves_lam, 3 * steps, 0)
        return _Reweighted(state, ~moves, evaluations), None

    is_last, moves_lam, tolerance, most_steps = map(
        jnp.array, zip(*_phases(estimator), strict=True)
    )
    phases = _Phase(is_last, moves_lam, tolerance.astype(y.dtype), most_steps.astype(jnp.int32))
    end, _ = lax.scan(
        run_phase, _Reweighted(estimator.start, jnp.bool(False), jnp.int32(0)), phases
    )
    return end._replace(findings=estimator.findings)


def _has_moved(estimator: Estimator, old: Estimate, new: Estimate, tolerance: Array) -> Array:
    before = jnp.exp(old.log_scale)
    now = jnp.exp(new.log_scale)
    change_of_fit = estimator.root_weights * abs(new.fitted - old.fitted)
    change_of_scale = abs(new.local * now - old.local * before)
    # A wide local scale is the curve's own misfit, not noise, and so excuses less.
    allowed = tolerance * jnp.sqrt(new.local) * now + estimator.rounding(new)[0]
    moves = jnp.maximum(change_of_fit, change_of_scale) > allowed
    has_moved = jnp.any((estimator.root_weights > 0) & moves)
    return has_moved | (abs(new.log_lam - old.log_lam) > 0.2)


def _conclude(plan: Plan, design: Design, y: Array, loss: Loss, end: _Reweighted) -> Settled:
    estimator = Estimator(plan, design, y, loss, end.findings)
    state = end.state
    prior = estimator.prior
    if plan.task.derivatives:
        state = _differentiable(estimator, state)
    factors, slope = estimator.factors(state)
    if estimator.smoothness is None:
        log_lam = estimator.stated_lam
        at_bound = estimator.is_too_sparse
    else:
        log_lam, at_bound = estimator.smoothness.ended(state.log_lam)
        log_lam += jnp.log(slope)
    status = search_status(end.converged, at_bound)
    if isinstance(loss, Bisquare) or estimates_scale(loss):
        k = loss.k if isinstance(loss, Bisquare) else Bisquare.k
        rejected = prior.mean(abs(estimator.standardised(state)) >= k)
        status = jnp.where(rejected > _MOST_REJECTED, Status.BREAKDOWN.value, status)
    weights = prior.sites.restore(estimator.weights * factors, len(y))
    inflation = None if isinstance(loss, Expectile) else estimator.inflation(state, factors, slope)
    log_lam = jnp.where(prior.valid, log_lam, jnp.nan)
    return Settled(log_lam, status, end.evaluations, weights, inflation)


def _differentiable(estimator: Estimator, found: Estimate) -> Estimate:
    """The curve is measured in scales, so that all parts of the state have changes of one size."""
    unit = jnp.exp(found.log_scale) / jnp.exp(estimator.prior.log_heaviest / 2)
    if isinstance(estimator.loss, Expectile) and estimator.smoothness is None:
        unit = estimator.prior.scale

    def inward(state: Estimate) -> Estimate:
        log_lam = state.log_lam if estimator.smoothness else jnp.zeros_like(state.log_lam)
        return state._replace(fitted=state.fitted / unit, log_lam=log_lam)

    def outward(state: Estimate) -> Estimate:
        return state._replace(fitted=state.fitted * unit)

    unit = lax.stop_gradient(unit)
    return outward(
        as_fixed_point(lambda state: inward(estimator.step(outward(state))), inward(found))
    )
