"""Sorting by x, paid for only when x is out of order."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspline._batching.columns import Column


@jax.custom_batching.custom_vmap
def in_any_lane(flag: Array) -> Array:
    """One flag for a whole tile, so that a `lax.cond` on it runs one branch, not both."""
    return flag


@in_any_lane.def_vmap
def _in_any_lane_vmap(size: int, batched: Sequence[bool], flag: Array) -> tuple[Array, bool]:
    return in_any_lane(flag.any(axis=0)), False


def is_shuffled(x: Array) -> Array:
    """Whether any series along the last axis fails to rise, with its NaN last."""
    return jnp.any(~(x[..., 1:] >= x[..., :-1]) & ~jnp.isnan(x[..., 1:]))


class Ordering(NamedTuple):
    """A permutation that sorts x. `Ordering()` stands for x that is known to be sorted."""

    shuffled: Array | None = None
    indices: Any = None
    ranks: Any = None

    @classmethod
    def of(cls, x: Array) -> "Ordering":
        positions = jnp.arange(len(x), dtype=jnp.int32)

        def sort() -> tuple[Array, Array]:
            _, indices = lax.sort_key_val(lax.stop_gradient(x), positions)
            return indices, positions.at[indices].set(positions, unique_indices=True)

        shuffled = in_any_lane(is_shuffled(x))
        return cls(shuffled, *lax.cond(shuffled, sort, lambda: (positions, positions)))

    def sort(self, *arrays: Array | None) -> list[Any]:
        """A `Column` for each array that is not None."""
        wholes = self._gather(arrays, self.indices)
        return list(jax.tree.map(lambda a, b: Column(b, partial(self._part, a)), arrays, wholes))

    def restore(self, arrays: Any) -> Any:
        return self._gather(arrays, self.ranks)

    def _gather(self, arrays: Any, indices: Array) -> Any:
        if self.shuffled is None:
            return arrays

        def gather(array: Array) -> Array:
            return array.at[indices].get(unique_indices=True, mode="promise_in_bounds")

        return lax.cond(self.shuffled, lambda: jax.tree.map(gather, arrays), lambda: arrays)

    def _part(self, array: Array, start: Array, size: int) -> Array:
        def gather() -> Array:
            positions = start + jnp.arange(size, dtype=start.dtype)
            if self.shuffled is not None:
                positions = self.indices.at[positions].get(mode="fill", fill_value=len(array))
            return array.at[positions].get(mode="fill")

        is_a_slice = start + size <= len(array)
        if self.shuffled is not None:
            is_a_slice &= ~self.shuffled
        return lax.cond(is_a_slice, lambda: lax.dynamic_slice_in_dim(array, start, size), gather)
