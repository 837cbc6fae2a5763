"""The filter's main loop: propagate, weigh, and where the weights degenerate temper them, resample and move."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...engine.arrays import Floats, Indices
from ...engine.cost import path_cells
from ...engine.guides.guide import Approximation
from ...engine.moments import Moments
from ...engine.noise import FILTER, stream
from ..calls import Algorithm
from .genealogy import Genealogy
from .particles import Forecast, Particles, Propagator, Window
from .prediction import predict
from .segment import data_at

KEPT_SHARE = 0.5  # of the particles that stay effective in a stage of tempering
MOST_STAGES = 200
ACCEPTANCE = 0.35  # that a move's step size aims at
# That a guide is fitted to. Whether a value is an outlier turns on the prediction's variance, which they fix to 9%.
FITTED_PARTICLES = 256
TASK_CELLS = 2**20  # particles times steps times points in a task
FORECAST_STEPS = 64  # in a task


class Extinct(Exception):
    """No particle has any weight. The argument is the step."""


@dataclass(frozen=True)
class FilterState:
    """Equally weighted particles, after so many observed times."""

    done: int
    window: Window | None  # the last
    starts: Floats  # of the next window
    w: Floats  # from there to the last time
    ends: Floats
    genealogy: Genealogy
    beta: float = 0.5
    sweeps: int = 0


class Statistics(NamedTuple):
    """How the particles fared at one observed time."""

    log_score: float  # the log density of its values, given all earlier ones
    variance: float  # of the log evidence so far
    ess: float  # of the weights without tempering
    stages: int
    acceptance: float
    ancestors: float  # their effective number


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


def _systematic(weights: Floats, rng: np.random.Generator) -> Indices:
    total = np.cumsum(weights)
    marks = (np.arange(len(weights)) + rng.random()) * total[-1] / len(weights)
    return np.asarray(np.searchsorted(total, marks, side="right"))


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
    """Each observed time has its own random stream, so where a run is interrupted or extended changes nothing."""

    def __init__(self, propagator: Propagator, particles: int, moves: int, stored: int, seed: int) -> None:
        self.propagator, self.model = propagator, propagator.model
        self.count, self.moves, self.stored, self.seed = particles, moves, min(stored, particles), seed

    def first_state(self) -> FilterState:
        starts, genealogy = np.tile(self.model.x0, (self.count, 1)), Genealogy(np.zeros((0, self.count), np.int64))
        return FilterState(0, None, starts, starts[:, :0], starts, genealogy)

    def _shares(self, steps: int) -> list[tuple[slice, int]]:
        """The particles of each task, and how many of them are stored. They never depend on the workers."""
        tasks = min(self.count, math.ceil(self.count * path_cells(steps + 1, self.model.space.points) / TASK_CELLS))
        ends = pairwise(i * self.count // tasks for i in range(tasks + 1))
        return [(slice(a, b), b * self.stored // self.count - a * self.stored // self.count) for a, b in ends]

    @property
    def most_tasks(self) -> int:
        steps, lag = self.propagator.steps, self.propagator.lag
        return len(self._shares(max(step - self.propagator.begin(max(0, i - lag)) for i, step in enumerate(steps))))

    def assimilate(self, state: FilterState) -> Algorithm[tuple[FilterState, Estimates]]:
        """Take in the next observed time."""
        propagator, i, before, count = self.propagator, state.done, state.window, self.count
        first = before.next_first if before else 0
        rng, shares = stream(self.seed, FILTER, i), self._shares(propagator.steps[i] - propagator.begin(first))

        def seed() -> int:
            return int(rng.integers(2**63))

        centre = state.starts.mean(axis=0) if first else None
        window = Window(first, i, max(first, i + 1 - propagator.lag), centre, Approximation())
        few = slice(None, None, -(-count // FITTED_PARTICLES))
        ((window, sweeps),) = yield [(Propagator.fit, (before, window, state.starts[few], state.w[few], seed()))]
        found = yield [
            (Propagator.propagate, (before, window, state.starts[part], state.w[part], stored, seed()))
            for part, stored in shares
        ]
        particles, (estimates, expected) = _joined([pair[0] for pair in found]), _merged([pair[1] for pair in found])
        del found
        genealogy, beta, left, log_score = state.genealogy.new_generation(), state.beta, 1.0, 0.0
        sizes, rates = list[float](), list[float]()
        while left:
            with np.errstate(invalid="ignore"):
                log_ratio = np.where(particles.log_old > -np.inf, particles.log_new - particles.log_old, -np.inf)
            if not (log_ratio > -np.inf).any():
                raise Extinct(propagator.steps[i])
            sizes.append(_ess(log_ratio))
            rise = _rise(log_ratio, left) if len(sizes) < MOST_STAGES else left
            weights, ends, left = _weights(rise * log_ratio), particles.end, left - rise
            log_score += np.logaddexp.reduce(rise * log_ratio) - math.log(count)
            genealogy.weigh(weights)
            chosen = _systematic(weights, rng)
            particles, genealogy.ancestors = particles.only(chosen), genealogy.ancestors[:, chosen]
            if self.moves and (left or rates) and particles.w.size:
                settings = 1 - left, beta, self.moves
                moved = yield [
                    (Propagator.move, (before, window, particles.only(part), *settings, seed())) for part, _ in shares
                ]
                particles = _joined([pair[0] for pair in moved])
                rates.append(sum(pair[1] for pair in moved) / (count * self.moves))
                weights, ends, beta = (
                    np.full(count, 1 / count),
                    particles.end,
                    min(1, beta * math.exp(2 * (rates[-1] - ACCEPTANCE))),
                )

        weights, fields = weights[weights > 0], self.model.space.synthesise(ends[weights > 0])
        estimates.mean[-1] = weights @ fields
        estimates.variance[-1] = weights @ (fields - estimates.mean[-1]) ** 2
        estimates.stored[-1] = particles.end[np.arange(self.stored) * count // max(1, self.stored)]
        acceptance, ancestors = float(np.mean(rates)) if rates else math.nan, 1 / genealogy.coincidence()
        variance = max(genealogy.variance, genealogy.least_variance)
        estimates = estimates._replace(
            statistics=Statistics(log_score, variance, sizes[0], len(sizes), acceptance, ancestors),
            predictions=predict(data_at(propagator.observation, propagator.times[i : i + 1], 0), expected, rng),
        )
        passed = propagator.begin(window.next_first) - propagator.begin(first)
        passed += first == 0 < window.next_first and self.model.initial_noise is not None  # the start is a step too
        sweeps += state.sweeps + 2 * count * (1 + self.moves * len(rates))
        w = particles.w[:, passed * self.model.space.size :].copy()
        return FilterState(i + 1, window, particles.later, w, particles.end, genealogy, beta, sweeps), estimates

    def forecast(self, state: FilterState, begin: int) -> Algorithm[tuple[FilterState, Estimates]]:
        """Some steps on from the state's `ends`, which are at the step `begin`."""
        end, rng = min(begin + FORECAST_STEPS, self.model.steps), stream(self.seed, FILTER, state.done, begin)
        found = yield [
            (Propagator.forecast, (begin, end, state.ends[part], stored, rng.integers(2**63)))
            for part, stored in self._shares(FORECAST_STEPS)
        ]
        estimates, ends = _merged(found)
        return replace(state, ends=ends), estimates
