"""Match a labelled argument to labelled data by its labels, not by position.

`_reindexed` does the matching. Its callers differ in what they do about labels that it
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
    if hasattr(value, "xindexes") and hasattr(data, "xindexes") and {*value.dims} <= {*data.dims}:
        value = _reordered(value, _shared_indexes(value, data), name)
        dims = [dim for dim in data.dims if along_sites or dim != data.dims[axis]]
        if {*value.dims} <= {*dims} and value.dims != (data.dims[axis],):
            value = value.expand_dims([dim for dim in dims if dim not in value.dims])
            value = value.transpose(*dims)
    return value


def aligned_to_labels(value: "pd.Series", labels: "pd.Index", name: str) -> "pd.Series":
    """Spare labels are dropped, and unmatched ones go by position, with a warning."""
    value, is_matched = _reindexed(value, {0: labels})
    if not is_matched and len(value) == len(labels):
        _warn_of_position(name)
    return value


def aligned_to_batch(value: Any, data: object, name: str, axis: int) -> Any:
    """For an option with one value for each series. Either may be of pandas or of xarray.

    `axis` is that of the data's sites: 0 or -1.
    """
    rank = getattr(data, "ndim", 0)
    if rank < 2:  # a lone series takes the value that bears its name
        own_name = getattr(data, "name", None)
        is_listed = hasattr(value, "iloc") and value.ndim == 1 and own_name in value.index
        return value.loc[own_name] if is_listed else value
    if rank == 2 and getattr(value, "ndim", 0) == 1:
        own = labels_along(value, 0)
        labels = labels_along(data, axis + 1)
        if own is not None and labels is not None:
            series = value if hasattr(value, "iloc") else value.to_series()
            return aligned_to_labels(series, labels, name)
    if hasattr(value, "xindexes") and hasattr(data, "xindexes"):
        value, _ = _reindexed(value, _shared_indexes(value, data))
    return aligned(value, data, name, axis or -rank, along_sites=False)


def labels_along(data: Any, axis: int) -> "pd.Index | None":
    """The labels on one axis of a Series, a DataFrame or a DataArray, if it has any."""
    if hasattr(data, "iloc"):
        return data.axes[axis]
    return _index_of(data, data.dims[axis]) if hasattr(data, "xindexes") else None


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
            _warn_of_position(name)
    return value


def _warn_of_position(name: str) -> None:
    warn(f"the labels of {name} are not those of the data, so they are matched by position")


def _reindexed(value: Any, wanted: Mapping[Any, "pd.Index"]) -> tuple[Any, bool]:
    """The value with the wanted labels on each axis that has them all; and whether all axes do."""
    is_matched = True
    for axis, labels in wanted.items():
        own = _labels(value, axis)
        if own.equals(labels):
            continue
        if not (own.is_unique and own.nlevels == labels.nlevels and labels.isin(own).all()):
            is_matched = False
        elif hasattr(value, "iloc"):
            value = value.reindex(labels, axis=axis)
        else:
            value = value.isel({axis: own.get_indexer(labels)})  # `reindex` fails on a stacked dim
    return value, is_matched


def _labels(value: Any, axis: Hashable) -> "pd.Index":
    return value.axes[axis] if hasattr(value, "iloc") else _index_of(value, axis)


def _index_of(array: "xr.DataArray", dim: Hashable) -> Any:
    """The pandas index of one dimension, or None.

    `array.indexes` would fail as a whole if any index had no pandas form, as an `NDPointIndex`.
    """
    try:
        return array.xindexes[dim].to_pandas_index()
    except (KeyError, TypeError):
        return None


def _shared_indexes(value: "xr.DataArray", data: Any) -> dict[Hashable, "pd.Index"]:
    indexes = {dim: _index_of(data, dim) for dim in value.dims if _index_of(value, dim) is not None}
    return {dim: index for dim, index in indexes.items() if index is not None}
