"""Check the data of a fit, and lay them out as (*batch, n)."""

from typing import Any, NamedTuple

import numpy as np

from jaxspline._inputs import arrays, coordinates
from jaxspline._inputs.arrays import AnyArray, is_infinite, refuse
from jaxspline._series.grid import Design


class Data(NamedTuple):
    """Arrays shared by the batch keep its rank, with axes of length 1."""

    design: Design
    y: AnyArray
    origin: coordinates.Parts
    axis: int  # where the caller had the sites, counted from the end
    time_kind: str  # NumPy's "M" for dates in x, "m" for durations, "" for numbers

    def for_each_series(self, value: AnyArray, name: str) -> AnyArray:
        batch = self.y.shape[:-1]
        shape = (1,) * (len(batch) - value.ndim) + value.shape
        if not _broadcasts(shape, batch):
            raise ValueError(
                f"{name} has shape {value.shape}, which does not broadcast to the batch shape "
                f"{batch}; give one value, or one for each series, or use jax.vmap to try several"
            )
        return value.reshape(shape)


def read_data(x: Any, y: Any, weights: Any, roughness: Any, axis: Any) -> Data:
    x, y = arrays.as_array(x, "x", temporal=True), arrays.as_array(y, "y")
    if y.ndim == 0:
        raise ValueError("y is a scalar; it must hold at least one series")
    axis = arrays.from_end(axis, y.ndim, "y")
    n = y.shape[axis]
    if n == 0 or (x.size == 0 and y.size > 0):
        raise ValueError(f"the data are empty: x has shape {x.shape} and y has shape {y.shape}")
    if weights is not None:
        weights = arrays.as_array(weights, "weights", masked=0)
    dtype = arrays.working_dtype(x, y, weights)

    time_kind = x.dtype.kind if arrays.is_temporal(x) else ""
    advice = "must not be infinite (mark a missing point with NaN)"
    if not time_kind:
        refuse(x, is_infinite, f"x {advice}")
    if x.dtype.kind == "f" and x.dtype.itemsize > dtype.itemsize:
        arrays.cast(x, dtype, "x")
    x, origin = coordinates.localise(along_sites(x, "x", y.shape, axis, n), dtype)
    refuse(y, is_infinite, f"y {advice}")
    weights = _checked_weights(weights, dtype, y.shape, axis, "y")
    if roughness is not None:
        roughness = arrays.cast(arrays.as_array(roughness, "roughness"), dtype, "roughness")
        refuse(
            roughness, lambda r: ~(r > 0) | is_infinite(r), "roughness must be positive and finite"
        )
        roughness = along_sites(roughness, "roughness", y.shape, axis, n - 1)
    y = arrays.move_axis(arrays.cast(y, dtype, "y"), axis, -1)
    return Data(Design(x, weights, roughness), y, origin, axis, time_kind)


def read_values(values: Any, weights: Any, axis: Any) -> tuple[AnyArray, AnyArray, int]:
    """Series without sites, and their weights, laid out as those of a fit are."""
    values = arrays.as_array(values, "values")
    axis = arrays.from_end(axis, values.ndim, "values")
    if values.shape[axis] == 0:
        raise ValueError(f"values is empty: it has shape {values.shape}")
    refuse(values, is_infinite, "values must not be infinite")
    if weights is not None:
        weights = arrays.as_array(weights, "weights", masked=0)
    dtype = arrays.working_dtype(values, weights)
    weights = _checked_weights(weights, dtype, values.shape, axis, "values")
    values = arrays.move_axis(arrays.cast(values, dtype, "values"), axis, -1)
    if isinstance(values, np.ndarray) and isinstance(weights, np.ndarray):
        needed = np.where(np.isnan(values), 0, weights)
        refuse(needed, np.isnan, "weights must not be NaN where there is a value")
    return values, weights, axis


def _checked_weights(
    weights: AnyArray | None, dtype: np.dtype, shape: tuple[int, ...], axis: int, of: str
) -> AnyArray | None:
    if weights is None:
        return None
    weights = arrays.cast(weights, dtype, "weights")
    refuse(weights, lambda w: (w < 0) | is_infinite(w), "weights must be finite and not negative")
    return along_sites(weights, "weights", shape, axis, shape[axis], of)


def along_sites(
    array: AnyArray, name: str, shape: tuple[int, ...], axis: int, length: int, of: str = "y"
) -> AnyArray:
    """An array given as (length,) or like y, with the sites moved last."""
    if array.shape == (length,):
        return array.reshape((1,) * (len(shape) - 1) + (length,))
    expected = (*shape[:axis], length, *shape[len(shape) + axis + 1 :])
    if _broadcasts(array.shape, expected) and array.shape[axis] == length:
        return arrays.move_axis(array, axis, -1)
    message = f"{name} has shape {array.shape} but {of} has shape {shape}"
    matches = [k for k, size in enumerate(shape) if array.shape == (size + length - shape[axis],)]
    if matches:
        raise ValueError(
            f"{message}, with series of length {shape[axis]}; did you mean axis={matches[0]}?"
        )
    shapes = " or ".join(map(str, dict.fromkeys([(length,), expected])))
    reason = "" if length == shape[axis] else ", one value for each interval between sorted sites"
    raise ValueError(f"{message}; {name} must have shape {shapes}{reason}")


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    return len(shape) == len(target) and all(
        a in (1, b) for a, b in zip(shape, target, strict=True)
    )
