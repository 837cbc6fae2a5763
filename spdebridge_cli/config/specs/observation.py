"""`observation`: what was measured, where and when."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field

from ..faults import Fault, Origins
from .data_file import DataFile, table_of
from .domain import Domain
from .grid import GridSpec, is_whole, mode_faults
from .kinds import (
    LISTED,
    ROUND_OFF,
    SOME,
    Count,
    FormulaInX,
    NonNegative,
    Reading,
    Real,
    Seed,
    Spec,
    as_tuple,
    by_kind,
    one_of,
    one_or_many,
)


class Projection(Spec):
    """The first so many modes, or a list of mode numbers from 1"""

    kind: Literal["projection"]
    modes: "ModeChoice"


class Averages(Spec):
    """The integral of u * w for each formula w"""

    kind: Literal["averages"]
    weights: Annotated[tuple[FormulaInX, ...], SOME, LISTED]


class Windows(Spec):
    """The mean of u on each interval [a, b], or on each box [[x0, x1], [y0, y1]]"""

    kind: Literal["windows"]
    over: "Annotated[tuple[tuple[Side, Side], ...], SOME]"


class Points(Spec):
    """u at each point x, or [x, y]"""

    kind: Literal["points"]
    at: "Annotated[tuple[Side, ...], SOME, LISTED]"


def _form_of_values(value: Any) -> str | None:
    if isinstance(value, list | tuple):
        return "table" if any(isinstance(row, list | tuple) for row in value) else "row"
    return "file" if isinstance(value, dict) else "simulate" if value == "simulate" else None


if TYPE_CHECKING:
    Side = float | tuple[float, float]
    ModeChoice = int | tuple[int, ...]
    NoiseSd = float | tuple[float, ...]
    Operator = Projection | Averages | Windows | Points
    Values = Literal["simulate"] | tuple[float | None, ...] | tuple[tuple[float | None, ...], ...] | DataFile
else:
    Side = one_or_many(Real, tuple[Real, Real])
    ModeChoice = one_or_many(Count, Annotated[tuple[Count, ...], SOME])
    NoiseSd = one_or_many(NonNegative, tuple[NonNegative, ...])
    Operator = by_kind(projection=Projection, averages=Averages, windows=Windows, points=Points)
    Values = one_of(
        _form_of_values,
        "give `simulate`, a list, one list for each time, or {file: data.csv}",
        simulate=Literal["simulate"],
        row=Annotated[tuple[Reading, ...], SOME],
        table=tuple[tuple[Reading, ...], ...],
        file=DataFile,
    )


class ObservationSpec(Spec):
    operator: Operator
    times: Annotated[tuple[Real, ...], SOME, LISTED] | None = Field(default=None, description="Default: the horizon")
    noise_sd: NoiseSd = Field(default=0.0, description="One number, or one for each component; 0 is exact")
    values: Values = "simulate"
    seed: Seed | None = Field(default=None, description="Of the simulated truth; default: the top-level seed")

    @property
    def components(self) -> int:
        match self.operator:
            case Projection(modes=modes):
                return modes if isinstance(modes, int) else len(modes)
            case Averages(weights=parts) | Windows(over=parts) | Points(at=parts):
                return len(parts)


def operator_faults(observation: ObservationSpec, domain: Domain, grid: GridSpec) -> Iterator[Fault]:
    operator, lengths = observation.operator, domain.lengths
    if isinstance(observation.noise_sd, tuple) and len(observation.noise_sd) != observation.components:
        yield Fault("observation.noise_sd", f"needs one number, or one for each of {observation.components} components")
    if isinstance(operator, Projection):
        yield from mode_faults("observation.operator.modes", as_tuple(operator.modes), grid)
    if not isinstance(operator, Points | Windows):
        return
    box = list(zip(domain.origins, domain.ends, strict=True))
    name, forms = ("at", ("x", "[x, y]")) if isinstance(operator, Points) else ("over", ("[a, b]", "[[a, b], [c, d]]"))
    for i, place in enumerate(getattr(operator, name)):
        key = ("observation", "operator", name, i)
        sides: Any = [(x, x) for x in as_tuple(place)] if name == "at" else place if len(lengths) == 2 else [place]
        if len(sides) != len(lengths) or not all(type(s) is tuple and set(map(type, s)) == {float} for s in sides):
            yield Fault(key, f"needs the form {forms[len(lengths) - 1]} on this domain")
        elif any(low < a or high > b + (b - a) * ROUND_OFF for (low, high), (a, b) in zip(sides, box, strict=True)):
            yield Fault(key, f"lies outside the domain {' x '.join(f'[{a:g}, {b:g}]' for a, b in box)}; move it")
        elif name == "over" and any(low >= high for low, high in sides):
            yield Fault(key, "is empty; give the lower end first")


def _check_times(times: tuple[float, ...], grid: GridSpec, key: str) -> None:
    steps, horizon = grid.steps, grid.horizon - grid.start
    times = tuple(time - grid.start for time in times)
    for time in times:
        if not 0 < time <= horizon * (1 + ROUND_OFF):
            cure = "the state at 0 is spde.initial, so remove it" if time <= 0 else "raise grid.horizon"
            raise Fault(key, f"time {time:.12g} is outside (0, {horizon:.12g}]; {cure}")
    if steps is None:  # the grid has a fault of its own
        return
    if off := [time for time in times if not is_whole(time / horizon * steps)]:
        unit = math.lcm(*(Fraction(time / horizon).limit_denominator(10**6).denominator for time in times))
        cure = "no step count up to a million fits; round the times"
        if unit <= 10**6 and all(is_whole(time / horizon * unit) for time in times):
            cure = f"the nearest step count that fits all times is `steps: {unit * max(1, round(steps / unit))}`"
        raise Fault(key, f"time {off[0]:.12g} is not on the grid of {steps} steps; {cure}")
    by_step: dict[int, float] = {}
    for time in times:
        if (step := round(time / horizon * steps)) in by_step:
            raise Fault(key, f"time {time:.12g} is there twice; give each time once")
        by_step[step] = time


def resolve_observation(observation: ObservationSpec, grid: GridSpec, origins: Origins) -> ObservationSpec:
    k, times, key = observation.components, observation.times, "observation.times"
    values: Any = observation.values
    if isinstance(values, DataFile):
        table, key = table_of(values, ("observation", "values"), origins, "time"), "observation.values.file"
        found, column = tuple(table.column("time")), table.names.index("time")
        if "value" in table.names and {"sensor", "component", "variable", "id"} & set(table.names):
            raise Fault(key, f"{table.path} has one row for each measurement; give each component a column of its own")
        if len(table.names) - 1 != k:
            names = ", ".join(name for name in table.names if name != "time")
            raise Fault(key, f"{table.path} has the columns {names}; it needs one for each of the {k} components")
        if times and [f"{t:.11e}" for t in sorted(times)] != [f"{t:.11e}" for t in sorted(found)]:
            raise Fault("observation.times", f"disagrees with the times in {table.path}; remove this key")
        times, values = found, [(*row[:column], *row[column + 1 :]) for row in table.rows]
    times = times or (grid.horizon,)
    _check_times(times, grid, key)
    if values != "simulate":
        if not isinstance(values[0], tuple):
            values = [(value,) for value in values] if k == 1 else [values]
        if len(values) != len(times) or any(len(row) != k for row in values):
            wanted = f"a list of {k}, one value for each component, for each of the {len(times)} time(s)"
            raise Fault("observation.values", f"needs {wanted}; write null for a missing value")
        if all(value is None for row in values for value in row):
            raise Fault("observation.values", "every value is missing; give at least one")
        values = tuple(row for _, row in sorted(zip(times, values, strict=True), key=lambda pair: pair[0]))
    return observation.model_copy(update={"times": tuple(sorted(times)), "values": values})
