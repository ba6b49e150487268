"""Name a time zone by a string that can be stored, and find its rules again from that name."""

import datetime
import os
import re
import zoneinfo

import numpy as np

from jaxspline._extras import import_extra

_OFFSET = re.compile(r"(?:UTC)?([+-])(\d\d):?(\d\d)(?::(\d\d))?")
# These three match what `str` gives for dateutil's and pytz's zones, which older pickles hold.
_FILE = re.compile(r"tzfile\('(.*)'\)")
_OFFSET_IN_SECONDS = re.compile(r"tzoffset\(.*, (-?\d+)\)")
_OFFSET_IN_MINUTES = re.compile(r"pytz\.FixedOffset\((-?\d+)\)")


def name_of(zone: datetime.tzinfo | str) -> str:
    """A name such as "Europe/Berlin" or "UTC+01:00", whichever package made the zone.

    A fixed offset is named by its size, since its own name may be that of a zone with summer time.
    """
    if isinstance(zone, str):
        return zone
    if isinstance(zone, zoneinfo.ZoneInfo):
        return str(zone)
    if file := _FILE.fullmatch(str(zone)):
        return _key_of_file(file[1])
    offset = zone.utcoffset(None)
    return str(zone if offset is None else datetime.timezone(offset))


def rules_of(name: str) -> datetime.tzinfo | None:
    """The zone of that name, or None if only its own package knows it."""
    if name in ("UTC", "tzutc()"):
        return datetime.UTC
    if name == "tzlocal()":
        return import_extra("dateutil.tz", "pandas").tzlocal()
    if offset := _OFFSET.fullmatch(name):
        sign, hours, minutes, seconds = offset.groups("0")
        size = datetime.timedelta(hours=int(hours), minutes=int(minutes), seconds=int(seconds))
        return datetime.timezone(-size if sign == "-" else size)
    if offset := _OFFSET_IN_SECONDS.fullmatch(name):
        return datetime.timezone(datetime.timedelta(seconds=int(offset[1])))
    if offset := _OFFSET_IN_MINUTES.fullmatch(name):
        return datetime.timezone(datetime.timedelta(minutes=int(offset[1])))
    file = _FILE.fullmatch(name)
    try:
        return zoneinfo.ZoneInfo(_key_of_file(file[1]) if file else name.removeprefix("dateutil/"))
    except (KeyError, ValueError, OSError):
        return None


def clock_changes(name: str, dates: np.ndarray) -> bool:
    """Whether the zone's offset may change between the first of the dates and the last."""
    if np.isnat(dates).all():
        return False
    rules = rules_of(name)
    if rules is None:
        return True
    if isinstance(rules, datetime.timezone):
        return False
    seconds = dates[~np.isnat(dates)].astype("M8[s]").astype(np.int64)
    times = np.linspace(seconds.min(), seconds.max(), 100)
    return len({datetime.datetime.fromtimestamp(time, rules).utcoffset() for time in times}) > 1


def _key_of_file(path: str) -> str:
    """The part of the path inside the zone database. The machine's own zone is a link into it."""
    if os.path.isabs(path) and "zoneinfo" not in path:
        path = os.path.realpath(path)
    return re.sub(r"^.*zoneinfo[^/]*/", "", re.sub(r"\\+", "/", path))
