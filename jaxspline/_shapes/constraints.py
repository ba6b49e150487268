"""The constraints, as rows in the unknowns of one interval.

A cubic lies within the hull of its Bernstein control points, and inherits their shape. Rows that
are written in curvatures, and not as differences of f, keep their digits in float32.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxspline._solver.arithmetic import Entry, dot


class Cubics(NamedTuple):
    """At each site: the curvatures at both ends of the interval to its left, and the state."""

    left_curvature: Array
    right_curvature: Array
    value: Array
    slope: Array


def left_state(step: Array) -> tuple[list[Entry], list[Entry]]:
    """The rows that give the value and the slope at the interval's left end."""
    return [step * step / 6, step * step / 3, 1.0, -step], [-step / 2, -step / 2, 0.0, 1.0]


def product(row: Sequence[Entry], cubics: Sequence[Array]) -> Array:
    """A short row has leading zeros."""
    return dot(row, cubics[len(cubics) - len(row) :])


def size_of_terms(row: Sequence[Entry], cubics: Sequence[Array]) -> Array:
    """The sum of the sizes of the terms in `product`, to which its rounding is proportional."""
    return product([abs(entry) for entry in row], [abs(unknown) for unknown in cubics])


class Constraint(NamedTuple):
    """sign * (row . cubic - limit) >= 0, wherever the step that it `needs` is positive."""

    row: list[Entry]
    sign: int
    order: int  # of the derivative that it holds
    needs: Array | float = 1.0
    limit: Any = 0.0


class Constraints(NamedTuple):
    """The constraints of a series, or of one site. Its methods return (constraints, sites)."""

    slope: int  # the sign that it must have, or 0
    curvature: int
    lower: Any
    upper: Any
    behind: Array  # (sites,): the step from the knot before
    ahead: Array  # (sites,): the step to the next

    def each(self) -> list[Constraint]:
        behind = self.behind
        ahead = self.ahead
        found = []
        if self.slope:
            found += [
                Constraint([1.0], self.slope, 1),
                Constraint([-behind / 2, 0.0, 1.0], self.slope, 1, behind),
            ]
        if self.curvature:
            rows: list[list[Entry]] = [[1.0, 0.0, 0.0, 0.0], [1.0, 0.0, 0.0]]
            found += [Constraint(row, self.curvature, 2, behind) for row in rows]
        # Each control point goes with its nearer knot. Written across the interval, the rounding of
        # its force would swamp a small penalty.
        for sign, limit in ((1, self.lower), (-1, self.upper)):
            if limit is not None:
                found += [
                    Constraint([1.0, 0.0], sign, 0, 1.0, limit),
                    Constraint([1.0, -behind / 3], sign, 0, behind, limit),
                    Constraint([1.0, ahead / 3], sign, 0, ahead, limit),
                ]
        return found

    def signs(self) -> Array:
        return jnp.array([[c.sign] for c in self.each()], self.behind.dtype)

    def orders(self) -> Array:
        return jnp.array([[c.order] for c in self.each()], self.behind.dtype)

    def products(self, cubics: Cubics) -> Array:
        return self.signs() * jnp.stack([product(c.row, cubics) for c in self.each()])

    def margins(self, cubics: Cubics) -> Array:
        limits = [jnp.where(jnp.isfinite(c.limit), c.limit, 0) for c in self.each()]
        offsets = jnp.stack([jnp.asarray(limit, self.behind.dtype) for limit in limits])[:, None]
        return self.products(cubics) - self.signs() * offsets

    def sizes_of_terms(self, cubics: Cubics) -> Array:
        return jnp.stack([size_of_terms(c.row, cubics) for c in self.each()])

    def applies(self, is_knot: Array) -> Array:
        return jnp.stack([is_knot & (c.needs > 0) & jnp.isfinite(c.limit) for c in self.each()])
