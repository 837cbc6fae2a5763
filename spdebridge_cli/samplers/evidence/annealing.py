"""Annealed importance sampling (Neal, 2001), from guided paths to the posterior, by powers of their weight.

With the powers 0 and 1 alone it is plain importance sampling.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...engine.arrays import Floats
from ...engine.protocol import Engine
from ..chain import chance
from ..engines import Centring
from ..proposal import Proposal, Reference, position_from
from ..sampler import Plan, Sampler
from ..trajectory import Point, jittered, trajectory
from ..transforms.wrapped import Wrapped

MOST_TRAJECTORY_STEPS = 16


class Schedule(NamedTuple):
    """The powers that a run goes through, and the settings of the HMC move at each."""

    powers: Floats  # from 0 to 1
    step_sizes: Floats  # of the trajectory at each power in between
    time: float  # how long a trajectory lasts: its steps times their size
    centring: Centring

    @property
    def lengths(self) -> Floats:
        """Return the mean number of steps in the trajectory at each power in between."""
        return np.asarray(np.clip(self.time / self.step_sizes, 1, MOST_TRAJECTORY_STEPS))

    @property
    def sweeps(self) -> float:
        """Return the expected number of sweeps in one run."""
        return 1 + 2 * float(self.lengths.sum())


@dataclass
class Runs:
    """The outcome of a batch of independent annealing runs."""

    log_weight: Floats  # (runs,): its exponential has the evidence as its mean, but for the priors' constants
    spread: Floats  # (powers - 1,): the sd of what each rise of the power adds to it
    acceptance: Floats  # (powers - 2,)
    monitored: Floats  # the weighted mean of the unknowns' z and of the probes
    sweeps: int


class _Tempered(Wrapped):
    """An engine whose weight is Psi^power times the reference's weight^(1 - power)."""

    def __init__(self, engine: Engine, reference: Reference) -> None:
        super().__init__(engine)
        self.reference, self.power = reference, 1.0

    def sweep(self, position: Floats, record: bool = False) -> float:
        self._y = self.whitened(position)
        return self.power * self.inner.sweep(position, record) + (1 - self.power) * self.reference.log_weight(self._y)

    def gradient(self, out: Floats | None = None) -> Floats:
        return self._mixed(self.inner.gradient(out), self.power, self._y)

    def _mixed(self, force: Floats, share: float, y: Floats) -> Floats:
        """Blend the force in place with the reference's, keeping `share` of it, and return it."""
        force *= share
        if len(y):
            self.whitened(force)[:] += (1 - share) * self.reference.force(y)
        return force

    def raised(self, point: Point, power: float) -> Point:
        """Switch to this power, and return the point with its weight and force there. That needs no new sweep."""
        share, y, self.power = power / self.power, self.whitened(point.w), power
        log_weight = share * point.log_weight + (1 - share) * self.reference.log_weight(y)
        return Point(point.w, log_weight, self._mixed(point.force.copy(), share, y))


def _run(engine: _Tempered, schedule: Schedule, w: Floats, rng: np.random.Generator) -> tuple[Floats, Floats, int]:
    """Anneal from w, and return the terms of the log weight, the chances of acceptance, and the number of sweeps.

    The engine is left with the sweep of the run's last point.
    """
    rises, chances, engine.power = np.diff(schedule.powers), np.full(len(schedule.step_sizes), np.nan), 1.0
    log_weight, sweeps = engine.sweep(w, record=len(rises) > 1), 1
    terms = rises * (log_weight - engine.reference.log_weight(engine.whitened(w)))
    if len(rises) == 1 or log_weight == -math.inf:
        return terms, chances, sweeps
    point = Point(w, log_weight, engine.gradient())
    for i, (size, length) in enumerate(zip(schedule.step_sizes, schedule.lengths, strict=True)):
        point = engine.raised(point, schedule.powers[i + 1])
        (end,) = trajectory(engine, point, size, [jittered(length, rng)], rng)
        point, chances[i] = end.point if rng.random() < chance(-end.error) else point, end.success
        terms[i + 1] = (
            rises[i + 1] / engine.power * (point.log_weight - engine.reference.log_weight(engine.whitened(point.w)))
        )
        sweeps += 2 * end.steps
    engine.sweep(point.w)
    return terms, chances, sweeps + 2


@np.errstate(all="ignore")
def anneal(sampler: Sampler[Any], plan: Plan, proposal: Proposal, schedule: Schedule, seed: int, count: int) -> Runs:
    """Return the outcome of `count` runs, each from a guided path with unknowns drawn from the proposal."""
    target, rng, engines, rows = sampler.target, np.random.default_rng(seed), sampler.engines(plan), []
    for k, seeds, y in proposal.draws(rng, count):
        plain = engines.get(k, schedule.centring if len(schedule.step_sizes) else Centring())
        outcome = _run(_Tempered(plain, proposal.references[k]), schedule, position_from(plain, seeds, y), rng)
        rows.append((*outcome, proposal.log_constant(engines, k), plain.z.copy(), target.probed(plain.path())))
    terms, chances, sweeps, constants, z, probed = map(np.array, zip(*rows, strict=True))
    log_weight = terms.sum(axis=1) + constants
    alive = np.isfinite(log_weight)
    weight = np.exp(log_weight[alive] - np.logaddexp.reduce(log_weight[alive], initial=-np.inf))
    probes = np.tensordot(weight, probed[alive], 1)
    # The spread is the median difference between successive runs, since a few runs start far out.
    spread = np.median(np.abs(np.diff(terms[alive], axis=0)), axis=0) if alive.sum() > 1 else np.nan * terms[0]
    acceptance, monitored = chances[alive].sum(axis=0) / alive.sum(), np.append(weight @ z[alive], probes)
    return Runs(np.where(alive, log_weight, -np.inf), spread, acceptance, monitored, int(sweeps.sum()))
