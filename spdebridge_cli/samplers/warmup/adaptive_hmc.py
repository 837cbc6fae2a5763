"""The HMC kernel of warm-up, which tunes its centring, its number of steps and its step size.

The *centring* is the share of F that is moved from the step into the weight (docs/samplers.md). It changes which
innovations give a path, but not the posterior, so a chain can switch between centrings and keep its path. Each centring
needs a different step size, and so has a `StepTuner` to itself.

A stage of warm-up says by a `Schedule` what happens at which iteration. The tuning stage has three phases:

1. Cycling. The chain makes ordinary HMC moves towards equilibrium, under each centring in turn.
2. The trial. Each iteration runs one long trajectory, and notes where it would have ended after 1, 2, 3, 4, 6, ...
   steps. The squared jumps predict the autocorrelation time of every pair of centring and length. Half way through,
   only the best centrings stay in. At the end, the pair with the fewest sweeps per effective sample wins.
3. The chain makes ordinary moves with that pair, and tunes only the step size.

Earlier stages have no trial. They use the `History` of the chains to rescale the unknowns, or to pick new starts.

Work is counted in sweeps. A gradient counts as one more, so a leapfrog step costs two.
"""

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
from ..trajectory import QUARTER_TURN, TARGET_ACCEPTANCE, Point, point_at, trajectory
from .autocorrelation import autocorrelation_time

FINALIST_CENTRINGS = 2  # go on to the second half of the trial
TRIAL_LENGTHS_IN_STEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
NEVER = range(0)


class Schedule(NamedTuple):
    """The iterations at which a chain does each thing. They count from the start of the run, not of the stage."""

    tuning_ends: int  # the iteration from which the chain has its averaged step size
    cycling: range = NEVER  # it takes the centrings in turn, since any one may be a poor way to equilibrium
    trial: range = NEVER  # it compares centrings and trajectory lengths
    restarts: range = NEVER  # it begins again from the next of its starts
    keeping: range = NEVER  # it adds its whole path to the history
    recording: range = NEVER  # it adds the gradient in the unknowns, or else snapshots of the field, to the history


@dataclass
class History:
    """What one chain has recorded in the current stage, for the stage's `finish` to learn from."""

    realisations: list[Realisation] = field(default_factory=list)
    snapshots: Moments | None = None  # the running mean and variance of the field at the probe times
    gradients: list[Floats] = field(default_factory=list)  # of the log density and of log Psi, in the unknowns


@dataclass
class AdaptiveState(HmcState):
    """The state of an HMC chain, with all that its tuning has learnt so far."""

    choice: int = 0  # the index of the current centring, in `AdaptiveHmc.centrings` and in `tuners`
    contenders: list[int] = field(default_factory=list)  # the indices of the centrings that are still in the trial
    tuners: list[StepTuner] = field(default_factory=list)  # one for each centring
    # For each trial trajectory, the index of its centring and a table of shape (1 + lengths, 1 + monitored values).
    # Row 0 is the start, and row i the point after TRIAL_LENGTHS_IN_STEPS[i - 1] steps. Column 0 is the probability of
    # accepting that point, and the other columns are its monitored values.
    trials: list[tuple[int, Floats]] = field(default_factory=list)
    history: History = field(default_factory=History)

    def frozen(self) -> HmcState:
        """Return the state for sampling, which has the tuned settings and no means to change them."""
        return HmcState(self.starts, self.point, self.centring, self.step, self.length, self.component)


class AdaptiveHmc:
    """A `Kernel` that moves by `Hmc`, and adapts its settings as the schedule says."""

    def __init__(self, engines: Engines, centrings: Sequence[Centring], schedule: Schedule) -> None:
        self.hmc, self.engines, self.target = Hmc(engines, is_kept=False), engines, engines.target
        self.centrings, self.schedule = centrings, schedule

    def _monitored(self, state: AdaptiveState, point: Point) -> Floats:
        """Return the values by which mixing is judged: the field at the probes, the unknowns, and the log weight.

        The engine must hold the point's sweep.
        """
        engine = self.hmc.engine(state)
        probes = self.target.probed(engine.path())
        return np.concatenate([probes.ravel(), engine.z, [self.hmc.log_weight(state, point)]])

    def _use_centring(self, state: AdaptiveState, choice: int) -> None:
        """Switch to a centring and its step size. The caller must bring the point into line; see `_recentre`."""
        state.choice, state.centring, state.step = choice, self.centrings[choice], state.tuners[choice].step

    def _restart(self, state: AdaptiveState, rng: np.random.Generator) -> Info:
        """Move the chain to the next of its starts, or to a new guided path if it has none."""
        # Centred innovations give their path back without the round-off that unstable dynamics amplify.
        most_centred = max(range(len(self.centrings)), key=lambda i: self.centrings[i].share)
        self._use_centring(state, most_centred if state.starts else 0)
        return self.hmc.restart(state, rng)

    def enter(self, state: AdaptiveState | None, rng: np.random.Generator) -> tuple[AdaptiveState, Info]:
        """Begin a stage with an empty history and all centrings in contention. Step sizes carry over if they can."""
        state = state or AdaptiveState()
        state.history = History()
        if len(state.tuners) != len(self.centrings):
            state.tuners = [StepTuner(state.step, TARGET_ACCEPTANCE, QUARTER_TURN) for _ in self.centrings]
        for tuner in state.tuners:
            tuner.restart()
        state.contenders = list(range(len(self.centrings)))
        info = self._restart(state, rng)
        if not self.schedule.cycling and not self.schedule.trial:
            self._recentre(state, 0)
        return state, info

    def _recentre(self, state: AdaptiveState, choice: int) -> int:
        """Express the same path under another centring, sweep it, and return the number of sweeps that this took."""
        assert state.point is not None
        old, new, same = (
            self.hmc.engine(state),
            self.engines.get(state.component, self.centrings[choice]),
            choice == state.choice,
        )
        old.sweep(state.point.w, record=True)
        if not same:
            state.point = point_at(new, old.position_for(new, state.point.w))
        self._use_centring(state, choice)
        return 1 if same else 3

    def _trial_trajectory(self, state: AdaptiveState, rng: np.random.Generator, turn: int) -> Info:
        """Run one trajectory under the next contender, and record where each length would have led.

        The shorter lengths are the beginnings of the longest, so they cost no more sweeps. The chain itself accepts or
        rejects only the last point.
        """
        sweeps = self._recentre(state, state.contenders[turn % len(state.contenders)])
        assert state.point is not None
        # A Gaussian target is back at minus its start after half a turn, so lengths far beyond that are not tried.
        stops = [
            length for length in TRIAL_LENGTHS_IN_STEPS if length == 1 or length * state.step <= 2.2 * QUARTER_TURN
        ]
        # A length that diverges, or is never reached, keeps this row: the start, with no chance of acceptance.
        table = np.tile(np.append(0.0, self._monitored(state, state.point)), (1 + len(stops), 1))
        ends = trajectory(self.hmc.engine(state), state.point, state.step, stops, rng)
        successes = np.zeros(len(stops))
        for i, (row, end) in enumerate(zip(table[1:], ends, strict=False)):
            if end.error < math.inf:
                row[:] = chance(-end.error), *self._monitored(state, end.point)
                successes[i] = end.success
        # The step size is tuned by the longer half of the lengths.
        state.tuners[state.choice].update(successes[len(stops) // 2 :].mean())
        state.trials.append((state.choice, table))
        info = self.hmc.conclude(state, rng, end, rng.random() < chance(-end.error))
        return info._replace(sweeps=info.sweeps + sweeps)

    def _ranking(self, state: AdaptiveState) -> list[tuple[int, int]]:
        """Return the pairs (index of centring, length), from the fewest sweeps per effective sample to the most."""
        all_starts, cost = np.array([table[0, 1:] for _, table in state.trials]), {}
        for choice, (i, length) in product(state.contenders, enumerate(TRIAL_LENGTHS_IN_STEPS, 1)):
            tables = [table for tried, table in state.trials if tried == choice]
            # The start and the end of each trajectory that had this length: (trajectories, 2, 1 + monitored values).
            pairs = np.array([table[[0, i]] for table in tables if i < len(table)])
            if 2 * len(pairs) > len(tables):  # a length counts only if most trajectories included it
                draws_per_ess = autocorrelation_time(
                    pairs[:, 0, 1:], pairs[:, 1, 1:], pairs[:, 1, 0], all_starts, self.target.probe_units
                )
                # The cost is in leapfrog steps. Starting a trajectory and keeping its draw take about two.
                cost[choice, length] = draws_per_ess * (length + 2)
        return sorted(cost, key=cost.__getitem__)

    def _trial_step(self, state: AdaptiveState, rng: np.random.Generator, iteration: int) -> Info:
        """Make one iteration of the trial. Narrow the contenders at its middle, and adopt the winner at its end."""
        trial = self.schedule.trial
        info = self._trial_trajectory(state, rng, iteration - trial.start)
        if iteration == trial[len(trial) // 2]:
            state.contenders = list(dict.fromkeys(choice for choice, _ in self._ranking(state)))[:FINALIST_CENTRINGS]
        if iteration == trial[-1]:
            choice, state.length = self._ranking(state)[0]
            state.tuners[choice].restart()
            state.trials = []
            return info._replace(sweeps=info.sweeps + self._recentre(state, choice))
        return info

    def _ordinary_step(self, state: AdaptiveState, rng: np.random.Generator, iteration: int) -> Info:
        """Make one HMC move and adapt the step size, after any restart or change of centring that is due."""
        sweeps = self._restart(state, rng).sweeps if iteration in self.schedule.restarts else 0
        if iteration in self.schedule.cycling and len(self.centrings) > 1:
            sweeps += self._recentre(state, iteration % len(self.centrings))
        (info, success), tuner = self.hmc.move(state, rng), state.tuners[state.choice]
        tuner.update(success)
        state.step = tuner.step if iteration + 1 < self.schedule.tuning_ends else tuner.settled
        return info._replace(sweeps=info.sweeps + sweeps)

    def _record(self, state: AdaptiveState, iteration: int, is_swept: bool) -> int:
        """Add the current state to the history, and return the number of sweeps that this took.

        `is_swept` says that the engine holds the state's sweep. After a rejection it holds the proposal's instead.
        """
        assert state.point is not None
        engine, history = self.hmc.engine(state), state.history
        if not is_swept:
            engine.sweep(state.point.w)
        if iteration in self.schedule.keeping:
            history.realisations.append(Realisation(engine.path(), engine.z.copy()))
        if iteration in self.schedule.recording and len(engine.z):
            force = engine.whitened(state.point.force)
            history.gradients.append(np.array([force - engine.whitened(state.point.w), force]))
        elif iteration in self.schedule.recording:
            snapshots = self.target.snapshots(engine.path())
            history.snapshots = history.snapshots or Moments.empty(*snapshots.shape)
            history.snapshots.add(0.0, snapshots)
        return 0 if is_swept else 1

    @np.errstate(all="ignore")  # a diverging trajectory overflows, and is rejected
    def step(self, state: AdaptiveState, rng: np.random.Generator, iteration: int) -> Info:
        """Make one iteration in place, and record it if the schedule says so."""
        info = (self._trial_step if iteration in self.schedule.trial else self._ordinary_step)(state, rng, iteration)
        if iteration in self.schedule.keeping or iteration in self.schedule.recording:
            return info._replace(sweeps=info.sweeps + self._record(state, iteration, info.draw is not None))
        return info
