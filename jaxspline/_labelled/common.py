"""From labels and options to a plain call, for both adapters."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np

from jaxspline import _calls
from jaxspline._inputs import arrays, coordinates
from jaxspline._inputs.problem import Arguments
from jaxspline._inputs.units import Units
from jaxspline._losses import Loss
from jaxspline._pins import Pin

STATISTICS = ("lam", "df", "noise_variance", "status")
ALONG_SITES = ("weights", "roughness", "at")
_OUTPUT = ("nu", "at", "extrapolate", "max_gap")
_STATIC = (
    "nu",
    "extrapolate",
    "degree",
    "criterion",
    "search",
    "pooled",
    "method",
    "leave_out",
    "workers",
)
_NUMBERS = ("lam", "p", "df", "period", "response", "noise_variance", "init", "cycle", "max_gap")


class Sites:
    """An index or a coordinate as x. Times count in `time_unit`, from the earliest."""

    def __init__(self, labels: Any, name: str, time_unit: str) -> None:
        self.x = arrays.as_array(labels, name, temporal=True, keeps_unit=True)
        self._given = self.units = Units.of(labels, self.x)
        if self._given.kind:
            seconds = float(coordinates.seconds(np.asarray(np.timedelta64(1, time_unit))))  # type: ignore[call-overload]
            known = self.x[~np.isnat(self.x)]
            start = known.min(keepdims=True) if known.size else np.zeros(1, self.x.dtype)
            self._origin = [part[0] for part in coordinates.split(start, np.dtype(float))]
            self.units = Units("", time_unit, seconds)
            self.x = self._elapsed(self.x)

    def _elapsed(self, times: np.ndarray) -> np.ndarray:
        parts = coordinates.split(times, np.dtype(float))
        return coordinates.difference(parts, self._origin) / self.units.seconds

    def points(self, given: Any, name: str) -> np.ndarray:
        """Other places, measured as x is. Dates may be strings."""
        if self._given.kind == "M" and np.asarray(given).dtype.kind == "U":
            given = np.asarray(given, "datetime64")
        points = np.asarray(self._given.points(self._given.same_kind(given, name), name))
        return self._elapsed(points) if arrays.is_temporal(points) else points


def map_numbers(function: Callable[[str, Any], Any], options: dict[str, Any]) -> dict[str, Any]:
    """`function(name, value)` on each number that may differ between series, however nested."""
    if "axis" in options:
        raise TypeError("axis is not an option here: the series run along the labels")
    if unknown := options.keys() - {*_STATIC, *_NUMBERS, *ALONG_SITES, "loss", "pins"}:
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
        if name == "pins" and isinstance(value, list | tuple):
            return [each(name, pin) for pin in value]
        is_number = value is not None and name not in (*_STATIC, "loss", "pins")
        return function(name, value) if is_number else value

    return {name: each(name, value) for name, value in options.items()}


def is_place(name: str) -> bool:
    return name in ("at", "the x of a pin")


def run(
    whole_fit: bool, units: Units, x: Any, y: Any, options: dict[str, Any], partial: bool
) -> list[np.ndarray]:
    """The curve; for a whole fit also its standard error and the `STATISTICS`."""
    output = {name: options[name] for name in _OUTPUT if name in options}
    given = Arguments(x, y, units=units, **{k: v for k, v in options.items() if k not in output})
    if not whole_fit:
        return [np.array(_calls.smooth(given, **output, partial=partial))]
    spline, at = _calls.fit(given, partial), output.pop("at", None)
    t = x if at is None else at
    fitted = np.array(spline(t, **output))
    errors = np.where(np.isnan(fitted), np.nan, spline.std(t, output.get("nu", 0)))
    return [fitted, errors, *(np.array(getattr(spline, name)) for name in STATISTICS)]
