"""Smooth a pandas Series or DataFrame along its index."""

from typing import Any, TypeVar

import numpy as np

from jaxspline import _fit
from jaxspline._extras import require
from jaxspline._inputs.arrays import as_array
from jaxspline._inputs.labels import read_labels

__all__ = ["smooth"]

_Labelled = TypeVar("_Labelled")


def smooth(series_or_frame: _Labelled, *, time_unit: str = "s", **options: Any) -> _Labelled:
    """Smooth each column, with the index as x. The result has the input's type and labels.

    >>> import pandas as pd
    >>> days = pd.date_range("2020-01-01", periods=5)
    >>> level = pd.Series([0.0, 2.0, None, 6.0, 8.0], days)
    >>> smooth(level, period="4D", nu=1, time_unit="D").round(3).tolist()
    [2.0, 2.0, 2.0, 2.0, 2.0]

    Args:
        series_or_frame: Its index holds numbers, dates, periods or durations.
        time_unit: With an index of times, the unit of x, as NumPy names it: `"s"`, `"h"`, `"D"`,
            `"Y"` and so on. Derivatives are per this unit, and `lam` is in it.
        **options: Those of `jaxspline.smooth`. `period` may be a timedelta, or a string for one.
            Labelled `weights` are aligned with the data, and any other Series with the columns.
    """
    pd = require("pandas", "pandas")
    data: Any = series_or_frame
    if not isinstance(data, pd.Series | pd.DataFrame):
        raise TypeError(f"expected a pandas Series or DataFrame, not {type(data).__name__}")
    if data.index.nlevels > 1:
        raise TypeError("the index has several levels; unstack all but the one to smooth along")
    for name, value in options.items():
        if isinstance(value, pd.Series | pd.DataFrame) and name != "roughness":
            labels = data.axes[: value.ndim] if name == "weights" else data.axes[1:]
            options[name] = _aligned(value, labels, name)
    x, options = read_labels(data.index, "the index", time_unit, options)
    if data.ndim == 1:
        return pd.Series(np.array(_fit.smooth(x, data, **options)), data.index, name=data.name)
    columns = [as_array(column, f"column {name!r}") for name, column in data.items()]
    y = np.stack(columns, axis=1) if columns else np.empty(data.shape)
    return pd.DataFrame(np.array(_fit.smooth(x, y, axis=0, **options)), data.index, data.columns)


def _aligned(value: Any, axes: list[Any], name: str) -> Any:
    if len(axes) != value.ndim:
        raise ValueError(f"{name} has labelled axes that the data do not have")
    for axis, (have, want) in enumerate(zip(value.axes, axes, strict=True)):
        if not have.equals(want):
            if not (have.is_unique and want.isin(have).all()):
                raise ValueError(f"the labels of {name} must cover those of the data, each once")
            value = value.reindex(want, axis=axis)
    return value
