"""Check the points at which a curve is evaluated."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxspline._inputs import arrays, coordinates
from jaxspline._inputs.data import along_sites


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Frame:
    """How the caller sees x."""

    origin: coordinates.Parts
    axis: int = field(metadata={"static": True})
    time_kind: str = field(metadata={"static": True})

    def site_axis(self, ndim: int) -> int:
        return max(self.axis, -ndim)  # `jax.tree.map` may have indexed batch axes away


class Points(NamedTuple):
    parts: coordinates.Parts  # of shape (*batch, k), with axes of length 1 where they are shared
    axis: int
    shape: tuple[int, ...] | None  # if t was not a sequence: the shape that takes the place of k

    def shaped(self, values: Array) -> Array:
        if self.shape is None:
            return arrays.move_axis(values, -1, self.axis)
        return values.reshape(values.shape[:-1] + self.shape)


def read_points(t: Any, frame: Frame, like: Array) -> Points:
    """`like` has the batch shape and the working type."""
    t, axis = arrays.as_array(t, "t", temporal=True), frame.site_axis(like.ndim + 1)
    if arrays.is_temporal(t) and t.dtype.kind != frame.time_kind:
        raise TypeError(f"t has type {t.dtype}, but the x of the fit was of another kind")
    shape = None
    if t.ndim == 0 or (like.ndim == 0 and t.ndim > 1):
        t, shape = t.reshape(-1), t.shape
    k = t.shape[axis] if t.ndim > like.ndim else t.shape[-1]
    result_shape = list(like.shape)
    result_shape.insert(like.ndim + 1 + axis, k)
    t = along_sites(t, "t", tuple(result_shape), axis, k, of="the result")
    return Points(coordinates.split(t, like.dtype), axis, shape)
