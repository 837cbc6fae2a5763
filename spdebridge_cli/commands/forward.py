"""`forward`: unconditioned paths, and what the observation's operator reads on them."""

from functools import partial
from typing import Any

import numpy as np

from ..analysis.report import Report, describe_paths
from ..config.problem.build import Problem
from ..config.specs.experiment import ExperimentSpec
from ..engine.arrays import Floats, Indices
from ..result import Result
from ..runs.batches import BatchJob, BatchRecorder
from ..runs.budget import Demand, Sizes, batch_demand
from ..runs.command import Command
from ..runs.layout import observed_axes
from ..runs.netcdf import Group
from ..runs.workspace import Records
from ..samplers.ensemble import Paths, no_window, window
from ..samplers.target import Target

FAMILY = 0  # among the random streams of batches


class _Readings(BatchRecorder):
    def record(self, first: int, log_weight: Floats, readings: Floats) -> None:
        broken = log_weight == -np.inf
        if broken.any():
            raise self.failure(first + int(broken.argmax()))
        if self.problem.observation:
            self.records.append("readings", readings)

    def reread(self, result: Result) -> None:
        if self.problem.observation:
            self.records.append("readings", result.read("prior/y", 0))

    def write(self, file: Any, draws: int) -> Indices:
        if self.problem.observation:
            group = Group(file, "prior", chain=np.arange(1), draw=np.arange(draws), **observed_axes(self.problem))
            self.records.copy_into(group.create("y", "chain draw time component"), 0, "readings", draws)
        file.attrs["blown_up"] = 0
        return np.arange(draws)


class Forward(Command):
    name = section = "forward"

    def check(self, spec: ExperimentSpec) -> None:
        """Any experiment will do."""

    def demand(self, spec: ExperimentSpec) -> Demand:
        return batch_demand(spec, spec.sampler.forward.draws, recorded=Sizes.of(spec).values + 1)

    def job(self, spec: ExperimentSpec, problem: Problem, backend: str, records: Records) -> BatchJob:
        model, observation = problem.model, problem.observation
        readout = window(observation.rows, observation.steps) if observation else no_window(model)
        paths = partial(Paths, Target(model, None, backend=backend), readout, spec.seed or 0, FAMILY)
        return BatchJob(_Readings(problem, paths, records), draws=spec.sampler.forward.draws, paths=spec.output.paths)

    def describe(self, result: Result, report: Report) -> None:
        describe_paths(result, report)
