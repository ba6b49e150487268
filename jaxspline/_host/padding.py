"""The one owner of padding, which lets calls of many shapes share a compiled program.

The batch becomes one axis. An added site has no x, so to every kernel it is a missing point. An
added series is a copy of the last. Nothing else sees either: input is read and checked before it is
padded, and results are trimmed before they are reported on.
"""

import math
from collections.abc import Hashable
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxspline._backend.plan import Work
from jaxspline._host import policy
from jaxspline._inputs.arrays import AnyArray
from jaxspline._inputs.option import Fill
from jaxspline._model import Square
from jaxspline._numerics.trees import mark_of_each_leaf

_Tree = TypeVar("_Tree")


class Padding(NamedTuple):
    batch: tuple[int, ...]  # the caller's
    series: int  # with the added ones
    sites: int  # how many are added
    points: int | None = None  # how many points are added, if the curve is read at some

    @classmethod
    def of(cls, work: Work, shape: tuple[int, ...], is_pooled: bool = False) -> "Padding":
        """For series of this shape. A pool would count an added series, so it gets none."""
        count = math.prod(shape[:-1])
        n = shape[-1]
        if not is_pooled:
            count = policy.padded_count(work, count, n)
        return cls(shape[:-1], count, policy.padded_length(work, count, n) - n)

    def with_points(self, at: AnyArray | None) -> "Padding":
        if at is None:
            return self
        k = at.shape[-1]
        return self._replace(points=policy.padded_length(Work.READ, self.series, k) - k)

    def size(self, y: AnyArray, at: AnyArray) -> int:
        """How many sites and points all the series have together, with the added ones."""
        return self.series * (y.shape[-1] + self.sites + at.shape[-1] + (self.points or 0))

    def pad(self, tree: _Tree, fills: Hashable) -> _Tree:
        """Each leaf has the batch's rank, with axes of length 1 where it is shared.

        `fills` has the structure of the top of the tree. It holds a `Fill` for each array that runs
        along the sites or the points, and None for the others.
        """
        leaves, structure = jax.tree.flatten(tree)
        padded = map(self._padded, leaves, _fill_of_each_leaf(fills, structure))
        return jax.tree.unflatten(structure, padded)

    def _padded(self, array: np.ndarray, fill: Fill | None) -> np.ndarray:
        if self.batch:
            array = self._flattened(array)
        if fill is None:
            return array
        extra = self.points if fill.is_by_point else self.sites
        if not extra:
            return array
        padded = np.empty((*array.shape[:-1], array.shape[-1] + extra), array.dtype)
        padded[..., :-extra] = array
        padded[..., -extra:] = array[..., -1:] if fill.value is None else fill.value
        return padded

    def _flattened(self, array: np.ndarray) -> np.ndarray:
        rank = len(self.batch)
        count = math.prod(self.batch)
        own = array.shape[rank:]
        if math.prod(array.shape[:rank]) == 1:
            return array.reshape(own if self.series == 1 else (1, *own))
        array = np.broadcast_to(array, self.batch + own).reshape(count, *own)
        return array if self.series == count else array.take(range(self.series), 0, mode="clip")

    def trim(self, results: object) -> Any:
        """A result's last axis, if it has one, runs along the points, or else along the sites."""
        rank = int(self.series != 1)
        extra = self.sites if self.points is None else self.points
        if extra and isinstance(results, Square):
            results = Square(results.matrix[..., :-extra, :])

        def trimmed(array: AnyArray) -> AnyArray:
            if extra and array.ndim > rank:
                array = array[..., :-extra]
            if not self.batch:
                return array
            if rank and len(array) == self.series:
                return array[: math.prod(self.batch)].reshape(self.batch + array.shape[1:])
            return array.reshape((1,) * len(self.batch) + array.shape[rank:])

        return jax.tree.map(trimmed, results)


@lru_cache(maxsize=256)
def _fill_of_each_leaf(fills: Hashable, structure: Any) -> list[Fill | None]:
    tree = jax.tree.unflatten(structure, range(structure.num_leaves))
    return mark_of_each_leaf(fills, tree)
