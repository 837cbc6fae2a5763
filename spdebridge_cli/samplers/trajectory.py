"""Hamiltonian trajectories in function space (Beskos, Pinski, Sanz-Serna and Stuart, 2011)."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..engine.arrays import Floats
from ..engine.noise import draw_seeds
from ..engine.protocol import Engine
from ..engine.target import Target
from .chain import chance
from .sampler import Draw

TARGET_ACCEPTANCE = 0.75
MOST_ENERGY_ERROR = 1000  # a trajectory whose energy rises by this much has diverged
FAILED_ENERGY_ERROR = 5  # one beyond this is tried again. On a Gaussian target, a tuned step hardly ever has as much.
RETRY_PARTS = 4  # into which each of its steps is then divided
QUARTER_TURN = math.pi / 2  # the time in which a Gaussian target forgets its start


@dataclass
class Point:
    """A position, with its log Psi and the gradient of that, which is the force."""

    w: Floats  # a position
    log_weight: float
    force: Floats


class Reached(NamedTuple):
    """Where a trajectory is after some steps."""

    steps: int
    point: Point
    error: float  # in the energy; infinite if the trajectory diverged
    bounces: int = 0  # steps in which the unknowns stayed put, at the edge of their prior

    @property
    def success(self) -> float:
        """Return the acceptance probability times the share of steps without a bounce, by which a step size is tuned.

        A bounce is accepted but gets nowhere, so acceptance alone would favour long steps.
        """
        return chance(-self.error) * (1 - self.bounces / self.steps)


def point_at(engine: Engine, w: Floats) -> Point:
    return Point(w, engine.sweep(w, record=True), engine.gradient())


def _mover(engine: Engine) -> Callable[[Floats, Floats, Floats, float, float], None]:
    """Return the kick and the move of a step. Unknowns go in straight lines, but those of a function turn.

    Their posterior is close to the whitened Gaussian, which a rotation follows exactly however many they are.
    """
    if not (is_turned := engine.prior.is_coefficient).any():
        return engine.kick_and_move
    straight = np.linalg.qr(engine.frame.root[~is_turned].T).Q

    def kick_and_move(w: Floats, v: Floats, force: Floats, kick: float, time: float) -> None:
        y, speed, cos, sin = engine.whitened(w), engine.whitened(v), math.cos(time), math.sin(time)
        turned = np.array([[cos, sin], [-sin, cos]]) @ [y, speed + kick * engine.whitened(force)]
        engine.kick_and_move(w, v, force, kick, time)
        y[:], speed[:] = turned + ([y, speed] - turned) @ straight @ straight.T

    return kick_and_move


def leapfrog(engine: Engine, start: Point, v: Floats, h: float, stops: Sequence[int]) -> Iterator[Reached]:
    """Yield where the trajectory is after each of `stops` steps of size h, and end early if it diverges.

    At each yield the engine holds that point's sweep, and `v` the velocity there. The point's arrays are overwritten
    when the trajectory goes on.
    """
    w, force, unknowns = start.w.copy(), start.force.copy(), engine.prior
    kick_and_move = _mover(engine)

    def energy(log_weight: float) -> float:
        return float(w @ w + v @ v) / 2 - log_weight

    initial, kick, bounces = energy(start.log_weight), h / 2, 0
    for step in range(1, stops[-1] + 1):
        kick_and_move(w, v, force, kick, h)
        log_weight, kick = engine.sweep(w, record=True), h
        if log_weight == -math.inf and not unknowns.allows(unknowns.values(engine.z)):
            # The unknowns bounce off the edge of their prior. That is reversible, and keeps volumes.
            engine.whitened(v)[:] *= -1
            kick_and_move(back := w.copy(), speed := v.copy(), force, 0.0, h)
            engine.whitened(w)[:], engine.whitened(v)[:] = engine.whitened(back), engine.whitened(speed)
            log_weight, bounces = engine.sweep(w, record=True), bounces + 1
        if log_weight == -math.inf:
            yield Reached(step, start, math.inf)
            return
        engine.gradient(force)
        if step in stops:
            kick = h / 2
            kick_and_move(w, v, force, kick, 0.0)
            error = energy(log_weight) - initial
            yield Reached(step, Point(w, log_weight, force), error if error < MOST_ENERGY_ERROR else math.inf, bounces)
            if not error < MOST_ENERGY_ERROR:
                return


def trajectory(
    engine: Engine, start: Point, step_size: float, stops: Sequence[int], rng: np.random.Generator
) -> Iterator[Reached]:
    """Return a `leapfrog` trajectory with a new velocity and a jittered step size."""
    h = jittered_size(step_size, rng)
    return leapfrog(engine, start, engine.normals(draw_seeds(rng)), h, stops)


def jittered_size(step_size: float, rng: np.random.Generator) -> float:
    return step_size * rng.uniform(0.7, 1.2)  # against resonance


def retried(engine: Engine, start: Point, v: Floats, h: float, first: Reached, steps: int) -> Reached:
    """Follow a trajectory that has failed badly again, with shorter steps, from the same velocity `v`.

    This is delayed rejection (Modi, Barnett and Carpenter, 2024). To keep detailed balance, the new end counts only if
    the long steps would fail from there too, on the way back. The engine holds the sweep of an end that counts.
    """
    (end,) = leapfrog(engine, start, v, h / RETRY_PARTS, [RETRY_PARTS * steps])
    if end.error == math.inf:
        return end
    (back,) = leapfrog(engine, end.point, -v, h, [steps])
    if back.error <= FAILED_ENERGY_ERROR:
        return Reached(end.steps + back.steps, start, MOST_ENERGY_ERROR)
    engine.sweep(end.point.w, record=True)
    error = end.error - math.log(math.expm1(-back.error) / math.expm1(-first.error))
    return Reached(end.steps + back.steps, end.point, error)


def jittered(mean_steps: float, rng: np.random.Generator) -> int:
    """Return a random number of steps within about 40% of the mean."""
    return max(1, round(mean_steps * rng.uniform(0.6, 1.4)))


def guided_weight(engine: Engine, guided: Engine, point: Point) -> float:
    """Return the log Psi that the last path has without centring, under the engine `guided`.

    That needs no new weight, since the target's density is the same at both positions that give the path.
    """
    if engine is guided:
        return point.log_weight
    w = engine.position_for(guided, point.w)
    return point.log_weight + float((w - point.w) @ (w + point.w)) / 2


def draw_of(target: Target, engine: Engine, log_weight: float) -> Draw:
    """Return the draw that the engine's last sweep gives."""
    path = engine.path()
    field = target.field_of(path)
    return Draw(path, engine.z.copy(), field, field.take(target.probes), log_weight)
