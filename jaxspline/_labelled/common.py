"""From labels and options to a plain call, for both adapters."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np

from jaxspline._extras import import_extra
from jaxspline._inputs import arrays
from jaxspline._inputs.arguments import OUTPUT
from jaxspline._inputs.pins import Pin
from jaxspline._inputs.units import Units
from jaxspline._robust.losses import Loss

ALONG_SITES = ("weights", "roughness", "at")
_LENGTHS = ("period", "cycle", "max_gap")
_STATIC = {"nu", "extrapolate", "degree", "criterion", "search", "pooled", "method", "shape"}
_STATIC |= {"leave_out", "workers"}
_NUMBERS = (
    "lam",
    "p",
    "df",
    "response",
    "noise_variance",
    "init",
    "gamma",
    "fill_value",
    *_LENGTHS,
)


class SiteLabels:
    """An index or a coordinate as x. Times count in `time_unit`, which is seconds if it is None."""

    def __init__(self, labels: Any, name: str, time_unit: str | None) -> None:
        self.x = arrays.as_sites(labels, name)
        self._knows_unit = time_unit is not None
        self.units = Units.of(labels, self.x)
        if self.units.kind:
            unit: Any = time_unit or "s"
            seconds = float(self.units.seconds_in(np.asarray(np.timedelta64(1, unit))))
            self.units = self.units._replace(unit=unit, seconds=seconds)

    def parsed(self, given: Any) -> Any:
        """Dates may be strings, which are read on the clock of x."""
        if self.units.kind != "M" or hasattr(given, "dims") or not np.size(given):
            return given
        if not isinstance(np.ravel(np.asarray(given, object))[0], str):
            return given
        if self.units.calendar:
            parse = import_extra("xarray", "xarray").date_range
            calendar = {"calendar": self.units.calendar, "use_cftime": True, "periods": 1}
            return np.vectorize(lambda text: parse(str(text), **calendar)[0], [object])(given)[()]
        dates = import_extra("pandas", "pandas").to_datetime(given, format="ISO8601")
        return dates.tz_localize(self.units.zone) if dates.tz is None else dates

    def points(self, given: Any, name: str) -> np.ndarray:
        """Other places, checked against x, and as plain as it is."""
        return np.asarray(self.units.points(self.units.same_kind(self.parsed(given), name), name))

    def checked(self, options: dict[str, Any]) -> dict[str, Any]:
        """With all that rests on the zone or the calendar of x seen to."""
        for name in ("cycle", "max_gap"):
            if not getattr(options.get(name), "chunks", None):
                self.units.advise(options.get(name), name, self.x, self._knows_unit)
        durations = {k: options[k] for k in _LENGTHS if isinstance(options.get(k), np.timedelta64)}
        if self.units.calendar is None:
            return options
        return options | {k: self.units.length(v, k) for k, v in durations.items()}


def map_numbers(function: Callable[[str, Any], Any], options: dict[str, Any]) -> dict[str, Any]:
    """`function(name, value)` on each number that may differ between series, however nested."""
    if "axis" in options:
        raise TypeError("axis is not an option here: the series run along the labels")
    if unknown := options.keys() - {*_STATIC, *_NUMBERS, *ALONG_SITES, "loss", "pins", "bounds"}:
        raise TypeError(f"there is no option named {min(unknown)!r}")

    def each(name: str, value: Any) -> Any:
        if isinstance(value, Pin):
            return replace(
                value,
                x=function("the x of a pin", value.x),
                value=function("the value of a pin", value.value),
            )
        if isinstance(value, Loss):
            return replace(
                value, **{f.name: each(f.name, getattr(value, f.name)) for f in fields(value)}
            )
        if name in ("pins", "bounds") and isinstance(value, list | tuple):
            return [each(name if name == "pins" else "a bound", item) for item in value]
        is_number = value is not None and name not in (*_STATIC, "loss", "pins", "bounds")
        return function(name, value) if is_number else value

    return {name: each(name, value) for name, value in options.items()}


def is_place(name: str) -> bool:
    return name in ("at", "the x of a pin")


def only_for_the_fit(options: dict[str, Any]) -> dict[str, Any]:
    if misplaced := options.keys() & set(OUTPUT):
        raise TypeError(f"reduce has no option {min(misplaced)!r}; pass it to the spline's method")
    return options
