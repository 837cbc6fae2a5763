"""The first state of a chain."""

import math
from dataclasses import dataclass

import numpy as np

from ..engine.arrays import Floats
from ..engine.noise import draw_seeds
from ..engine.protocol import Engine

MOST_START_ATTEMPTS = 100  # paths that are drawn in search of one that does not blow up


class NoStart(Exception):
    """Every attempt at a first path blew up. The arguments are the last of them, and its free unknowns."""


@dataclass
class Realisation:
    """A state of a chain, in a form that does not depend on the guide."""

    path: Floats
    z: Floats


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
