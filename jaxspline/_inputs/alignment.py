"""Match a labelled argument to labelled data by its labels, not by position.

`_reindexed` does the matching. Its three callers differ in what they do about labels that it
cannot match.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from jaxspline._inputs.arrays import warn

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_Labelled = TypeVar("_Labelled")  # a Series, a DataFrame or a DataArray


def aligned(value: Any, data: Any, name: str, axis: int, along_sites: bool = True) -> object:
    """For `fit` itself, which takes any array: unmatched labels go by position, with a warning.

    `axis` is that of the data's sites, counted from the end.
    """
    if hasattr(value, "iloc") and hasattr(data, "iloc") and value.ndim <= data.ndim:
        axes = data.axes
        if value.ndim < data.ndim:
            other_axis = -3 - axis
            axes = [axes[axis if along_sites else other_axis]]
        return _reordered(value, dict(enumerate(axes)), name)
    if hasattr(value, "indexes") and hasattr(data, "indexes") and {*value.dims} <= {*data.dims}:
        value = _reordered(value, _shared_indexes(value, data), name)
        dims = [dim for dim in data.dims if along_sites or dim != data.dims[axis]]
        if {*value.dims} <= {*dims} and value.dims != (data.dims[axis],):
            value = value.expand_dims([dim for dim in dims if dim not in value.dims])
            value = value.transpose(*dims)
    return value


def aligned_to_table(
    value: "pd.Series | pd.DataFrame", axes: Sequence["pd.Index"], name: str
) -> "pd.Series | pd.DataFrame":
    """For the pandas adapter: spare labels are dropped, and unmatched ones are an error."""
    if len(axes) != value.ndim:
        raise ValueError(f"{name} has labelled axes that the data do not have")
    value, is_matched = _reindexed(value, dict(enumerate(axes)))
    if not is_matched:
        raise ValueError(f"the labels of {name} must cover those of the data, each once")
    return value


def aligned_to_cube(value: "xr.DataArray", data: "xr.DataArray") -> "xr.DataArray":
    """For the xarray adapter: spare labels are dropped, and xarray refuses unmatched ones."""
    value, _ = _reindexed(value, _shared_indexes(value, data))
    return value


def _reordered(value: _Labelled, wanted: Mapping[Any, "pd.Index"], name: str) -> _Labelled:
    """An axis of another length is left alone, since the check of its shape will report it."""
    for axis, labels in wanted.items():
        own = _labels(value, axis)
        if len(own) != len(labels) or own.equals(labels):
            continue
        is_matched = False
        if labels.is_unique:
            value, is_matched = _reindexed(value, {axis: labels})
        if not is_matched:
            warn(f"the labels of {name} are not those of the data, so they are matched by position")
    return value


def _reindexed(value: Any, wanted: Mapping[Any, "pd.Index"]) -> tuple[Any, bool]:
    """The value with the wanted labels on each axis that has them all; and whether all axes do."""
    is_matched = True
    for axis, labels in wanted.items():
        own = _labels(value, axis)
        if own.equals(labels):
            continue
        if not (own.is_unique and labels.isin(own).all()):
            is_matched = False
        elif hasattr(value, "iloc"):
            value = value.reindex(labels, axis=axis)
        else:
            value = value.reindex({axis: labels})
    return value, is_matched


def _labels(value: Any, axis: Hashable) -> "pd.Index":
    return value.axes[axis] if hasattr(value, "iloc") else value.indexes[axis]


def _shared_indexes(value: "xr.DataArray", data: "xr.DataArray") -> dict[Hashable, "pd.Index"]:
    shared = value.indexes.keys() & data.indexes.keys() & {*value.dims}
    return {dim: data.indexes[dim] for dim in shared}
