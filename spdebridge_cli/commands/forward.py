"""`forward`: unconditioned paths, and what the observation's operator reads on them."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..config.specs.experiment import ExperimentSpec
from ..discretisation.discrete import Discrete
from ..discretisation.truth import FailedPath
from ..engine.arrays import Floats, Indices
from ..engine.moments import Moments
from ..engine.observation import Observation
from ..engine.readout import Readout
from ..refinement.check import GridCheck, check_noise_free
from ..reports.report import Report, describe_paths
from ..reports.unknowns import describe_unknowns
from ..samplers.independent import Batch, Paths, no_window, window
from ..scheduling.batch_job import BatchJob, BatchRecorder
from ..scheduling.budget import Demand, Sizes, batch_demand
from ..scheduling.command import Command
from ..scheduling.job import Job
from ..storage.netcdf import Group
from ..storage.observed import observed_axes
from ..storage.records import Records
from ..storage.result import Result
from ..storage.unknowns import label_axes, unknown_axes

BATCH_STREAM_KEY = 0  # among the random streams of batches


def _readout(discrete: Discrete) -> Readout:
    """A readout has the same rows at all times, so for moving sensors it takes the modes themselves."""
    if (observation := discrete.observation) is None:
        return no_window(discrete.model)
    rows = np.eye(discrete.model.space.size) if observation.moves else observation.rows[observation.site[0]]
    return window(rows, observation.steps)


def _along_tracks(observation: Observation, modes: Floats) -> Floats:  # (paths, times, J) -> (paths, times, k)
    readings = replace(observation, steps=np.arange(len(observation.steps))).of(modes)
    return np.where(np.isnan(observation.values), np.nan, readings)  # an empty slot is nowhere


class _Readings(BatchRecorder):
    def record(self, first: int, batch: Batch) -> None:
        broken = np.flatnonzero(batch.log_weight == -np.inf)
        if broken.size:
            draw = first + int(broken[0])
            raise FailedPath(
                f"path {draw}", self.discrete, self.path(draw), self.discrete.prior.by_symbol(batch.unknowns[broken[0]])
            )
        if observation := self.discrete.observation:
            readings = batch.readings
            self.records.append("readings", _along_tracks(observation, readings) if observation.moves else readings)
        for i, place in enumerate(self.discrete.prior.places.values()):
            self.records.append(f"unknown_{i}", batch.unknowns[:, place])

    def _arrays(self) -> dict[str, tuple[str, str]]:
        """Of /prior: the record of each, and its axes after chain and draw."""
        axes = unknown_axes(self.discrete.prior)
        arrays = {name: (f"unknown_{i}", " ".join(own)) for i, (name, own) in enumerate(axes.items())}
        return arrays | ({"y": ("readings", "time component")} if self.discrete.observation else {})

    def reread(self, result: Result) -> None:
        for name, (record, _) in self._arrays().items():
            self.records.append(record, result.read(f"prior/{name}", 0))

    def write(self, file: Any, draws: int) -> Indices:
        if arrays := self._arrays():
            axes = observed_axes(self.discrete) if self.discrete.observation else {}
            axes |= label_axes(self.discrete.prior)
            group = Group(file, "prior", chain=np.arange(1), draw=np.arange(draws), **axes)
            for name, (record, own_axes) in arrays.items():
                self.records.copy_into(group.create(name, f"chain draw {own_axes}"), 0, record, draws)
        file.attrs["blown_up"] = 0
        return np.arange(draws)


class Forward(Command):
    name = section = "forward"

    def check(self, spec: ExperimentSpec) -> None:
        """Any experiment will do."""

    def demand(self, spec: ExperimentSpec) -> Demand:
        return batch_demand(spec, spec.sampler.forward.draws, recorded=Sizes.of(spec).values + 1)

    def job(self, spec: ExperimentSpec, discrete: Discrete, backend: str, records: Records) -> BatchJob:
        target = discrete.unconditioned(backend)
        paths = partial(Paths, target, _readout(discrete), spec.seed or 0, BATCH_STREAM_KEY)
        return BatchJob(_Readings(discrete, paths, records), draws=spec.sampler.forward.draws, paths=spec.output.paths)

    def check_grid(self, discrete: Discrete, job: Job, field: Moments, backend: str) -> GridCheck:
        return check_noise_free(discrete, backend, binding=True)

    def describe(self, result: Result, report: Report) -> None:
        describe_paths(result, report)
        describe_unknowns(result, report)
