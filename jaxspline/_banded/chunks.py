"""Cut a sweep of n dependent steps to about 2.8 sqrt(n).

All chunks are swept at once, each carrying the state at its start as m more unknowns. That leaves
a link: a factor on the chunk's two ends. Crossing the links in order gives the true factor at each
boundary, from which all chunks can be swept at once again.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspline._banded.factor import Factor
from jaxspline._banded.system import Interval, Site


def split(sites: Site) -> Site:
    """Reshape to (position in chunk, chunk), padding with missing points."""
    n = len(sites.gap)
    length = math.ceil(math.sqrt(n / 2))  # a chunk is swept twice, the links only once
    return jax.tree.map(lambda a: jnp.pad(a, (0, -n % length)).reshape(-1, length).T, sites)


def rejoin(readings: Any, n: int) -> Any:
    return jax.tree.map(lambda array: array.T.reshape(-1)[:n], readings)


def starting_factors(
    pieces: Site, interval: Callable[[Site], Interval], order: int
) -> tuple[Factor, Factor]:
    """For each chunk, the data to its left, and (mirrored) the data to its right."""

    def extend(link: Factor, site: Site) -> tuple[Factor, None]:
        seen, _ = link.observe(site.weight, site.force)
        return seen.advance(*interval(site), order)[0], None

    def rightward(left: Factor, link: Factor) -> tuple[Factor, Factor]:
        return _cross(left.merge(_tail(link, order)), link, from_start=True), left

    def leftward(right: Factor, link: Factor) -> tuple[Factor, Factor]:
        return _cross(right, link, from_start=False).merge(_tail(link, order)), right

    gap, compliance = interval(pieces)
    slack = compliance * jnp.maximum(gap, gap ** (2 * order - 1))
    links, _ = lax.scan(extend, _rigid_link(slack.max(axis=0), order), pieces)
    empty = Factor.empty(order, pieces.force[0, 0])
    _, left = lax.scan(rightward, empty, links)
    _, right = lax.scan(leftward, empty, links, reverse=True)
    return left, right.mirror()


def _rigid_link(slack: Array, order: int) -> Factor:
    """The link of an empty chunk, on (end state, start state): the two are equal.

    Its weight stands in for infinity: 1e16 in float32, where scaled data weigh about n at most.
    More would make faint rows underflow beside it. It is lowered if weight * slack would overflow.
    """
    largest = float(jnp.finfo(slack.dtype).max)
    weight = largest / 16 / jnp.maximum(lax.stop_gradient(slack), largest**0.55)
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
