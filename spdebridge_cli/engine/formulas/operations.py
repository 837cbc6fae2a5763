"""The operations that formulas are made of, in numpy."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Floats
from .splines import SPLINE_OPERATIONS

ROUND_OFF = 1e-13  # the relative difference within which two numbers are tied
LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# The coefficients of 1/a, 1/a^3, ... in Stirling's series for log Gamma(a).
STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
STIRLING_FROM = 12.0  # from this argument on, that series is exact to round-off
TWEEDIE_SLOPES = "tweedie_slope", "tweedie_shape_slope"
TWEEDIE_TERMS_PER_SD = 2  # the trapezoidal rule on a Poisson law is then off by exp(-32) at most
SUMS = "sum", "integral"  # over the points; the second is of a formula that reads a field
_CANCELLED_FRACTION = 8 * np.finfo(float).eps  # a result below this fraction of its argument is only round-off


@dataclass(frozen=True, eq=False)
class Curve:
    """A measured function: linear between its knots, and undefined beyond them."""

    name: str
    knots: Floats
    values: Floats
    shown: Callable[[float], str] = "{:.6g}".format  # a knot, as the user wrote it

    @property
    def reach(self) -> tuple[float, float]:
        """Return the range in which it is defined: that of the knots, widened by round-off."""
        slack = 10 * ROUND_OFF * np.abs(self.knots[[0, -1]]).max()
        return self.knots[0] - slack, self.knots[-1] + slack

    def covers(self, at: Any) -> Any:
        low, high = self.reach
        return (low <= at) & (at <= high)


def _table(at: Any, curve: Curve) -> Any:
    return np.where(curve.covers(at), np.interp(at, curve.knots, curve.values), np.nan)


def _table_slope(at: Any, curve: Curve) -> Any:
    piece = np.searchsorted(curve.knots[1:-1], at, side="right")
    return np.where(curve.covers(at), (np.diff(curve.values) / np.diff(curve.knots))[piece], np.nan)


def _truth(test: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Return a comparison that gives 1 or 0, and NaN where an argument is NaN."""
    # A condition must not hide that a path has left the formula's domain.
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))


def _where(condition: Any, yes: Any, no: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, yes, no))


def _power(base: Any, exponent: Any) -> Any:
    if np.ndim(exponent) == 0 and exponent in (3, 4, 5):  # np.power is far slower than products
        return _power(base, exponent - 1) * base
    return np.power(base, exponent)


def special() -> Any:
    """Return `scipy.special`, which is imported on first use."""
    import scipy.special  # takes a while, and most runs do without

    return scipy.special


def _erf(z: Any) -> Any:
    return np.float64(math.erf(z)) if np.ndim(z) == 0 else special().erf(z)


def _stirling(a: Any) -> Any:
    """Return what Stirling's formula leaves out of log Gamma(a)."""
    direct = special().gammaln(a) - (a - 0.5) * np.log(a) + a - LOG_ROOT_TWO_PI
    return np.where(a < STIRLING_FROM, direct, np.polyval(STIRLING[::-1], 1 / a**2) / a)


def _stirling_slope(a: Any) -> Any:
    series = np.polyval([-(2 * i + 1) * c for i, c in enumerate(STIRLING)][::-1], 1 / a**2) / a**2
    return np.where(a < STIRLING_FROM, special().digamma(a) - np.log(a) + 0.5 / a, series)


def _sum(a: Any) -> Any:
    return np.sum(a, axis=-1, keepdims=True)


def _mean(a: Any) -> Any:
    return np.mean(a, axis=-1, keepdims=True) if np.ndim(a) else a


def _tweedie(log_z: Any, shape: Any, slope: int | None = None) -> Any:
    """Return the log of the sum over j > 0 of z^j / (j! Gamma(j shape)), or its slope in one of the two arguments.

    The terms have one peak (Dunn and Smyth, 2005). Where that is wide, a few at even strides give the sum to round-off.
    """
    log_z, shape = (np.asarray(argument)[..., None] for argument in (log_z, shape))
    peak = np.exp((log_z - shape * np.log(shape)) / (1 + shape))
    stride = np.maximum(1, np.floor(np.sqrt(peak / (1 + shape)) / TWEEDIE_TERMS_PER_SD))
    j = np.maximum(1, np.rint(peak) - 28 * stride) + stride * np.arange(64)
    terms = j * log_z - special().gammaln(j + 1) - special().gammaln(j * shape)
    weights = np.exp(terms - (top := terms.max(axis=-1, keepdims=True)))
    if slope is None:
        return (top + np.log(stride * _sum(weights)))[..., 0]
    return np.vecdot(weights, -j * special().digamma(j * shape) if slope else j) / weights.sum(axis=-1)


def _chain(a: Any, b: Any) -> Any:
    is_finite = np.isfinite(product := np.multiply(a, b))
    return product if is_finite.all() else np.where(is_finite, product, 0.0)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "sign": np.sign,
    "floor": np.floor,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "erf": _erf,
    "softplus": lambda a: np.logaddexp(a, 0.0),
}
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "divide": np.divide,
}
OPERATIONS: dict[str, Callable[..., Any]] = {
    **ARITHMETIC,
    "power": _power,
    "min": np.minimum,
    "max": np.maximum,
    "less": _truth(np.less),
    "less_equal": _truth(np.less_equal),
    "equal": _truth(np.equal),
    "where": _where,
    **FUNCTIONS,
    "stirling": _stirling,
    "stirling_slope": _stirling_slope,
    "log_ndtr": lambda z: special().log_ndtr(z),  # the log of the standard normal distribution function
    "table": _table,
    "table_slope": _table_slope,
    "chain": _chain,  # a product in the chain rule; zero where it is not finite
    "tweedie": _tweedie,
    **{name: partial(_tweedie, slope=i) for i, name in enumerate(TWEEDIE_SLOPES)},
    **SPLINE_OPERATIONS,
    **dict.fromkeys(SUMS, _sum),
    "mean": _mean,  # over the domain. A model has an integral for it, so this rough one serves only trials.
    "over steps": lambda a: np.sum(a, axis=tuple(range(np.ndim(a) - 1))),  # of a single step, the caller adds it up
}


def _tied(a: Any, b: Any) -> Any:
    """Tell whether two numbers are equal up to round-off."""
    return (a == b) | (np.abs(a - b) < ROUND_OFF * np.minimum(np.abs(a), np.abs(b)))


def _cancelling(operation: Callable[..., Any]) -> Callable[..., Any]:
    """Return the operation, changed to give exactly 0 where its result is only round-off, as for sin(pi)."""

    def apply(a: Any, *rest: Any) -> Any:
        result = operation(a, *rest)
        return np.where(np.abs(result) < _CANCELLED_FRACTION * np.abs(a), 0.0, result)

    return apply


# For times, positions and constants, where a tie is no accident: 0.1 + 0.2 <= 0.3, and floor(0.3 / 0.1) is 3.
AS_WRITTEN: dict[str, Callable[..., Any]] = OPERATIONS | {
    **{name: _cancelling(OPERATIONS[name]) for name in ("add", "subtract", "sin", "cos")},
    "less": _truth(lambda a, b: (a < b) & ~_tied(a, b)),
    "less_equal": _truth(lambda a, b: (a < b) | _tied(a, b)),
    "equal": _truth(_tied),
    "floor": lambda a: np.where(_tied(a, np.rint(a)), np.rint(a), np.floor(a)),
}
