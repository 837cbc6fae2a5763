"""The transform of a small interval, by one symmetric matrix on half the points.

With theta in [0, pi] along the interval, the even and the odd modes are each symmetric or antisymmetric about pi / 2.
Times one of 1, sin(theta), cos(theta) and sin(2 theta), every mode and every derivative is a sum of two neighbours from
one family: sin((2k + 1) theta) on midpoints, and cos(2k theta) on other grids. So a band, that family's matrix and a
division do for both halves, both directions and all variants, and the matrix stays in the first-level cache.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Indices
from ..basis import Axis
from .jit import inline, merged
from .products import multiply
from .simd import (
    LANES,
    broadcast,
    if_less,
    interleaved,
    load,
    load_before,
    padded,
    round_up,
    shuffler,
    store,
    total,
    zeros,
)

BAND = 3
_FIRST_LANE = np.eye(1, LANES)
evens, _odds = shuffler(range(0, 16, 2)), shuffler(range(1, 16, 2))
_zip_low, _zip_high = shuffler([0, 8, 1, 9, 2, 10, 3, 11]), shuffler([4, 12, 5, 13, 6, 14, 7, 15])


class Folded(NamedTuple):
    to_grid: Floats  # the family's matrix
    to_modes: Floats  # its transpose; the same array if it is square
    bands: Floats  # (directions, variants, halves, vectors, BAND, 8)
    starts: Indices  # (directions, variants, halves): where a band begins to read `before`
    by_point: Floats  # (variants, 4, slots): a factor for each half, 1 at near points, and the far points' sign
    constant: Floats  # (variants,): on a ring, the first mode, which is of neither half's kind
    before: Floats  # scratch: a row of zeros, and the two halves before their band
    after: Floats  # scratch
    work: Floats  # scratch


_NONE, _NO_STARTS = zeros(0, 0), np.zeros((0, 0, 0), dtype=np.int64)
NOT_FOLDED = Folded(_NONE, _NONE, zeros(*[0] * 6), _NO_STARTS, zeros(0, 0, 0), zeros(0), _NONE, _NONE, _NONE)


def _diagonals(matrix: Floats, size: int) -> tuple[Floats, int]:
    """(matrix @ x)[i] is the sum of diagonals[b, i] * x[i + shift + b]. Returns them and the shift."""
    rows, columns = np.nonzero(matrix)
    shift = int(np.min(columns - rows)) if len(rows) else 0
    diagonals = np.zeros((BAND, size))
    diagonals[columns - rows - shift, rows] = matrix[rows, columns]
    return diagonals, shift


def _half(axis: Axis, modes: range, derivative: bool, theta: Floats, family: Floats) -> tuple[Floats, Floats, int]:
    """The family's share in each of these modes, (family, modes); the factor at each point; and the mirror's sign."""
    turns = axis.frequency[modes] * (2 if axis.boundary == "periodic" else 1)
    is_odd = axis.boundary != "periodic" and (modes.start + (axis.boundary == "dirichlet")) % 2 == 1
    is_sine = (axis.boundary == "dirichlet" or (axis.boundary == "periodic" and modes.start == 0)) != derivative
    other_kind, other_parity = is_sine != (axis.boundary == "neumann"), is_odd != (axis.boundary == "neumann")
    times = [[np.ones_like(theta), np.cos(theta)], [np.sin(2 * theta), np.sin(theta)]][other_kind][other_parity]
    size = axis.amplitude[modes] * ((-1 if is_sine else 1) * axis.omega[modes] if derivative else 1)
    shares = np.linalg.solve(family, times[:, None] * (np.sin if is_sine else np.cos)(np.outer(theta, turns)))
    # Where the multiplier is zero, so are the modes.
    factor = np.divide(1, times, out=np.zeros_like(times), where=np.abs(times) > 1e-9)
    return np.round(4 * shares) / 4 * size, factor, -1 if is_sine != is_odd else 1


def plan_folded(axis: Axis, variants: int) -> tuple[Folded, Indices]:
    """Also returns the slot of each point: the first row has the near points, and the second their mirror images."""
    midpoints = axis.boundary == "neumann"
    k = np.arange((axis.cells + 1) // 2 if midpoints else axis.cells // 2 + 1)
    theta = np.pi * (k + midpoints / 2) / axis.cells
    whole = np.outer(2 * k + midpoints, 2 * k + midpoints) % (4 * axis.cells)  # the division would amplify round-off
    family = (np.sin if midpoints else np.cos)(np.pi / (2 * axis.cells) * whole)
    along = np.arange(axis.points) + int(axis.offset)
    mirror = axis.cells - midpoints - along
    slot = np.where(along <= mirror, along, round_up(len(k)) + mirror)
    near, far = np.isin(k, along[along <= mirror]), np.isin(k, mirror[along > mirror])

    halves = [[_half(axis, range(h, axis.modes, 2), v == 1, theta, family) for h in range(2)] for v in range(variants)]
    used = min(len(k), (axis.modes + 1) // 2 + 2)
    width = round_up(used)
    bands, starts = np.zeros((2, variants, 2, BAND, width)), np.zeros((2, variants, 2), dtype=np.int64)
    for direction, variant, half in np.ndindex(starts.shape):
        shares = halves[variant][half][0]
        bands[direction, variant, half], shift = _diagonals(shares.T if direction else shares, width)
        starts[direction, variant, half] = (1 + half) * width + shift
    by_point = padded(np.array([[first[1], second[1], near, far * first[2]] for first, second in halves]))
    constant = np.array([axis.amplitude[0] * (axis.boundary == "periodic"), 0.0])
    to_grid = padded(family[:used])
    to_modes = to_grid if used == len(k) else padded(family[:, :used])
    scratch = zeros(3, width), zeros(2, width), zeros(2, len(k))
    return Folded(to_grid, to_modes, interleaved(bands), starts, by_point, constant, *scratch), slot


@inline
def _apply_bands(plan: Folded, direction: int, variant: int) -> None:
    for half in range(2):
        band, start = plan.bands[direction, variant, half], plan.starts[direction, variant, half]
        for i in range(0, plan.after.shape[1], LANES):
            sums = load(band, BAND * i) * load(plan.before, start + i)
            for b in range(1, BAND):
                sums += load(band, BAND * i + b * LANES) * load(plan.before, start + i + b)
            store(plan.after[half], i, sums)


@merged
def folded_to_grid(plan: Folded, variant: int, size: int, x: Floats, u: Floats) -> None:
    for i in range(0, plan.after.shape[1], LANES):
        low, high = load_before(x, 2 * i, size), load_before(x, 2 * i + LANES, size)
        store(plan.before[1], i, evens(low, high))
        store(plan.before[2], i, _odds(low, high))
    _apply_bands(plan, 0, variant)
    multiply(plan.after, plan.to_grid, plan.work)
    by_point, constant = plan.by_point[variant], plan.constant[variant] * x[0, 0]
    for i in range(0, plan.work.shape[1], LANES):
        first, second = load(by_point[0], i) * load(plan.work[0], i), load(by_point[1], i) * load(plan.work[1], i)
        store(u[0], i, first + second + constant)
        store(u[1], i, load(by_point[3], i) * (first - second) + constant)


@merged
def folded_to_modes(plan: Folded, variant: int, size: int, u: Floats, x: Floats) -> None:
    by_point, sums = plan.by_point[variant], broadcast(0.0)
    for i in range(0, plan.work.shape[1], LANES):
        sign = load(by_point[3], i)
        # A formula may be undefined in the padding.
        near = if_less(0.0, load(by_point[2], i), load(u[0], i), 0.0)
        far = if_less(0.0, sign * sign, load(u[1], i), 0.0)
        store(plan.work[0], i, load(by_point[0], i) * (near + sign * far))
        store(plan.work[1], i, load(by_point[1], i) * (near - sign * far))
        sums += near + far
    multiply(plan.work, plan.to_modes, plan.before[1:])
    _apply_bands(plan, 1, variant)
    for i in range(0, (size + 1) // 2, LANES):
        even, odd = load(plan.after[0], i), load(plan.after[1], i)
        low = _zip_low(even, odd)
        store(x, 2 * i, low if i else low + plan.constant[variant] * total(sums) * load(_FIRST_LANE, 0))
        if 2 * i + LANES < size:
            store(x, 2 * i + LANES, _zip_high(even, odd))
