"""Formulas in the unknowns alone, on tapes."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
from numba import int64

from ..arrays import Floats
from ..formulas.derivative import Dependent
from .assembler import tape_on_a_row
from .jit import bound, kernel
from .tape import Tape, begin, run


def forward_tape(dependent: Dependent, width: int, needed: bool = True) -> Tape:
    outputs = tuple((output.value, output.pointwise) for output in dependent.outputs if needed)
    return tape_on_a_row(width, dependent.free, (), outputs, dependent.known if needed else {})


def adjoint_tape(dependent: Dependent, width: int) -> Tape:
    bars = tuple((output.bar, output.pointwise) for output in dependent.outputs)
    outputs = tuple((z_bar, False) for z_bar in dependent.adjoints)
    return tape_on_a_row(width, dependent.free, bars, outputs, dependent.known)


@kernel
def run_once(tape: Tape, z: Floats) -> None:
    begin(tape, z)
    run(tape, int64(0))


class CompiledDependent(Dependent):
    """Its arrays must be rows of one length. What it returns is overwritten by the next call."""

    @cached_property
    def _width(self) -> int:
        return max((array.size for array in self.known.values()), default=1)

    def _bound(self, tape: Tape) -> tuple[Floats, Callable[[Floats], None]]:
        return tape.rows[:, 0, : self._width], bound(run_once, tape, rest=(np.zeros(1),))

    @cached_property
    def _forward(self) -> tuple[Floats, Callable[[Floats], None]]:
        return self._bound(forward_tape(self, self._width))

    @cached_property
    def _adjoint(self) -> tuple[Floats, Callable[[Floats], None]]:
        return self._bound(adjoint_tape(self, self._width))

    def __call__(self, z: Floats) -> list[Floats]:
        rows, execute = self._forward
        execute(z)
        return [row if output.pointwise else row[:1] for row, output in zip(rows, self.outputs, strict=True)]

    def gradient(self, z: Floats, bars: Iterable[Floats | float]) -> Floats:
        rows, execute = self._adjoint
        for row, bar in zip(rows, bars, strict=False):
            row[:] = bar
        execute(z)
        return rows[len(self.outputs) :, 0]
