"""The families of a likelihood, with Stan's arguments.

Log densities are formulas, and keep all their constants.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .arrays import Floats
from .formulas.algebra import minus, over, plus, power, times, where
from .formulas.expression import Call, Expression, call
from .formulas.operations import LOG_ROOT_TWO_PI, special

# The range of an argument or of the values, in the words that messages use for it.
REAL, POSITIVE, NONNEGATIVE, PROBABILITY, COUNT = "a number", "above 0", "0 or more", "from 0 to 1", "a whole number"


def outside(values: Floats, allowed: str) -> Any:
    """Tell, for each value, whether it lies outside the allowed range. NaN and infinite values do."""
    low = -np.inf if allowed == REAL else 0
    is_inside = (values > low if allowed == POSITIVE else values >= low) & (values < np.inf)
    return ~is_inside | ((allowed == PROBABILITY) & (values > 1)) | ((allowed == COUNT) & (values != np.rint(values)))


class Family(NamedTuple):
    """A family of distributions for the values.

    All its functions but `mean` and `draw` take a value and then the arguments. `mean`, `variance` and `start` serve
    the guide as they serve the fit of a generalised linear model. The variance is the inverse weight of a value in that
    fit, and so may depend on the value.
    """

    arguments: dict[str, str]  # with the range of each
    values: str  # their range
    log_density: Callable[..., Expression]
    mean: Callable[..., Expression]
    variance: Callable[..., Expression]
    start: Callable[..., Expression]  # a mean that suits the value
    draw: Callable[..., Any]  # from a generator and the arguments
    tails: Callable[..., tuple[Any, Any]] | None = None  # the chances of a lower and of a higher value
    standardised: Callable[..., Expression] | None = None  # instead, where that is standard normal


def _exact_log(a: Expression) -> Expression | None:
    """Return log(a) where `a` is a link that log undoes, or else None. The link alone may underflow, or round to 1."""
    match a:
        case Call("exp", (exponent,)):
            return exponent
        case Call("divide", (1.0, Call("add", (1.0, Call("exp", (exponent,)))))):
            return times(-1.0, call("softplus", exponent))
    return None


def _log(a: Expression) -> Expression:
    return _exact_log(a) or call("log", a)


def _complement(p: Expression) -> Expression:
    """Return 1 - p, without cancellation where p is itself a complement or an inverse logit."""
    match p:
        case Call("subtract", (1.0, rest)):
            return rest
        case Call("divide", (1.0, Call("add", (1.0, Call("exp", (exponent,)))))):
            return over(1.0, plus(1.0, call("exp", times(-1.0, exponent))))
    return minus(1.0, p)


def _log_power(base: Expression, count: Expression, log: Expression | None = None) -> Expression:
    """Return log(base^count), which is 0 at a count of 0, but undefined for a negative base."""
    if exact := _exact_log(base):
        return times(count, exact)
    return where(count, times(count, log or call("log", base)), times(count, call("sqrt", base)))


def _log_factorial(n: Expression) -> Expression:
    a = plus(n, 1.0)
    return plus(minus(times(plus(n, 0.5), call("log", a)), a), LOG_ROOT_TWO_PI, call("stirling", a))


def _log_rising(a: Expression, n: Expression) -> Expression:
    """Return log(Gamma(a + n) / (Gamma(a) a^n)).

    A difference of log Gammas would lose all its digits for a large a.
    """
    leading = minus(times(plus(a, minus(n, 0.5)), call("log1p", over(n, a))), n)
    return plus(leading, minus(call("stirling", plus(a, n)), call("stirling", a)))


def _standardised(y: Expression, mean: Expression, sd: Expression) -> Expression:
    return times(minus(y, mean), over(1.0, sd))


def _normal(y: Expression, mean: Expression, sd: Expression) -> Expression:
    return minus(times(-0.5, power(_standardised(y, mean, sd), 2.0)), plus(_log(sd), LOG_ROOT_TWO_PI))


def _student(y: Expression, nu: Expression, mean: Expression, scale: Expression) -> Expression:
    falling = times(0.5, plus(nu, 1.0), call("log1p", over(power(_standardised(y, mean, scale), 2.0), nu)))
    return minus(minus(_log_rising(times(0.5, nu), 0.5), plus(_log(scale), LOG_ROOT_TWO_PI)), falling)


def _gamma(y: Expression, shape: Expression, rate: Expression) -> Expression:
    ratio = over(times(y, rate), shape)
    constant = minus(times(0.5, _log(shape)), plus(call("stirling", shape), LOG_ROOT_TWO_PI))
    return minus(plus(times(shape, minus(_log(ratio), minus(ratio, 1.0))), constant), _log(y))


def _negative_binomial(y: Expression, mean: Expression, phi: Expression) -> Expression:
    falling = times(plus(phi, y), call("log1p", over(mean, phi)))
    return minus(plus(_log_rising(phi, y), _log_power(mean, y)), plus(falling, _log_factorial(y)))


def _binomial(y: Expression, n: Expression, p: Expression) -> Expression:
    ways = minus(_log_factorial(n), plus(_log_factorial(y), _log_factorial(minus(n, y))))
    return plus(ways, _log_power(p, y), _log_power(_complement(p), minus(n, y), call("log1p", times(-1.0, p))))


def _beta_tail(a: Floats, b: Floats, x: Floats, rest: Floats) -> Floats:
    """Return the regularised incomplete beta function, from whichever of x and its `rest` to 1 has more digits."""
    return np.where(a > 0, np.where(x < rest, special().betainc(a, b, x), special().betaincc(b, a, rest)), 1.0)


def _negative_binomial_tails(y: Floats, mean: Floats, phi: Floats) -> tuple[Floats, Floats]:
    p, q = phi / (phi + mean), mean / (phi + mean)
    return np.where(y > 0, _beta_tail(phi, y, p, q), 0), _beta_tail(y + 1, phi, q, p)


def _binomial_tails(y: Floats, n: Floats, p: Floats) -> tuple[Floats, Floats]:
    lower, higher = _beta_tail(n - y + 1, y, 1 - p, p), _beta_tail(y + 1, n - y, p, 1 - p)
    return np.where(y > 0, lower, 0), np.where(y < n, higher, 0)


def _draw_poisson(rng: np.random.Generator, mean: Floats) -> Floats:
    return np.where(mean < 1e18, rng.poisson(np.minimum(mean, 1e18)), mean)  # numpy's counts end there


FAMILIES = {
    "normal": Family(
        {"mean": REAL, "sd": POSITIVE},
        REAL,
        _normal,
        mean=lambda mean, sd: mean,
        variance=lambda y, mean, sd: times(sd, sd),
        start=lambda y, *_: y,
        draw=lambda rng, mean, sd: mean + sd * rng.standard_normal(mean.shape),
        standardised=_standardised,
    ),
    "student_t": Family(
        {"nu": POSITIVE, "mean": REAL, "scale": POSITIVE},
        REAL,
        _student,
        mean=lambda nu, mean, scale: mean,
        variance=lambda y, nu, mean, s: over(plus(times(nu, s, s), power(minus(y, mean), 2.0)), plus(nu, 1.0)),
        start=lambda y, *_: y,
        draw=lambda rng, nu, mean, scale: mean + scale * rng.standard_t(nu),
        tails=lambda y, nu, mean, s: (special().stdtr(nu, (y - mean) / s), special().stdtr(nu, (mean - y) / s)),
    ),
    "lognormal": Family(
        {"mean of log": REAL, "sd of log": POSITIVE},
        POSITIVE,
        lambda y, mean, sd: minus(_normal(_log(y), mean, sd), _log(y)),
        mean=lambda mean, sd: mean,
        variance=lambda y, mean, sd: times(sd, sd),
        start=lambda y, *_: _log(y),
        draw=lambda rng, mean, sd: np.exp(mean + sd * rng.standard_normal(mean.shape)),
        standardised=lambda y, mean, sd: _standardised(_log(y), mean, sd),
    ),
    "gamma": Family(
        {"shape": POSITIVE, "rate": POSITIVE},
        POSITIVE,
        _gamma,
        mean=over,
        variance=lambda y, shape, rate: over(shape, times(rate, rate)),
        start=lambda y, *_: y,
        draw=lambda rng, shape, rate: np.maximum(rng.standard_gamma(shape) / rate, np.finfo(float).tiny),
        tails=lambda y, shape, rate: (special().gammainc(shape, rate * y), special().gammaincc(shape, rate * y)),
    ),
    "poisson": Family(
        {"mean": NONNEGATIVE},
        COUNT,
        lambda y, mean: minus(_log_power(mean, y), plus(mean, _log_factorial(y))),
        mean=lambda mean: mean,
        variance=lambda y, mean: mean,
        start=lambda y, _: plus(y, 0.5),
        draw=_draw_poisson,
        tails=lambda y, mean: (np.where(y > 0, special().gammaincc(y, mean), 0), special().gammainc(y + 1, mean)),
    ),
    "neg_binomial": Family(
        {"mean": NONNEGATIVE, "phi": POSITIVE},
        COUNT,
        _negative_binomial,
        mean=lambda mean, phi: mean,
        variance=lambda y, mean, phi: times(mean, plus(1.0, over(mean, phi))),
        start=lambda y, *_: plus(y, 0.5),
        draw=lambda rng, mean, phi: _draw_poisson(rng, mean * rng.standard_gamma(phi) / phi),
        tails=_negative_binomial_tails,
    ),
    "binomial": Family(
        {"n": COUNT, "p": PROBABILITY},
        COUNT,
        _binomial,
        mean=times,
        variance=lambda y, n, p: times(n, p, _complement(p)),
        start=lambda y, n, p: over(times(n, plus(y, 0.5)), plus(n, 1.0)),
        draw=lambda rng, n, p: rng.binomial(n.astype(np.int64), p),
        tails=_binomial_tails,
    ),
}


def log_density(family: str, y: Expression, arguments: tuple[Expression, ...], censored: Expression) -> Expression:
    """Return the formula of the log density.

    `censored` is -1 for a value that is only known to lie below y, 1 above it, and otherwise 0.
    """
    law = FAMILIES[family]
    if censored == 0 or law.standardised is None:
        return law.log_density(y, *arguments)
    beyond = call("log_ndtr", times(-1.0, censored, law.standardised(y, *arguments)))
    return where(censored, beyond, law.log_density(y, *arguments))
