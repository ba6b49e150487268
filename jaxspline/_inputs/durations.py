"""Read a duration from a string such as "10D", or from one of pandas' offsets."""

import re
from typing import Any

import numpy as np

from jaxspline._extras import import_extra
from jaxspline._inputs.arrays import warn

_FIXED = {"weeks", "days", "hours", "minutes", "seconds"} | {
    f"{prefix}seconds" for prefix in ("milli", "micro", "nano")
}
# A count and a unit, as in "3 years", "P6M" or "2QS-JAN".
_COUNT_AND_UNIT = re.compile(r"\s*P?(\d+\.?\d*|\.\d+)?\s*([A-Za-z]+)(-[A-Za-z]+)?\s*")
_MONTHS_IN = {
    r"b?[ya][se]?|years?|yrs?": 12,
    r"b?q[se]?|quarters?": 3,
    r"b?m[se]?|months?|mo|mon": 1,
}


def is_offset(given: object) -> bool:
    return hasattr(given, "freqstr") and hasattr(given, "rollback")


def as_duration(given: object, name: str, days_in_a_year: float) -> object:
    """Anything else is returned as it is. The length of a year serves only to word the refusal."""
    try:
        if isinstance(given, str):
            return _from_string(given, name)
        return _from_offset(given) if is_offset(given) else given
    except ValueError:
        days = _mean_days(given, days_in_a_year)
        remedy = (
            f"give its mean length, {name}='{days:.10g}D'"
            if days
            else f"give one such as '12h', '30D' or, for a year, '{days_in_a_year:g}D'"
        )
        raise ValueError(f"{name}={given!r} is not a duration of fixed length; {remedy}") from None


def _from_string(text: str, name: str) -> object:
    if re.match(r"P[^T]*M", text):
        raise ValueError("pandas would read ISO 8601's months as minutes")
    if re.fullmatch(r"[\d. ]+MS", text):
        warn(
            f"{name}={text!r} is read as milliseconds, not as month starts; write 'ms' for those, "
            "or give the months in days, such as '30.4375D'"
        )
        text = text.lower()
    return import_extra("pandas", "pandas").Timedelta(text)


def _from_offset(offset: Any) -> object:
    kind = type(offset).__name__
    if kind == "DateOffset" and offset.kwds.keys() <= _FIXED:
        return offset.n * import_extra("pandas", "pandas").Timedelta(**offset.kwds or {"days": 1})
    if kind == "Week":
        return np.timedelta64(offset.n, "W")
    return np.timedelta64(offset.nanos, "ns")


def _mean_days(given: Any, days_in_a_year: float) -> float | None:
    """The mean length of some years, quarters, months or weeks; None for anything else."""
    days_in_a_month = days_in_a_year / 12
    if type(given).__name__ == "DateOffset":
        days_in = {"years": days_in_a_year, "months": days_in_a_month, "weeks": 7, "days": 1}
        if not given.kwds.keys() <= days_in.keys():
            return None
        return given.n * sum(days_in[unit] * count for unit, count in given.kwds.items())
    parts = _COUNT_AND_UNIT.fullmatch(getattr(given, "freqstr", given))
    if parts is None:
        return None
    count = float(parts[1] or 1)
    unit = parts[2].lower()
    if re.fullmatch(r"w|weeks?", unit):
        return 7 * count
    months = [months for units, months in _MONTHS_IN.items() if re.fullmatch(units, unit)]
    return count * months[0] * days_in_a_month if months else None
