"""The families of a likelihood, with Stan's arguments.

Log densities are formulas, and keep all their constants.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .arrays import Floats
from .formulas.algebra import minus, over, plus, power, times, where
from .formulas.expression import Call, Expression, Given, call, evaluate
from .formulas.operations import LOG_ROOT_TWO_PI, special

# The range of an argument or of the values, in the words that messages use for it.
REAL, POSITIVE, NONNEGATIVE, PROBABILITY, COUNT = "a number", "above 0", "0 or more", "from 0 to 1", "a whole number"


SHARE, SHARE_OR_ZERO, POWER = "above 0 and below 1", "0 or more and below 1", "above 1 and below 2"


def outside(values: Floats, allowed: str) -> Any:
    """Tell, for each value, whether it lies outside the allowed range. NaN and infinite values do."""
    low = {REAL: -np.inf, POWER: 1}.get(allowed, 0)
    high = {PROBABILITY: np.nextafter(1, 2), SHARE: 1, SHARE_OR_ZERO: 1, POWER: 2}.get(allowed, np.inf)
    is_inside = (values > low if allowed in (REAL, POSITIVE, SHARE, POWER) else values >= low) & (values < high)
    return ~is_inside | ((allowed == COUNT) & (values != np.rint(values)))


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
    from_standard: Callable[..., Any] | None = None  # its inverse, in numpy
    expectation: Callable[..., Expression] | None = None  # where that is not the `mean`

    def expected(self, *arguments: Expression) -> Expression:
        return (self.expectation or self.mean)(*arguments)

    def has_mass(self, values: Floats) -> Any:
        """Tell, for each value, whether it has a probability, and not a density."""
        return (self.values == COUNT) | ((values == 0) & (self.values in (NONNEGATIVE, SHARE_OR_ZERO)))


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
    return log_gamma(plus(n, 1.0))


def log_gamma(a: Expression) -> Expression:
    return plus(minus(times(minus(a, 0.5), call("log", a)), a), LOG_ROOT_TWO_PI, call("stirling", a))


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


def _beta(y: Expression, a: Expression, b: Expression) -> Expression:
    powers = plus(times(minus(a, 1.0), _log(y)), times(minus(b, 1.0), call("log1p", times(-1.0, y))))
    return plus(powers, minus(log_gamma(plus(a, b)), plus(log_gamma(a), log_gamma(b))))


def _tweedie(y: Expression, mean: Expression, phi: Expression, p: Expression) -> Expression:
    """A value is the sum of a Poisson number of gamma variables."""
    above, below, log_mean = minus(p, 1.0), minus(2.0, p), _log(mean)
    count = over(call("exp", times(below, log_mean)), times(phi, below))
    amount = over(times(y, call("exp", times(-1.0, above, log_mean))), times(phi, above))
    shape = over(below, above)
    log_z = minus(times(shape, minus(_log(y), _log(times(phi, above)))), _log(times(phi, below)))
    undefined = call("multiply", 0.0, call("log", shape))  # for p out of range, also at a zero
    return plus(minus(where(y, minus(call("tweedie", log_z, shape), plus(amount, _log(y))), 0.0), count), undefined)


def _poisson_gamma(mean: Floats, phi: Floats, p: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the mean number of gamma variables in a Tweedie value, and their shape and scale."""
    return mean ** (2 - p) / (phi * (2 - p)), (2 - p) / (p - 1), phi * (p - 1) * mean ** (p - 1)


def _draw_tweedie(rng: np.random.Generator, mean: Floats, phi: Floats, p: Floats) -> Floats:
    count, shape, scale = _poisson_gamma(mean, phi, np.where(p > 1, p, 1.5))
    return scale * rng.standard_gamma(shape * _draw_poisson(rng, count))


def _tweedie_tails(y: Floats, mean: Floats, phi: Floats, p: Floats) -> tuple[Floats, Floats]:
    """Sum over the likely numbers of gamma variables, given the mean or the value, at strides if they are many."""
    y, *arguments = np.broadcast_arrays(y, mean, phi, p)
    found = _poisson_gamma(*arguments)
    tails, seen = np.array([0 * found[0], -np.expm1(-found[0])]), (y > 0) & np.isfinite(found[0])
    (count, shape, scale), y = (table[seen] for table in found), y[seen]
    low, high = np.sort([count, (count * (y / scale / shape) ** shape) ** (1 / (1 + shape))], axis=0)
    low, high = np.floor(low - 7 * np.sqrt(low)).clip(1), high + 7 * np.sqrt(high) + 8
    stride, sums = np.ceil((high - low) / 200), np.array([np.exp(-count), 0 * count])
    for i in range(int(np.max((high - low) / stride, initial=0)) + 1):
        some = (j := low + i * stride) <= high
        mass = stride[some] * np.exp(special().xlogy(j, count)[some] - count[some] - special().gammaln(j[some] + 1))
        at = (j * shape)[some], (y / scale)[some]
        sums[:, some] += mass * np.array([special().gammainc(*at), special().gammaincc(*at)])
    tails[:, seen] = sums
    return tails[0], tails[1]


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
        from_standard=lambda z, mean, sd: mean + sd * z,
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
        from_standard=lambda z, mean, sd: np.exp(mean + sd * z),
        expectation=lambda mean, sd: call("exp", plus(mean, times(0.5, sd, sd))),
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
    "beta": Family(
        {"a": POSITIVE, "b": POSITIVE},
        SHARE,
        _beta,
        mean=lambda a, b: over(a, plus(a, b)),
        variance=lambda y, a, b: over(times(a, b), times(power(plus(a, b), 2.0), plus(a, b, 1.0))),
        start=lambda y, *_: y,
        draw=lambda rng, a, b: rng.beta(a, b).clip(np.finfo(float).tiny, np.nextafter(1, 0)),
        tails=lambda y, a, b: (special().betainc(a, b, y), special().betaincc(a, b, y)),
    ),
    "tweedie": Family(
        {"mean": POSITIVE, "phi": POSITIVE, "p": POWER},
        NONNEGATIVE,
        _tweedie,
        mean=lambda mean, phi, p: mean,
        variance=lambda y, mean, phi, p: times(phi, power(mean, p)),
        # A zero suits the mean that has half a gamma variable, as a count of 0 suits a mean of a half.
        start=lambda y, mean, phi, p: where(y, y, power(times(0.5, phi, minus(2.0, p)), over(1.0, minus(2.0, p)))),
        draw=_draw_tweedie,
        tails=_tweedie_tails,
    ),
}
WITH_ZEROS = "hurdle", "zero_inflated"


def _tails(family: Family, y: Floats, *arguments: Floats) -> tuple[Floats, Floats]:
    if family.tails:
        return family.tails(y, *arguments)
    assert family.standardised is not None
    z = evaluate(family.standardised(*map(Given, (y, *arguments))))
    return special().ndtr(z), special().ndtr(-z)


def _with_zeros(inner: Family, is_hurdle: bool) -> Family:
    """Return the family that gives a zero with the chance p, and else a value of the inner one.

    Behind a hurdle, that value is never a zero.
    """
    has_zeros = bool(inner.has_mass(np.zeros(())))
    is_cut = is_hurdle and has_zeros

    def log_rest(p: Expression, *arguments: Expression) -> Expression:
        """Return the log of the factor on the inner density."""
        kept = times(-1.0, call("expm1", inner.log_density(0.0, *arguments))) if is_cut else 1.0
        return minus(_log(_complement(p)), _log(kept))

    def log_density(y: Expression, p: Expression, *arguments: Expression) -> Expression:
        other = plus(log_rest(p, *arguments), inner.log_density(y, *arguments))
        if has_zeros and not is_hurdle:
            return where(
                y, other, call("log", plus(p, times(_complement(p), call("exp", inner.log_density(0.0, *arguments)))))
            )
        return where(y, other, _log(p))

    def tails(y: Floats, p: Floats, *arguments: Floats) -> tuple[Floats, Floats]:
        lower, higher = _tails(inner, y, *arguments)
        kept = _tails(inner, np.zeros_like(y), *arguments)[1] if is_cut else 1.0
        return np.where(y > 0, p + (1 - p) * (lower - (1 - kept)).clip(0) / kept, 0), (1 - p) * higher / kept

    def draw(rng: np.random.Generator, p: Floats, *arguments: Floats) -> Floats:
        values = np.array(inner.draw(rng, *arguments), dtype=float)
        if is_cut and (is_zero := values == 0).any():
            values[is_zero] = _draw_above_zero(inner, rng, *(argument[is_zero] for argument in arguments))
        return np.where(rng.random(p.shape) < p, 0.0, values)

    def expectation(p: Expression, *arguments: Expression) -> Expression:
        return times(call("exp", log_rest(p, *arguments)), inner.expected(*arguments))

    return Family(
        {"chance of a zero": PROBABILITY} | inner.arguments,
        {POSITIVE: NONNEGATIVE, SHARE: SHARE_OR_ZERO}.get(inner.values, inner.values),
        log_density,
        mean=lambda p, *rest: inner.mean(*rest),
        # A zero may say nothing of the inner mean, so it has no weight, and any mean suits it.
        variance=lambda y, p, *rest: where(y, inner.variance(y, *rest), math.inf),
        start=lambda y, p, *rest: where(y, inner.start(y, *rest), inner.mean(*rest)),
        draw=draw,
        tails=tails,
        expectation=expectation,
    )


def _draw_above_zero(family: Family, rng: np.random.Generator, *arguments: Floats) -> Floats:
    """Draw values that are not zero, by bisection on the upper tail, since a zero may be all but certain."""
    logs, is_count = np.zeros(len(arguments[0])), family.values == COUNT
    wanted = rng.random(len(logs)) * _tails(family, logs, *arguments)[1]
    for stride in 64 * 0.5 ** np.arange(45):
        y = np.floor(np.exp(logs)) if is_count else np.exp(logs)
        logs += np.where(_tails(family, y, *arguments)[1] > wanted, stride, -stride)
    return np.rint(np.exp(logs)).clip(1) if is_count else np.exp(logs)


FAMILIES |= {
    f"{outer} {name}": _with_zeros(family, outer == "hurdle")
    for outer in WITH_ZEROS
    for name, family in FAMILIES.items()
    if family.values != REAL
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
