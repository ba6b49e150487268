"""From whatever the caller passed to an array of numbers or dates, and checks on its values."""

import datetime
import numbers
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

AnyArray = Any  # a NumPy array on the host, or a JAX array, traced or not

SMALL = 2**20  # elements; work on fewer is cheaper than a compilation


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def namespace(*arrays: AnyArray) -> ModuleType:
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def is_temporal(array: AnyArray) -> bool:
    return array.dtype.kind in "mM"


def as_array(value: Any, name: str, *, temporal: bool = False, masked: float = np.nan) -> AnyArray:
    """Stay on the host unless the value is traced, large or placed on a device on purpose."""
    if isinstance(value, jax.Array):
        on_host = not is_traced(value) and not value.committed and value.size <= SMALL
        array = np.asarray(value) if on_host else value
    else:
        try:
            array = _from_host(value, masked)
        except jax.errors.TracerArrayConversionError:
            array = jnp.asarray(value)
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(
                f"{name} is not a rectangular array of real numbers: {error}. "
                "Mark missing values, and pad short series, with NaN"
            ) from None
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex; smooth the real and imaginary parts as two series")
    if is_temporal(array) and not temporal:
        raise TypeError(f"{name} must hold numbers, not dates or durations ({array.dtype})")
    if not (array.dtype.kind in "biumM" or jnp.issubdtype(array.dtype, jnp.floating)):
        kind_name = "strings" if array.dtype.kind in "SUT" else "values"
        raise TypeError(f"{name} must hold real numbers, not {kind_name} of type {array.dtype}")
    return array


def _from_host(value: Any, masked: float) -> np.ndarray:
    if getattr(getattr(value, "dtype", None), "tz", None) is not None:  # pandas, with a time zone
        return np.asarray(value.to_numpy(dtype=f"datetime64[{value.dtype.unit}]"))
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        value = np.ma.stack(value)
    array = np.asarray(value)
    if array.dtype == object:
        array = _from_objects(array)
    if np.ma.is_masked(value) and np.ma.isMaskedArray(value) and array.dtype.kind not in "SUT":
        blank = np.array("NaT", array.dtype) if is_temporal(array) else masked
        array = np.where(value.mask, blank, array)
    return array


def _from_objects(array: np.ndarray) -> np.ndarray:
    items = [_from_object(item) for item in array.flat]
    example: Any = next((item for item in items if item is not None), np.nan)
    is_time = isinstance(example, np.datetime64 | np.timedelta64)
    blank = np.array("NaT", example.dtype)[()] if is_time else np.nan
    converted = np.array([blank if item is None else item for item in items])
    if converted.dtype == object:
        raise TypeError("it mixes numbers and dates")
    return converted.reshape(array.shape)


def _from_object(item: Any) -> Any:
    if item is None or type(item).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(item, np.datetime64 | np.timedelta64):
        return item
    if hasattr(item, "to_timestamp"):  # a pandas Period
        item = item.to_timestamp()
    if isinstance(item, datetime.date | datetime.timedelta) and hasattr(item, "asm8"):
        return item.asm8  # pandas keeps nanoseconds here
    if isinstance(item, datetime.datetime) and item.tzinfo is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(item, datetime.date):
        return np.datetime64(item)
    if isinstance(item, datetime.timedelta):
        return np.timedelta64(item)
    if isinstance(item, numbers.Number | np.bool_):
        return float(item)  # type: ignore[arg-type]
    raise TypeError(f"it holds {'strings' if isinstance(item, str) else 'objects'} like {item!r}")


def working_dtype(*arrays: AnyArray | None) -> np.dtype:
    """The widest float among the arrays, as far as JAX's x64 setting allows; at least float32."""
    floats = [a for a in arrays if a is not None and jnp.issubdtype(a.dtype, jnp.floating)]
    strong = [a for a in floats if not getattr(a, "weak_type", False)]
    is_narrow = strong and all(a.dtype.itemsize <= 4 for a in strong)
    return jax.dtypes.canonicalize_dtype(np.float32 if is_narrow else np.float64)


def cast(array: AnyArray, dtype: np.dtype, name: str) -> AnyArray:
    """Convert to the working type, refusing data that would overflow or vanish in it."""
    if (
        isinstance(array, np.ndarray)
        and array.dtype.kind == "f"
        and array.itemsize > dtype.itemsize
    ):
        peak, limits = abs(array).max(where=np.isfinite(array), initial=0), np.finfo(dtype)
        if peak > limits.max or 0 < peak < limits.tiny / limits.eps:
            raise ValueError(
                f"{name} has magnitude {peak:.3g}, outside the range of {dtype}; "
                "rescale it, or enable float64 with jax.enable_x64"
            )
    if isinstance(array, np.ndarray):
        return array.astype(dtype, copy=False)
    return array.astype(dtype)


def as_floats(value: Any, name: str) -> AnyArray:
    """An option as floats: in float64 while it is on the host, so that it keeps all its digits."""
    array = as_array(value, name)
    return array.astype(float if isinstance(array, np.ndarray) else working_dtype(array))


def refuse(array: AnyArray, is_bad: Callable[[AnyArray], AnyArray], message: str) -> None:
    """Raise if a concrete array has a bad value. A traced one becomes a status instead."""
    if isinstance(array, jax.Array):
        with jax.core.eval_context():  # a constant inside jit is checked now, not traced
            if is_traced(array) or not is_bad(array).any():
                return
    else:
        bad = is_bad(array)
        if not bad.any():
            return
        index = tuple(int(i) for i in np.argwhere(bad)[0])
        place = f" at index {index[0] if len(index) == 1 else index}" if index else ""
        message += f", but got {array[index]}{place}"
    raise ValueError(message)


def is_infinite(array: AnyArray) -> AnyArray:
    return namespace(array).isinf(array)


def from_end(axis: Any, ndim: int, name: str) -> int:
    """An axis counted from the end, where it stays when `vmap` adds axes in front."""
    if isinstance(axis, bool) or not isinstance(axis, numbers.Integral):
        raise TypeError(f"axis must be an integer, not {axis!r}")
    if not -ndim <= int(axis) < ndim:
        raise ValueError(f"axis={axis} is out of range: {name} has {ndim} dimension(s)")
    return int(axis) % ndim - ndim


def move_axis(array: AnyArray, source: int, destination: int) -> AnyArray:
    return array if source == destination else namespace(array).moveaxis(array, source, destination)


def to_device(tree: Any) -> Any:
    """Host arrays are copied, since on a CPU JAX would share memory that the caller can change."""
    return jax.tree.map(
        lambda a: a if isinstance(a, jax.Array) else jax.device_put(np.array(a)), tree
    )
