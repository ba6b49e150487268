"""Read ISO date strings on the clock and in the calendar of x."""

import datetime
import re
from typing import Any

import numpy as np

from jaxspline._extras import import_extra
from jaxspline._inputs import arrays, containers, zones

# NumPy reads these as pandas does. It would take "20040601" for a year, and drop an offset.
_PLAIN = re.compile(r"\d{4}(-\d\d(-\d\d([T ]\d\d(:\d\d(:\d\d(\.\d{1,6})?)?)?)?)?)?")
_FREQUENCY = re.compile(r"\d*\s*[A-Za-z][\w-]*")


def from_strings(
    given: object, name: str, zone: datetime.tzinfo | str | None, calendar: str | None
) -> Any:
    """Strings become dates of the same shape, and anything else is returned as it is.

    A string without an offset is a time in `zone`. Plain dates without a zone need only NumPy.
    """
    texts = _texts(given)
    if texts is None:
        return given
    try:
        if calendar:
            return _in_calendar(texts, calendar)
        if zone is None and all(isinstance(t, str) and _PLAIN.fullmatch(t) for t in texts.flat):
            return texts.astype(str).astype("M8[us]")[()]
        return _on_clock(texts, zone)
    except ValueError as error:
        cause = re.split(r"\.\s|\n", str(error))[0]  # the rest is advice on pandas' own arguments
        is_frequency = isinstance(given, str) and _FREQUENCY.fullmatch(given)
        advice = f". {how_to_make_a_grid(str(given))}" if is_frequency else ""
        raise ValueError(
            f"{name} must hold ISO dates, such as '2004-06-01' or '2004-06-01T12:00+02:00': "
            f"{cause}{advice}"
        ) from None


def how_to_make_a_grid(frequency: str) -> str:
    """The advice for a caller who gave a frequency, such as "W", in place of dates."""
    return f"For regular dates, pass pandas.date_range(start, end, freq={frequency!r})"


def _texts(given: object) -> np.ndarray | None:
    """As an array of objects, if there is a string among them."""
    if getattr(getattr(given, "dtype", None), "kind", "O") not in "OUT":
        return None
    if arrays.is_traced(given) or containers.unit_of(given):
        return None
    items = np.asarray(given, object)
    return items if any(isinstance(item, str) for item in items.flat) else None


def _in_calendar(texts: np.ndarray, calendar: str) -> object:
    date_range = import_extra("xarray", "xarray").date_range

    def read(text: object) -> object:
        if not isinstance(text, str):
            return text
        return date_range(str(text), periods=1, calendar=calendar, use_cftime=True)[0]

    return np.vectorize(read, [object])(texts)[()]


def _on_clock(texts: np.ndarray, zone: datetime.tzinfo | str | None) -> object:
    pd = import_extra("pandas", "pandas")
    rules = zones.rules_of(zone) if isinstance(zone, str) else zone

    def read(items: list[object]) -> Any:
        dates = pd.to_datetime(items, format="ISO8601")
        if dates.tz is not None or zone is None:
            return dates
        if rules is None:
            raise ValueError(f"the rules of the zone {zone} are not known, so give an offset")
        return dates.tz_localize(rules)

    items = [str(item) if isinstance(item, str) else item for item in texts.flat]
    try:
        dates = read(items)
    except ValueError:  # pandas refuses to read several offsets at once, as summer time brings
        dates = pd.to_datetime([read([item])[0] for item in items], utc=True)
        dates = dates.tz_convert(rules or datetime.UTC)
    if texts.ndim == 1:
        return dates
    return np.asarray(dates, object).reshape(texts.shape)[()]
