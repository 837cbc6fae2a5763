"""A table's columns, by heading or by number, as text or as numbers."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property

import numpy as np

from ...engine.arrays import Floats
from ...errors import InputError
from ..faults import closest, listed, shown
from .cells import Row, bare, folded, is_censored, is_error, is_missing, is_number, is_value, number_in, split_limit
from .timestamps import EXCEL_EPOCH

RECALCULATE = "recalculate and save the workbook in a spreadsheet program"
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_LONGITUDE = re.compile(r"(decimal.?)?(lon|lng|long|longitude)([ _]?(dd|deg(rees)?|e|east))?")
_BY_NUMBER = re.compile(r"(?:column )?([0-9]{1,9})")

# For each warning, the lines and columns that draw it if they are read. No column stands for the whole line.
Doubts = dict[str, list[tuple[int, int | None]]]


def sought_heading(name: str) -> str | None:
    """Return the bare heading by which a column's name can reveal the header, or None for a number."""
    heading = bare(name.removeprefix("heading "))
    return None if not heading or is_number(heading) or _BY_NUMBER.fullmatch(name) else heading


@dataclass(frozen=True)
class Gridded:
    """This holds what a netCDF file says about the columns that were made of its variables."""

    columns: dict[str, int]  # by the variable's name, or by a key's default such as x
    dimensions: dict[str, list[int]]  # the columns that vary along each
    candidates: list[str]  # the variables that a key could name beside the values
    longitudes: list[int]
    spatial_methods: dict[int, str]  # such as `area: mean`
    warnings: list[tuple[int, str]]  # each is drawn if its column is read


@dataclass(frozen=True)
class Table:
    source: str
    headings: list[str]  # one for each column; empty where it has none
    rows: list[Row]
    delimiter: str  # empty for a workbook
    gaps: list[int] = field(default_factory=list)  # empty lines between the rows
    notes: list[str] = field(default_factory=list)  # on how it was read
    skipped: list[Row] = field(default_factory=list)  # titles, comments and units
    units: list[Row] = field(default_factory=list)
    doubts: Doubts = field(default_factory=dict)
    epoch: datetime = EXCEL_EPOCH  # of a workbook's day numbers
    gridded: Gridded | None = None

    def place(self, row: int) -> str:
        line, cells = self.rows[row]
        return f"{self.source} at {', '.join(filter(None, cells))}" if self.gridded else f"{self.source}:{line}"

    def label(self, column: int) -> str:
        return self.headings[column] or f"column {column + 1}"

    def fault(self, row: int, column: int, trouble: str) -> InputError:
        name = repr(self.headings[column]) if self.headings[column] else column + 1
        return InputError(f"{self.place(row)}: column {name}: {trouble}")

    @cached_property
    def _by_heading(self) -> list[dict[str, list[int]]]:
        """The indexes of the columns run from the strictest spelling of their headings to the loosest."""
        indexes: list[dict[str, list[int]]] = [{}, {}, {}]
        for column, heading in enumerate(self.headings):
            for index, spelling in zip(indexes, (heading, folded(heading), bare(heading)), strict=True):
                index.setdefault(spelling, []).append(column)
        return indexes

    def headed(self, name: str) -> list[int]:
        """Return the columns with this heading."""
        if self.gridded and name in self.gridded.columns:
            return [self.gridded.columns[name]]
        for spelling in (name.strip(), name.strip().removeprefix("heading ")):
            for index, key in zip(self._by_heading, (spelling, folded(spelling), folded(spelling)), strict=True):
                if key and key in index:
                    return index[key]
        return []

    def _numbered(self, name: str) -> list[int]:
        match = _BY_NUMBER.fullmatch(name)
        return [int(match[1]) - 1] if match and 1 <= int(match[1]) <= len(self.headings) else []

    def _absent(self, name: str, key: str) -> InputError:
        if _BY_NUMBER.fullmatch(name):
            trouble = f"has no column {name.removeprefix('column ')}; its {len(self.headings)} columns count from 1"
            return InputError(f"{self.source}: {trouble}, so correct `{key}`")
        headings = [heading for heading in self.headings if heading]
        if self.gridded:
            cure = f"add one to the file, or set `{key}` to one of {listed(self.gridded.candidates)}"
            return InputError(f"{self.source}: the values have no coordinate {name!r}; {cure}")
        if not headings:
            cure = f"give `{key}` as a number from 1, or `header: true` if line {self.rows[0].line} holds headings"
        elif match := closest(name, headings):
            cure = f"did you mean `{key}: {match}`?"
        else:
            cure = f"set `{key}` to one of {listed(headings)}"
        if key == "time":
            cure += " (without a time column, `every: 1` puts the rows at 0, 1, 2, ...)"
        return InputError(f"{self.source}: no header with a column named {name!r}; {cure}")

    def find(self, names: Sequence[str], key: str, taken: Sequence[int] = ()) -> list[int]:
        """Return the columns that the experiment's `key` names. Those `taken` by other keys cannot be meant."""
        headed, numbered = [self.headed(name) for name in names], [self._numbered(name) for name in names]
        fits_as_numbers = all(numbered) and not any(column in taken for [column] in numbered)
        if all(headed) and fits_as_numbers and headed != numbered:
            name = next(name for name, a, b in zip(names, headed, numbered, strict=True) if a != b)
            cure = f"in `{key}`, write `heading {name}` or `column {name}`"
            raise InputError(f"{self.source}: {name} is the heading of one column and the number of another; {cure}")
        if fits_as_numbers:
            found = numbered
        else:
            found = [by_heading or by_number for by_heading, by_number in zip(headed, numbered, strict=True)]
        columns, seen = [], set(taken)
        for name, matches in zip(names, found, strict=True):
            if not matches:
                raise self._absent(name, key)
            if len(matches) > 1:
                numbers = " or ".join(str(column + 1) for column in matches)
                raise InputError(f"{self.source}: several columns are named {name!r}; in `{key}`, write {numbers}")
            if matches[0] in seen:
                raise InputError(f"{self.source}: {self.label(matches[0])} is named twice; correct `{key}`")
            seen.add(matches[0])
            columns.append(matches[0])
        return columns

    def cells(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.rows]

    def is_remark(self, column: int) -> bool:
        cells = self.cells(column)
        return not any(is_value(cell) or is_error(cell) for cell in cells) and not all(map(is_missing, cells))

    def is_longitude(self, column: int) -> bool:
        is_marked = self.gridded is not None and column in self.gridded.longitudes
        return is_marked or _LONGITUDE.fullmatch(bare(self.headings[column])) is not None

    def _first_with(self, mark: str, columns: Sequence[int]) -> tuple[int, str] | None:
        marked = ((line, cells[j]) for line, cells in self.rows for j in columns if mark in cells[j])
        return next(((line, cell) for line, cell in marked if is_number(cell)), None)

    def check_decimal_mark(self, columns: Sequence[int]) -> None:
        comma, point = self._first_with(",", columns), self._first_with(".", columns)
        if comma and point:
            raise InputError(
                f"{self.source}:{comma[0]}: {comma[1]} has a comma, but {point[1]} on line {point[0]} has a point;"
                " use one decimal mark and no thousands separators"
            )
        is_european = self.delimiter == ";" and len(self.headings) > 1
        mark, unusual = (".", point) if is_european else (",", comma)
        marked = (cell for row in self.rows for cell in row.cells if mark in cell and is_number(cell))
        if unusual and all(map(_MAYBE_THOUSANDS.fullmatch, marked)):
            raise InputError(
                f"{self.source}:{unusual[0]}: {unusual[1]} may be a decimal or have a thousands separator;"
                " save with commas between cells, decimal points and no separators"
            )

    def sides(self, column: int) -> Floats:
        """Return -1 where a cell gives an upper limit, as `<0.2` does, 1 where a lower one, and otherwise 0."""
        read = {cell: float(split_limit(cell)[0]) for cell in set(self.cells(column))}
        return np.array([read[cell] for cell in self.cells(column)])

    def numbers(self, column: int, limits: bool = False) -> Floats:
        """Return the column's numbers, with NaN where a cell is missing.

        With `limits`, a censored cell gives its limit.
        """
        cells = self.cells(column)
        read = dict.fromkeys(cells, math.nan)
        for cell in read:
            if is_number(number := split_limit(cell)[1] if limits else cell):
                read[cell] = number_in(number)
            if not (math.isfinite(read[cell]) or is_missing(cell)):
                cure = "write a plain number; if it marks a gap, write NA, or list it under `missing`"
                if is_censored(cell):
                    cure = "only an observed value can be censored, so write a number, or NA for a gap"
                    cure = "write the limit as a number, as in <0.2, or NA for a gap" if limits else cure
                elif is_error(cell):
                    cure = f"it is a spreadsheet's error, so correct its formula, or for a gap add `missing: {cell!r}`"
                elif cell.startswith("=") and not self.delimiter:
                    cure = f"it is a formula without a result, so {RECALCULATE}"
                raise self.fault(cells.index(cell), column, f"{shown(cell)} is not a finite number; {cure}")
        return np.array([read[cell] for cell in cells])

    def require(self, column: int, absent: Sequence[bool] | np.typing.NDArray[np.bool_]) -> None:
        """Refuse the first row that lacks a cell which it needs."""
        if np.any(absent):
            place = self.place(int(np.argmax(absent)))
            merged = "" if self.delimiter else " (a merged cell fills only its first row)"
            raise InputError(f"{place}: {self.label(column)} is missing; fill or remove the row{merged}")
