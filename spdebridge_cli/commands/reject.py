"""`reject-sample`: the forward paths that come within a tolerance of the data."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..config.faults import Fault
from ..config.specs.experiment import ExperimentSpec
from ..discretisation.discrete import Discrete
from ..discretisation.study import Study
from ..engine.arrays import Floats, Indices
from ..engine.readout import Readout
from ..problem.operators import mode_rows
from ..reports.report import Report, describe_paths
from ..samplers.independent import Batch, Paths, window
from ..scheduling.batch_job import BatchJob, BatchRecorder
from ..scheduling.budget import Demand, batch_demand
from ..scheduling.command import Command, require_known, require_plain_noise
from ..storage.netcdf import Group
from ..storage.records import Records
from ..storage.result import Result

BATCH_STREAM_KEY = 2  # keeps its random numbers apart from those of other commands' batches
MOST_MOVING_VALUES = 50  # from moving sensors; hardly a path would meet more
MODES_KEY = "sampler.reject.modes"


def _window(spec: ExperimentSpec, discrete: Discrete) -> Readout:
    """Return what is read off each path, with the bounds within which the path is kept."""
    model, observation, truth = discrete.model, discrete.observation, discrete.truth
    modes, tolerance = spec.sampler.reject.modes, spec.sampler.reject.tolerance
    assert observation is not None
    if modes is None and observation.moves:
        # A readout has the same rows at all times. So each value gets a row, which counts at its own time alone.
        time, slot = np.nonzero(~np.isnan(observation.values))
        centres = np.where(np.arange(len(observation.steps))[:, None] == time, observation.values[time, slot], np.nan)
        return window(observation.rows[observation.site[time, slot]], observation.steps, centres, tolerance)
    if modes is None:
        return window(observation.rows[observation.site[0]], observation.steps, observation.values, tolerance)
    end = np.full(model.space.size, np.nan) if truth is None else truth.path[-1].copy()
    # Mode numbers are those of the first field that is observed.
    first = int(np.argmax(observation.rows[0] != 0)) // model.space.block * model.space.block
    if modes == "extreme":
        coefficients = end[first : first + model.basis.noisy_modes]
        modes = int(coefficients.argmax()) + 1, int(coefficients.argmin()) + 1
    if truth is None and observation.projected_modes is not None and observation.steps[-1] == model.steps:
        end[observation.projected_modes] = observation.values[-1]
    numbers = first + np.array(modes)
    centre = end[numbers - 1]
    if np.isnan(centre).any():
        cure = "list observed modes, or remove the key"
        raise Fault(MODES_KEY, f"the data do not give all these modes at the horizon; {cure}")
    return window(mode_rows(numbers, model.space.size), np.array([model.steps]), centre, tolerance)


class _Kept(BatchRecorder):
    """The recorder of which paths are kept, how many blow up, and how near the nearest one comes."""

    def __init__(self, study: Study, paths: Callable[[], Paths], records: Records, readout: Readout) -> None:
        super().__init__(study, paths, records)
        self.readout = readout

    def _miss(self, readings: Floats) -> Floats:
        """Return each path's largest distance from the centre of the window."""
        bounded = np.isfinite(self.readout.low)
        centre = (self.readout.low[bounded] + self.readout.high[bounded]) / 2
        return np.asarray(np.abs(readings[:, bounded] - centre).max(axis=1))

    def record(self, first: int, batch: Batch) -> None:
        log_weight, readings = batch.log_weight, batch.readings
        self.require_a_survivor(first, log_weight)
        broken = log_weight == -np.inf
        inside = self.readout.admits(readings)
        self.records.append("kept", first + np.flatnonzero(inside & ~broken).astype(float))
        nearest = self._miss(readings[~broken]).min(initial=np.inf)
        self.records.append("misses", np.array([[broken.sum(), nearest]]))

    def note(self) -> str:
        return f"kept {self.records.count('kept')}"

    def reread(self, result: Result) -> None:
        self.records.append("kept", result["kept/draw"])
        self.records.append("misses", np.array([[result.attrs["blown_up"], result.attrs["nearest"]]]))

    def write(self, file: Any, draws: int) -> Indices:
        kept = self.records.read("kept").astype(np.int64)
        broken, nearest = self.records.read("misses").reshape(-1, 2).T
        Group(file, "kept", draw=kept)
        file.attrs.update(kept=len(kept), blown_up=int(broken.sum()), nearest=nearest.min(initial=np.inf))
        return kept


class Rejection(Command):
    name, section = "reject-sample", "reject"

    def check(self, spec: ExperimentSpec) -> None:
        super().check(spec)
        require_plain_noise(
            spec, "`reject-sample`", "it compares the field with the values, so use `bridge` or `guide`", additive=False
        )
        require_known(spec, "`reject-sample`")
        assert spec.observation is not None
        if spec.sampler.reject.modes == "extreme" and spec.observation.values != "simulate":
            raise Fault(MODES_KEY, "`extreme` needs a simulated truth; list mode numbers, or remove the key")
        readings = spec.observation.readings
        if readings.moving and np.count_nonzero(~np.isnan(readings.values)) > MOST_MOVING_VALUES:
            trouble = f"`reject-sample` takes at most {MOST_MOVING_VALUES} values from moving sensors"
            raise Fault("observation.values", f"{trouble}, since hardly a path would meet more; use `bridge`")

    def demand(self, spec: ExperimentSpec) -> Demand:
        return batch_demand(spec, spec.sampler.reject.draws, recorded=0)

    def job(self, spec: ExperimentSpec, study: Study, backend: str, records: Records) -> BatchJob:
        readout = _window(spec, study.only)
        paths = partial(
            Paths, study.target(backend=backend).unconditioned(), [readout], spec.seed or 0, BATCH_STREAM_KEY
        )
        recorder = _Kept(study, paths, records, readout)
        return BatchJob(recorder, draws=spec.sampler.reject.draws, paths=spec.output.paths)

    def describe(self, result: Result, report: Report) -> None:
        describe_paths(result, report)
        kept, nearest = result.attrs["kept"], result.attrs["nearest"]
        report.facts |= {"kept": kept, "nearest": nearest}
        report.rows.append(("kept", f"{kept:,}"))
        if not kept:
            report.trusted = False
            report.verdict = (
                f"No path came within the tolerance; the nearest missed by {nearest:.3g}. Raise"
                f" sampler.reject.tolerance or draws, name fewer {MODES_KEY}, or use `spdebridge bridge`."
            )
