"""Times that count from a date, as in `hours since 2024-01-31`. cftime knows the units and the calendars."""

import math
import re
import warnings
from datetime import datetime, timedelta
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Floats
from ...errors import InputError
from ..tables.timestamps import read_zone
from .values import as_decimals, numbers_of
from .variables import Variable

_REAL_CALENDARS = "standard", "gregorian", "proleptic_gregorian"
_DATED_UNITS = re.compile(r"(.+?)\s+(?:since\s+(?=.*\d)|(?:after|from|ref)\s+(?=\d+-\d))(.*)", re.IGNORECASE)
# cftime drops without a word what it cannot read of a date, such as T0615, a bare hour, or UTC+3.
_REFERENCE_DATE = re.compile(
    r"(\d{1,4})(?:-?(\d\d?)(?:-?(\d\d?))?)?(?:[T_\s]+(\d\d?)(?::?(\d\d?)(?::?(\d\d?(?:\.\d*)?))?)?)?(?![\d:./])\s*(.*)",
    re.IGNORECASE,
)
_SECONDS_IN_OTHER_UNITS = {"us": 1e-6, "ns|nanosec(ond)?s?": 1e-9}  # which cftime lacks


def is_dated(variable: Variable) -> bool:
    return variable.is_numeric and _DATED_UNITS.fullmatch(variable.text("units")) is not None


def seconds_in(unit: str) -> float | None:
    """The result is None for a unit that is no fixed span of time."""
    import cftime

    for words, seconds in _SECONDS_IN_OTHER_UNITS.items():
        if re.fullmatch(words, unit.lower()):
            return seconds
    try:
        start, end = np.asarray(cftime.num2date([0, 1], f"{unit} since 2000-01-01"))
    except ValueError:
        return None
    return float((end - start).total_seconds())


def _common_denominator(numbers: list[str] | list[float]) -> int:
    return math.lcm(*(Fraction(number).denominator for number in numbers))


def counts_of(variable: Variable, source: str) -> Floats:
    """The times are plain numbers, with NaN in the gaps.

    A float32 may be exact (1086960.25, which prints as 1086960.2) or stand for a decimal (45292.1, which is stored
    as 45292.1015625). The reading that makes the whole variable rounder is the one that was meant.
    """
    numbers = numbers_of(variable, source)
    counts = numbers.data.astype(float)
    if numbers.dtype.str[1:] == "f4":
        distinct = np.unique(np.ma.masked_invalid(numbers).compressed())
        if _common_denominator(distinct.astype(str).tolist()) < _common_denominator(distinct.tolist()):
            counts = as_decimals(numbers.data)
    return np.where(numbers.mask, np.nan, counts)


def _since_1970(reference: str, calendar: str) -> timedelta:
    import cftime

    if (match := _REFERENCE_DATE.fullmatch(reference)) is None:
        raise ValueError(reference)
    year, month, day = (int(part or 1) for part in match.groups()[:3])
    hours, minutes, seconds = (float(part or 0) for part in match.groups()[3:6])
    zone = read_zone(re.sub(r"^(?=\d)", "+", match[7]))  # UTC, if it has none
    if zone is None or hours > 24 or minutes >= 60 or seconds > 60:
        raise ValueError(reference)
    with warnings.catch_warnings(action="ignore"):  # about the year 0
        days = cftime.datetime(year, month, day, calendar=calendar) - cftime.datetime(1970, 1, 1, calendar=calendar)
    return timedelta(days.days, hours=hours, minutes=minutes, seconds=seconds) - zone.utcoffset(None)


def date_cells(variable: Variable, counts: NDArray[Any], source: str) -> list[str]:
    """The dates that these counts of the variable's unit stand for are written in UTC."""
    units, calendar = variable.text("units"), variable.text("calendar").lower() or "standard"
    if calendar not in _REAL_CALENDARS:
        cure = 'convert it with xarray\'s convert_calendar("standard"), or give it plain numbers'
        raise InputError(f"{source}: {variable.name} has the calendar {calendar}, and not the civil one; {cure}")
    [(unit, reference)] = _DATED_UNITS.findall(units)
    try:
        if (seconds := seconds_in(unit)) is None:
            raise ValueError(unit)
        start, digits = _since_1970(reference, calendar), 3 if seconds > 1 else 6  # days are not exact to 1e-6 s
        dates = {
            count: datetime.fromisoformat("1970-01-01T00:00Z") + (start + timedelta(0, round(count * seconds, digits)))
            for count in np.unique(counts[~np.isnan(counts)]).tolist()
        }
    except (ValueError, OverflowError):
        cure = "count days, hours, minutes or seconds, as in `hours since 2024-01-31 06:00`"
        raise InputError(f"{source}: {variable.name} gives no dates with the units {units!r}; {cure}") from None
    cells = {count: date.isoformat() for count, date in dates.items()}
    return [cells.get(count, "") for count in counts.ravel().tolist()]


def in_units_of(variable: Variable, period: Variable) -> float:
    """Return the factor that turns the counts of a period into those of a dated variable."""
    [(unit, _)] = _DATED_UNITS.findall(variable.text("units"))
    return (seconds_in(period.text("units")) or math.nan) / (seconds_in(unit) or math.nan)
