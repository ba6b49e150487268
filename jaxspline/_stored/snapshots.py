"""Copy one value of a layer's options, with all that a fit would have read off it.

A snapshot shares no memory with the caller's array, and does not depend on that array's package.
"""

import copy
import importlib
import numbers
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxspline._extras import import_extra
from jaxspline._inputs import arrays, containers, durations
from jaxspline._inputs.alignment import aligned
from jaxspline._inputs.option import OnX, Option, Varies
from jaxspline._inputs.units import SECONDS


@dataclass(frozen=True, eq=False)
class QuantityUnit:
    """The unit of a quantity. It answers what `containers` asks of one of astropy's."""

    name: str = ""
    package: str = ""  # "pint" or "astropy"
    seconds: float | None = None  # in this unit, if it is one of time
    example: object = None  # a quantity, whose registry may hold custom units; it is not stored

    def __str__(self) -> str:
        return self.name

    def to(self, other: str) -> float:
        factor = self.seconds if other == "s" else containers.factor_to(self._quantity(), other)
        if factor is None:
            raise ValueError(f"{self.name} cannot be converted to {other}")
        return factor

    def _quantity(self) -> object:
        if self.example is not None:
            return self.example
        module = "pint" if self.package == "pint" else "astropy.units"
        return importlib.import_module(module).Quantity(1.0, self.name)


class AxisLabels(NamedTuple):
    """What matches one value for each series to the series of labelled data."""

    dims: tuple[Hashable, ...] | None  # of a DataArray; None for a pandas Series
    indexes: tuple[tuple[Hashable, ...] | None, ...]  # for each axis, its labels if it has any
    levels: tuple[tuple[Hashable, ...], ...] = ()  # for each dim, the dims stacked in it

    def on(self, array: np.ndarray) -> object:
        """The array as a Series or a DataArray."""
        pandas = import_extra("pandas", "pandas")
        if self.dims is None:
            return pandas.Series(array, pandas.Index(self.indexes[0]))
        xarray = import_extra("xarray", "xarray")
        result = xarray.DataArray(array, dims=self.dims)
        for dim, labels, levels in zip(self.dims, self.indexes, self.levels, strict=True):
            if levels:
                index = pandas.MultiIndex.from_tuples(labels, names=levels)
                result = result.assign_coords(xarray.Coordinates.from_pandas_multiindex(index, dim))
            elif labels is not None:
                result = result.assign_coords({dim: pandas.Index(labels, tupleize_cols=False)})
        return result


@dataclass(frozen=True, eq=False)
class Snapshot:
    """An array and what it is measured in, under the names by which `containers` asks for them."""

    unmasked: np.ndarray
    mask: np.ndarray | bool = False  # only for integers that NaN's type would round
    tzinfo: str | None = None
    calendar: str | None = None
    unit: QuantityUnit = QuantityUnit()
    labels: AxisLabels | None = None

    @property
    def dtype(self) -> np.dtype:
        return self.unmasked.dtype

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.unmasked, dtype, copy=copy)

    def to_value(self) -> np.ndarray:
        return self.unmasked

    def matched_to(self, y: object, name: str, axis: int) -> "Snapshot":
        """In the order of the series of y, if both have labels. `axis` counts from the end."""
        if self.labels is None or not (hasattr(y, "iloc") or hasattr(y, "xindexes")):
            return self
        positions = self.labels.on(np.arange(self.unmasked.size).reshape(self.unmasked.shape))
        order = np.asarray(aligned(positions, y, name, axis, along_sites=False))
        mask = np.broadcast_to(self.mask, self.unmasked.shape)
        return replace(self, unmasked=self.unmasked.flat[order], mask=mask.flat[order])


def snapshot(option: Option, value: object) -> object:
    """A Python number or string, a NumPy array, or a `Snapshot` if an array would lose something.

    A tracer is passed on as it is.
    """
    if isinstance(value, Snapshot | jax.core.Tracer):
        return value
    if isinstance(value, str):
        return str(value)
    if isinstance(value, float):
        return float(value)
    if isinstance(value, numbers.Integral) and not isinstance(value, np.timedelta64):
        return int(value)
    if arrays.is_traced(value):
        return arrays.as_array(value, option.name)
    if option.on_x is OnX.LENGTH and durations.is_offset(value):
        value = _duration_of_offset(value, option.name)

    array = _copied(option, value)
    is_temporal = arrays.is_temporal(array)
    whole = Snapshot(
        unmasked=np.asarray(array),
        mask=np.ma.getmaskarray(array) if np.ma.isMaskedArray(array) else False,
        tzinfo=containers.zone_of(value) if is_temporal else None,
        calendar=containers.calendar_of(value) if is_temporal else None,
        unit=_unit_of(value),
        labels=_labels_of(value) if option.varies is Varies.BY_SERIES else None,
    )
    extras = (np.any(whole.mask), whole.tzinfo, whole.calendar, whole.unit.name, whole.labels)
    return whole if any(extras) else whole.unmasked


def _duration_of_offset(offset: object, name: str) -> np.timedelta64:
    """One of pandas' offsets. A long one is counted in microseconds, so that it cannot overflow."""
    seconds = float(SECONDS.length(offset, name))
    if seconds < 1e6:
        return np.timedelta64(round(seconds * 1e9), "ns")
    return np.timedelta64(round(seconds * 1e6), "us")


def _copied(option: Option, value: object) -> np.ndarray:
    """The numbers, as a fit reads them: a masked entry or a declared fill value is missing."""
    if isinstance(value, jax.Array):
        value = jax.device_get(value)
    is_on_x = option.on_x is not None
    try:
        array = containers.to_numpy(value, option.masked, exact=is_on_x, is_y=not is_on_x)
    except (TypeError, ValueError):
        arrays.as_array(value, option.name)  # it raises the same error, in words for the caller
        raise
    if array.dtype.kind == "T":  # strings of varying length have no bytes of their own to store
        return np.array(array.tolist())
    if array.dtype.kind == "V":  # NumPy cannot read bfloat16 back by the name of its type
        return array.astype(np.float32)
    return array.copy()


def _unit_of(value: object) -> QuantityUnit:
    name = containers.unit_of(value)
    if name is None:
        return QuantityUnit()
    quantity = copy.deepcopy(containers.quantity_of(value))
    package = "pint" if hasattr(quantity, "m_as") else "astropy"
    return QuantityUnit(name, package, containers.factor_to(quantity, "s"), quantity)


def _labels_of(value: Any) -> AxisLabels | None:
    if hasattr(value, "iloc") and value.ndim == 1:
        return AxisLabels(None, (tuple(value.index),))
    if not (hasattr(value, "xindexes") and value.dims):
        return None
    indexes: list[Any] = [
        value[dim].to_index() if dim in value.xindexes else None for dim in value.dims
    ]
    return AxisLabels(
        dims=value.dims,
        indexes=tuple(None if index is None else tuple(index) for index in indexes),
        levels=tuple(tuple(index.names) if hasattr(index, "levels") else () for index in indexes),
    )
