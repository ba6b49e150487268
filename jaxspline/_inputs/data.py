"""Check x, y, the weights and the roughness, and bring them to the working type."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxspline._inputs import arrays, coordinates
from jaxspline._inputs.alignment import aligned
from jaxspline._inputs.arguments import Arguments
from jaxspline._inputs.arrays import AnyArray, is_infinite, refuse, warn
from jaxspline._inputs.frame import Frame
from jaxspline._inputs.shapes import along_sites, for_each_series
from jaxspline._inputs.units import Units
from jaxspline._model import Data, Design

Each = Callable[..., AnyArray]  # reads an option that has one value, or one for each series

_ADVICE = "must not be infinite (mark a missing point with NaN)"


def read_data(given: Arguments) -> tuple[Data, Frame, Each]:
    x = given.x
    weights = given.weights
    roughness = given.roughness
    axis = given.axis
    given_y = given.y
    y = arrays.as_array(given_y, "y")
    if y.ndim == 0:
        raise ValueError("y is a scalar; it must hold at least one series")
    axis = arrays.from_end(axis, y.ndim, "y")
    given_x = aligned(x, given_y, "x", axis)
    given_weights = aligned(weights, given_y, "weights", axis)
    x = arrays.as_sites(given_x, "x")
    n = y.shape[axis]
    if n == 0 or (x.size == 0 and y.size > 0):
        raise ValueError(f"the data are empty: x has shape {x.shape} and y has shape {y.shape}")
    if weights is not None:
        weights = arrays.as_weights(given_weights)
    dtype = _working_dtype((given_x, x), (given_y, y), (given_weights, weights))

    units = given.units or Units.of(given_x, x)
    if not units.kind:
        refuse(x, is_infinite, f"x {_ADVICE}")
        arrays.check_range(x, dtype, "x")
    x = along_sites(x, "x", y.shape, axis, n)
    refuse(y, is_infinite, f"y {_ADVICE}")
    weights = _checked_weights(weights, dtype, y.shape, axis, "y")
    if roughness is not None:
        roughness = aligned(roughness, given_y, "roughness", axis)
        roughness = arrays.cast(
            arrays.as_array(roughness, "roughness", is_y=False), dtype, "roughness"
        )
        refuse(
            roughness, lambda r: ~(r > 0) | is_infinite(r), "roughness must be positive and finite"
        )
        roughness = along_sites(roughness, "roughness", y.shape, axis, n - 1)
    y = arrays.move_axis(y, axis, -1)
    each = partial(_each, given_y, axis, y.shape[:-1], dtype)

    design = Design(None, weights, roughness)
    cycle = None
    if given.cycle is not None:
        if given.units is None:
            units.advise(given.cycle, "cycle", x)
        cycle = each(given.cycle, "cycle", units.length, cast=False)
        refuse(cycle, is_infinite, "cycle must be finite")
        design = design._replace(cycle=cycle.astype(dtype))
    if cycle is not None and arrays.is_on_host(x, cycle):
        parts = coordinates.in_three(cycle * units.scale, dtype)
        frame = Frame(coordinates.earliest(x, dtype), axis, units, parts)
        design = design._replace(
            x=frame.localised(x), x_rounding=_rounding_of_phases(x, cycle, units).astype(dtype)
        )
    else:
        local, origin, remainder = _localised(x, y, weights, dtype, units.scale)
        design = design._replace(x=local, remainder=remainder if cycle is None else None)
        frame = Frame(origin, axis, units)
    return Data(design, *_levelled(design.x, y, weights, dtype)), frame, each


def _each(
    y: Any,
    axis: int,
    batch: tuple[int, ...],
    dtype: np.dtype,
    value: Any,
    name: str,
    read: Callable[[Any, str], AnyArray],
    cast: bool = True,
) -> AnyArray:
    value = for_each_series(
        read(aligned(value, y, name, axis, along_sites=False), name), name, batch
    )
    if not cast:
        return value
    with np.errstate(over="ignore"):
        return value.astype(dtype)


def _rounding_of_phases(x: np.ndarray, cycle: np.ndarray, units: Units) -> np.ndarray:
    """How far apart the rounding of x, and of the cycle, may leave phases that are one."""
    is_float = x.dtype.kind == "f"
    reach = x
    if not is_float:
        reach = coordinates.localise(x, np.dtype(float))[0] / units.scale
    rounding = 2 * float(jnp.finfo(x.dtype if is_float else float).eps)
    return np.minimum(rounding * np.fmax.reduce(abs(reach), -1, initial=0), cycle / 1000)


def read_values(values: Any, weights: Any, axis: Any) -> tuple[AnyArray, AnyArray, int]:
    """Series without sites, and their weights, laid out as those of a fit are."""
    given = values
    values = arrays.as_array(values, "values", keeps_unit=True)
    axis = arrays.from_end(axis, values.ndim, "values")
    if values.shape[axis] == 0:
        raise ValueError(f"values is empty: it has shape {values.shape}")
    if values.shape[axis] == 1 and values.size > 1:
        warn(f"values holds {values.size} series; each has length 1, so check `axis`")
    given_weights = aligned(weights, given, "weights", axis)
    if weights is not None:
        weights = arrays.as_weights(given_weights, keeps_unit=True)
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


def _localised(
    x: AnyArray, y: AnyArray, weights: AnyArray, dtype: np.dtype, unit: float
) -> tuple[AnyArray, coordinates.Parts, np.ndarray | None]:
    """x from its origin; that origin; and what narrowing took off x, if the fit needs that."""

    def measured(eligible: AnyArray = True) -> tuple[AnyArray, coordinates.Parts]:
        local, origin = coordinates.localise(x, dtype, eligible)
        return (local if unit == 1 else local / unit), origin

    def rounding_of(local: np.ndarray, origin: coordinates.Parts) -> coordinates.Rounding:
        exact = coordinates.elapsed(x, [part[..., None] for part in origin])
        return coordinates.Rounding(exact / unit, local)

    local, origin = measured()
    if not coordinates.is_narrowed(x, local):
        return local, origin, None
    rounding = rounding_of(local, origin)
    if rounding.distorts_steps():  # an observed site, as the origin, may save digits
        observed = _observed_sites(x, y, weights)
        local, origin = measured(observed)
        rounding = rounding_of(local, origin)
        if rounding_of(np.where(observed, local, np.nan), origin).merges_sites():
            warn(
                f"x spans too wide a range for {dtype} to keep its gaps, so close sites merge; "
                "enable x64 with jax.enable_x64, and give y in float64"
            )
    return local, origin, rounding.remainder if rounding.costs_accuracy() else None


def _observed_sites(x: np.ndarray, y: AnyArray, weights: AnyArray) -> np.ndarray:
    """Shaped like x: whether any series that shares a site has an observation there."""
    if not isinstance(y, np.ndarray):
        return np.ones(x.shape, bool)
    seen = ~np.isnan(y) & (weights > 0 if isinstance(weights, np.ndarray) else True)
    return seen.any(tuple(k for k, size in enumerate(x.shape[:-1]) if size == 1), keepdims=True)


def _levelled(x: AnyArray, y: AnyArray, weights: AnyArray, dtype: np.dtype) -> Any:
    """y less its level, and that level: the observed value nearest 0, if y is to lose digits."""
    is_wider = y.dtype.itemsize > dtype.itemsize - (y.dtype.kind in "iu")
    if not (isinstance(y, np.ndarray) and is_wider and dtype == np.float32):
        return arrays.cast(y, dtype, "y"), np.zeros((1,) * (y.ndim - 1), dtype)
    y = y.astype(float, copy=False)
    arrays.check_range(y, dtype, "y")
    counted = np.where(weights > 0, y, np.nan) if isinstance(weights, np.ndarray) else y
    if isinstance(x, np.ndarray) and np.isnan(x).any():
        counted = np.where(np.isnan(x), np.nan, counted)
    level = nearest_to_zero(counted).astype(dtype)
    return np.subtract(y, level[..., None], out=np.empty_like(y, dtype), casting="unsafe"), level


def nearest_to_zero(y: np.ndarray) -> np.ndarray:
    """Within the range of each series. NaN is skipped."""
    low, high = (ufunc.reduce(y, axis=-1, initial=np.nan) for ufunc in (np.fmin, np.fmax))
    return np.where(low > 0, low, np.where(high < 0, high, 0))
