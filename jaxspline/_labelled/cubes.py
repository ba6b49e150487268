"""Run a fit over a DataArray, in memory or a chunk at a time."""

import warnings
from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxspline._extras import import_extra
from jaxspline._inputs import arrays
from jaxspline._inputs.units import Units
from jaxspline._labelled import common, dims, jobs
from jaxspline._labelled.jobs import Batch, Job


class _Operand:
    """Stands in the options for a DataArray, of which each chunk gets its own part."""

    def __init__(self, position: int) -> None:
        self.position = position


class _CubeTask(NamedTuple):
    job: Job
    units: Units
    x: Any  # an array, or an operand
    options: dict[str, Any]
    dtype: np.dtype
    is_lazy: bool


def run_cube(
    job: Job, data: Any, dim: Hashable, x: Any, time_unit: str | None, options: dict[str, Any]
) -> dict[Any, Any]:
    """The job's results, as DataArrays."""
    xr = import_extra("xarray", "xarray")
    coordinate = _coordinate(data, dim, x)
    operands = [dims.unfilled(data, np.nan)]
    core_dims = [[dim]]
    name = f"the coordinate {coordinate.name!r}"
    if coordinate.ndim == 1 and not coordinate.variable.chunks:
        labels = coordinate.to_numpy() if coordinate.dtype == object else coordinate
        sites = common.SiteLabels(labels, name, time_unit)
        places = sites.x
    else:  # each chunk has its own part. Only objects need one value to show what they are.
        is_object = coordinate.dtype == object
        first = (0,) * coordinate.ndim
        sample = np.ravel(coordinate[first]) if is_object else np.empty(0, coordinate.dtype)
        sites = common.SiteLabels(sample, name, time_unit)
        places = _Operand(1)
        operands.append(dims.unfilled(coordinate, np.nan).reset_coords(drop=True).rename(None))
        core_dims.append([dim])
    at = sites.parsed(options.get("at"))
    options = sites.checked(options)
    at_dim = dims.dim_of_points(at, data, dim)

    def as_operand(name: str, value: Any) -> Any:
        if common.is_place(name):
            dims.compare_units(value, coordinate, name)
            points = sites.points(value, name)
            value = (
                xr.DataArray(points, value.coords, value.dims) if hasattr(value, "dims") else points
            )
        value = dims.labelled(value, name, data, dim, at_dim)
        if not isinstance(value, xr.DataArray):
            return value
        operands.append(
            dims.in_order_of(dims.unfilled(value, 0 if name == "weights" else np.nan), data)
        )
        core_dims.append([d for d in (dim, dims.POINTS, dims.INTERVALS) if d in value.dims])
        return _Operand(len(operands) - 1)

    options = common.map_numbers(as_operand, options)
    is_lazy = any(operand.variable.chunks for operand in operands)
    if is_lazy and options.get("pooled"):
        raise ValueError(
            "pooled=True would pool each chunk on its own; choose lam on a sample, and state it"
        )
    weights = options.get("weights")
    weights = operands[weights.position] if isinstance(weights, _Operand) else weights
    dtype = arrays.working_dtype(
        np.empty(0) if sites.units.kind else sites.x,
        data,
        weights if hasattr(weights, "dtype") else None,
    )
    call = _CubeTask(job, sites.units, places, options, dtype, is_lazy)
    order = list(data.dims)
    along = dim
    sizes = {}
    if at is not None:
        along = order[order.index(dim)] = dims.POINTS
        sizes[along] = operands[options["at"].position].sizes[along]
    operands = [*map(_with_whole_series, operands, core_dims)]
    finished = {}
    for key, result in _apply(call, sites, operands, core_dims, along, sizes).items():
        result = result.transpose(*order, ..., missing_dims="ignore")
        result.attrs = {}
        has_points = dims.POINTS in result.dims
        finished[key] = (
            dims.with_points(result, at, coordinate, dim, at_dim) if has_points else result
        )
    return finished


def _apply(
    call: _CubeTask,
    sites: common.SiteLabels,
    operands: list[Any],
    core_dims: Any,
    along: Any,
    sizes: Any,
) -> dict[Any, Any]:
    apply = partial(
        import_extra("xarray", "xarray").apply_ufunc, input_core_dims=core_dims, keep_attrs=True
    )
    is_reduction = call.job not in (jobs.smooth, jobs.fit)
    if is_reduction and not call.is_lazy:  # then nothing has to be known in advance
        found: dict[Any, np.ndarray] = {}

        def run(*blocks: Any) -> np.ndarray:
            found.update(_run_block(call, *blocks))
            return next(iter(found.values()))

        labels = apply(run, *operands)
        return {name: labels.copy(data=values) for name, values in found.items()}
    types = _result_types(call, sites)
    results = apply(
        partial(_as_outputs, call, types),
        *operands,
        output_core_dims=[[] if is_reduction or k not in jobs.CURVES else [along] for k in types],
        dask="parallelized",
        output_dtypes=list(types.values()),
        dask_gufunc_kwargs={"output_sizes": sizes, "allow_rechunk": True},
    )
    return dict(zip(types, results if len(types) > 1 else [results], strict=True))


def _coordinate(data: Any, dim: Hashable, x: Any) -> Any:
    if x is None:
        return data[dim]
    if not hasattr(x, "dims"):
        if not isinstance(x, Hashable) or x not in data.coords:
            raise ValueError(
                f"x must be a DataArray, or the name of one of the coordinates {list(data.coords)}"
            )
        x = data[x]
    if dim not in x.dims:
        raise ValueError(f"x must run along {dim!r}, but has the dimensions {x.dims}")
    return dims.in_order_of(x, data).rename(dim if x.name is None else x.name)


def _result_types(call: _CubeTask, sites: common.SiteLabels) -> dict[Any, np.dtype]:
    """Dask needs them in advance. A caller's function shows its own on a made-up series."""
    if call.job is jobs.smooth:
        return {"fitted": call.dtype}
    if call.job is jobs.fit:
        return dict.fromkeys(jobs.CURVES + jobs.STATISTICS, call.dtype) | {"status": np.dtype("i4")}
    x = sites.x
    if isinstance(call.x, _Operand):
        x = np.arange(16).astype(f"{sites.units.kind}8[D]" if sites.units.kind else call.dtype)
    options = {"lam": 1.0, "degree": call.options.get("degree", 3)}
    if not isinstance(call.options.get("cycle"), _Operand):
        options["cycle"] = call.options.get("cycle")
    y = np.sin(np.linspace(0, 3, len(x), dtype=call.dtype))[None]
    with jax.enable_x64(call.dtype == np.float64), warnings.catch_warnings(action="ignore"):
        return {k: v.dtype for k, v in call.job(Batch(x, y, options, call.units, True)).items()}


def _with_whole_series(array: Any, core_dims: list[Hashable]) -> Any:
    """Only its values: its coordinates may have chunks of their own."""
    values = array.variable
    if all(len(values.chunksizes.get(dim, ())) <= 1 for dim in core_dims):
        return array
    others = {} if values.dtype == object else dict.fromkeys(values.dims, "auto")
    return array.copy(deep=False, data=values.chunk(others | dict.fromkeys(core_dims, -1)).data)


def _as_outputs(call: _CubeTask, types: dict[Any, np.dtype], *blocks: Any) -> Any:
    found = _run_block(call, *blocks)
    outputs = tuple(found[name].astype(dtype, copy=False) for name, dtype in types.items())
    return outputs if len(outputs) > 1 else outputs[0]


def _run_block(call: _CubeTask, y: Any, *blocks: Any) -> dict[Any, np.ndarray]:
    batches = [y.shape[:-1]]

    def from_block(name: str, value: Any) -> Any:
        if not isinstance(value, _Operand):
            return value
        block = blocks[value.position - 1]
        batches.append(block.shape[: block.ndim - (name in ("x", *common.ALONG_SITES))])
        return block

    def with_rank(name: str, value: Any) -> Any:
        has_series = name in ("x", *common.ALONG_SITES) and np.ndim(value) > 1
        return value.reshape((1,) * (y.ndim - value.ndim) + value.shape) if has_series else value

    options = common.map_numbers(from_block, call.options)
    y = arrays.as_array(y, "y")
    x = arrays.as_sites(from_block("x", call.x), "x")
    y = np.broadcast_to(y, np.broadcast_shapes(*batches) + y.shape[-1:])
    if call.dtype == np.float64:
        y = y.astype(float, copy=False)
    if call.is_lazy and options.get("workers") is None:
        options["workers"] = 1  # dask has threads of its own
    with jax.enable_x64(call.dtype == np.float64):
        options = common.map_numbers(with_rank, options)
        return call.job(Batch(with_rank("x", x), y, options, call.units, call.is_lazy))
