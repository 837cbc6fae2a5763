"""The one way from a problem to the engine."""

from dataclasses import dataclass
from typing import NamedTuple

from ..config.specs.grid import SECOND_ORDER
from ..engine.arrays import Floats
from ..engine.model import Model
from ..engine.observation import Observation
from ..engine.priors import Unknowns
from ..engine.target import Part, Target
from ..problem.problem import Problem
from .distribution import labelled
from .grid import Grid
from .model import build_model
from .observation import build_observation, without_lost_noise


class Simulated(NamedTuple):
    path: Floats  # (N + 1, D)
    unknowns: Floats  # (P,)
    values: Floats  # (times, k)


@dataclass(frozen=True)
class Discrete:
    """A problem on one grid."""

    problem: Problem
    grid: Grid  # with `linear` settled
    prior: Unknowns  # with an unknown for each label, and no mass on a negative diffusivity
    model: Model
    observation: Observation | None  # with zeros for values that are still to be simulated
    truth: Simulated | None = None  # once they have been

    def target(self, guiding: str = "discrete", backend: str = "numba") -> Target:
        return Target(self.prior, (Part(self.model, self.observation),), guiding, backend)

    def on(self, grid: Grid) -> "Discrete":
        return self if grid == self.grid else discretise(self.problem, grid)

    def unconditioned(self, backend: str) -> Target:
        """Return the target without any data, whose paths are those of the equation alone."""
        return Target(self.prior, (Part(self.model),), backend=backend)


def discretise(problem: Problem, grid: Grid) -> Discrete:
    """Raise a `Fault` for whatever is wrong with the problem that only a grid shows."""
    model, prior, linear = build_model(problem, grid)
    grid = grid._replace(linear=linear) if grid.scheme == SECOND_ORDER else grid
    if (data := problem.data) is None:
        return Discrete(problem, grid, prior, model, None)
    readings = data.measurements.on(problem, grid.times_or_steps)
    prior = labelled(prior, problem.parameters, data, readings)
    observation = build_observation(problem, readings, model, prior)
    if data.has_values:
        observation = without_lost_noise(observation, model, prior)
    return Discrete(problem, grid, prior, model, observation)
