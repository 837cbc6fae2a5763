"""Hamiltonian Monte Carlo in function space (Beskos, Pinski, Sanz-Serna and Stuart, 2011), on the innovations.

Warm-up has three parts: the approach to equilibrium; a trial of centrings and trajectory lengths; and the tuning of
the step size for the winner.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from ..engine.arrays import Floats
from ..engine.noise import draw_seeds
from .adaptation import StepTuner, draws_per_sample
from .chain import Draw, Info, chance
from .target import Target, first_path

SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)
FINALISTS = 2  # centrings that go on to the second half of the trial
LENGTHS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)  # in steps
ACCEPTANCE = 0.75
DIVERGENCE = 1000  # an error in the energy beyond this ends a trajectory
QUARTER_TURN = math.pi / 2  # the time in which a Gaussian target forgets its start
SHORTEST_TRIAL, LONGEST_TRIAL = 40, 500  # iterations


@dataclass
class Centring:
    share: float
    observed_only: bool = False  # centre just the modes that a projection observes


@dataclass
class Point:
    w: Floats
    log_weight: float
    force: Floats


@dataclass
class HmcState:
    point: Point
    choice: int  # among the centrings
    centring: Centring
    contenders: list[int]
    tuners: list[StepTuner]  # one for each centring
    step: float
    length: float = math.inf  # mean number of steps; until the trial has ended, a quarter turn
    # For each trial trajectory: the centring, and rows of (chance, monitored values) at its start and each length.
    trials: list[tuple[int, Floats]] = field(default_factory=list)

    def tuning(self) -> dict[str, float]:
        centring = {"centring": self.centring.share, "observed_only": self.centring.observed_only}
        return {"step_size": self.step, "steps": self.mean_steps(), **centring}

    def mean_steps(self) -> float:
        return self.length if self.length < math.inf else float(np.clip(QUARTER_TURN / self.step, 1, 32))


class Hmc:
    def __init__(self, target: Target, warmup: int, centring: float | None = None) -> None:
        self.target, self.warmup = target, warmup
        assert target.observation is not None
        observed, modes = target.observation.projected_modes, np.arange(target.model.basis.modes)
        if centring is not None or target.guiding == "continuous":  # whose weight is not exact, so it cannot move F
            self.centrings = [Centring(centring or 0.0)]
        else:
            partial = observed is not None and len(observed) < len(modes)
            self.centrings = [*map(Centring, SHARES), *[Centring(1.0, observed_only=True)] * partial]
        self.guided = target.engine(target.guide())
        seen = np.isin(modes, modes if observed is None else observed)
        shares = (np.where(seen, c.share, 0.0) if c.observed_only else c.share for c in self.centrings)
        self.engines = [self.guided.centred(share) for share in shares]
        first = warmup // 4
        trial = min(warmup // 2, LONGEST_TRIAL)
        self.trial = range(first, first + (trial if trial >= SHORTEST_TRIAL else 0))

    def _point(self, choice: int, w: Floats) -> Point:
        engine = self.engines[choice]
        return Point(w, engine.sweep(w, record=True), engine.gradient())

    def _guided_weight(self, choice: int, point: Point) -> float:
        """log Psi of the last path: the target's density is the same at both images of a path."""
        if not self.centrings[choice].share:
            return point.log_weight
        w = self.engines[choice].innovations_for(self.guided, point.w)
        return point.log_weight + float(np.vdot(w - point.w, w + point.w)) / 2

    def _draw(self, choice: int, point: Point) -> Draw:
        engine = self.engines[choice]
        field = engine.field()
        return Draw(engine.path(), field, self.target.probe(field), self._guided_weight(choice, point))

    def _monitored(self, choice: int, point: Point) -> Floats:
        return np.append(self.target.probe(self.engines[choice].field()), self._guided_weight(choice, point))

    def start(self, rng: np.random.Generator) -> tuple[HmcState, Info]:
        w, _ = first_path(self.guided, rng)
        point = self._point(0, self.guided.innovations_for(self.engines[0], w))
        tuners = [StepTuner(0.1, ACCEPTANCE, QUARTER_TURN) for _ in self.centrings]
        state = HmcState(point, 0, self.centrings[0], list(range(len(tuners))), tuners, tuners[0].step)
        return state, Info(self._draw(0, point), 3)

    def _trajectory(
        self, state: HmcState, rng: np.random.Generator, stops: list[int]
    ) -> Iterator[tuple[int, Point, float]]:
        """The steps taken, the point reached and the error in the energy at each of `stops`, or on diverging."""
        engine, start = self.engines[state.choice], state.point
        h = state.step * rng.uniform(0.7, 1.2)  # against resonance, and for regions that need a shorter step
        w, v, force = start.w.copy(), engine.normals(draw_seeds(rng)), start.force.copy()

        def energy(log_weight: float) -> float:
            return float(np.vdot(w, w) + np.vdot(v, v)) / 2 - log_weight

        initial, kick = energy(start.log_weight), h / 2
        for step in range(1, stops[-1] + 1):
            engine.kick_and_rotate(w, v, force, kick, h)
            log_weight, kick = engine.sweep(w, record=True), h
            if log_weight == -math.inf:
                yield step, start, math.inf
                return
            engine.gradient(force)
            if step in stops:
                engine.kick_and_rotate(w, v, force, kick := h / 2, 0.0)
                error = energy(log_weight) - initial
                yield step, Point(w, log_weight, force), error if error < DIVERGENCE else math.inf
                if not error < DIVERGENCE:
                    return

    def _accept(self, state: HmcState, rng: np.random.Generator, steps: int, end: Point, error: float) -> Info:
        if rng.random() >= chance(-error):
            return Info(None, 2 * steps, diverged=error == math.inf)
        state.point = end
        return Info(self._draw(state.choice, end), 2 * steps)

    def _recentre(self, state: HmcState, choice: int) -> None:
        """Express the same path under another centring, for three sweeps."""
        old = self.engines[state.choice]
        old.sweep(state.point.w, record=True)
        state.point = self._point(choice, old.innovations_for(self.engines[choice], state.point.w))
        state.choice, state.centring, state.step = choice, self.centrings[choice], state.tuners[choice].step

    def _try(self, state: HmcState, rng: np.random.Generator, turn: int) -> Info:
        """One trajectory under the next centring, noting at each length where it would have led."""
        self._recentre(state, state.contenders[turn % len(state.contenders)])
        stops = [length for length in LENGTHS if length == 1 or length * state.step <= 2.2 * QUARTER_TURN]
        rows = np.tile(np.append(0.0, self._monitored(state.choice, state.point)), (1 + len(stops), 1))
        for row, reached in zip(rows[1:], self._trajectory(state, rng, stops), strict=False):
            _, point, error = reached
            if error < math.inf:
                row[:] = chance(-error), *self._monitored(state.choice, point)
        state.tuners[state.choice].update(rows[1 + len(stops) // 2 :, 0].mean())
        state.trials.append((state.choice, rows))
        info = self._accept(state, rng, *reached)
        return info._replace(sweeps=info.sweeps + 3)

    def _ranking(self, state: HmcState) -> list[tuple[int, int]]:
        """Pairs of centring and length, from the fewest sweeps for an effective sample to the most."""
        everything, cost = np.array([rows[0, 1:] for _, rows in state.trials]), {}
        for choice, (i, length) in product(state.contenders, enumerate(LENGTHS, 1)):
            own = [rows for c, rows in state.trials if c == choice]
            pairs = np.array([rows[[0, i]] for rows in own if i < len(rows)])
            if 2 * len(pairs) > len(own):
                draws = draws_per_sample(pairs[:, 0, 1:], pairs[:, 1, 1:], pairs[:, 1, 0], everything)
                cost[choice, length] = draws * (length + 0.5)  # a draw's own work is about one sweep's
        return sorted(cost, key=cost.__getitem__)

    def _choose(self, state: HmcState) -> None:
        choice, state.length = self._ranking(state)[0]
        state.tuners[choice].restart()
        state.trials = []
        self._recentre(state, choice)

    @np.errstate(all="ignore")  # a diverging trajectory overflows, and is rejected
    def step(self, state: HmcState, rng: np.random.Generator, iteration: int) -> Info:
        if iteration in self.trial:
            info = self._try(state, rng, iteration - self.trial.start)
            if iteration == self.trial[len(self.trial) // 2]:
                state.contenders = list(dict.fromkeys(choice for choice, _ in self._ranking(state)))[:FINALISTS]
            if iteration == self.trial[-1]:
                self._choose(state)
                info = info._replace(sweeps=info.sweeps + 3)
            return info
        touring = bool(self.trial) and iteration < self.trial.start  # any one centring may be a poor way in
        if touring:
            self._recentre(state, iteration % len(self.centrings))
        steps = max(1, round(state.mean_steps() * rng.uniform(0.6, 1.4)))
        ((steps, end, error),) = self._trajectory(state, rng, [steps])
        if iteration < self.warmup:
            tuner = state.tuners[state.choice]
            tuner.update(chance(-error))
            state.step = tuner.step if iteration + 1 < self.warmup else tuner.settled
        info = self._accept(state, rng, steps, end, error)
        return info._replace(sweeps=info.sweeps + 3 * touring)
