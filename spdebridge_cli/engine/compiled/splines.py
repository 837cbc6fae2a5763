"""A tape's instructions for a spline, as in `formulas.splines`.

Its table begins with a vector that has, for each argument, the lower end, the knots in a unit, and the last knot.
"""

from ..arrays import Floats, Indices
from .jit import inline, routine
from .simd import LANES, broadcast, store


@inline
def _weights(r: Floats, head: int, at: float, is_slope: bool) -> tuple[int, float, float, float, float]:
    """Return the first of the four knots around a place, and their weights."""
    place, last = (at - r[head]) * r[head + 1], r[head + 2]
    held = 0.0 if place < 0 else last if place > last else place
    cell = int(min(held, last - 1)) if held > 0 else 0  # also for NaN
    s = held - cell
    t = 1 - s
    if is_slope:
        half = r[head + 1] / 2 if held == place else 0.0
        return cell, -t * t * half, s * (3 * s - 4) * half, t * (4 - 3 * t) * half, s * s * half
    sixth = 1 / 6
    return (
        cell,
        t * t * t * sixth,
        (4 - s * s * (6 - 3 * s)) * sixth,
        (4 - t * t * (6 - 3 * t)) * sixth,
        s * s * s * sixth,
    )


@inline
def _row(r: Floats, first: int, w0: float, w1: float, w2: float, w3: float) -> float:
    return float(w0 * r[first] + w1 * r[first + 1] + w2 * r[first + 2] + w3 * r[first + 3])


@inline
def _add_row(r: Floats, first: int, bar: float, w0: float, w1: float, w2: float, w3: float) -> None:
    if bar * w0 - bar * w0 == 0:  # as in the chain rule, what is not finite counts as 0
        r[first] += bar * w0
        r[first + 1] += bar * w1
        r[first + 2] += bar * w2
        r[first + 3] += bar * w3


@routine
def read_spline(line: Indices, r: Floats, a: int, b: int, along: int) -> None:
    size, out, head = line[1], line[2], line[9]
    width = int(r[head + 5]) + 3
    for i in range(size):
        row, v0, v1, v2, v3 = _weights(r, head, r[a + i if line[5] else a], along == 0)
        if width == 3:
            r[out + i] = _row(r, head + LANES + row, v0, v1, v2, v3)
            continue
        column, w0, w1, w2, w3 = _weights(r, head + 3, r[b + i if line[8] else b], along == 1)
        first = head + LANES + row * width + column
        r[out + i] = v0 * _row(r, first, w0, w1, w2, w3) + v1 * _row(r, first + width, w0, w1, w2, w3)
        r[out + i] += v2 * _row(r, first + 2 * width, w0, w1, w2, w3) + v3 * _row(r, first + 3 * width, w0, w1, w2, w3)
    if size == 1:
        store(r, out, broadcast(r[out]))


@routine
def scatter(line: Indices, r: Floats, a: int, b: int, c: int) -> None:
    size, out, head, counted = line[1], line[2], line[12], line[13]
    width = int(r[head + 5]) + 3
    for i in range(size):
        bar = r[c + i if line[11] else c] if size == 1 or r[counted + i] else 0.0
        row, v0, v1, v2, v3 = _weights(r, head, r[a + i if line[5] else a], False)
        if width == 3:
            _add_row(r, out + row, bar, v0, v1, v2, v3)
            continue
        column, w0, w1, w2, w3 = _weights(r, head + 3, r[b + i if line[8] else b], False)
        first = out + row * width + column
        _add_row(r, first, bar * v0, w0, w1, w2, w3)
        _add_row(r, first + width, bar * v1, w0, w1, w2, w3)
        _add_row(r, first + 2 * width, bar * v2, w0, w1, w2, w3)
        _add_row(r, first + 3 * width, bar * v3, w0, w1, w2, w3)
