"""What a stage of warm-up is, and what all stages of a run share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Generic

import numpy as np

from ...engine.guides.linearisation import nonlinear_terms
from ...engine.target import Target
from ..engines import Centring, Engines
from ..sampler import Handover, Kernel, Plan, State

SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)  # of centring
NEARLY_EXACT = 0.5  # a spread of log Psi below which centring has nothing to gain
SHORTEST_FOR_PATTERNS = 100  # iterations of warm-up


@dataclass(frozen=True)
class Tempering:
    """What is left out is found."""

    always: bool = False
    levels: int | None = None
    weakest: float | None = None


@dataclass
class Context:
    target: Target
    warmup: int  # iterations, without those that build a ladder
    chains: int
    centring: float | None
    tempering: Tempering | None
    engines: Callable[[Plan], Engines]

    @property
    def fields(self) -> int:
        return len(self.target.model.space.fields)

    def centrings(self, plan: Plan) -> list[Centring]:
        """Return the centrings that are worth a trial."""
        part, *others = parts = self.target.parts
        # The continuous guide's weight is not exact, so F cannot move into it.
        if all(each.model.amplitude for each in parts):  # the engine then holds nothing back
            return [Centring(0.0)]
        is_pointless = self.target.guiding == "continuous" or plan.choice.spread < NEARLY_EXACT
        if self.centring is not None or is_pointless or not plan.tries_centring:
            return [Centring(self.centring or 0.0)]
        observed = part.observation.projected_modes if part.observation and not others else None
        is_partial = observed is not None and len(observed) < part.model.basis.modes
        return [*map(Centring, SHARES), *([Centring(1.0, observed_only=True)] if is_partial else [])]

    @property
    def looks_for_patterns(self) -> bool:
        if len(self.target.parts) > 1:
            return False
        model = self.target.model
        can_tell = self.chains > 1 and self.warmup >= SHORTEST_FOR_PATTERNS and self.target.guiding != "continuous"
        return self.tempering is not None and can_tell and not self.target.prior and bool(nonlinear_terms(model.drift))


class Stage(ABC, Generic[State]):
    """It is only offered chains whose states are of its `state_type`."""

    state_type: type[State]
    activity: ClassVar[str] = "warm-up"

    def __init__(self, context: Context) -> None:
        self.context, self.target = context, context.target

    @abstractmethod
    def start(self, plan: Plan) -> Plan | None:
        """Return the plan with this stage's end, or None to skip the stage. It begins at `plan.begin`."""

    @abstractmethod
    def kernel(self, plan: Plan) -> Kernel[State]:
        """Return what each chain does during this stage."""

    def finish(self, plan: Plan, states: list[State], rng: np.random.Generator) -> Handover:
        """Learn from all chains."""
        return Handover(plan, states)

    def repeats(self, plan: Plan, states: list[State]) -> bool:
        """Tell whether to run again, after `finish`."""
        return False
