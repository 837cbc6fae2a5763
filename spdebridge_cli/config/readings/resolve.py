"""An observation's keys, checked against each other and put on the grid."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..faults import OBSERVATION, Caution, Fault, Origins, listed
from ..specs.clock import Clock, Times
from ..specs.data_file import OpenTable
from ..specs.domain import Domain
from ..specs.grid import GridSpec
from ..specs.kinds import as_tuple
from ..specs.observation import ObservationSpec, ValuesFile
from ..specs.operator import Operator, Regions
from ..specs.spde import SpdeSpec
from ..tables.cells import is_number, number_in
from .columns import open_values, read_records, time_of_profile, with_headed_regions
from .components import MOST_CELLS, Readings
from .likelihood import check_values, key_faults, label_columns, likelihoods_of
from .lookalikes import order_cautions
from .measurements import Measurements
from .records import Records
from .sites import ashore_cautions, locate
from .stored import stored_keys
from .timing import Placement, place_times, range_fault, shift_cautions, shift_notes

_ALL_MISSING = "every value is missing; give at least one"


def _from_lists(observation: ObservationSpec, grid: GridSpec) -> Records:
    k, values = observation.operator.count, observation.values
    if not k:
        raise Fault("observation.operator.at", "is required, unless a table gives the positions; add it")
    times = grid.clock.times_of(observation.times or (grid.horizon,), "observation.times")
    count = len(times.model)
    if not isinstance(values, tuple):
        if count * k > MOST_CELLS:
            raise Fault("observation", f"asks for more than the limit of {MOST_CELLS:,} values; observe fewer")
        return Records(times, np.zeros((count, k)))
    rows = [as_tuple(row) for row in values] if isinstance(values[0], tuple) or k == 1 else [values]
    if len(rows) != count or any(len(row) != k for row in rows):
        wanted = f"a list of {k}, one value for each component, for each of the {count} time(s)"
        raise Fault("observation.values", f"needs {wanted}; write null for a missing value")
    return Records(times, np.array(rows, dtype=float))


def _placed_by_headings(operator: Operator, records: Records, domain: Domain) -> Operator:
    headings = records.headings or ()
    if len(domain.lengths) > 1 or not all(map(is_number, headings)):
        trouble = f"is required, since the headings {listed(headings)} are not plain positions"
        cure = "list one for each column, or for a long table name the columns `x` and `value` in observation.values"
        raise Fault("observation.operator.at", f"{trouble}; {cure}")
    return operator.model_copy(update={"at": tuple(map(number_in, headings))})


def _headed(records: Records, headings: tuple[str, ...] | None, faults: list[Fault]) -> Records:
    columns = records.values.shape[1]
    if headings and len(headings) != columns:  # as when the data of a stored experiment are replaced
        faults.append(Caution("observation.headings", f"is not used, since it needs {columns} names; remove it"))
        return records
    return replace(records, headings=headings or records.headings)


def _within_the_run(records: Records, grid: GridSpec, key: str, source: object) -> Records:
    """Return the records that lie within the run, in the order of time."""
    if not records.values.size:
        raise Fault("observation.values", _ALL_MISSING)
    placement, times = place_times(records.times, grid, grid.edges), records.times.model
    trims = isinstance(source, ValuesFile) and source.trim
    if not (placement.inside.any() if trims else placement.inside.all()):
        raise range_fault(placement, grid, key, records.times.dated, may_trim=isinstance(source, ValuesFile))
    kept = np.flatnonzero(np.isin(times, placement.times[placement.inside]))
    return records.only(kept[np.argsort(times[kept], kind="stable")])


def _check_times(records: Records, observation: ObservationSpec, clock: Clock, key: str) -> None:
    times = records.times.model
    if isinstance(observation.values, ValuesFile) and observation.times:
        listed = clock.times_of(observation.times, "observation.times").model
        if {f"{time:.11e}" for time in listed} != {f"{time:.11e}" for time in np.unique(times)}:
            raise Fault("observation.times", "disagrees with the times in the table; remove this key")
    if not records.is_long and (repeated := times[1:][np.diff(times) == 0]).size:
        time = (clock if records.times.dated else Clock()).shown(repeated[0])
        raise Fault(key, f"time {time} is there twice; give each time once, or replicates in a long table")
    if np.isnan(records.values).all():
        raise Fault("observation.values", _ALL_MISSING)


def _blame(
    records: Records, opened: OpenTable | None, clock: Clock, row: int, column: int, role: str, trouble: str
) -> Exception:
    """Return the error for one cell, in the column that has this role."""
    if opened is None or records.table_rows is None:
        return Fault(
            "observation.values", f"value {column + 1} at time {clock.shown(records.times.model[row])}: {trouble}"
        )
    columns = opened.roles.get(role) or opened.roles["columns"]
    return opened.table.fault(records.table_rows[row], columns[column % len(columns)], trouble)


def _check_replicates(observation: ObservationSpec, grid: GridSpec) -> None:
    """Two exact values at one site and step contradict each other, or say the same twice."""
    readings = observation.readings
    is_noiseless = np.array([sd == 0 for sd in as_tuple(observation.noise_sd)])
    exact = ~np.isnan(readings.values) & is_noiseless[observation.noise_entries]
    if readings.sd is not None:
        exact &= readings.sd == 0
    if readings.censored is not None and readings.censored[exact].any():
        cure = "give it a value above 0, or give observation.likelihood"
        raise Fault("observation.noise_sd", f"is 0, but the table has censored cells, which need noise; {cure}")
    time, component = np.nonzero(exact)
    pairs = np.sort(time * len(readings.sites.sensor) + readings.site[time, component])
    if (repeated := pairs[1:][np.diff(pairs) == 0]).size:
        step = readings.steps[repeated[0] // len(readings.sites.sensor)]
        when = grid.clock.shown(
            grid.edges[step] if isinstance(grid.edges, np.ndarray) else np.interp(step, [0, grid.steps or 1], grid.span)
        )
        parting = "" if readings.given_times is None else ", or raise grid.steps to part them"
        cure = f"give it a value above 0{parting}"
        raise Fault("observation.noise_sd", f"is 0, but one sensor has several exact values at time {when}; {cure}")


def _give_account(
    opened: OpenTable, records: Records, readings: Readings, placement: Placement, grid: GridSpec
) -> None:
    missing = int(np.isnan(records.values).sum())
    opened.notes.extend(shift_notes(placement, grid))
    if readings.moving:
        opened.notes.append(f"sensors move, with up to {readings.values.shape[1]:,} values at one time")
    elif (most := np.bincount(readings.site[0]).max()) > 1:
        opened.notes.append(f"up to {most:,} replicates")
    opened.give_account(
        grid.clock.written(Times(placement.times[[0, -1]], records.times.dated)),
        times=len(placement.times),
        sensors=len(readings.sites.sensor),
        values=records.values.size - missing,
        missing=missing,
        dropped_rows=len(opened.table.rows) - len(records.values),
        rounded_times=int(np.count_nonzero(placement.shift[~placement.moved])),
        moved_times=int(placement.moved.sum()),
    )


def _noise_faults(observation: ObservationSpec, count: int) -> list[Fault]:
    if not isinstance(observation.noise_sd, tuple) or len(observation.noise_sd) == count > 0:
        return []
    other = f"one for each of {count} components" if count else "an `sd` column, since the table gives the sensors"
    return [Fault("observation.noise_sd", f"needs one number, or {other}")]


def resolve_observation(
    observation: ObservationSpec,
    spde: SpdeSpec,
    grid: GridSpec,
    origins: Origins,
    faults: list[Fault],
    folds: str | None = None,
) -> ObservationSpec:
    """Read the values, and place them on the grid. `folds` is a column whose labels cross-validation needs."""
    operator, source, clock, domain = observation.operator, observation.values, grid.clock, spde.domain
    if isinstance(operator, Regions):
        operator = operator.resolved((*OBSERVATION, "operator"), domain, origins)
        observation = observation.model_copy(update={"operator": operator})
    by = label_columns(written := likelihoods_of(observation, spde), spde)
    by += [folds] if folds and folds not in by else []
    faults.extend(wrong := [*operator.faults(domain, grid), *key_faults(observation, spde, written)])
    if not all(isinstance(fault, Caution) for fault in wrong):
        return observation
    opened, key = None, "observation.times"
    if isinstance(source, ValuesFile):
        opened, key = open_values(source, by, origins, faults), "observation.values"
        operator = with_headed_regions(operator, source, opened)
        only_time = time_of_profile(source, opened, observation.times or (), grid)
        records = read_records(source, by, opened, operator, domain, clock, only_time)
        if not records.is_long and not operator.count:
            operator = _placed_by_headings(operator, records, domain)
    else:
        records = _from_lists(observation, grid)
    wrong = _noise_faults(observation, operator.count)
    faults.extend(wrong)
    records = _within_the_run(_headed(records, observation.headings, faults), grid, key, source)
    _check_times(records, observation, clock, key)
    if source != "simulate":
        check_values(written, records, operator.field, spde, partial(_blame, records, opened, clock))
    if observation.correlation and records.censored is not None:
        raise Fault("observation.correlation", "cannot take censored values; remove this key")
    if wrong:
        return observation
    resolved = observation.model_copy(
        update={"operator": operator, **stored_keys(records, source == "simulate", clock, operator.names)}
    )
    resolved._measurements = Measurements(records, *locate(records, operator, domain), may_move=not operator.count)
    faults.extend(ashore_cautions(resolved.measurements.sites, domain))
    if grid.steps is None:  # still to be chosen, or the grid has a fault of its own
        return resolved

    placement = place_times(records.times, grid, grid.edges)
    readings = resolved.measurements.at_steps(placement.step, bool(placement.shift.any()))
    faults.extend(shift_cautions(placement, grid, key))
    if records.headings and not records.is_long:
        faults.extend(order_cautions(records.headings, operator, domain))
    if opened:
        _give_account(opened, records, readings, placement, grid)
    resolved._readings = readings
    if not written:
        _check_replicates(resolved, grid)
    return resolved
