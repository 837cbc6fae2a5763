"""The formulas of a likelihood on tapes, with one slot for each value."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..arrays import Floats
from ..formulas.expression import Call, Expression
from ..pointwise import PointwiseTerm
from .assembler import assemble
from .dependent import run_once
from .jit import bound
from .transforms import row_layout


class CompiledTerm(PointwiseTerm):
    def _runner(self, arrays: list[Expression], numbers: list[Expression]) -> Callable[[], Floats]:
        """Return a function that evaluates the `arrays`, which have an entry for each value, and the `numbers`."""
        pointwise = self.pointwise
        outputs = [(array, True) for array in arrays] + [(number, False) for number in numbers]
        tape = assemble(row_layout(pointwise.count), pointwise.free, dict.fromkeys(pointwise.inputs, True), outputs)
        rows, execute = tape.rows[:, 0, : pointwise.count], bound(run_once, tape, rest=(np.zeros(1),))

        def outputs_now() -> Floats:
            for row, values in zip(rows, self._inputs.values(), strict=False):
                row[:] = values
            execute(self._z)
            return rows[tape.inputs :]

        return outputs_now

    @cached_property
    def _forward(self) -> Callable[[], Floats]:
        return self._runner([], [Call("sum", (self.pointwise.formula,))])

    @cached_property
    def _adjoint(self) -> Callable[[], Floats]:
        return self._runner(self.pointwise.slopes, self.pointwise.free_slopes)

    def _total(self) -> float:
        return float(self._forward()[0, 0])

    def _bars(self) -> tuple[Floats, Floats]:
        outputs, count = self._adjoint(), len(self.pointwise.inputs)
        return outputs[:count], outputs[count:, 0]
