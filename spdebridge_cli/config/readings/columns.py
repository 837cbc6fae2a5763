"""The records in a long or a wide table."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Floats, Indices
from ...errors import InputError
from ..faults import Fault, Origins, listed, shown, suggest
from ..specs.clock import Clock, Moment, Times
from ..specs.data_file import OpenTable, as_label
from ..specs.domain import Domain
from ..specs.grid import GridSpec
from ..specs.observation import ValuesFile
from ..specs.operator import Operator
from ..specs.table_times import read_times, time_like_columns
from ..tables import pitfalls
from ..tables.cells import SPREADSHEET_ERROR, is_missing, is_number, number_in
from .lookalikes import refuse_long_as_wide
from .records import Records

KEY = ("observation", "values")


def _described_by(spec: ValuesFile, by: list[str]) -> dict[str, tuple[str, ...]]:
    """Return the columns of the covariates and of the labels, by role."""
    covariates = {f"covariates.{name}": columns for name, columns in (spec.covariates or {}).items()}
    return covariates | {f"by {name}": ((spec.labels or {}).get(name, name),) for name in by}


def open_values(spec: ValuesFile, by: list[str], origins: Origins, faults: list[Fault]) -> OpenTable:
    names = [
        *spec.time_columns,
        *(spec.columns or spec.value or ()),
        *filter(None, [spec.x, spec.y, spec.field, spec.region]),
    ]
    names += [*(spec.sd or ()), *chain(*_described_by(spec, by).values())]
    return OpenTable(spec, KEY, origins, faults, names)


def _centres(operator: Operator, domain: Domain) -> Floats | None:
    return operator.places(domain)[0] if operator.is_placed else None


def _is_long(spec: ValuesFile, opened: OpenTable, operator: Operator) -> bool:
    keys = [name for name in ("value", "x", "y", "field", "region") if getattr(spec, name) is not None]
    if keys and spec.columns:
        raise Fault((*KEY, "columns"), f"is for a wide table, and `{keys[0]}` for a long one; keep one of the two")
    if opened.table.gridded:
        return not spec.columns
    if keys or spec.columns or operator.count:
        return bool(keys or (operator.names and not spec.columns and opened.table.headed("value")))
    return bool(opened.table.headed("x")) and not any(map(is_number, opened.table.headings))  # which may be positions


def _region_column(spec: ValuesFile, opened: OpenTable, operator: Operator) -> list[int]:
    """Return the column that `region` names, or else the one with the most names of regions."""
    table, names = opened.table, {*map(as_label, operator.names)}
    if not names:
        raise Fault((*KEY, "region"), f"needs `kind: regions`, not {operator.kind}; change the operator")
    if spec.region:
        return table.find([spec.region], "region")
    taken = {*opened.taken, *table.find(spec.value or ["value"], "value"), *table.headed("time")}
    found = {j: len(names & {*map(as_label, table.cells(j))}) for j in range(len(table.headings)) if j not in taken}
    if not any(found.values()):
        cure = "name it in `region`, and the property of the GeoJSON that it matches in observation.operator.label"
        raise Fault(KEY, f"has no column with the names {listed(operator.names)}; {cure}")
    return [max(found, key=found.__getitem__)]


def _regions(opened: OpenTable, names: Sequence[str], has_value: NDArray[np.bool_]) -> Indices:
    """Return the place of each row's region among the names, or -1 for a row without a value that names none."""
    (column,), place = opened.roles["region"], {as_label(name): i for i, name in enumerate(names)}
    cells = opened.table.cells(column)
    found = np.array([place.get(as_label(cell), -1) for cell in cells])
    for row in np.flatnonzero((found < 0) & has_value).tolist():
        raise opened.table.fault(row, column, f"{shown(cells[row])} is no region; {suggest(cells[row], names)}")
    return found


def with_headed_regions(operator: Operator, spec: ValuesFile, opened: OpenTable) -> Operator:
    """Return the operator with the regions that head a wide table's columns, in their order."""
    headed = tuple(heading for heading in spec.columns or opened.table.headings if heading in operator.names)
    is_wide = headed and not (spec.value or spec.region) and len(headed) == len(spec.columns or headed)
    return operator.model_copy(update={"only": headed}) if is_wide else operator


def _take_long(spec: ValuesFile, opened: OpenTable, operator: Operator, domain: Domain) -> list[int]:
    count, axes = operator.count, domain.coordinates
    is_placed = operator.is_placed
    if spec.y and len(axes) == 1:
        raise Fault((*KEY, "y"), "is for a rectangle, but spde.domain.length is one number; remove it, or give a pair")
    if not is_placed and (spec.x or spec.y):
        raise Fault((*KEY, "x"), f"{operator.kind} has no positions; use points or windows, or `columns`")
    if spec.field and operator.field:
        raise Fault((*KEY, "field"), "names a column, but observation.operator.field is given too; keep one")
    has_positions = is_placed and bool(spec.x or spec.y or not count or opened.table.headed("x"))
    if spec.region or len(operator.names) > 1:
        opened.roles["region"] = _region_column(spec, opened, operator)
    elif count > 1 and not has_positions:
        cure = "name the positions with `x`, or a column for each with `columns`" if is_placed else "use `columns`"
        raise Fault((*KEY, "value"), f"does not say which of the {count} sensors a row belongs to; {cure}")
    for axis in axes if has_positions else ():
        if axis == "y" and not spec.y and not opened.table.headed("y"):
            raise Fault(KEY, f"needs `y` as well, on a rectangle; {domain.as_interval or 'name its column'}")
        opened.take(axis, [getattr(spec, axis) or axis])
    if spec.field:
        opened.take("field", [spec.field])
    return opened.take("value", spec.value or ["value"])


def _headed_others(opened: OpenTable) -> list[int]:
    """Return the columns that no key has taken, and that have a heading or, in a table without a header, any cell."""
    table = opened.table
    others = sorted(set(range(len(table.headings))) - {*opened.taken, *opened.selecting})
    if not any(table.headings):
        return [column for column in others if any(table.cells(column))]
    for column in (column for column in others if not table.headings[column]):
        cells = table.cells(column)
        if any(cells) and not (column == 0 and all(map(str.isdigit, cells))):  # the row numbers of R and pandas
            raise InputError(f"{table.source}: column {column + 1} has no heading; give it one, or list `columns`")
    return [column for column in others if table.headings[column]]


def _take_wide(spec: ValuesFile, opened: OpenTable, operator: Operator, domain: Domain) -> list[int]:
    table, count = opened.table, operator.count
    if spec.columns:
        if count and len(spec.columns) != count:
            raise Fault(
                (*KEY, "columns"), f"names {len(spec.columns)}; it needs one for each of the {count} components"
            )
        return opened.take("columns", spec.columns)
    others = _headed_others(opened)
    remarks = [column for column in others if table.is_remark(column)]
    columns = opened.roles["columns"] = sorted(set(others) - set(remarks))
    refuse_long_as_wide(opened, others, _centres(operator, domain), domain)
    if not columns or (count and len(columns) != count):
        found = f"numbers in the columns {listed(map(table.label, columns))}" if columns else "no column of values"
        if remarks:
            first = next(cell for cell in table.cells(remarks[0]) if not is_missing(cell))
            found += f", and text such as {first[:30]!r} in {listed(map(table.label, remarks))}"
        cure = "choose them with `columns`, or for a long table name `x` and `value`"
        raise InputError(f"{table.source} has {found}; it needs one for each of the {count} components, so {cure}")
    return columns


def _errors(opened: OpenTable, values: Floats) -> Floats:
    table, columns = opened.table, opened.roles["sd"]
    if len(columns) not in (1, values.shape[1]):
        raise Fault((*KEY, "sd"), f"needs one column, or one for each of the {values.shape[1]} columns of values")
    sd = np.broadcast_to(opened.values(columns), values.shape)
    present = ~np.isnan(values)
    for i, column in enumerate(np.broadcast_to(columns, values.shape[1])):
        table.require(column, present[:, i] & np.isnan(sd[:, i]))
        if (negative := np.flatnonzero(present[:, i] & (sd[:, i] < 0))).size:
            raise table.fault(negative[0], column, f"{sd[negative[0], i]:g} is negative; an error must be 0 or more")
    return np.where(present, sd, np.nan)


def time_of_profile(spec: ValuesFile, opened: OpenTable, given: tuple[Moment, ...], grid: GridSpec) -> Times | None:
    """Return the time of a table that holds one profile and no times: that of `observation.times`, or the horizon."""
    table = opened.table
    if spec.time or spec.every or spec.dates or table.headed("time") or len(given) > 1:
        return None
    if not (spec.x or table.headed("x") or len(table.rows) == 1):
        return None
    if not given:
        if "t" in table.headings or time_like_columns(opened):  # more likely, the key `time` was forgotten
            return None
        opened.warn("has no column of times, so all values count at the horizon; give their time in observation.times")
    for column in time_like_columns(opened):
        if len(set(table.cells(column))) > 1:
            opened.warn(f"{table.label(column)} looks like time, but is not used; name it in `time`, or in `ignore`")
    return grid.clock.times_of(given or (grid.horizon,), "observation.times")


def _warn_of_overlap(opened: OpenTable, records: Records) -> None:
    """A long table keeps its repeated rows, since they may be replicates that agree."""
    fields = None if records.fields is None else np.unique(records.fields, return_inverse=True)[1]
    places = np.column_stack(
        [part for part in (records.times.model, records.positions, fields, records.sensors) if part is not None]
    )
    if overlap := pitfalls.overlap_among_replicates(opened.table, places.astype(float), records.values):
        opened.warn(f"{overlap}; they count as replicates and make the noise look smaller, so remove any copies")


def _warn_of_spatial_methods(opened: OpenTable, columns: list[int]) -> None:
    for column, method in opened.table.gridded.spatial_methods.items() if opened.table.gridded else ():
        if column in columns:
            trouble = f"{opened.table.label(column)} stands for whole cells (cell_methods has `{method}`)"
            opened.warn(f"{trouble}, but is read at points; for means use `kind: windows` with the cells' `width`")


def _labels(opened: OpenTable, column: int, values: Floats) -> list[str]:
    """Labels are text, so 1.1 is not 1.10 and `None` is no gap. A missing one is empty."""
    table, has_value = opened.table, ~np.asarray(np.isnan(values).all(axis=1))
    cells = [
        "" if SPREADSHEET_ERROR.fullmatch(cell) or (is_missing(cell) and not is_needed) else cell
        for cell, is_needed in zip(table.cells(column), has_value, strict=True)
    ]
    distinct = dict.fromkeys(filter(None, cells))
    if opened.spec.missing != () and (word := next(filter(is_missing, distinct), None)):
        cure = f"if it marks a gap add `missing: {word!r}`, or else `missing: []`"
        opened.warn(f"{word!r} in {table.label(column)} counts as a label; {cure}")
    # A time or a position is a number, however it is spelled. And pandas writes 1.0 for 1 in a column with gaps.
    is_quantity = any(column in opened.roles[role] for role in opened.roles if re.fullmatch(r"time|x|y|covar.*", role))
    first_spellings, label_of = dict[float | str, str](), dict[str, str]()
    for cell in filter(is_number, distinct):
        key = number_in(cell) if is_quantity else cell.removesuffix(".0")
        label_of[cell] = first_spellings.setdefault(key, cell)
    if not is_quantity and (cell := next((cell for cell in label_of if label_of[cell] != cell), "")):
        trouble = f"{label_of[cell]} and {cell} in {table.label(column)} count as one label"
        opened.warn(f"{trouble}; spell them alike, or if they are two, rename one")
    return [label_of.get(cell, cell) for cell in cells]


def _described(records: Records, opened: OpenTable, columns: list[int]) -> Records:
    """Return the records with their censoring, covariates and labels."""
    table, covariates, labels = opened.table, {}, {}
    for role, taken in opened.roles.items():
        if role.startswith("by "):
            cells = _labels(opened, taken[0], records.values)
            labels[role.removeprefix("by ")] = np.array(cells, dtype=object)[:, None]
        elif role.startswith("covariates."):
            if len(taken) not in (1, len(columns)):
                raise Fault(
                    (*KEY, *role.split(".", 1)),
                    f"needs one column, or one for each of the {len(columns)} columns of values",
                )
            covariates[role.removeprefix("covariates.")] = opened.values(taken)
    sides = np.column_stack([table.sides(column) for column in columns]) * ~np.isnan(records.values)
    censored, rows = sides if sides.any() else None, np.arange(len(sides))
    return replace(records, censored=censored, covariates=covariates, labels=labels, table_rows=rows)


def read_records(
    spec: ValuesFile,
    by: list[str],
    opened: OpenTable,
    operator: Operator,
    domain: Domain,
    clock: Clock,
    only_time: Times | None,
) -> Records:
    """`only_time` is that of all rows, where the table has no column of times."""
    table = opened.table
    centres = _centres(operator, domain)
    if spec.time_columns and only_time is None:
        opened.take("time", spec.time_columns)
    if spec.sd:
        opened.take("sd", spec.sd)
    is_long = _is_long(spec, opened, operator)
    opened.check_header(spec.every is not None, () if is_long or centres is None else centres[:, 0].tolist())
    # These may be columns that have another role too. In a wide table they must not pass for sensors.
    described = {role: table.find(names, role.split()[0]) for role, names in _described_by(spec, by).items()}
    opened.roles |= {} if is_long else described
    columns = _take_long(spec, opened, operator, domain) if is_long else _take_wide(spec, opened, operator, domain)
    opened.roles |= described
    table.check_decimal_mark(
        [c for role, taken in opened.roles.items() if not role.startswith(("by ", "region")) for c in taken]
    )
    values = opened.drop_void_rows(opened.values(columns, limits=True))
    table = opened.table
    if only_time is None:
        times = read_times(opened, spec, clock)
    else:
        times = only_time._replace(model=only_time.model.repeat(len(table.rows)))
    if operator.kind == "points":
        _warn_of_spatial_methods(opened, columns)

    # A row without a value need not say where it was taken.
    has_value, is_whole = np.asarray(~np.isnan(values).all(axis=1)), np.ones(len(values), dtype=bool)
    axes = [column for axis in "xy" for column in opened.roles.get(axis, ())]
    positions = np.column_stack([opened.positions(axis, domain) for axis in "xy"[: len(axes)]]) if axes else None
    fields = None
    absences = {} if positions is None else dict(zip(axes, np.isnan(positions).T, strict=True))
    for column in opened.roles.get("field", ()):
        fields = np.array(table.cells(column), dtype=object)
        absences[column] = np.array([not name or SPREADSHEET_ERROR.fullmatch(name) is not None for name in fields])
    for column, absent in absences.items():
        table.require(column, absent & has_value)
        is_whole &= ~absent
    sd = _errors(opened, values) if spec.sd else None
    records = Records(times, values, is_long, sd, positions, fields, tuple(map(table.label, columns)))
    if "region" in opened.roles:
        records = replace(records, sensors=(sensors := _regions(opened, operator.names, has_value)))
        is_whole &= sensors >= 0
    records = _described(records, opened, columns)
    if not is_long:
        rows = np.column_stack([part for part in (times.model, values, sd) if part is not None])
        return records.only(opened.without_repeats(rows))
    _warn_of_overlap(opened, records)
    return records.only(np.flatnonzero(is_whole))
