"""Find the linear predictor and the tuning parameters together. No derivative passes through this.

Each round takes one Newton step in the first, and then one secant step for each of the second.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspline._additive import tuning as equations
from jaxspline._additive.dispersion import rounding_variance
from jaxspline._additive.rows import SortedRows
from jaxspline._additive.working import WorkingFit
from jaxspline._backend.ordering import in_any_lane

_MOST_ROUNDS = 200
_PATIENCE = 20  # rounds, after which a fit counts as slow
_LEAST_CURVATURE = 0.03  # in a Newton step, as a share of the expected information
_CAUGHT_UP = 0.05  # the largest move in the link at which a slow fit takes a step in its lams
_STRICT_ROUNDS = 40  # after these the tolerances widen, since rounding may keep a fit moving
_WIDEST = 30  # times the first tolerance
_LONGEST_STEP = 2.0  # in a tuning parameter, or in the link of a row near its start
# The secant's slope is clipped. The plain Fellner-Schall step takes it to be 1, and a much steeper
# one is nearly always due to another parameter's move. If it is real, the fit circles and is slow.
_LEAST_SLOPE = 0.005
_STEEPEST = 1.5
_STEEPEST_IF_SLOW = 10.0


class FixedPoint(NamedTuple):
    link: Array  # (sites,), in sorted order
    tuning: Array
    is_interior: Array  # for each tuning parameter: it was chosen, and solves its equation
    at_bound: Array
    converged: Array
    rounds: Array


class _Progress(NamedTuple):
    solution: FixedPoint
    imbalance: Array  # in the round before, as is the next
    step: Array
    is_done: Array


def solve(rows: SortedRows, stated: Array, is_valid: Array) -> FixedPoint:
    """`stated` holds the tuning parameters that are not to be chosen."""
    formula = rows.formula
    limits = equations.limits(rows, stated)
    no = jnp.bool(False)
    start = FixedPoint(
        rows.start(), limits.start, jnp.array(formula.is_chosen), no, no, jnp.int32(0)
    )
    if formula.family.is_gaussian and not any(formula.is_chosen):
        return start._replace(converged=~no)

    # The series of a tile share the count of rounds, so that they make their surveys together.
    def goes_on(state: tuple[Array, _Progress]) -> Array:
        return in_any_lane(~state[1].is_done) & (state[0] < _MOST_ROUNDS)

    def next_round(state: tuple[Array, _Progress]) -> tuple[Array, _Progress]:
        number, now = state
        return number + 1, _either(now.is_done, now, _one_round(rows, limits, number, now))

    zeros = jnp.zeros_like(stated)
    first = _Progress(start, zeros, zeros, ~is_valid)
    return lax.while_loop(goes_on, next_round, (jnp.int32(0), first))[1].solution


def _one_round(
    rows: SortedRows, limits: equations.Limits, number: Array, now: _Progress
) -> _Progress:
    formula = rows.formula
    is_chosen = jnp.array(formula.is_chosen)
    is_slow = number > _PATIENCE
    link, tuning = now.solution[:2]
    widening = jnp.clip(1.4 ** (number - _STRICT_ROUNDS).astype(link.dtype), 1, _WIDEST)
    tolerance = math.sqrt(rows.series.eps) * widening

    if formula.family.is_canonical:
        fit = WorkingFit.of(rows, link, tuning)
        target = fit.link
    else:
        target = _newton_target(rows, link, tuning)
        fit = WorkingFit.of(rows, _towards(rows, link, target), tuning)
    found = equations.imbalance(rows, fit, tuning)
    moved = tuning + _secant_step(found.values, now, is_slow)
    moved = jnp.clip(moved, limits.lowest, limits.highest)
    is_held = (moved == limits.lowest) | (moved == limits.highest)
    step = jnp.where(is_chosen, moved - tuning, 0)
    converged = jnp.all(is_held & (step == 0) | _has_settled(found, step, tolerance))
    # Where the residuals are only rounding, the lams wander without changing the fit.
    converged |= is_slow & (fit.pearson < 100 * rounding_variance(fit) * fit.residual_df)

    if formula.is_chosen[0]:
        # The working weights take two rounds to settle enough for a survey of all values of lam.
        survey_round = 0 if formula.family.is_gaussian else 2
        is_survey = number == survey_round
        best = lax.cond(is_survey, lambda: equations.best_first_lam(rows, fit), lambda: moved[0])
        moved = moved.at[0].set(best)
        step = jnp.where(is_survey, 0, step)
        converged &= number > survey_round

    is_waiting = jnp.bool(False)
    if not formula.family.is_gaussian:
        moves = abs(target - link) / (1 + abs(link) / 10)
        largest_move = moves.max(where=rows.series.observed, initial=0)
        converged &= largest_move <= tolerance
        link = _towards(rows, link, target)
        # The weights lag a round behind the tuning parameters, which can set the two circling.
        # So a slow fit holds its tuning parameters in most rounds, to let the weights catch up.
        is_waiting = is_slow & ((number % 3 > 0) | (largest_move > _CAUGHT_UP))

    at_bound = jnp.any(is_chosen & (is_held | found.is_stiffest | found.interpolates))
    is_interior = is_chosen & ~is_held & ~found.interpolates
    solution = FixedPoint(link, moved, is_interior, at_bound, converged, number + 1)
    has_failed = jnp.isnan(step.sum() + fit.pearson)
    progress = _Progress(solution, found.values, step, converged | has_failed)
    only_link = now._replace(solution=now.solution._replace(link=link, rounds=number + 1))
    return _either(is_waiting, only_link, progress)


def _has_settled(found: equations.Imbalance, step: Array, tolerance: Array) -> Array:
    """For each tuning parameter: whether its step is too short to change the fit."""
    influence = jnp.minimum(found.influence, 1)
    is_short = abs(step) * influence <= 3 * tolerance
    # That alone would pass a stiff smooth that is about to bend, or a step that a bad secant cut.
    return is_short & (abs(step) <= 0.1) & (abs(found.values) * influence <= 0.05)


def _either(condition: Array, if_so: _Progress, if_not: _Progress) -> _Progress:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_so, if_not)


def _secant_step(imbalance: Array, before: _Progress, is_slow: Array) -> Array:
    has_moved = before.step != 0
    slope = (before.imbalance - imbalance) / jnp.where(has_moved, before.step, 1)
    slope = jnp.clip(slope, _LEAST_SLOPE, jnp.where(is_slow, _STEEPEST_IF_SLOW, _STEEPEST))
    step = imbalance / jnp.where(has_moved, slope, 1)
    # The other parameters have moved too, which spoils the secant of one that moved little. So a
    # step may grow only gradually beyond the plain one.
    longest = jnp.minimum(jnp.maximum(2 * abs(imbalance), 3 * abs(before.step)), _LONGEST_STEP)
    return jnp.clip(step, -longest, longest)


def _newton_target(rows: SortedRows, link: Array, tuning: Array) -> Array:
    """Where Newton's method leads. Off the canonical link, Fisher scoring can crawl or circle."""
    scoring = rows.scoring(link, tuning)
    # Where y lies far below its mean the likelihood hardly curves, and a full step would overshoot.
    information = jnp.maximum(scoring.observed, _LEAST_CURVATURE * scoring.expected)
    return WorkingFit.of(rows, link, tuning, information).link


def _towards(rows: SortedRows, link: Array, target: Array) -> Array:
    """The next linear predictor: the target, as far as each row may move in one round."""
    # A row may always move back towards its start, which is the link of its own y. Away from it, it
    # may go the faster the farther it is, since by then its mean is near 0 or 1.
    start = rows.start()
    longest = _LONGEST_STEP + abs(link - start) / 4
    return jnp.clip(target, jnp.minimum(link - longest, start), jnp.maximum(link + longest, start))
