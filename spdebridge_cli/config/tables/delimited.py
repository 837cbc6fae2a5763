"""Text to rows of cells."""

import csv
import io
import itertools
import re
from collections.abc import Collection

from ...errors import InputError
from .cells import Row, bare, folded, is_datum, tidied

DELIMITERS = {";": "semicolons", "\t": "tabs", ",": "commas", "|": "bars", " ": "spaces"}
SAMPLED_LINES = 100  # from which the form of a table is told


def _words(cells: list[str]) -> list[str]:
    """Where spaces split the cells, a comment mark or a unit in brackets is no cell of its own."""
    words: list[str] = []
    for cell in filter(None, cells):
        if words and (words == ["#"] or (cell[0] in "([" and not cell[1:2].isdigit())):
            words[-1] += f" {cell}"
        else:
            words.append(cell)
    return words


def _cells_of(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ")
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []
    return [tidied(cell) for cell in cells]


def delimiter_of(text: str, headings: Collection[str]) -> str:
    """Return the delimiter that reveals one of these bare headings, or else the most numbers."""
    lines = text.split("\n")
    named = (line for line, text in zip(lines, map(folded, lines), strict=True) if any(h in text for h in headings))
    candidates = list(itertools.islice(named, SAMPLED_LINES))
    if any(bare(line.strip('" ')) in headings for line in candidates[:1]) and len(headings) == 1:
        rest = lines[lines.index(candidates[0]) + 1 :][:SAMPLED_LINES]
        if all(is_datum(line.strip()) for line in rest if line.strip()):
            return ";"  # one column, in which a comma is a decimal mark
    for delimiter, line in itertools.product(";\t,", candidates):
        cells = _cells_of(line, delimiter)
        if sum(map(bool, cells)) > 1 and any(bare(cell) in headings for cell in cells):
            return delimiter
    body = (line for line in reversed(lines) if re.search(r"\d", line) and not line.startswith("#"))
    sample = list(itertools.islice(body, SAMPLED_LINES))

    return _most_revealing(sample) if sample else ","


def _most_revealing(lines: list[str]) -> str:
    rows = {delimiter: [_cells_of(line.strip(" "), delimiter) for line in lines] for delimiter in DELIMITERS}
    digits = {
        delimiter: [sum(map(str.isdigit, "".join(filter(is_datum, cells)))) for cells in split]
        for delimiter, split in rows.items()
    }
    best = max(";\t,|", key=lambda delimiter: (sum(digits[delimiter]), len(rows[delimiter][0]) > 1))
    # Spaces also stand inside cells, so a few lines are not enough to choose them.
    gains = sum(by_spaces > by_best for by_spaces, by_best in zip(digits[" "], digits[best], strict=True))
    return " " if 2 * gains > len(lines) else best


def _swallows_rows(lines: list[str], cells: list[str], delimiter: str) -> bool:
    """Tell whether a record of several lines is several rows, and not one with a line break in a remark."""

    def split(line: str) -> list[str]:
        return [tidied(cell) for cell in line.split(None if delimiter == " " else delimiter)]

    whole = [parts for parts in map(split, lines) if len(parts) >= len(cells) and any(map(is_datum, parts))]
    inside = [split(line) for cell in cells for line in cell.split("\n")[1:-1]]
    return len(whole) > 1 or any(len(parts) > 1 and is_datum(parts[0]) for parts in inside)


def split_rows(text: str, delimiter: str, source: str) -> list[Row]:
    """Return all rows, the empty ones too."""
    lines = io.StringIO(text.replace("\t", " ") if delimiter == " " else text).readlines()
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, done = [], 0
    try:
        for cells in reader:
            if reader.line_num > done + 1 and _swallows_rows(lines[done : reader.line_num], cells, delimiter):
                raise InputError(
                    f'{source}:{done + 1}: a quote (") opens here and takes in the rows up to line {reader.line_num};'
                    " close it or remove it, also if it is a ditto mark"
                )
            cells = [tidied(cell) for cell in cells]
            rows.append(Row(done + 1, _words(cells) if delimiter == " " else cells))
            done = reader.line_num
    except csv.Error as error:
        raise InputError(f'{source}:{done + 1}: not a row of a table ({error}); check its quotes (")') from None
    return rows
