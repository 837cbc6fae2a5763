"""`filter`: the field at each time given the data up to then, by guided particles."""

import math
import unicodedata
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..config.experiment import Experiment
from ..config.faults import Fault, Key, listed
from ..config.specs.experiment import ExperimentSpec
from ..config.specs.spde import parameters_of
from ..discretisation.discrete import check_exact_observations
from ..discretisation.grid import Grid
from ..discretisation.study import Study
from ..engine.formulas.expression import bind
from ..engine.priors import NO_UNKNOWNS
from ..errors import InputError
from ..paths import expanded
from ..reports.filtered import describe_filter
from ..reports.report import Report
from ..samplers.filtering.filter import Filter
from ..samplers.filtering.particles import Propagator
from ..scheduling.appending import check_appended, continued_grid, may_grow
from ..scheduling.budget import Demand, Sizes, guide_size
from ..scheduling.command import Command, require_known
from ..scheduling.filter_job import FilterJob
from ..storage.filtered import FilterRecorder
from ..storage.records import Records
from ..storage.result import Result, settings
from ..storage.unknowns import unknowns_of

KEY = "sampler", "filter", "unknowns"
COPIES = 4  # of the particles' innovations that a stage holds at once


def _medians(experiment: Experiment, source: str) -> dict[str, float]:
    try:
        result = Result(experiment.origins.of(KEY).folder / expanded(source))
    except InputError as error:
        raise Fault(KEY, str(error)) from None
    if "posterior" not in result or "unknowns" not in result:
        raise Fault(KEY, f"{result.path} holds no posterior of unknowns; give the result of a `bridge` that has some")
    if "weights_ess" in result.attrs:
        raise Fault(KEY, f"{result.path} is only approximate; fit it again without --quick")
    if not result.attrs["converged"]:
        cure = "extend it with --resume and more draws, or give the values themselves, as in {D: 0.1}"
        raise Fault(KEY, f"the chains of {result.path} have not converged; {cure}")
    return {unknown.name: float(np.median(unknown.draws(result))) for unknown in unknowns_of(result)}


def _require_values(names: list[str], values: Mapping[str, float]) -> None:
    if missing := [name for name in names if name not in values]:
        raise Fault(KEY, f"has no value for {listed(missing)}; fit that too, or give it a number in spde.parameters")


class Filtering(Command):
    name = section = "filter"
    shared_keys = ("guiding",)
    size_key = "particles"

    def prepare(self, experiment: Experiment) -> Experiment:
        """The values take the place of the priors, and of the file's name. Parameters with labels keep their priors."""
        spde, source = experiment.spec.spde, experiment.spec.sampler.filter.unknowns
        for name in spde.functions or ():
            cure = "fit it with `bridge`, write it with `export --functions`, and give that as a table"
            raise Fault(("spde", "functions", name), f"is unknown, and `filter` needs its values; {cure}")
        if source is None:
            return experiment
        values, parameters = _medians(experiment, source) if isinstance(source, str) else source, parameters_of(spde)
        names = [name for name in parameters.unknowns.names if name not in parameters.by]
        _require_values(names, values)
        written = {unicodedata.normalize("NFKC", name): name for name in spde.parameters}
        return experiment.with_values({KEY: values, **{("spde", "parameters", written[n]): values[n] for n in names}})

    def check(self, spec: ExperimentSpec) -> None:
        super().check(spec)
        if spec.sampler.guiding == "continuous":
            raise Fault("sampler.guiding", "`filter` needs exact weights, which `continuous` lacks; remove this key")
        if spec.observation and spec.observation.correlation:
            cure = "use `bridge`, or let a further field carry the part of the error that persists"
            raise Fault("observation.correlation", f"`filter` needs independent errors; {cure}")
        if spec.spde.functions:
            require_known(spec, "`filter`")
        if spec.sampler.filter.unknowns is None and (names := parameters_of(spec.spde).unknowns.names):
            cure = "fit it with `bridge`, and pass that result with --set sampler.filter.unknowns=RESULT.h5"
            raise Fault(("spde", "parameters", names[0]), f"has a prior, and `filter` needs a value; {cure}")

    def may_change(self, key: Key, old: Any, new: Any) -> bool:
        return may_grow(key)

    def check_changes(self, identity: Mapping[str, Any], spec: ExperimentSpec) -> None:
        check_appended(identity, spec)

    def resumed_grid(self, identity: Mapping[str, Any], spec: ExperimentSpec, backend: str) -> Grid:
        return continued_grid(identity, spec, backend)

    def adapted(self, spec: ExperimentSpec, study: Study) -> Study:
        """Fix the parameters with labels, which are the only unknowns that `prepare` leaves."""
        discrete = study.only
        prior, observation, values = discrete.prior, discrete.observation, spec.sampler.filter.unknowns
        if not prior:
            return study
        assert isinstance(values, dict) and observation is not None and observation.likelihood is not None
        _require_values(prior.names, values)
        known, law = prior.by_symbol(np.array([values[name] for name in prior.names])), observation.likelihood
        tables = law.labelled_values(known)
        parts = tuple(
            part._replace(arguments=tuple(bind(tree, **tables) for tree in part.arguments)) for part in law.parts
        )
        observation = replace(observation, likelihood=replace(law, parts=parts, members={}))
        truth = discrete.truth and discrete.truth._replace(unknowns=np.zeros(0))
        instruments = (discrete.instruments[0]._replace(observation=observation),)
        return Study({(): replace(discrete, prior=NO_UNKNOWNS, instruments=instruments, truth=truth)})

    def demand(self, spec: ExperimentSpec) -> Demand:
        assert spec.observation is not None
        settings, sizes, steps = spec.sampler.filter, Sizes.of(spec), spec.observation.readings.steps
        longest = 1 + int(
            (steps - np.append(np.zeros(min(settings.lag + 1, len(steps))), steps[: -settings.lag - 1])).max()
        )
        numbers = math.ceil(COPIES * (longest * sizes.modes + sizes.components) / 3)  # the budget counts three for each
        sweeps, tables = settings.particles * (settings.lag + 2), guide_size(spec) * longest // sizes.times
        return Demand(
            settings.particles * numbers, sweeps, 1, 2 * min(spec.output.paths, settings.particles), 1, tables, math.inf
        )

    def job(self, spec: ExperimentSpec, study: Study, backend: str, records: Records) -> FilterJob:
        check_exact_observations(study.only)
        settings = spec.sampler.filter
        build = partial(Propagator, study.target(spec.sampler.guiding, backend), settings.lag)
        algorithm = Filter(build(), settings.particles, settings.moves, spec.output.paths, spec.seed or 0)
        return FilterJob(
            build, algorithm, FilterRecorder(algorithm.propagator, algorithm.stored, records), spec.grid.clock
        )

    def describe(self, result: Result, report: Report) -> None:
        with report.checking("The particles"):
            describe_filter(result, report, settings(result)["sampler"]["filter"])
