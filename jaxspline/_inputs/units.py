"""What x is measured in, so that points and lengths given later can be read in the same terms."""

import datetime
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from jaxspline._extras import import_extra
from jaxspline._inputs import arrays, containers, coordinates, dates, durations, zones
from jaxspline._inputs.arrays import AnyArray, refuse, warn


class Offset(Protocol):
    """One of pandas' offsets, such as `pandas.offsets.Day(10)`."""

    @property
    def freqstr(self) -> str: ...


# A distance along x: a number, a duration, a string such as "10D", a pandas offset or a quantity.
Length = ArrayLike | datetime.timedelta | Offset
# A point on x: a number, a date or its ISO string, a duration or a quantity.
Position = ArrayLike | datetime.date | datetime.timedelta | str

_KINDS = {"": "numbers", "M": "dates", "m": "durations"}
_DAYS_IN_A_YEAR = {"360_day": 360, "noleap": 365, "all_leap": 366, "julian": 365.25}


class Units(NamedTuple):
    kind: str = ""  # NumPy's "M" for dates, "m" for durations, "" for numbers
    unit: str | None = None  # of a quantity, or of times: seconds, unless an adapter says otherwise
    seconds: float | None = None  # in that unit, if it is one of time
    zone: str | None = None
    calendar: str | None = None  # of cftime's dates

    @classmethod
    def of(cls, given: object, array: AnyArray) -> "Units":
        if arrays.is_temporal(array):
            zone = containers.zone_of(given)
            calendar = containers.calendar_of(given)
            return cls(array.dtype.kind, "s", 1.0, zone, calendar)
        unit = containers.unit_of(given)
        return cls("", unit, containers.factor_to(given, "s") if unit else None)

    @property
    def scale(self) -> float:
        """An origin is held in seconds if x holds times. This many of those make a unit of x."""
        return self.seconds if self.kind and self.seconds else 1.0

    def parsed(self, given: object, name: str) -> object:
        """Where x holds dates, strings are read as dates on its clock and in its calendar.

        Where it holds durations, a string such as "3h" is read as one.
        """
        if self.kind == "m" and isinstance(given, str):
            return durations.as_duration(given, name, 365.25)
        if self.kind != "M":
            return given
        return dates.from_strings(given, name, self.zone, self.calendar)

    def points(self, given: object, name: str) -> AnyArray:
        """Positions along x: numbers in its unit, or times of its kind."""
        given = self.parsed(given, name)
        array = self._converted(given, name)
        if not arrays.is_temporal(array):
            return array
        own = Units.of(given, array)
        if own.kind != self.kind:
            raise TypeError(
                f"{name} holds {_KINDS[own.kind]} ({array.dtype}), but x is of another kind: "
                f"it holds {_KINDS[self.kind]}"
            )
        if _calendar(own) != _calendar(self):
            raise TypeError(
                f"{name} is in the {_calendar(own)} calendar, but x in the {_calendar(self)}"
            )
        if (own.zone is None) != (self.zone is None):
            zoned, naive = (name, "x") if own.zone else ("x", name)
            zone = own.zone or self.zone
            warn(f"{zoned} has the time zone {zone}, but {naive} has none and is read as UTC")
        return array

    def same_kind(self, given: object, name: str) -> Any:
        """Refuse concrete numbers where x holds times. Times cannot be traced, but seconds can."""
        given = self.parsed(given, name)
        if self.kind and not arrays.is_traced(given) and containers.unit_of(given) is None:
            array = arrays.as_array(given, name, temporal=True)
            if array.size and not arrays.is_temporal(array):
                raise TypeError(
                    f"{name} holds numbers, but x is of another kind: it holds {_KINDS[self.kind]}"
                )
        return given

    def length(self, given: object, name: str) -> AnyArray:
        """A positive distance along x, in its unit."""
        days_in_a_year = _DAYS_IN_A_YEAR.get(self.calendar or "", 365.25)
        array = self._converted(durations.as_duration(given, name, days_in_a_year), name)
        if array.dtype.kind == "M":
            raise TypeError(f"{name} must be a number or a duration, not a date")
        if array.dtype.kind == "m":
            if self.seconds is None:
                raise TypeError(
                    f"{name} is a duration, but x holds plain numbers; give it in units of x"
                )
            array = self.seconds_in(np.asarray(array)) / self.seconds
        length = arrays.as_floats(array, name)
        refuse(length, lambda v: ~(v > 0), f"{name} must be positive")
        return length

    def seconds_in(self, duration: np.ndarray) -> np.ndarray:
        """Years and months are the mean ones of the calendar."""
        days = _DAYS_IN_A_YEAR.get(self.calendar or "")
        if days is None or np.datetime_data(duration.dtype)[0] not in ("Y", "M"):
            return coordinates.seconds(duration)
        return np.asarray(duration / np.timedelta64(1, "Y") * days * 86400)

    def warn_if_bare(self, length: object, name: str) -> None:
        """A number without a unit counts in seconds, which is rarely what is meant."""
        if not self.kind or length is None or arrays.is_traced(length):
            return
        if containers.unit_of(length) is None and np.asarray(length).dtype.kind in "iuf":
            warn(
                f"{name} is a bare number, so with times in x it counts in seconds; give a "
                "timedelta or a string such as '24h'"
            )

    def warn_if_clocks_change(self, cycle: object, x: AnyArray) -> None:
        """A cycle of whole days follows UTC, and so slips against a clock that changes."""
        if self.zone is None or cycle is None or arrays.is_traced(cycle):
            return
        if not zones.clock_changes(self.zone, np.asarray(x)):
            return
        days = np.asarray(self.length(cycle, "cycle")) * self.scale / 86400
        if (days % 1 == 0).any():
            warn(
                f"the clocks of {self.zone} change within x, but the cycle follows UTC; to "
                "follow the wall clock, drop the zone first, as tz_localize(None) does"
            )

    def _converted(self, given: object, name: str) -> AnyArray:
        unit = containers.unit_of(given)
        array = arrays.as_sites(given, name, keeps_unit=self.unit is not None)
        if unit is None or self.unit in (None, unit):
            return array
        factor = containers.factor_to(given, "s" if self.seconds else self.unit or "")
        if factor is None:
            raise TypeError(
                f"{name} is in {unit}, which cannot be converted to the {self.unit} of x"
            )
        return array * (factor / (self.seconds or 1))

    def times(self, seconds: np.ndarray, fraction: np.ndarray) -> np.ndarray:
        """Dates or durations, to the microsecond, from a sum of seconds."""
        whole = np.floor(seconds)
        rest = np.round(1e6 * (seconds - whole + fraction)).astype("m8[us]")
        return whole.astype(f"{self.kind}8[s]") + rest

    def in_calendar(self, times: np.ndarray) -> np.ndarray:
        """cftime's dates, if x held them; None for NaT."""
        if self.calendar is None:
            return times
        epoch = import_extra("cftime", "xarray").datetime(1970, 1, 1, calendar=self.calendar)
        elapsed = (times - np.datetime64(0, "us")).ravel().tolist()
        moments = [step if step is None else epoch + step for step in elapsed]
        return np.array(moments, object).reshape(np.shape(times))


SECONDS = Units("m", "s", 1.0)


def _calendar(units: Units) -> str:
    return "standard" if units.calendar in (None, "proleptic_gregorian") else str(units.calendar)
