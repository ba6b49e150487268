"""A primal-dual interior point method, with Mehrotra's corrector, and its implicit derivative."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspline._shapes.accuracy import Accuracy, beyond_rounding, mismatch_of
from jaxspline._shapes.constraints import Cubics, left_state, product
from jaxspline._shapes.newton import QuadraticProgram

MAX_STEPS = 100
_FIRST_DUALITY_GAP = 0.1  # each slack times its multiplier, for a curve of size 1
_TO_BOUNDARY = 0.995  # of the way, at most, in a step
_MOST_STALLS = 3  # steps that gain nothing, once the barrier is too faint to be the cause


class Solution(NamedTuple):
    cubics: Cubics
    slacks: Array  # (constraints, sites); each tends to its constraint's margin
    multipliers: Array  # (constraints, sites)
    is_free: Array  # the fit without the constraints obeys them
    converged: Array
    is_precise: Array  # if not, rounding ended the search far from the minimum


class _Iterate(NamedTuple):
    solution: Solution
    shortfall: Array  # (constraints, sites): each slack, less its margin
    stride: Array  # how far the last predictor moved the curve
    least_error: Array  # so far, in tolerances
    stalls: Array
    steps: Array


def minimise(qp: QuadraticProgram, height: Array) -> Solution:
    """It starts from a flat curve at that height."""
    constraints = qp.constraints
    steps = qp.steps
    applies = qp.applies
    eps = float(jnp.finfo(steps.dtype).eps)
    count = jnp.maximum(applies.sum(dtype=steps.dtype), 1)
    nothing = jnp.zeros(applies.shape, steps.dtype)
    zero = nothing[0]
    free = qp.newton(Cubics(zero, zero, zero, zero), nothing, nothing)
    is_free = ~jnp.any(applies & (constraints.margins(free) < -16 * eps * abs(free.value)[None]))

    # The start has less room for each higher derivative, which is integrated along the series.
    flat = Cubics(zero, zero, zero + height, zero)
    orders = constraints.orders()
    margins = jnp.where(applies, constraints.margins(flat), 1)
    extent = jnp.maximum(abs(free.value - height).max(), jnp.maximum(-margins.min(), eps))
    slacks = jnp.maximum(margins, 0) + extent * jnp.maximum(steps.sum(), 1) ** (-orders / 2)
    multipliers = jnp.where(applies, _FIRST_DUALITY_GAP * extent**2 / slacks, 0)
    accuracy = Accuracy.of(qp, extent)
    # This is lam / h^3. Do not stop while the duality gap exceeds it, times a size squared, because
    # the barrier then still dominates the penalty.
    penalty_on_slopes = qp.lam / jnp.maximum(steps.max(), 1) ** 3

    def step(now: _Iterate) -> _Iterate:
        cubics, slacks, multipliers, *_ = now.solution
        # Measure how far rounding has moved each slack from its margin, and correct that, so that
        # the error of the early, long steps does not stay in the quiet parts of the curve. Ignore a
        # drift that is itself only rounding, since a huge stiffness would amplify it.
        drift = jnp.where(applies, slacks - constraints.margins(cubics) - now.shortfall, 0)
        shortfall = now.shortfall + beyond_rounding(drift, constraints.sizes_of_terms(cubics))
        mismatch = mismatch_of(cubics, steps)
        # A slack may fall far below the rounding of a step. So each constraint may give way by that
        # rounding, in proportion to the growth of its multiplier, and the next step corrects it.
        # Constraints on curvature need no give, because curvatures are solved for directly.
        give = jnp.where(orders < 2, 16 * eps * now.stride, 0)
        stiffness = multipliers / (slacks + give)
        divisors = jnp.where(applies, multipliers, 1)

        def direction(duality_gap: Array) -> tuple[Cubics, Array, Array, Array]:
            """The Newton step towards slack * multiplier = duality_gap.

            Returns the changes in the cubics, the slacks and the multipliers, and the longest
            multiple of them that keeps the last two positive.
            """
            wanted = duality_gap / divisors
            push = stiffness * (wanted + shortfall + give)
            change = qp.newton(cubics, stiffness, push, mismatch)
            missing = wanted + shortfall - slacks - constraints.products(change)
            growth = jnp.where(applies, missing / (slacks + give), 0)
            in_slacks = jnp.where(applies, wanted - slacks * (1 + growth), 0)
            fall = jnp.maximum(-in_slacks / slacks, -growth)
            return change, in_slacks, growth * multipliers, 1 / jnp.maximum(fall.max(), eps)

        # The predictor aims at the minimum itself, so it shows how far off that is.
        change, in_slacks, in_multipliers, reach = direction(nothing)
        distance = jnp.maximum(_movement(change, steps), shortfall.max(0))
        tolerances = accuracy.wanted(cubics.value)
        error = (distance / tolerances).max()
        length = jnp.minimum(reach, 1)
        duality_gap = jnp.sum(slacks * multipliers) / count
        arrived = (error < 1) & (100 * duality_gap < penalty_on_slopes * accuracy.quiet**2)
        is_faint = (
            duality_gap < jnp.minimum(penalty_on_slopes, 1) * accuracy.negligible(cubics.value) ** 2
        )
        is_faint |= now.least_error < jnp.inf  # rounding may raise it again
        stalls = jnp.where(is_faint & (error > 0.7 * now.least_error), now.stalls + 1, 0)
        is_precise = jnp.all(distance < accuracy.acceptable(cubics.value))
        hoped = jnp.sum((slacks + length * in_slacks) * (multipliers + length * in_multipliers))
        aim = duality_gap * jnp.clip(hoped / count / duality_gap, 0.01, 1) ** 3

        # After a short predictor, the whole correction could make the steps cycle.
        change, in_slacks, in_multipliers, reach = direction(
            aim - jnp.sqrt(length) * in_slacks * in_multipliers
        )
        length = jnp.minimum(_TO_BOUNDARY * reach, 1)
        point = (cubics, slacks, multipliers)
        changes = (change, in_slacks, in_multipliers)
        cubics, slacks, multipliers = jax.tree.map(lambda a, b: a + length * b, point, changes)
        given = give * in_multipliers / divisors
        has_ended = arrived | (stalls >= _MOST_STALLS) | jnp.isnan(error)
        return _Iterate(
            solution=Solution(cubics, slacks, multipliers, is_free, has_ended, is_precise),
            shortfall=shortfall + length * (given - shortfall),
            stride=jnp.maximum(distance.max(), tolerances.min()),
            least_error=jnp.where(is_faint, jnp.minimum(error, now.least_error), jnp.inf),
            stalls=stalls,
            steps=now.steps + 1,
        )

    start = _Iterate(
        solution=Solution(flat, slacks, multipliers, is_free, is_free, jnp.bool(True)),
        shortfall=jnp.where(applies, slacks - margins, 0),
        stride=extent,
        least_error=jnp.full_like(extent, jnp.inf),
        stalls=jnp.int32(0),
        steps=jnp.int32(0),
    )
    end = lax.while_loop(lambda now: ~now.solution.converged & (now.steps < MAX_STEPS), step, start)
    return end.solution


def _movement(change: Cubics, steps: Array) -> Array:
    """About the most that a change moves the curve, at each site and in the interval before it."""
    bending = steps**2 * (abs(change.left_curvature) + abs(change.right_curvature)) / 16
    return jnp.maximum(jnp.maximum(abs(change.value), abs(steps * change.slope)), bending)


def differentiable(qp: QuadraticProgram, found: Solution) -> Cubics:
    """`found.cubics`, moving as the minimum does with the binding constraints held.

    At the end the barrier is rigid where a constraint binds, and slack elsewhere. With it the
    program is a plain quadratic one, which one Newton step solves for any data.
    """
    cubics = found.cubics
    steps = qp.steps
    eps = jnp.finfo(steps.dtype).eps
    natural = lax.stop_gradient(1 + qp.lam)
    stiffness = jnp.minimum(found.multipliers / found.slacks, natural * eps**-0.75)
    push = found.multipliers - stiffness * _change(qp.constraints.margins(cubics))
    mismatch = [_change(product(row, cubics)) for row in left_state(steps)]
    change = qp.newton(cubics, stiffness, jnp.where(qp.applies, push, 0), mismatch)
    return jax.tree.map(lambda a, b: a + _change(b), cubics, change)


def _change(value: Any) -> Array:
    """0, with the value's derivative."""
    return value - lax.stop_gradient(value)
