"""Replica exchange on the strength of F, for a multimodal posterior.

Each chain has a replica at every level of a ladder. Where F is weak a replica moves freely between posterior modes, and
swaps carry new ones up to full strength. Even and odd pairs swap in turn (Syed, Bouchard-Cote, Deligiannidis and
Doucet, 2022). Replicas keep most of their velocity between short trajectories, and take it along when they swap.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from ..engine.arrays import Floats
from ..engine.noise import draw_seeds
from ..engine.protocol import Engine
from ..engine.target import Target
from .chain import chance
from .sampler import Info, Plan
from .starts import Realisation, position_at
from .step_size import StepTuner
from .trajectory import QUARTER_TURN, Point, draw_of, guided_weight, leapfrog, point_at

TARGET_ACCEPTANCE = 0.85  # high, since a rejection turns the velocity round
MOST_TRAJECTORY_STEPS = 4
TRAJECTORY_TIME = 1.2  # steps times step size, if that takes no more than the most steps
VELOCITY_RENEWAL_RATE = 0.16  # per unit of a trajectory's time
ITERATIONS_PER_SNAPSHOT = 25
NEITHER, RISING, FALLING = range(3)  # a replica's heading, by which end of the ladder it saw last


@dataclass
class Replica:
    point: Point
    velocity: Floats
    heading: int = NEITHER


@dataclass
class LadderState:
    """The state of one chain. Its lists run from the weakest level to full strength."""

    origin: Realisation | None  # the chain's state at full strength, before any ladder
    starts: list[Realisation | None]  # for each level, where the next stage begins
    steps: Floats  # the step size at each level
    replicas: list[Replica] = field(default_factory=list)
    tuners: list[StepTuner] = field(default_factory=list)
    swaps: Floats = field(default_factory=lambda: np.zeros((3, 0)))  # by pair: summed attempts, chances, -log ratios
    round_trips: int = 0
    snapshots: list[Floats] = field(default_factory=list)  # of the weakest level, for the end of the stage

    def tuning(self) -> dict[str, float | Floats]:
        step, rates = float(self.steps[-1]), self.swaps[1] / self.swaps[0].clip(1)
        return {"step_size": step, "steps": _length(step), "swap_rate": rates, "round_trips": self.round_trips}


def _length(step: float) -> int:
    """Return the number of steps in a trajectory with this step size."""
    return min(MOST_TRAJECTORY_STEPS, math.ceil(TRAJECTORY_TIME / step))


def graded_centring(target: Target, z: Floats, strength: float) -> Floats:
    """Return the centring of each basis mode, for a level with this strength of F.

    A replica moves fastest between posterior modes when only the slowly decaying basis modes, which remember the start,
    are centred. What is held back falls more slowly than the strength, which keeps neighbouring levels alike. The
    constants were fitted on Allen-Cahn.
    """
    model = target.model_at(z)
    decay = model.by_mode(model.decay).reshape(len(model.space.fields), -1)
    slowest = decay[:, : model.basis.modes].min(axis=1, keepdims=True)
    memory = np.exp(-(decay - slowest).clip(0) * model.duration / 2).ravel()
    return np.asarray(memory * min(1, 0.75 * (0.3 + 0.55 * strength) / max(strength, 0.1)))


class Ladder:
    """The `Kernel` that swaps neighbouring replicas, and then moves each by HMC. Draws come from the top level."""

    def __init__(self, target: Target, guided: Engine, plan: Plan, centring: float | None) -> None:
        self.target, self.guided, self.plan = target, guided, plan
        z = plan.choice.approximation.z
        shares = (graded_centring(target, z, strength) if centring is None else centring for strength in plan.strengths)
        self.engines = [guided.varied(share, strength) for share, strength in zip(shares, plan.strengths, strict=True)]

    def _draw_info(self, state: LadderState, sweeps: int, diverged: bool = False) -> Info:
        """Return the draw at full strength. That level's engine must hold its replica's sweep."""
        engine, point = self.engines[-1], state.replicas[-1].point
        return Info(draw_of(self.target, engine, guided_weight(engine, self.guided, point)), sweeps, diverged)

    def _count_afresh(self, state: LadderState) -> None:
        state.swaps, state.round_trips = np.zeros((3, len(self.engines) - 1)), 0

    def enter(self, state: LadderState | None, rng: np.random.Generator) -> tuple[LadderState, Info]:
        assert state is not None, "the stage before makes the state"
        for engine, start, step in zip(self.engines, state.starts, state.steps, strict=True):
            point = point_at(engine, position_at(engine, start, rng))
            state.replicas.append(Replica(point, engine.normals(draw_seeds(rng))))
            state.tuners.append(
                StepTuner(float(step), TARGET_ACCEPTANCE, QUARTER_TURN, updates=10, log_average=math.log(step))
            )
        state.starts = []
        self._count_afresh(state)
        return state, self._draw_info(state, 3 * len(self.engines))

    def _swap(self, state: LadderState, low: int, rng: np.random.Generator) -> int:
        """Propose to swap the replicas at the levels `low` and `low + 1`, and return the number of sweeps.

        The levels share a work space, so of the two sweeps that decide, only the later can be reused for a gradient.
        """
        (weak, strong), (below, above) = self.engines[low : low + 2], state.replicas[low : low + 2]
        down, up = weak.sweep(above.point.w), strong.sweep(below.point.w, record=True)
        log_ratio = down + up - below.point.log_weight - above.point.log_weight
        state.swaps[:, low] += 1, chance(log_ratio), min(-log_ratio, 1e4) if math.isfinite(log_ratio) else 0
        if rng.random() >= chance(log_ratio):
            return 2
        below.point = Point(below.point.w, up, strong.gradient())
        above.point = point_at(weak, above.point.w)
        state.replicas[low : low + 2] = above, below
        return 5

    def _move(self, state: LadderState, level: int, rng: np.random.Generator, tuning: bool) -> tuple[int, bool, bool]:
        """Move one replica by HMC. Return the sweeps, whether the move was accepted, and whether it diverged."""
        engine, replica, step = self.engines[level], state.replicas[level], float(state.steps[level])
        length = _length(step)
        renewed = math.sqrt(-math.expm1(-2 * VELOCITY_RENEWAL_RATE * length * step))
        replica.velocity = engine.perturb(replica.velocity, renewed, draw_seeds(rng))
        velocity = replica.velocity.copy()
        (end,) = leapfrog(engine, replica.point, velocity, step * rng.uniform(0.8, 1.2), [length])
        if tuning:
            state.tuners[level].update(end.success)
            state.steps[level] = state.tuners[level].step
        accepted = rng.random() < chance(-end.error)
        if accepted:
            replica.point, replica.velocity = end.point, velocity
        else:
            replica.velocity *= -1
        return 2 * end.steps, accepted, end.error == math.inf

    def _count_trips(self, state: LadderState) -> None:
        """Count a round trip when a replica is back at full strength after a visit to the weakest level."""
        weakest, strongest = state.replicas[0], state.replicas[-1]
        weakest.heading = RISING if weakest.heading != NEITHER else NEITHER
        state.round_trips += strongest.heading == RISING
        strongest.heading = FALLING

    def _realisation(self, state: LadderState, level: int) -> Realisation:
        self.engines[level].sweep(state.replicas[level].point.w)
        return Realisation(self.engines[level].path(), self.engines[level].z.copy())

    def _record(self, state: LadderState, done: int, length: int) -> int:
        """Record what is due after `done` of a stage's `length` iterations, and return the number of sweeps."""
        sweeps = 0
        if done == length // 4:  # the replicas have settled in
            self._count_afresh(state)
        if done >= length // 4 and done % ITERATIONS_PER_SNAPSHOT == 0:
            state.snapshots.append(self.target.snapshots(self._realisation(state, 0).path))
            sweeps += 1
        if done == length:
            state.starts = [self._realisation(state, level) for level in range(len(self.engines))]
            sweeps += len(self.engines)
        return sweeps

    @np.errstate(all="ignore")  # a diverging trajectory overflows, and is rejected
    def step(self, state: LadderState, rng: np.random.Generator, iteration: int) -> Info:
        plan, before, levels = self.plan, state.replicas[-1], len(self.engines)
        if plan.end is None and iteration == plan.warmup:
            state.steps = np.array([tuner.settled for tuner in state.tuners])
            self._count_afresh(state)
        sweeps = sum(self._swap(state, low, rng) for low in range(iteration % 2, levels - 1, 2))
        self._count_trips(state)
        for level in range(levels):
            spent, accepted, diverged = self._move(state, level, rng, tuning=iteration < plan.warmup)
            sweeps += spent
        if plan.end is not None:
            return Info(None, sweeps + self._record(state, iteration + 1 - plan.begin, plan.end - plan.begin))
        if not accepted and state.replicas[-1] is before:
            return Info(None, sweeps, diverged)
        if not accepted:
            self.engines[-1].sweep(state.replicas[-1].point.w, record=True)
        return self._draw_info(state, sweeps if accepted else sweeps + 1, diverged)
