"""Derivatives that skip the inputs that do not move, and those of an equation's solution."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero


def moves(tangent: Any) -> bool:
    return not (tangent is None or isinstance(tangent, SymbolicZero))


def restrict(function: Callable[..., Any], args: Sequence[Any], free: Sequence[int]) -> Any:
    """`function` of the arguments at the positions `free`, with the others held at `args`."""

    def restricted(*values: Any) -> Any:
        changed = dict(zip(free, values, strict=True))
        return function(*(changed.get(position, arg) for position, arg in enumerate(args)))

    return restricted


def sparse_jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` for tangents that may hold symbolic zeros."""
    leaves, tree = jax.tree.flatten(primals)
    changes = jax.tree.leaves(tangents)
    free = [position for position, change in enumerate(changes) if moves(change)]
    restricted = restrict(lambda *flat: function(*jax.tree.unflatten(tree, flat)), leaves, free)
    return jax.jvp(restricted, [leaves[i] for i in free], [changes[i] for i in free])


def as_root(function: Callable[[Array], Array], found: Array, least_slope: float = 0.0) -> Array:
    """`found`, differentiated as the point where `function` rises through 0, if it does rise."""

    def divide(linear: Callable[[Array], Array], change: Array) -> Array:
        slope = linear(jnp.ones_like(change))
        return jnp.where(slope > least_slope, change / jnp.where(slope > least_slope, slope, 1), 0)

    return lax.custom_root(function, lax.stop_gradient(found), lambda _, start: start, divide)


def as_fixed_point(update: Callable[[Array], Array], found: Array, most_steps: int) -> Array:
    """`found`, differentiated as the point that `update` leaves in place.

    The derivative is a fixed point too, and is reached at the same rate as `found` was.
    """
    tolerance = float(jnp.finfo(found.dtype).eps) ** 0.7

    def iterate(linear: Callable[[Array], Array], change: Array) -> Array:
        def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            correction = change - linear(state[0])
            solution = state[0] + correction
            return solution, abs(correction).max() > tolerance * abs(solution).max(), state[2] + 1

        start = change, jnp.bool(True), jnp.int32(0)
        return lax.while_loop(lambda state: state[1] & (state[2] < most_steps), step, start)[0]

    return lax.custom_root(
        lambda point: point - update(point),
        lax.stop_gradient(found),
        lambda _, start: start,
        lambda linear, change: lax.custom_linear_solve(linear, change, iterate, iterate),
    )
