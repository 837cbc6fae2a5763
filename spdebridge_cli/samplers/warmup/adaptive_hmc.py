"""HMC that tunes its centring, its number of steps and its step size, and keeps a history for the end of its stage."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np

from ...engine.arrays import Floats
from ...engine.moments import Moments
from ..chain import chance
from ..engines import Centring, Engines
from ..hmc import Hmc, HmcState
from ..sampler import Info
from ..starts import Realisation
from ..step_size import StepTuner
from ..trajectory import QUARTER_TURN, Point, point_at, trajectory
from .autocorrelation import autocorrelation_time

FINALISTS = 2  # centrings that go on to the second half of the trial
LENGTHS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)  # in steps
ACCEPTANCE, ON_A_RIDGE = 0.75, 0.9  # a ridge bends, so its ends need a shorter step than its middle
NEVER = range(0)


class Schedule(NamedTuple):
    """The iterations at which a chain does what."""

    tuning_ends: int
    cycling: range = NEVER  # through the centrings, since any one may be a poor way to equilibrium
    trial: range = NEVER  # of centrings and lengths
    restarts: range = NEVER  # from the next of its starts
    keeping: range = NEVER  # its realisation, in the history
    recording: range = NEVER  # the field and the unknowns, in the history


@dataclass
class History:
    """Of one chain in one stage."""

    realisations: list[Realisation] = field(default_factory=list)
    snapshots: Moments | None = None
    z: list[Floats] = field(default_factory=list)
    gradients: list[Floats] = field(default_factory=list)  # of the log density in the whitened unknowns


@dataclass
class AdaptiveState(HmcState):
    choice: int = 0  # among the centrings
    contenders: list[int] = field(default_factory=list)
    tuners: list[StepTuner] = field(default_factory=list)  # one for each centring
    # For each trial trajectory: the centring, and rows of (chance, monitored values) at its start and each length.
    trials: list[tuple[int, Floats]] = field(default_factory=list)
    history: History = field(default_factory=History)

    def frozen(self) -> HmcState:
        return HmcState(self.starts, self.point, self.centring, self.step, self.length, self.component)


class AdaptiveHmc:
    def __init__(self, engines: Engines, centrings: Sequence[Centring], schedule: Schedule) -> None:
        self.hmc, self.engines, self.target = Hmc(engines), engines, engines.target
        self.centrings, self.schedule = centrings, schedule

    def _monitored(self, state: AdaptiveState, point: Point) -> Floats:
        engine = self.hmc.engine(state)
        probes = self.target.snapshots(engine.path())[:, self.target.probe_points]
        return np.concatenate([probes.ravel(), engine.z, [self.hmc.log_weight(state, point)]])

    def _choose(self, state: AdaptiveState, choice: int) -> None:
        state.choice, state.centring, state.step = choice, self.centrings[choice], state.tuners[choice].step

    def _restart(self, state: AdaptiveState, rng: np.random.Generator) -> Info:
        # Centred innovations give their path back without the round-off that unstable dynamics amplify.
        most_centred = max(range(len(self.centrings)), key=lambda i: self.centrings[i].share)
        self._choose(state, most_centred if state.starts else 0)
        return self.hmc.restart(state, rng)

    def enter(self, state: AdaptiveState | None, rng: np.random.Generator) -> tuple[AdaptiveState, Info]:
        state = state or AdaptiveState()
        state.history = History()
        if len(state.tuners) != len(self.centrings):
            acceptance = ON_A_RIDGE if self.engines.approximations[0].trend else ACCEPTANCE
            state.tuners = [StepTuner(state.step, acceptance, QUARTER_TURN) for _ in self.centrings]
        for tuner in state.tuners:
            tuner.restart()
        state.contenders = list(range(len(self.centrings)))
        info = self._restart(state, rng)
        if not self.schedule.cycling and not self.schedule.trial:
            self._recentre(state, 0)
        return state, info

    def _recentre(self, state: AdaptiveState, choice: int) -> int:
        """Express the same path under another centring, and sweep it. Returns the sweeps that this takes."""
        assert state.point is not None
        old, new, same = (
            self.hmc.engine(state),
            self.engines.get(state.component, self.centrings[choice]),
            choice == state.choice,
        )
        old.sweep(state.point.w, record=True)
        if not same:
            state.point = point_at(new, old.position_for(new, state.point.w))
        self._choose(state, choice)
        return 1 if same else 3

    def _try(self, state: AdaptiveState, rng: np.random.Generator, turn: int) -> Info:
        """One trajectory under the next centring, recording at each length where it would have led."""
        sweeps = self._recentre(state, state.contenders[turn % len(state.contenders)])
        assert state.point is not None
        stops = [length for length in LENGTHS if length == 1 or length * state.step <= 2.2 * QUARTER_TURN]
        rows = np.tile(np.append(0.0, self._monitored(state, state.point)), (1 + len(stops), 1))
        ends = trajectory(self.hmc.engine(state), state.point, state.step, stops, rng)
        successes = np.zeros(len(stops))
        for i, (row, end) in enumerate(zip(rows[1:], ends, strict=False)):
            if end.error < math.inf:
                row[:] = chance(-end.error), *self._monitored(state, end.point)
                successes[i] = end.success
        state.tuners[state.choice].update(successes[len(stops) // 2 :].mean())
        state.trials.append((state.choice, rows))
        info = self.hmc.accept(state, rng, end)
        return info._replace(sweeps=info.sweeps + sweeps)

    def _ranking(self, state: AdaptiveState) -> list[tuple[int, int]]:
        """Pairs of centring and length, from the fewest sweeps for an effective sample to the most."""
        everything, cost = np.array([rows[0, 1:] for _, rows in state.trials]), {}
        field_of = np.tile(self.target.probe_points // self.target.model.basis.points, len(self.target.probe_steps))
        for choice, (i, length) in product(state.contenders, enumerate(LENGTHS, 1)):
            own = [rows for c, rows in state.trials if c == choice]
            pairs = np.array([rows[[0, i]] for rows in own if i < len(rows)])
            if 2 * len(pairs) > len(own):
                draws = autocorrelation_time(pairs[:, 0, 1:], pairs[:, 1, 1:], pairs[:, 1, 0], everything, field_of)
                cost[choice, length] = draws * (length + 0.5)  # a draw's own work is about one sweep's
        return sorted(cost, key=cost.__getitem__)

    def _in_trial(self, state: AdaptiveState, rng: np.random.Generator, iteration: int) -> Info:
        trial = self.schedule.trial
        info = self._try(state, rng, iteration - trial.start)
        if iteration == trial[len(trial) // 2]:
            state.contenders = list(dict.fromkeys(choice for choice, _ in self._ranking(state)))[:FINALISTS]
        if iteration == trial[-1]:
            choice, state.length = self._ranking(state)[0]
            state.tuners[choice].restart()
            state.trials = []
            return info._replace(sweeps=info.sweeps + self._recentre(state, choice))
        return info

    def _move(self, state: AdaptiveState, rng: np.random.Generator, iteration: int) -> Info:
        sweeps = self._restart(state, rng).sweeps if iteration in self.schedule.restarts else 0
        if iteration in self.schedule.cycling and len(self.centrings) > 1:
            sweeps += self._recentre(state, iteration % len(self.centrings))
        end, tuner = self.hmc.propose(state, rng), state.tuners[state.choice]
        tuner.update(end.success)
        state.step = tuner.step if iteration + 1 < self.schedule.tuning_ends else tuner.settled
        info = self.hmc.accept(state, rng, end)
        return info._replace(sweeps=info.sweeps + sweeps)

    def _record(self, state: AdaptiveState, iteration: int, is_swept: bool) -> int:
        assert state.point is not None
        engine, history = self.hmc.engine(state), state.history
        if not is_swept:
            engine.sweep(state.point.w)
        if iteration in self.schedule.keeping:
            history.realisations.append(Realisation(engine.path(), engine.z.copy()))
        if iteration in self.schedule.recording:
            snapshots = self.target.snapshots(engine.path())
            history.snapshots = history.snapshots or Moments.empty(*snapshots.shape)
            history.snapshots.add(0.0, snapshots)
            if len(engine.z):
                history.z.append(engine.z.copy())
                history.gradients.append(engine.whitened(state.point.force) - engine.whitened(state.point.w))
        return 0 if is_swept else 1

    @np.errstate(all="ignore")  # a diverging trajectory overflows, and is rejected
    def step(self, state: AdaptiveState, rng: np.random.Generator, iteration: int) -> Info:
        info = (self._in_trial if iteration in self.schedule.trial else self._move)(state, rng, iteration)
        if iteration in self.schedule.keeping or iteration in self.schedule.recording:
            return info._replace(sweeps=info.sweeps + self._record(state, iteration, info.draw is not None))
        return info
