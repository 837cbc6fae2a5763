"""The one way from a problem to the engine."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ..config.faults import OBSERVATION, renamed
from ..config.specs.grid import SECOND_ORDER
from ..engine.arrays import Floats
from ..engine.model import Model
from ..engine.observation import Observation
from ..engine.priors import Unknowns
from ..engine.quantities import Quantities
from ..engine.target import Part, Target
from ..problem.problem import Problem
from .distribution import labelled
from .grid import Grid
from .instruments import Cells, Instrument, cells_of, combined
from .model import build_model
from .observation import build_observation, check_exact_values, without_lost_noise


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
    instruments: tuple[Instrument, ...]  # with zeros for values that are still to be simulated
    truth: Simulated | None = None  # once they have been

    @cached_property
    def observation(self) -> Observation | None:
        return combined([instrument.observation for instrument in self.instruments]) if self.instruments else None

    @cached_property
    def quantities(self) -> Quantities | None:
        return Quantities(self.problem.quantities, self.model.space) if self.problem.quantities else None

    @property
    def cells(self) -> list[Cells]:
        """Return the place of each instrument in the table of `observation`."""
        return cells_of([instrument.observation for instrument in self.instruments])[1] if self.instruments else []

    def target(self, guiding: str = "discrete", backend: str = "numba") -> Target:
        return Target(self.prior, (Part(self.model, self.observation),), guiding, backend)

    def on(self, grid: Grid) -> "Discrete":
        return self if grid == self.grid else discretise(self.problem, grid)


def check_exact_observations(discrete: Discrete, all_present: bool = False) -> None:
    """Refuse exact values that have no density, in one instrument or in all together."""
    each = [(instrument.data.key, instrument.observation) for instrument in discrete.instruments]
    for key, observation in (
        each + [(each[-1][0], discrete.observation)] * (len(each) > 1) if discrete.observation else ()
    ):
        with renamed(OBSERVATION, key):
            check_exact_values(discrete.prior, discrete.model, observation, discrete.problem.clock, all_present)


def discretise(problem: Problem, grid: Grid) -> Discrete:
    """Raise a `Fault` for whatever is wrong with the problem that only a grid shows."""
    model, prior, linear = build_model(problem, grid)
    grid = grid._replace(linear=linear) if grid.scheme == SECOND_ORDER else grid
    placed, instruments = [(data, data.measurements.on(problem, grid.times_or_steps)) for data in problem.data], []
    prior = labelled(prior, problem.parameters, placed) if placed else prior
    for data, readings in placed:
        with renamed(OBSERVATION, data.key):
            observation = build_observation(problem, data, readings, model, prior)
        observation = without_lost_noise(observation, model, prior) if data.has_values else observation
        instruments.append(Instrument(data, readings, observation))
    return Discrete(problem, grid, prior, model, tuple(instruments))
