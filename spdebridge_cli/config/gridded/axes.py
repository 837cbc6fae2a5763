"""Which coordinates give the time and the position of the values, and what leaves that in doubt."""

import math
import re
from collections.abc import Iterator, Mapping

import numpy as np

from .dates import is_dated, seconds_in
from .values import numbers_of
from .variables import Variable

# What a coordinate's axis, standard_name, units or name may say.
_CLUES = {
    "time": r"t|time|valid_?time",
    "x": r"x|r?lon|longitude|easting|degrees?_?e(ast)?|projection_x_coordinate|grid_longitude",
    "y": r"y|r?lat|latitude|northing|degrees?_?n(orth)?|projection_y_coordinate|grid_latitude",
    "z": r"z|depth|height|altitude|elevation|distance|position|r|radius",
}
_REFERENCE_TIME = r"(forecast.)?(ref(erence)?|init(ial)?|base|issue|analysis).?time\d*"
_FORECAST_PERIOD = r"forecast_period|step|lead.?(time)?"
_NO_UNIT = "", "1", "-", "none", "count", "index", "unitless", "dimensionless"
_IDENTIFIER = (
    r"(.*_)?(station|sensor|site|probe|well|logger|platform|channel|profile|trajectory|member|realization|ensemble"
    r"|replicate|obs|id|index|number|no|nr)s?(id)?"
)


def _is_called(variable: Variable, words: str) -> bool:
    return re.fullmatch(words, (variable.text("standard_name") or variable.short_name).lower()) is not None


def axis_of(variable: Variable) -> str | None:
    if is_dated(variable):
        return "time"
    clues = [*map(variable.text, ("axis", "standard_name", "units")), variable.short_name]
    return next((axis for clue in clues for axis, words in _CLUES.items() if re.fullmatch(words, clue.lower())), None)


def is_longitude(variable: Variable) -> bool:
    return _is_called(variable, r"r?lon|(grid_)?longitude") or bool(re.match("degrees?_?[eE]", variable.text("units")))


def _varies(variable: Variable) -> bool:
    return math.prod(variable.sizes.values()) > 1


def is_reference_time(variable: Variable) -> bool:
    """A reference time is when a forecast was made, and not when it holds."""
    return _is_called(variable, _REFERENCE_TIME)


def is_valid_time(variable: Variable) -> bool:
    return variable.text("standard_name") == "time" or _is_called(variable, "valid_?time")


def is_forecast_period(variable: Variable) -> bool:
    return _is_called(variable, _FORECAST_PERIOD) and seconds_in(variable.text("units")) is not None


def time_among(coordinates: list[Variable]) -> Variable | None:
    """Return the coordinate at which the values hold. Of equal candidates the first, that of a dimension, wins."""
    times = [variable for variable in coordinates if axis_of(variable) == "time" and not is_forecast_period(variable)]
    return min(
        times, key=lambda time: (is_reference_time(time), not _varies(time), not is_valid_time(time)), default=None
    )


def may_be_numbering(variable: Variable, source: str) -> bool:
    """Whole numbers may count the sensors, if nothing marks them as a position."""
    if variable.text("units").lower() not in _NO_UNIT or variable.text("positive") or axis_of(variable):
        return False
    return not np.any(numbers_of(variable, source).compressed() % 1)


def positions_among(coordinates: list[Variable], source: str) -> dict[str, Variable]:
    """Return the coordinates that are x and y. A single candidate is x whatever its axis."""
    places = [
        variable
        for variable in coordinates
        if _varies(variable) and variable.is_numeric and axis_of(variable) != "time"
        if not variable.text("cf_role") and not is_forecast_period(variable)
        if not (_is_called(variable, _IDENTIFIER) and may_be_numbering(variable, source))
    ]
    axes = {axis: variable for variable in reversed(places) if (axis := axis_of(variable)) in ("x", "y") and axis}
    return axes | ({"x": places[0]} if len(places) == 1 else {})


def time_doubts(time: Variable, coordinates: list[Variable], is_named: bool) -> Iterator[str]:
    """Yield a warning if the values may hold at other times. `is_named` says that the experiment chose this one."""
    rivals = [
        variable.name
        for variable in coordinates
        if variable is not time and not is_reference_time(variable)
        if is_forecast_period(variable) or (is_dated(variable) and (_varies(variable) or is_reference_time(time)))
    ]
    if is_reference_time(time) and (rivals or not is_named):
        cure = f"see {' and '.join(rivals)}, and remove `time`" if rivals else f"if so, write `time: {time.name}`"
        yield f"{time.name} is the time at which a forecast was made, but the values are taken to hold then; {cure}"
    elif rivals and not is_named and not is_valid_time(time):
        cure = "name the one at which the values hold in `time`"
        yield f"the times are those of {time.name}, but the values have {' and '.join(rivals)} too; {cure}"


def cell_methods(variable: Variable) -> Iterator[tuple[str, str]]:
    """Yield each dimension or coordinate that the attribute cell_methods names, with its method, such as `mean`."""
    for names, method in re.findall(r"((?:[^\s:]+:\s*)+)(\w+)", re.sub(r"\(.*?\)", "", variable.text("cell_methods"))):
        yield from ((name, method.lower()) for name in names.replace(":", " ").split())


def interval_doubts(variable: Variable, time: Variable | None, variables: Mapping[str, Variable]) -> Iterator[str]:
    """Yield a warning if the values stand for intervals of time, since they are read as instants."""
    names = {"time", time.short_name, *time.stored.dimensions[:1]} if time else {"time"}
    methods = [method for name, method in cell_methods(variable) if name in names]
    bounds = [bound.name for bound in time.linked(variables, "bounds", "climatology")] if time else []
    if statistics := [method for method in methods if method != "point"]:
        trouble = f"holds the {statistics[0]} over an interval of time (cell_methods: {variable.text('cell_methods')})"
    elif bounds and not methods:
        trouble = f"may hold means over the intervals in {bounds[0]}, since no cell_methods say `time: point`"
    else:
        return
    cure = "that is sound only if the field changes little in an interval, and best with the times at their middles"
    yield f"{variable.name} {trouble}, but each value is read as that of an instant; {cure}"
