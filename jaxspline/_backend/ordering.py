"""Sorting by x. The sort itself runs only when x is out of order."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspline._numerics.logs import AnyArray


@jax.custom_batching.custom_vmap
def in_any_lane(flag: Array) -> Array:
    """One flag for a whole tile, so that a `lax.cond` on it runs one branch, not both."""
    return flag


@in_any_lane.def_vmap
def _in_any_lane_vmap(size: int, batched: Sequence[bool], flag: Array) -> tuple[Array, bool]:
    return in_any_lane(flag.any(axis=0)), False


def is_shuffled(x: AnyArray) -> Any:
    """Whether any series along the last axis fails to rise, with its NaN last."""
    earlier = x[..., :-1]
    later = x[..., 1:]
    return (~(later >= earlier) & (later == later)).any()


class Ordering(NamedTuple):
    """A permutation that sorts x. `Ordering()` stands for x that is known to be sorted."""

    indices: Any = None  # (sites,): the row that each sorted position takes
    ranks: Any = None  # (sites,): the inverse permutation

    @classmethod
    def of(cls, x: Array) -> "Ordering":
        positions = jnp.arange(len(x), dtype=jnp.int32)

        def sort() -> tuple[Array, Array]:
            _, indices = lax.sort_key_val(lax.stop_gradient(x), positions)
            return indices, positions.at[indices].set(positions, unique_indices=True)

        shuffled = in_any_lane(is_shuffled(x))
        return cls(*lax.cond(shuffled, sort, lambda: (positions, positions)))

    def sort(self, arrays: Any) -> Any:
        return self._permute(arrays, self.indices, self.ranks)

    def restore(self, arrays: Any) -> Any:
        return self._permute(arrays, self.ranks, self.indices)

    def _permute(self, arrays: Any, indices: Array, inverse: Array) -> Any:
        if indices is None:
            return arrays

        def permute(array: Array) -> Array:
            if not jnp.issubdtype(array.dtype, jnp.floating):
                return _gather(indices, array)
            # The transpose of a gather is a scatter, which is slow. This one's is another gather.
            return lax.custom_linear_solve(
                partial(_gather, inverse),
                array,
                solve=lambda _, values: _gather(indices, values),
                transpose_solve=lambda _, values: _gather(inverse, values),
            )

        return jax.tree.map(permute, arrays)


def _gather(indices: Array, array: Array) -> Array:
    return array.at[indices].get(unique_indices=True, mode="promise_in_bounds")
