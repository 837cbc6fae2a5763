"""The times of a table's rows: numbers, dates, clock readings, or a count of the rows."""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta, timezone
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, Field

from ...engine.spacing import marks
from ...errors import InputError
from ..faults import Fault
from ..tables.cells import bare, is_missing, is_number
from ..tables.table import Table
from ..tables.time_columns import ZONE, kind_of_time, unit_of
from ..tables.timestamps import (
    AmbiguousDate,
    BadDate,
    Span,
    checked_format,
    is_date,
    is_duration,
    is_timestamp,
    read_dates,
    read_duration,
    read_formatted,
    read_serial,
    read_zone,
)
from .clock import SECONDS, Clock, Times
from .data_file import DataFile, Names, OpenTable
from .kinds import Positive, one_of


def _form_of_dates(value: Any) -> str:
    return "format" if isinstance(value, str) and "%" in value else "order"


if TYPE_CHECKING:
    Dates = str
else:
    Dates = one_of(
        _form_of_dates,
        order=Literal["day-first", "month-first", "year-first", "excel"],
        format=Annotated[str, Field(pattern="%"), AfterValidator(checked_format)],
    )


class TimedFile(DataFile):
    time: Names | None = Field(default=None, description="The column of times, or several, as in [Date, Time]")
    every: Positive | None = Field(default=None, description="Instead of a time column: the time between rows, from 0")
    dates: Dates | None = Field(default=None, description="The order of day and month, or a format such as %d.%m.%Y")

    @property
    def time_columns(self) -> tuple[str, ...]:
        return self.time or (() if self.every else ("time",))


def counted_times(every: float, count: int, key: tuple[str | int, ...]) -> Times:
    if every * count > 1e300:
        raise Fault((*key, "every"), "gives times that are not finite; lower it")
    return Times(marks(0.0, every, 1, range(count)), dated=False)


def _counted(opened: OpenTable, every: float) -> Times:
    table, last = opened.table, opened.table.rows[-1]
    if table.gaps:
        cure = "write NA in its cells if it counts as a time, or else remove it"
        raise InputError(f"{table.source}:{table.gaps[0]}: an empty row makes `every` ambiguous; {cure}")
    if any(re.fullmatch(r"(total|sum|mean|average)s?:?", cell, re.IGNORECASE) for cell in last.cells):
        raise InputError(f"{table.source}:{last.line}: `every` would count this summary as a time; remove the row")
    opened.notes.append(f"rows at the times 0, {every:g}, {2 * every:g}, ...")
    return counted_times(every, len(table.rows), opened.key)


def _parts(opened: OpenTable, columns: list[int], dates: str | None) -> tuple[list[str], list[float]]:
    """Return each row's cells as one text, and the seconds to add from columns that count days, hours and so on."""
    table = opened.table
    texts: list[list[str]] = []
    seconds = np.zeros(len(table.rows))
    for column in sorted(columns, key=lambda column: not is_date(table.rows[0].cells[column])):
        cells, heading = table.cells(column), table.label(column)
        if dates == "excel" and not texts:
            try:
                cells = [str(read_serial(cell, table.epoch)).removesuffix(" 00:00:00") for cell in cells]
            except BadDate as error:
                raise table.fault(cells.index(error.cell), column, str(error)) from None
        elif len(columns) > 1 and all(map(is_number, cells)) and (texts or not (dates or len(cells[0]) == 8)):
            numbers, unit = table.numbers(column), unit_of(heading)
            if dates == "excel" and not unit and numbers.max() <= 1:
                unit = "day"
            if unit in ("day", "minute", "second") or (unit == "hour" and numbers.max() < 100):
                seconds += numbers * SECONDS[unit]
                continue
            cells = [re.sub(r"\.0$", "", cell) for cell in cells]
            if kind_of_time(table, column) == "zone":
                cells = [cell if cell[0] in "+-" else f"+{cell}" for cell in cells]
            elif "hhmm" in heading.lower():
                cells = [cell.zfill(6 if "hhmmss" in heading.lower() else 4) for cell in cells]
            elif texts and 0 < numbers.max() <= 24 and min(map(len, cells)) < 4:
                opened.warn(f"{heading} is read as hours; to confirm it, head it Hour, or else hhmm or Minute")
        texts.append(cells)
    return list(map(" ".join, zip(*texts, strict=True))) if texts else ["0:00"] * len(seconds), seconds.tolist()


def _moments(cells: list[str], dates: str | None, span: Span | None) -> Mapping[str, datetime | timedelta]:
    if dates and "%" in dates:
        return {cell: read_formatted(cell, dates, span) for cell in dict.fromkeys(cells)}
    if is_duration(cells[0]):
        return {cell: read_duration(cell) for cell in dict.fromkeys(cells)}
    return read_dates(cells, None if dates == "excel" else dates, span)


def _zone_of_table(opened: OpenTable, columns: Sequence[int], clock: Clock) -> timezone | None:
    """Return the time zone of dates that name none. It matters only if grid.start has one."""
    table = opened.table
    if clock.epoch is None or clock.epoch.tzinfo is None:
        return None
    above = [table.headings, *(row.cells for row in table.units)]
    in_heading = ZONE.search(" ".join(cell for cells in above for j, cell in enumerate(cells) if j in columns))
    found = in_heading or ZONE.search(" ".join(cell for row in table.skipped for cell in row.cells))
    zone = read_zone(found[0]) if found else None
    if in_heading and zone:
        opened.notes.append(f"time zone {in_heading[0]}, from the header")
        return zone
    if found and (zone is None or zone.utcoffset(None) != clock.epoch.utcoffset()):
        cure = f"if they differ, add the offset to the heading, as in `{table.label(columns[0])} (UTC-05:00)`"
        opened.warn(f"names the time zone {found[0]}, but its dates are read in that of grid.start; {cure}")
    return None


def _written_out(opened: OpenTable, columns: list[int], dates: str | None, clock: Clock) -> Times:
    table = opened.table
    if dates and "%" in dates:
        cells, seconds = list(map(" ".join, zip(*map(table.cells, columns), strict=True))), [0.0] * len(table.rows)
    else:
        cells, seconds = _parts(opened, columns, dates)
    rows, times = list(zip(cells, seconds, strict=True)), {}
    cell = cells[0]
    try:
        moments = _moments(cells, dates, clock.days)
        first = moments[cell]
        zone = _zone_of_table(opened, columns, clock) if isinstance(first, datetime) and not first.tzinfo else None
        for cell, more in dict.fromkeys(rows):
            moment = moments[cell] + timedelta(seconds=more)
            if isinstance(moment, datetime):
                times[cell, more] = clock.time_of(moment.replace(tzinfo=moment.tzinfo or zone))
            elif clock.epoch:
                cure = "name both columns, as in `time: [date, time]`, or give grid.start and horizon as times of day"
                raise ValueError(f"has no date; {cure}")
            else:
                times[cell, more] = clock.units_in(moment)
    except AmbiguousDate as error:
        cure = " or ".join(f"`dates: {order}`" for order in error.orders)
        raise table.fault(cells.index(error.cell), columns[0], f"{error}; say which with {cure}") from None
    except BadDate as error:
        raise table.fault(cells.index(error.cell), columns[0], str(error)) from None
    except ValueError as error:
        raise table.fault(cells.index(cell), columns[0], str(BadDate(cell, str(error)))) from None
    except OverflowError:
        raise table.fault(cells.index(cell), columns[-1], "gives a time beyond the calendar; correct it") from None
    dated, time = isinstance(first, datetime), times[rows[0]]
    reading = f"{clock.shown(time)}, t = " if dated else "t = "
    opened.notes.append(f"{' '.join(table.rows[0].cells[j] for j in columns)} read as {reading}{time:.6g}")
    return Times(np.array([times[row] for row in rows]), dated)


def time_like_columns(opened: OpenTable) -> dict[int, str]:
    """Return the columns that look like a part of the time but that no key names, and the kind of each."""
    named = {column for role, columns in opened.roles.items() if role != "columns" for column in columns}
    if getattr(opened.spec, "columns", None):
        named |= set(opened.taken)
    others = (column for column in range(len(opened.table.headings)) if column not in named)
    return {column: kind for column in others if (kind := kind_of_time(opened.table, column))}


def _parts_in_dates(table: Table, columns: list[int]) -> set[str | None]:
    """Return the kinds of column that can add nothing to the dates in these columns."""
    last = " ".join(table.rows[-1].cells[column] for column in columns)
    parts: set[str | None] = {"year", "month", *(unit_of(table.label(column)) for column in columns)}
    if is_number(last) or len(re.findall(r"\d+|[a-z]{3,}", last.lower())) > 2:  # unlike 2024-01
        parts.add("day")
    has_clock = any(re.search(r":|\dT\d", cell) for column in columns for cell in table.cells(column))
    if has_clock or ("hour" not in parts and len(columns) > 1):
        parts |= {"clock", "hour", "minute"}
    return parts | {"second"} if last.count(":") > 1 else parts


def _warn_of_unused(opened: OpenTable, columns: list[int], times: Times, clock: Clock) -> None:
    """No column that looks like time is ignored in silence, unless it can change nothing."""
    table, unused = opened.table, []
    for column, kind in time_like_columns(opened).items():
        distinct = set(table.cells(column))
        if not times.dated or (kind == "zone" and not (clock.epoch and clock.epoch.tzinfo)):
            matters = len(distinct) > 1 or kind == "half"  # or else it would shift all times alike
        else:
            is_midnight = all(re.fullmatch("[0:.]*", cell) for cell in distinct)
            matters = not is_midnight and kind not in _parts_in_dates(table, columns)
        if matters:
            unused.append(column)
    if unused:
        parts = [j for j in columns if times.dated or unit_of(bare(table.label(j))) or is_duration(table.cells(j)[0])]
        names, both = (", ".join(map(table.label, chosen)) for chosen in (unused, parts + unused))
        cure = f"write `time: [{both}]`{'' if columns else ' instead of `every`'}, or else `ignore: [{names}]`"
        opened.warn(f"{names} may hold the time or a part of it, but is not used for that; {cure}")


def read_times(opened: OpenTable, spec: TimedFile, clock: Clock) -> Times:
    """Return the time of each row, from `every` or from the columns that were taken for `time`."""
    table, columns = opened.table, opened.roles.get("time", [])
    for column in columns:
        table.require(column, [is_missing(cell) for cell in table.cells(column)])
    if spec.every is not None:
        if spec.time or spec.dates:
            raise Fault((*opened.key, "every"), "stands for a time column; remove it, or `time` and `dates`")
        times = _counted(opened, spec.every)
    elif spec.dates or len(columns) > 1 or any(map(is_timestamp, table.cells(columns[0])[:3])):
        times = _written_out(opened, columns, spec.dates, clock)
    else:
        heading = table.headings[columns[0]]
        unit = unit_of(heading, in_brackets=True)
        if unit and clock.unit not in (None, unit):
            opened.warn(f"{heading!r} is read in {clock.unit}s; if it counts {unit}s, set `grid.unit: {unit}`")
        times = Times(table.numbers(columns[0]), dated=False)
    _warn_of_unused(opened, columns, times, clock)
    return times
