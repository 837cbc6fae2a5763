"""F and its transposed Jacobian, up to the quadrature weight."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Indices
from ..model import Model
from .jit import merged, routine
from .products import multiply
from .simd import LANES, finite_or_zero, load, padded, store, zeros
from .tape import Tape, assemble, run
from .transforms import Layout, Transform, plan_separable, separable_to_grid, separable_to_modes, to_grid, to_modes

NONE, MATRIX, FOURIER = range(3)


class Spread(NamedTuple):
    """The coupling integral, or its transpose."""

    method: int
    table: Floats  # MATRIX: (points, slots); FOURIER: the kernel's spectrum
    slot_of_point: Indices
    fourier: Transform
    values: Floats  # scratch: (1, points)
    sums: Floats  # scratch: (1, slots)


class Drift(NamedTuple):
    """Either F, or the slopes and transposed coupling that make up its adjoint."""

    transform: Transform
    tape: Tape
    spread: Spread
    first: Floats  # scratch fields
    second: Floats


def _fourier_rows(period: int, points: int) -> tuple[Floats, Indices]:
    """An orthonormal real Fourier basis on the first points of a periodic grid, and each row's frequency."""
    k = (np.arange(period) + 1) // 2
    angle = 2 * np.pi / period * np.outer(k, np.arange(points))
    rows = np.where((np.arange(period) % 2 == 0)[:, None] & (k > 0)[:, None], np.sin(angle), np.cos(angle))
    return rows * np.sqrt(np.where(2 * k % period == 0, 1, 2) / period)[:, None], k


def _plan_spread(model: Model, layout: Layout, transform: Transform, transpose: bool) -> Spread:
    method, table = NONE, zeros(0, 0)
    if model.coupling and len(model.basis.axes) == 1:
        kernel = model.coupling.kernel if transpose else model.coupling.kernel.T
        method, table = MATRIX, padded(kernel[:, layout.point_of_slot])
    elif model.coupling:
        # A kernel that is even along both axes is diagonal in the real Fourier basis.
        (along_x, kx), (along_y, ky) = map(_fourier_rows, model.coupling.kernel.shape, model.basis.shape)
        method, table = FOURIER, padded(model.coupling.kernel[np.ix_(kx, ky)])
        transform, _ = plan_separable(along_x, along_y, np.arange(0))
    slots = len(layout.point_of_slot)
    return Spread(method, table, layout.slot_of_point, transform, zeros(1, slots), zeros(1, slots))


def plan_drift(model: Model, transform: Transform, layout: Layout, adjoint: bool) -> Drift:
    functions = model.reaction, model.coupling.activation if model.coupling else model.reaction
    tape = assemble(model, layout, *(function.slope if adjoint else function.value for function in functions))
    spread = _plan_spread(model, layout, transform, transpose=adjoint)
    return Drift(transform, tape, spread, zeros(*layout.shape), zeros(*layout.shape))


@routine
def _spread(plan: Spread, u: Floats, out: Floats) -> None:
    if plan.method == MATRIX:
        for m in range(len(plan.slot_of_point)):
            plan.values[0, m] = u.flat[plan.slot_of_point[m]]
        multiply(plan.values, plan.table, plan.sums)
        for i in range(0, out.size, LANES):
            store(out, i, load(plan.sums, i))
    else:
        separable_to_modes(plan.fourier, u)
        for i in range(0, plan.table.size, LANES):
            store(plan.fourier.modes, i, load(plan.fourier.modes, i) * load(plan.table, i))
        separable_to_grid(plan.fourier, out)


@merged
def drift(plan: Drift, n: int, u: Floats, F: Floats) -> None:
    run(plan.tape, n, u)
    values = plan.tape.registers[plan.tape.reaction]
    if plan.spread.method != NONE:
        _spread(plan.spread, plan.tape.registers[plan.tape.activation], plan.first)
        for i in range(0, u.size, LANES):
            store(plan.first, i, load(plan.first, i) + load(values, i))
        values = plan.first
    to_modes(plan.transform, values, F)


@merged
def drift_adjoint(plan: Drift, n: int, u: Floats, direction: Floats, out: Floats) -> None:
    run(plan.tape, n, u)
    reaction, activation = plan.tape.registers[plan.tape.reaction], plan.tape.registers[plan.tape.activation]
    v, coupled = plan.first, plan.spread.method != NONE
    to_grid(plan.transform, direction, v)
    if coupled:
        _spread(plan.spread, v, plan.second)
    for i in range(0, u.size, LANES):
        value = finite_or_zero(load(reaction, i)) * load(v, i)
        if coupled:
            value += finite_or_zero(load(activation, i)) * load(plan.second, i)
        store(v, i, value)
    to_modes(plan.transform, v, out)
