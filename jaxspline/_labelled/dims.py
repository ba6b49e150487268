"""Match options and points to the dimensions and the labels of a DataArray."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxspline._extras import import_extra
from jaxspline._inputs import arrays
from jaxspline._inputs.alignment import covers
from jaxspline._inputs.containers import fill_values
from jaxspline._labelled import common

POINTS, INTERVALS = "jaxspline_points", "jaxspline_intervals"  # dimensions of our own


def dim_of_points(at: Any, data: Any, dim: Hashable) -> Hashable | None:
    """The dimension along which the result lists the points, unless each series has only one."""
    if not hasattr(at, "dims"):
        if np.ndim(at) > 1:
            raise ValueError("at must be one point, a sequence of them, or a DataArray")
        return dim if np.ndim(at) else None
    own = [d for d in at.dims if d == dim or d not in data.dims]
    if len(own) > 1:
        raise ValueError(f"at may have one dimension of its own, not {own}")
    return own[0] if own else None


def with_points(result: Any, at: Any, coordinate: Any, dim: Hashable, at_dim: Any) -> Any:
    result = result.squeeze(POINTS) if at_dim is None else result.rename({POINTS: at_dim})
    name = coordinate.name
    labels = at if at_dim is None else (dim, at)
    if hasattr(at, "dims"):
        result = result.assign_coords({k: v for k, v in at.coords.items() if k not in (dim, name)})
        if name in at.dims and at.ndim > 1:
            return result
        labels = at.variable
    result = result.assign_coords({name: labels})
    result[name].attrs = {k: v for k, v in coordinate.attrs.items() if k != "bounds"}
    return result


def compare_units(points: Any, coordinate: Any, name: str) -> None:
    own, other = (getattr(a, "attrs", {}).get("units") for a in (points, coordinate))
    if own and other and own != other:
        raise ValueError(
            f"{name} is in {own}, but the coordinate {coordinate.name!r} is in {other}"
        )


def labelled(value: Any, name: str, data: Any, dim: Hashable, at_dim: Hashable | None) -> Any:
    """A DataArray whose dimension along the sites, if any, is one that `run_cube` knows."""
    xr = import_extra("xarray", "xarray")
    if not isinstance(value, xr.DataArray):
        if name == "at":
            return xr.DataArray(np.atleast_1d(value), dims=[POINTS])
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
        return value.expand_dims(POINTS)
    if len(own) != 1:
        raise ValueError(f"roughness needs one dimension for the intervals, but has {value.dims}")
    return value.rename({own[0]: POINTS if name == "at" else INTERVALS})


def _following_dims(value: np.ndarray, name: str, data: Any, dim: Hashable) -> Any:
    """A plain array's axes are the data's, or else those with the sites last."""
    others = [d for d in data.dims if d != dim]
    sizes = dict(data.sizes)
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
            return import_extra("xarray", "xarray").DataArray(value, dims=dims).squeeze(shared)
    raise ValueError(
        f"{name} has shape {value.shape}, which does not fit the data's {dict(data.sizes)}"
    )


def unfilled(array: Any, blank: float) -> Any:
    for fill in fill_values(array, array.dtype):
        array = array.where(array != fill, blank)
    return array


def in_order_of(value: Any, data: Any) -> Any:
    for name in value.indexes.keys() & data.indexes.keys() & {*value.dims}:
        have = value.indexes[name]
        want = data.indexes[name]
        if not have.equals(want) and covers(have, want):
            value = value.reindex({name: want})
    return value
