"""Derivatives that skip the inputs that do not move."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

_Tree = TypeVar("_Tree")


def moves(tangent: object) -> bool:
    return not (tangent is None or isinstance(tangent, SymbolicZero))


def moving_only_if(condition: Array, tree: _Tree) -> _Tree:
    """The same arrays. Unless the condition holds their gradient is 0, even if it would be NaN.

    A kernel passes its arguments through this, so that a failed series cannot spoil the gradient of
    whatever it shares with the others.
    """
    return jax.tree.map(lambda a: jnp.where(condition, a, lax.stop_gradient(a)), tree)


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
