"""Reads single entries of a table: numbers, labels, dates and durations, and text that spells them.

A date becomes the seconds since 1970, and a duration or a time of day becomes its seconds.
"""

import datetime
import re
import uuid
import zoneinfo
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import numpy as np

from skspline.utils._typing import Array

Level = int | float | str
"""A label. It is an integer only if it is so large that floats would merge it with others."""
LARGE_INTEGER = 2**53

NUMBERS, FLAGS, DATES, DURATIONS, TEXT = "numbers", "booleans", "dates", "durations", "text"
EMPTY = "only missing entries"
"""These are the kinds of entries that a column can hold."""
NAIVE, UTC, ZONED = "without a time zone", "in UTC", "with a time zone"
"""These are the clocks of dates. Those of a model calendar have a clock of their own."""

BLANKS = {"", "nan", "NaN", "None", "NaT", "<NA>"}
"""Missing entries become these when they are converted to text."""
_ISO_DATE = re.compile(
    r"(\d{4}-\d\d(?:-\d\d)?)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(Z|([+-])(\d\d):?(\d\d)?)?)?"
)
_DURATION = re.compile(r"(?:(-?\d+) days?,? ?)?(?:\+?(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))?)?")
_ISO_DURATION = re.compile(r"P(?:(-?\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d+)?)S)?)?")
_QUARTER = re.compile(r"(\d{4})-?Q([1-4])")
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_EPOCH = datetime.datetime(1970, 1, 1)


def kind_of(cls: type) -> str | None:
    """Return the kind of the entries of a class, or None if the class stands for missing ones."""
    if cls.__name__ in ("NoneType", "NAType", "NaTType"):
        return None
    if issubclass(cls, bool | np.bool_):
        return FLAGS
    if issubclass(cls, np.datetime64) or hasattr(cls, "toordinal") or hasattr(cls, "start_time"):
        return DATES
    if issubclass(cls, np.timedelta64 | datetime.timedelta | datetime.time):
        return DURATIONS
    # What is no single value at all is left for NumPy to refuse as a number.
    is_other = issubclass(cls, complex | np.complexfloating | np.ndarray) or cls.__hash__ is None
    return NUMBERS if issubclass(cls, Real) or cls.__name__ == "Decimal" or is_other else TEXT


def as_level(value: Any) -> Level | None:
    """Return a label as a number or a string, or None if it is missing."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bytes):  # Parquet stores a UUID as its sixteen bytes.
        text = value.decode(errors="backslashreplace")
        is_uuid = len(value) == 16 and not (value.isascii() and text.isprintable())
        return str(uuid.UUID(bytes=bytes(value))) if is_uuid else text
    if (kind := kind_of(type(value))) is None or value != value:
        return None
    if kind not in (NUMBERS, FLAGS):
        return str(value)
    is_large = isinstance(value, Integral) and abs(int(value)) >= LARGE_INTEGER
    return int(value) if is_large else float(value)


def seconds(times: Array) -> Array:
    """Convert an array of NumPy's dates or durations."""
    if times.dtype.kind == "M":
        times = times - np.datetime64(0, "s")
    if np.datetime_data(times.dtype)[0] in ("Y", "M"):
        raise ValueError("Months and years have no fixed length. Give the duration in days.")
    return times / np.timedelta64(1, "s")


def seconds_of(value: Any) -> float:
    """Convert one date, period, duration or time of day."""
    if kind_of(type(value)) is None or value != value:
        return np.nan
    value = getattr(value, "start_time", value)
    if isinstance(value, np.generic):
        return float(seconds(np.asarray(value)))
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(_EPOCH, value.replace(tzinfo=None))
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if hasattr(value, "calendar"):  # It is one of cftime's dates.
        start = value.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
        return float((value - start).total_seconds())
    if not isinstance(value, datetime.datetime):
        value = datetime.datetime.combine(value, datetime.time())
    return value.replace(tzinfo=value.tzinfo or datetime.timezone.utc).timestamp()


def has_daylight_saving(zone: str) -> bool:
    """Return whether the zone of this name changes its clocks. One that is unknown does not."""
    try:
        rules = zoneinfo.ZoneInfo(zone)
    except (ValueError, OSError, zoneinfo.ZoneInfoNotFoundError):
        return False
    seasons = (datetime.datetime(datetime.date.today().year, month, 1) for month in (1, 7))
    return len(set(map(rules.utcoffset, seasons))) > 1


def clock_of_zone(zone: Any) -> str:
    if zone is None:
        return NAIVE
    return UTC if re.fullmatch(r"(ETC/)?(UTC|GMT|Z)?([+-]00:?(00)?)?", str(zone).upper()) else ZONED


def clock_of(date: Any) -> str:
    """Return the clock of a date, or of text that spells one."""
    if isinstance(date, str):
        found = _ISO_DATE.fullmatch(date)
        return clock_of_zone(found and found[3])
    if (calendar := getattr(date, "calendar", "standard")) not in _REAL_CALENDARS:
        return f"of the {calendar} calendar"
    return clock_of_zone(getattr(date, "tzinfo", None))


def _number(text: str) -> Any:
    return as_level(int(text)) if text.removeprefix("-").isdecimal() else float(text)


def _flag(text: str) -> float:
    return float(text.lower() == "true") if text.lower() in ("true", "false") else float(text)


def _date(text: str) -> float:
    if quarter := _QUARTER.fullmatch(text):
        text = f"{quarter[1]}-{3 * int(quarter[2]) - 2:02}"
    # A week is written as its first and last day.
    if not (found := _ISO_DATE.fullmatch(re.sub(r"/\d{4}-\d\d-\d\d$", "", text))):
        raise ValueError
    day, time, _, sign, hours, minutes = found.groups()
    ahead = (3600 * int(hours or 0) + 60 * int(minutes or 0)) * (-1 if sign == "-" else 1)
    return seconds_of(np.datetime64(f"{day}T{time[:15]}" if time else day)) - ahead


def _duration(text: str) -> float:
    found = _DURATION.fullmatch(text) or _ISO_DURATION.fullmatch(text)
    if not (found and any(found.groups())):
        raise ValueError
    return sum(float(part or 0) * unit for part, unit in zip(found.groups(), (86400, 3600, 60, 1)))


_PARSERS: dict[str, Callable[[str], float]] = {
    NUMBERS: _number,
    FLAGS: _flag,
    DATES: _date,
    DURATIONS: _duration,
}


def spelled(label: Level | None, kind: str) -> float | None:
    """Return the number for what a label spells, NaN if it is blank, or None if it is neither."""
    if label is None or label in BLANKS:
        return np.nan
    if not isinstance(label, str):
        return label if kind in (NUMBERS, FLAGS) else None
    try:
        return _PARSERS[kind](label)
    except (ValueError, OverflowError):
        return None


def all_spelled(labels: Any, kind: str) -> Array | None:
    """Return the numbers for what some labels spell, or None unless all spell one of this kind."""
    found: dict[Any, Any] = {}
    for label in labels:
        if label not in found and found.setdefault(label, spelled(label, kind)) is None:
            return None
    is_exact = not any(isinstance(number, int) for number in found.values())
    return np.array([found[label] for label in labels], dtype=float if is_exact else object)
