"""Operations on whole arrays of innovations: the normals of `engine.noise`, and the moves of pCN and HMC."""

import math

from ..arrays import Floats, Seeds
from .elementary import ONE_BITS, circle, log
from .jit import inline, kernel
from .simd import LANES, Vector, load, load_before, reinterpret, sqrt, store_before


@inline
def _next_uniform(state: tuple[Vector, Vector, Vector], count: int) -> tuple[tuple[Vector, Vector, Vector], Vector]:
    """Take one SFC64 step. Return the new state, and its output as a number in [1, 2)."""
    a, b, c = state
    word = a + b + count
    return (b ^ (b >> 11), c + (c << 3), ((c << 24) | (c >> 40)) + word), reinterpret((word >> 12) | ONE_BITS)


@kernel
def mix_normals(seeds: Seeds, keep: float, old: Floats, beta: float, out: Floats) -> None:
    """Set out = keep * old + beta * normals. `old` is not read when `keep` is 0."""
    state = load(seeds, 0), load(seeds, LANES), load(seeds, 2 * LANES)
    end = out.size
    for i in range(0, end, 2 * LANES):
        state, first = _next_uniform(state, i // LANES + 1)
        state, second = _next_uniform(state, i // LANES + 2)
        radius = beta * sqrt(-2.0 * log(2.0 - first))
        cos, sin = circle(second - 1.5)
        cos, sin = radius * cos, radius * sin
        if keep:
            cos, sin = cos + keep * load_before(old, i, end), sin + keep * load_before(old, i + LANES, end)
        store_before(out, i, end, cos)
        store_before(out, i + LANES, end, sin)


@kernel
def kick_and_move(w: Floats, v: Floats, force: Floats, kick: float, time: float, end: int) -> None:
    """Add the force to the velocity v, and then move the position w for the given time, both in place.

    The innovations, which reach up to `end`, rotate exactly under their Gaussian prior. The unknowns follow them in the
    arrays, and move in a straight line.
    """
    cos, sin = math.cos(time), math.sin(time)
    for i in range(0, end, LANES):
        position, velocity = load_before(w, i, end), load_before(v, i, end) + kick * load_before(force, i, end)
        store_before(w, i, end, cos * position + sin * velocity)
        store_before(v, i, end, cos * velocity - sin * position)
    for i in range(end, w.size):
        v[i] += kick * (force[i] - w[i])
        w[i] += time * v[i]
