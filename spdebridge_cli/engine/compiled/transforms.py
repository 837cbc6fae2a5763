"""Modes to grid and back, by the method that suits the size.

FOLDED     a small interval: even and odd modes on half the points, a quarter of the full matrix each
TWINNED    the default Dirichlet grid, folded so that one matrix or one FFT serves both halves
CHIRP      any other large interval: an FFT
SEPARABLE  a rectangle: one matrix along each axis

A field lies in padded *slots*, in whatever order suits the method. Pointwise formulas do not care.
`to_modes` is the plain transpose of `to_grid`: the quadrature weight is the caller's to apply.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Indices
from ..basis import Axis, Basis
from .chirp import NO_CHIRP, Chirp, chirp_sum, fft_length, plan_chirp, plan_twin_chirp
from .jit import inline, merged
from .products import multiply
from .simd import LANES, load, load_before, padded, round_up, shuffler, store, store_before, zeros

FOLDED, TWINNED, CHIRP, SEPARABLE = range(4)
_UNUSED = zeros(0, 0)
_evens, _odds_reversed = shuffler(range(0, 16, 2)), shuffler(range(15, 0, -2))
_zip_reversed = shuffler([0, 11, 1, 10, 2, 9, 3, 8])


class Direction(NamedTuple):
    """The tables of one direction of a transform."""

    first: Floats = _UNUSED
    second: Floats = _UNUSED
    chirp: Chirp = NO_CHIRP


class Transform(NamedTuple):
    method: int
    place: Indices  # of each mode in `modes`; empty where the method arranges them itself
    to_grid: Direction
    to_modes: Direction
    modes: Floats  # scratch, the modes as the method wants them
    work: Floats  # scratch


class Layout(NamedTuple):
    shape: tuple[int, ...]  # of the slots: rows of whole vectors
    slot_of_point: Indices
    point_of_slot: Indices  # padding repeats some point


def _layout(shape: tuple[int, ...], slot_of_point: Indices) -> Layout:
    point_of_slot = np.zeros(shape[0] * shape[1], dtype=np.int64)
    point_of_slot[slot_of_point] = np.arange(len(slot_of_point))
    return Layout(shape, slot_of_point, point_of_slot)


def _fold_layout(work: Floats, near: Indices, far: Indices) -> Layout:
    """The first row of slots holds the points `near`, and the second their mirror images."""
    slot, second = np.empty(max(near.max(), far.max()) + 1, dtype=np.int64), work.shape[1] + np.arange(len(near))
    slot[far], slot[near] = second, np.arange(len(near))
    layout = _layout(work.shape, slot)
    layout.point_of_slot[second] = far  # a point on the mirror line fills two slots
    return layout


def _prefers_matrix(size: int, length: int, factor: float) -> bool:
    """Whether `size` products beat two FFTs of this length. The factors are measured."""
    return size < factor * length * math.log2(length)


def _plan_twinned(axis: Axis) -> tuple[Transform, Layout]:
    # On every other point, and with the odd modes reversed, all four blocks are one symmetric matrix,
    # which stays in the first-level cache.
    near, count = np.arange(0, axis.points, 2), axis.points // 2
    if _prefers_matrix(axis.points**2, fft_length(count, count), 14):
        tables = Direction(padded(axis.matrix[np.ix_(near, near)]))
    else:
        tables = Direction(chirp=plan_twin_chirp(count, axis.period, axis.amplitude[0]))
    plan = Transform(TWINNED, np.arange(0), tables, tables, zeros(2, count), zeros(2, count))
    return plan, _fold_layout(plan.work, near, axis.points - 1 - near)


def _plan_folded(axis: Axis) -> tuple[Transform, Layout]:
    J, M = axis.modes, axis.points
    periodic = axis.boundary == "periodic"
    mirror = -np.arange(M) % M if periodic else np.arange(M)[::-1]
    is_odd = axis.is_sine if periodic else np.arange(J) % 2 == 1
    even, odd, near = np.flatnonzero(~is_odd), np.flatnonzero(is_odd), np.flatnonzero(np.arange(M) <= mirror)
    blocks = [axis.matrix[np.ix_(group, near)] for group in (even, odd)]
    once = np.where(mirror[near] == near, 0.5, 1)
    to_grid = Direction(padded(blocks[0]), padded(blocks[1]))
    to_modes = Direction(padded((blocks[0] * once).T), padded((blocks[1] * once).T))
    modes, work, place = zeros(2, max(len(even), len(odd))), zeros(2, len(near)), np.empty(J, dtype=np.int64)
    place[even], place[odd] = np.arange(len(even)), modes.shape[1] + np.arange(len(odd))
    return Transform(FOLDED, place, to_grid, to_modes, modes, work), _fold_layout(work, near, mirror[near])


def _plan_chirp(axis: Axis) -> tuple[Transform, Layout]:
    # A periodic sine takes the negative frequency, so that every mode has a frequency of its own.
    sign = np.where(axis.is_sine & (axis.boundary == "periodic"), -1, 1)
    frequency = sign * axis.frequency
    place = frequency - frequency.min()
    by_mode = np.empty(axis.modes, dtype=complex)
    by_mode[place] = np.where(sign < 0, axis.phasor.conj(), axis.phasor)
    by_point = np.exp(2j * np.pi * (frequency.min() * np.arange(axis.points) % axis.period) / axis.period)
    to_grid = Direction(chirp=plan_chirp(by_mode, by_point, axis.period))
    to_modes = Direction(chirp=plan_chirp(by_point, by_mode, axis.period))
    in_order = place[: axis.modes if axis.boundary == "periodic" else 0]
    layout = _layout((1, round_up(axis.points)), np.arange(axis.points))
    return Transform(CHIRP, in_order, to_grid, to_modes, zeros(1, axis.modes), _UNUSED), layout


def plan_separable(along_x: Floats, along_y: Floats, order: Indices) -> tuple[Transform, Layout]:
    """For the products of the rows of two (modes, points) matrices, taken in the given order."""
    (J1, M1), (J2, M2) = along_x.shape, along_y.shape
    place = order // J2 * round_up(J2) + order % J2
    to_grid, to_modes = Direction(padded(along_x.T), padded(along_y)), Direction(padded(along_x), padded(along_y.T))
    slot = np.add.outer(np.arange(M1) * round_up(M2), np.arange(M2)).ravel()
    transform = Transform(SEPARABLE, place, to_grid, to_modes, zeros(J1, J2), zeros(J1, M2))
    return transform, _layout((M1, round_up(M2)), slot)


def plan_transform(basis: Basis) -> tuple[Transform, Layout]:
    if len(basis.axes) == 2:
        return plan_separable(basis.axes[0].matrix, basis.axes[1].matrix, basis.order)
    (axis,) = basis.axes
    if axis.boundary == "dirichlet" and axis.modes == axis.points and axis.points % 2 == 0:
        return _plan_twinned(axis)
    small = _prefers_matrix(axis.modes * axis.points, fft_length(axis.modes, axis.points), 8)
    return _plan_folded(axis) if small else _plan_chirp(axis)


@merged
def _multiply_halves(method: int, halves: Floats, tables: Direction, out: Floats) -> None:
    if tables.chirp.inputs:
        chirp_sum(tables.chirp, halves, out)
    elif method == TWINNED:
        multiply(halves, tables.first, out)
    else:
        multiply(halves[:1], tables.first, out[:1])
        multiply(halves[1:], tables.second, out[1:])


@inline
def _butterfly(source: Floats, out: Floats) -> None:
    half = source.size // 2
    for i in range(0, half, LANES):
        a, b = load(source, i), load(source, half + i)
        store(out, i, a + b)
        store(out, half + i, a - b)


@merged
def separable_to_grid(plan: Transform, u: Floats) -> None:
    multiply(plan.modes, plan.to_grid.second, plan.work)
    multiply(plan.to_grid.first, plan.work, u)


@merged
def separable_to_modes(plan: Transform, u: Floats) -> None:
    multiply(plan.to_modes.first, u, plan.work)
    multiply(plan.work, plan.to_modes.second, plan.modes)


@inline
def _deal(x: Floats, halves: Floats, count: int) -> None:
    """Even modes to the first row; odd modes, of which there are `count`, reversed to the second."""
    end = halves.shape[1] + count - LANES
    for i in range(0, count, LANES):
        low, high = load(x, 2 * i), load_before(x, 2 * i + LANES, x.size)
        store(halves, i, _evens(low, high))
        store(halves, end - i, _odds_reversed(low, high))  # the last may spill into the first row's padding


@inline
def _collect(halves: Floats, x: Floats, count: int) -> None:
    end = halves.shape[1] + count - LANES // 2
    for i in range(0, count, LANES // 2):
        store_before(x, 2 * i, 2 * count, _zip_reversed(load(halves, i), load_before(halves, end - i, halves.size)))


@merged
def to_grid(plan: Transform, x: Floats, u: Floats) -> None:
    for j in range(len(plan.place)):
        plan.modes.flat[plan.place[j]] = x[0, j]
    if plan.method == CHIRP:
        chirp_sum(plan.to_grid.chirp, plan.modes if len(plan.place) else x, u)
    elif plan.method == SEPARABLE:
        separable_to_grid(plan, u)
    else:
        if plan.method == TWINNED:
            _deal(x, plan.modes, plan.to_grid.chirp.inputs or len(plan.to_grid.first))
        _multiply_halves(plan.method, plan.modes, plan.to_grid, plan.work)
        _butterfly(plan.work, u)


@merged
def to_modes(plan: Transform, u: Floats, x: Floats) -> None:
    if plan.method == CHIRP:
        chirp_sum(plan.to_modes.chirp, u, plan.modes if len(plan.place) else x)
    elif plan.method == SEPARABLE:
        separable_to_modes(plan, u)
    else:
        _butterfly(u, plan.work)
        _multiply_halves(plan.method, plan.work, plan.to_modes, plan.modes)
        if plan.method == TWINNED:
            _collect(plan.modes, x, plan.to_modes.chirp.inputs or len(plan.to_modes.first))
    for j in range(len(plan.place)):
        x[0, j] = plan.modes.flat[plan.place[j]]
