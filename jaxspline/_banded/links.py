"""A link is a factor on the two ends of a chunk: all that the rest of the series needs of it."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspline._banded.factor import Factor


def starting_factors(links: Factor, order: int) -> tuple[Factor, Factor]:
    """For each chunk, the data to its left, and (mirrored) the data to its right."""

    def rightward(left: Factor, link: Factor) -> tuple[Factor, Factor]:
        return _cross(left.merge(_tail(link, order)), link, from_start=True), left

    def leftward(right: Factor, link: Factor) -> tuple[Factor, Factor]:
        return _cross(right, link, from_start=False).merge(_tail(link, order)), right

    shape, links = links.weights[0].shape, jax.tree.map(jnp.ravel, links)
    empty = Factor.empty(order, links.forces[0][0])
    _, left = lax.scan(rightward, empty, links)
    _, right = lax.scan(leftward, empty, links, reverse=True)
    return jax.tree.map(lambda array: array.reshape(shape), (left, right.mirror()))


def rigid_link(slack: Array, order: int) -> Factor:
    """The link of an empty chunk, on (end state, start state): the two are equal.

    Its weight stands in for infinity: 1e16 in float32, where scaled data weigh about n at most.
    More would make faint rows underflow beside it. It is lowered if weight * slack would overflow.
    """
    largest = float(jnp.finfo(slack.dtype).max)
    weight = largest / 16 / jnp.maximum(slack, largest**0.55)
    link = Factor.empty(2 * order, weight)
    rows = [
        tuple(zero - 1 if k < order and j == order - 1 else zero for j, zero in enumerate(row))
        for k, row in enumerate(link.rows)
    ]
    return Factor((weight,) * order + link.weights[order:], tuple(rows), link.forces)


def _tail(factor: Factor, order: int) -> Factor:
    """What a factor on two states says of the second, once the first is eliminated."""
    return Factor(factor.weights[order:], factor.rows[order:], factor.forces[order:])


def _cross(factor: Factor, link: Factor, from_start: bool) -> Factor:
    """Carry a factor on one end of a chunk to its other end."""
    order = len(factor.weights)
    far = Factor.empty(order, factor.weights[0])
    rows = tuple(row + far.weights for row in factor.rows)
    joint = Factor(factor.weights + far.weights, rows + far.rows, factor.forces + far.forces)
    for k in range(order):
        row = [*[0.0] * k, 1.0, *link.rows[k]]
        row = row[order:] + row[:order] if from_start else row[k:]
        joint, _ = joint.absorb(row, link.weights[k], link.forces[k])
    return _tail(joint, order)
