"""`spdebridge check`: all that can be said about an experiment without sampling it."""

from collections.abc import Collection
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ..checks.assumptions import FAILS, HOLDS, Finding, findings_of, worst_findings
from ..checks.stability import UNSTABLE, step_warning
from ..checks.trials import explanation, refined, trial, values_of
from ..config.experiment import Experiment
from ..config.faults import Fault, dotted, for_each
from ..discretisation.discrete import Discrete, check_exact_observations
from ..discretisation.grid import Grid
from ..discretisation.study import study_of
from ..discretisation.truth import FailedPath, given_truth
from ..engine.guides.linearisation import nonlinear_terms
from ..refinement.check import check_noise_free
from ..reports.domain import domain_rows
from ..reports.grid import grid_warnings
from ..scheduling import budget
from ..scheduling.command import Command
from ..scheduling.driver import with_chosen_grids
from ..scheduling.workers import available_cores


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
        note, rows = " (a first guess, for `bridge`)" if self.is_guess else "", []
        for key, one in self.experiment.each.items():
            rows += [("experiment", str(key[1]))] if key else []
            rows += [*domain_rows(one.spec), ("grid", Grid.of(one.spec.grid).summary() + note)]
        return rows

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
            "tables": [asdict(table) for table in self.experiment.tables],
            "grid": Grid.of(self.experiment.spec.grid).keys() | {"first_guess": self.is_guess},
            "experiments": {name: Grid.of(one.spec.grid).keys() for name, one in self.experiment.members.items()},
            "verdict": self.verdict,
            "warnings": self.warnings,
        }


def _pilot(discrete: Discrete) -> tuple[bool, str | None]:
    """Tell whether one throwaway forward path survives, and return the warning that it gives rise to.

    Unknowns are at the truth, as far as that is given, and else at the medians of their priors.
    """
    model, prior = discrete.model, discrete.prior
    unknowns = prior.typical | given_truth(discrete.problem.simulation, prior)
    path, found = trial(model.at(unknowns))
    if found is None:
        return False, explanation(FailedPath("a trial path", discrete, path, unknowns))
    is_misleading = found.rate > UNSTABLE and bool(nonlinear_terms(model.drift))
    steps = refined(discrete, unknowns).steps if is_misleading else found.steps
    warning = step_warning(found.rate, steps, discrete.grid)
    return True, f"with {values_of(prior, unknowns)}, {warning}" if warning and unknowns else warning


def _needs(experiment: Experiment, commands: Collection[Command], warnings: list[str]) -> dict[str, budget.Needs]:
    """Return the memory and disk of the commands that can run the experiment."""
    found = {}
    for command in commands:
        try:
            command.check_form(experiment)
            for one in experiment.each.values():
                command.check(one.spec)
        except Fault:
            continue
        needs = found[command.name] = command.needs(experiment, available_cores())
        try:
            budget.check_memory(needs)
            budget.check_disk(needs, Path("runs", "result.h5"))
        except Fault as fault:
            warnings.append(f"{command.name}: {dotted(fault.key)}: {fault}")
    return found


def preflight(experiment: Experiment, commands: Collection[Command]) -> Preflight:
    is_guess = experiment.is_open
    try:
        if is_guess:
            bridge = next(command for command in commands if command.name == "bridge")
            experiment = with_chosen_grids(bridge, experiment, "numba", is_checked=False)
        for_each(experiment.each, lambda one: budget.check_room_to_build(one.spec))
        study = study_of(experiment)
        study.each(check_exact_observations)
        warnings, pilots, findings = experiment.warnings(study.cautions()), study.each(_pilot), study.each(findings_of)
    except Fault as fault:
        raise experiment.origins.report([fault]) from None
    for (key, member), (runs, warning) in zip(study.members.items(), pilots, strict=True):
        found = [warning] if warning else []
        if runs and not is_guess:
            found += grid_warnings(check_noise_free(member, "numpy", binding=not member.problem.simulation))
        warnings += [f"{dotted(key)}: {text}" if key else text for text in found]
    runnable, needs = all(runs for runs, _ in pilots), _needs(experiment, commands, warnings)
    return Preflight(worst_findings(findings), needs, warnings, runnable, experiment, is_guess)
