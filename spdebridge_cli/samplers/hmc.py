"""Hamiltonian Monte Carlo on the innovations and the unknowns, with fixed settings."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..engine.arrays import Floats
from ..engine.noise import draw_seeds
from ..engine.protocol import Engine
from .chain import chance
from .engines import UNCENTRED, Centring, Engines
from .sampler import Draw, Info
from .starts import Realisation, position_at
from .trajectory import (
    FAILED_ENERGY_ERROR,
    QUARTER_TURN,
    Point,
    Reached,
    draw_of,
    guided_weight,
    jittered,
    jittered_size,
    leapfrog,
    point_at,
    retried,
)


@dataclass
class HmcState:
    """The position of a chain, and the settings with which it moves."""

    starts: list[Realisation] = field(default_factory=list)  # if there are any, a stage begins from the first
    point: Point | None = None
    centring: Centring = UNCENTRED
    step: float = 0.1
    length: float = math.inf  # mean number of steps; until it has been tuned, a quarter turn
    component: int = 0  # of a mixture

    def tuning(self) -> dict[str, float | Floats]:
        centring = {"centring": self.centring.share, "observed_only": self.centring.observed_only}
        return {"step_size": self.step, "steps": self.mean_steps(), **centring}

    def mean_steps(self) -> float:
        return self.length if self.length < math.inf else float(np.clip(QUARTER_TURN / self.step, 1, 32))


class Hmc:
    """The `Kernel` that makes the draws. Warm-up builds on its parts; see `warmup.adaptive_hmc`."""

    def __init__(self, engines: Engines, is_kept: bool = True) -> None:
        self.engines, self.target, self.is_kept = engines, engines.target, is_kept  # warm-up's draws are not

    def engine(self, state: HmcState) -> Engine:
        return self.engines.get(state.component, state.centring)

    def log_weight(self, state: HmcState, point: Point) -> float:
        """Return the point's log Psi without centring. The engine must hold the point's sweep."""
        return guided_weight(self.engine(state), self.engines.get(state.component), point)

    def draw(self, state: HmcState) -> Draw:
        assert state.point is not None
        if not self.is_kept:
            return Draw(np.zeros(0), np.zeros(0), None, np.zeros(0), math.nan)
        return draw_of(self.target, self.engine(state), self.log_weight(state, state.point))

    def restart(self, state: HmcState, rng: np.random.Generator) -> Info:
        """Move the chain to the next of its starts, or to a new guided path if it has none."""
        start, mixture = state.starts.pop(0) if state.starts else None, self.engines.mixture
        state.component = int(mixture.log_weights(start.z).argmax()) if mixture and start else 0
        engine, guided = self.engine(state), self.engines.get(state.component)
        w = position_at(engine if start else guided, start, rng)
        state.point = point_at(engine, w if start or engine is guided else guided.position_for(engine, w))
        return Info(self.draw(state), 3)

    def move(self, state: HmcState, rng: np.random.Generator) -> tuple[Info, float]:
        """Make one iteration, and also return the `success` of its first trajectory."""
        assert state.point is not None
        engine, seeds = self.engine(state), draw_seeds(rng)
        h, steps = jittered_size(state.step, rng), jittered(state.mean_steps(), rng)
        (end,) = leapfrog(engine, state.point, engine.normals(seeds), h, [steps])
        success, moved = end.success, rng.random() < chance(-end.error)
        if not moved and end.error > FAILED_ENERGY_ERROR:
            second = retried(engine, state.point, engine.normals(seeds), h, end, steps)
            end, moved = second._replace(steps=end.steps + second.steps), rng.random() < chance(-second.error)
        return self.conclude(state, rng, end, moved), success

    def _jump(self, state: HmcState, rng: np.random.Generator, k: int, log_ratio: float = 0.0) -> int:
        """Make a Metropolis move to the same position under component k, and return its sweeps: 2 only if accepted.

        The unknowns keep their standardised values, and so move to the corresponding point of that component. With
        exact guides, this is a move on their marginal posterior. `log_ratio` is that of the proposal probabilities.
        """
        assert state.point is not None
        engines, w = self.engines, state.point.w
        if k == state.component or not 0 <= k < len(engines.components):
            return 0
        log_weight = (engine := engines.get(k, state.centring)).sweep(w, record=True)
        log_ratio += (
            log_weight + engines.log_constant(k) - state.point.log_weight - engines.log_constant(state.component)
        )
        if rng.random() >= chance(log_ratio):
            return 1
        state.component, state.point = k, Point(w, log_weight, engine.gradient())
        return 2

    def conclude(self, state: HmcState, rng: np.random.Generator, end: Reached, moved: bool) -> Info:
        """Go to a trajectory's end if it was accepted. In a mixture, then try a neighbouring component, and any one."""
        jumps = []
        if moved:
            state.point = end.point
        if mixture := self.engines.mixture:  # each component has a separate work space, which keeps its last sweep
            jumps.append(self._jump(state, rng, state.component + 2 * int(rng.integers(2)) - 1))
            k = int(rng.choice(len(mixture.proposal), p=mixture.proposal))
            jumps.append(self._jump(state, rng, k, math.log(mixture.proposal[state.component] / mixture.proposal[k])))
        return Info(
            self.draw(state) if moved or 2 in jumps else None,
            2 * end.steps + sum(jumps),
            diverged=end.error == math.inf,
        )

    def enter(self, state: HmcState | None, rng: np.random.Generator) -> tuple[HmcState, Info]:
        state = state or HmcState()
        if state.point is None or state.starts:
            return state, self.restart(state, rng)
        self.engine(state).sweep(state.point.w, record=True)
        return state, Info(self.draw(state), 1)

    @np.errstate(all="ignore")  # a diverging trajectory overflows, and is rejected
    def step(self, state: HmcState, rng: np.random.Generator, iteration: int) -> Info:
        return self.move(state, rng)[0]
