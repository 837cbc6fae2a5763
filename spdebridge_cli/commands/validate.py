"""`validate`: a fit, and further ones that each leave out some values and predict them."""

from typing import Any

from ..config.faults import Fault, Key
from ..config.specs.experiment import ExperimentSpec
from ..config.specs.sampler import Until
from ..diagnostics.convergence import FEWEST_DRAWS
from ..discretisation.discrete import check_exact_observations
from ..discretisation.study import Study
from ..engine.noise import CHAIN, REPLICAS, stream
from ..prediction.folds import folds_of, scored_rows, study_without
from ..prediction.paths import paths_of
from ..reports.predictions import describe_validation
from ..reports.report import Report
from ..samplers.hmc import HmcState
from ..samplers.warmup.stage import SHORTEST_FOR_PATTERNS
from ..scheduling.budget import Demand
from ..scheduling.chain_job import ChainJob
from ..scheduling.validation_job import ValidationJob
from ..storage.predictions import Columns, joined_columns
from ..storage.records import Records
from ..storage.result import Result
from .bridge import CHAIN_STREAM_KEY, Bridge, chain_job

WARMUP_SHARE = 0.3  # of the whole fit's, for a fold that starts from its tuning


def _tuned(spec: ExperimentSpec, whole: ChainJob, names: list[str]) -> tuple[ExperimentSpec, float | None]:
    """Return the settings of a fold, and its first step size. A fold stops as soon as it has converged."""
    assert whole.plan is not None
    bridge, prior, step = spec.sampler.bridge, whole.recorder.target.prior, None
    keys: dict[str, Any] = {"until": None if bridge.quick else bridge.until or Until(), "start": None}
    if whole.plan.estimate:
        values = zip(prior.names, prior.values(whole.plan.estimate.z[0]).tolist(), strict=True)
        keys["start"] = {name: value for name, value in values if name in names}
    if isinstance(state := whole.chains[0].state, HmcState):
        warmup = max(int(WARMUP_SHARE * bridge.warmup), min(bridge.warmup, SHORTEST_FOR_PATTERNS))
        keys, step = keys | {"centring": state.centring.share, "warmup": warmup}, state.step
    sampler = spec.sampler.model_copy(update={"bridge": bridge.model_copy(update=keys)})
    return spec.model_copy(update={"sampler": sampler}), step


class Validate(Bridge):
    name = section = "validate"
    shared_keys = (*Bridge.shared_keys, "bridge")
    size_key = "folds"

    def check(self, spec: ExperimentSpec) -> None:
        super().check(spec)
        if spec.output.paths < FEWEST_DRAWS:
            raise Fault("output.paths", "are what each fold predicts from; leave this key out, or raise it")

    def may_change(self, key: Key, old: Any, new: Any) -> bool:
        return False

    def demand(self, spec: ExperimentSpec) -> Demand:
        one, fits = super().demand(spec), 1 + spec.sampler.validation.folds
        return one._replace(draws=fits * one.draws, paths=fits * one.paths // 2, most_workers=fits * one.most_workers)

    def job(self, spec: ExperimentSpec, study: Study, backend: str, records: Records) -> ValidationJob:
        study.each(check_exact_observations)
        (by, folds), whole = folds_of(study, spec.sampler.validation), chain_job(spec, study, backend, records)

        def begin(k: int) -> ChainJob:
            rest = study_without(study, folds[k])
            tuned, step = _tuned(spec, whole, rest.prior.names)
            return chain_job(tuned, rest, backend, records.under(f"fold_{k}."), CHAIN_STREAM_KEY + 1 + k, step)

        def score(k: int, job: ChainJob) -> Columns:
            rest, (paths, values) = job.recorder.study, job.recorder.stored_paths(len(job.chains), job.draws)
            fits = dict(
                zip(rest.members, paths_of(rest, job.recorder.target.paths(paths), values, backend), strict=True)
            )
            rng = stream(spec.seed or 0, REPLICAS, CHAIN, k)
            return joined_columns([*scored_rows(study, folds[k], fits, spec.seed or 0, rng)])

        return ValidationJob(whole, by, [fold.name for fold in folds], begin, score)

    def describe(self, result: Result, report: Report) -> None:
        super().describe(result, report)
        describe_validation(result, report)
