"""The one owner of padding, which lets calls of many shapes share a compiled program.

The batch becomes one axis. An added site has no x, so to every kernel it is a missing point. An
added series is a copy of the last. Nothing else sees either: input is read and checked before it is
padded, and results are trimmed before they are reported on.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxspline._backend.plan import Work
from jaxspline._host import policy
from jaxspline._model import Square

# By the name of a field that runs along the sites; None repeats its last value. y stays complete,
# so that the series can still share a factor.
_FILLS = {"x": np.nan, "y": 0, "weights": 0, "roughness": 1, "remainder": 0}
_FILLS |= {"knots": None, "derivatives": 0, "observed": False}  # type: ignore[dict-item]
_FILLS_OF_POINTS = {"at": np.nan, "at_remainder": 0}  # the same for new points


class Padding(NamedTuple):
    batch: tuple[int, ...]  # the caller's
    series: int  # with the added ones
    sites: int  # how many are added
    points: int | None = None  # the same for the field `at`, if there is one

    @classmethod
    def of(cls, work: Work, shape: tuple[int, ...], is_pooled: bool = False) -> "Padding":
        """For series of this shape. A pool would count an added series, so it gets none."""
        count = math.prod(shape[:-1])
        n = shape[-1]
        if not is_pooled:
            count = policy.padded_count(work, count, n)
        return cls(shape[:-1], count, policy.padded_length(work, count, n) - n)

    def with_points(self, at: Any) -> "Padding":
        if at is None:
            return self
        k = at.shape[-1]
        return Padding(*self[:3], policy.padded_length(Work.READ, self.series, k) - k)

    def pad(self, tree: Any) -> Any:
        """Each leaf has the batch's rank, with axes of length 1 where it is shared."""
        leaves, structure = jax.tree.flatten(tree)
        return jax.tree.unflatten(structure, map(self._padded, _field_names(structure), leaves))

    def _padded(self, name: str, array: np.ndarray) -> np.ndarray:
        if self.batch:
            array = self._flattened(array)
        extra = self.points if name in _FILLS_OF_POINTS else self.sites if name in _FILLS else 0
        if not extra:
            return array
        fill = (_FILLS | _FILLS_OF_POINTS)[name]
        padded = np.empty((*array.shape[:-1], array.shape[-1] + extra), array.dtype)
        padded[..., :-extra] = array
        padded[..., -extra:] = array[..., -1:] if fill is None else fill
        return padded

    def _flattened(self, array: np.ndarray) -> np.ndarray:
        rank = len(self.batch)
        count = math.prod(self.batch)
        own = array.shape[rank:]
        if math.prod(array.shape[:rank]) == 1:
            return array.reshape(own if self.series == 1 else (1, *own))
        array = np.broadcast_to(array, self.batch + own).reshape(count, *own)
        return array if self.series == count else array.take(range(self.series), 0, mode="clip")

    def trim(self, results: Any) -> Any:
        """A result's last axis, if it has one, runs along the points, or else along the sites."""
        rank = int(self.series != 1)
        extra = self.sites if self.points is None else self.points
        if extra and isinstance(results, Square):
            results = Square(results.matrix[..., :-extra, :])

        def trimmed(array: Any) -> Any:
            if extra and array.ndim > rank:
                array = array[..., :-extra]
            if not self.batch:
                return array
            if rank and len(array) == self.series:
                return array[: math.prod(self.batch)].reshape(self.batch + array.shape[1:])
            return array.reshape((1,) * len(self.batch) + array.shape[rank:])

        return jax.tree.map(trimmed, results)


@lru_cache(maxsize=256)
def _field_names(structure: Any) -> list[str]:
    """For each leaf, that of the innermost named field or key that holds it."""
    paths = jax.tree.leaves_with_path(structure.unflatten(range(structure.num_leaves)))
    names = [[getattr(k, "name", getattr(k, "key", "")) for k in path] for path, _ in paths]
    return [next(filter(None, reversed(path)), "") for path in names]
