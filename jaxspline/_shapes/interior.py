"""A primal-dual interior point method, with Mehrotra's corrector, and its implicit derivative."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspline._shapes.constraints import Cubics, left_state, product
from jaxspline._shapes.newton import Program

MAX_STEPS = 100
_FIRST_GAP = 0.1  # each slack times its multiplier
_TO_BOUNDARY = 0.995  # of the way, at most, in a step


class Solution(NamedTuple):
    cubics: Cubics
    slacks: Array  # each tends to its constraint's margin
    multipliers: Array
    is_free: Array  # the fit without the constraints obeys them
    converged: Array


def minimise(program: Program, rounding: float) -> Solution:
    """A margin above -`rounding` is no breach. y is of size 1."""
    constraints, steps, applies = program.constraints, program.steps, program.applies
    eps, count = float(jnp.finfo(steps.dtype).eps), jnp.maximum(applies.sum(dtype=steps.dtype), 1)
    nothing = jnp.zeros(applies.shape, steps.dtype)
    flat, orders = Cubics(*[nothing[0]] * 4), constraints.orders()
    free = program.newton(flat, nothing, nothing)
    is_free = ~(jnp.where(applies, constraints.margins(free), 1).min() < -rounding)
    # The start is flat, with less room for each higher derivative: the rounding of a rough start
    # would outlast all steps, and be integrated along the whole series.
    margins = jnp.where(applies, constraints.margins(flat), 1)
    slacks = jnp.maximum(margins, 0) + jnp.maximum(steps.sum(), 1) ** (-orders / 2)
    # A slack may fall far below the rounding of a step. So a constraint gives that much, in
    # proportion to the growth of its multiplier, and the next step makes it up. A curvature is
    # solved for directly, and needs none.
    give = jnp.where(orders < 2, rounding, 0).astype(steps.dtype)
    # Until the barrier is softer than this, it holds the slopes still, and the penalty has no say.
    softest = program.lam / jnp.maximum(steps.max(), 1) ** 3

    def step(loop: tuple[Solution, Array, Array]) -> tuple[Solution, Array, Array]:
        # The shortfall is carried along. Measured afresh, its rounding would meet a huge stiffness.
        (cubics, slacks, multipliers, *_), shortfall, taken = loop
        stiffness, divisors = multipliers / (slacks + give), jnp.where(applies, multipliers, 1)

        def direction(gap: Array) -> tuple[Cubics, Array, Array, Array]:
            """Towards slack * multiplier = gap, and the most of it that keeps both positive."""
            wanted = gap / divisors
            change = program.newton(cubics, stiffness, stiffness * (wanted + shortfall + give))
            missing = wanted + shortfall - slacks - constraints.products(change)
            growth = jnp.where(applies, missing / (slacks + give), 0)
            in_slacks = jnp.where(applies, wanted - slacks * (1 + growth), 0)
            fall = jnp.maximum(-in_slacks / slacks, -growth)
            return change, in_slacks, growth * multipliers, 1 / jnp.maximum(fall.max(), eps)

        change, in_slacks, in_multipliers, reach = direction(nothing)
        distance = jnp.maximum(abs(change.value), abs(steps * change.slope)).max()
        distance = jnp.maximum(distance, (steps**2 * (abs(change[0]) + abs(change[1]))).max() / 16)
        length, gap = jnp.minimum(reach, 1), jnp.sum(slacks * multipliers) / count
        arrived = (jnp.maximum(distance, shortfall.max()) < eps**0.6) & (gap < softest)
        hoped = jnp.sum((slacks + length * in_slacks) * (multipliers + length * in_multipliers))
        aim = gap * jnp.clip(hoped / count / gap, 0.01, 1) ** 3

        # After a short predictor, the whole correction could make the steps cycle.
        change, in_slacks, in_multipliers, reach = direction(
            aim - jnp.sqrt(length) * in_slacks * in_multipliers
        )
        length = jnp.minimum(_TO_BOUNDARY * reach, 1)
        now, changes = (cubics, slacks, multipliers), (change, in_slacks, in_multipliers)
        cubics, slacks, multipliers = jax.tree.map(lambda a, b: a + length * b, now, changes)
        solution = Solution(cubics, slacks, multipliers, is_free, arrived)
        given = give * in_multipliers / divisors
        return solution, shortfall + length * (given - shortfall), taken + 1

    start = Solution(flat, slacks, jnp.where(applies, _FIRST_GAP / slacks, 0), is_free, is_free)
    shortfall = jnp.where(applies, slacks - margins, 0)
    return lax.while_loop(
        lambda loop: ~loop[0].converged & (loop[2] < MAX_STEPS),
        step,
        (start, shortfall, jnp.int32(0)),
    )[0]


def differentiable(program: Program, found: Solution) -> Cubics:
    """`found.cubics`, moving as the minimum does with the binding constraints held.

    At the end the barrier is rigid where a constraint binds, and slack elsewhere. With it the
    program is a plain quadratic one, which one Newton step solves for any data.
    """
    cubics, steps = found.cubics, program.steps
    eps, natural = jnp.finfo(steps.dtype).eps, lax.stop_gradient(1 + program.lam)
    stiffness = jnp.minimum(found.multipliers / found.slacks, natural * eps**-0.75)
    push = found.multipliers - stiffness * _change(program.constraints.margins(cubics))
    mismatch = [_change(product(row, cubics)) for row in left_state(steps)]
    change = program.newton(cubics, stiffness, jnp.where(program.applies, push, 0), mismatch)
    return jax.tree.map(lambda a, b: a + _change(b), cubics, change)


def _change(value: Any) -> Array:
    """0, with the value's derivative."""
    return value - lax.stop_gradient(value)
