"""`bridge`: Markov chains on the conditioned process."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ..config.experiment import Experiment
from ..config.faults import Fault, Key
from ..config.specs.experiment import ExperimentSpec
from ..config.specs.sampler import LadderSpec
from ..config.specs.spde import parameters_of
from ..diagnostics.convergence import FEWEST_DRAWS, ChainSummary, Diagnostics, FieldDiagnostics, diagnose_field
from ..discretisation.discrete import check_exact_observations
from ..discretisation.study import Study
from ..engine.arrays import Floats, joined, pieces
from ..engine.moments import Moments
from ..engine.target import PROBE_POINTS, PROBE_TIMES, Target
from ..problem.equation import equations_of
from ..refinement.check import GridCheck, check_posterior
from ..refinement.choice import Purpose
from ..refinement.posterior import among_draws
from ..reports.evidence import describe_evidence
from ..reports.fit import describe_fit
from ..reports.functions import describe_functions
from ..reports.guide_choice import describe_guide
from ..reports.laplace import describe_laplace, describe_quick
from ..reports.priors import describe_priors
from ..reports.report import FAILED, Report
from ..reports.sections import describe_sections
from ..reports.unknowns import describe_unknowns
from ..reports.verdict import Cures, describe_chains
from ..samplers.chain import Chain
from ..samplers.evidence.estimate import log_prior_total
from ..samplers.pcn import Pcn
from ..samplers.quick import MOST_DRAWS, Quick, is_borne_out
from ..samplers.sampler import Draw, Plan, Sampler
from ..samplers.starts import starts_of
from ..samplers.warmup.stage import Tempering
from ..samplers.warmup.stages import Bridges
from ..scheduling.budget import Demand, Sizes, chain_demand, guide_size
from ..scheduling.chain_job import ChainJob
from ..scheduling.command import Command, check_guiding, require_known
from ..scheduling.evidence_job import EvidenceJob
from ..scheduling.job import Job
from ..scheduling.validation_job import ValidationJob
from ..storage.chain_recorder import ChainRecorder, Series
from ..storage.coordinates import field_axes
from ..storage.functions import function_arrays
from ..storage.laplace import write_laplace
from ..storage.netcdf import Group
from ..storage.predictive import latest_samples, stored_samples, write_predictive
from ..storage.records import Records
from ..storage.result import Result, settings
from ..storage.sections import groups_for, instrument_groups, instruments_of
from ..storage.unknowns import unknown_axes

CHAIN_STREAM_KEY = 1  # among the random streams of chains
TRAJECTORY_SWEEPS, LEVELS = 20, 10  # typical numbers


def _method(spec: ExperimentSpec, target: Target, step: float | None) -> Callable[[], Sampler[Any]]:
    bridge = spec.sampler.bridge
    starts = starts_of(bridge.starts, target.prior)
    if bridge.quick:
        return partial(Quick, target, bridge.draws, starts)
    if bridge.method == "pcn":
        return partial(Pcn, target, bridge.warmup, bridge.beta)
    tempering = Tempering() if bridge.tempering == "auto" else None
    if isinstance(bridge.tempering, LadderSpec):
        tempering = Tempering(True, bridge.tempering.levels, bridge.tempering.weakest)
    return partial(Bridges, target, bridge.warmup, spec.sampler.chains, bridge.centring, tempering, starts, step)


def _probe_places(target: Target) -> dict[str, Any]:
    model = target.model
    field, points = np.divmod(target.probe_points, model.basis.points)
    positions = model.basis.chart.to_user(np.column_stack([grid[points] for grid in model.basis.coordinates.values()]))
    places = dict(zip(model.basis.coordinates, positions.T, strict=True))
    return places | ({"field": np.array(model.space.fields)[field]} if model.space.named else {})


def _series(study: Study, target: Target) -> list[Series]:
    unknowns = [Series(name, f"unknown_{i}", axes) for i, (name, axes) in enumerate(unknown_axes(target.prior).items())]
    unknowns += [Series(name, f"function_{i}", axes) for i, (name, axes, *_) in enumerate(function_arrays(study))]
    if () not in study.members:
        probes = target.probes.size // len(study.members)
        axes = {"experiment": np.array([key[1] for key in study.members]), "probe": np.arange(probes)}
        return [*unknowns, Series("field", "monitored", axes)]
    axes = {"time": target.model.times[target.probe_steps], "probe": np.arange(len(target.probe_points))}
    # ArviZ 1 cannot put unknowns in one table with a variable that has such coordinates.
    places = {} if unknowns else {f"probe_{name}": ("probe", at) for name, at in _probe_places(target).items()}
    return [*unknowns, Series("field", "monitored", axes, places, len(target.model.space.fields))]


def _write_weights(file: Any, target: Target, weights: Mapping[str, float]) -> None:
    """Write what stands in for convergence under `quick`, and the evidence, which its weights give for nothing."""
    file.attrs.update({f"weights_{name}": weights[name] for name in ("ess", "pareto_k", "draws")}, mixed=0, converged=0)
    if is_borne_out(weights["ess"], weights["pareto_k"], int(weights["draws"])) and "unvisited" not in file.attrs:
        log_total, error = log_prior_total(target.prior)
        error = math.hypot(error, weights["standard_error"])
        file.attrs.update(log_evidence=weights["log_mean"] - log_total, log_evidence_se=error)


class _Recorder(ChainRecorder):
    tuning_axes: ClassVar[Mapping[str, str]] = {"swap_rate": "pair"}

    def __init__(self, study: Study, target: Target, paths: int, records: Records, seed: int) -> None:
        super().__init__(study, target, _series(study, target), paths, records)
        self.seed = seed

    def record(self, chain: int, tables: Mapping[str, Floats]) -> None:
        """Add the functions to a slice's records, which have all unknowns together."""
        names = [f"unknown_{i}" for i in range(len(self.target.prior.places))]
        if self.study.functions and "log_weight" in tables and names[0] in tables:
            values, functions = (
                np.column_stack([tables[name] for name in names]),
                enumerate(self.study.functions.values()),
            )
            tables = {**tables, **{f"function_{i}": f.on_grid(values[:, places]) for i, (f, places) in functions}}
        super().record(chain, tables)

    def diagnose(self, chains: Sequence[Chain[Any]], draws: int, wanted_ess: float) -> Diagnostics:
        diagnostics = super().diagnose(chains, draws, wanted_ess)
        if draws < FEWEST_DRAWS or len(chains) < 2 or len({chain.iteration for chain in chains}) > 1:
            return diagnostics
        each = [diagnose_field(summaries, draws) for summaries in zip(*map(self._summaries, chains), strict=True)]
        return replace(
            diagnostics, field=FieldDiagnostics(joined([f.rhat for f in each]), joined([f.ess for f in each]))
        )

    def _summaries(self, chain: Chain[Any]) -> Iterator[ChainSummary]:
        moments, batches = chain.all_moments(), chain.batch_means
        assert moments is not None
        tables = moments.mean, moments.variance, np.broadcast_to(batches.total, moments.mean.shape)
        for part, *each in zip(self.target.parts, *(pieces(t, self.target.field_shapes) for t in tables), strict=True):
            mean, variance, total = (table.reshape(len(table), -1, part.model.basis.points) for table in each)
            yield ChainSummary(mean, variance, total, batches.weight)

    def _write_sections(self, file: Any, latest: Sequence[Draw], field: FieldDiagnostics | None) -> None:
        study, samples = self.study, stored_samples(file, self.study)
        samples = samples if len(samples[0].draws) or not file.attrs["draws"] else latest_samples(study, latest)
        tables = {
            name: pieces(table, self.target.field_shapes) for name, table in (vars(field) if field else {}).items()
        }
        for i, (section, member) in enumerate(
            zip(groups_for(file, study.members), study.members.values(), strict=True)
        ):
            for place, instrument in instrument_groups(section, member) if file.attrs["draws"] else ():
                write_predictive(place, member.model, instrument, samples[i], self.seed)
            if tables:
                axes = {"time": member.model.times, **field_axes(member.model.space)}
                group = Group(section, "field_diagnostics", **axes)
                for name, each in tables.items():
                    group.add(name, " ".join(axes), member.model.basis.on_grids(each[i]))

    def write(
        self, file: Any, chains: Sequence[Chain[Any]], plan: Plan | None, draws: int, diagnostics: Diagnostics
    ) -> Moments:
        moments = super().write(file, chains, plan, draws, diagnostics)
        self._write_sections(file, [chain.draw for chain in chains if chain.draw], diagnostics.field)
        if () in self.study.members:
            probes = Group(file, "probes", probe=np.arange(len(self.target.probe_points)))
            for name, values in _probe_places(self.target).items():
                probes.add(name, "probe", values)
        if plan and len(plan.strengths) > 1:
            Group(file, "ladder", level=np.arange(len(plan.strengths)) + 1).add("strength", "level", plan.strengths)
        if plan and plan.disagreement is not None:
            file.attrs["disagreement"] = plan.disagreement
        if plan and plan.estimate:
            write_laplace(file, self.target.prior, plan.estimate)
        if plan and plan.weights:
            _write_weights(file, self.target, plan.weights)
        return moments


def chain_job(
    spec: ExperimentSpec,
    study: Study,
    backend: str,
    records: Records,
    family: int = CHAIN_STREAM_KEY,
    step: float | None = None,
) -> ChainJob:
    bridge, target = spec.sampler.bridge, study.target(spec.sampler.guiding, backend)
    recorder = _Recorder(study, target, spec.output.paths, records, spec.seed or 0)
    sizes = {"warmup": bridge.warmup, "draws": bridge.draws}
    return ChainJob(spec, _method(spec, target, step), recorder, family=family, until=bridge.until, **sizes)


def _describe_tempering(result: Result, report: Report, wanted: object) -> None:
    report.facts["tempering"] = None
    if "tuning/round_trips" in result and "ladder/strength" in result:
        strengths, rates = result["ladder/strength"], np.nanmean(result["tuning/swap_rate"], axis=0)
        trips = int(np.nansum(result["tuning/round_trips"]))
        levels = {"levels": len(strengths), "weakest": float(strengths[0])}
        report.facts["tempering"] = levels | {"swap_rate": float(rates.mean()), "round_trips": trips}
        text = (
            f"{len(strengths)} levels, down to {strengths[0]:.2g} of F; swap rate {rates.mean():.0%}"
            f" (least {rates.min():.0%}), {trips:,} round trips"
        )
    elif "disagreement" in result.attrs and result.attrs["status"] == "complete":
        text = "none needed: chains from different starts agreed in warm-up"
    elif wanted == "auto" and "unknowns" in result and "experiments" not in result:
        text = "none: with unknowns, only on request"
    else:
        return
    report.rows.append(("tempering", text))


class Bridge(Command):
    name = section = "bridge"
    shared_keys: ClassVar[tuple[str, ...]] = ("chains", "guiding")
    takes_several = True

    def purpose(self, spec: ExperimentSpec) -> Purpose:
        return Purpose.EVIDENCE if spec.sampler.bridge.evidence == "full" else Purpose.POSTERIOR

    def check_form(self, experiment: Experiment) -> None:
        if len(experiment.members) > 1 and isinstance(experiment.spec.sampler.bridge.tempering, LadderSpec):
            raise Fault("sampler.bridge.tempering", "a ladder takes only one experiment; remove this key")

    def check(self, spec: ExperimentSpec) -> None:
        super().check(spec)
        check_guiding(spec)
        if spec.sampler.bridge.centring and any(equation.amplitude.tree != 1 for equation in equations_of(spec.spde)):
            raise Fault("sampler.bridge.centring", "does not work with noise that has an amplitude; remove this key")
        if spec.sampler.bridge.method == "pcn" and not spec.sampler.bridge.quick:
            require_known(spec, "`method: pcn`")

    def prepare(self, experiment: Experiment) -> Experiment:
        """Under `quick`, set aside the keys that only chains have."""
        if not (bridge := experiment.spec.sampler.bridge).quick:
            return experiment
        keys = {"quick": True, "draws": min(bridge.draws, MOST_DRAWS), "warmup": 0, "start": bridge.start}
        return experiment.with_values({("sampler", "bridge"): keys})

    def check_changes(self, identity: Mapping[str, Any], spec: ExperimentSpec) -> None:
        if spec.sampler.bridge.quick:
            raise Fault("sampler.bridge.draws", "cannot be raised for a --quick fit; start again with --force")

    def may_change(self, key: Key, old: Any, new: Any) -> bool:
        if key[:3] == ("sampler", self.section, "until"):  # a tighter one would not have stopped the run any sooner
            return new is None or (key[-1] == "ess" and new > old) or (key[-1] == "rhat" and new < old)
        return key == ("sampler", self.section, "evidence") or super().may_change(key, old, new)

    def demand(self, spec: ExperimentSpec) -> Demand:
        bridge = spec.sampler.bridge
        sweeps = TRAJECTORY_SWEEPS if bridge.method == "hmc" else 1
        # Only warm-up can tell whether `auto` builds a ladder, and no run is refused on a guess.
        levels = (bridge.tempering.levels or LEVELS) if isinstance(bridge.tempering, LadderSpec) else 0
        demand = chain_demand(
            spec,
            bridge.draws,
            sweeps=sweeps * max(1, levels // 2) * (bridge.warmup + bridge.draws),
            monitored=PROBE_TIMES * PROBE_POINTS
            + sum(sum(f.matrix.shape) for f in parameters_of(spec.spde).functions.values())
            + len(spec.quantities or ()) * Sizes.of(spec).times,
            tables=guide_size(spec),
            innovations=1 + 4 * levels,  # a position, its force, a velocity and a start
        )
        demand = demand._replace(most_workers=1) if bridge.quick else demand
        return demand._replace(per_path=Sizes.of(spec).values)  # twice that, but in the result alone

    def job(self, spec: ExperimentSpec, study: Study, backend: str, records: Records) -> Job:
        study.each(check_exact_observations)
        bridge, chains = spec.sampler.bridge, chain_job(spec, study, backend, records)
        return EvidenceJob(chains, "none" if spec.sampler.guiding == "continuous" or bridge.quick else bridge.evidence)

    def takes_gradients(self, spec: ExperimentSpec) -> bool:
        return spec.sampler.bridge.method == "hmc"

    def check_grids(self, study: Study, job: Job, fields: list[Moments], backend: str) -> list[GridCheck]:
        assert isinstance(job, EvidenceJob | ValidationJob)
        job = job.chains
        assert job.plan and job.chains[0].draw
        near, path = job.plan.choice.approximation, job.chains[0].draw.path
        if job.plan.estimate:
            near = replace(near, root=job.plan.estimate.root)
            near = among_draws(near, job.posterior().z) if job.has_mixed and not job.plan.weights else near
        target, sds = job.recorder.target, (np.sqrt(field.variance) for field in fields)
        shares = (part.prior.shares for part in target.parts)
        return study.each(
            check_posterior, [backend] * len(fields), target.near_each(near), target.paths(path), sds, shares
        )

    def describe(self, result: Result, report: Report) -> None:
        bridge = settings(result)["sampler"]["bridge"]
        cures = Cures("sampler.bridge.draws", most_draws=bridge["draws"], until=bridge.get("until"))
        if bridge["method"] == "pcn":
            cures.better_method = "HMC mixes far faster, with fewer draws: --force --set sampler.bridge.method=hmc"
        if bridge["method"] == "hmc" and "ladder" not in result:
            cures.for_patterns = "Replica exchange moves between patterns: --force --set 'sampler.bridge.tempering={}'"
        with report.checking("Convergence"):
            if bridge.get("quick"):
                describe_quick(result, report)
            else:
                describe_chains(result, report, bridge["method"], cures)
        describe_guide(result, report)
        _describe_tempering(result, report, None if bridge.get("quick") else bridge.get("tempering"))
        with report.checking("The evidence"):
            describe_evidence(result, report, bridge.get("evidence", "none") if self.name == "bridge" else "none")
        describe_unknowns(result, report)
        describe_functions(result, report)
        describe_priors(result, report)
        describe_laplace(result, report)
        with report.checking("The fit to the data"):
            describe_sections(instruments_of(result), report, describe_fit, "fit", lambda facts: facts["share"])
        if (report.facts["fit"] or {}).get("grade") == "severe":
            report.checks[-1] = report.checks[-1]._replace(status=FAILED)
