"""What a sampling command supplies. The driver, the budget and resuming know a command through this alone."""

from abc import ABC, abstractmethod
from typing import ClassVar

from ..analysis.report import Report
from ..config.faults import Fault
from ..config.problem.build import Problem
from ..config.specs.experiment import ExperimentSpec
from ..result import Result
from .budget import Demand
from .job import Job
from .workspace import Records


class Command(ABC):
    name: ClassVar[str]
    section: ClassVar[str]  # its own key under `sampler`
    shared_keys: ClassVar[tuple[str, ...]] = ()  # the other keys under `sampler` that shape its result

    def check(self, spec: ExperimentSpec) -> None:
        """Raise a `Fault` if the command cannot run this experiment. Nothing has been built yet."""
        if spec.observation is None:
            raise Fault("observation", f"`{self.name}` needs this section; add it, or use `forward`")

    def needs_slopes(self, spec: ExperimentSpec) -> bool:
        """Whether the formulas must be differentiated."""
        return False

    @abstractmethod
    def demand(self, spec: ExperimentSpec) -> Demand: ...

    @abstractmethod
    def job(self, spec: ExperimentSpec, problem: Problem, backend: str, records: Records) -> Job: ...

    @abstractmethod
    def describe(self, result: Result, report: Report) -> None:
        """Add the command's own figures and its verdict to the report."""
