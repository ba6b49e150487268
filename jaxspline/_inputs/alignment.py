"""Match a labelled argument to labelled data by its labels, not by position."""

from typing import Any

from jaxspline._inputs.arrays import warn


def aligned(value: Any, data: Any, name: str, axis: int, along_sites: bool = True) -> Any:
    """`value`, in the order of the data's labels if both have some. `axis` counts from the end."""
    if hasattr(value, "iloc") and hasattr(data, "iloc") and value.ndim <= data.ndim:
        axes = data.axes
        if value.ndim < data.ndim:
            axes = [axes[axis if along_sites else -3 - axis]]
        for position, (have, want) in enumerate(zip(value.axes, axes, strict=True)):
            if _must_move(have, want, name):
                value = value.reindex(want, axis=position)
    elif hasattr(value, "indexes") and hasattr(data, "indexes") and {*value.dims} <= {*data.dims}:
        for dim in value.indexes.keys() & data.indexes.keys() & {*value.dims}:
            if _must_move(value.indexes[dim], data.indexes[dim], name):
                value = value.reindex({dim: data.indexes[dim]})
        dims = [dim for dim in data.dims if along_sites or dim != data.dims[axis]]
        if {*value.dims} <= {*dims} and value.dims != (data.dims[axis],):
            value = value.expand_dims([dim for dim in dims if dim not in value.dims])
            value = value.transpose(*dims)
    return value


def covers(have: Any, want: Any) -> bool:
    """Whether the pandas index `have` holds each label of `want`, and none twice."""
    return have.is_unique and want.isin(have).all()


def _must_move(have: Any, want: Any, name: str) -> bool:
    if have.equals(want) or len(have) != len(want):
        return False
    if want.is_unique and covers(have, want):
        return True
    warn(f"the labels of {name} are not those of the data, so they are matched by position")
    return False
