"""`spdebridge check`: all that can be said about an experiment without sampling it."""

from collections.abc import Collection
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ..checks.assumptions import FAILS, HOLDS, Finding, findings_of
from ..checks.stability import UNSTABLE, step_warning
from ..checks.trials import explanation, refined, trial, values_of
from ..config.experiment import Experiment
from ..config.faults import Fault, dotted
from ..config.specs.experiment import ExperimentSpec, on_grid
from ..discretisation.cautions import cautions_of
from ..discretisation.discrete import Discrete, discretise
from ..discretisation.grid import Grid
from ..discretisation.observation import check_exact_observations
from ..discretisation.truth import FailedPath, given_truth
from ..engine.guides.linearisation import nonlinear_terms
from ..problem.problem import problem_of
from ..refinement.check import check_noise_free
from ..refinement.choice import choose_grid, coarsest_grid
from ..reports.domain import domain_rows
from ..reports.grid import grid_warnings
from ..scheduling import budget
from ..scheduling.command import Command
from ..scheduling.workers import available_cores, one_blas_thread


@dataclass
class Preflight:
    findings: list[Finding]
    needs: dict[str, budget.Needs]
    warnings: list[str]
    runnable: bool
    experiment: Experiment  # with the grid of `bridge`, where that is open
    is_guess: bool

    @property
    def verdict(self) -> str:
        if not self.runnable:
            return "The file is valid, but a trial path failed, so a run is likely to fail too."
        statuses = {finding.status for finding in self.findings}
        if statuses == {HOLDS}:
            return "The file is valid, and inside the paper's theorem."
        return (
            f"The file is valid and runnable, but {'outside' if FAILS in statuses else 'not known to be inside'} the"
            " paper's theorem. The discrete model is still sampled exactly, and each run checks its grid."
        )

    def setting_rows(self) -> list[tuple[str, str]]:
        spec = self.experiment.spec
        note = " (a first guess, for `bridge`)" if self.is_guess else ""
        return [*domain_rows(spec), ("grid", Grid.of(spec.grid).summary() + note)]

    def rows(self) -> list[tuple[str, ...]]:
        return [
            (
                command,
                f"memory {budget.in_units(sum(n.memory.values()))}",
                f"disk {budget.in_units(sum(n.disk.values()))}",
            )
            for command, n in self.needs.items()
        ]

    def as_json(self) -> dict[str, Any]:
        return {
            "assumptions": [finding._asdict() for finding in self.findings],
            "memory_bytes": {command: round(sum(n.memory.values())) for command, n in self.needs.items()},
            "disk_bytes": {command: round(sum(n.disk.values())) for command, n in self.needs.items()},
            "tables": [asdict(table) for table in self.experiment.origins.tables],
            "grid": Grid.of(self.experiment.spec.grid).keys() | {"first_guess": self.is_guess},
            "verdict": self.verdict,
            "warnings": self.warnings,
        }


def _pilot(discrete: Discrete) -> tuple[bool, str | None]:
    """Tell whether one throwaway forward path survives, and return the warning that it gives rise to.

    Unknowns are at the truth, as far as that is given, and else at the medians of their priors.
    """
    model, prior, data = discrete.model, discrete.prior, discrete.problem.data
    unknowns = prior.typical | given_truth(data.simulation if data else None, prior)
    path, found = trial(model.at(unknowns))
    if found is None:
        return False, explanation(FailedPath("a trial path", discrete, path, unknowns))
    is_misleading = found.rate > UNSTABLE and bool(nonlinear_terms(model.drift))
    steps = refined(discrete, unknowns).steps if is_misleading else found.steps
    warning = step_warning(found.rate, steps, discrete.grid)
    return True, f"with {values_of(prior, unknowns)}, {warning}" if warning and unknowns else warning


def _needs(spec: ExperimentSpec, commands: Collection[Command], warnings: list[str]) -> dict[str, budget.Needs]:
    """Of the commands that can run the experiment."""
    found = {}
    for command in commands:
        try:
            command.check(spec)
        except Fault:
            continue
        needs = found[command.name] = budget.needs(
            spec, command.demand(spec), f"{command.section}.{command.size_key}", available_cores()
        )
        try:
            budget.check_memory(needs)
            budget.check_disk(needs, Path("runs", "result.h5"))
        except Fault as fault:
            warnings.append(f"{command.name}: {dotted(fault.key)}: {fault}")
    return found


def preflight(experiment: Experiment, commands: Collection[Command]) -> Preflight:
    is_guess = experiment.spec.grid.is_open
    try:
        problem, spec = problem_of(experiment.spec), experiment.spec
        if is_guess:
            coarsest = coarsest_grid(problem, spec.grid, spec.sampler.named_modes)
            budget.check_room_to_build(on_grid(spec, coarsest.keys()))
            bridge = next(command for command in commands if command.name == "bridge")
            with one_blas_thread():
                chosen = choose_grid(
                    problem, spec.grid, coarsest, bridge.purpose(spec), "numba", spec.sampler.bridge.starts
                )
            experiment = experiment.with_grid(chosen.grid.keys())
        spec = experiment.spec
        budget.check_room_to_build(spec)
        discrete = discretise(problem, Grid.of(spec.grid))
        if discrete.observation:
            check_exact_observations(discrete.target(), problem.clock)
    except Fault as fault:
        raise experiment.origins.report([fault]) from None
    findings, (runnable, warning) = findings_of(discrete), _pilot(discrete)
    warnings = experiment.warnings(cautions_of(discrete)) + ([warning] if warning else [])
    if runnable and not is_guess:
        warnings += grid_warnings(check_noise_free(discrete, "numpy", binding=not problem.is_simulated))
    return Preflight(findings, _needs(spec, commands, warnings), warnings, runnable, experiment, is_guess)
