"""Hamiltonian trajectories in function space (Beskos, Pinski, Sanz-Serna and Stuart, 2011)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..engine.arrays import Floats
from ..engine.noise import draw_seeds
from ..engine.protocol import Engine
from ..engine.target import Target
from .chain import chance
from .sampler import Draw

DIVERGENCE = 1000  # an error in the energy beyond this ends a trajectory
QUARTER_TURN = math.pi / 2  # the time in which a Gaussian target forgets its start


@dataclass
class Point:
    w: Floats  # a position
    log_weight: float
    force: Floats


class Reached(NamedTuple):
    steps: int
    point: Point
    error: float  # in the energy; infinite if the trajectory diverged
    bounces: int = 0  # steps in which the unknowns stayed put, at the edge of their prior

    @property
    def success(self) -> float:
        """What a step size is tuned by. A bounce is accepted, but gets nowhere."""
        return chance(-self.error) * (1 - self.bounces / self.steps)


def point_at(engine: Engine, w: Floats) -> Point:
    return Point(w, engine.sweep(w, record=True), engine.gradient())


def leapfrog(engine: Engine, start: Point, v: Floats, h: float, stops: Sequence[int]) -> Iterator[Reached]:
    """Where it is after each of `stops` steps, or on diverging. The engine then holds that point's sweep, and `v` the
    velocity there.
    """
    w, force, unknowns = start.w.copy(), start.force.copy(), engine.prior

    def energy(log_weight: float) -> float:
        return float(w @ w + v @ v) / 2 - log_weight

    initial, kick, bounces = energy(start.log_weight), h / 2, 0
    for step in range(1, stops[-1] + 1):
        engine.kick_and_move(w, v, force, kick, h)
        log_weight, kick = engine.sweep(w, record=True), h
        if log_weight == -math.inf and not unknowns.allows(unknowns.values(engine.z)):
            # The unknowns bounce off the edge of their prior. That is reversible, and keeps volumes.
            engine.whitened(v)[:] *= -1
            engine.whitened(w)[:] += h * engine.whitened(v)
            log_weight, bounces = engine.sweep(w, record=True), bounces + 1
        if log_weight == -math.inf:
            yield Reached(step, start, math.inf)
            return
        engine.gradient(force)
        if step in stops:
            kick = h / 2
            engine.kick_and_move(w, v, force, kick, 0.0)
            error = energy(log_weight) - initial
            yield Reached(step, Point(w, log_weight, force), error if error < DIVERGENCE else math.inf, bounces)
            if not error < DIVERGENCE:
                return


def trajectory(
    engine: Engine, start: Point, step_size: float, stops: Sequence[int], rng: np.random.Generator
) -> Iterator[Reached]:
    """With a new velocity."""
    h = step_size * rng.uniform(0.7, 1.2)  # against resonance, and for regions that need a shorter step
    return leapfrog(engine, start, engine.normals(draw_seeds(rng)), h, stops)


def jittered(mean_steps: float, rng: np.random.Generator) -> int:
    return max(1, round(mean_steps * rng.uniform(0.6, 1.4)))


def guided_weight(engine: Engine, guided: Engine, point: Point) -> float:
    """log Psi without centring, of the last path: the target's density is the same at both images of a path."""
    if engine is guided:
        return point.log_weight
    w = engine.position_for(guided, point.w)
    return point.log_weight + float((w - point.w) @ (w + point.w)) / 2


def draw_of(target: Target, engine: Engine, log_weight: float) -> Draw:
    """Of the engine's last sweep."""
    path = engine.path()
    field = target.model.space.synthesise(path)
    return Draw(path, engine.z.copy(), field, field[target.probe_steps][:, target.probe_points], log_weight)
