"""Defines what a sampling command supplies. The driver, the budget and resuming know a command through this alone."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

from ..config.experiment import Experiment
from ..config.faults import Fault, Key
from ..config.specs.experiment import ExperimentSpec
from ..config.specs.spde import parameters_of
from ..discretisation.grid import Grid
from ..discretisation.study import Study
from ..engine.moments import Moments
from ..problem.equation import equations_of
from ..refinement.check import GridCheck, check_noise_free
from ..refinement.choice import Purpose
from ..reports.report import Report
from ..storage.records import Records
from ..storage.result import Result
from .budget import Demand, Needs, needs, total_needs
from .job import Job


def require_known(spec: ExperimentSpec, what: str) -> None:
    for name in spec.spde.functions or ():
        cure = "estimate it with `bridge` and its default sampler, or give it as a table"
        raise Fault(("spde", "functions", name), f"is unknown, and {what} cannot take unknowns; {cure}")
    if names := parameters_of(spec.spde).unknowns.names:
        flags = " ".join(f"--set spde.parameters.{name}=VALUE" for name in names)
        cure = f"fix them with {flags}, or estimate them with `bridge` and its default sampler"
        raise Fault(("spde", "parameters", names[0]), f"has a prior, and {what} cannot take unknowns; {cure}")


def require_plain_noise(spec: ExperimentSpec, what: str, cure: str, additive: bool = True) -> None:
    for equation in equations_of(spec.spde) if additive else ():
        if equation.amplitude.tree != 1:
            raise Fault(equation.amplitude.key, f"{what} cannot take noise with an amplitude; {cure}")
    for key, given in spec.instruments.items():
        if given.likelihood:
            raise Fault((*key, "likelihood"), f"{what} cannot take a likelihood; {cure}")
        if given.correlation:
            raise Fault((*key, "correlation"), f"{what} cannot take correlated errors; {cure}")
        if given.readings.censored is not None:
            raise Fault((*key, "values"), f"{what} cannot take censored values; {cure}")


def check_guiding(spec: ExperimentSpec) -> None:
    if spec.sampler.guiding == "continuous":
        require_plain_noise(spec, "`guiding: continuous`", "remove sampler.guiding")
        require_known(spec, "`guiding: continuous`")
        if any(equation.held for equation in equations_of(spec.spde)):
            raise Fault("sampler.guiding", "`continuous` is the paper's guide, which has no held ends; remove this key")


class Command(ABC):
    name: ClassVar[str]
    section: ClassVar[str]  # its own key under `sampler`
    shared_keys: ClassVar[tuple[str, ...]] = ()  # the other keys under `sampler` that shape its result
    size_key: ClassVar[str] = "draws"  # the key in that section that sets the size of a run
    takes_several: ClassVar[bool] = False  # experiments, and instruments

    def purpose(self, spec: ExperimentSpec) -> Purpose:
        """Return what an open grid is chosen for."""
        return Purpose.PATHS

    def takes_gradients(self, spec: ExperimentSpec) -> bool:
        return False

    def check_grids(self, study: Study, job: Job, fields: list[Moments], backend: str) -> list[GridCheck]:
        """Return the check of each experiment's grid for a finished job."""
        return study.each(lambda member: check_noise_free(member, backend, binding=member.truth is None))

    def check_form(self, experiment: Experiment) -> None:
        """Raise a `Fault` if the command cannot take so many experiments or instruments."""
        for key, is_there in (("experiments", experiment.members), ("observations", experiment.spec.observations)):
            if is_there and not self.takes_several:
                raise Fault(key, f"`{self.name}` takes only one; give it a file with one, or use `bridge` or `forward`")

    def check(self, spec: ExperimentSpec) -> None:
        """Raise a `Fault` if the command cannot run this experiment. Nothing has been built yet."""
        if not spec.instruments:
            raise Fault("observation", f"`{self.name}` needs this section; add it, or use `forward`")

    def may_change(self, key: Key, old: Any, new: Any) -> bool:
        """Return whether a run may be resumed with this key changed."""
        return key == ("sampler", self.section, "draws") and new > old

    def check_changes(self, identity: Mapping[str, Any], spec: ExperimentSpec) -> None:  # noqa: B027
        """Raise a `Fault` if the changes that `may_change` lets pass, from a run with this identity, will not do."""

    def resumed_grid(self, identity: Mapping[str, Any], spec: ExperimentSpec, backend: str) -> Grid:
        """Return the grid with which a run of this identity goes on, for the keys that the file leaves open."""
        return Grid.from_keys(identity["grid"])

    def prepare(self, experiment: Experiment) -> Experiment:
        """Read what the command takes from other files."""
        return experiment

    def adapted(self, spec: ExperimentSpec, study: Study) -> Study:
        """Return the problem as the command sees it."""
        return study

    def needs(self, experiment: Experiment, workers: int) -> Needs:
        specs, key = [one.spec for one in experiment.each.values()], f"{self.section}.{self.size_key}"
        return total_needs([needs(spec, self.demand(spec), key, workers) for spec in specs], workers)

    @abstractmethod
    def demand(self, spec: ExperimentSpec) -> Demand: ...

    @abstractmethod
    def job(self, spec: ExperimentSpec, study: Study, backend: str, records: Records) -> Job: ...

    @abstractmethod
    def describe(self, result: Result, report: Report) -> None:
        """Add the command's own figures and its verdict to the report."""
