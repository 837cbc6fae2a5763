"""Finds tables that would be read without complaint, but not as they were meant."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from ...engine.arrays import Floats
from ...errors import InputError
from ..faults import Caution, listed
from ..specs.data_file import OpenTable
from ..specs.domain import Domain
from ..specs.operator import Operator
from ..tables.cells import bare, number_in

_POSITIONS = {"x", "z", "position", "pos", "location", "depth", "distance", "height", "coordinate", "longitude", "lon"}
_SENSORS = {"sensor", "component", "variable", "id", "station", "site", "probe"}
_VALUES = {"value", "values", "reading", "measurement", "observation"}
_ERRORS = {"sd", "std", "stdev", "se", "stderr", "error", "uncertainty"}


def _words(heading: str) -> str:
    """Return a heading without a unit such as that of depth_m.

    One with a number, such as `depth (10 cm)`, names a sensor.
    """
    if re.search(r"[(\[]\D*\d", heading) and bare(heading) in _POSITIONS:
        return ""
    return re.sub(r"[ _/](k|c|m|u|µ|n)?m$", "", bare(heading))


def _holds_places(numbers: Floats, centres: Floats, domain: Domain) -> tuple[bool, bool]:
    """Return whether all numbers lie in the domain, and whether all are at sensors."""
    inside = (min(domain.origins) <= numbers) & (numbers <= max(domain.ends))
    return bool(inside.all()), bool(np.isin(numbers, centres).all())


def refuse_long_as_wide(opened: OpenTable, others: list[int], centres: Floats | None, domain: Domain) -> None:
    """Headings are free, so a name alone only draws a warning. `others` are the columns beside the time."""
    table, numeric = opened.table, opened.roles["columns"]
    words = {column: _words(table.headings[column]) for column in others}
    values = [column for column in others if words[column] in _VALUES]
    is_long = bool(values) and not (_SENSORS | _POSITIONS).isdisjoint(words.values())
    values += [column for column in numeric if words[column] not in {*_POSITIONS, *_SENSORS, *_ERRORS, "y"}]
    suspects = [column for column in numeric if words[column] in _POSITIONS and is_long]
    if centres is not None and len(numeric) > 1:
        for column in numeric:
            numbers = table.numbers(column, limits=True)
            is_inside, is_at_sensors = _holds_places(numbers, centres, domain)
            is_named = words[column] in _POSITIONS
            is_long |= is_named and (is_at_sensors or (is_inside and bool(values)))
            if (is_named and is_inside) or (is_at_sensors and numbers.min() < numbers.max()):
                suspects.append(column)
    x, value = (table.label(columns[0]) if columns else "COLUMN" for columns in (suspects, values))
    keys, wide = f"`x: {x}` and `value: {value}`", "if each component has a column of its own, list those in `columns`"
    if is_long:
        cure = f"name its columns with {keys} beside `file`; or {wide}"
        raise InputError(f"{table.source} seems to have one row for each measurement; {cure}")
    if suspects:
        opened.warn(f"{x} is read as a sensor's values, but may hold positions; if so name it as `x`, and {wide}")
    elif errors := [table.label(column) for column in numeric if words[column] in _ERRORS]:
        opened.warn(f"{errors[0]} is read as a sensor's values; if it holds errors add `sd: {errors[0]}`, and {wide}")


def _numbers_in(heading: str) -> tuple[float, ...]:
    found = re.findall(r"(?:(?<![\w.])-)?\d*[.,]?\d+(?:e[-+]?\d+)?", heading)
    return tuple(round(number_in(number), 9) for number in found)


def order_cautions(headings: Sequence[str], operator: Operator, domain: Domain) -> Iterator[Caution]:
    """Warn where the headings of a wide table are the operator's sensors in another order."""
    if any(heading.startswith("column ") for heading in headings):
        return
    named = [_numbers_in(heading) for heading in headings]
    for signature in operator.signatures(domain):
        wanted = [tuple(round(number, 9) for number in row) for row in signature.tolist()]
        if named != wanted and sorted(named) == sorted(wanted):
            heading_of = dict(zip(named, headings, strict=True))
            ordered = listed([heading_of[numbers] for numbers in wanted], most=30)
            trouble = f"the headings {listed(headings)} are the operator's sensors in another order"
            cure = f"columns go to the sensors by order, not by heading, so write `columns: [{ordered}]`"
            yield Caution("observation.values", f"{trouble}; {cure}")
            return
