"""From whatever the caller passed to an array of numbers or dates, and checks on its values."""

import math
import numbers
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, wraps
from typing import Any, Literal, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Device
from jax.extend.core import get_opaque_trace_state

from jaxspline._backend.primitive import check_shape
from jaxspline._backend.sharding import has_several_devices
from jaxspline._inputs import containers
from jaxspline._numerics.logs import AnyArray as AnyArray
from jaxspline._numerics.logs import namespace as namespace

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Tree = TypeVar("_Tree")
_ALIGNMENT = 64  # bytes; JAX takes over host memory that is so aligned, and copies any other
_SLOW_TO_CHECK = 2**18  # values; a bad one among them will show in a status anyway
_postponed: ContextVar[list[Callable[[], None]] | None] = ContextVar("postponed", default=None)
_is_quiet = ContextVar("is_quiet", default=False)

with jax.core.eval_context():
    _NOT_TRACING = get_opaque_trace_state()


class Typed(Protocol):
    """An array of any package."""

    @property
    def dtype(self) -> np.dtype: ...


def is_traced(*values: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def is_tracing() -> bool:
    """Whether this code runs inside a transformation, such as `jit` or `grad`."""
    return get_opaque_trace_state() != _NOT_TRACING


def is_temporal(array: AnyArray) -> bool:
    return array.dtype.kind in "mM"


def is_on_host(*values: object) -> bool:
    return not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values))


def is_host(device: Device) -> bool:
    """Whether NumPy can see an array on this device without a copy, and without waiting."""
    return device.platform == "cpu"


def on_host(array: AnyArray) -> AnyArray:
    """As NumPy, unless it is traced, on an accelerator, or placed on a device on purpose."""
    if not isinstance(array, jax.Array) or isinstance(array, jax.core.Tracer):
        return array
    is_placed = (array.committed and has_several_devices()) or len(array.devices()) > 1
    return array if is_placed or not is_host(array.device) else fetched(array)


def fetched(array: jax.Array) -> np.ndarray:
    """Wait first, so that a failed allocation raises an error. NumPy's own wait would abort."""
    return np.asarray(array.block_until_ready())


def shared_once(array: AnyArray) -> AnyArray:
    """A batch of series, or only the first if they are on the host and all the same."""
    if not isinstance(array, np.ndarray) or array.size <= array.shape[-1]:
        return array
    first = array[(slice(0, 1),) * (array.ndim - 1)]
    return first if ((array == first) | (array != array) & (first != first)).all() else array


def as_array(
    value: object,
    name: str,
    *,
    temporal: bool = False,
    masked: float = np.nan,
    keeps_unit: bool = False,
    exact: bool = False,
    is_y: bool = True,
) -> AnyArray:
    """`keeps_unit` says that the caller will see to the unit of a quantity. See `to_numpy` too."""
    if type(value) is float or (type(value) is np.ndarray and value.dtype.kind == "f"):
        return np.asarray(value)
    if isinstance(value, jax.Array):
        check_shape(value)
        array = on_host(value)
    else:
        try:
            array = containers.to_numpy(value, masked, exact, is_y)
        except jax.errors.TracerArrayConversionError:
            array = jnp.asarray(value)
        except TypeError as error:
            raise TypeError(f"{name} is not an array of real numbers: {error}") from None
        except ValueError as error:
            raise ValueError(
                f"{name} is not a rectangular array of real numbers: {error}. "
                "Mark missing values, and pad short series, with NaN"
            ) from None
        if not keeps_unit and (unit := containers.unit_of(value)):
            warn(f"{name} is in {unit}, which is dropped: its bare numbers are used")
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex; smooth the real and imaginary parts as two series")
    if is_temporal(array) and not temporal:
        raise TypeError(f"{name} must hold numbers, not dates or durations ({array.dtype})")
    if array.dtype.kind in "SUT":
        remedy = (
            "parse dates first, as pandas.to_datetime does" if temporal else "convert them first"
        )
        raise TypeError(f"{name} must hold real numbers, not strings; {remedy}")
    if not (array.dtype.kind in "biufmM" or jnp.issubdtype(array.dtype, jnp.floating)):
        raise TypeError(f"{name} must hold real numbers, not values of type {array.dtype}")
    return array


def as_sites(value: object, name: str, keeps_unit: bool = True) -> AnyArray:
    """Positions along x: numbers or times, with all their digits."""
    return as_array(value, name, temporal=True, keeps_unit=keeps_unit, exact=True, is_y=False)


def as_weights(value: object, keeps_unit: bool = False) -> AnyArray:
    return as_array(value, "weights", masked=0, keeps_unit=keeps_unit, is_y=False)


def working_dtype(*arrays: Typed | None) -> np.dtype:
    """The widest float among the arrays, as far as JAX's x64 setting allows; at least float32."""
    floats = [a for a in arrays if a is not None and a.dtype.kind in "fV"]  # V is bfloat16's
    sizes = [a.dtype.itemsize for a in floats if not getattr(a, "weak_type", False)]
    is_narrow = max(sizes, default=8) <= 4
    return jax.dtypes.canonicalize_dtype(np.float32 if is_narrow else np.float64)


def check_range(array: AnyArray, dtype: np.dtype, name: str) -> None:
    """Refuse data that would overflow or vanish in the working type."""
    if (
        not isinstance(array, np.ndarray)
        or array.dtype.kind != "f"
        or array.itemsize <= dtype.itemsize
    ):
        return
    limits = np.finfo(dtype)
    peak = max(np.fmax.reduce(array, None, initial=0), -np.fmin.reduce(array, None, initial=0))
    if limits.max < peak < np.inf or 0 < peak < limits.tiny / limits.eps:
        raise ValueError(
            f"{name} has magnitude {peak:.3g}, outside the range of {dtype}; "
            "rescale it, or enable float64 with jax.enable_x64"
        )


def cast(array: AnyArray, dtype: np.dtype, name: str) -> AnyArray:
    check_range(array, dtype, name)
    return array.astype(dtype, copy=False) if isinstance(array, np.ndarray) else array.astype(dtype)


def narrowed(number: AnyArray, dtype: np.dtype) -> AnyArray:
    """An option in the working type. Unlike data, it may overflow to infinity."""
    with np.errstate(over="ignore"):
        return number.astype(dtype)


def as_floats(value: object, name: str) -> AnyArray:
    """An option as floats: in float64 while it is on the host, so that it keeps all its digits."""
    array = as_array(value, name)
    return array.astype(float if isinstance(array, np.ndarray) else working_dtype(array))


@contextmanager
def postponing() -> Iterator[list[Callable[[], None]]]:
    """Collect the checks on arrays that are large or on a device, instead of waiting for each."""
    checks: list[Callable[[], None]] = []
    token = _postponed.set(checks)
    try:
        yield checks
    finally:
        _postponed.reset(token)


def refuse(array: AnyArray, is_bad: Callable[[AnyArray], AnyArray], message: str) -> None:
    """Raise if a concrete array has a bad value. A traced one becomes a status instead."""
    if isinstance(array, jax.core.Tracer):
        return
    checks = _postponed.get()
    is_on_device = isinstance(array, jax.Array)
    if checks is not None and (is_on_device or array.size > _SLOW_TO_CHECK):
        checks.append(partial(refuse, array, is_bad, message))
        return
    if is_on_device:
        with jax.core.eval_context():  # a constant inside jit is checked now, not traced
            if not is_bad(array).any():
                return
    else:
        bad = is_bad(array)
        if not bad.any():
            return
        index = tuple(int(i) for i in np.argwhere(bad)[0])
        place = f" at index {index[0] if len(index) == 1 else index}" if array.size > 1 else ""
        message += f", but got {array[index]}{place}"
    raise ValueError(message)


def is_infinite(array: AnyArray) -> AnyArray:
    return namespace(array).isinf(array)


def from_end(axis: object, ndim: int, name: str) -> int:
    """An axis counted from the end, where it stays when `vmap` adds axes in front."""
    if isinstance(axis, bool) or not isinstance(axis, numbers.Integral):
        raise TypeError(f"axis must be an integer, not {axis!r}")
    if not -ndim <= int(axis) < ndim:
        raise ValueError(f"axis={axis} is out of range: {name} has {ndim} dimension(s)")
    return int(axis) % ndim - ndim


def move_axis(array: AnyArray, source: int, destination: int) -> AnyArray:
    return array if source == destination else namespace(array).moveaxis(array, source, destination)


def aligned_empty(
    shape: tuple[int, ...], dtype: np.dtype, order: Literal["C", "F"] = "C"
) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape, order=order)


def to_device(tree: Any) -> Any:
    """On a CPU, JAX may take over the memory of a host array, so nobody else may hold it."""
    return jax.tree.map(lambda a: a if isinstance(a, jax.Array) else jax.device_put(a), tree)


def copied_to_batch(tree: _Tree, like: AnyArray) -> _Tree:
    """Each leaf, broadcast over the batch that `like` has the shape of.

    It is a copy, because the caller might change its array, or donate it.
    """
    batch = like.shape

    def copied(array: AnyArray) -> AnyArray:
        shape = batch + array.shape[len(batch) :]
        if isinstance(array, jax.Array) or isinstance(like, jax.Array):
            return jnp.broadcast_to(array.copy(), shape)
        return np.array(array if array.shape == shape else np.broadcast_to(array, shape))

    return jax.tree.map(copied, tree)


def series_at(tree: _Tree, batch: tuple[int, ...], index: Any) -> _Tree:
    """The series that NumPy would pick from an array of the batch's shape. Leaves start with it."""
    xp = jnp if is_traced(index) else np
    rows = xp.arange(math.prod(batch)).reshape(batch)[index]

    def pick(leaf: AnyArray) -> AnyArray:
        leaf = leaf if xp is not np else on_host(leaf)
        return leaf.reshape(math.prod(batch), *leaf.shape[len(batch) :])[rows]

    return to_device(jax.tree.map(pick, tree))


def transfers_allowed(function: _Function) -> _Function:
    """Lift a caller's transfer guard, because options and padding are made on the host."""

    @wraps(function)
    def wrapper(*args: object, **kwargs: object) -> Any:
        if jax.config.jax_transfer_guard_host_to_device in (None, "allow"):
            return function(*args, **kwargs)
        with jax.transfer_guard("allow"):
            return function(*args, **kwargs)

    return wrapper  # type: ignore[return-value]


@contextmanager
def quietly() -> Iterator[None]:
    """Drop the package's warnings in this thread. Python's filters are shared by all threads."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


def warn(message: str) -> None:
    """Warn at the first caller outside this package."""
    if _is_quiet.get():
        return
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxspline."):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
