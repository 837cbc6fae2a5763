"""Formulas as short programs over whole rows of the grid.

One compiled interpreter serves every formula, so a new equation or parameter value compiles nothing, and no user
text becomes code. An instruction handles a whole field, which makes its dispatch cheap.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Indices
from ..expression import OPERATIONS, Call, Expression, evaluate, variables
from ..model import Model
from .elementary import exp
from .jit import inline, merged, routine
from .simd import LANES, broadcast, load, sqrt, store, zeros
from .transforms import Layout

_CODES = {name: code for code, name in enumerate([*OPERATIONS, "time"])}
ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER = (_CODES[name] for name in ("add", "subtract", "multiply", "divide", "power"))
MIN, MAX, LESS, LESS_EQUAL, EQUAL = (_CODES[name] for name in ("min", "max", "less", "less_equal", "equal"))
WHERE, TIME, ABS, SIGN, FLOOR, SQRT = (_CODES[name] for name in ("where", "time", "abs", "sign", "floor", "sqrt"))
EXP, EXPM1, LOG, LOG1P, ERF = (_CODES[name] for name in ("exp", "expm1", "log", "log1p", "erf"))
SIN, COS, TAN, ASIN, ACOS, ATAN = (_CODES[name] for name in ("sin", "cos", "tan", "asin", "acos", "atan"))
SINH, COSH, TANH = (_CODES[name] for name in ("sinh", "cosh", "tanh"))


class Tape(NamedTuple):
    code: Indices  # (instructions, 5): operation, result, three arguments; registers as flat offsets
    registers: Floats  # (registers, *slots); the first holds u, and those free of u and t are filled in advance
    timeline: Floats  # (parts, N): the parts that depend on t alone
    reaction: int  # the registers of the two results
    activation: int


def _whole_power(base: Expression, exponent: int) -> Expression:
    if exponent < 0:
        return Call("divide", (1.0, _whole_power(base, -exponent)))
    if exponent == 1:
        return base
    lower = exponent - 1 if exponent % 2 else exponent // 2
    return Call("multiply", (_whole_power(base, lower), _whole_power(base, exponent - lower)))


def assemble(model: Model, layout: Layout, reaction: Expression, activation: Expression) -> Tape:
    positions = {name: grid[layout.point_of_slot] for name, grid in model.basis.coordinates.items()}
    size = len(layout.point_of_slot)
    register: dict[Expression, int] = {"u": 0}  # a repeated part is computed once
    code, timeline, fixed = [], list[Floats](), {}

    def visit(node: Expression) -> int:
        if node in register:
            return register[node]
        names = variables(node)
        if not names & {"u", "t"}:
            fixed[len(register)] = evaluate(node, **positions)
        elif names == {"t"}:
            code.append([TIME, len(register) * size, len(timeline), 0, 0])
            timeline.append(evaluate(node, t=model.times[:-1]))
        else:
            assert isinstance(node, Call)
            last = node.arguments[-1]
            if node.name == "power" and isinstance(last, float) and last.is_integer() and 0 < abs(last) <= 8:
                return visit(_whole_power(node.arguments[0], int(last)))
            sources = [visit(argument) * size for argument in node.arguments]
            code.append([_CODES[node.name], len(register) * size, *sources, 0, 0][:5])
        return register.setdefault(node, len(register))

    results = visit(reaction), visit(activation)
    registers = zeros(len(register), *layout.shape)
    for index, values in fixed.items():
        registers[index] = values.reshape(layout.shape)
    return Tape(
        np.array(code, dtype=np.int64).reshape(-1, 5), registers, np.array(timeline).reshape(-1, model.steps), *results
    )


@inline
def _scalar(operation: int, a: float, b: float, c: float) -> float:
    if operation == POWER:
        return math.pow(a, b)
    if math.isnan(a):
        return a
    if operation == WHERE:
        return b if a else c
    if MIN <= operation <= EQUAL:
        if math.isnan(b):
            return b
        if operation <= MAX:
            return min(a, b) if operation == MIN else max(a, b)
        return 1.0 if (a < b and operation != EQUAL) or (a == b and operation != LESS) else 0.0
    # fmt: off
    return (
        abs(a) if operation == ABS else
        float(np.sign(a)) if operation == SIGN else
        float(np.floor(a)) if operation == FLOOR else
        math.expm1(a) if operation == EXPM1 else
        math.log(a) if operation == LOG else
        math.log1p(a) if operation == LOG1P else
        math.sin(a) if operation == SIN else
        math.cos(a) if operation == COS else
        math.tan(a) if operation == TAN else
        math.asin(a) if operation == ASIN else
        math.acos(a) if operation == ACOS else
        math.atan(a) if operation == ATAN else
        math.sinh(a) if operation == SINH else
        math.cosh(a) if operation == COSH else
        math.tanh(a) if operation == TANH else
        math.erf(a)
    )
    # fmt: on


@routine
def _run_scalar(operation: int, r: Floats, out: int, a: int, b: int, c: int, size: int) -> None:
    for i in range(size):
        r.flat[out + i] = _scalar(operation, r.flat[a + i], r.flat[b + i], r.flat[c + i])


@merged
def run(tape: Tape, n: int, u: Floats) -> None:
    """Evaluate the formulas at step n on the field u."""
    r, size = tape.registers, u.size
    for i in range(0, size, LANES):
        store(r, i, load(u, i))
    for line in range(len(tape.code)):
        operation, out = tape.code[line, 0], tape.code[line, 1]
        a, b = tape.code[line, 2], tape.code[line, 3]
        if operation == MULTIPLY:
            for i in range(0, size, LANES):
                store(r, out + i, load(r, a + i) * load(r, b + i))
        elif operation == ADD:
            for i in range(0, size, LANES):
                store(r, out + i, load(r, a + i) + load(r, b + i))
        elif operation == SUBTRACT:
            for i in range(0, size, LANES):
                store(r, out + i, load(r, a + i) - load(r, b + i))
        elif operation == DIVIDE:
            for i in range(0, size, LANES):
                store(r, out + i, load(r, a + i) / load(r, b + i))
        elif operation == EXP:
            for i in range(0, size, LANES):
                store(r, out + i, exp(load(r, a + i)))
        elif operation == SQRT:
            for i in range(0, size, LANES):
                store(r, out + i, sqrt(load(r, a + i)))
        elif operation == TIME:
            for i in range(0, size, LANES):
                store(r, out + i, broadcast(tape.timeline[a, n]))
        else:
            _run_scalar(operation, r, out, a, b, tape.code[line, 4], size)
