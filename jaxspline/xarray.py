"""Smooth an xarray DataArray or Dataset along a dimension: lazily, if it is backed by dask."""

from collections.abc import Hashable
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np

from jaxspline import _fit
from jaxspline._extras import require
from jaxspline._inputs.arrays import working_dtype
from jaxspline._inputs.labels import read_labels

__all__ = ["smooth"]

_Labelled = TypeVar("_Labelled")


def smooth(array: _Labelled, dim: Hashable, *, time_unit: str = "s", **options: Any) -> _Labelled:
    """Smooth along `dim`, with its coordinate as x. The result has the input's type and labels.

    A dask array stays lazy and is smoothed chunk by chunk. If it is chunked along `dim` it is
    rechunked, so that each chunk holds whole series. Workers use the caller's x64 setting.

    >>> import xarray as xr
    >>> line = xr.DataArray([1.0, 2.0, float("nan"), 7.0], coords={"depth": [0, 1, 3, 6]})
    >>> smooth(line, "depth", lam=1.0).round(3).values.tolist()
    [1.0, 2.0, 4.0, 7.0]

    Args:
        array: In a Dataset, the variables without `dim` are passed through.
        dim: Without a coordinate, its sites are 0, 1, 2, ...
        time_unit: With a coordinate of times, the unit of x, as NumPy names it: `"s"`, `"D"` and so
            on. Derivatives are per this unit, and `lam` is in it.
        **options: Those of `jaxspline.smooth`. `period` may be a timedelta, or a string for one.
            Give an option that differs between series as a DataArray.
    """
    xr = require("xarray", "xarray")
    data: Any = array
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise TypeError(f"expected an xarray DataArray or Dataset, not {type(data).__name__}")
    if dim not in data.dims:
        raise ValueError(f"{dim!r} is not one of the dimensions {tuple(data.dims)}")
    if isinstance(data, xr.Dataset):
        along = [name for name, variable in data.items() if dim in variable.dims]
        return data.assign({k: smooth(data[k], dim, time_unit=time_unit, **options) for k in along})

    x, options = read_labels(data[dim].to_numpy(), f"the coordinate {dim!r}", time_unit, options)
    labelled = {
        k: v for k, v in options.items() if isinstance(v, xr.DataArray) and k != "roughness"
    }
    plain = {name: value for name, value in options.items() if name not in labelled}
    if "weights" in labelled and dim not in labelled["weights"].dims:
        labelled["weights"] = labelled["weights"].broadcast_like(data[dim])
    operands = [data, *labelled.values()]
    if any(operand.chunks for operand in operands):
        _check_chunkable(plain)
        operands = [_with_whole_series(operand, dim) for operand in operands]
    dtype = working_dtype(x, data, labelled.get("weights"))
    smoothed = xr.apply_ufunc(
        partial(_smooth_block, x, list(labelled), plain, dtype),
        *operands,
        input_core_dims=[[dim] if name in ("y", "weights") else [] for name in ("y", *labelled)],
        output_core_dims=[[dim]],
        dask="parallelized",
        output_dtypes=[dtype],
        keep_attrs=True,
    )
    if options.get("nu"):
        smoothed.attrs.pop("units", None)  # they no longer hold
    return smoothed.transpose(*data.dims, ...).rename(data.name)


def _check_chunkable(options: dict[str, Any]) -> None:
    if options.get("pooled"):
        raise ValueError(
            "pooled=True would pool each chunk on its own; choose lam on a sample, and state it"
        )
    for name, value in options.items():
        if name != "search" and np.ndim(value) > (name in ("weights", "roughness")):
            raise ValueError(
                f"with a dask array, {name} must be the same for all series or a DataArray"
            )


def _with_whole_series(array: Any, dim: Hashable) -> Any:
    if len(array.chunksizes.get(dim, ())) <= 1:
        return array
    return array.chunk({name: -1 if name == dim else "auto" for name in array.dims})


def _smooth_block(
    x: np.ndarray, names: list[str], options: dict[str, Any], dtype: np.dtype, y: Any, *values: Any
) -> np.ndarray:
    given = dict(zip(names, values, strict=True))
    batch = np.broadcast_shapes(
        y.shape[:-1], *(v.shape[:-1] if k == "weights" else v.shape for k, v in given.items())
    )
    y = np.broadcast_to(y, batch + y.shape[-1:])
    if "weights" in given:
        weights = given["weights"]
        given["weights"] = weights.reshape((1,) * (y.ndim - weights.ndim) + weights.shape)
    with jax.enable_x64(dtype == np.float64):
        return np.array(_fit.smooth(x, y, **options, **given), dtype)
