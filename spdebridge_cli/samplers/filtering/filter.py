"""The filter's main loop: propagate, weigh, and where the weights degenerate temper them, resample and move."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...engine.arrays import Floats
from ...engine.cost import path_cells
from ...engine.guides.guide import Approximation
from ...engine.moments import Moments
from ...engine.noise import FILTER, stream
from ..calls import Algorithm
from ..proposal import resampled
from .genealogy import Genealogy
from .particles import Forecast, Particles, Propagator, Window
from .prediction import predict
from .segment import data_at

KEPT_SHARE = 0.5  # of the particles that stay effective in a stage of tempering
MOST_TEMPERING_STAGES = 200  # for one observed time; the last takes all the power that is left
TARGET_ACCEPTANCE = 0.35  # for the step size of a move
# A guide is fitted to so many. Whether a value is an outlier turns on the prediction's variance, which they fix to 9%.
PARTICLES_PER_GUIDE_FIT = 256
CELLS_PER_TASK = 2**20  # particles times steps times grid points
FORECAST_STEPS_PER_TASK = 64


class Extinct(Exception):
    """No particle has any weight. The argument is the step."""


@dataclass(frozen=True)
class FilterState:
    """Equally weighted particles, after `done` observed times."""

    done: int
    window: Window | None  # the latest window
    starts: Floats  # each particle's state at the beginning of the next window
    w: Floats  # its innovations from there to the last time
    ends: Floats  # its state at the last time
    genealogy: Genealogy
    beta: float = 0.5  # the Crank-Nicolson step of the moves
    sweeps: int = 0


class Statistics(NamedTuple):
    """How the particles fared at one observed time."""

    log_score: float  # the log density of its values, given all earlier ones
    variance: float  # of the log evidence so far
    ess: float  # of the weights without tempering
    stages: int
    acceptance: float
    ancestors: float  # the effective number of ancestors


class Estimates(NamedTuple):
    """The field over some steps, of which only the last can have data."""

    mean: Floats  # (steps, points)
    variance: Floats
    stored: Floats  # (steps, paths, D)
    failed: int  # forecasts that blew up
    statistics: Statistics | None = None
    predictions: Floats | None = None  # (values, columns)


def _weights(log_weights: Floats) -> Floats:
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights / weights.sum())


def _ess(log_weights: Floats) -> float:
    return float(1 / np.sum(_weights(log_weights) ** 2))


def _rise(log_ratio: Floats, most: float) -> float:
    """Return the rise in the power that leaves `KEPT_SHARE` of the living particles effective."""
    log_ratio = log_ratio[log_ratio > -np.inf]
    wanted, low, high = KEPT_SHARE * len(log_ratio), -60.0, math.log(most)
    if _ess(most * log_ratio) >= wanted:
        return most
    for _ in range(14):
        middle = (low + high) / 2
        low, high = (middle, high) if _ess(math.exp(middle) * log_ratio) >= wanted else (low, middle)
    return math.exp(low)


def _joined(parts: list[Particles]) -> Particles:
    return parts[0] if len(parts) == 1 else Particles._make(map(np.concatenate, zip(*parts, strict=True)))


def _merged(forecasts: list[Forecast]) -> tuple[Estimates, Floats]:
    """Return the estimates from the forecasts of all tasks, and the particles' last states."""
    field, ends = Moments.empty(*forecasts[0].field.mean.shape), np.concatenate([part.end for part in forecasts])
    for part in forecasts:
        field.merge(part.field)
    known = 1.0 if field.log_total > -math.inf else math.nan
    stored, failed = np.concatenate([part.stored for part in forecasts], axis=1), int(np.isnan(ends[:, 0]).sum())
    return Estimates(known * field.mean, known * field.variance, stored, failed), ends


class Filter:
    """The particle filter, as algorithms that yield tasks for the workers.

    Each observed time has a separate random stream, so where a run is interrupted or extended changes nothing.
    """

    def __init__(self, propagator: Propagator, particles: int, moves: int, stored: int, seed: int) -> None:
        self.propagator, self.model = propagator, propagator.model
        self.count, self.moves, self.stored, self.seed = particles, moves, min(stored, particles), seed

    def first_state(self) -> FilterState:
        starts, genealogy = np.tile(self.model.x0, (self.count, 1)), Genealogy(np.zeros((0, self.count), np.int64))
        return FilterState(0, None, starts, starts[:, :0], starts, genealogy)

    def _shares(self, steps: int) -> list[tuple[slice, int]]:
        """Return the particles of each task, and how many of them are stored. Neither depends on the workers."""
        tasks = min(self.count, math.ceil(self.count * path_cells(steps + 1, self.model.space.points) / CELLS_PER_TASK))
        ends = pairwise(i * self.count // tasks for i in range(tasks + 1))
        return [(slice(a, b), b * self.stored // self.count - a * self.stored // self.count) for a, b in ends]

    @property
    def most_tasks(self) -> int:
        steps, lag = self.propagator.steps, self.propagator.lag
        return len(self._shares(max(step - self.propagator.begin(max(0, i - lag)) for i, step in enumerate(steps))))

    def assimilate(self, state: FilterState) -> Algorithm[tuple[FilterState, Estimates]]:
        """Take in the next observed time, and return the new state and the estimates up to that time."""
        propagator, i, before, count = self.propagator, state.done, state.window, self.count
        first = before.next_first if before else 0
        rng, shares = stream(self.seed, FILTER, i), self._shares(propagator.steps[i] - propagator.begin(first))

        def seed() -> int:
            return int(rng.integers(2**63))

        centre = state.starts.mean(axis=0) if first else None
        window = Window(first, i, max(first, i + 1 - propagator.lag), centre, Approximation())
        few = slice(None, None, -(-count // PARTICLES_PER_GUIDE_FIT))
        ((window, sweeps),) = yield [(Propagator.fit, (before, window, state.starts[few], state.w[few], seed()))]
        found = yield [
            (Propagator.propagate, (before, window, state.starts[part], state.w[part], stored, seed()))
            for part, stored in shares
        ]
        particles, (estimates, expected) = _joined([pair[0] for pair in found]), _merged([pair[1] for pair in found])
        del found
        genealogy, beta, power_left, log_score = state.genealogy.new_generation(), state.beta, 1.0, 0.0
        ess_by_stage, rates = list[float](), list[float]()
        # Raise the power of the new weights from 0 to 1 in stages. Each resamples, and if one stage is not enough, each
        # also moves the particles.
        while power_left:
            with np.errstate(invalid="ignore"):
                log_ratio = np.where(particles.log_old > -np.inf, particles.log_new - particles.log_old, -np.inf)
            if not (log_ratio > -np.inf).any():
                raise Extinct(propagator.steps[i])
            ess_by_stage.append(_ess(log_ratio))
            rise = _rise(log_ratio, power_left) if len(ess_by_stage) < MOST_TEMPERING_STAGES else power_left
            weights, ends, power_left = _weights(rise * log_ratio), particles.end, power_left - rise
            log_score += np.logaddexp.reduce(rise * log_ratio) - math.log(count)
            genealogy.weigh(weights)
            chosen = resampled(weights, count, rng)
            particles, genealogy.ancestors = particles.only(chosen), genealogy.ancestors[:, chosen]
            if self.moves and (power_left or rates) and particles.w.size:
                settings = 1 - power_left, beta, self.moves
                moved = yield [
                    (Propagator.move, (before, window, particles.only(part), *settings, seed())) for part, _ in shares
                ]
                particles = _joined([pair[0] for pair in moved])
                rates.append(sum(pair[1] for pair in moved) / (count * self.moves))
                weights, ends, beta = (
                    np.full(count, 1 / count),
                    particles.end,
                    min(1, beta * math.exp(2 * (rates[-1] - TARGET_ACCEPTANCE))),
                )

        weights, fields = weights[weights > 0], self.model.space.synthesise(ends[weights > 0])
        estimates.mean[-1] = weights @ fields
        estimates.variance[-1] = weights @ (fields - estimates.mean[-1]) ** 2
        estimates.stored[-1] = particles.end[np.arange(self.stored) * count // max(1, self.stored)]
        acceptance, ancestors = float(np.mean(rates)) if rates else math.nan, 1 / genealogy.coincidence()
        variance = max(genealogy.variance, genealogy.least_variance)
        estimates = estimates._replace(
            statistics=Statistics(log_score, variance, ess_by_stage[0], len(ess_by_stage), acceptance, ancestors),
            predictions=predict(data_at(propagator.observation, propagator.times[i : i + 1], 0), expected, rng),
        )
        # Drop the innovations of the steps that the next window no longer covers.
        passed = propagator.begin(window.next_first) - propagator.begin(first)
        passed += first == 0 < window.next_first and self.model.initial_noise is not None  # the start is a step too
        sweeps += state.sweeps + 2 * count * (1 + self.moves * len(rates))
        w = particles.w[:, passed * self.model.space.size :].copy()
        return FilterState(i + 1, window, particles.later, w, particles.end, genealogy, beta, sweeps), estimates

    def forecast(self, state: FilterState, begin: int) -> Algorithm[tuple[FilterState, Estimates]]:
        """Return the state and the estimates some steps on from the state's `ends`, which are at the step `begin`."""
        end, rng = min(begin + FORECAST_STEPS_PER_TASK, self.model.steps), stream(self.seed, FILTER, state.done, begin)
        forecasts = yield [
            (Propagator.forecast, (begin, end, state.ends[part], stored, rng.integers(2**63)))
            for part, stored in self._shares(FORECAST_STEPS_PER_TASK)
        ]
        estimates, ends = _merged(forecasts)
        return replace(state, ends=ends), estimates
