"""How the caller sees x, and the points at which a curve is evaluated."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxspline._inputs import arrays, coordinates
from jaxspline._inputs.arrays import AnyArray
from jaxspline._inputs.shapes import along_sites
from jaxspline._inputs.units import Units


class Points(NamedTuple):
    local: AnyArray  # from the origin: (*batch, k), with axes of length 1 where they are shared
    axis: int
    shape: tuple[int, ...] | None  # if t was not a sequence: the shape that takes the place of k

    def shaped(self, values: AnyArray) -> AnyArray:
        if self.shape is None:
            return arrays.move_axis(values, -1, self.axis)
        return values.reshape(values.shape[:-1] + self.shape)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Frame:
    origin: coordinates.Parts
    axis: int = field(metadata={"static": True})  # where the sites were, counted from the end
    units: Units = field(metadata={"static": True})

    def site_axis(self, ndim: int) -> int:
        return max(self.axis, -ndim)  # batch axes may have been indexed away

    def points(self, t: Any, name: str, batch: tuple[int, ...]) -> Points:
        t, axis, shape = self.units.points(t, name), self.site_axis(len(batch) + 1), None
        if t.ndim == 0 or (not batch and t.ndim > 1):
            t, shape = t.reshape(-1), t.shape
        k = t.shape[axis] if t.ndim > len(batch) else t.shape[-1]
        result_shape = list(batch)
        result_shape.insert(len(batch) + 1 + axis, k)
        t = along_sites(t, name, tuple(result_shape), axis, k, of="the result")
        return Points(self.localised(t), axis, shape)

    def localised(self, t: AnyArray) -> AnyArray:
        """From the origin, in the working type. t has the batch's rank, and one axis more."""
        origin = self._columns
        return coordinates.difference(coordinates.split(t, origin[0].dtype), origin)

    @property
    def _columns(self) -> list[AnyArray]:
        return self._on_host or [part[..., None] for part in self.origin]

    @cached_property
    def _on_host(self) -> list[np.ndarray] | None:
        parts = [arrays.on_host(part) for part in self.origin]
        if any(isinstance(part, jax.Array) for part in parts):
            return None
        return [arrays.shared_once(part[..., None]) for part in parts]

    def as_given(self, local: AnyArray) -> AnyArray:
        """The inverse of `localised`. Times are answered as times, unless they are traced."""
        first, *rest = self._columns
        if not self.units.kind or arrays.is_traced(local, first):
            return first + (sum(rest) + local)
        first, *rest = (np.asarray(part, float) for part in (first, *rest, local))
        return self.units.times(first, sum(rest[1:], rest[0]))
