"""Modes to grid and back, by the method that suits the size.

FOLDED     a small interval: even and odd modes on half the points, a quarter of the full matrix each
TWINNED    the default Dirichlet grid, folded so that one matrix or one FFT serves both halves
CHIRP      a large interval: an FFT
SEPARABLE  a rectangle: one matrix along each axis; and a small interval with no symmetry

A field lies in padded *slots*, in whatever order suits the method. Pointwise formulas do not care.
`to_modes` is the plain transpose of `to_grid`. Variant 0 gives the field, and 1 + i its derivative along axis i.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import int64

from ..arrays import Floats, Indices
from ..basis import Axis, Basis
from .chirp import NO_CHIRP, Chirp, chirp_sum, fft_length, plan_chirp, plan_twin_chirp
from .jit import inline, merged
from .products import dots, multiply
from .simd import LANES, if_less, load, padded, round_up, shuffler, store, total, zeros

FOLDED, TWINNED, CHIRP, SEPARABLE = range(4)
_UNUSED, _FIRST_LANE = zeros(0, 0, 0), np.eye(1, LANES)
_evens, _odds, _odds_reversed = (shuffler(lanes) for lanes in (range(0, 16, 2), range(1, 16, 2), range(15, 0, -2)))
_zip_low, _zip_high = shuffler([0, 8, 1, 9, 2, 10, 3, 11]), shuffler([4, 12, 5, 13, 6, 14, 7, 15])
_zip_low_reversed, _zip_high_reversed = shuffler([0, 15, 1, 14, 2, 13, 3, 12]), shuffler([4, 11, 5, 10, 6, 9, 7, 8])


class Direction(NamedTuple):
    """The tables of one direction of a transform, for each variant."""

    first: Floats = _UNUSED
    second: Floats = _UNUSED
    chirp: Chirp = NO_CHIRP


class Transform(NamedTuple):
    method: int
    size: int  # of the modes
    place: Indices  # of each mode in `modes`; empty where the method arranges them itself
    to_grid: Direction
    to_modes: Direction
    modes: Floats  # scratch, the modes as the method wants them
    work: Floats  # scratch
    sums: Floats = _UNUSED.reshape(0, 0)  # scratch, whose padding stays 0


class Layout(NamedTuple):
    shape: tuple[int, ...]  # of the slots: rows of whole vectors
    slot_of_point: Indices
    point_of_slot: Indices  # padding repeats some point


def _layout(shape: tuple[int, ...], slot_of_point: Indices) -> Layout:
    point_of_slot = np.zeros(shape[0] * shape[1], dtype=np.int64)
    point_of_slot[slot_of_point] = np.arange(len(slot_of_point))
    return Layout(shape, slot_of_point, point_of_slot)


def row_layout(size: int) -> Layout:
    return _layout((1, round_up(size)), np.arange(size))


def _fold_layout(work: Floats, near: Indices, far: Indices) -> Layout:
    """The first row of slots holds the points `near`, and the second their mirror images."""
    slot = np.empty(max(near.max(), far.max()) + 1, dtype=np.int64)
    slot[far], slot[near] = work.shape[1] + np.arange(len(near)), np.arange(len(near))
    return _layout(work.shape, slot)


def _prefers_matrix(size: int, length: int, factor: float) -> bool:
    """Whether `size` products beat two FFTs of this length. The factors are measured."""
    return size < factor * length * math.log2(length)


def _plan_twinned(axis: Axis) -> tuple[Transform, Layout]:
    # On every other point, and with the odd modes reversed, all four blocks are one symmetric matrix,
    # which stays in the first-level cache.
    near, count = np.arange(0, axis.points, 2), axis.points // 2
    if _prefers_matrix(axis.points**2, fft_length(count, count), 14):
        tables = Direction(padded(axis.matrix[np.ix_(near, near)][None]))
    else:
        tables = Direction(chirp=plan_twin_chirp(count, axis.period, axis.amplitude[0]))
    plan = Transform(TWINNED, axis.modes, np.arange(0), tables, tables, zeros(2, count), zeros(2, count))
    return plan, _fold_layout(plan.work, near, axis.points - 1 - near)


def _plan_folded(axis: Axis, matrices: Sequence[Floats]) -> tuple[Transform, Layout]:
    """Both directions read the same two matrices, in opposite order, so that most of them stays in cache."""
    J, M = axis.modes, axis.points
    periodic = axis.boundary == "periodic"
    mirror = -np.arange(M) % M if periodic else np.arange(M)[::-1]
    near = np.flatnonzero(np.arange(M) <= mirror)
    even, odd = (zeros(len(matrices), max(LANES, (J + 1) // 2), len(near)) for _ in range(2))
    unfold = zeros(len(matrices), 3, len(near))
    for variant, matrix in enumerate(matrices):
        even[variant, : (J + 1) // 2, : len(near)] = matrix[::2, near]
        odd[variant, : J // 2, : len(near)] = matrix[1::2, near]
        # far = sign * (even - odd) + x_0 * correction: on a ring the constant alone breaks the alternation.
        sign = np.where(mirror[near] == near, 0, -1 if periodic != bool(variant) else 1)
        unfold[variant, :, : len(near)] = np.ones(len(near)), sign, 2 * periodic * np.abs(sign) * matrix[0, near]
    modes, work = zeros(2, (J + 1) // 2), zeros(2, len(near))
    plan = Transform(FOLDED, J, np.arange(0), Direction(even, odd), Direction(unfold), modes, work, zeros(*modes.shape))
    return plan, _fold_layout(work, near, mirror[near])


def _plan_chirp(axis: Axis, variants: int) -> tuple[Transform, Layout]:
    # A periodic sine takes the negative frequency, so that every mode has a frequency of its own.
    sign = np.where(axis.is_sine & (axis.boundary == "periodic"), -1, 1)
    frequency, stride = sign * axis.frequency, 2 if axis.mixed else 1
    place = (frequency - frequency.min()) // stride
    phasors = np.array([axis.phasor(derivative=bool(variant)) for variant in range(variants)])
    by_mode = np.empty_like(phasors)
    by_mode[:, place] = np.where(sign < 0, phasors.conj(), phasors)
    turns = frequency.min() * np.arange(axis.points) % axis.period / axis.period
    by_point = np.tile(np.exp(2j * np.pi * turns), (variants, 1))
    to_grid = Direction(chirp=plan_chirp(by_mode, by_point, axis.period // stride))
    to_modes = Direction(chirp=plan_chirp(by_point, by_mode, axis.period // stride))
    in_order = place[: axis.modes if axis.boundary == "periodic" else 0]
    plan = Transform(CHIRP, axis.modes, in_order, to_grid, to_modes, zeros(1, axis.modes), zeros(0, 0))
    return plan, row_layout(axis.points)


def plan_separable(along_x: Floats, along_y: Floats, order: Indices) -> tuple[Transform, Layout]:
    """For the products of the rows of two (variants, modes, points) matrices, taken in the given order."""
    (_, J1, M1), (_, J2, M2) = along_x.shape, along_y.shape
    place = order // J2 * round_up(J2) + order % J2
    to_grid, to_modes = Direction(padded(along_x.mT), padded(along_y)), Direction(padded(along_x), padded(along_y.mT))
    slot = np.add.outer(np.arange(M1) * round_up(M2), np.arange(M2)).ravel()
    transform = Transform(SEPARABLE, len(order), place, to_grid, to_modes, zeros(J1, J2), zeros(J1, M2))
    return transform, _layout((M1, round_up(M2)), slot)


def plan_transform(basis: Basis, derivatives: bool) -> tuple[Transform, Layout]:
    variants = 1 + len(basis.axes) if derivatives else 1

    def matrices(i: int) -> Floats:
        axis = basis.axes[i]
        return np.array([axis.derivative_matrix if variant == 1 + i else axis.matrix for variant in range(variants)])

    if len(basis.axes) == 2:
        return plan_separable(matrices(0), matrices(1), basis.order)
    (axis,) = basis.axes
    if axis.boundary == "dirichlet" and axis.modes == axis.points and axis.points % 2 == 0 and not derivatives:
        return _plan_twinned(axis)
    if not _prefers_matrix(axis.modes * axis.points, fft_length(axis.modes, axis.points), 4 if axis.mixed else 12):
        return _plan_chirp(axis, variants)
    if axis.mixed:
        return plan_separable(np.ones((variants, 1, 1)), matrices(0), basis.order)
    return _plan_folded(axis, list(matrices(0)))


@merged
def _multiply_twins(halves: Floats, tables: Direction, out: Floats) -> None:
    if tables.chirp.inputs:
        chirp_sum(tables.chirp, int64(0), halves, out)
    else:
        multiply(halves, tables.first[0], out)


@inline
def _butterfly(source: Floats, out: Floats) -> None:
    half = source.size // 2
    for i in range(0, half, LANES):
        a, b = load(source, i), load(source, half + i)
        store(out, i, a + b)
        store(out, half + i, a - b)


@merged
def separable_to_grid(plan: Transform, variant: int, u: Floats) -> None:
    multiply(plan.modes, plan.to_grid.second[variant], plan.work)
    multiply(plan.to_grid.first[variant], plan.work, u)


@merged
def separable_to_modes(plan: Transform, variant: int, u: Floats) -> None:
    multiply(plan.to_modes.first[variant], u, plan.work)
    multiply(plan.work, plan.to_modes.second[variant], plan.modes)


@inline
def _deal_twins(x: Floats, halves: Floats, count: int) -> None:
    """Even modes to the first row; odd modes, of which there are `count`, reversed to the second."""
    end = halves.shape[1] + count - LANES
    for i in range(0, count, LANES):
        low, high = load(x, 2 * i), load(x, 2 * i + LANES)
        store(halves, i, _evens(low, high))
        store(halves, end - i, _odds_reversed(low, high))  # the last may spill into the first row's padding


@inline
def _collect_twins(halves: Floats, x: Floats, count: int) -> None:
    end = halves.shape[1] + count - LANES
    for i in range(0, count, LANES):
        even, odd = load(halves, i), load(halves, end - i)  # any spare lanes come from padding
        store(x, 2 * i, _zip_low_reversed(even, odd))
        if i + LANES // 2 < count:
            store(x, 2 * i + LANES, _zip_high_reversed(even, odd))


@merged
def _folded_to_grid(plan: Transform, variant: int, x: Floats, u: Floats) -> None:
    halves, unfold, half = plan.modes, plan.to_modes.first[variant], plan.work.shape[1]
    for i in range(0, halves.shape[1], LANES):
        low, high = load(x, 2 * i), load(x, 2 * i + LANES)
        store(halves[0], i, _evens(low, high))
        store(halves[1], i, _odds(low, high))
    multiply(halves[:1], plan.to_grid.first[variant][: (plan.size + 1) // 2], plan.work[:1])
    multiply(halves[1:], plan.to_grid.second[variant][: plan.size // 2], plan.work[1:])
    for i in range(0, half, LANES):
        even, odd = load(plan.work, i), load(plan.work, half + i)
        store(u, i, even + odd)
        store(u, half + i, load(unfold[1], i) * (even - odd) + x[0, 0] * load(unfold[2], i))


@merged
def _folded_to_modes(plan: Transform, variant: int, u: Floats, x: Floats) -> None:
    halves, unfold, half = plan.modes, plan.to_modes.first[variant], plan.work.shape[1]
    correction = load(unfold[2], 0) * 0.0
    for i in range(0, half, LANES):
        sign = load(unfold[1], i)
        # A formula may be undefined in the padding.
        near = if_less(0.0, load(unfold[0], i), load(u, i), 0.0)
        far = if_less(0.0, sign * sign, load(u, half + i), 0.0)
        store(plan.work, i, near + sign * far)
        store(plan.work, half + i, near - sign * far)
        correction += load(unfold[2], i) * far
    for parity in range(1, -1, -1):
        matrix = plan.to_grid.second[variant] if parity else plan.to_grid.first[variant]
        for end in range(len(matrix), 0, -LANES):
            row = max(0, end - LANES)
            store(plan.sums[parity], row, dots(matrix, row, plan.work[parity]))
    for i in range(0, halves.shape[1], LANES):
        even, odd = load(plan.sums[0], i), load(plan.sums[1], i)
        low = _zip_low(even, odd)
        store(x, 2 * i, low if i else low + total(correction) * load(_FIRST_LANE, 0))
        if 2 * i + LANES < plan.size:
            store(x, 2 * i + LANES, _zip_high(even, odd))


@merged
def to_grid(plan: Transform, variant: int, x: Floats, u: Floats) -> None:
    for j in range(len(plan.place)):
        plan.modes.flat[plan.place[j]] = x[0, j]
    if plan.method == CHIRP:
        chirp_sum(plan.to_grid.chirp, variant, plan.modes if len(plan.place) else x, u)
    elif plan.method == SEPARABLE:
        separable_to_grid(plan, variant, u)
    elif plan.method == FOLDED:
        _folded_to_grid(plan, variant, x, u)
    else:
        _deal_twins(x, plan.modes, plan.size // 2)
        _multiply_twins(plan.modes, plan.to_grid, plan.work)
        _butterfly(plan.work, u)


@merged
def to_modes(plan: Transform, variant: int, u: Floats, x: Floats) -> None:
    if plan.method == CHIRP:
        chirp_sum(plan.to_modes.chirp, variant, u, plan.modes if len(plan.place) else x)
    elif plan.method == SEPARABLE:
        separable_to_modes(plan, variant, u)
    elif plan.method == FOLDED:
        _folded_to_modes(plan, variant, u, x)
    else:
        _butterfly(u, plan.work)
        _multiply_twins(plan.work, plan.to_modes, plan.modes)
        _collect_twins(plan.modes, x, plan.size // 2)
    for j in range(len(plan.place)):
        x[0, j] = plan.modes.flat[plan.place[j]]
