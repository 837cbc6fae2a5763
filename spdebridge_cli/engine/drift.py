"""The one form of F: read quantities off the state, apply formulas point by point, and write the results back.

With B the reads and W the writes, F = W f(B x). Its transposed Jacobian, B' f'(B x)' W', has the same form.
Quadrature weights belong to f, so a write is the plain transpose of a read.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from .arrays import Floats, Indices
from .coupling import CouplingKernel
from .formulas.derivative import Output, pullback
from .formulas.expression import Expression, Program, bind, substitute, variables
from .space import Space

Steps: TypeAlias = int | slice  # with a slice, the states have an axis of steps before their last
STRETCH_CELLS = 2**15  # values on the nodes that numpy works on at once; more would leave the cache, and fill memory


def stretches(steps: int, cells_per_step: int) -> Iterator[slice]:
    """Divide the steps into runs that are small enough to evaluate a drift on at once."""
    size = max(1, STRETCH_CELLS // max(1, cells_per_step))
    return (slice(n, min(n + size, steps)) for n in range(0, steps, size))


@dataclass(frozen=True, eq=False)
class Port:
    """A linear map from the state: to a field or its derivative on the nodes, or by `vector` to one number."""

    field: int = 0
    along: int | None = None  # the axis of the derivative
    vector: Floats | None = None  # (D,)
    matrix: Floats | None = None  # (block, nodes), where the basis has no fast transform

    @property
    def pointwise(self) -> bool:
        return self.vector is None

    def read(self, space: Space, x: Floats) -> Floats:  # (..., D) -> (..., nodes or 1)
        if self.vector is not None:
            return (x @ self.vector)[..., None]
        block = x[..., space.modes(self.field)]
        return space.basis.on_nodes(block, self.along) if self.matrix is None else block @ self.matrix

    def add(self, space: Space, values: Floats, x: Floats) -> None:
        """Add the transpose of `read` to x."""
        if self.vector is not None:
            x += values * self.vector
            return
        values = np.broadcast_to(values, (*np.shape(values)[:-1], len(space.basis.weights)))
        block = space.modes(self.field)
        x[..., block] += space.basis.transpose(values, self.along) if self.matrix is None else values @ self.matrix.T


class Term(NamedTuple):
    formula: Expression  # in the reads and the unknowns
    port: Port
    kernel: CouplingKernel | None = None  # spreads the formula's values before they are written
    linear: bool = False  # belongs to the linear problem, as a held end does, and so stays when F is set to 0
    target: int = 0  # which of several drifts


def _bar(index: int) -> str:
    return f"bar {index}"


@dataclass(frozen=True)
class Drift:
    """One drift, or several that share their reads.

    What its formulas know of time comes in *rows*, one for each stage of each step.
    """

    space: Space
    ports: Mapping[str, Port]  # by the variable that each one gives
    terms: tuple[Term, ...]
    stages: int = 1
    targets: int = 1

    def rows(self, n: Steps, stage: int) -> Steps:
        if isinstance(n, int | np.integer):
            return self.stages * n + stage
        stop = None if n.stop is None else self.stages * n.stop
        return slice(self.stages * (n.start or 0) + stage, stop, self.stages * (n.step or 1))

    @cached_property
    def _variables(self) -> frozenset[str]:
        return frozenset().union(*(variables(term.formula) for term in self.terms))

    @cached_property
    def reads(self) -> dict[str, Port]:
        return {name: port for name, port in self.ports.items() if name in self._variables}

    @cached_property
    def unknowns(self) -> list[str]:
        return sorted(self._variables - self.reads.keys())

    @property
    def has_derivatives(self) -> bool:
        ports = [*self.reads.values(), *(term.port for term in self.terms)]
        return any(port.along is not None for port in ports)

    def at(self, values: Mapping[str, float]) -> "Drift":
        """Return it with these values for the unknowns."""
        if not values:
            return self
        terms = (
            term._replace(formula=bind(term.formula, **values), kernel=term.kernel and term.kernel.at(values))
            for term in self.terms
        )
        return replace(self, terms=tuple(terms))

    def substituted(self, values: Mapping[str, Expression]) -> "Drift":
        def changed(term: Term) -> Term:
            kernel = term.kernel and replace(term.kernel, formula=substitute(term.kernel.formula, values))
            return term._replace(formula=substitute(term.formula, values), kernel=kernel)

        return replace(self, terms=tuple(map(changed, self.terms)))

    def around(self, count: int) -> tuple["Drift", Indices]:
        """Return it on a smaller basis that has the first so many modes, and the places of its entries here."""
        if self.space.sensors:
            return self, np.arange(self.space.size)
        basis, modes = self.space.basis.around(count)
        kept = np.add.outer(np.arange(len(self.space.fields)) * self.space.block, modes).ravel()

        def cut(port: Port) -> Port:
            return port if port.vector is None else replace(port, vector=port.vector[kept])

        ports = {name: cut(port) for name, port in self.ports.items()}
        terms = tuple(term._replace(port=cut(term.port)) for term in self.terms)
        return replace(self, space=replace(self.space, basis=basis), ports=ports, terms=terms), kept

    def beside(self, other: "Drift") -> "Drift":
        return replace(self, terms=self.terms + tuple(term._replace(target=1) for term in other.terms), targets=2)

    @cached_property
    def program(self) -> Program:
        return Program(term.formula for term in self.terms)

    @cached_property
    def bars(self) -> list[str]:
        return [_bar(i) for i in range(len(self.terms))]

    @cached_property
    def adjoint_program(self) -> Program:
        """Return the gradients in the reads and then in the unknowns, from the `bars` of the terms."""
        outputs = [Output(term.formula, _bar(i), term.port.pointwise) for i, term in enumerate(self.terms)]
        reads = {name: port.pointwise for name, port in self.reads.items()}
        return Program(pullback(outputs, self.unknowns, reads, in_steps=True))

    @cached_property
    def _tables(self) -> dict[CouplingKernel, Floats]:
        kernels = (term.kernel for term in self.terms if term.kernel)
        return {kernel: kernel.table({}) for kernel in kernels if not variables(kernel.formula)}

    def table(self, kernel: CouplingKernel, unknowns: Mapping[str, float]) -> Floats:
        return self._tables[kernel] if kernel in self._tables else kernel.table(unknowns)

    def read(self, x: Floats) -> dict[str, Floats]:
        return {name: port.read(self.space, x) for name, port in self.reads.items()}

    def _on_nodes(self, values: Floats) -> Floats:
        return np.broadcast_to(values, (*np.shape(values)[:-1], len(self.space.basis.weights)))

    @np.errstate(all="ignore")
    def value(self, n: Steps, x: Floats, unknowns: Mapping[str, float] = {}) -> Floats:  # (targets, ..., D)
        F = np.zeros((self.targets, *x.shape))
        for term, values in zip(self.terms, self.program(self.read(x) | dict(unknowns), n), strict=True):
            if term.kernel:
                values = term.kernel.spread(self.table(term.kernel, unknowns), self._on_nodes(values))
            term.port.add(self.space, values, F[term.target])
        return F

    @np.errstate(all="ignore")
    def adjoint(
        self, n: Steps, x: Floats, F_bar: Floats, unknowns: Mapping[str, float] = {}
    ) -> tuple[Floats, dict[str, float]]:
        """Return the gradients in x and in the formulas' unknowns, from that in `value`."""
        if not self._variables:
            return np.zeros(F_bar.shape[1:]), {}
        inputs: dict[str, Floats | float] = {**self.read(x), **unknowns}
        for name, term in zip(self.bars, self.terms, strict=True):
            bar = term.port.read(self.space, F_bar[term.target])
            if term.kernel:
                bar = term.kernel.spread(self.table(term.kernel, unknowns), bar, transpose=True)
            inputs[name] = bar
        x_bar, bars = np.zeros(F_bar.shape[1:]), iter(self.adjoint_program(inputs, n))
        for port in self.reads.values():
            port.add(self.space, next(bars), x_bar)
        return x_bar, {name: float(np.sum(bar)) for name, bar in zip(self.unknowns, bars, strict=True)}
