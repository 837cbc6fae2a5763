"""The keys that name a table and its columns, and the reading that they direct."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema

from ...engine.arrays import Floats, Indices
from ...errors import InputError
from ...paths import expanded
from ..faults import Caution, Fault, Key, Origins, dotted, listed, shown
from ..gridded.flatten import read_gridded
from ..gridded.variables import is_netcdf
from ..tables import pitfalls
from ..tables.account import Account
from ..tables.cells import is_missing, is_number, number_in
from ..tables.reader import Hints, parse_table, read_table
from ..tables.table import Table, sought_heading
from .domain import Domain
from .kinds import LISTED, NUMBER_OR_TEXT, SOME, Spec

_MOST_SOUGHT_HEADINGS = 8  # enough to tell the header from a title

_TURN_DEGREES = 360


def _name(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f"needs one name or number, not {shown(value)}")
    return str(value)


def _marker(value: Any) -> float | str:
    text = _name(value).strip()
    return float(text) if is_number(text) and "," not in text else text


Marker = Annotated[float | str, PlainValidator(_marker), NUMBER_OR_TEXT]
Name = Annotated[str, BeforeValidator(_name), NUMBER_OR_TEXT]
Switch = Annotated[bool, WithJsonSchema({"type": ["boolean", "string", "integer"]})]
if TYPE_CHECKING:
    Names = tuple[str, ...]
else:
    Names = Annotated[tuple[Name, ...], SOME, LISTED]


class DataFile(Spec):
    """These keys name a table. Its columns are named by heading, or by number from 1."""

    file: Name | None = Field(default=None, description="Text, a workbook or netCDF; relative to the experiment")
    text: str | None = Field(default=None, description="The table itself, instead of a file")
    sheet: Name | None = Field(default=None, description="Of a workbook that has several")
    header: Switch | None = Field(default=None, description="Whether there is one; default: told from the cells")
    missing: Annotated[tuple[Marker, ...], LISTED] | None = Field(default=None, description="What marks a gap")
    ignore: Names | None = Field(default=None, description="Columns that are left out on purpose")
    rows: dict[Name, Annotated[tuple[Marker, ...], SOME, LISTED]] | None = Field(
        default=None, description="Keeps the rows in which each of these columns has this value, or one of a list"
    )
    experiment: Name | None = Field(default=None, description="A column, each label of which is an experiment")


def as_label(cell: str) -> float | str:
    """Return what `rows` compares: the number in a cell, however it is spelled, or else its text."""
    return number_in(cell) if is_number(cell) else cell


class OpenTable:
    """An experiment's key reads a table through this, which keeps account of which column went for what."""

    def __init__(self, spec: DataFile, key: Key, origins: Origins, faults: list[Fault], names: list[str]) -> None:
        if (spec.file is None) == (spec.text is None):
            raise Fault(key, "needs one of `file` and `text`, as in {file: data.csv}")
        if spec.experiment is not None:
            raise Fault((*key, "experiment"), "splits a table at the top of the file only; here, select with `rows`")
        names = [*names, *(spec.rows or ())]
        sought = self._sought = set(itertools.islice(filter(None, map(sought_heading, names)), _MOST_SOUGHT_HEADINGS))
        hints = Hints(frozenset(sought), spec.header, frozenset(m for m in spec.missing or () if isinstance(m, str)))
        if spec.file is None:
            self.table: Table = parse_table(spec.text or "", "text", hints)
        elif is_netcdf(path := origins.of((*key, "file")).folder / expanded(spec.file)):
            if spec.sheet is not None:
                raise InputError(f"{path}: is netCDF, not a workbook; remove `sheet`")
            values = getattr(spec, "columns", None) or getattr(spec, "value", None) or "value"
            values, times = [values] if isinstance(values, str) else values, getattr(spec, "time", None)
            self.table = read_gridded(path, names, values, times[0] if times else None, spec.missing)
        else:
            self.table = read_table(path, hints, spec.sheet)
        self.spec, self.key, self.origins, self.faults = spec, key, origins, faults
        self.roles: dict[str, list[int]] = {}
        self.notes = list(self.table.notes)
        self._void_rows = 0
        self._dimensions = self.table.gridded.dimensions if self.table.gridded else {}
        self.selecting = [self._select(name, wanted) for name, wanted in (spec.rows or {}).items()]
        # A dimension without a coordinate has no column.
        if ignored := [name for name in spec.ignore or () if self.table.headed(name) or name not in self._dimensions]:
            self.take("ignore", ignored)

    def _select(self, name: str, wanted: tuple[float | str, ...]) -> int:
        """Keep the rows that have one of these values in a column, and return that column."""
        table, key = self.table, (*self.key, "rows", name)
        [column] = table.find([name], "rows")
        labels = {cell: as_label(cell) for cell in table.cells(column)}
        kept = [row for row in table.rows if labels[row.cells[column]] in wanted]
        if absent := [
            f"{value:.12g}" if isinstance(value, float) else value for value in wanted if value not in labels.values()
        ]:
            trouble = f"{table.source} has no row with {' or '.join(absent)} in {table.label(column)}"
            if not kept:
                raise Fault(key, f"{trouble}; choose from {listed(filter(None, labels))}")
            self.faults.append(Caution(key, f"{trouble}; correct or remove that"))
        self.notes.append(f"{len(kept):,} of {len(table.rows):,} rows kept by {table.label(column)}")
        self.table = replace(
            table, rows=kept, gaps=[line for line in table.gaps if kept[0].line < line < kept[-1].line]
        )
        return column

    @property
    def taken(self) -> list[int]:
        return [column for columns in self.roles.values() for column in columns]

    def take(self, role: str, names: Sequence[str]) -> list[int]:
        self.roles[role] = self.table.find(names, role, self.taken)
        return self.roles[role]

    def warn(self, message: str) -> None:
        self.faults.append(Caution(self.key, f"{self.table.source}: {message}"))

    def check_header(self, counts_rows: bool, likely: Sequence[float] = ()) -> None:
        """Refuse to guess at a first row that has numbers. Those that are `likely` as headings are the positions."""
        table = self.table
        if self.spec.header is not None or any(map(table.headed, self._sought)):
            return
        has_header = any(table.headings)
        cells = table.headings if has_header else table.rows[0].cells
        numbers = [number_in(cell) for cell in cells if is_number(cell)]
        are_positions = any(likely) and set(likely) <= set(numbers)
        are_column_numbers = len(numbers) > 1 and numbers in [[*range(i, i + len(numbers))] for i in (0, 1)]
        if has_header:  # a flawed row that passed for one would shift all the times that `every` gives
            is_doubtful = counts_rows and bool(numbers) and not are_positions
        else:
            is_doubtful = are_positions or (are_column_numbers and len(numbers) == len(cells))
        if is_doubtful:
            cure = "say which with `header: true` or `header: false`"
            raise InputError(f"{table.source}: the first row, {listed(cells)}, may hold headings or values; {cure}")

    def _check_dimensions(self) -> None:
        """A dimension that gives neither times nor positions would turn its values into replicates."""
        dimensions = self._dimensions
        roles = ("time", "x", "y", "field", "ignore", *(role for role in self.roles if role.startswith("by ")))
        placing = {column for role in roles for column in self.roles.get(role, ())} | {*self.selecting}
        for name, columns in dimensions.items():
            is_counted = len(dimensions) == 1 and getattr(self.spec, "every", None)
            if placing.isdisjoint(columns) and name not in (self.spec.ignore or ()) and not is_counted:
                trouble = f"the values vary along {name}, which gives neither their time nor their position"
                cure = f"name its coordinate in `time`, `x` or `y`, or write `ignore: {name}` if it holds replicates"
                others = listed(self.table.gridded.candidates if self.table.gridded else ())
                raise InputError(f"{self.table.source}: {trouble}; {cure} (beside the values the file has {others})")

    def drop_void_rows(self, values: Floats) -> Floats:
        """Drop the rows that have neither a time nor a value, as where series are padded. Return the other values."""
        times, rows = self.roles.get("time", ()), self.table.rows
        is_void = np.asarray(np.isnan(values).all(axis=1))
        is_void[is_void] = [any(is_missing(rows[i].cells[j]) for j in times) for i in np.flatnonzero(is_void)]
        if is_void.all() or not is_void.any():
            return values
        self._void_rows = int(is_void.sum())
        self.notes.append(f"{self._void_rows:,} row(s) with neither a time nor a value skipped")
        self.table = replace(self.table, rows=list(itertools.compress(rows, ~is_void)))
        return values[np.flatnonzero(~is_void)]

    def positions(self, role: str, domain: Domain) -> Floats:
        """Longitudes move by whole turns if that brings any into the domain, so that 358 may stand for -2."""
        [column], axis = self.roles[role], "xy".index(role)
        numbers, low, high = self.table.numbers(column), domain.origins[axis], domain.ends[axis]
        if not self.table.is_longitude(column) or np.nanmax(np.abs(numbers), initial=0) >= 2 * _TURN_DEGREES:
            return numbers
        turns = np.round((numbers - (low + high) / 2) / _TURN_DEGREES)
        turned = np.round(numbers - _TURN_DEGREES * turns, 10)  # 358.1 - 360 is not quite -1.9
        is_outside = (numbers < low) | (numbers > high)
        if not (is_outside & (low <= turned) & (turned <= high) & ~np.isin(turned, numbers)).any():
            return numbers
        self.notes.append(f"{self.table.label(column)} moved by {_TURN_DEGREES} degrees to meet the domain")
        return np.where(is_outside & (turns != 0), turned, numbers)

    def values(self, columns: Sequence[int], limits: bool = False) -> Floats:  # (rows, columns)
        self._check_dimensions()
        values = np.column_stack([self.table.numbers(column, limits) for column in columns])
        codes = [marker for marker in self.spec.missing or () if isinstance(marker, float)]
        values[np.isin(values, codes)] = np.nan
        if self.spec.missing != () and (found := pitfalls.gap_codes(values)):
            texts = [f"{code:.15g}" if float(f"{code:.15g}") == code else repr(code) for code in (*codes, *found)]
            markers = texts[0] if len(texts) == 1 else f"[{', '.join(texts)}]"
            cure = f"if it marks a gap add `missing: {markers}`" + ("" if codes else ", or else `missing: []`")
            self.warn(f"{' or '.join(texts[len(codes) :])} counts as a value, but lies far from the others; {cure}")
        return values

    def without_repeats(self, rows: Floats) -> Indices:
        """Return the indices of the rows, given as numbers, that do not repeat an earlier one."""
        firsts = pitfalls.first_occurrences(rows)
        is_repeat = firsts != np.arange(len(rows))
        if (repeats := np.flatnonzero(is_repeat & ~np.isnan(rows[:, 0]))).size:
            self.warn(f"{pitfalls.overlap(self.table, repeats, firsts)}; each is read once, so remove the copies")
        return np.flatnonzero(~is_repeat)

    def give_account(self, span: list[str] | list[float], **counts: int) -> None:
        table = self.table
        roles = {role: columns for role, columns in self.roles.items() if role != "ignore"}
        used = {column for columns in roles.values() for column in columns} | {*self.selecting}
        for warning in (*pitfalls.skipped_values(table, roles), *pitfalls.doubtful_cells(table, used)):
            self.warn(warning)
        for column, warning in table.gridded.warnings if table.gridded else ():
            if column in used:
                self.warn(warning)
        counts["missing"] += self._void_rows * len(roles.get("value") or roles["columns"])
        columns = {role: [table.label(column) for column in columns] for role, columns in roles.items()}
        whole = self.origins.whole(self.key)
        for column, wanted in zip(self.selecting, (self.spec.rows or {}).values(), strict=True):
            if whole[0] == "experiments" and [*wanted] == [as_label(str(whole[1]))]:
                columns["experiment"] = [table.label(column)]
        ignored = [table.label(column) for column in range(len(table.headings)) if column not in used]
        rows = len(table.rows) + self._void_rows
        account = Account(dotted(whole), table.source, rows, columns, ignored, counts, span, self.notes)
        self.origins.tables.append(account)
