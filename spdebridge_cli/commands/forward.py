"""`forward`: unconditioned paths, and what the observation's operator reads on them."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..config.specs.experiment import ExperimentSpec
from ..discretisation.discrete import Discrete
from ..discretisation.study import Study
from ..engine.arrays import Floats, Indices, pieces
from ..engine.moments import Moments
from ..engine.observation import Observation
from ..engine.readout import Readout
from ..refinement.check import GridCheck, check_noise_free
from ..reports.functions import describe_functions
from ..reports.report import Report, describe_paths
from ..reports.unknowns import describe_unknowns
from ..samplers.independent import Batch, Paths, no_window, window
from ..scheduling.batch_job import BatchJob, BatchRecorder
from ..scheduling.budget import Demand, Sizes, batch_demand
from ..scheduling.command import Command
from ..scheduling.job import Job
from ..storage.functions import function_arrays
from ..storage.netcdf import Group
from ..storage.observed import observed_axes
from ..storage.records import Records
from ..storage.result import Result
from ..storage.sections import experiments_of, groups_for, instrument_groups, instruments_of
from ..storage.unknowns import label_axes, stored_draws, unknown_axes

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


def _record(experiment: int, instrument: int) -> str:
    return f"readings.{experiment}.{instrument}" if experiment or instrument else "readings"


class _Readings(BatchRecorder):
    def record(self, first: int, batch: Batch) -> None:
        broken = np.flatnonzero(batch.log_weight == -np.inf)
        if broken.size:
            draw = first + int(broken[0])
            raise self.study.failure(f"path {draw}", self.path(draw), batch.unknowns[broken[0]])
        members = self.study.members.values()
        each = pieces(batch.readings, [_readout(member).low.shape for member in members])
        for i, (member, readings) in enumerate(zip(members, each, strict=True)):
            if observation := member.observation:
                readings = _along_tracks(observation, readings) if observation.moves else readings
            for j, cells in enumerate(member.cells):
                self.records.append(_record(i, j), readings[:, *cells])
        for i, place in enumerate(self.study.prior.places.values()):
            self.records.append(f"unknown_{i}", batch.unknowns[:, place])

    def reread(self, result: Result) -> None:
        for i, name in enumerate(self.study.prior.places):
            self.records.append(f"unknown_{i}", result.read(f"prior/{name}", 0))
        for i, experiment in enumerate(experiments_of(result).values()):
            for j, view in enumerate(instruments_of(experiment).values()):
                if "constant_data" in view:
                    self.records.append(_record(i, j), view.read("prior/y", 0))

    def write(self, file: Any, draws: int) -> Indices:
        prior, axes, root = self.study.prior, {"chain": np.arange(1), "draw": np.arange(draws)}, None
        functions = [*function_arrays(self.study)]
        labels = label_axes(prior) | {axis: grid for _, grids, *_ in functions for axis, grid in grids.items()}
        sections = zip(groups_for(file, self.study.members), self.study.members.values(), strict=True)
        for i, (section, member) in enumerate(sections):
            for j, (place, instrument) in enumerate(instrument_groups(section, member)):
                more = observed_axes(member.model, instrument.observation) | (labels if place is file else {})
                group = Group(place, "prior", **axes, **more)
                root = group if place is file else None
                self.records.copy_into(group.create("y", "chain draw time component"), 0, _record(i, j), draws)
        for i, (name, along) in enumerate(unknown_axes(prior).items()):
            root = root or Group(file, "prior", **axes, **labels)
            self.records.copy_into(root.create(name, " ".join([*axes, *along])), 0, f"unknown_{i}", draws)
        for name, grids, function, places in functions:
            assert root is not None
            root.add(name, " ".join([*axes, *grids]), function.on_grid(stored_draws(file, prior)[..., places]))
        file.attrs["blown_up"] = 0
        return np.arange(draws)


class Forward(Command):
    name = section = "forward"
    takes_several = True

    def check(self, spec: ExperimentSpec) -> None:
        """Any experiment will do."""

    def demand(self, spec: ExperimentSpec) -> Demand:
        return batch_demand(spec, spec.sampler.forward.draws, recorded=Sizes.of(spec).values + 1)

    def job(self, spec: ExperimentSpec, study: Study, backend: str, records: Records) -> BatchJob:
        target = study.target(backend=backend).unconditioned()
        paths = partial(Paths, target, study.each(_readout), spec.seed or 0, BATCH_STREAM_KEY)
        return BatchJob(_Readings(study, paths, records), draws=spec.sampler.forward.draws, paths=spec.output.paths)

    def check_grids(self, study: Study, job: Job, fields: list[Moments], backend: str) -> list[GridCheck]:
        return study.each(partial(check_noise_free, backend=backend, binding=True))

    def describe(self, result: Result, report: Report) -> None:
        describe_paths(result, report)
        describe_unknowns(result, report)
        describe_functions(result, report)
