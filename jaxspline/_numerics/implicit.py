"""Differentiate what an iteration has found through the equation that it satisfies.

`as_root` serves every equation in one unknown, and `as_fixed_point` those in many.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxspline._numerics.tangents import moves, restrict, sparse_jvp

_Tree = TypeVar("_Tree")
_Condition = Callable[[_Tree, Array], Array]

PATIENCE = 60  # steps towards a fixed point, after which they are halved
_ROUND = 250  # steps towards its derivative, which go on for as long as each round makes progress


def as_root(
    condition: _Condition[_Tree],
    data: _Tree,
    found: Array,
    least_slope: float = 0.0,
    by_gradient: bool = False,
) -> Array:
    """`found`, differentiated as the point where `condition(data, point)` rises through 0.

    Args:
        condition: Elementwise in the point. It must close over no traced array.
        data: A pytree of all that the root depends on.
        found: The roots.
        least_slope: A root where the condition rises no faster than this does not move.
        by_gradient: Differentiate the condition in reverse, in one pass and not two. Each array in
            `data` must then start with the axes of `found`, and each root rest on its own row.
    """
    return _root(condition, least_slope, by_gradient, data, lax.stop_gradient(found))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _root(
    condition: _Condition[_Tree], least_slope: float, by_gradient: bool, data: _Tree, found: Array
) -> Array:
    return found


@partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(
    condition: _Condition, least_slope: float, by_gradient: bool, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    """condition(data, root) = 0, so d root = -d condition / (its slope in the root)."""
    data, found = primals
    data_tangents, _ = tangents
    root = _root(condition, least_slope, by_gradient, data, found)
    if not any(map(moves, jax.tree.leaves(data_tangents))):
        return root, jnp.zeros_like(root)
    if by_gradient:
        change, slope = _change_and_slope(condition, data, data_tangents, root)
    else:
        _, change = sparse_jvp(lambda data: condition(data, root), (data,), (data_tangents,))
        _, slope = jax.jvp(partial(condition, data), (root,), (jnp.ones_like(root),))
    rises = slope > least_slope
    return root, jnp.where(rises, -change / jnp.where(rises, slope, 1), 0)


def _change_and_slope(
    condition: _Condition[_Tree], data: _Tree, tangents: _Tree, root: Array
) -> tuple[Array, Array]:
    """The change in the condition as the data move, and its slope, from one gradient."""
    leaves, tree = jax.tree.flatten(data)
    changes = jax.tree.leaves(tangents)
    moving = [position for position, change in enumerate(changes) if moves(change)]

    def of_leaves(at: Array, *leaves: Array) -> Array:
        return condition(jax.tree.unflatten(tree, leaves), at)

    def for_each_root(leaf: Array) -> Array:
        """Copy a leaf that the roots share, so that each gets a gradient of its own."""
        return leaf + jnp.zeros_like(root).reshape(root.shape + (1,) * (leaf.ndim - root.ndim))

    restricted = restrict(of_leaves, [root, *leaves], [0, *(i + 1 for i in moving)])
    value, pull_back = jax.vjp(restricted, root, *(for_each_root(leaves[i]) for i in moving))
    slope, *gradients = pull_back(jnp.ones_like(value))
    parts = [gradient * changes[i] for gradient, i in zip(gradients, moving, strict=True)]
    first, *others = (part.sum(range(root.ndim, part.ndim)) for part in parts)
    return sum(others, first), slope


def as_fixed_point(update: Callable[[_Tree], _Tree], found: _Tree) -> _Tree:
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
def _fixed_point_jvp(
    update: Callable[..., Array], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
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
    """`function()`, which gives a few numbers, differentiated by way of their gradients.

    The gradients are found once, however often the derivative is then applied.
    """
    converted, arguments = _with_closure(function)
    return _few_numbers(converted, *arguments)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _few_numbers(function: Callable[..., Array], *arguments: Array) -> Array:
    return function(*arguments)


@partial(_few_numbers.defjvp, symbolic_zeros=True)
def _few_numbers_jvp(
    function: Callable[..., Array], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    free = [k for k, change in enumerate(tangents) if moves(change)]
    values, pull_back = jax.vjp(restrict(function, primals, free), *(primals[k] for k in free))
    gradients = lax.map(pull_back, jnp.eye(len(values), dtype=values.dtype))
    parts = [gradient * tangents[k][None] for gradient, k in zip(gradients, free, strict=True)]
    return values, sum((part.sum(range(1, part.ndim)) for part in parts), jnp.zeros_like(values))


def _with_closure(
    function: Callable[..., Array], *arguments: Array
) -> tuple[Callable[..., Array], list[Array]]:
    """Returns `(converted, values)`. It takes the arrays closed over, and then the arguments."""
    traced = jax.make_jaxpr(function)(*arguments)
    jaxpr = traced.jaxpr
    count = len(traced.consts)

    def converted(*values: Array) -> Array:
        return jax.core.eval_jaxpr(jaxpr, values[:count], *values[count:])[0]

    return converted, [*traced.consts, *arguments]
