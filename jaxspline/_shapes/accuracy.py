"""How near the minimum a shaped curve must come, and what is only rounding. Both are local.

A tolerance that followed the largest y would let a tall peak excuse any error in the quiet parts.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxspline._shapes.constraints import Cubics, left_state, product, size_of_terms
from jaxspline._shapes.newton import QuadraticProgram

_CHANGES = 30  # the size of a stretch of the curve, in changes of y from one site to the next
_FINEST = 1e-13  # of the mean size of y; even float64 is asked for no more
# If rounding stops the search, it may be this many tolerances off, or this share of the local size.
_LEEWAY = 30
_LEEWAY_SHARE = 1e-4


class Accuracy(NamedTuple):
    """In the units of a `QuadraticProgram`, in which the mean size of y is at most 1."""

    sizes: Array  # (sites,): of the curve around each site
    quiet: Array  # the least of them
    extent: Array  # of the whole curve

    @classmethod
    def of(cls, qp: QuadraticProgram, extent: Array) -> "Accuracy":
        eps = jnp.finfo(extent.dtype).eps
        observed = qp.weights > 0
        changes = qp.changes
        logs = jnp.log(changes + eps).sum(where=observed)
        typical = jnp.exp(logs / jnp.maximum(observed.sum(dtype=extent.dtype), 1))
        quiet = jnp.minimum(_CHANGES * typical + eps**0.4, extent)
        return cls(jnp.clip(_CHANGES * changes, quiet, extent), quiet, extent)

    def wanted(self, values: Array) -> Array:
        """At each site: over half the digits of the local size, as far as rounding allows."""
        eps = float(jnp.finfo(values.dtype).eps)
        return eps**0.6 * self.sizes + 32 * eps * abs(values) + max(eps, _FINEST)

    def acceptable(self, values: Array) -> Array:
        return jnp.maximum(_LEEWAY * self.wanted(values), _LEEWAY_SHARE * self.sizes)

    def negligible(self, values: Array) -> Array:
        """A shift that is well within what is acceptable at every site."""
        return self.acceptable(values).min() / _LEEWAY


def beyond_rounding(error: Array, size_of_terms: Array) -> Array:
    """An error in a sum, or 0 if the rounding of its terms could explain it."""
    return jnp.where(abs(error) > 4 * jnp.finfo(error.dtype).eps * size_of_terms, error, 0)


def mismatch_of(cubics: Cubics, steps: Array) -> list[Array]:
    """How far the value and the slope at each piece's left end are from those of the site there."""
    states = zip(left_state(steps), (cubics.value, cubics.slope), strict=True)
    return [
        beyond_rounding(product(row, cubics) - jnp.roll(state, 1), size_of_terms(row, cubics))
        for row, state in states
    ]
