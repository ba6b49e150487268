"""Find the points that lie in a long interval between observed sites."""

import jax.numpy as jnp
from jax import Array, lax

from jaxspline._plan import Plan


def in_long_gap(
    plan: Plan,
    knots: Array,
    observed: Array,
    cycle: Array | None,
    max_gap: Array,
    points: tuple[Array, Array] | None = None,
) -> Array:
    """For each sorted knot, or else for `points`, given with the knot at or before each.

    A `max_gap` that is not positive hides them all.
    """
    knots, cycle = lax.stop_gradient((knots, cycle))
    before = after = jnp.full_like(knots[0], jnp.nan)
    if cycle is not None:
        before = knots.max(where=observed, initial=-jnp.inf) - cycle
        after = knots.min(where=observed, initial=jnp.inf) + cycle
    before = jnp.where(observed, knots, plan.reductions.latest(observed, knots, before))
    after = plan.reductions.latest(observed, knots, after, reverse=True)
    t = knots
    if points is not None:
        t, before, after = points[0], before[points[1]], after[points[1]]
    rounding = 2 * jnp.finfo(knots.dtype).eps * jnp.maximum(abs(before), abs(after))
    is_long = after - before > max_gap + rounding
    return (t > before) & (t < after) & is_long | ~(max_gap > 0)
