"""`bridge`: Markov chains on the conditioned process."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..analysis.chain_report import Cures, describe_chains
from ..analysis.diagnostics import Diagnostics
from ..analysis.report import Report, settings
from ..config.problem.build import Problem
from ..config.problem.observation import check_exact_observations
from ..config.specs.experiment import ExperimentSpec
from ..config.specs.sampler import BridgeSpec
from ..engine.moments import Moments
from ..result import Result
from ..runs.budget import Demand, chain_demand, guide_size
from ..runs.chain_recorder import ChainRecorder, Series
from ..runs.chains import ChainJob
from ..runs.command import Command
from ..runs.layout import write_summary
from ..runs.workspace import Records
from ..samplers.chain import Chain, Kernel
from ..samplers.hmc import Hmc
from ..samplers.pcn import Pcn
from ..samplers.target import PROBE_POINTS, PROBE_TIMES, Target

FAMILY = 1  # among the random streams of chains
TRAJECTORY_SWEEPS = 20  # a typical number


def _kernel(bridge: BridgeSpec, target: Target) -> Callable[[], Kernel]:
    if bridge.method == "pcn":
        return partial(Pcn, target, bridge.warmup, bridge.beta)
    return partial(Hmc, target, bridge.warmup, bridge.centring)


def _probes(target: Target) -> Series:
    model, points = target.model, target.probe_points
    axes = {"time": model.times[target.probe_steps], "probe": np.arange(len(points))}
    places = {f"probe_{name}": ("probe", grid[points]) for name, grid in model.basis.coordinates.items()}
    return Series("field", "monitored", axes, places)


class _Recorder(ChainRecorder):
    def write(self, file: Any, chains: Sequence[Chain], draws: int, diagnostics: Diagnostics) -> Moments:
        moments = super().write(file, chains, draws, diagnostics)
        write_summary(file, self.model, moments)
        return moments


class Bridge(Command):
    name = section = "bridge"
    shared_keys = ("chains", "guiding")

    def needs_slopes(self, spec: ExperimentSpec) -> bool:
        return spec.sampler.bridge.method == "hmc"

    def demand(self, spec: ExperimentSpec) -> Demand:
        bridge = spec.sampler.bridge
        sweeps = TRAJECTORY_SWEEPS if bridge.method == "hmc" else 1
        return chain_demand(
            spec,
            bridge.draws,
            sweeps=sweeps * (bridge.warmup + bridge.draws),
            monitored=PROBE_TIMES * PROBE_POINTS,
            tables=guide_size(spec),
        )

    def job(self, spec: ExperimentSpec, problem: Problem, backend: str, records: Records) -> ChainJob:
        assert problem.observation is not None
        check_exact_observations(problem.model, problem.observation)
        bridge, target = spec.sampler.bridge, Target(problem.model, problem.observation, spec.sampler.guiding, backend)
        return ChainJob(
            spec,
            _kernel(bridge, target),
            _Recorder(problem.model, [_probes(target)], spec.output.paths, records),
            family=FAMILY,
            warmup=bridge.warmup,
            draws=bridge.draws,
            until=bridge.until,
        )

    def describe(self, result: Result, report: Report) -> None:
        bridge, cures = settings(result)["sampler"]["bridge"], Cures("sampler.bridge.draws")
        if bridge["method"] == "pcn":
            cures.better_method = "HMC mixes far faster, with fewer draws: --force --set sampler.bridge.method=hmc"
        if "until" in bridge and result.attrs["draws"] < bridge["draws"]:
            cures.stopped_early = (
                "sampler.bridge.until asks for less than that. Tighten it, and run again with --force."
            )
        describe_chains(result, report, bridge["method"], cures)
