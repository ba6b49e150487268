"""Sites from an index or a coordinate, for the pandas and xarray adapters."""

from typing import Any

import numpy as np

from jaxspline._extras import require
from jaxspline._inputs import arrays, coordinates


def read_labels(
    labels: Any, name: str, time_unit: str, options: dict[str, Any]
) -> tuple[np.ndarray, dict[str, Any]]:
    """x, and the options to go with it. Times, and a period that is one, count in `time_unit`."""
    if "axis" in options:
        raise TypeError(f"axis is not an option here: the series run along {name}")
    if labels.size and hasattr(np.asarray(labels).flat[0], "calendar"):  # cftime's dates
        labels = np.asarray(labels) - np.asarray(labels).flat[0]
    x, period = arrays.as_array(labels, name, temporal=True), options.get("period")
    if not arrays.is_temporal(x):
        return x, options
    unit = coordinates.seconds(np.asarray(np.timedelta64(1, time_unit)))  # type: ignore[call-overload]
    if isinstance(period, str):
        period = require("pandas", "pandas").Timedelta(period)
    if period is not None and arrays.as_array(period, "period", temporal=True).dtype.kind == "m":
        seconds = coordinates.seconds(arrays.as_array(period, "period", temporal=True))
        period = period.copy(data=seconds / unit) if hasattr(period, "dims") else seconds / unit
    known = x[~np.isnat(x)]
    return coordinates.seconds(x - (known.min() if known.size else x)) / unit, options | {
        "period": period
    }
