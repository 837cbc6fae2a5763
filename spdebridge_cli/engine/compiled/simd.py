"""Vectors of eight numbers as a numba type, with arithmetic operators.

Rows of about 100 numbers are too short for the automatic vectoriser, whose set-up and remainder loops would take
most of the time. LLVM maps these vectors to whatever registers the processor has. Nothing here checks bounds:
callers pad their rows with `padded`.
"""

import math
import operator
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ..arrays import Floats

LANES = 8  # numbers in a vector
# Whether one register holds a vector.
IS_WIDE = "+avx512f" in (config.CPU_FEATURES or binding.get_host_cpu_features().flatten())
Vector: TypeAlias = Any
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


def round_up(count: int) -> int:
    """Round a count up to a whole number of vectors."""
    return -(-count // LANES) * LANES


def zeros(*shape: int) -> Floats:
    """Return zeros with the last axis rounded up to whole vectors, each aligned with a cache line.

    One more vector may be read beyond the end.
    """
    shape = (*shape[:-1], round_up(shape[-1]))
    memory = np.zeros(math.prod(shape) + 2 * LANES)
    start = -memory.ctypes.data // memory.itemsize % LANES
    return memory[start : start + math.prod(shape)].reshape(shape)


def padded(array: Floats) -> Floats:
    """Return a copy that is aligned and padded as by `zeros`."""
    result = zeros(*array.shape)
    result[..., : array.shape[-1]] = array
    return result


def interleaved(rows: Floats) -> Floats:  # (..., rows, size) -> (..., vectors, rows, 8)
    """Store a vector of each row in turn, so that a loop over many rows needs one address and not one for each."""
    by_vector = padded(rows)
    return padded(by_vector.reshape(*rows.shape[:-1], by_vector.shape[-1] // LANES, LANES).swapaxes(-2, -3))


class VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"{dtype}x{LANES}")


REALS, WORDS = VectorType(types.float64), VectorType(types.uint64)
REALS_IR, WORDS_IR = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(_INT64, LANES)
register_model(VectorType)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, REALS_IR if kind == REALS else WORDS_IR)
)


def _lanes(indices: Any) -> Any:
    return ir.Constant(ir.VectorType(_INT32, LANES), list(indices))


def broadcast_ir(builder: Any, scalar: Any) -> Any:
    vector = builder.insert_element(ir.VectorType(scalar.type, LANES)(ir.Undefined), scalar, _INT32(0))
    return builder.shuffle_vector(vector, vector, _lanes([0] * LANES))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, wanted: VectorType) -> Any:
    return value if kind == wanted else broadcast_ir(builder, context.cast(builder, value, kind, wanted.dtype))


def _llvm(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _define_operator(symbols: tuple[Any, ...], on_reals: str | None, on_words: str | None) -> None:
    """Give vectors a Python operator, by the names of its LLVM instructions on reals and on 64-bit words."""

    def typer(a, b):  # type: ignore[no-untyped-def]  # numba compares this signature with the call's
        return next((kind for kind in (a, b) if isinstance(kind, VectorType)), None)

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = signature.return_type
        a, b = (_as_vector(context, builder, *pair, kind) for pair in zip(arguments, signature.args, strict=True))
        if kind == REALS:
            return getattr(builder, str(on_reals))(a, b, flags=["contract"])
        return getattr(builder, str(on_words))(a, b)

    for symbol in symbols:
        type_callable(symbol)(lambda _: typer)
        for pair in ((VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType)):
            lower_builtin(symbol, *pair)(lower)


_define_operator((operator.add, operator.iadd), "fadd", "add")
_define_operator((operator.sub, operator.isub), "fsub", "sub")
_define_operator((operator.mul, operator.imul), "fmul", None)
_define_operator((operator.truediv,), "fdiv", None)
_define_operator((operator.xor,), None, "xor")
_define_operator((operator.or_,), None, "or_")
_define_operator((operator.lshift,), None, "shl")
_define_operator((operator.rshift,), None, "lshr")


def primitive(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Define an operation by its types and its LLVM code. Callers leave out the first argument, numba's context."""
    operation: Callable[..., Any] = intrinsic(definition)
    return operation


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Return the address of the vector at a flat index of a contiguous array."""
    builder.function.attributes.add("optsize")  # unrolling loops of a dozen vectors only slows them, and the compiler
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), ir.VectorType(data.type.pointee, LANES).as_pointer())


@primitive
def load(_: Any, array: Any, index: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return VectorType(array.dtype)(array, types.intp), code


@primitive
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, types.intp, vector), code


def _masked_at_the_end(
    builder: Any, index: Any, end: Any, plain: Callable[[], Any], masked: Callable[[Any], Any]
) -> None:
    """Emit a memory access that stops at `end`. Only AVX-512 has cheap masks, so elsewhere a whole vector uses none."""
    room = builder.sub(end, index)
    is_whole = cgutils.false_bit if IS_WIDE else builder.icmp_signed(">=", room, _INT64(LANES))
    with builder.if_else(is_whole, likely=True) as (whole, part):
        with whole:
            plain()
        with part:
            masked(builder.icmp_signed("<", WORDS_IR(list(range(LANES))), broadcast_ir(builder, room)))


@primitive
def load_before(_: Any, array: Any, index: Any, end: Any) -> Any:
    """Load a vector from an unpadded array. The lanes from `end` on are zero, and their memory is not touched."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, out = _address(context, builder, signature, arguments), cgutils.alloca_once(builder, REALS_IR)
        masked = partial(_llvm, builder, "llvm.masked.load.v8f64.p0", REALS_IR, address, _INT32(8))
        _masked_at_the_end(
            builder,
            arguments[1],
            arguments[2],
            lambda: builder.store(builder.load(address, align=8), out),
            lambda mask: builder.store(masked(mask, REALS_IR(None)), out),
        )
        return builder.load(out)

    return REALS(array, types.intp, types.intp), code


@primitive
def store_before(_: Any, array: Any, index: Any, end: Any, vector: Any) -> Any:
    """Store a vector in an unpadded array, leaving out the lanes from `end` on."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, values = _address(context, builder, signature, arguments), arguments[3]
        masked = partial(_llvm, builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), values, address, _INT32(8))
        _masked_at_the_end(builder, arguments[1], arguments[2], lambda: builder.store(values, address, align=8), masked)

    return types.void(array, types.intp, types.intp, vector), code


@primitive
def broadcast(_: Any, value: Any) -> Any:
    return REALS(types.float64), lambda context, builder, signature, arguments: broadcast_ir(builder, arguments[0])


def shuffler(lanes: Iterable[int]) -> Callable[..., Any]:
    """Return the operation that picks these lanes, numbered 0 to 15, out of two vectors."""
    picks = _lanes(lanes)

    def shuffle(_: Any, first: Any, second: Any) -> Any:
        return REALS(REALS, REALS), lambda context, builder, signature, both: builder.shuffle_vector(*both, picks)

    return primitive(shuffle)


@primitive
def total(_: Any, vector: Any) -> Any:
    """Return the sum of a vector's lanes."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (sums,) = arguments
        for distance in (4, 2, 1):
            sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, _lanes(i ^ distance for i in range(LANES))))
        return builder.extract_element(sums, _INT32(0))

    return types.float64(REALS), code


@primitive
def totals(_: Any, vectors: Any) -> Any:
    """Return the `total` of each in a tuple of eight vectors, as one vector."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = cgutils.unpack_tuple(builder, arguments[0])
        for span in (1, 2, 4):
            low = [i + LANES - span if i & span else i for i in range(LANES)]
            picks = _lanes(low), _lanes(i + span for i in low)
            pairs = zip(sums[::2], sums[1::2], strict=True)
            sums = [builder.fadd(*(builder.shuffle_vector(*pair, lanes) for lanes in picks)) for pair in pairs]
        return sums[0]

    return REALS(vectors), code


@primitive
def sqrt(_: Any, vector: Any) -> Any:
    return REALS(REALS), lambda context, builder, signature, args: _llvm(builder, "llvm.sqrt.v8f64", REALS_IR, *args)


@primitive
def if_less(_: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    """Return `yes` in the lanes where a < b, and otherwise `no`. Each may be a vector or a number."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, yes, no = (_as_vector(context, builder, *p, REALS) for p in zip(arguments, signature.args, strict=True))
        return builder.select(builder.fcmp_ordered("<", a, b), yes, no)

    return REALS(a, b, yes, no), code


@primitive
def unless_nan(_: Any, a: Any, b: Any, value: Any) -> Any:
    """Return `value`, but NaN in the lanes where a or b is NaN."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, value = arguments
        return builder.select(builder.fcmp_ordered("ord", a, b), value, REALS_IR([math.nan] * LANES))

    return REALS(REALS, REALS, REALS), code


@primitive
def finite_or_zero(_: Any, vector: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (value,), zero = arguments, REALS_IR(None)
        return builder.select(builder.fcmp_ordered("==", builder.fsub(value, value), zero), value, zero)

    return REALS(REALS), code


@primitive
def reinterpret(_: Any, vector: Any) -> Any:
    """Return the bits of reals as 64-bit words, or the reverse."""
    other, other_ir = (WORDS, WORDS_IR) if vector == REALS else (REALS, REALS_IR)
    return other(vector), lambda context, builder, signature, arguments: builder.bitcast(arguments[0], other_ir)


@primitive
def polynomial(_: Any, vector: Any, coefficients: Any) -> Any:
    """Evaluate a polynomial by Horner's rule, from a tuple of coefficients with the constant term first."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        *lower, value = (broadcast_ir(builder, c) for c in cgutils.unpack_tuple(builder, arguments[1]))
        for coefficient in reversed(lower):
            value = multiply_add_ir(builder, value, arguments[0], coefficient)
        return value

    return REALS(REALS, coefficients), code


def multiply_add_ir(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return _llvm(builder, "llvm.fmuladd.v8f64", REALS_IR, a, b, c)
