"""`guide`: independent guided paths, their weights, and the density of the data."""

import math
from functools import partial
from typing import Any

import numpy as np

from ..config.specs.experiment import ExperimentSpec
from ..diagnostics.weights import WEIGHT_ESS, diagnose_weights, pareto_limit
from ..discretisation.discrete import check_exact_observations
from ..discretisation.study import Study
from ..engine.arrays import Indices
from ..reports.guide_choice import describe_guide
from ..reports.report import Report, describe_paths, number_text
from ..samplers.independent import Batch, Paths, no_window
from ..scheduling.batch_job import BatchJob, BatchRecorder
from ..scheduling.budget import Demand, batch_demand, guide_size
from ..scheduling.command import Command, check_guiding, require_known
from ..storage.netcdf import Group
from ..storage.records import Records
from ..storage.result import Result

BATCH_STREAM_KEY = 1  # keeps its random numbers apart from those of other commands' batches


class _Weights(BatchRecorder):
    """The recorder of each path's log weight, from which the evidence is estimated."""

    def record(self, first: int, batch: Batch) -> None:
        self.require_a_survivor(first, batch.log_weight)
        self.records.append("log_weight", batch.log_weight)

    def reread(self, result: Result) -> None:
        self.records.append("log_weight", result.read("sample_stats/log_weight", 0))

    def write(self, file: Any, draws: int) -> Indices:
        log_weight = self.records.read("log_weight")
        group = Group(file, "sample_stats", chain=np.arange(1), draw=np.arange(draws))
        group.add("log_weight", "chain draw", log_weight)
        weights, group = diagnose_weights(log_weight), Group(file, "diagnostics")
        group.add("ess", "", weights.ess)
        group.add("pareto_k", "", weights.pareto_k)
        # A run that was stopped must not build its guide now.
        log_g0 = self.sampler.engine(self.choice).guide.log_g0 if draws and self.choice else math.nan
        file.attrs.update(
            log_evidence=log_g0 + weights.log_mean,
            log_evidence_se=weights.standard_error,
            blown_up=int(np.isinf(log_weight).sum()),
        )
        return np.flatnonzero(np.isfinite(log_weight))


class Guided(Command):
    name = section = "guide"
    shared_keys = ("guiding",)

    def check(self, spec: ExperimentSpec) -> None:
        super().check(spec)
        require_known(spec, "`guide`")
        check_guiding(spec)

    def demand(self, spec: ExperimentSpec) -> Demand:
        return batch_demand(spec, spec.sampler.guide.draws, recorded=2, tables=guide_size(spec))

    def job(self, spec: ExperimentSpec, study: Study, backend: str, records: Records) -> BatchJob:
        check_exact_observations(study.only)
        target = study.target(spec.sampler.guiding, backend)
        paths = partial(Paths, target, [no_window(target.model)], spec.seed or 0, BATCH_STREAM_KEY)
        return BatchJob(_Weights(study, paths, records), draws=spec.sampler.guide.draws, paths=spec.output.paths)

    def describe(self, result: Result, report: Report) -> None:
        describe_paths(result, report)
        describe_guide(result, report)
        ess, k = float(result["diagnostics/ess"]), float(result["diagnostics/pareto_k"])
        evidence, error = result.attrs["log_evidence"], result.attrs["log_evidence_se"]
        limit = pareto_limit(result.attrs["draws"])
        report.trusted = k <= limit and ess >= WEIGHT_ESS
        report.facts |= {"log_evidence": evidence, "log_evidence_se": error, "ess": ess, "pareto_k": k}
        report.facts |= {"pareto_k_limit": limit, "reliable": report.trusted}
        report.rows += [
            ("log density of the data", f"{number_text(evidence, '.4f')}, standard error {number_text(error, '.2g')}"),
            ("ESS of the weights", f"{ess:,.1f}"),
            ("Pareto k", "none: the weights have no tail" if k == -math.inf else number_text(k, ".2f")),
        ]
        rule = f"Pareto k at most {limit:.2g} and an ESS of at least {WEIGHT_ESS}"
        if report.trusted:
            report.verdict = f"The weights are reliable: they have {rule}."
        else:
            report.verdict = (
                f"The weights are not reliable: that needs {rule}.\nDo not trust the density, its standard error, or"
                " the weighted mean and sd. Raise sampler.guide.draws, or use `spdebridge bridge` for the paths."
            )
