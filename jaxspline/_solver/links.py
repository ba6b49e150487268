"""A link is a factor on the two ends of a chunk: all that the rest of the series needs of it."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxspline._solver.factor import Factor

Scan = Callable[..., tuple[Any, Any]]  # as `lax.scan`


def starting_factors(
    scan: Scan, links: Factor, first: Factor, last: Factor
) -> tuple[Factor, Factor]:
    """For each link, the data to its left and to its right, given those beyond them all."""

    def leftward(right: Factor, link: Factor) -> tuple[Factor, Factor]:
        return _with_start(_cross(right, link, from_start=False), link), right

    _, left = scan(lambda left, link: (extend(left, link), left), first, links)
    return left, scan(leftward, last, links, reverse=True)[1]


def extend(left: Factor, link: Factor) -> Factor:
    """Take in a chunk. `left` is on the state at its start, and may be a link itself."""
    return _cross(_with_start(left, link), link, from_start=True)


def rigid_weight(flexibility: Array) -> Array:
    """Stands in for infinity: 1e16 in float32, where scaled data weigh about n at most.

    More would make faint rows underflow beside it. It is lowered if its product with `flexibility`,
    the largest variance of a bend, would overflow.
    """
    largest = float(jnp.finfo(flexibility.dtype).max)
    return largest / 16 / jnp.maximum(lax.stop_gradient(flexibility), largest**0.55)


def rigid_link(weight: Array, order: int) -> Factor:
    """The link of an empty chunk, on (end state, start state): the two are equal."""
    link = Factor.empty(2 * order, weight)
    rows = [
        tuple(zero - 1 if k < order and j == order - 1 else zero for j, zero in enumerate(row))
        for k, row in enumerate(link.rows)
    ]
    return Factor((weight,) * order + link.weights[order:], tuple(rows), link.forces)


def _with_start(factor: Factor, link: Factor) -> Factor:
    """Absorb what a link says of its start alone, which is the factor's first state."""
    order = len(link.weights) // 2
    others = [0.0] * (len(factor.weights) - order)
    for weight, row, force in zip(*(part[order:] for part in link), strict=True):
        factor, _ = factor.absorb([1.0, *row, *others], weight, force)
    return factor


def _cross(factor: Factor, link: Factor, from_start: bool) -> Factor:
    """Carry a factor's first state from one end of a chunk to the other."""
    order = len(link.weights) // 2
    zero = jnp.zeros_like(factor.weights[0])
    others = len(factor.weights) - order
    far = (zero,) * order

    def with_far(entries: tuple, position: int, inserted: tuple) -> tuple:
        return (*entries[:position], *inserted, *entries[position:])

    near_rows = tuple(
        with_far(row, order - 1 - k, far) for k, row in enumerate(factor.rows[:order])
    )
    far_rows = tuple((zero,) * (order + others - 1 - k) for k in range(order))
    rows = near_rows + far_rows + factor.rows[order:]
    joint = Factor(with_far(factor.weights, order, far), rows, with_far(factor.forces, order, far))
    for k in range(order):
        row = [*[0.0] * k, 1.0, *link.rows[k]]
        row = row[order:] + row[:order] if from_start else row[k:]
        joint, _ = joint.absorb(row + [0.0] * others, link.weights[k], link.forces[k])
    return Factor(joint.weights[order:], joint.rows[order:], joint.forces[order:])
