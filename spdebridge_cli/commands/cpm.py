"""`cpm`: correlated pseudo-marginal chains on y = L X_T."""

from collections.abc import Mapping
from functools import partial
from typing import ClassVar

import numpy as np

from ..config.faults import Fault
from ..config.specs.experiment import ExperimentSpec
from ..discretisation.discrete import check_exact_observations
from ..discretisation.study import Study
from ..reports.guide_choice import describe_guide
from ..reports.report import Report
from ..reports.verdict import Cures, describe_chains
from ..samplers.cpm import Cpm, Settings
from ..scheduling.budget import Demand, Sizes, chain_demand, guide_size
from ..scheduling.chain_job import ChainJob
from ..scheduling.command import Command, check_guiding, require_known, require_plain_noise
from ..storage.chain_recorder import ChainRecorder, Series
from ..storage.records import Records
from ..storage.result import Result

CHAIN_STREAM_KEY = 0  # keeps its random numbers apart from those of other commands' chains


class _Recorder(ChainRecorder):
    tuning_axes: ClassVar[Mapping[str, str]] = {"beta": "component"}
    keeps_summary = False


class PseudoMarginal(Command):
    name = section = "cpm"
    shared_keys = ("chains", "guiding")

    def check(self, spec: ExperimentSpec) -> None:
        super().check(spec)
        require_plain_noise(spec, "`cpm`", "it samples L X itself, so use `bridge`")
        require_known(spec, "`cpm`")
        check_guiding(spec)
        assert spec.observation is not None
        if len(spec.observation.readings.steps) > 1:
            raise Fault("observation.times", "`cpm` samples L X at one time; keep one, or use `bridge` or `forward`")
        if np.any(spec.observation.noise_sd):
            raise Fault("observation.noise_sd", "`cpm` samples L X itself, without noise; set it to 0, or use `bridge`")
        if spec.observation.readings.sd is not None:
            raise Fault("observation.values.sd", "`cpm` samples L X itself, without noise; remove it, or use `bridge`")

    def demand(self, spec: ExperimentSpec) -> Demand:
        cpm, sizes = spec.sampler.cpm, Sizes.of(spec)
        return chain_demand(
            spec,
            cpm.draws,
            sweeps=cpm.particles * (cpm.warmup + cpm.draws),
            monitored=sizes.components,
            tables=guide_size(spec) + sizes.times * sizes.modes * sizes.components,  # the guide is linear in y
            innovations=cpm.particles,
        )

    def job(self, spec: ExperimentSpec, study: Study, backend: str, records: Records) -> ChainJob:
        check_exact_observations(study.only, all_present=True)
        cpm, target = spec.sampler.cpm, study.target(spec.sampler.guiding, backend)
        y = Series("y", "monitored", {"component": np.arange(Sizes.of(spec).components) + 1})
        return ChainJob(
            spec,
            partial(Cpm, target, cpm.warmup, Settings(cpm.beta, cpm.rho, cpm.particles)),
            _Recorder(study, target, [y], spec.output.paths, records),
            family=CHAIN_STREAM_KEY,
            warmup=cpm.warmup,
            draws=cpm.draws,
        )

    def describe(self, result: Result, report: Report) -> None:
        with report.checking("Convergence"):
            describe_chains(result, report, "cpm", Cures("sampler.cpm.draws"))
        describe_guide(result, report)
