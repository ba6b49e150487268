"""Check x, y, the weights and the roughness, and bring them to the working type."""

from typing import Any

import numpy as np

from jaxspline._inputs import arrays, coordinates
from jaxspline._inputs.alignment import aligned
from jaxspline._inputs.arrays import AnyArray, is_infinite, refuse, warn
from jaxspline._inputs.frame import Frame
from jaxspline._inputs.shapes import along_sites
from jaxspline._inputs.units import Units
from jaxspline._model import Data, Design

_ADVICE = "must not be infinite (mark a missing point with NaN)"


def read_data(x: Any, y: Any, weights: Any, roughness: Any, axis: Any) -> tuple[Data, Frame]:
    given_y, y = y, arrays.as_array(y, "y")
    if y.ndim == 0:
        raise ValueError("y is a scalar; it must hold at least one series")
    axis = arrays.from_end(axis, y.ndim, "y")
    given_x, given_weights = (
        aligned(x, given_y, "x", axis),
        aligned(weights, given_y, "weights", axis),
    )
    x, n = arrays.as_array(given_x, "x", temporal=True, keeps_unit=True), y.shape[axis]
    if n == 0 or (x.size == 0 and y.size > 0):
        raise ValueError(f"the data are empty: x has shape {x.shape} and y has shape {y.shape}")
    if weights is not None:
        weights = arrays.as_array(given_weights, "weights", masked=0)
    dtype = _working_dtype((given_x, x), (given_y, y), (given_weights, weights))

    units = Units.of(given_x, x)
    if not units.kind:
        refuse(x, is_infinite, f"x {_ADVICE}")
        arrays.check_range(x, dtype, "x")
    x = along_sites(x, "x", y.shape, axis, n)
    refuse(y, is_infinite, f"y {_ADVICE}")
    weights = _checked_weights(weights, dtype, y.shape, axis, "y")
    if roughness is not None:
        roughness = aligned(roughness, given_y, "roughness", axis)
        roughness = arrays.cast(arrays.as_array(roughness, "roughness"), dtype, "roughness")
        refuse(
            roughness, lambda r: ~(r > 0) | is_infinite(r), "roughness must be positive and finite"
        )
        roughness = along_sites(roughness, "roughness", y.shape, axis, n - 1)
    y = arrays.move_axis(y, axis, -1)
    x, origin = _localised(x, y, weights, dtype)
    return Data(Design(x, weights, roughness), *_levelled(y, weights, dtype)), Frame(
        origin, axis, units
    )


def read_values(values: Any, weights: Any, axis: Any) -> tuple[AnyArray, AnyArray, int]:
    """Series without sites, and their weights, laid out as those of a fit are."""
    given, values = values, arrays.as_array(values, "values", keeps_unit=True)
    axis = arrays.from_end(axis, values.ndim, "values")
    if values.shape[axis] == 0:
        raise ValueError(f"values is empty: it has shape {values.shape}")
    if values.shape[axis] == 1 and values.size > 1:
        warn(f"values holds {values.size} series; each has length 1, so check `axis`")
    given_weights = aligned(weights, given, "weights", axis)
    if weights is not None:
        weights = arrays.as_array(given_weights, "weights", masked=0, keeps_unit=True)
    dtype = _working_dtype((given, values), (given_weights, weights))
    refuse(values, is_infinite, "values must not be infinite")
    weights = _checked_weights(weights, dtype, values.shape, axis, "values")
    values = arrays.move_axis(arrays.cast(values, dtype, "values"), axis, -1)
    if isinstance(values, np.ndarray) and isinstance(weights, np.ndarray):
        needed = np.where(np.isnan(values), 0, weights)
        refuse(needed, np.isnan, "weights must not be NaN where there is a value")
    return values, weights, axis


def _working_dtype(*pairs: tuple[Any, AnyArray]) -> np.dtype:
    """Of arguments as given and as read. Only the first still shows that a type is weak."""
    return arrays.working_dtype(*(a if getattr(a, "weak_type", False) else b for a, b in pairs))


def _checked_weights(
    weights: AnyArray | None, dtype: np.dtype, shape: tuple[int, ...], axis: int, of: str
) -> AnyArray | None:
    if weights is None:
        return None
    weights = arrays.cast(weights, dtype, "weights")
    refuse(weights, lambda w: (w < 0) | is_infinite(w), "weights must be finite and not negative")
    return along_sites(weights, "weights", shape, axis, shape[axis], of)


def _localised(x: AnyArray, y: AnyArray, weights: AnyArray, dtype: np.dtype) -> Any:
    """x from its origin, and that origin: an observed site, if that saves digits."""
    local, origin = coordinates.localise(x, dtype)
    if not coordinates.is_blurred(x, local):
        return local, origin
    observed = np.ones(x.shape, bool)
    if isinstance(y, np.ndarray):
        seen = ~np.isnan(y) & (weights > 0 if isinstance(weights, np.ndarray) else True)
        observed = seen.any(
            tuple(k for k, size in enumerate(x.shape[:-1]) if size == 1), keepdims=True
        )
    local, origin = coordinates.localise(x, dtype, observed)
    if coordinates.is_blurred(x, np.where(observed, local, np.nan)):
        warn(
            f"x spans too wide a range for {dtype} to keep its gaps, so close sites move or merge; "
            "enable x64 with jax.enable_x64, and give y in float64"
        )
    return local, origin


def _levelled(y: AnyArray, weights: AnyArray, dtype: np.dtype) -> tuple[AnyArray, AnyArray]:
    """y less its level, and that level: the value nearest 0, if y is about to lose digits."""
    is_wider = y.dtype.itemsize > dtype.itemsize or (
        y.dtype.kind in "iu" and y.dtype.itemsize == dtype.itemsize
    )
    if not (isinstance(y, np.ndarray) and is_wider and dtype == np.float32):
        return arrays.cast(y, dtype, "y"), np.zeros((1,) * (y.ndim - 1), dtype)
    y = y.astype(float, copy=False)
    arrays.check_range(y, dtype, "y")
    counted = np.where(weights > 0, y, np.nan) if isinstance(weights, np.ndarray) else y
    low, high = np.fmin.reduce(counted, axis=-1), np.fmax.reduce(counted, axis=-1)
    level = np.where(low > 0, low, np.where(high < 0, high, 0)).astype(dtype)
    return np.subtract(y, level[..., None], out=np.empty_like(y, dtype), casting="unsafe"), level
