"""How the caller sees x, and the points at which a curve is evaluated."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxspline._inputs import arrays, coordinates
from jaxspline._inputs.arrays import AnyArray
from jaxspline._inputs.layout import along_sites, broadcasts
from jaxspline._inputs.units import Units


class Points(NamedTuple):
    local: AnyArray  # from the origin: (*batch, k), with axes of length 1 where they are shared
    axis: int
    shape: tuple[int, ...] | None  # if t was not a sequence: the shape that takes the place of k

    def shaped(self, values: AnyArray) -> AnyArray:
        if self.shape is None:
            return arrays.move_axis(values, -1, self.axis)
        return values.reshape(values.shape[:-1] + self.shape)

    def for_each(self, values: AnyArray, name: str, batch: tuple[int, ...]) -> AnyArray:
        """The inverse of `shaped`, for one value, one at each point, or an array like a result."""
        xp = arrays.namespace(values)
        k = self.local.shape[-1]
        if values.size == 1 or (values.shape == (k,) and self.shape is None):
            return xp.broadcast_to(values.reshape(-1), (k,)).reshape((1,) * len(batch) + (k,))
        result = self.shaped(np.broadcast_to(0, (*batch, k))).shape
        if not broadcasts(values.shape, result):
            raise ValueError(
                f"{name} has shape {values.shape}, but the result has shape {result}; give one "
                "value, one for each point, or an array shaped like the result"
            )
        values = xp.broadcast_to(values, result)
        if self.shape is None:
            return arrays.move_axis(values, self.axis, -1)
        return values.reshape(*batch, k)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Frame:
    origin: coordinates.Expansion
    axis: int = field(metadata={"static": True})  # where the sites were, counted from the end
    units: Units = field(metadata={"static": True})
    cycle: Any = None  # an expansion, like the origin, if x was folded before it was narrowed

    def site_axis(self, ndim: int) -> int:
        return max(self.axis, -ndim)  # batch axes may have been indexed away

    def points(self, t: object, name: str, batch: tuple[int, ...]) -> Points:
        points = self.laid_out(self.units.points(t, name), name, batch)
        return Points(self.localised(points.local), *points[1:])

    def laid_out(self, t: AnyArray, name: str, batch: tuple[int, ...]) -> Points:
        """Not yet localised."""
        axis = self.site_axis(len(batch) + 1)
        shape = None
        if t.ndim == 0 or (not batch and t.ndim > 1):
            shape = t.shape
            t = t.reshape(-1)
        k = t.shape[axis] if t.ndim > len(batch) else t.shape[-1]
        result_shape = list(batch)
        result_shape.insert(len(batch) + 1 + axis, k)
        t = along_sites(t, name, tuple(result_shape), axis, k, of="the result")
        return Points(t, axis, shape)

    def localised(self, t: AnyArray) -> AnyArray:
        """From the origin, in the working type. t has the batch's rank, and one axis more."""
        origin = self._columns
        t = self._in_seconds(t)
        if self._folds(t):
            on_cycle = coordinates.folded(t, origin, self._exact_cycle)
            return (on_cycle / self.units.scale).astype(origin[0].dtype)
        if self._starts_at_zero and isinstance(t, np.ndarray) and t.dtype.kind == "f":
            with np.errstate(over="ignore"):
                return t.astype(origin[0].dtype)
        local = coordinates.difference(coordinates.split(t, origin[0].dtype), origin)
        return local if self.units.scale == 1 else local / self.units.scale

    def remainder(self, t: AnyArray) -> np.ndarray | None:
        """What `localised` rounds off t, if t is on the host."""
        if not isinstance(t, np.ndarray):
            return None
        with np.errstate(invalid="ignore"):  # an infinite point has no remainder
            exact = coordinates.elapsed(self._in_seconds(t), self._columns) / self.units.scale
        return coordinates.remainder(exact, self.localised(t))

    def near(self, *positions: AnyArray) -> tuple[list[AnyArray], np.ndarray | int]:
        """Localised together: on a cycle, all move back by the first one's whole turns."""
        if not self._folds(*positions):
            return [replace(self, cycle=None).localised(t) for t in positions], 0
        origin = self._columns
        times = [self._in_seconds(t) for t in positions]
        elapsed = [coordinates.elapsed(t, origin) for t in times]
        turns = elapsed[0] - np.nan_to_num(coordinates.folded(times[0], origin, self._exact_cycle))
        local = [((t - turns) / self.units.scale).astype(origin[0].dtype) for t in elapsed]
        return local, turns / self.units.scale

    def _in_seconds(self, t: AnyArray) -> AnyArray:
        return t if self.units.scale == 1 or arrays.is_temporal(t) else t * self.units.scale

    def _folds(self, *positions: AnyArray) -> bool:
        return self.cycle is not None and bool(self._on_host) and arrays.is_on_host(positions)

    @cached_property
    def _starts_at_zero(self) -> bool:
        return (
            self._on_host is not None
            and not any(map(np.any, self._on_host))
            and self.units.scale == 1
        )

    @cached_property
    def _exact_cycle(self) -> AnyArray:
        return arrays.shared_once(np.array(self.cycle, float).sum(axis=0)[..., None])

    @property
    def _columns(self) -> list[AnyArray]:
        return self._on_host or [part[..., None] for part in self.origin]

    @cached_property
    def _on_host(self) -> list[AnyArray] | None:
        parts = [arrays.on_host(part) for part in self.origin]
        if any(isinstance(part, jax.Array) for part in parts):
            return None
        return [arrays.shared_once(part[..., None]) for part in parts]

    def as_given(self, local: AnyArray) -> AnyArray:
        """The inverse of `localised`. Times are answered as times, unless they are traced."""
        first, *rest = self._columns
        if not self.units.kind or arrays.is_traced(local, first):
            scale = self.units.scale
            return (first / scale + (sum(rest) / scale + local)).astype(first.dtype)
        coarse, middle, fine, offset = (np.asarray(a, float) for a in (first, *rest, local))
        return self.units.times(coarse, middle + fine + offset * self.units.scale)

    def rounding(self) -> np.ndarray | None:
        """The step to which the origin rounds what `as_given` returns, if the host knows of one."""
        if self.units.kind or self._on_host is None or self._starts_at_zero:
            return None
        return np.spacing(abs(np.asarray(self._on_host[0])[..., 0]))

    def offset(self) -> np.ndarray:
        """The origin as one number, in the units of x."""
        return np.array(self.origin, float).sum(axis=0) / self.units.scale
