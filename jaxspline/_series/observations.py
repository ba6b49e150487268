"""The y of one series, as the solver sees them."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxspline._batching.columns import Column


class Observations(NamedTuple):
    """Sorted y, which the solver sees as (y - centre) / scale, and as 0 where it is missing."""

    column: Column
    weights: Array
    centre: Array
    scale: Array
    valid: Array

    def standardiser(self) -> Callable[[Array, Array], Array]:
        """An elementwise function of the weight and of y."""
        per_scale = 1 / self.scale
        return lambda w, y: jnp.where(
            (w > 0) & (abs(y) < jnp.inf), (y - self.centre) * per_scale, 0
        )

    def loader(self) -> Callable[[Array, Array], Array]:
        """The same for the force, w y."""
        standardise = self.standardiser()
        return lambda w, y: w * standardise(w, y)

    @property
    def raw(self) -> Array:
        return self.column.whole

    @property
    def standard(self) -> Array:
        return self.standardiser()(self.weights, self.raw)

    @property
    def force(self) -> Array:
        return self.loader()(self.weights, self.raw)
