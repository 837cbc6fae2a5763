"""An interval folded about its middle, so that one product on half the points does its transform.

With theta in [0, pi] along the interval, the even and the odd modes are each symmetric or antisymmetric about pi / 2.
Times one of 1, sin(theta), cos(theta) and sin(2 theta), every mode and every derivative is a sum of two neighbours from
one *family*: sin((2k + 1) theta) on midpoints, and cos(2k theta) on other grids. So a band, a product with that family
and a division do for both halves, both directions and all variants.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Indices
from ..bases.trigonometric import Axis
from .jit import inline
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

BAND_DIAGONALS = 3  # in the banded matrix between the modes and the family's members
_FIRST_LANE = np.eye(1, LANES)
evens, _odds = shuffler(range(0, 16, 2)), shuffler(range(1, 16, 2))
_zip_low, _zip_high = shuffler([0, 8, 1, 9, 2, 10, 3, 11]), shuffler([4, 12, 5, 13, 6, 14, 7, 15])


class Folded(NamedTuple):
    """The tables that take the modes to the family's members, and the folded sums to the grid points."""

    bands: Floats  # (directions, variants, halves, vectors, BAND_DIAGONALS, 8)
    starts: Indices  # (directions, variants, halves): where a band begins to read
    by_point: Floats  # (variants, 4, slots): a factor for each half, 1 at near points, and the far points' sign
    constant: Floats  # (variants,): on a ring, the first mode, which is of neither half's kind
    halves: Floats  # scratch: the even and the odd modes


NOT_FOLDED = Folded(zeros(*[0] * 6), np.zeros((0, 0, 0), dtype=np.int64), zeros(0, 0, 0), zeros(0), zeros(0, 0))


class Family(NamedTuple):
    """The sines or cosines in which both halves of the modes are written.

    Member k at point m is the sine, if `odd`, or else the cosine of 2 pi (2k + odd) (2m + odd) / period.
    """

    members: int
    points: int
    period: int
    odd: bool

    @classmethod
    def of(cls, axis: Axis) -> "Family":
        midpoints = axis.boundary == "neumann"
        points = (axis.cells + 1) // 2 if midpoints else axis.cells // 2 + 1
        return cls(min(points, (axis.modes + 1) // 2 + 2), points, 4 * axis.cells, midpoints)

    def matrix(self) -> Floats:  # (members, points)
        k, m = (2 * np.arange(count) + self.odd for count in (self.members, self.points))
        turns = np.outer(k, m) % self.period / self.period  # the division that follows would amplify round-off
        return np.asarray((np.sin if self.odd else np.cos)(2 * np.pi * turns))


class _Half(NamedTuple):
    member: Indices  # (2, modes): the two that make up each mode
    share: Floats
    factor: Floats  # at each point
    mirror: int  # the sign at the far points


def _half(axis: Axis, family: Family, modes: range, derivative: bool) -> _Half:
    """Write every other mode, or its derivative, as two members of the family times a factor at each point."""
    turns = axis.frequency[modes] * (2 if axis.boundary == "periodic" else 1)
    is_odd = axis.boundary != "periodic" and (modes.start + (axis.boundary == "dirichlet")) % 2 == 1
    is_sine = (axis.boundary == "dirichlet" or (axis.boundary == "periodic" and modes.start == 0)) != derivative
    other_kind, other_parity = is_sine != family.odd, is_odd != family.odd
    shift = 1 if other_parity else 2 if other_kind else 0
    angle = shift * np.pi * (np.arange(family.points) + family.odd / 2) / axis.cells
    times = np.sin(angle) if other_kind else np.cos(angle)
    factor = np.divide(1, times, out=np.zeros_like(times), where=np.abs(times) > 1e-9)  # else the modes are 0 too

    # The product as a sum of two waves, each reflected into the frequencies that the grid tells apart.
    signs = (1, 1) if not other_kind else (-1, 1) if is_sine else (1, -1)
    waves = np.array([turns + shift, turns - shift])
    size = axis.amplitude[modes] * ((-1 if is_sine else 1) * axis.omega[modes] if derivative else 1)
    share = np.outer(signs, size / 2) * (np.sign(waves) if family.odd else 1)
    aliases = axis.cells - np.abs(axis.cells - np.abs(waves) % (2 * axis.cells))
    return _Half(aliases // 2, share, factor, -1 if is_sine != is_odd else 1)


def _diagonals(half: _Half, transpose: bool, size: int) -> tuple[Floats, int]:
    """Return the band's diagonals and shift. Entry i of a product is the sum of diagonals[b, i] * x[i + shift + b]."""
    counts = (half.share != 0) & ((half.member[0] != half.member[1]) | (half.share.sum(axis=0) != 0))
    members, modes = half.member[counts], np.nonzero(counts)[1]
    rows, columns = (modes, members) if transpose else (members, modes)
    shift = int(np.min(columns - rows)) if len(rows) else 0
    diagonals = np.zeros((BAND_DIAGONALS, size))
    np.add.at(diagonals, (columns - rows - shift, rows), half.share[counts])
    return diagonals, shift


def banded_rows(size: int) -> Floats:
    """Return two rows of zeros, with more zeros on either side for a band to read."""
    return zeros(3, size)[1:]


def plan_folded(axis: Axis, family: Family, variants: int) -> tuple[Folded, Indices]:
    """Return the plan, and the slot of each grid point.

    The first row of slots has the near points, and the second their mirror images.
    """
    k, along = np.arange(family.points), np.arange(axis.points) + int(axis.offset)
    mirror = axis.cells - family.odd - along
    slot = np.where(along <= mirror, along, round_up(family.points) + mirror)
    near, far = np.isin(k, along[along <= mirror]), np.isin(k, mirror[along > mirror])

    halves = [[_half(axis, family, range(h, axis.modes, 2), v == 1) for h in range(2)] for v in range(variants)]
    width = round_up(family.members)
    bands, starts = np.zeros((2, variants, 2, BAND_DIAGONALS, width)), np.zeros((2, variants, 2), dtype=np.int64)
    for direction, variant, half in np.ndindex(starts.shape):
        bands[direction, variant, half], shift = _diagonals(halves[variant][half], direction == 1, width)
        starts[direction, variant, half] = half * width + shift
    by_point = padded(np.array([[first.factor, second.factor, near, far * first.mirror] for first, second in halves]))
    constant = np.array([axis.amplitude[0] * (axis.boundary == "periodic"), 0.0])
    return Folded(interleaved(bands), starts, by_point, constant, banded_rows(width)), slot


@inline
def _apply_bands(plan: Folded, direction: int, variant: int, source: Floats, out: Floats) -> None:
    for half in range(2):
        band, start = plan.bands[direction, variant, half], plan.starts[direction, variant, half]
        for i in range(0, out.shape[1], LANES):
            sums = load(band, BAND_DIAGONALS * i) * load(source, start + i)
            for b in range(1, BAND_DIAGONALS):
                sums += load(band, BAND_DIAGONALS * i + b * LANES) * load(source, start + i + b)
            store(out[half], i, sums)


@inline
def fold_modes(plan: Folded, variant: int, size: int, x: Floats, members: Floats) -> None:
    """Write the coefficients of the family's members for the even and for the odd modes of x."""
    for i in range(0, members.shape[1], LANES):
        low, high = load_before(x, 2 * i, size), load_before(x, 2 * i + LANES, size)
        store(plan.halves[0], i, evens(low, high))
        store(plan.halves[1], i, _odds(low, high))
    _apply_bands(plan, 0, variant, plan.halves, members)


@inline
def unfold_points(plan: Folded, variant: int, x: Floats, sums: Floats, u: Floats) -> None:
    """Write the field on both sides of the middle, from the sums of the even and of the odd modes."""
    by_point, constant = plan.by_point[variant], plan.constant[variant] * x[0, 0]
    for i in range(0, sums.shape[1], LANES):
        first, second = load(by_point[0], i) * load(sums[0], i), load(by_point[1], i) * load(sums[1], i)
        store(u[0], i, first + second + constant)
        store(u[1], i, load(by_point[3], i) * (first - second) + constant)


@inline
def fold_points(plan: Folded, variant: int, u: Floats, out: Floats) -> float:
    """Apply the transpose of `unfold_points`. Return the part for a ring's constant mode, which is in neither half."""
    by_point, sums = plan.by_point[variant], broadcast(0.0)
    for i in range(0, out.shape[1], LANES):
        sign = load(by_point[3], i)
        # A formula may be undefined in the padding.
        near = if_less(0.0, load(by_point[2], i), load(u[0], i), 0.0)
        far = if_less(0.0, sign * sign, load(u[1], i), 0.0)
        store(out[0], i, load(by_point[0], i) * (near + sign * far))
        store(out[1], i, load(by_point[1], i) * (near - sign * far))
        sums += near + far
    return float(plan.constant[variant] * total(sums))


@inline
def unfold_modes(plan: Folded, variant: int, size: int, members: Floats, owed: float, x: Floats) -> None:
    """Apply the transpose of `fold_modes`, and add to the first mode what `fold_points` returned."""
    _apply_bands(plan, 1, variant, members, plan.halves)
    for i in range(0, (size + 1) // 2, LANES):
        even, odd = load(plan.halves[0], i), load(plan.halves[1], i)
        low = _zip_low(even, odd)
        store(x, 2 * i, low if i else low + owed * load(_FIRST_LANE, 0))
        if 2 * i + LANES < size:
            store(x, 2 * i + LANES, _zip_high(even, odd))
