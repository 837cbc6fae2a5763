"""exp, log, sine and cosine on vectors, to round-off. The C library takes one number at a time."""

import math

import numpy as np

from .jit import inline
from .simd import Vector, if_less, polynomial, reinterpret

ONE_BITS = int(np.float64(1).view(np.int64))
_ROOT_HALF_BITS = int(np.sqrt(0.5).view(np.int64))
_ROUNDING_SHIFT = 1.5 * 2.0**52  # adding this rounds to a whole number and leaves it in the low bits
_ROUNDING_SHIFT_BITS = int(np.float64(_ROUNDING_SHIFT).view(np.int64))
_LN2_HIGH = 0.6931471803691238  # the leading bits of log 2, so that its products with exponents are exact
_LN2_LOW = 1.9082149292705877e-10  # the rest of log 2
# The Taylor coefficients of exp(x), and in powers of x^2 those of 2 atanh(x) / x, sin(x) / x and cos(x).
_EXP = tuple(1 / math.factorial(i) for i in range(14))
_ATANH = tuple(2 / (2 * i + 1) for i in range(10))
_SINE = tuple((-1) ** i / math.factorial(2 * i + 1) for i in range(8))
_COSINE = tuple((-1) ** i / math.factorial(2 * i) for i in range(9))


@inline
def _two_to(whole: Vector) -> Vector:
    """Return 2 to a whole power, by writing that into the exponent's bits."""
    return reinterpret((reinterpret(whole + _ROUNDING_SHIFT) << 52) + ONE_BITS)


@inline
def _rounded(x: Vector) -> Vector:
    return (x + _ROUNDING_SHIFT) - _ROUNDING_SHIFT


@inline
def exp(x: Vector) -> Vector:
    x = if_less(x, -750.0, -750.0, if_less(750.0, x, 750.0, x))  # NaN stays NaN
    k = _rounded(x * (1 / math.log(2)))
    half = _rounded(0.5 * k)  # scaling in two steps reaches the subnormals and infinity
    return polynomial(x - k * _LN2_HIGH - k * _LN2_LOW, _EXP) * _two_to(half) * _two_to(k - half)


@inline
def log(x: Vector) -> Vector:
    """Return the logarithm. It is right for positive normal numbers only."""
    bits = reinterpret(x)
    exponent = ((bits + (ONE_BITS - _ROOT_HALF_BITS)) >> 52) - 1023
    mantissa = reinterpret(bits - (exponent << 52))
    z = (mantissa - 1.0) / (mantissa + 1.0)
    return z * polynomial(z * z, _ATANH) + math.log(2) * (
        reinterpret(exponent + _ROUNDING_SHIFT_BITS) - _ROUNDING_SHIFT
    )


@inline
def circle(turns: Vector) -> tuple[Vector, Vector]:
    """Return the cosine and the sine of 2 pi turns, for at most half a turn either way."""
    quarter = turns * (math.pi / 2)
    cos, sin = polynomial(quarter * quarter, _COSINE), quarter * polynomial(quarter * quarter, _SINE)
    cos, sin = cos * cos - sin * sin, (sin + sin) * cos
    return cos * cos - sin * sin, (sin + sin) * cos
