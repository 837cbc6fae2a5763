"""Dates, times of day and durations, as people and instruments write them.

General date parsers guess the order of day and month for each cell alone. Here a whole column must agree on one.
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone

from ..faults import shown

EXCEL_EPOCH = datetime(1899, 12, 30)
# The first and the last day of a run, which settle what a two-digit year leaves open.
Span = tuple[datetime, datetime]
_POSIX_YEARS = range(1969, 2069)
ORDERS = ("day-first", "month-first", "year-first")
_MONTHS = {
    name[:letters]: number
    for number, name in enumerate(
        re.findall(r"\w+", "january february march april may june july august september october november december"), 1
    )
    for letters in (3, 4, None)
}
_MONTH = "|".join(_MONTHS)
_DAY = rf"""
      \d{{4}} [-/] (?:0\d|1[012])
    | (?:\d{{4}}|\d\d?) [-/.] \d\d? [-/.] (?:\d{{4}}|\d\d?)
    | (?:(?:\d{{4}}|\d\d?) (?:st|nd|rd|th|\.)? [-/\ ]?)? (?:{_MONTH}) \.? [-/\ ,]* (?:\d{{4}}|\d\d?)
    | (?:{_MONTH}) \.? [-/\ ] \d\d? (?:st|nd|rd|th)? [-/\ ,]+ (?:\d{{4}}|\d\d)
    | \d{{8}} | \d{{4}} -? W\d\d -? \d | \d{{4}} - [0-3]\d\d
"""
_CLOCK = r"(?P<hour>\d{1,7}) : (?P<minute>[0-5]\d) (?: : (?P<second>[0-5]\d(?:[.,]\d+)?))?"
_AM_OR_PM = r"(?: \ ? (?P<half>[ap]\.?m\.?))?"
_FLAGS = re.VERBOSE | re.IGNORECASE | re.ASCII
_TIME_OF_DAY = re.compile(rf"(?:(?P<days>-?\d{{1,7}}) \ days?,? \ \+? | (?P<minus>-))? {_CLOCK} {_AM_OR_PM}", _FLAGS)
_AMOUNT = r"(\d{1,9}(?:\.\d+)?)"
_DURATION = re.compile(
    rf"(-)? (?: P (?:{_AMOUNT}D)? T (?=\d) (?:{_AMOUNT}H)? (?:{_AMOUNT}M)? (?:{_AMOUNT}S)? | {_AMOUNT} \ days?)", _FLAGS
)
_DATE = re.compile(
    rf"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\ )? (?P<day>{_DAY})
         (?: (?P<mark>T|_|,?\ +) (?:{_CLOCK} | (?P<digits>\d{{1,6}}) (?P<fraction>(?<=\d{{6}})[.,]\d+)?) {_AM_OR_PM}
             \ ? (?P<zone>[a-z]{{0,5}}(?:[-+]\d[\d:]{{0,4}})?))?""",
    _FLAGS,
)
_FORMAT_ADVICE = 'or give its format, as in `dates: "%Y %m %d %H.%M"`'


class BadDate(ValueError):
    def __init__(self, cell: str, trouble: str) -> None:
        super().__init__(f"{shown(cell)} {trouble}")
        self.cell = cell


class AmbiguousDate(BadDate):
    """The date has several readings, and no other date beside it rules any out."""

    def __init__(self, cell: str, readings: dict[str, datetime]) -> None:
        super().__init__(cell, "may be " + " or ".join(f"{day.day} {day:%B %Y}" for day in readings.values()))
        self.orders = list(readings)


def is_date(cell: str) -> bool:
    """Tell whether the cell is surely a date. 20240131 may be a number, and `2024-01-31 7` a date beside one."""
    if (match := _DATE.fullmatch(cell)) is None or cell.isdigit():
        return False
    digits = match["digits"]
    return not digits or match["mark"] in "Tt_" or (len(digits) > 1 and cell.rstrip("Zz").endswith(digits))


def is_time_of_day(cell: str) -> bool:
    return _TIME_OF_DAY.fullmatch(cell) is not None


def is_duration(cell: str) -> bool:
    """A time of day counts as a duration from 0:00."""
    return is_time_of_day(cell) or _DURATION.fullmatch(cell) is not None


def is_timestamp(cell: str) -> bool:
    """Tell whether a cell that is known to hold a time has it written out, and not as a plain number."""
    return is_duration(cell) or (_DATE.fullmatch(cell) is not None and not cell.isdigit())


def _fields(day: str, is_year_first: bool) -> dict[str, tuple[str, ...]]:
    """Return the year, month and day under each order that the form allows."""
    parts = [part for part in re.findall(r"\d+|[a-z]+", day.lower()) if part.isdigit() or part in _MONTHS]
    if len(parts) == 2:
        year, month = parts if parts[0].isdigit() else parts[::-1]
        return dict.fromkeys(ORDERS, (year, month, "1")) if len(year) == 4 else {}
    a, b, c = parts
    day_first, month_first, year_first = (c, b, a), (c, a, b), (a, b, c)
    if a in _MONTHS:
        return dict.fromkeys(ORDERS, month_first)
    if len(a) == 4 or (is_year_first and len(c) < 4):
        return dict.fromkeys(ORDERS, year_first)
    if b in _MONTHS:
        return dict(zip(ORDERS, (day_first, day_first, year_first if len(c) < 4 else day_first), strict=True))
    return dict(zip(ORDERS, (day_first, month_first, year_first), strict=True))


def _full_year(two_digits: int, span: Span | None) -> int:
    """The century is that of POSIX, unless the run lies outside it. Then it is the hundred years around the run."""
    first = _POSIX_YEARS[0]
    if span and not all(day.year in _POSIX_YEARS for day in span):
        first = (span[0].year + span[1].year) // 2 - 50
    return first + (two_digits - first) % 100


def _readings(day: str, is_year_first: bool, span: Span | None) -> dict[str, datetime]:
    try:  # ISO's other forms: by the day of the year, without hyphens, and by the week
        if re.fullmatch(r"\d{4}-\d{3}", day):
            return dict.fromkeys(ORDERS, datetime.strptime(day, "%Y-%j"))
        if day.isdigit() or "W" in day.upper():
            return dict.fromkeys(ORDERS, datetime.fromisoformat(day.upper()))
    except ValueError:
        return {}
    readings = {}
    for order, (year, month, date) in _fields(day, is_year_first).items():
        if len(year) == 2:
            year = f"{_full_year(int(year), span):04}"
        if len(year) == 4:
            with suppress(ValueError):
                readings[order] = datetime(int(year), _MONTHS.get(month) or int(month), int(date))
    return readings


def _elapsed(match: re.Match[str], hours: str, minutes: str, seconds: str | None) -> timedelta:
    hour = int(hours)
    if match["half"]:
        if not 1 <= hour <= 12:
            raise BadDate(match[0], "has an hour that does not go with AM or PM; correct it")
        hour = hour % 12 + (12 if match["half"][0] in "pP" else 0)
    return timedelta(hours=hour, minutes=int(minutes), seconds=float((seconds or "0").replace(",", ".")))


def read_zone(text: str) -> timezone | None:
    """Return UTC or an offset from it, or else None. Names such as CST stand for several zones."""
    parts = re.fullmatch(r"(?:Z|UTC|GMT)? ?(?:([-+])([01]?\d)(?::?([0-5]\d))?)?", text.upper())
    if parts is None:
        return None
    sign, hours, minutes = parts.groups()
    return timezone(int(f"{sign}1") * timedelta(hours=int(hours), minutes=int(minutes or 0))) if sign else UTC


def _width(digits: list[str]) -> int:
    """Return 2, 4 or 6 for hh, hhmm or hhmmss. A spreadsheet drops leading zeros, so only the whole column tells."""
    longest = max((3 if len(cell) == 2 and int(cell) > 24 else len(cell) for cell in digits), default=0)
    return longest + longest % 2


def _moment(match: re.Match[str], midnight: datetime, width: int) -> datetime:
    if not match["mark"]:
        return midnight
    hours, minutes, seconds = match.group("hour", "minute", "second")
    if digits := match["digits"]:
        digits = digits.zfill(_width([digits]) if match["mark"] in "Tt" else width).ljust(6, "0")
        hours, minutes, seconds = digits[:2], digits[2:4], digits[4:] + (match["fraction"] or "")
    elapsed = _elapsed(match, hours, minutes, seconds)
    if max(minutes, seconds or "") >= "60" or elapsed > min(timedelta(days=1), datetime.max - midnight):
        raise BadDate(match[0], "has no valid time of day; write it as 13:30")
    zone = read_zone(match["zone"]) if match["zone"] else None
    if match["zone"] and zone is None:
        raise BadDate(match[0], "has a time zone that is not known; write Z, UTC or an offset such as +01:00")
    return (midnight + elapsed).replace(tzinfo=zone)


def _orders_within(span: Span | None, orders: list[str], days: dict[str, dict[str, datetime]]) -> list[str]:
    """The run may tell whether the year comes first or last. It never tells the day from the month."""
    year_last = [order for order in orders if order != "year-first"]
    if "year-first" not in orders or not year_last:
        return orders
    telling = [readings for readings in days.values() if readings["year-first"].year != readings[year_last[0]].year]
    inside = {order for readings in telling for order in orders if span and span[0] <= readings[order] <= span[1]}
    if inside == {"year-first"}:
        return ["year-first"]
    has_month_name = any(re.search("[a-zA-Z]{3}", day) for day in days)  # 24-Jan-05 usually starts with its day
    return year_last if "year-first" not in inside and (inside or has_month_name) else orders


def read_dates(cells: Iterable[str], order: str | None = None, span: Span | None = None) -> dict[str, datetime]:
    """Return the moment of each cell, all in one order of day and month: the one given, or the only one that fits."""
    days: dict[str, dict[str, datetime]] = {}
    matches = []
    orders = [order] if order else list(ORDERS)
    for cell in dict.fromkeys(cells):
        if (match := _DATE.fullmatch(cell)) is None:
            raise BadDate(cell, f"is not a date; write it as 2024-01-31 or 2024-01-31 13:30, {_FORMAT_ADVICE}")
        matches.append(match)
        if match["day"] not in days:
            readings = days[match["day"]] = _readings(match["day"], order == "year-first", span)
            if not readings:
                raise BadDate(cell, "is no day of the calendar; write it as 2024-01-31")
            if readings.keys().isdisjoint(orders):
                raise BadDate(cell, f"is not a {orders[0]} date; write all dates in one order, and check `dates`")
            orders = [fitting for fitting in orders if fitting in readings]
    orders = _orders_within(span, orders, days)
    for match in matches if len(orders) > 1 else ():
        readings = days[match["day"]]
        if any(readings[other] != readings[orders[0]] for other in orders):
            first_order = {readings[fitting]: fitting for fitting in reversed(orders)}
            raise AmbiguousDate(match[0], {name: readings[name] for name in orders if name in first_order.values()})
    width = _width([match["digits"] for match in matches if match["digits"]])
    return {match[0]: _moment(match, days[match["day"]][orders[0]], width) for match in matches}


def read_duration(cell: str) -> timedelta:
    """Read a time of day, a stopwatch's reading of any length and sign, or a duration as ISO or pandas writes it."""
    if match := _DURATION.fullmatch(cell):
        days, hours, minutes, seconds, whole_days = (float(amount or 0) for amount in match.groups()[1:])
        with suppress(OverflowError):
            elapsed = timedelta(days + whole_days, seconds, minutes=minutes, hours=hours)
            return -elapsed if match[1] else elapsed
    if (match := _TIME_OF_DAY.fullmatch(cell)) is None:
        raise BadDate(cell, f"is not a time like the others; write it as 13:30 or 13:30:05, {_FORMAT_ADVICE}")
    elapsed = _elapsed(match, *match.group("hour", "minute", "second"))
    return -elapsed if match["minus"] else timedelta(int(match["days"] or 0)) + elapsed


def checked_format(pattern: str) -> str:
    """Refuse the formats with which `strptime` would make up or drop a part of the time."""
    codes = set(re.findall("%(.?)", pattern))
    if unknown := codes - set("YymbBdjaAHIpMSfzGVu%"):
        raise ValueError(f"%{min(unknown)} cannot be read; use the codes %Y %y %m %b %d %j %H %I %p %M %S %f and %z")
    if ("I" in codes) != ("p" in codes):
        raise ValueError("%I and %p go together; use both, or %H for a clock of 24 hours")
    if codes & set("mbBdjVz") and not codes & set("YyG"):
        raise ValueError("a date needs its year; add %Y or %y")
    return pattern


def read_formatted(cell: str, pattern: str, span: Span | None) -> datetime | timedelta:
    """Read the cell by the codes of `strptime`. Without a year, the result is the time since 0:00."""
    text = cell
    if run := re.search(r"(?:^| )(%H%M(?:%S)?)$", pattern):  # it would take 15, without its zeros, for 1:05
        text = re.sub(r"\d+$", lambda digits: digits[0].zfill(len(run[1])), cell)
    try:
        moment = datetime.strptime(text, pattern)
        if "%y" in pattern:
            moment = moment.replace(year=_full_year(moment.year % 100, span))
    except (ValueError, re.error):
        raise BadDate(cell, f"does not have the format {pattern!r}; correct it, or `dates`") from None
    return moment if re.search("%[YyG]", pattern) else moment - datetime(1900, 1, 1)


def read_serial(cell: str, epoch: datetime) -> datetime:
    """Return the date of a spreadsheet's count of days, to the millisecond as it keeps them."""
    with suppress(ValueError, OverflowError):
        days = float(cell.replace(",", "."))
        if days >= 61 or epoch != EXCEL_EPOCH:  # before that, Excel counts a 29 February 1900
            return epoch + timedelta(milliseconds=round(days * 86_400_000))
    raise BadDate(cell, "is not Excel's number for a date after February 1900; correct it, or remove `dates`")
