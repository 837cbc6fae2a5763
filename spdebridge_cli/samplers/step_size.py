"""The adaptation of a step size, which ends with warm-up."""

import math
from dataclasses import dataclass


@dataclass
class StepTuner:
    """A Robbins-Monro iteration on the logarithm of a step size, towards a target rate of acceptance."""

    step: float
    acceptance: float
    largest: float = math.inf
    updates: int = 0
    log_average: float = 0.0

    def update(self, chance: float) -> None:
        """Lengthen the step if the last acceptance probability was above the target, and shorten it if below."""
        self.updates += 1
        gain = 2 / (self.updates + 1) ** 0.6
        self.step = min(self.largest, self.step * math.exp(gain * (chance - self.acceptance)))
        self.log_average += (math.log(self.step) - self.log_average) * min(1, 4 / self.updates)

    def restart(self) -> None:
        """Forget the past, which was spent far from equilibrium or under other settings."""
        self.step, self.updates = self.settled, min(self.updates, 10)

    @property
    def settled(self) -> float:
        """Return the step to keep after tuning: a geometric mean in which the later steps count most."""
        return min(self.largest, math.exp(self.log_average)) if self.updates else self.step
