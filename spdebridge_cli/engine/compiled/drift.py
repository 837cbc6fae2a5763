"""F = W f(B x), and its adjoint, which has the same form and runs on the same code."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Indices
from ..bases.basis import Basis
from ..coupling import CouplingKernel
from ..drift import Drift, Port, Term
from ..formulas.expression import variables
from .assembler import assemble
from .jit import merged, routine
from .linear import UNIT, with_square_matrices
from .products import clear, copy, dot, multiply
from .simd import LANES, broadcast, load, load_before, padded, store, store_before, total, zeros
from .tape import Tape, run
from .transforms import (
    Transform,
    plan_dense,
    plan_separable,
    plan_transform,
    row_layout,
    separable_to_grid,
    separable_to_modes,
    to_grid,
    to_modes,
)

TARGET, OFFSET, VARIANT, VECTOR, KERNEL = range(5)  # what a port says; the last two are -1 where there is none


class Spread(NamedTuple):
    """The coupling integrals, or their transposes."""

    tables: Floats  # for each kernel: on an interval (points, slots); on a rectangle its spectrum
    slot_of_point: Indices  # empty on a rectangle
    fourier: Transform
    values: Floats  # scratch: (1, slots)
    sums: Floats


class DriftPlan(NamedTuple):
    reads: Indices  # (ports, 5)
    writes: Indices
    direct: bool  # each target has one write, which fills all of it
    vectors: Floats
    transform: Transform
    spread: Spread
    tape: Tape  # its inputs begin with the reads of F, and its outputs with the writes
    block: Floats  # scratch: the modes of one field
    field: Floats  # scratch


def _fourier_rows(period: int, points: int) -> Floats:
    """Return an orthonormal real Fourier basis on the first points of a periodic grid."""
    k = (np.arange(period) + 1) // 2
    angle = 2 * np.pi / period * np.outer(k, np.arange(points))
    rows = np.where((np.arange(period) % 2 == 0)[:, None] & (k > 0)[:, None], np.sin(angle), np.cos(angle))
    return np.asarray(rows * np.sqrt(np.where(2 * k % period == 0, 1, 2) / period)[:, None])


def reads_points(basis: Basis) -> bool:
    """Tell whether the kernels can read a field at the points, which then take the slots of the first nodes."""
    return isinstance(basis.inside, slice) and basis.points <= len(basis.weights)


class PortTransform:
    """The transform that serves all ports of a drift, and the ports that read the fields at the points."""

    def __init__(self, drift: Drift) -> None:
        basis, self._variants = drift.space.basis, dict[int, int]()
        self.outputs = [Port(field) for field in range(len(drift.space.fields))]
        if basis.matrix() is None:
            self.transform, self.layout = plan_transform(basis, drift.has_derivatives)
            return
        on_points = np.asarray(basis.matrix())  # which will not be read
        if reads_points(basis):
            on_points = np.pad(basis.synthesise(np.eye(basis.modes)), ((0, 0), (0, len(basis.weights) - basis.points)))
        self.outputs = [replace(port, matrix=on_points) for port in self.outputs]
        ports = [*self.outputs, *drift.reads.values(), *(term.port for term in drift.terms)]
        matrices = {id(port.matrix): port.matrix for port in ports if port.matrix is not None}
        wide, square = (
            [matrix for matrix in matrices.values() if matrix.shape[1] == n] for n in (len(basis.weights), basis.modes)
        )
        self._variants = {id(matrix): variant for variant, matrix in enumerate([UNIT, *wide, *square], -1)}
        self.transform = plan_dense(np.array(wide), np.reshape(square, (-1, basis.modes, basis.modes)))
        self.layout = row_layout(len(basis.weights))

    def variant(self, port: Port) -> int:
        if port.matrix is not None:
            return self._variants[id(port.matrix)]
        return 0 if port.along is None else 1 + port.along


def shared_transform(drift: Drift) -> PortTransform | None:
    """Return the fast transform that all drifts on this basis can share, if it has one."""
    return PortTransform(drift) if drift.space.basis.matrix() is None else None


class Planner:
    """The two plans of a drift. The forward one can also read the fields at the points, where F does not."""

    def __init__(self, drift: Drift, free: Sequence[str], plain: PortTransform | None) -> None:
        drift = drift if plain else with_square_matrices(drift)
        ports = plain or PortTransform(drift)
        self.drift, self.free, self.ports = drift, free, ports
        self.transform, self.layout = ports.transform, ports.layout
        self.kernels = [term.kernel for term in drift.terms if term.kernel]
        reads, layout = list(drift.reads.values()), ports.layout
        is_output = [port.vector is None and port.along is None and port.matrix is None for port in reads]
        read_fields = [port.field if reads_field else None for port, reads_field in zip(reads, is_output, strict=True)]
        unread = [field for field in range(len(drift.space.fields)) if field not in read_fields]
        self.field_rows = np.array([(read_fields + unread).index(field) for field in range(len(drift.space.fields))])
        self._inputs = {name: port.pointwise for name, port in drift.reads.items()}
        self._reads = [Term(0.0, port) for port in [*reads, *(ports.outputs[field] for field in unread)]]
        outputs = [(term.formula, term.port.pointwise) for term in drift.terms]
        tape = assemble(layout, free, self._inputs | {f"field {field}": True for field in unread}, outputs)
        self.forward = self._plan(self._reads, drift.terms, drift.targets, tape, transpose=False)

    def adjoint(self) -> DriftPlan:
        drift, count = self.drift, len(self._inputs)
        formulas = drift.adjoint_program.outputs
        by_unknown = dict(zip(drift.unknowns, formulas[count:], strict=True))
        outputs = [*zip(formulas[:count], self._inputs.values(), strict=True)]
        outputs += [(by_unknown.get(z, 0.0), False) for z in self.free]
        used = frozenset().union(*map(variables, formulas))
        bars = {name: term for name, term in zip(drift.bars, drift.terms, strict=True) if name in used}
        inputs = self._inputs | {name: term.port.pointwise for name, term in bars.items()}
        tape = assemble(self.layout, self.free, inputs, outputs)
        return self._plan(list(bars.values()), self._reads[:count], 1, tape, transpose=True)

    def _plan(
        self, reads: Sequence[Term], writes: Sequence[Term], targets: int, tape: Tape, transpose: bool
    ) -> DriftPlan:
        space, vectors = self.drift.space, []

        def line(term: Term) -> list[int]:
            port = term.port
            if port.vector is not None:
                vectors.append(port.vector)
            vector = -1 if port.pointwise else len(vectors) - 1
            kernel = self.kernels.index(term.kernel) if term.kernel else -1
            return [term.target, port.field * space.block, self.ports.variant(port), vector, kernel]

        ports = [np.array([line(term) for term in terms], dtype=np.int64).reshape(-1, 5) for terms in (reads, writes)]
        whole = space.size == space.basis.modes and all(term.port.pointwise for term in writes)
        direct = whole and [term.target for term in writes] == list(range(targets))
        scratch = zeros(1, space.basis.modes), zeros(*self.layout.shape)
        by_vector = padded(np.reshape(vectors, (len(vectors), space.size)))
        spread = self._spread(transpose)
        return DriftPlan(ports[0], ports[1], direct, by_vector, self.transform, spread, tape, *scratch)

    def _table(self, kernel: CouplingKernel, unknowns: Mapping[str, float], transpose: bool) -> Floats:
        table = self.drift.table(kernel, unknowns)
        if kernel.is_matrix:
            return (table if transpose else table.T)[:, self.layout.point_of_slot]
        # A kernel that is even along both axes is diagonal in the real Fourier basis.
        return table[np.ix_(*((np.arange(period) + 1) // 2 for period in kernel.shape))]

    def _spread(self, transpose: bool) -> Spread:
        tables, slots, fourier = zeros(0, 0, 0), self.layout.slot_of_point, self.transform
        if self.kernels:
            anywhere = dict.fromkeys(self.free, 0.0)
            tables = padded(np.array([self._table(kernel, anywhere, transpose) for kernel in self.kernels]))
        if self.kernels and not self.kernels[0].is_matrix:
            along_x, along_y = map(_fourier_rows, self.kernels[0].shape, self.kernels[0].grid)
            fourier, slots = plan_separable(along_x[None], along_y[None], np.arange(0))[0], np.arange(0)
        size = len(self.layout.point_of_slot)
        return Spread(tables, slots, fourier, zeros(1, size), zeros(1, size))

    def renew_kernels(self, plan: DriftPlan, unknowns: Mapping[str, float]) -> None:
        for kernel, out in zip(self.kernels, plan.spread.tables, strict=True):
            if variables(kernel.formula):
                table = self._table(kernel, unknowns, transpose=plan is not self.forward)
                out[:, : table.shape[1]] = table


@routine
def _spread(plan: Spread, kernel: int, u: Floats, out: Floats) -> None:
    table = plan.tables[kernel]
    if len(plan.slot_of_point):
        for m in range(len(plan.slot_of_point)):
            plan.values[0, m] = u.flat[plan.slot_of_point[m]]
        multiply(plan.values, table, plan.sums)
        copy(plan.sums, out, out.size)
    else:
        separable_to_modes(plan.fourier, 0, u)
        for i in range(0, table.size, LANES):
            store(plan.fourier.modes, i, load(plan.fourier.modes, i) * load(table, i))
        separable_to_grid(plan.fourier, 0, out)


@merged
def read(plan: DriftPlan, count: int, states: Floats, out: Floats) -> None:
    """Make the first `count` reads, from a state for each target, into rows of slots."""
    for i in range(count):
        port = plan.reads[i]
        x = states[port[TARGET]]
        if port[VECTOR] >= 0:
            store(out[i], 0, broadcast(total(dot(plan.vectors, port[VECTOR] * x.size, x))))
            continue
        if port[OFFSET]:
            for j in range(0, plan.block.size, LANES):
                store(plan.block, j, load_before(x, port[OFFSET] + j, x.size))
            x = plan.block
        to_grid(plan.transform, port[VARIANT], x, out[i])
        if port[KERNEL] >= 0:
            _spread(plan.spread, port[KERNEL], out[i], out[i])


@merged
def finish(plan: DriftPlan, n: int, out: Floats) -> None:
    """Apply the formulas of row n to the tape's inputs, and write a state for each target."""
    tape = plan.tape
    run(tape, n)
    if not plan.direct:
        clear(out, out.size)
    for i in range(len(plan.writes)):
        port, values = plan.writes[i], tape.rows[tape.inputs + i]
        x = out[port[TARGET]]
        if port[VECTOR] >= 0:
            for j in range(0, x.size, LANES):
                store(x, j, load(x, j) + load(values, 0) * load(plan.vectors[port[VECTOR]], j))
            continue
        if port[KERNEL] >= 0:
            _spread(plan.spread, port[KERNEL], values, plan.field)
            values = plan.field
        to_modes(plan.transform, port[VARIANT], values, x if plan.direct else plan.block)
        if not plan.direct:
            end = port[OFFSET] + plan.transform.size
            for j in range(port[OFFSET], end, LANES):
                store_before(x, j, end, load_before(x, j, end) + load(plan.block, j - port[OFFSET]))
