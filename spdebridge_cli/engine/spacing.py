"""Evenly spaced numbers as a person would write them: the third of ten steps to 1 is 0.3, not 0.30000000000000004."""

import math
from fractions import Fraction

import numpy as np

from .arrays import Floats


def _as_written(number: float) -> Fraction:
    """Return the short decimal or the simple fraction that rounds to about this number, or else its exact value."""
    for guess in (Fraction(f"{number:.11e}"), Fraction(number).limit_denominator(10_000)):
        if abs(float(guess) - number) <= 2 * math.ulp(number):
            return guess
    return Fraction(number)


def marks(start: float, end: float, parts: int, numbers: range) -> Floats:
    """Divide [start, end] into equal parts, and return the marks with these numbers, each rounded only once."""
    first = _as_written(start)
    step = (_as_written(end) - first) / parts
    denominator = math.lcm(first.denominator, step.denominator)
    base, stride = int(first * denominator), int(step * denominator)
    return np.array([(base + i * stride) / denominator for i in numbers])


def sum_as_written(a: float, b: float) -> float:
    """Add two numbers as the decimals that they stand for, so that 0.1 + 0.2 is 0.3."""
    return float(_as_written(a) + _as_written(b))
