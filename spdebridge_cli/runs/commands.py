"""The five sampling commands: what each needs from an experiment, and the job that it runs."""

from functools import partial
from typing import Any

import numpy as np

from ..config.faults import Fault
from ..config.problem.build import Problem, build_problem
from ..config.problem.observation import check_exact_observations, mode_rows
from ..config.specs.experiment import ExperimentSpec
from ..engine.reference import Readout
from ..samplers.cpm import Cpm
from ..samplers.ensemble import Paths, window
from ..samplers.hmc import Hmc
from ..samplers.pcn import Pcn
from ..samplers.target import Target
from .batches import BatchJob
from .budget import SECTIONS
from .chains import ChainJob
from .job import Job
from .workspace import Records


def check_command(command: str, spec: ExperimentSpec) -> None:
    observation = spec.observation
    if observation is None:
        if command != "forward":
            raise Fault("observation", f"`{command}` needs this section; add it, or use `forward`")
    elif command == "reject-sample" and spec.sampler.reject.modes == "extreme" and observation.values != "simulate":
        raise Fault("sampler.reject.modes", "`extreme` needs a simulated truth; list mode numbers, or remove the key")
    elif command == "cpm" and len(observation.times or ()) > 1:
        raise Fault("observation.times", "`cpm` samples L X at one time; keep one, or use `bridge` or `forward`")
    elif command == "cpm" and np.any(observation.noise_sd):
        raise Fault("observation.noise_sd", "`cpm` samples L X itself, without noise; set it to 0, or use `bridge`")


def _reject_window(spec: ExperimentSpec, problem: Problem) -> Readout:
    model, observation, truth = problem.model, problem.observation, problem.truth
    modes, tolerance, key = spec.sampler.reject.modes, spec.sampler.reject.tolerance, "sampler.reject.modes"
    assert observation is not None
    if modes is None:
        return window(observation.rows, observation.steps, observation.values, tolerance)
    end = np.full(model.basis.modes, np.nan) if truth is None else truth[-1]
    if modes == "extreme":
        modes = int(end.argmax()) + 1, int(end.argmin()) + 1
    if truth is None and observation.projected_modes is not None and observation.steps[-1] == model.steps:
        end[observation.projected_modes] = observation.values[-1]
    centre = end[np.array(modes) - 1]
    if np.isnan(centre).any():
        raise Fault(key, "the data do not give all these modes at the horizon; list observed modes, or remove the key")
    return window(mode_rows(modes, model.basis.modes), np.array([model.steps]), centre, tolerance)


def _kernel(command: str, spec: ExperimentSpec, target: Target) -> Any:
    bridge, cpm = spec.sampler.bridge, spec.sampler.cpm
    if command == "cpm":
        return partial(Cpm, target, cpm.warmup, cpm.beta, cpm.rho, cpm.particles)
    if bridge.method == "pcn":
        return partial(Pcn, target, bridge.warmup, bridge.beta)
    return partial(Hmc, target, bridge.warmup, bridge.centring)


def make_job(command: str, spec: ExperimentSpec, backend: str, records: Records) -> tuple[Problem, Job]:
    problem = build_problem(spec, with_slopes=command == "bridge" and spec.sampler.bridge.method == "hmc")
    model, observation = problem.model, problem.observation
    guided = observation if command in ("guide", "bridge", "cpm") else None
    if guided:
        check_exact_observations(model, guided, all_present=command == "cpm")
    target = Target(model, guided, spec.sampler.guiding, backend)
    if command in ("bridge", "cpm"):
        return problem, ChainJob(command, spec, problem, target, _kernel(command, spec, target), records)
    if command == "reject-sample":
        readout = _reject_window(spec, problem)
    elif command == "forward" and observation:
        readout = window(observation.rows, observation.steps)
    else:
        readout = window(np.zeros((0, model.basis.modes)), np.zeros(0, dtype=np.int64))
    paths = partial(Paths, target, readout, spec.seed or 0, list(SECTIONS).index(command))
    draws = getattr(spec.sampler, SECTIONS[command]).draws
    return problem, BatchJob(command, problem, readout, paths, records, draws=draws, paths=spec.output.paths)
