"""What all chains of a run share, and how they come to it.

A run has stages. At the end of each the chains wait for one another, and a pure function of their states makes the
plan for the next. In the last stage nothing passes between them, so their draws are independent.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from ..engine.arrays import Floats
from ..engine.target import Target
from .engines import Engines
from .guide_choice import Choice
from .regions import Region
from .transforms.component import Component


@dataclass
class Estimate:
    """The Laplace fit of the free unknowns."""

    z: Floats  # (optima, P): the highest, and then any others that were seen
    log_density: Floats  # (optima,), up to a constant
    root: Floats  # of the covariance about the highest


@dataclass
class Plan:
    """The settings that all chains share during one stage."""

    choice: Choice
    warmup: int  # the iteration at which the draws begin, as far as is known
    begin: int = 0
    end: int | None = None  # the iterations at which this stage begins and ends; the last has no end
    stage: int = 0  # its index in the sampler's list
    activity: str = "warm-up"  # for the progress line
    strengths: Floats = field(default_factory=lambda: np.ones(1))  # of F at each level of a ladder, rising to 1
    disagreement: float | None = None  # between the chains without a ladder, if it was measured
    components: list[Component] = field(default_factory=list)  # none: the chains move in the engine's own coordinates
    regions: list[Region] = field(default_factory=list)  # the chains must visit these
    estimate: Estimate | None = None  # with unknowns
    weights: dict[str, float] | None = None  # the diagnostics of the importance weights that gave the draws, if any did
    tries_centring: bool = True
    number: int = 0  # counts the plans of a run, so that chains and workers notice a new one


@dataclass
class Draw:
    """What a chain shows of its current state."""

    path: Floats
    z: Floats  # the unknowns
    field: Floats | None  # None: this sampler keeps no mean and sd
    monitored: Floats
    log_weight: float


class Info(NamedTuple):
    """The outcome of one iteration."""

    draw: Draw | None  # None: the chain stays where it is
    sweeps: int
    diverged: bool = False


class Tuned(Protocol):
    """The state of a chain: a dataclass of arrays and numbers."""

    def tuning(self) -> dict[str, float | Floats]: ...


State = TypeVar("State", bound=Tuned)


class Kernel(Protocol[State]):
    def enter(self, state: State | None, rng: np.random.Generator) -> tuple[State, Info]:
        """Begin the plan's stage, from the state that the last one handed over."""

    def step(self, state: State, rng: np.random.Generator, iteration: int) -> Info:
        """Update the state in place."""


class Handover(NamedTuple):
    """What one stage leaves to the next."""

    plan: Plan
    states: Sequence[Tuned | None]
    sweeps: int = 0  # the work of making the plan


class Sampler(ABC, Generic[State]):
    """An algorithm, as a sequence of plans and a kernel for each. Every worker builds one."""

    def __init__(self, target: Target, warmup: int) -> None:
        self.target, self.warmup = target, warmup
        self._latest: tuple[int, Kernel[State]] | None = None
        self._engines: tuple[int, Engines] | None = None

    def engines(self, plan: Plan) -> Engines:
        """Return the engines for the plan. Only the latest are kept."""
        if self._engines is None or self._engines[0] != plan.number:
            earlier = self._engines[1] if self._engines else None
            self._engines = plan.number, Engines(self.target, plan.choice.approximation, plan.components, earlier)
        return self._engines[1]

    @abstractmethod
    def next_stage(self, plan: Plan | None, states: Sequence[State | None], rng: np.random.Generator) -> Handover:
        """Return the next plan and the states for it. Before the first stage, the plan and all states are None."""

    @abstractmethod
    def _kernel(self, plan: Plan) -> Kernel[State]: ...

    def kernel(self, plan: Plan) -> Kernel[State]:
        """Return the kernel for the plan. Only the latest is kept."""
        if self._latest is None or self._latest[0] != plan.number:
            self._latest = None  # its tables may be large
            self._latest = plan.number, self._kernel(plan)
        return self._latest[1]
