"""Sorting by x, paid for only when x is out of order."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspline._batching import in_any_lane


class Ordering(NamedTuple):
    shuffled: Array
    indices: Array

    @classmethod
    def of(cls, x: Array) -> "Ordering":
        """The stable order of x, with NaN last."""
        key = lax.stop_gradient(jnp.where(jnp.isnan(x), jnp.inf, x))
        shuffled = in_any_lane(jnp.any(key[1:] < key[:-1]))
        positions = jnp.arange(len(x), dtype=jnp.int32)
        indices = lax.cond(shuffled, lambda: lax.sort_key_val(key, positions)[1], lambda: positions)
        return cls(shuffled, indices)

    def sort(self, arrays: Any) -> Any:
        def gather(array: Array) -> Array:
            return array.at[self.indices].get(unique_indices=True, mode="promise_in_bounds")

        return lax.cond(self.shuffled, lambda: jax.tree.map(gather, arrays), lambda: arrays)

    def restore(self, arrays: Any) -> Any:
        def scatter(array: Array) -> Array:
            place = jnp.zeros_like(array).at[self.indices]
            return place.set(array, unique_indices=True, mode="promise_in_bounds")

        return lax.cond(self.shuffled, lambda: jax.tree.map(scatter, arrays), lambda: arrays)
