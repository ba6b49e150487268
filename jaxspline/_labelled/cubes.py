"""Run a fit over a DataArray, in memory or a chunk at a time."""

from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxspline._extras import require
from jaxspline._inputs import arrays
from jaxspline._inputs.alignment import covers
from jaxspline._inputs.containers import fill_values
from jaxspline._inputs.units import Units
from jaxspline._labelled import common

_POINTS, _INTERVALS = "jaxspline_points", "jaxspline_intervals"  # dimensions of our own


class _Operand:
    """Stands in the options for a DataArray, of which each chunk gets its own part."""

    def __init__(self, position: int) -> None:
        self.position = position


class _Call(NamedTuple):
    whole_fit: bool
    units: Units
    x: np.ndarray
    options: dict[str, Any]
    dtype: np.dtype
    is_lazy: bool


def run_cube(
    whole_fit: bool, data: Any, dim: Hashable, time_unit: str, options: dict[str, Any]
) -> list[Any]:
    """As `common.run`, in DataArrays."""
    xr = require("xarray", "xarray")
    labels = data.indexes[dim] if getattr(data[dim].dtype, "tz", None) else data[dim].to_numpy()
    sites, at = common.Sites(labels, f"the coordinate {dim!r}", time_unit), options["at"]
    operands, core_dims = [_unfilled(data, np.nan)], [[dim]]
    at_dim = _dim_of_points(at, data, dim)

    def as_operand(name: str, value: Any) -> Any:
        if common.is_place(name):
            _compare_units(value, data[dim], name)
            points = sites.points(value, name)
            value = (
                xr.DataArray(points, value.coords, value.dims) if hasattr(value, "dims") else points
            )
        value = _labelled(value, name, data, dim, at_dim)
        if not isinstance(value, xr.DataArray):
            return value
        operands.append(_in_order_of(_unfilled(value, 0 if name == "weights" else np.nan), data))
        core_dims.append([d for d in (dim, _POINTS, _INTERVALS) if d in value.dims])
        return _Operand(len(operands) - 1)

    options = common.map_numbers(as_operand, options)
    is_lazy = any(operand.chunks for operand in operands)
    if is_lazy and options.get("pooled"):
        raise ValueError(
            "pooled=True would pool each chunk on its own; choose lam on a sample, and state it"
        )
    weights = options.get("weights")
    weights = operands[weights.position] if isinstance(weights, _Operand) else weights
    dtype = arrays.working_dtype(sites.x, data, weights if hasattr(weights, "dtype") else None)
    along, sizes = dim, {}
    if at is not None:
        along, sizes = _POINTS, {_POINTS: operands[options["at"].position].sizes[_POINTS]}
    curves, others = 1 + whole_fit, whole_fit * len(common.STATISTICS)
    results = xr.apply_ufunc(
        partial(_run_block, _Call(whole_fit, sites.units, sites.x, options, dtype, is_lazy)),
        *map(_with_whole_series, operands, core_dims),
        input_core_dims=core_dims,
        output_core_dims=[[along]] * curves + [[]] * others,
        dask="parallelized",
        output_dtypes=[*[dtype] * (curves + others - whole_fit), *[np.int32] * whole_fit],
        dask_gufunc_kwargs={"output_sizes": sizes},
        keep_attrs=True,
    )
    finished = []
    for result in results if whole_fit else [results]:
        result = result.transpose(
            *(along if d == dim else d for d in data.dims), ..., missing_dims="ignore"
        )
        result.attrs = {}
        finished.append(
            _with_points(result, at, data[dim], at_dim) if _POINTS in result.dims else result
        )
    return finished


def _dim_of_points(at: Any, data: Any, dim: Hashable) -> Hashable | None:
    """The dimension along which the result lists the points, unless each series has only one."""
    if not hasattr(at, "dims"):
        if np.ndim(at) > 1:
            raise ValueError("at must be one point, a sequence of them, or a DataArray")
        return dim if np.ndim(at) else None
    own = [d for d in at.dims if d == dim or d not in data.dims]
    if len(own) > 1:
        raise ValueError(f"at may have one dimension of its own, not {own}")
    return own[0] if own else None


def _with_points(result: Any, at: Any, coordinate: Any, at_dim: Hashable | None) -> Any:
    result = result.squeeze(_POINTS) if at_dim is None else result.rename({_POINTS: at_dim})
    dim = coordinate.name
    if hasattr(at, "dims"):
        result = result.assign_coords({k: v for k, v in at.coords.items() if k != dim})
        if dim in at.dims and at.ndim > 1:
            return result
        labels: Any = at.dims, at.data
    else:
        is_text = coordinate.dtype.kind == "M" and np.asarray(at).dtype.kind == "U"
        labels = np.asarray(at, "datetime64") if is_text else at
        labels = labels if at_dim is None else (dim, labels)
    result = result.assign_coords({dim: labels})
    result[dim].attrs = {k: v for k, v in coordinate.attrs.items() if k != "bounds"}
    return result


def _compare_units(points: Any, coordinate: Any, name: str) -> None:
    own, other = (getattr(a, "attrs", {}).get("units") for a in (points, coordinate))
    if own and other and own != other:
        raise ValueError(
            f"{name} is in {own}, but the coordinate {coordinate.name!r} is in {other}"
        )


def _labelled(value: Any, name: str, data: Any, dim: Hashable, at_dim: Hashable | None) -> Any:
    """A DataArray whose dimension along the sites, if any, is one that `run_cube` knows."""
    xr = require("xarray", "xarray")
    if not isinstance(value, xr.DataArray):
        if name == "at":
            return xr.DataArray(np.atleast_1d(value), dims=[_POINTS])
        if np.ndim(value) <= (name in common.ALONG_SITES):
            return value
        value = _following_dims(
            arrays.as_array(value, name, temporal=True, masked=0 if name == "weights" else np.nan),
            name,
            data,
            dim,
        )
    if name == "weights":
        return value if dim in value.dims else value.broadcast_like(data[dim])
    if name not in common.ALONG_SITES:
        if dim in value.dims:
            raise ValueError(
                f"{name} has one value for each series, so it cannot run along {dim!r}"
            )
        return value
    own = [d for d in value.dims if d == dim or d not in data.dims] if name != "at" else [at_dim]
    value = value.drop_vars([k for k, c in value.coords.items() if k == dim or {*own} & {*c.dims}])
    if own == [None]:
        return value.expand_dims(_POINTS)
    if len(own) != 1:
        raise ValueError(f"roughness needs one dimension for the intervals, but has {value.dims}")
    return value.rename({own[0]: _POINTS if name == "at" else _INTERVALS})


def _following_dims(value: np.ndarray, name: str, data: Any, dim: Hashable) -> Any:
    """A plain array's axes are the data's, or else those with the sites last."""
    others, sizes = [d for d in data.dims if d != dim], dict(data.sizes)
    sizes[dim] -= name == "roughness"
    for dims in (
        (list(data.dims), [*others, dim])
        if name in common.ALONG_SITES
        else (others[-value.ndim :],)
    ):
        pairs = list(zip(dims, value.shape, strict=False))
        if len(dims) == value.ndim and all(
            size == sizes[d] or (size == 1 and d != dim) for d, size in pairs
        ):
            shared = [d for d, size in pairs if size != sizes[d]]
            return require("xarray", "xarray").DataArray(value, dims=dims).squeeze(shared)
    raise ValueError(
        f"{name} has shape {value.shape}, which does not fit the data's {dict(data.sizes)}"
    )


def _unfilled(array: Any, blank: float) -> Any:
    for fill in fill_values(array, array.dtype):
        array = array.where(array != fill, blank)
    return array


def _in_order_of(value: Any, data: Any) -> Any:
    for name in value.indexes.keys() & data.indexes.keys() & {*value.dims}:
        have, want = value.indexes[name], data.indexes[name]
        if not have.equals(want) and covers(have, want):
            value = value.reindex({name: want})
    return value


def _with_whole_series(array: Any, core_dims: list[Hashable]) -> Any:
    if all(len(array.chunksizes.get(dim, ())) <= 1 for dim in core_dims):
        return array
    return array.chunk({name: -1 if name in core_dims else "auto" for name in array.dims})


def _run_block(call: _Call, y: Any, *blocks: Any) -> Any:
    batches = [y.shape[:-1]]

    def from_block(name: str, value: Any) -> Any:
        if not isinstance(value, _Operand):
            return value
        block = blocks[value.position - 1]
        batches.append(block.shape[: block.ndim - (name in common.ALONG_SITES)])
        return block

    def with_rank(name: str, value: Any) -> Any:
        has_series = name in common.ALONG_SITES and np.ndim(value) > 1
        return value.reshape((1,) * (y.ndim - value.ndim) + value.shape) if has_series else value

    options, y = common.map_numbers(from_block, call.options), arrays.as_array(y, "y")
    y = np.broadcast_to(y, np.broadcast_shapes(*batches) + y.shape[-1:])
    if call.dtype == np.float64:
        y = y.astype(float, copy=False)
    if call.is_lazy and options.get("workers") is None:
        options["workers"] = 1  # dask has threads of its own
    with jax.enable_x64(call.dtype == np.float64):
        found = common.run(
            call.whole_fit,
            call.units,
            call.x,
            y,
            common.map_numbers(with_rank, options),
            call.is_lazy,
        )
    found = [a.astype(call.dtype, copy=False) if a.dtype.kind == "f" else a for a in found]
    return tuple(found) if call.whole_fit else found[0]
