"""Smooth a pandas Series or DataFrame along its index, or each group of a long table."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from jaxspline._extras import require
from jaxspline._inputs.alignment import covers
from jaxspline._inputs.arrays import as_array
from jaxspline._labelled import common
from jaxspline._labelled.groups import run_groups

__all__ = ["Fit", "fit", "smooth"]


class Fit(NamedTuple):
    """The result of `fit`."""

    fitted: Any
    """What `smooth` returns."""
    std: Any
    """Its standard errors, in the same form."""
    summary: Any
    """lam, df, noise_variance and status, with a row for each series: for each column, or for each
    group, or for each group and column if several columns were smoothed."""


def smooth(
    data: Any = None,
    x: Hashable | None = None,
    by: Any = None,
    at: Any = None,
    *,
    time_unit: str = "s",
    series_or_frame: Any = None,
    **options: Any,
) -> Any:
    """Smooth each column. The result has the input's type, and its rows keep their order and index.

    >>> import pandas as pd
    >>> days = pd.date_range("2020-01-01", periods=5)
    >>> level = pd.Series([0.0, 2.0, None, 6.0, 8.0], days)
    >>> smooth(level, period="4D", nu=1, time_unit="D").round(3).tolist()
    [2.0, 2.0, 2.0, 2.0, 2.0]

    Args:
        data: A Series or a DataFrame.
        x: The column that holds the sites: numbers, dates, periods or durations. By default they
            are the index. With `x` or `by`, the columns that are not numeric pass through.
        by: A column, or a list of them. Each group of rows gets its own curves, and a row with a
            missing key gets NaN.
        at: Points to take the place of the rows. They become the index or, with `x` or `by`, the
            result is a new table with a row for each group and point.
        time_unit: With times, the unit of x, as NumPy names it: `"s"`, `"h"`, `"D"`, `"Y"` and so
            on. Derivatives are per this unit, and `lam` is in it.
        series_or_frame: Another name for `data`.
        **options: Those of `jaxspline.smooth`. Labelled `weights` are aligned with the data, and
            may name a column. Any other Series is aligned with the groups, or else the columns.
    """
    table = _Table(series_or_frame if data is None else data, x, by, at, time_unit, options)
    return table.labelled(table.run(whole_fit=False)[0])


def fit(
    data: Any,
    x: Hashable | None = None,
    by: Any = None,
    at: Any = None,
    *,
    time_unit: str = "s",
    **options: Any,
) -> Fit:
    """`smooth`, with standard errors, and with the lam, df, noise and status of each series.

    >>> import pandas as pd
    >>> table = pd.DataFrame({"who": [*"aaabbb"], "age": [1, 2, 4] * 2, "cm": [5, 7, 8, 4, 7, 9]})
    >>> fit(table, x="age", by="who", p=0.0).summary.df.round(3).to_dict()
    {'a': 2.0, 'b': 2.0}
    """
    table = _Table(data, x, by, at, time_unit, options)
    fitted, std, *statistics = table.run(whole_fit=True)
    return Fit(table.labelled(fitted), table.labelled(std), table.summary(statistics))


class _Table:
    """The parts of a call: its sites, its groups, the columns to smooth, and its options."""

    def __init__(
        self, data: Any, x: Any, by: Any, at: Any, time_unit: str, options: dict[str, Any]
    ) -> None:
        self.pd = pd = require("pandas", "pandas")
        if not isinstance(data, pd.Series | pd.DataFrame):
            raise TypeError(f"expected a pandas Series or DataFrame, not {type(data).__name__}")
        self.data, self.frame = data, data.to_frame() if data.ndim == 1 else data
        self.x, self.by = x, [] if by is None else list(by) if isinstance(by, list) else [by]
        self.at = None if at is None else pd.Index(at if np.ndim(at) else [at])
        self.is_long, reserved = x is not None or by is not None, [x, *self.by]
        if isinstance(options.get("weights"), str):
            reserved.append(options["weights"])
            options["weights"] = self._column(options["weights"], "weights")
        if x is None and data.index.nlevels > 1:
            raise TypeError(
                "the index has several levels; unstack all but one, or name them in x and by"
            )
        labels, name = (
            (data.index, "the index") if x is None else (self._column(x, "x"), f"column {x!r}")
        )
        self.sites = common.Sites(labels, name, time_unit)

        self.groups = None
        if self.by:
            keys = [self._column(name, "by") for name in self.by]
            grouped = self.frame.groupby(keys, observed=True)
            self.group, self.groups = (
                grouped.ngroup().fillna(-1).to_numpy(int),
                grouped.size().index,
            )
        types = pd.api.types
        self.positions = [
            position
            for position, (name, dtype) in enumerate(self.frame.dtypes.items())
            if name not in reserved
            and (
                not self.is_long
                or (types.is_numeric_dtype(dtype) and not types.is_bool_dtype(dtype))
            )
        ]
        self.columns = self.frame.columns[self.positions]
        if self.is_long and not self.positions:
            raise ValueError("the table has no numeric column to smooth, beside x and by")
        self.options = common.map_numbers(self._plain, options | {"at": self.at})

    def _column(self, name: Hashable, role: str) -> Any:
        if name in self.frame.columns:
            return self.frame[name]
        if name in self.frame.index.names:
            return self.pd.Series(self.frame.index.get_level_values(name), self.frame.index)
        raise ValueError(f"{role}={name!r} is not one of the columns {list(self.frame.columns)}")

    def _plain(self, name: str, value: Any) -> Any:
        """Without its labels. Series come first, as (groups, columns) or (columns,)."""
        by_group = self.groups is not None
        if name == "roughness" and by_group:
            raise ValueError("roughness and by cannot be used together")
        if isinstance(value, self.pd.Series | self.pd.DataFrame) and name != "roughness":
            first = self.frame.index if name == "weights" else self.groups
            axes = [self.columns] if first is None else [first, self.columns]
            value = _aligned(value, axes[: value.ndim], name)
            if name == "weights":
                value = as_array(value, name, masked=0)
            elif by_group and not common.is_place(name):
                value = as_array(value, name, temporal=True).reshape(len(value), -1)
            elif by_group:
                return self.sites.points(value, name).reshape(len(value), -1)
        if common.is_place(name):
            return self.sites.points(value, name)
        if name not in ("weights", "roughness"):
            return value.to_numpy() if hasattr(value, "iloc") else value
        value = as_array(value, name, masked=0 if name == "weights" else np.nan)
        if by_group and value.shape[:1] != (len(self.frame),):
            raise ValueError(
                f"weights has shape {value.shape}, but there are {len(self.frame)} rows"
            )
        return value.reshape(len(value), -1) if by_group else value.T

    def run(self, whole_fit: bool) -> list[np.ndarray]:
        """Curves come as (rows, columns)."""
        items = list(self.frame.items()) if self.data.ndim == 2 else [(self.data.name, self.data)]
        columns = [as_array(items[k][1], f"column {items[k][0]!r}") for k in self.positions]
        y, sites = np.stack(columns) if columns else np.empty((0, len(self.frame))), self.sites
        if self.groups is not None:
            return run_groups(
                whole_fit, sites.units, self.group, len(self.groups), sites.x, y.T, self.options
            )
        found = common.run(
            whole_fit, sites.units, sites.x, y[0] if self.data.ndim == 1 else y, self.options, False
        )
        return [np.atleast_2d(result).T for result in found]

    def labelled(self, values: np.ndarray) -> Any:
        pd, index = self.pd, self.frame.index
        if self.at is None and self.data.ndim == 2 and len(self.positions) < self.frame.shape[1]:
            table = self.frame.copy()
            for position, column in zip(self.positions, values.T, strict=True):
                table.isetitem(position, column)
            return table
        if self.at is not None:
            index = self.at.rename((self.at.name or index.name) if self.x is None else self.x)
        if self.at is not None and self.groups is not None:
            index = self._for_each_group(index)
        if self.data.ndim == 1:
            return pd.Series(values[:, 0], index, name=self.data.name)
        table = pd.DataFrame(values, index, self.columns)
        return table.reset_index() if self.at is not None and self.is_long else table

    def summary(self, statistics: list[np.ndarray]) -> Any:
        index = self.columns
        if self.groups is not None:
            index = self.groups if len(index) == 1 else self._for_each_group(index)
        columns = zip(common.STATISTICS, statistics, strict=True)
        return self.pd.DataFrame({name: values.ravel() for name, values in columns}, index)

    def _for_each_group(self, inner: Any) -> Any:
        groups: Any = self.groups
        outer, tiled = groups.repeat(len(inner)), inner[np.tile(np.arange(len(inner)), len(groups))]
        levels = [outer.get_level_values(level) for level in range(outer.nlevels)]
        return self.pd.MultiIndex.from_arrays([*levels, tiled])


def _aligned(value: Any, axes: list[Any], name: str) -> Any:
    if len(axes) != value.ndim:
        raise ValueError(f"{name} has labelled axes that the data do not have")
    for axis, (have, want) in enumerate(zip(value.axes, axes, strict=True)):
        if not have.equals(want):
            if not covers(have, want):
                raise ValueError(f"the labels of {name} must cover those of the data, each once")
            value = value.reindex(want, axis=axis)
    return value
