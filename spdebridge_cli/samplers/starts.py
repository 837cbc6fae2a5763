"""The first state of a chain."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..config.faults import Fault, suggest
from ..engine.arrays import Floats
from ..engine.noise import draw_seeds
from ..engine.priors import Unknowns
from ..engine.protocol import Engine

MOST_START_ATTEMPTS = 100  # paths that are drawn in search of one that does not blow up
Points = Sequence[Mapping[str, float]]  # values of the unknowns, by name
NO_STARTS = np.zeros((0, 0))  # for the search of the unknowns


class NoStart(Exception):
    """Every attempt at a first path blew up. The arguments are the last of them, and its free unknowns."""


@dataclass
class Realisation:
    """A state of a chain, in a form that does not depend on the guide."""

    path: Floats
    z: Floats


def starts_of(points: Points, unknowns: Unknowns) -> Floats:  # (points, P)
    """Return the free unknowns at the points of `sampler.bridge.start`. Any that one omits is at its median."""
    key, names = ("sampler", "bridge", "start"), unknowns.names
    for name in {name for point in points for name in point} - {*names}:
        raise Fault(key, f"names {name}, which has no prior; {suggest(name, names) if names else 'remove this key'}")
    if not points or not unknowns:
        return NO_STARTS
    values = np.array([[point.get(name, np.nan) for name in names] for point in points])
    z = unknowns.free_of(values, unknowns.median)
    for i, j in np.argwhere(~np.isclose(unknowns.values(z), values, rtol=1e-5, atol=1e-12) & ~np.isnan(values)):
        raise Fault(key, f"has {names[j]} = {values[i, j]:g}, which its prior rules out; change one of the two")
    return z


def first_path(engine: Engine, rng: np.random.Generator) -> tuple[Floats, float]:
    """Return a position drawn from N(0, I), and its finite log weight. The engine is left with the sweep recorded."""
    for _ in range(MOST_START_ATTEMPTS):
        w = engine.normals(draw_seeds(rng))
        if (log_weight := engine.sweep(w, record=True)) > -math.inf:
            return w, log_weight
    raise NoStart(engine.path(), engine.z.copy())


def position_at(engine: Engine, start: Realisation | None, rng: np.random.Generator) -> Floats:
    """Return the position that gives a realisation.

    A new position is drawn if there is no realisation, or if round-off under unstable dynamics makes its path fail.
    """
    if start is not None:
        position = engine.position_of(start.path, start.z, engine.normals(draw_seeds(rng)))
        if engine.sweep(position, record=True) > -math.inf:
            return position
    return first_path(engine, rng)[0]
