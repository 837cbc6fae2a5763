"""What a column's heading and cells say about time."""

import re

from .cells import bare, is_missing
from .table import Table
from .timestamps import is_date, is_duration

# UTC with any offset, the usual short names, an offset alone, or a region
ZONE = re.compile(
    r"(?<![a-zA-Z])(?:(?i:UTC|GMT)(?: ?[-+]\d[\d:.]*)?|(?:[A-Z]{1,2}[SD]T|[CEWM]ET|MES?Z)\b(?<!\bSST))(?![a-zA-Z])"
    r"|(?<![\w:])[-+][01]\d:?[0-5]\d\b|\b(?:Africa|America|Asia|Australia|Europe|Pacific|US)/\w+"
)
_UNITS = {  # as a heading, and also in brackets after one
    "second": ("seconds?|secs?", "s"),
    "minute": ("minutes?|mins?", "min"),
    "hour": ("hours?|hrs?|hh|hour.of.day|heures?|horas?|stunden?", "h"),
    "day": ("days?", "d"),
    "year": ("years?|yrs?", "a|y"),
}
_HEADINGS = {
    "zone": r"time.?zone|tz(.cd)?|(utc|gmt|tz).?offset",
    "clock": r"(date|local|elapsed)?.?time(.?stamp|.of.day)?|hhmm(ss)?|(uhr)?zeit",
    "day": r"date|doy|day.of.year|julian.?day",
    "month": r"months?",
}
_SAMPLED_CELLS = 20


def unit_of(heading: str, in_brackets: bool = False) -> str | None:
    """Return the unit of time that a heading names, as `Hour` and `Time (h)` do."""
    for unit, (words, letter) in _UNITS.items():
        if re.search(rf"[(\[]({words}|{letter})[)\]]$", heading.lower()):
            return unit
        if not in_brackets and re.fullmatch(words, bare(heading)):
            return unit
    return None


def kind_of_time(table: Table, column: int) -> str | None:
    """Return the part of a time that a column seems to hold: a unit, `month`, `clock`, `half` (AM or PM) or `zone`."""
    heading = bare(table.headings[column])
    rows = table.rows[:: max(1, len(table.rows) // _SAMPLED_CELLS)]
    cells = [row.cells[column] for row in rows if not is_missing(row.cells[column])]

    def mostly(flags: list[object]) -> bool:
        return 2 * sum(map(bool, flags)) > len(flags)

    if mostly([ZONE.fullmatch(cell) and not re.fullmatch(r"-1\d{3}", cell) for cell in cells]):
        return "zone"
    if mostly([re.fullmatch(r"[ap]\.?m\.?", cell.lower()) for cell in cells]):
        return "half"
    if mostly([is_date(cell) or is_duration(cell) for cell in cells]):
        return "clock" if any(re.search(r":|\dT\d|^-?P", cell) for cell in cells) else "day"
    if not cells or (heading == "min" and table.headed("max")):
        return None
    kind = next((kind for kind, words in _HEADINGS.items() if re.fullmatch(words, heading)), None)
    if kind == "zone" or mostly([cell[0].isdigit() for cell in cells]):
        return kind or unit_of(heading)
    return None
