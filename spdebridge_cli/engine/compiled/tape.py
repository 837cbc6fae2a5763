"""Formulas as short programs over whole rows of the grid.

One compiled interpreter serves every formula, so a new equation or parameter value compiles nothing, and no user
text becomes code. An instruction handles a whole field, which makes its dispatch cheap.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import int64

from ..arrays import Floats, Indices
from ..formulas.operations import (
    LOG_ROOT_TWO_PI,
    OPERATIONS,
    ROUND_OFF,
    STIRLING,
    STIRLING_FROM,
    TWEEDIE_SLOPES,
    TWEEDIE_TERMS_PER_SD,
)
from .elementary import exp
from .jit import inline, routine
from .products import dot
from .simd import LANES, Vector, broadcast, finite_or_zero, if_less, load, sqrt, store, total, unless_nan
from .splines import read_spline, scatter

_ON_VECTORS = ["min", "max", "less", "less_equal", "equal", "where", "abs", "sign", "sqrt", "exp"]
CODES = {name: code for code, name in enumerate(dict.fromkeys([*_ON_VECTORS, *OPERATIONS, "linear"]))}
CODES["integral"] = CODES["sum"]
TWEEDIE, TWEEDIE_SLOPE, TWEEDIE_SHAPE_SLOPE = (CODES[name] for name in ("tweedie", *TWEEDIE_SLOPES))
MIN, MAX, LESS, LESS_EQUAL, EQUAL, WHERE, ABS, SIGN, SQRT, EXP = range(len(_ON_VECTORS))
LINEAR, DIVIDE, POWER, CHAIN, SUM = (CODES[name] for name in ("linear", "divide", "power", "chain", "sum"))
SPLINE, SPLINE_SLOPE, SCATTER, WAVE_BAR = (CODES[name] for name in ("spline", "spline_slope", "scatter", "wave_bar"))
FLOOR, EXPM1, LOG, LOG1P = (CODES[name] for name in ("floor", "expm1", "log", "log1p"))
SIN, COS, TAN, ASIN, ACOS, ATAN = (CODES[name] for name in ("sin", "cos", "tan", "asin", "acos", "atan"))
SINH, COSH, TANH, TABLE, TABLE_SLOPE = (CODES[name] for name in ("sinh", "cosh", "tanh", "table", "table_slope"))
SOFTPLUS, REMAINDER, REMAINDER_SLOPE, LOG_NDTR = map(CODES.get, ("softplus", "stirling", "stirling_slope", "log_ndtr"))


class Tape(NamedTuple):
    """A program and the memory that it works on, as `assemble` makes them."""

    code: Indices  # each line: operation, length, result; offset, stride and step of three arguments; two scales
    prologue: int  # the lines that depend on the unknowns alone
    epilogue: int  # the first line of those that follow all steps
    memory: Floats
    rows: Floats  # (inputs + outputs, *slots), at the start of the memory
    inputs: int
    unknowns: int  # their offset in the memory
    free: int  # their number


@inline
def _on_vectors(operation: int, a: Vector, b: Vector, c: Vector) -> Vector:
    if operation == EXP:
        return exp(a)
    if operation == SQRT:
        return sqrt(a)
    if operation == ABS:
        return if_less(a, 0.0, 0.0 - a, a)
    if operation == SIGN:
        return if_less(a, 0.0, -1.0, if_less(0.0, a, 1.0, a))
    if operation == WHERE:
        return unless_nan(a, a, if_less(a, 0.0, b, if_less(0.0, a, b, c)))
    if operation <= MAX:
        return unless_nan(a, b, if_less(a, b, a, b) if operation == MIN else if_less(a, b, b, a))
    below, tied = 0.0 if operation == EQUAL else 1.0, 0.0 if operation == LESS else 1.0
    return unless_nan(a, b, if_less(a, b, below, if_less(b, a, 0.0, tied)))


@inline
def _look_up(curve: Floats, at: float, slope: bool) -> float:
    """Interpolate a table linearly, or return its slope. `curve` holds the count, the knots and the values."""
    count = int(curve[0])
    low, high, slack = 1, count, 10 * ROUND_OFF * max(abs(curve[1]), abs(curve[count]))
    if not curve[low] - slack <= at <= curve[high] + slack:
        return math.nan
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if curve[middle] <= at else (low, middle)
    rise = (curve[count + high] - curve[count + low]) / (curve[high] - curve[low])
    return float(rise if slope else curve[count + low] + rise * (at - curve[low]))


@inline
def _stirling(a: float, slope: bool) -> float:
    """Return what Stirling's formula leaves out of log Gamma(a), or the slope of that.

    A small a uses the series at b = a + n, and Gamma(b) = Gamma(a) a (a + 1) ... (b - 1).
    """
    if not a > 0:
        return math.nan
    b, product, product_slope, series = a, 1.0, 0.0, 0.0
    while b < STIRLING_FROM:
        b, product, product_slope = b + 1, product * b, product_slope * b + product
    over_square = 1 / (b * b)
    for i in range(len(STIRLING) - 1, -1, -1):
        series = series * over_square + STIRLING[i] * (-(2 * i + 1) if slope else 1)
    if b == a:
        return series * over_square if slope else series / b
    if slope:
        return series * over_square + math.log(b / a) - 0.5 / b + 0.5 / a - product_slope / product
    return series / b + (b - 0.5) * math.log(b) - (a - 0.5) * math.log(a) - (b - a) - math.log(product)


@inline
def _log_ndtr(z: float) -> float:
    """Return the log of the standard normal distribution function."""
    if z > -30:
        tail = math.erfc(abs(z) * math.sqrt(0.5)) / 2
        return math.log1p(-tail) if z > 0 else math.log(tail)
    s = 1 / (z * z)  # further out, erfc underflows
    return math.log((1 - s * (1 - 3 * s * (1 - 5 * s * (1 - 7 * s)))) / -z) - z * z / 2 - LOG_ROOT_TWO_PI


@routine
def _tweedie(operation: int, log_z: float, shape: float) -> float:
    """Sum the terms of Tweedie's series outwards from their peak, for as long as they count."""
    peak = math.exp((log_z - shape * math.log(shape)) / (1 + shape))
    if not 0 < peak < 1e15:
        return math.nan
    stride = max(1.0, float(np.floor(math.sqrt(peak / (1 + shape)) / TWEEDIE_TERMS_PER_SD)))
    first, top, weights, moment = max(1.0, float(np.floor(peak + 0.5))), 0.0, 0.0, 0.0
    for step in (stride, -stride):
        j, weight = first + min(step, 0.0), 1.0
        while j >= 1 and weight > 1e-16:
            term = j * log_z - math.lgamma(j + 1) - math.lgamma(j * shape)
            top = term if j == first else top
            weight, factor = math.exp(term - top), j
            if operation == TWEEDIE_SHAPE_SLOPE:
                factor *= 0.5 / (j * shape) - math.log(j * shape) - _stirling(j * shape, True)
            weights, moment, j = weights + weight, moment + weight * factor, j + step
    return top + math.log(stride * weights) if operation == TWEEDIE else moment / weights


@inline
def _on_numbers(operation: int, a: float, b: float) -> float:
    # fmt: off
    return (
        math.pow(a, b) if operation == POWER else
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
        max(a, 0.0) + math.log1p(math.exp(-abs(a))) if operation == SOFTPLUS else
        _stirling(a, operation == REMAINDER_SLOPE) if operation in (REMAINDER, REMAINDER_SLOPE) else
        _log_ndtr(a) if operation == LOG_NDTR else
        _tweedie(operation, a, b) if TWEEDIE <= operation <= TWEEDIE_SHAPE_SLOPE else
        math.erf(a)
    )
    # fmt: on


@routine
def _one_by_one(operation: int, r: Floats, out: int, a: int, a_step: int, b: int, b_step: int, size: int) -> None:
    """Run an operation that has no vector form. `out`, `a` and `b` are offsets in the memory r."""
    for i in range(size):
        value = r[a + i if a_step else a]
        if operation in (TABLE, TABLE_SLOPE):
            r[out + i] = _look_up(r[b:], value, operation == TABLE_SLOPE)
        else:
            r[out + i] = _on_numbers(operation, value, r[b + i if b_step else b])
    if size == 1:
        store(r, out, broadcast(r[out]))


@inline
def _operands(line: Indices, n: int) -> tuple[int, int, int]:
    """Return the offsets of an instruction's three arguments at step n."""
    return line[3] + n * line[4], line[6] + n * line[7], line[9] + n * line[10]


@routine
def _rarer(line: Indices, r: Floats, n: int) -> None:
    """Run an instruction that is neither LINEAR nor CHAIN.

    Inside `_execute`, this code would load the constants of `exp` in every step of every model.
    """
    operation, size, out, da, db, dc = line[0], line[1], line[2], line[5], line[8], line[11]
    a, b, c = _operands(line, n)
    if operation == DIVIDE:
        for i in range(out, out + size, LANES):
            store(r, i, load(r, a) / load(r, b))
            a, b = a + da, b + db
    elif operation == SUM:  # b marks the slots that count
        sums = broadcast(0.0)
        for i in range(0, size, LANES):
            sums += if_less(0.0, load(r, b + i), load(r, a), 0.0)
            a += da
        store(r, out, broadcast(total(sums)))
    elif operation == WAVE_BAR:
        store(r, out, broadcast(total(dot(r, a, r[b : b + size]))))
    elif operation == SCATTER:
        scatter(line, r, a, b, c)
    elif SPLINE <= operation <= SPLINE_SLOPE:
        read_spline(line, r, a, b, -1 if operation == SPLINE else int(r[line[12]]))
    elif operation <= EXP:
        for i in range(out, out + size, LANES):
            store(r, i, _on_vectors(operation, load(r, a), load(r, b), load(r, c)))
            a, b, c = a + da, b + db, c + dc
    else:
        _one_by_one(operation, r, out, a, da, b, db, size)


@routine
def _execute(code: Indices, r: Floats, n: int) -> None:
    for line in code:
        if line[0] != LINEAR and line[0] != CHAIN:
            _rarer(line, r, n)
            continue
        (a, b, c), da, db, dc = _operands(line, n), line[5], line[8], line[11]
        if line[0] == CHAIN:
            for i in range(line[2], line[2] + line[1], LANES):
                store(r, i, finite_or_zero(load(r, a) * load(r, b)))
                a, b = a + da, b + db
            continue
        alpha, beta = load(r, line[12]), load(r, line[13])
        for i in range(line[2], line[2] + line[1], LANES):
            store(r, i, alpha * load(r, a) * load(r, b) + beta * load(r, c))
            a, b, c = a + da, b + db, c + dc


@inline
def begin(tape: Tape, z: Floats) -> None:
    """Take in the unknowns, and work out what depends on nothing else."""
    for i in range(tape.free):
        store(tape.memory, tape.unknowns + i * LANES, broadcast(z[i]))
    _execute(tape.code[: tape.prologue], tape.memory, int64(0))


@inline
def run(tape: Tape, n: int) -> None:
    """Fill the output rows from the input rows, at step n."""
    _execute(tape.code[tape.prologue : tape.epilogue], tape.memory, n)


@inline
def add_last(tape: Tape, out: Floats) -> None:
    """Finish the last outputs, one number for each unknown, and add them to `out`."""
    _execute(tape.code[tape.epilogue :], tape.memory, int64(0))
    for i in range(tape.free):
        out[i] += tape.rows[len(tape.rows) - tape.free + i, 0, 0]
