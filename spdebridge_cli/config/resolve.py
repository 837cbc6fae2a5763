"""Checks between keys, and the defaults that depend on other keys. A resolved spec refers to no file."""

import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any

from ..engine.basis import fewest_points
from ..errors import InputError
from .faults import Fault, Key, Origins
from .specs import (
    DataFile,
    ExperimentSpec,
    GridSpec,
    InitialModes,
    InitialProfile,
    ObservationSpec,
    Points,
    Projection,
    SpdeSpec,
    Windows,
)
from .tables import Table, read_table

ROUND_OFF = 1e-12  # relative


def as_tuple(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def _is_whole(ratio: float) -> bool:
    return math.isfinite(ratio) and round(ratio) > 0 and math.isclose(ratio, round(ratio), rel_tol=ROUND_OFF)


def _table(source: DataFile, key: Key, origins: Origins, first: str) -> Table:
    return read_table(origins.of((*key, "file")).folder / source.file, first)


def _grid(spec: ExperimentSpec, faults: list[Fault]) -> GridSpec:
    grid, domain = spec.grid, spec.spde.domain
    for name, sizes in (("modes", grid.modes), ("points", grid.points)):
        if sizes is not None and len(as_tuple(sizes)) != len(domain.lengths):
            wanted = "one number on an interval" if len(domain.lengths) == 1 else "a pair, [x, y], on a rectangle"
            raise Fault(("grid", name), f"needs {wanted}; see spde.domain.length")
    fewest = tuple(fewest_points(domain.boundary, modes) for modes in as_tuple(grid.modes))
    least = fewest if len(fewest) == 2 else fewest[0]
    if grid.points and any(m < n for m, n in zip(as_tuple(grid.points), fewest, strict=True)):
        faults.append(Fault("grid.points", f"too few for these modes; give at least {least}, or leave the key out"))
    steps = grid.steps
    if grid.dt is not None:
        ratio = grid.horizon / grid.dt
        if ratio > 1e12:
            raise Fault("grid.dt", "gives more than the limit of 1e12 steps; raise it")
        if not _is_whole(ratio):
            near = max(1, round(ratio))
            cure = f"give `steps: {near}` instead (dt = {grid.horizon / near:.6g})"
            raise Fault("grid.dt", f"{grid.dt:.12g} does not divide the horizon {grid.horizon:.12g}; {cure}")
        if steps not in (None, round(ratio)):
            raise Fault("grid.steps", f"disagrees with dt, which gives {round(ratio)} steps; keep one of the two")
        steps = round(ratio)
    if steps is None:
        raise Fault("grid", "needs `dt` or `steps`; add one")
    return grid.model_copy(update={"points": grid.points or least, "steps": steps, "dt": None})


def _spde(spec: ExperimentSpec, origins: Origins, faults: list[Fault]) -> SpdeSpec:
    spde, initial = spec.spde, spec.spde.initial
    coefficients = {"diffusivity": spde.diffusivity or 0.0, "damping": spde.damping or 0.0}
    if spde.decay is not None and (spde.diffusivity, spde.damping) != (None, None):
        faults.append(Fault("spde.decay", "replaces `diffusivity` and `damping`; remove those, or this"))
    if (spde.decay, spde.diffusivity, spde.damping) == (None, None, None):
        faults.append(Fault("spde", "needs `diffusivity`, `damping` or `decay`; add one (it may be 0)"))
    if isinstance(initial, DataFile):
        table = _table(initial, ("spde", "initial"), origins, "x")
        names = ["x", "y", "u"] if len(spde.domain.lengths) == 2 else ["x", "u"]
        rows = sorted(zip(*map(table.column, names), strict=True))
        initial = InitialProfile.model_validate(dict(zip(names, zip(*rows, strict=True), strict=True)))
    modes = math.prod(as_tuple(spec.grid.modes))
    if isinstance(initial, InitialModes) and len(initial.modes) > modes:
        faults.append(Fault("spde.initial.modes", f"has more entries than the grid's {modes} modes; drop some"))
    return spde.model_copy(update={"initial": initial, **(coefficients if spde.decay is None else {})})


def _mode_faults(key: str, numbers: tuple[int, ...], spec: ExperimentSpec) -> Iterator[Fault]:
    modes = math.prod(as_tuple(spec.grid.modes))
    if max(numbers) > modes:
        yield Fault(key, f"asks for mode {max(numbers)}, but the grid has {modes}; lower it, or raise grid.modes")


def _operator_faults(spec: ExperimentSpec, observation: ObservationSpec) -> Iterator[Fault]:
    operator, lengths = observation.operator, spec.spde.domain.lengths
    if isinstance(observation.noise_sd, tuple) and len(observation.noise_sd) != observation.components:
        yield Fault("observation.noise_sd", f"needs one number, or one for each of {observation.components} components")
    if isinstance(operator, Projection):
        yield from _mode_faults("observation.operator.modes", as_tuple(operator.modes), spec)
    if not isinstance(operator, Points | Windows):
        return
    name, forms = ("at", ("x", "[x, y]")) if isinstance(operator, Points) else ("over", ("[a, b]", "[[a, b], [c, d]]"))
    for i, place in enumerate(getattr(operator, name)):
        key = ("observation", "operator", name, i)
        sides: Any = [(x, x) for x in as_tuple(place)] if name == "at" else place if len(lengths) == 2 else [place]
        if len(sides) != len(lengths) or not all(type(s) is tuple and set(map(type, s)) == {float} for s in sides):
            yield Fault(key, f"needs the form {forms[len(lengths) - 1]} on this domain")
        elif any(low < 0 or high > end * (1 + ROUND_OFF) for (low, high), end in zip(sides, lengths, strict=True)):
            yield Fault(key, f"lies outside the domain {' x '.join(f'[0, {end:g}]' for end in lengths)}; move it")
        elif name == "over" and any(low >= high for low, high in sides):
            yield Fault(key, "is empty; give the lower end first")


def _check_times(times: tuple[float, ...], grid: GridSpec, key: str) -> None:
    steps, horizon = grid.steps, grid.horizon
    for time in times:
        if not 0 < time <= horizon * (1 + ROUND_OFF):
            cure = "the state at 0 is spde.initial, so remove it" if time <= 0 else "raise grid.horizon"
            raise Fault(key, f"time {time:.12g} is outside (0, {horizon:.12g}]; {cure}")
    if steps is None:  # the grid has a fault of its own
        return
    if off := [time for time in times if not _is_whole(time / horizon * steps)]:
        unit = math.lcm(*(Fraction(time / horizon).limit_denominator(10**6).denominator for time in times))
        cure = "no step count up to a million fits; round the times"
        if unit <= 10**6 and all(_is_whole(time / horizon * unit) for time in times):
            cure = f"the nearest step count that fits all times is `steps: {unit * max(1, round(steps / unit))}`"
        raise Fault(key, f"time {off[0]:.12g} is not on the grid of {steps} steps; {cure}")
    by_step: dict[int, float] = {}
    for time in times:
        if (step := round(time / horizon * steps)) in by_step:
            raise Fault(key, f"time {time:.12g} is there twice; give each time once")
        by_step[step] = time


def _observation(observation: ObservationSpec, grid: GridSpec, origins: Origins) -> ObservationSpec:
    k, times, key = observation.components, observation.times, "observation.times"
    values: Any = observation.values
    if isinstance(values, DataFile):
        table, key = _table(values, ("observation", "values"), origins, "time"), "observation.values.file"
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


def _sampler_faults(spec: ExperimentSpec) -> Iterator[Fault]:
    sampler, bridge = spec.sampler, spec.sampler.bridge
    for name, method in (("beta", "pcn"), ("centring", "hmc")):
        if getattr(bridge, name) is not None and bridge.method != method:
            yield Fault(f"sampler.bridge.{name}", f"belongs to `method: {method}`; set that, or remove this key")
    if bridge.centring and sampler.guiding == "continuous":
        yield Fault("sampler.bridge.centring", "needs `guiding: discrete`; set that, or remove this key")
    if isinstance(sampler.reject.modes, tuple):
        yield from _mode_faults("sampler.reject.modes", sampler.reject.modes, spec)
    if (
        spec.observation
        and isinstance(sampler.cpm.beta, tuple)
        and len(sampler.cpm.beta) != spec.observation.components
    ):
        yield Fault("sampler.cpm.beta", "needs one number, or one for each observed component")


def resolve(spec: ExperimentSpec, origins: Origins, faults: list[Fault]) -> ExperimentSpec:
    faults.extend(_sampler_faults(spec))
    if spec.observation:
        faults.extend(_operator_faults(spec, spec.observation))
    update: dict[str, Any] = {"grid": spec.grid.model_copy(update={"steps": None})}

    def attempt(section: str, table_key: str, build: Callable[[], Any]) -> None:
        try:
            update[section] = build()
        except Fault as fault:
            faults.append(fault)
        except InputError as error:
            faults.append(Fault(table_key, str(error)))

    attempt("spde", "spde.initial", lambda: _spde(spec, origins, faults))
    attempt("grid", "grid", lambda: _grid(spec, faults))
    if observation := spec.observation:
        attempt("observation", "observation.values", lambda: _observation(observation, update["grid"], origins))
    return spec.model_copy(update=update)
