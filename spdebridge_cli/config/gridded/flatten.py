"""Variables and their coordinates as a long table, with one row for each value."""

import math
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..faults import listed, suggest
from ..tables.cells import GAP, Row
from ..tables.table import Gridded, Table
from . import axes
from .dates import counts_of, date_cells, in_units_of, is_dated
from .layout import LINK_ATTRIBUTES, Layout, layout_of
from .values import number_cells, numbers_of, text_cells, unused_attributes
from .variables import Variable, open_variables

MOST_VALUES = 5_000_000
_DEFAULT_NAMES = {"time", "x", "y", "value", "u"}  # of columns, which here may stand for variables with other names

Markers = Collection[float | str]


def _named(variables: Mapping[str, Variable], names: Iterable[str], source: str) -> dict[str, Variable]:
    spellings = {name.lower(): variable for name, variable in variables.items()} | dict(variables)
    named = {}
    for name in names:
        if variable := spellings.get(name) or spellings.get(name.lower()):
            named[name] = variable
        elif name not in _DEFAULT_NAMES and variables:
            raise InputError(f"{source}: has no variable {name!r}; {suggest(name, variables)}")
    return named


def _only_data(variables: Mapping[str, Variable], named: Iterable[Variable], source: str) -> Variable:
    """Where no key names the values, the file must leave no choice."""
    links = "coordinates", "bounds", "climatology", "ancillary_variables"
    helpers = [*named, *(helper for variable in variables.values() for helper in variable.linked(variables, *links))]
    data = [
        name
        for name, variable in variables.items()
        if variable.sizes and name not in {*variable.sizes, *(helper.name for helper in helpers)}
        if not is_dated(variable) and not any(map(variable.text, ("cf_role", *LINK_ATTRIBUTES)))
    ]
    if len(data) != 1:
        cure = f"set `value` to one of {listed(data)}" if data else "it needs netCDF variables with named dimensions"
        raise InputError(f"{source}: does not say which variable holds the values; {cure}")
    return variables[data[0]]


def _coordinates(main: Variable, layout: Layout, variables: Mapping[str, Variable]) -> list[Variable]:
    """Return the coordinates of the values, with those of the dimensions first."""
    paths = (path for name in layout.sizes for path in (name, *main.paths_to(name.rpartition("/")[2])))
    found = [variables[path] for path in paths if path in variables and not variables[path].text("compress")]
    found += main.linked(variables, "coordinates")
    for variable in variables.values():  # a file may fail to link these to the values
        is_time = is_dated(variable) and (axes.is_valid_time(variable) or variable.name == "time")
        if variable.name in main.paths_to(variable.short_name) and (is_time or axes.is_forecast_period(variable)):
            found.append(variable)
    return list({variable.name: variable for variable in found if layout.holds(variable)}.values())


def _cells(variable: Variable, layout: Layout, is_time: bool, missing: Markers, source: str) -> list[str]:
    if not layout.holds(variable):
        found, wanted = (", ".join(f"{name} {n}" for name, n in each.sizes.items()) for each in (variable, layout))
        trouble = f"{variable.name} ({found}) is not on the grid of the values ({wanted})"
        raise InputError(f"{source}: {trouble}; name another")
    if not variable.is_numeric:
        cells = [GAP if cell in missing else cell for cell in text_cells(variable)]
    elif is_dated(variable):
        cells = date_cells(variable, counts_of(variable, source), source)
    elif is_time:
        cells = number_cells(np.ma.masked_invalid(counts_of(variable, source)))
    else:
        cells = number_cells(numbers_of(variable, source))
    return list(layout.spread(variable, np.array(cells, dtype=object), "").tolist())


def _valid_times(reference: Variable, period: Variable, layout: Layout, source: str) -> list[str]:
    start, lead = (layout.spread(variable, counts_of(variable, source), np.nan) for variable in (reference, period))
    return date_cells(reference, start + lead * in_units_of(reference, period), source)


def _heading(variable: Variable) -> str:
    units = variable.text("units")
    return variable.name if units in ("", "1") or is_dated(variable) else f"{variable.name} ({units})"


def read_gridded(
    path: Path, names: Collection[str], value_names: Collection[str], time_name: str | None, missing: Markers | None
) -> Table:
    """`names` are all that the experiment's keys give to columns. `time_name` is None if the file is to say."""
    source = str(path)
    with open_variables(path) as variables:
        named = _named(variables, names, source)
        data = [variable for variable in _named(variables, value_names, source).values() if variable.sizes]
        data = data or [_only_data(variables, named.values(), source)]
        main = max(data, key=lambda variable: len(variable.sizes))
        if not 0 < (count := math.prod(main.sizes.values())) <= MOST_VALUES:
            cure = "cut out the times and the area that you need, as with xarray's sel" if count else "fill it"
            raise InputError(f"{source}: {main.name} has {count:,} values, not 1 to {MOST_VALUES:,}; {cure}")
        layout = layout_of(main, variables, source)
        coordinates = _coordinates(main, layout, variables)
        time = named.get(time_name or "") or axes.time_among(coordinates) or named.get("time")
        places = axes.positions_among(coordinates, source)
        columns = {variable.name: variable for variable in (*coordinates, *named.values(), *data)}
        cells = {
            name: _cells(column, layout, column is time, missing or (), source) for name, column in columns.items()
        }
        headings = {name: _heading(column) for name, column in columns.items()}
        spans = {name: set(column.sizes) for name, column in columns.items()}

        warnings = [(name, text) for name, column in columns.items() for text in unused_attributes(column)]
        warnings = warnings if missing is None else []
        warnings += [(column.name, text) for column in data for text in axes.interval_doubts(column, time, variables)]
        period = next(filter(axes.is_forecast_period, coordinates), None)
        if time and period and not time_name and is_dated(time) and axes.is_reference_time(time):
            cells[time.name] = _valid_times(time, period, layout, source)
            headings[time.name] = f"{time.name} + {period.name}"
            spans[time.name] |= set(period.sizes)
        elif time:
            warnings += [(time.name, text) for text in axes.time_doubts(time, coordinates, bool(time_name))]
        if (x := places.get("x")) and x not in named.values() and axes.may_be_numbering(x, source):
            cure = f"name the positions in `x`, as in `x: {x.name}` if these are they"
            warnings.append((x.name, f"{x.name} is taken for the position, but may only number the sensors; {cure}"))

        number_of = {name: number for number, name in enumerate(columns)}
        defaults = places | {"time": time, "value": main, "u": main}
        roles = {role: number_of[variable.name] for role, variable in defaults.items() if variable}
        spatial = {"area", *(name for place in places.values() for name in (place.short_name, axes.axis_of(place)))}
        for place in places.values():  # a trajectory has its positions along the dimension of the values
            spans[place.name] |= layout.sizes.keys() - main.sizes.keys() if place.sizes == main.sizes else set()
        gridded = Gridded(
            columns=roles | number_of | ({"time": number_of[time.name]} if time and not time_name else {}),
            dimensions={
                dimension: [number_of[name] for name in columns if dimension in spans[name]]
                for dimension, size in layout.sizes.items()
                if size > 1 and not (dimension in variables and variables[dimension].text("compress"))
            },
            candidates=[
                name for name, variable in variables.items() if layout.holds(variable) and variable not in data
            ],
            longitudes=[number_of[name] for name, column in columns.items() if axes.is_longitude(column)],
            spatial_methods={
                number_of[column.name]: f"{name}: {method}"
                for column in data
                for name, method in axes.cell_methods(column)
                if name in spatial and method != "point"
            },
            warnings=[(number_of[name], text) for name, text in warnings],
        )
    return Table(
        source,
        list(headings.values()),
        [Row(line, list(row)) for line, row in enumerate(zip(*cells.values(), strict=True), 1)],
        delimiter=",",
        notes=[f"netCDF, with the dimensions {', '.join(f'{name} {size:,}' for name, size in layout.sizes.items())}"],
        gridded=gridded,
    )
