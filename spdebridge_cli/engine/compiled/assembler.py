"""The translation of expressions into the short programs that `tape` runs."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..formulas.expression import Call, Expression, Given, parts, rewrite_all
from ..formulas.operations import SUMS, Curve
from ..formulas.splines import Spline
from .simd import LANES, padded, round_up
from .tape import CODES, Tape
from .transforms import Layout, row_layout


class _Operand(NamedTuple):
    """Where an instruction finds a value in the tape's memory."""

    offset: int
    stride: int  # from one time step to the next
    step: int  # from one vector to the next; 0 for one number, which fills a single vector
    phase: int  # in which it is ready


BEFORE, IN_STEPS, AFTER = range(3)  # the phases of a sweep
_NONE = _Operand(0, 0, 0, BEFORE)


def _whole_power(base: Expression, exponent: int) -> Expression:
    """Return an integer power as products, by repeated squaring."""
    if exponent < 0:
        return Call("divide", (1.0, _whole_power(base, -exponent)))
    if exponent == 1:
        return base
    lower = exponent - 1 if exponent % 2 else exponent // 2
    return Call("multiply", (_whole_power(base, lower), _whole_power(base, exponent - lower)))


def _without_small_powers(node: Expression) -> Expression:
    match node:
        case Call("power", (base, float(exponent))) if exponent.is_integer() and 0 < abs(exponent) <= 8:
            return _whole_power(base, int(exponent))
    return node


class _Product(NamedTuple):
    scale: float
    factors: tuple[Expression, ...]  # at most two


def _merged(outputs: list[Expression]) -> list[Expression]:
    """Fuse sums, products and constant factors into few instructions of the form alpha a b + beta c.

    Each instruction is a pass over the grid. A part that is used more than once stays by itself.
    """
    uses = Counter(outputs) + Counter(a for node in parts(*outputs) if isinstance(node, Call) for a in node.arguments)
    sums: dict[Expression, list[_Product]] = {}  # one or two, of which only the first may have two factors
    new: dict[Expression, Expression] = {}

    def terms(node: Expression, most_terms: int, most_factors: int) -> list[_Product]:
        if isinstance(node, float) and _is_moderate(node):
            return [_Product(node, ())]
        found = sums.get(node, []) if uses[node] == 1 else []
        fits = 0 < len(found) <= most_terms and len(found[0].factors) <= most_factors
        return found if fits else [_Product(1.0, (new[node],))]

    def scaled(scale: float, products: list[_Product]) -> list[_Product]:
        return [_Product(scale * product.scale, product.factors) for product in products]

    for node in parts(*outputs):
        match node:
            case Call("multiply", (float(scale), a) | (a, float(scale))) if _is_moderate(scale):
                sums[node] = scaled(scale, terms(a, 2, 2))
            case Call("multiply", (a, b)):
                (first,), (second,) = terms(a, 1, 1), terms(b, 1, 1)
                sums[node] = [_Product(first.scale * second.scale, first.factors + second.factors)]
            case Call("add" | "subtract" as name, (a, b)):
                first_terms = terms(a, 1, 2)
                rest = scaled(1.0 if name == "add" else -1.0, terms(b, 1, 3 - max(1, len(first_terms[0].factors))))
                sums[node] = sorted(first_terms + rest, key=lambda product: -len(product.factors))
        if node in sums:
            (alpha, ab), (beta, c) = [*sums[node], _Product(0.0, ())][:2]
            new[node] = Call("linear", (*(*ab, 1.0, 1.0)[:2], (*c, 1.0)[0], alpha, beta))
        else:
            new[node] = Call(node.name, tuple(new[a] for a in node.arguments)) if isinstance(node, Call) else node
    return [new[output] for output in outputs]


def _is_moderate(scale: float) -> bool:
    """Tell whether a factor can be multiplied into other constants without fear of overflow."""
    return 1e-30 < abs(scale) < 1e30


def _in_slots(layout: Layout, table: Floats) -> Floats:  # (rows, points or 1) -> (rows, slots or 8)
    return table[:, layout.point_of_slot] if table.shape[1] > 1 else table.repeat(LANES, axis=1)


class _Memory:
    """A tape's memory while it is laid out: the rows of the inputs and outputs, then constants and registers."""

    def __init__(self, layout: Layout, rows: int) -> None:
        self.layout, self.width = layout, math.prod(layout.shape)
        self.pieces, self.size = [np.zeros(rows * self.width)], rows * self.width
        self.spare: list[int] = []

    def add(self, values: Floats) -> int:
        """Append the values, padded to whole vectors, and return their offset."""
        self.pieces.append(padded(values.ravel()))
        self.size += self.pieces[-1].size
        return self.size - self.pieces[-1].size

    def constant(self, node: Expression) -> _Operand:
        if isinstance(node, Spline):
            return _Operand(self.add(padded(node.waves)), 0, LANES, BEFORE)
        if isinstance(node, Curve):
            return _Operand(self.add(np.concatenate([[len(node.knots)], node.knots, node.values])), 0, 0, BEFORE)
        values = np.atleast_2d(node.array if isinstance(node, Given) else np.array(node, dtype=float))
        table, timed = _in_slots(self.layout, values), len(values) > 1
        return _Operand(
            self.add(table), table.shape[1] if timed else 0, LANES if values.shape[1] > 1 else 0, IN_STEPS * timed
        )

    def register(self, pointwise: bool, is_brief: bool) -> int:
        """Return the offset of room for a result. A brief one may reuse a spare register."""
        if pointwise and is_brief and self.spare:
            return self.spare.pop()
        return self.add(np.zeros(self.width if pointwise else LANES))


@dataclass
class _Tables:
    """The instructions on the whole table of a spline, which has a width of its own."""

    memory: _Memory
    emit: Callable[[str, int, int, list[_Operand]], None]
    nodes: list[Expression]
    zero: _Operand
    one: _Operand
    counted: _Operand
    _bars: dict[Expression, _Operand] = field(default_factory=dict)  # the gradient in each table

    def _cleared(self, spline: Spline, phase: int) -> _Operand:
        size = round_up(spline.waves.shape[1])
        table = _Operand(self.memory.add(np.zeros(size)), 0, LANES, phase)
        self.emit("linear", size, table.offset, [self.zero._replace(phase=phase)] * 5)
        return table

    def _knots(self, spline: Spline, waves: _Operand, coefficients: list[_Operand]) -> _Operand:
        each = zip(spline.over, spline.cells, strict=True)
        head = self.memory.add(np.array([[low, count / (high - low), count] for (low, high), count in each]))
        table, size = self._cleared(spline, BEFORE), round_up(spline.waves.shape[1])
        for i, coefficient in enumerate(coefficients):
            wave = waves._replace(offset=waves.offset + i * size)
            self.emit("linear", size, table.offset, [wave, coefficient, table, self.one, self.one])
        return _Operand(head, 0, 0, BEFORE)

    def operand(self, node: Call, at: Mapping[Expression, _Operand]) -> _Operand | None:
        """Emit the instructions for a node and return its place, or return None if it is an ordinary one."""
        operands = [at[argument] for argument in node.arguments]
        match node:
            case Call("knots", (Spline() as spline, *_)):
                return self._knots(spline, operands[0], operands[1:])
            case Call("scatter", (*_, Call("knots", (Spline() as spline, *_)) as table)):
                if table not in self._bars:
                    adds_up = any(isinstance(other, Call) and other.name == "over steps" for other in self.nodes)
                    self._bars[table] = self._cleared(spline, BEFORE if adds_up else IN_STEPS)
                bar, size = self._bars[table], self.memory.width if any(each.step for each in operands) else 1
                self.emit("scatter", size, bar.offset, [*operands, self.counted._replace(phase=IN_STEPS)])
                return bar._replace(step=0, phase=IN_STEPS)
            case Call("scattered", _):
                return operands[1]
            case Call("over steps", (Call("scattered", _),)):
                return operands[0]._replace(phase=AFTER)
            case Call("wave_bar", (_, Spline() as spline, float(wave))):
                size, out = round_up(spline.waves.shape[1]), self.memory.register(False, False)
                self.emit(
                    "wave_bar",
                    size,
                    out,
                    [operands[0], operands[1]._replace(offset=operands[1].offset + int(wave) * size)],
                )
                return _Operand(out, 0, 0, operands[0].phase)
        return None


def assemble(
    layout: Layout,
    free: Sequence[str],
    inputs: Mapping[str, bool],
    outputs: Sequence[tuple[Expression, bool]],
    zero_padding: bool = False,
    known: Mapping[str, Floats] = {},
) -> Tape:
    """Return the tape that computes the outputs from the inputs and the unknowns in `free`.

    The inputs and then the outputs each get a row of slots, and their flags say which are pointwise. With
    `zero_padding`, a pointwise output is multiplied by 0 in the slots that hold no grid point. The `known` variables
    follow those rows in the memory.
    """
    memory = _Memory(layout, len(inputs) + len(outputs))
    width, results = memory.width, _merged(rewrite_all([value for value, _ in outputs], _without_small_powers))
    at: dict[Expression, _Operand] = {name: memory.constant(Given(array)) for name, array in known.items()}
    unknowns = memory.add(np.zeros(len(free) * LANES))
    counted = _Operand(memory.add(np.isin(np.arange(width), layout.slot_of_point).astype(float)), 0, LANES, BEFORE)
    at |= {z: _Operand(unknowns + i * LANES, 0, 0, BEFORE) for i, z in enumerate(free)}
    at |= {
        name: _Operand(i * width, 0, LANES if wide else 0, IN_STEPS) for i, (name, wide) in enumerate(inputs.items())
    }
    homes = [((len(inputs) + i) * width, pointwise) for i, (_, pointwise) in enumerate(outputs)]
    code: list[list[list[int]]] = [[], [], []]  # by phase
    zero, one = memory.constant(0.0), memory.constant(1.0)

    def emit(name: str, size: int, out: int, operands: list[_Operand]) -> None:
        fields = [number for operand in [*operands, _NONE, _NONE][:3] for number in operand[:3]]
        fields += [operand.offset for operand in [*operands, *[_NONE] * 4][3:5]]
        code[max(operand.phase for operand in operands)].append([CODES[name], size, out, *fields])

    nodes = parts(*results)
    tables = _Tables(memory, emit, nodes, zero, one, counted)
    last_use = {argument: node for node in nodes if isinstance(node, Call) for argument in node.arguments}
    for node in nodes:
        if not isinstance(node, Call):
            at[node] = at.get(node) or memory.constant(node)
            continue
        if found := tables.operand(node, at):
            at[node] = found
            continue
        operands = [at[argument] for argument in node.arguments] + [counted] * (node.name in SUMS)
        wide, phase = any(operand.step for operand in operands), max(operand.phase for operand in operands)
        pointwise, size = wide and node.name not in SUMS, width if wide else 1
        output_rows = [
            out for (out, kind), result in zip(homes, results, strict=True) if result is node and kind == pointwise
        ]
        adds_up = node.name == "over steps"
        is_brief = phase != BEFORE and not adds_up
        out = output_rows[0] if output_rows and not zero_padding else memory.register(pointwise, is_brief)
        at[node] = _Operand(out, 0, LANES if pointwise else 0, AFTER if adds_up else phase)
        if adds_up:
            emit("linear", size, out, [zero] * 5)
            emit("linear", size, out, [operands[0], one, at[node]._replace(phase=IN_STEPS), one, one])
        else:
            emit(node.name, size, out, operands)
        for argument in dict.fromkeys(node.arguments):
            if not isinstance(argument, Call) or last_use[argument] is not node or argument in results:
                continue
            if at[argument].step and at[argument].phase != BEFORE and argument.name != "over steps":
                memory.spare.append(at[argument].offset)
    for (out, pointwise), result in zip(homes, results, strict=True):
        if at[result].offset != out:
            emit(
                "linear",
                width if pointwise else 1,
                out,
                [at[result], counted if zero_padding and pointwise else one, one, one, zero],
            )
    flat = padded(np.concatenate(memory.pieces))
    rows = flat[: (len(inputs) + len(outputs)) * width].reshape(-1, *layout.shape)
    lines = np.array(code[BEFORE] + code[IN_STEPS] + code[AFTER], dtype=np.int64).reshape(-1, 14)
    return Tape(lines, len(code[BEFORE]), len(lines) - len(code[AFTER]), flat, rows, len(inputs), unknowns, len(free))


Flagged = tuple[tuple[Expression, bool], ...]


@lru_cache(maxsize=16)
def _blank_tape(
    width: int,
    free: tuple[str, ...],
    inputs: Flagged,
    outputs: Flagged,
    shapes: tuple[tuple[str, tuple[int, ...]], ...],
) -> Tape:
    known = {name: np.zeros(shape) for name, shape in shapes}
    return assemble(row_layout(width), free, {str(name): flag for name, flag in inputs}, outputs, not inputs, known)


def tape_on_a_row(
    width: int, free: tuple[str, ...], inputs: Flagged, outputs: Flagged, known: Mapping[str, Floats]
) -> Tape:
    """Return the tape for formulas over one row. Without inputs its padding is 0. Only new formulas are assembled."""
    blank = _blank_tape(width, free, inputs, outputs, tuple((name, array.shape) for name, array in known.items()))
    memory, layout = padded(blank.memory), row_layout(width)
    tables = [np.zeros(0), *(_in_slots(layout, np.atleast_2d(array)).ravel() for array in known.values())]
    memory[blank.rows.size : blank.unknowns] = np.concatenate(tables)
    return blank._replace(memory=memory, rows=memory[: blank.rows.size].reshape(blank.rows.shape))
