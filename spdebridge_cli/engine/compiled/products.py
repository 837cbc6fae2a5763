"""Products of small matrices, with the sums held in registers. A BLAS call costs more than these products do."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils

from ..arrays import Floats
from .jit import inline, routine
from .simd import LANES, REALS_IR, Vector, broadcast, broadcast_ir, load, multiply_add_ir, primitive, store, totals

_WIDE = "+avx512f" in (numba.config.CPU_FEATURES or binding.get_host_cpu_features().flatten())
_ONE_ROW, _TWO_ROWS = (8, 8) if _WIDE else (6, 3)  # vectors in a row of a tile that the registers can hold


def _tile(rows: int, widest: int) -> Callable[..., Any]:
    """The operation that fills `rows` rows by `width` vectors of a @ b, unrolled for every width up to `widest`."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        a, b, out = (context.make_array(signature.args[i])(context, builder, arguments[i]) for i in range(3))
        row, column, width = arguments[3:]
        whole = ir.IntType(64)

        def place(array: Any, i: Any, j: Any) -> Any:
            return builder.gep(array.data, [builder.add(builder.mul(i, builder.extract_value(array.shape, 1)), j)])

        def vector(array: Any, i: Any, j: int) -> Any:
            return builder.bitcast(builder.gep(place(array, i, column), [whole(j * LANES)]), REALS_IR.as_pointer())

        own_rows = [builder.add(row, whole(i)) for i in range(rows)]
        for count in range(1, widest + 1):
            with builder.if_then(builder.icmp_signed("==", width, whole(count))):
                sums = [[cgutils.alloca_once_value(builder, REALS_IR(None)) for _ in range(count)] for _ in own_rows]
                with cgutils.for_range(builder, builder.extract_value(b.shape, 0)) as loop:
                    factors = [broadcast_ir(builder, builder.load(place(a, i, loop.index))) for i in own_rows]
                    for j in range(count):
                        entries = builder.load(vector(b, loop.index, j), align=8)
                        for factor, line in zip(factors, sums, strict=True):
                            builder.store(multiply_add_ir(builder, factor, entries, builder.load(line[j])), line[j])
                for i, line in zip(own_rows, sums, strict=True):
                    for j in range(count):
                        builder.store(builder.load(line[j]), vector(out, i, j), align=8)

    def tile(_: Any, a: Any, b: Any, out: Any, row: Any, column: Any, width: Any) -> Any:
        return types.void(a, b, out, types.intp, types.intp, types.intp), code

    return primitive(tile)


_one_row, _two_rows = _tile(1, _ONE_ROW), _tile(2, _TWO_ROWS)


@routine
def multiply(a: Floats, b: Floats, out: Floats) -> None:
    """out[:len(a)] = a[:, :len(b)] @ b, where the rows of b and out are padded."""
    rows, width = a.shape[0], b.shape[1] // LANES
    for column in range(0, width, _TWO_ROWS):
        for row in range(0, rows - 1, 2):
            _two_rows(a, b, out, row, column * LANES, min(_TWO_ROWS, width - column))
    if rows % 2:
        for column in range(0, width, _ONE_ROW):
            _one_row(a, b, out, rows - 1, column * LANES, min(_ONE_ROW, width - column))


@inline
def dot(a: Floats, start: int, x: Floats) -> Vector:
    """The lanes add up to x times as many entries of a, from a flat index on."""
    sums = broadcast(0.0)
    for j in range(0, x.size, LANES):
        sums += load(a, start + j) * load(x, j)
    return sums


@inline
def dots(matrix: Floats, row: int, x: Floats) -> Vector:
    """matrix[row : row + 8] @ x"""
    width = matrix.shape[1]
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = broadcast(0.0)
    for j in range(0, width, LANES):
        v, at = load(x, j), row * width + j
        s0, s1 = s0 + v * load(matrix, at), s1 + v * load(matrix, at + width)
        s2, s3 = s2 + v * load(matrix, at + 2 * width), s3 + v * load(matrix, at + 3 * width)
        s4, s5 = s4 + v * load(matrix, at + 4 * width), s5 + v * load(matrix, at + 5 * width)
        s6, s7 = s6 + v * load(matrix, at + 6 * width), s7 + v * load(matrix, at + 7 * width)
    return totals((s0, s1, s2, s3, s4, s5, s6, s7))


@inline
def add_rows(matrix: Floats, row: int, factors: Floats, out: Floats) -> None:
    """out += factors[:8] @ matrix[row : row + 8]"""
    width = matrix.shape[1]
    f0, f1, f2, f3 = factors[0], factors[1], factors[2], factors[3]
    f4, f5, f6, f7 = factors[4], factors[5], factors[6], factors[7]
    for j in range(0, width, LANES):
        at = row * width + j
        low = load(out, j) + f0 * load(matrix, at) + f1 * load(matrix, at + width)
        low = low + f2 * load(matrix, at + 2 * width) + f3 * load(matrix, at + 3 * width)
        high = f4 * load(matrix, at + 4 * width) + f5 * load(matrix, at + 5 * width)
        store(out, j, low + (high + f6 * load(matrix, at + 6 * width) + f7 * load(matrix, at + 7 * width)))


@inline
def clear(out: Floats, size: int) -> None:
    for j in range(0, size, LANES):
        store(out, j, broadcast(0.0))


@inline
def copy(source: Floats, out: Floats, size: int) -> None:
    for j in range(0, size, LANES):
        store(out, j, load(source, j))
