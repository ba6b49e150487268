"""Derivatives that skip the inputs that do not move, and those of an equation's solution."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

PATIENCE = 60  # steps towards a fixed point, after which they are halved
_ROUND = 250  # steps towards its derivative, which go on for as long as each round makes progress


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


def as_fixed_point(update: Callable[[Any], Any], found: Any) -> Any:
    """The pytree `found`, differentiated as the point that `update` leaves in place.

    The derivative is a fixed point too, and is reached at the same rate as `found` was. If only
    rounding holds `found` in place, its steps grow instead, and the one that moved least is taken.
    """
    flat, unravel = ravel_pytree(lax.stop_gradient(found))
    function, arguments = _with_closure(lambda point: ravel_pytree(update(unravel(point)))[0], flat)
    return unravel(_fixed_point(function, *arguments))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _fixed_point(update: Callable[..., Array], *arguments: Array) -> Array:
    return arguments[-1]


class _LinearLoop(NamedTuple):
    solution: Array
    going: Array
    steps: Array
    earlier_move: Array  # the size of the last step of the round before
    best: Array  # the solution after the smallest step so far
    least_move: Array


@partial(_fixed_point.defjvp, symbolic_zeros=True)
def _fixed_point_jvp(update: Any, primals: Any, tangents: Any) -> Any:
    """d point = linear(d data, d point). With d data among the unknowns, `linear` compiles once."""
    point = _fixed_point(update, *primals)
    free = [k for k, change in enumerate(tangents[:-1]) if moves(change)]
    moving = [*(primals[k] for k in free), point]
    _, linear = jax.linearize(restrict(update, primals, [*free, len(primals) - 1]), *moving)
    given, unravel = ravel_pytree([*(tangents[k] for k in free), jnp.zeros_like(point)])
    start = len(given) - len(point)
    tolerance = float(jnp.finfo(point.dtype).eps) ** 0.5

    def iterate(matrix: Callable[[Array], Array], right: Array) -> Array:
        def step(now: _LinearLoop) -> _LinearLoop:
            correction = right - matrix(now.solution)
            solution = now.solution + jnp.where(now.steps < PATIENCE, correction, correction / 2)
            moved, size = (abs(a[start:]).max() for a in (correction, solution))
            steps = now.steps + 1
            # The slower the steps shrink, the more of them are still to come.
            remaining = moved * jnp.maximum(steps.astype(moved.dtype) / 16, 1)
            ends_round = steps % _ROUND == 0
            is_stuck = ends_round & ~(moved < 0.99 * now.earlier_move)
            return _LinearLoop(
                solution=solution,
                going=(remaining > tolerance * size) & ~is_stuck,
                steps=steps,
                earlier_move=jnp.where(ends_round, moved, now.earlier_move),
                best=jnp.where(moved < now.least_move, solution, now.best),
                least_move=jnp.fmin(moved, now.least_move),
            )

        far = jnp.full((), jnp.inf, right.dtype)
        first = _LinearLoop(right, jnp.bool(True), jnp.int32(0), far, right, far)
        return lax.while_loop(lambda now: now.going, step, first).best

    def matrix(changes: Array) -> Array:
        return changes - jnp.pad(linear(*unravel(changes)), (start, 0))

    return point, lax.custom_linear_solve(matrix, given, iterate, iterate)[start:]


def by_its_gradients(function: Callable[[], Array]) -> Array:
    """`function()`, a few numbers. Their derivative is a product with their gradients, which are
    found once, however often that derivative is applied.
    """
    converted, arguments = _with_closure(function)
    return _few_numbers(converted, *arguments)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _few_numbers(function: Callable[..., Array], *arguments: Array) -> Array:
    return function(*arguments)


@partial(_few_numbers.defjvp, symbolic_zeros=True)
def _few_numbers_jvp(function: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    free = [k for k, change in enumerate(tangents) if moves(change)]
    values, pull_back = jax.vjp(restrict(function, primals, free), *(primals[k] for k in free))
    gradients = lax.map(pull_back, jnp.eye(len(values), dtype=values.dtype))
    parts = [gradient * tangents[k][None] for gradient, k in zip(gradients, free, strict=True)]
    return values, sum((part.sum(range(1, part.ndim)) for part in parts), jnp.zeros_like(values))


def _with_closure(function: Callable[..., Array], *arguments: Array) -> tuple[Any, list[Array]]:
    """As a function of the arrays that it closes over, and then of its own arguments."""
    traced = jax.make_jaxpr(function)(*arguments)
    jaxpr = traced.jaxpr
    count = len(traced.consts)

    def converted(*values: Array) -> Array:
        return jax.core.eval_jaxpr(jaxpr, values[:count], *values[count:])[0]

    return converted, [*traced.consts, *arguments]
