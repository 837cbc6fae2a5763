"""Whether an experiment only adds to the one that a run began with: later rows of data, or a later horizon."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from ..config.experiment import load_experiment
from ..config.faults import Fault, Key
from ..config.readings.timing import place_times
from ..config.specs.experiment import ExperimentSpec
from ..config.specs.grid import GridSpec
from ..config.specs.kinds import ROUND_OFF
from ..discretisation.grid import Grid
from ..engine.arrays import Floats
from ..engine.kinds import time_resolution
from ..problem.problem import problem_of
from ..refinement.breakpoints import LEAST_GAP
from ..refinement.choice import Chooser, Purpose, choose_grids
from ..refinement.steps import first_times

GROWING = (
    ("grid", "horizon"),
    ("grid", "steps"),
    ("grid", "times"),
    ("observation", "times"),
    ("observation", "values"),
    ("spde", "tables"),
)
ANEW = "start again with --force"


def may_grow(key: Key) -> bool:
    return key[:2] in GROWING


def _written(node: Any) -> Any:
    return (
        {key: _written(value) for key, value in node.items() if value is not None} if isinstance(node, dict) else node
    )


def _spec_of(identity: Mapping[str, Any]) -> ExperimentSpec:
    sections = {key: value for key, value in identity.items() if key in ExperimentSpec.model_fields}
    return load_experiment(_written(sections)).spec


def _steps_at_old_dt(old: Mapping[str, Any], grid: GridSpec) -> int:
    """`old` is the grid of the earlier run."""
    before = GridSpec.model_construct(**old)
    (start, end), horizon = before.span, grid.span[1]
    dt: float = (end - start) / old["steps"]
    steps = (horizon - start) / dt
    if not math.isclose(steps, round(steps), rel_tol=ROUND_OFF):
        later = grid.clock.shown(start + math.ceil(steps) * dt)
        raise Fault("grid.horizon", f"must lie on the run's steps of dt = {dt:.12g}; give {later}, or {ANEW}")
    return round(steps)


def _values(spec: ExperimentSpec, last: float) -> Iterator[tuple[int, str, str]]:
    """Up to a step: each value's step, its sensor, and all that was given with it."""
    assert spec.observation is not None
    readings = spec.observation.readings
    sites, more = readings.sites, {"sd": readings.sd, **readings.covariates, **readings.labels}
    for time, k in np.argwhere(~np.isnan(readings.values) & (readings.steps <= last)[:, None]):
        site, bound = readings.site[time, k], 0 if readings.censored is None else int(readings.censored[time, k])
        place = f"sensor {sites.sensor[site] + 1}"
        if sites.centres is not None:
            place = ", ".join(f"{axis} = {x:.12g}" for axis, x in zip("xy", sites.centres[site], strict=False))
        text = f"{['', '>', '<'][bound]}{readings.values[time, k]}"
        text += "".join(f" with {name} {table[time, k]}" for name, table in more.items() if table is not None)
        yield int(readings.steps[time]), f"{sites.fields[site]}, {place}" if sites.fields else place, text


def _check_values(old: ExperimentSpec, new: ExperimentSpec, when: Callable[[int], str]) -> None:
    before = Counter(_values(old, math.inf))
    last = max(step for step, *_ in before)
    now = Counter(_values(new, last))
    if changed := (before - now) + Counter(value for value in (now - before) if value[0] < last):
        where = min(changed)[:2]
        was, to = (
            next((entry[2] for entry in one if entry[:2] == where), "missing") for one in (before - now, now - before)
        )
        trouble = f"the value at time {when(where[0])}, {where[1]}, was {was} and is now {to}"
        raise Fault(
            "observation.values",
            f"{trouble}; only rows from time {when(last)} on can be added. Change it back, or {ANEW}",
        )


def _edges(spec: ExperimentSpec) -> Floats:
    return Grid.of(spec.grid).edges(spec.grid.span)


def _settled_times(spec: ExperimentSpec) -> Floats:
    """Return the times of the steps up to the last value."""
    assert spec.observation is not None
    readings = spec.observation.readings
    return _edges(spec)[: readings.steps[~np.isnan(readings.values).all(axis=1)].max(initial=0) + 1]


def continued_grid(identity: Mapping[str, Any], new: ExperimentSpec, backend: str) -> Grid:
    """Return the earlier run's grid, with the steps after its last value chosen anew if the experiment has grown."""
    old, problem = _spec_of(identity), problem_of(new)
    grid, kept = Grid.of(old.grid), _settled_times(old)
    times = problem.data[0].measurements.records.times
    placed = place_times(times, problem, grid.times_or_steps)
    fits = not placed.moved[placed.times > kept[-1]].any()
    if new.grid.steps or problem.span[1] <= kept[-1] or (fits and problem.span == old.grid.span):
        return grid
    given = new.grid.model_copy(update={"modes": old.grid.modes, "points": old.grid.points, "scheme": grid.scheme})
    start = grid.with_times(first_times(problem))
    later = choose_grids({(): Chooser(problem, given, start, backend)}, Purpose.PATHS).grids[0].edges(problem.span)
    return grid.with_times(np.append(kept, later[later > kept[-1] + LEAST_GAP * np.ptp(problem.span)]))


def check_appended(identity: Mapping[str, Any], new: ExperimentSpec) -> None:
    """`identity` is the earlier run's."""
    old = _spec_of(identity)
    assert old.observation is not None and new.observation is not None
    if "simulate" in (old.observation.values, new.observation.values):
        raise Fault("observation.values", f"a run on simulated data cannot be extended; change nothing, or {ANEW}")
    kept, times = _settled_times(old), _edges(new)
    if len(times) < len(kept) or np.abs(times[: len(kept)] - kept).max() > ROUND_OFF * np.ptp(times) + time_resolution(
        times
    ):
        last = old.grid.clock.shown(kept[-1])
        if times[-1] < kept[-1]:
            raise Fault("grid.horizon", f"is before the run's last value; give {last} or later, or {ANEW}")
        if old.grid.times or new.grid.times:
            raise Fault("grid", f"changes the run's steps before {last}; leave the steps out to keep them, or {ANEW}")
        steps = _steps_at_old_dt(identity["grid"], new.grid)
        raise Fault("grid.steps", f"changes the run's dt; give {steps}, or give grid.dt instead, or {ANEW}")
    _check_values(old, new, lambda step: old.grid.clock.shown(kept[step]))
    for name in old.spde.tables.keys() | new.spde.tables.keys():
        was, now = (spec.spde.tables.get(name) for spec in (old, new))
        if not (
            was
            and now
            and np.array_equal([was.knots, was.values], np.array([now.knots, now.values])[:, : len(was.knots)])
        ):
            raise Fault(
                ("spde", "tables", name), f"has changed, and may only gain rows at its end; change it back, or {ANEW}"
            )
