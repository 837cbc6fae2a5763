"""Products of small matrices, with the sums held in registers. A BLAS call costs more than these products do."""

from collections.abc import Callable
from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from ..arrays import Floats
from .jit import inline, routine
from .simd import (
    IS_WIDE,
    LANES,
    REALS_IR,
    Vector,
    broadcast,
    broadcast_ir,
    load,
    multiply_add_ir,
    primitive,
    store,
    totals,
)

# The widest tiles of one row and of two rows whose sums the registers can hold.
_ONE_ROW_VECTORS = 8 if IS_WIDE else 6
_TWO_ROW_VECTORS = 8 if IS_WIDE else 3
_Corner = tuple[Any, int]  # of a tile: its address, and the length of a row. Whole arrays would slow the call.


@primitive
def _corner(_: Any, array: Any, row: Any, column: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        matrix = context.make_array(array)(context, builder, arguments[0])
        length = builder.extract_value(matrix.shape, 1)
        address = builder.gep(matrix.data, [builder.add(builder.mul(arguments[1], length), arguments[2])])
        return context.make_tuple(builder, signature.return_type, [address, length])

    return types.Tuple([types.CPointer(array.dtype), types.intp])(array, types.intp, types.intp), code


def _tile(rows: int, widest: int) -> Callable[[_Corner, _Corner, _Corner, int, int], None]:
    """Return the routine that fills `rows` rows by `width` vectors of a @ b, unrolled for each width up to `widest`."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        (a, b, out), (depth, width), whole = arguments[:3], arguments[3:], ir.IntType(64)

        def place(corner: Any, i: Any, j: Any) -> Any:
            address, length = cgutils.unpack_tuple(builder, corner)
            return builder.gep(address, [builder.add(builder.mul(i, length), j)])

        def vector(corner: Any, i: Any, j: int) -> Any:
            return builder.bitcast(place(corner, i, whole(j * LANES)), REALS_IR.as_pointer())

        for count in range(1, widest + 1):
            with builder.if_then(builder.icmp_signed("==", width, whole(count))):
                sums = [[cgutils.alloca_once_value(builder, REALS_IR(None)) for _ in range(count)] for _ in range(rows)]
                with cgutils.for_range(builder, depth) as loop:
                    factors = [broadcast_ir(builder, builder.load(place(a, whole(i), loop.index))) for i in range(rows)]
                    for j in range(count):
                        entries = builder.load(vector(b, loop.index, j), align=8)
                        for factor, line in zip(factors, sums, strict=True):
                            builder.store(multiply_add_ir(builder, factor, entries, builder.load(line[j])), line[j])
                for i, j in product(range(rows), range(count)):
                    builder.store(builder.load(sums[i][j]), vector(out, whole(i), j), align=8)

    @primitive
    def fill(_: Any, a: Any, b: Any, out: Any, depth: Any, width: Any) -> Any:
        return types.void(a, b, out, types.intp, types.intp), code

    def tile(a: _Corner, b: _Corner, out: _Corner, depth: int, width: int) -> None:
        fill(a, b, out, depth, width)

    tile.__qualname__ = f"tile_of_{rows}"  # its symbol, which cached code must tell from the other's
    return routine(tile)


_one_row, _two_rows = _tile(1, _ONE_ROW_VECTORS), _tile(2, _TWO_ROW_VECTORS)


@inline
def multiply(a: Floats, b: Floats, out: Floats) -> None:
    """Set out[:len(a)] = a[:, :len(b)] @ b, where the rows of b and out are padded."""
    last, width = len(a) - 1, b.shape[1] // LANES
    j = 0
    while j < width:
        # A tile of one vector has too few sums to keep the processor busy, so the one before it gives up a vector.
        right, count = _corner(b, 0, j * LANES), min(_TWO_ROW_VECTORS, width - j) - (width - j == _TWO_ROW_VECTORS + 1)
        for i in range(0, last, 2):
            _two_rows(_corner(a, i, 0), right, _corner(out, i, j * LANES), len(b), count)
        j += count
    for j in range(0, width if len(a) % 2 else 0, _ONE_ROW_VECTORS):
        right = _corner(b, 0, j * LANES)
        _one_row(_corner(a, last, 0), right, _corner(out, last, j * LANES), len(b), min(_ONE_ROW_VECTORS, width - j))


@inline
def dot(a: Floats, start: int, x: Floats) -> Vector:
    """Return a vector whose lanes add up to the dot product of x with the entries of a from the flat index `start`."""
    sums = broadcast(0.0)
    for j in range(0, x.size, LANES):
        sums += load(a, start + j) * load(x, j)
    return sums


@inline
def dots(matrix: Floats, row: int, x: Floats) -> Vector:
    """Return matrix[row : row + 8] @ x as one vector."""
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
    """Add factors[:8] @ matrix[row : row + 8] to `out`."""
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
