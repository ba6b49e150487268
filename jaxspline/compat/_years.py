"""Find the years in a table of ring widths, and warn if they are not where a function expects."""

import re
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxspline._inputs import arrays
from jaxspline._inputs.alignment import labels_along
from jaxspline._inputs.arrays import AnyArray

if TYPE_CHECKING:
    import pandas as pd

_MOST_YEARS = 100_000
_NAME_OF_YEARS = re.compile(r"years?|yrs?|time|date", re.IGNORECASE)

# How strongly the labels of an axis suggest that it runs along the years.
_NAMES, _COUNTS, _CALENDAR_YEARS, _CALLED_YEARS = range(4)


def rows_by_year(rwl: object) -> np.ndarray | None:
    """Where each row belongs in a table of all the years, if its labels are years."""
    years = _whole_numbers(labels_along(rwl, 0))
    if years is None or len(np.unique(years)) < len(years):
        return None
    if np.ptp(years) > max(len(years), _MOST_YEARS):
        arrays.warn(
            "the labels of rwl are too far apart to be years, so its rows are taken in turn"
        )
        return None
    return (years - years.min()).astype(int)


def warn_if_years_are_a_series(rwl: object, widths: AnyArray) -> None:
    """Look for a column that counts the years, as `reset_index` or `read_csv` leaves one."""
    if not isinstance(widths, np.ndarray) or widths.ndim != 2 or min(widths.shape) < 2:
        return
    labels = labels_along(rwl, 1)
    is_whole = (np.isfinite(widths) & (np.floor(widths) == widths)).all(0)
    for position in np.flatnonzero(is_whole).tolist():
        label = position if labels is None else labels.tolist()[position]
        steps = np.diff(np.sort(widths[:, position]))
        is_monotonic = abs(np.sign(np.diff(widths[:, position])).sum()) == len(steps)
        is_count = steps.min() == np.median(steps) == 1 and len(steps) > 1
        is_calendar = widths[:, position].max() >= 1000
        if _is_called_years(label) or (is_count and (is_monotonic or is_calendar)):
            remedy = f"set_index({label!r})" if hasattr(rwl, "iloc") else "leaving it out"
            arrays.warn(
                f"column {label!r} of rwl seems to hold the years, but is detrended as if it were "
                f"a tree; take it out of the series, by {remedy}"
            )
            return


def warn_if_across_series(table: Any, name: str, axis: int) -> None:
    """Warn if the labels suggest that the years run along another axis than `axis`, 0 or -1."""
    if not (hasattr(table, "iloc") or hasattr(table, "xindexes")) or table.ndim < 2:
        return
    evidence = [_evidence_of_years(table, k) for k in range(table.ndim)]
    best = int(np.argmax(evidence))
    # A plain count may number the series too, so it speaks for the years only on the longer axis.
    is_weak = evidence[best] == _COUNTS and table.shape[best] <= table.shape[axis]
    if evidence[best] > evidence[axis] and not is_weak:
        arrays.warn(
            f"the labels of {name} suggest that its years run along axis {best}, but it is "
            f"smoothed along its {'last' if axis else 'first'} axis, across the series; "
            f"transpose it, as {name}.T does, or pass {name}.values if it is meant so"
        )


def _evidence_of_years(table: Any, axis: int) -> int:
    labels = labels_along(table, axis)
    title = table.axes[axis].name if hasattr(table, "iloc") else table.dims[axis]
    if _is_called_years(title) or hasattr(labels, "year"):
        return _CALLED_YEARS
    if labels is None:
        return _COUNTS
    numbers = _whole_numbers(labels)
    if numbers is None:
        return _COUNTS if labels.dtype.kind in "fm" else _NAMES
    if len(numbers) < 2 or np.median(abs(np.diff(numbers))) != 1:
        is_ordered = labels.is_monotonic_increasing or labels.is_monotonic_decreasing
        return _COUNTS if is_ordered else _NAMES
    is_calendar = numbers.min() not in (0, 1) and 1000 <= numbers.max() <= 2200
    return _CALENDAR_YEARS if is_calendar else _COUNTS


def _is_called_years(label: Hashable) -> bool:
    return bool(_NAME_OF_YEARS.fullmatch(str(label)))


def _whole_numbers(labels: "pd.Index | None") -> np.ndarray | None:
    """The labels, or the years of dates, if there are some and all are whole numbers."""
    try:
        numbers = np.asarray(getattr(labels, "year", labels), float)
    except (TypeError, ValueError):
        return None
    return numbers if numbers.ndim == 1 and len(numbers) and (numbers % 1 == 0).all() else None
