"""Find the points that lie in a long interval between observed sites."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxspline._backend.plan import Plan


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
    before, after, is_long = _around(plan, knots, observed, cycle, max_gap)
    t = knots
    if points is not None:
        t = points[0]
        before, after, is_long = (a[points[1]] for a in (before, after, is_long))
    return (t > before) & (t < after) & is_long | ~(max_gap > 0)


def starts_in_long_gap(plan: Plan, *given: Any) -> Array:
    """The same for the interval to the right of each knot."""
    return _around(plan, *given)[2] | ~(given[-1] > 0)


def _around(plan: Plan, knots: Array, observed: Array, cycle: Array | None, max_gap: Array) -> Any:
    """The observed sites at or before each knot and after it, and whether they are far apart."""
    knots, cycle = lax.stop_gradient((knots, cycle))
    before = after = jnp.full_like(knots[0], jnp.nan)
    if cycle is not None:
        before = knots.max(where=observed, initial=-jnp.inf) - cycle
        after = knots.min(where=observed, initial=jnp.inf) + cycle
    before = jnp.where(observed, knots, plan.reductions.latest(observed, knots, before))
    after = plan.reductions.latest(observed, knots, after, reverse=True)
    rounding = 2 * jnp.finfo(knots.dtype).eps * jnp.maximum(abs(before), abs(after))
    return before, after, after - before > max_gap + rounding
