"""What may make a table that reads without an error mean something else: gap codes, skipped rows, and copies."""

import re
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from ...engine.arrays import Floats, Indices
from .cells import is_datum, is_missing, is_text, is_value
from .table import Table

_USUAL_CODE = re.compile(  # nines, a repeated digit, and the ends of the types of number
    r"-?(99|[5-9]?999+\d?)(\.9+)?|-(\d)\3{2,}(\.\3+)?|8888+|-?3276[678]|65535|-214748364[78]|-?[\d.]+e\+3[0-8]|-?1e\+20"
)
_GAP_CODE_DISTANCE_RANGES = 50  # a number this many ranges of the other values away from them may mark a gap
_UNIT = re.compile(
    r"[(\[].*|.*[°%‰/^²³].*|deg.*|[kcmµμnhd]?(m|g|s|l|v|a|w|pa|bar|mol)[23]?|[kcfh]|min|days?|pp[mbt]|psu|ph|volts?"
    r"|avg|mean|max|smp|tot|std|counts?|ts|rn",
    re.IGNORECASE,
)


def _codes_in(column: Floats, table: Floats) -> Iterator[float]:
    distinct, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    codes = [value for value in {*distinct[:3], *distinct[-3:]} if _USUAL_CODE.fullmatch(f"{value:.12g}")]
    others = np.setdiff1d(distinct, codes)
    if codes and not others.size:  # a sensor that never worked
        others = np.setdiff1d(table[~np.isnan(table)], codes)
    yield from (code for code in codes if not (others / code > 0.5).any())
    # Any other number must stand far apart. One high value alone may well be a peak.
    if len(distinct) > 5 and distinct[1] - distinct[0] > _GAP_CODE_DISTANCE_RANGES * (distinct[-1] - distinct[1]):
        yield distinct[0]
    if (
        len(distinct) > 5
        and distinct[-1] - distinct[-2] > _GAP_CODE_DISTANCE_RANGES * (distinct[-2] - distinct[0])
        and counts[-1] > 1
    ):
        yield distinct[-1]


@np.errstate(all="ignore")
def gap_codes(values: Floats) -> list[float]:
    """Return the numbers in a (rows, columns) array that seem to mark a gap."""
    return sorted({float(code) for column in values.T for code in _codes_in(column, values)})


def _lines(lines: list[int]) -> str:
    return f"line {lines[0]}" + (f" (and {len(lines) - 1:,} more)" if len(lines) > 1 else "")


def skipped_values(table: Table, roles: Mapping[str, list[int]]) -> Iterator[str]:
    """No line that could be a row of values is skipped in silence."""
    places = [column for role in ("time", "x", "y") for column in roles.get(role, ())]
    values = [column for role in ("value", "columns") for column in roles.get(role, ())]

    def could_be_row(cells: list[str]) -> bool:
        if len(cells) <= max(places + values) or (not places and any(cells[len(table.headings) :])):
            return False
        cells = [cells[0].lstrip("# "), *cells[1:]]
        fits = is_datum(cells[places[0]]) if places else not any(is_text(cells[j]) for j in values)
        return fits and any(is_value(cells[j]) for j in values)

    if lines := [line for line, cells in table.skipped if could_be_row(cells)]:
        cure = "to read it, remove any # and put it below the header, or else delete it"
        yield f"{_lines(lines)} has values, but is skipped as a comment or a title; {cure}"
    for line, cells in () if places else table.units:  # rows that are counted have no time to tell them from units
        words = (cell for j, cell in enumerate(cells) if j in values and is_text(cell))
        if word := next((word for word in words if not _UNIT.fullmatch(word)), None):
            cure = f"if it is a row, add `missing: {word!r}`, or else put its units in brackets"
            yield f"line {line} is skipped as units, so it does not count as a time; {cure}"
    labels = [line for line, cells in table.rows if re.match(r"#[^\W\d]", cells[0]) and not is_missing(cells[0])]
    if labels and table.delimiter:
        yield f"{_lines(labels)} starts with #, but is read as a row; if it is a comment, put a space after the #"


def doubtful_cells(table: Table, used: Collection[int]) -> Iterator[str]:
    read = {row.line for row in table.rows} if table.doubts else set()
    for doubt, cells in table.doubts.items():
        if lines := sorted({line for line, column in cells if line in read and (column is None or column in used)}):
            yield f"{_lines(lines)} {doubt}"


def first_occurrences(rows: Floats) -> Indices:
    """Return, for each row, the index of the first row that equals it. Gaps count as equal."""
    plain = np.ascontiguousarray(np.where(np.isnan(rows), np.inf, rows + 0.0))  # without -0, bytes compare as numbers
    as_bytes = plain.view(f"V{plain.shape[1] * plain.itemsize}").ravel()
    _, firsts, inverse = np.unique(as_bytes, return_index=True, return_inverse=True)
    return np.asarray(firsts[inverse])


def overlap(table: Table, repeats: Indices, firsts: Indices) -> str:
    copy, original = table.rows[repeats[0]].line, table.rows[firsts[repeats[0]]].line
    return f"{len(repeats):,} row(s) repeat earlier ones, as where downloads overlap (line {copy} is line {original})"


def overlap_among_replicates(table: Table, places: Floats, values: Floats) -> str | None:
    """Describe the rows that seem to be copies, or return None.

    Replicates may agree by chance, but not all of them, nor a stretch of several times that comes twice running.
    `places` has the time in its first column.
    """
    rows, has_value = np.arange(len(values)), ~np.isnan(values).all(axis=1)
    replicates = has_value & (first_occurrences(places) != rows)
    if not replicates.any():
        return None
    firsts = first_occurrences(np.column_stack([places, values]))
    repeats = np.flatnonzero(has_value & (firsts != rows))
    if len(repeats) == replicates.sum():
        return overlap(table, repeats, firsts)
    for start in repeats[places[repeats, 0] < places[repeats - 1, 0]][:1000]:  # where time runs back
        before = firsts[firsts[start] : start]
        if len(before) > 2 and np.array_equal(before, firsts[start : start + len(before)]):
            return overlap(table, start + np.arange(len(before)), firsts)
    return None
