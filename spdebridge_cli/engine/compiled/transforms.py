"""Modes to grid and back, by the method that suits the size.

FOLDED     an interval whose ends are alike: one matrix, or one FFT, serves both its halves; see `folded`
TWINNED    the same on the default Dirichlet grid, which needs no band
DENSE      an enriched basis or a polygon: one matrix
SEPARABLE  a rectangle, with one matrix along each axis

A field lies in padded *slots*, in whatever order suits the method. Pointwise formulas do not care.
`to_modes` is the plain transpose of `to_grid`. Variant 0 gives the field, and 1 + i its derivative along axis i;
but a dense transform has one for each matrix.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Indices
from ..bases.basis import Basis
from ..bases.fourier import Interval, Rectangle
from ..bases.trigonometric import Axis
from .chirp import NO_CHIRP, Chirp, chirp_sum, fft_length, plan_twin_chirp
from .folded import (
    NOT_FOLDED,
    Family,
    Folded,
    banded_rows,
    evens,
    fold_modes,
    fold_points,
    plan_folded,
    unfold_modes,
    unfold_points,
)
from .jit import inline, merged, routine
from .products import copy, multiply
from .simd import LANES, load, padded, round_up, shuffler, store, zeros

FOLDED, TWINNED, DENSE, SEPARABLE = range(4)
FFT_COST = 3.5  # measured; see `_prefers_matrix`
_UNUSED = zeros(0, 0, 0)
_odds_reversed = shuffler(range(15, 0, -2))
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
    folded: Folded = NOT_FOLDED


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


def _prefers_matrix(inputs: int, outputs: int) -> bool:
    length = fft_length(inputs, outputs)
    return inputs * outputs < FFT_COST * length * math.log2(length)


def _plan_twinned(axis: Axis) -> tuple[Transform, Layout]:
    # On every other point, and with the odd modes reversed, all four blocks are one symmetric matrix,
    # which stays in the first-level cache.
    near, count = np.arange(0, axis.points, 2), axis.points // 2
    if _prefers_matrix(count, count):
        tables = Direction(padded(axis.matrix[np.ix_(near, near)][None]))
    else:
        tables = Direction(chirp=plan_twin_chirp(count, count, axis.period, True, axis.amplitude[0]))
    plan = Transform(TWINNED, axis.modes, np.arange(0), tables, tables, zeros(2, count), zeros(2, count))
    slot = np.empty(axis.points, dtype=np.int64)
    slot[near], slot[axis.points - 1 - near] = np.arange(count), plan.work.shape[1] + np.arange(count)
    return plan, _layout(plan.work.shape, slot)


def _plan_folded(axis: Axis, variants: int) -> tuple[Transform, Layout]:
    members, points, period, odd = family = Family.of(axis)
    is_square = members == points  # then one table serves both ways, and stays in the cache
    if _prefers_matrix(members, points):
        matrix = family.matrix()[None]
        there = Direction(padded(matrix))
        back = there if is_square else Direction(padded(matrix.mT))
    else:
        there = Direction(chirp=plan_twin_chirp(members, points, period, odd, 1))
        back = there if is_square else Direction(chirp=plan_twin_chirp(points, members, period, odd, 1))
    (folded, slot), work = plan_folded(axis, family, variants), zeros(2, points)
    plan = Transform(FOLDED, axis.modes, np.arange(0), there, back, banded_rows(members), work, folded)
    return plan, _layout(work.shape, slot)


def plan_dense(matrices: Floats, squares: Floats) -> Transform:  # (variants, J, nodes) and (further variants, J, J)
    """Variant -1 is the identity."""
    there, back = Direction(padded(matrices), padded(squares)), Direction(padded(matrices.mT), padded(squares.mT))
    return Transform(DENSE, matrices.shape[1], np.arange(0), there, back, zeros(0, 0), zeros(0, 0))


def plan_separable(along_x: Floats, along_y: Floats, order: Indices) -> tuple[Transform, Layout]:
    """Plan the products of the rows of two (variants, modes, points) matrices, taken in the given order."""
    (_, J1, M1), (_, J2, M2) = along_x.shape, along_y.shape
    place = order // J2 * round_up(J2) + order % J2
    to_grid, to_modes = Direction(padded(along_x.mT), padded(along_y)), Direction(padded(along_x), padded(along_y.mT))
    slot = np.add.outer(np.arange(M1) * round_up(M2), np.arange(M2)).ravel()
    transform = Transform(SEPARABLE, len(order), place, to_grid, to_modes, zeros(J1, J2), zeros(J1, M2))
    return transform, _layout((M1, round_up(M2)), slot)


def plan_transform(basis: Basis, derivatives: bool) -> tuple[Transform, Layout]:
    """Plan the fast transform of a basis that has one, with the slopes if those are wanted."""
    assert isinstance(basis, Interval | Rectangle)
    variants = 1 + len(basis.axes) if derivatives else 1

    def matrices(i: int) -> Floats:
        axis = basis.axes[i]
        return np.array([axis.derivative_matrix if variant == 1 + i else axis.matrix for variant in range(variants)])

    if isinstance(basis, Rectangle):
        return plan_separable(matrices(0), matrices(1), basis.order)
    axis = basis.axis
    if axis.boundary == "dirichlet" and axis.modes == axis.points and axis.points % 2 == 0 and not derivatives:
        return _plan_twinned(axis)
    return _plan_folded(axis, variants)


@routine
def _dense(tables: Direction, variant: int, size: int, x: Floats, out: Floats) -> None:
    if variant < 0:
        copy(x, out, size)
    else:
        count = len(tables.first)
        multiply(x, tables.first[variant] if variant < count else tables.second[variant - count], out)


@merged
def _multiply_twins(halves: Floats, tables: Direction, out: Floats) -> None:
    if tables.chirp.inputs:
        chirp_sum(tables.chirp, halves, out)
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
        store(halves, i, evens(low, high))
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
def to_grid(plan: Transform, variant: int, x: Floats, u: Floats) -> None:
    if plan.method == DENSE:
        _dense(plan.to_grid, variant, plan.size, x, u)
    elif plan.method == SEPARABLE:
        for j in range(len(plan.place)):
            plan.modes.flat[plan.place[j]] = x[0, j]
        separable_to_grid(plan, variant, u)
    else:
        if plan.method == FOLDED:
            fold_modes(plan.folded, variant, plan.size, x, plan.modes)
        else:
            _deal_twins(x, plan.modes, plan.size // 2)
        _multiply_twins(plan.modes, plan.to_grid, plan.work)
        if plan.method == FOLDED:
            unfold_points(plan.folded, variant, x, plan.work, u)
        else:
            _butterfly(plan.work, u)


@merged
def to_modes(plan: Transform, variant: int, u: Floats, x: Floats) -> None:
    if plan.method == DENSE:
        _dense(plan.to_modes, variant, plan.size, u, x)
    elif plan.method == SEPARABLE:
        separable_to_modes(plan, variant, u)
        for j in range(len(plan.place)):
            x[0, j] = plan.modes.flat[plan.place[j]]
    else:
        owed = 0.0
        if plan.method == FOLDED:
            owed = fold_points(plan.folded, variant, u, plan.work)
        else:
            _butterfly(u, plan.work)
        _multiply_twins(plan.work, plan.to_modes, plan.modes)
        if plan.method == FOLDED:
            unfold_modes(plan.folded, variant, plan.size, plan.modes, owed, x)
        else:
            _collect_twins(plan.modes, x, plan.size // 2)
