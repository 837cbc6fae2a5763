"""Each family against scipy: its log density on both back ends, its tails, its draws and its residuals."""

from functools import partial

import numpy as np
import pytest
from laws import Tweedie, WithZeros, log_density
from scipy import special, stats
from support import LIMIT

from spdebridge_cli.config.formulas.parser import parse
from spdebridge_cli.engine.compiled.pointwise import CompiledTerm
from spdebridge_cli.engine.distribution import Distribution, Part
from spdebridge_cli.engine.families import COUNT, FAMILIES
from spdebridge_cli.engine.formulas.expression import Given
from spdebridge_cli.engine.observation import Observation
from spdebridge_cli.engine.pointwise import Pointwise
from spdebridge_cli.engine.priors import Unknowns

SCIPY = {
    "normal": stats.norm,
    "student_t": stats.t,
    "lognormal": lambda mean, sd: stats.lognorm(sd, scale=np.exp(mean)),
    "gamma": lambda shape, rate: stats.gamma(shape, scale=1 / rate),
    "poisson": stats.poisson,
    "neg_binomial": lambda mean, phi: stats.nbinom(phi, phi / (phi + mean)),
    "binomial": stats.binom,
    "beta": stats.beta,
    "tweedie": Tweedie,
}
SCIPY |= {name: partial(WithZeros, name.split()[0], SCIPY[name.split()[1]]) for name in FAMILIES if " " in name}
# The arguments, and values out to the far tails.
CASES = [
    ("normal", (283.1, 0.01), [283.1, 283.11, 250, 1e9]),
    ("student_t", (3, -1, 0.2), [-1, 0.3, -1e5, 1e60]),
    ("student_t", (0.05, 0, 2), [0, 7, 1e12]),
    ("student_t", (500, 0, 2), [0, 7, -300]),
    ("lognormal", (0.4, 0.3), [1.2, 1e-200, 1e200]),
    ("gamma", (0.01, 3), [1e-250, 0.2, 1e7]),
    ("gamma", (4000, 3), [1e-30, 1333, 1e7]),
    ("poisson", (3.5,), [0, 1, 4, 11, 12, 1e4, 1e12]),
    ("poisson", (1e-200,), [0, 1, 50]),
    ("poisson", (2e5,), [0, 2e5, 3e5]),
    ("poisson", (0,), [0, 1]),
    ("neg_binomial", (6, 2.5), [0, 1, 9, 10, 1e6]),
    ("neg_binomial", (1e5, 0.003), [0, 3, 1e11]),
    ("neg_binomial", (0.02, 700), [0, 2, 900]),
    ("binomial", (20, 0.3), [0, 6, 20]),
    ("binomial", (5000, 1e-14), [0, 1, 5000]),
    ("binomial", (7, 1), [0, 6, 7]),
    ("binomial", (0, 0.5), [0]),
    ("beta", (2.5, 0.4), [1e-200, 0.3, 1 - 1e-15]),
    ("beta", (3000, 1000), [1e-9, 0.75, 0.999]),
    ("tweedie", (40, 11, 1.5), [0, 1e-30, 0.5, 40, 3000, 1e5]),
    ("tweedie", (2, 0.4, 1.02), [0, 0.4, 0.6, 2, 30]),
    ("tweedie", (5, 0.002, 1.3), [0, 4, 5, 5.3]),
    ("tweedie", (0.01, 3, 1.97), [0, 1e-80, 0.01, 9]),
]
USUAL = [("normal", (1, 2)), ("student_t", (3, 1, 2)), ("lognormal", (1, 0.5)), ("gamma", (0.7, 3))]
USUAL += [("poisson", (1.5,)), ("neg_binomial", (4, 0.8)), ("binomial", (5, 0.7))]
USUAL += [("beta", (2, 0.7)), ("tweedie", (3, 2, 1.4))]
WITH_ZEROS = [(f"{outer} {name}", (0.3, *rest)) for outer in ("hurdle", "zero_inflated") for name, rest in USUAL[2:]]
USUAL += [*WITH_ZEROS, ("hurdle poisson", (0.1, 1e-5))]
CASES += [(name, arguments, [0, 1e-9, 0.9] if "beta" in name else [0, 1, 5, 90]) for name, arguments in WITH_ZEROS]


def distribution_of(family, arguments, count, censored=0.0):
    """Its last argument is the reading."""
    known = [Given(np.full((1, count), float(own))) if not isinstance(own, str) else own for own in arguments[:-1]]
    part = Part(family, (*known, parse(arguments[-1], "u")), np.ones((1, count), dtype=bool))
    return Distribution({"u": np.ones((1, 1))}, {"u": slice(None)}, (part,), np.full((1, count), censored))


def log_densities(family, arguments, values, link="u", censored=0.0):
    """In numpy, and compiled."""
    distribution, u = (
        distribution_of(family, (*arguments[:-1], link), 1, censored),
        np.full((1, 1), arguments[-1], float),
    )
    found = []
    for y in np.array(values, dtype=float).reshape(-1, 1, 1):
        observation = Observation(np.ones((1, 1)), np.arange(1), np.zeros((1, 1), int), np.nan * y, y, (), distribution)
        compiled = CompiledTerm(Pointwise(observation, Unknowns())).value(u, np.zeros(0))
        found.append([distribution.log_density(y, {"u": u}, {}).item(), np.fmax(compiled, -np.inf)])
    return np.transpose(found)


def test_every_family_is_tested():
    assert {case[0] for case in CASES} == {case[0] for case in USUAL} == set(FAMILIES)


@pytest.mark.parametrize(("family", "arguments", "values"), CASES)
def test_log_density_and_tails_equal_scipys(family, arguments, values):
    law, y, is_count = SCIPY[family](*arguments), np.array([values], dtype=float), FAMILIES[family].values == COUNT
    round_off = 1e-9 + 1e-15 * special.gammaln(y + 1) if is_count else 1e-9  # that of log(y!), in scipy too
    for found in log_densities(family, arguments, values):
        assert np.isclose(found, log_density(law, np.array(values, float)), 1e-9, round_off).all()
    distribution = distribution_of(family, (*arguments[:-1], "u"), len(values))
    tails = distribution.tails(y, {"u": np.full(y.shape, float(arguments[-1]))}, {})
    np.testing.assert_allclose(
        tails,
        [law.cdf(y - is_count) * (y != 0 if FAMILIES[family].has_mass(0) else 1), law.sf(y)],
        1e-8,
        1e-12 if "tweedie" in family else 1e-300,
    )


def test_limits_keep_their_digits():
    """Where scipy's differences of log Gammas have none left."""
    for found in log_densities("neg_binomial", (6, 1e18), [0, 4, 30]):
        np.testing.assert_allclose(found, stats.poisson(6).logpmf([0, 4, 30]), rtol=1e-12)
    for found in log_densities("student_t", (1e18, 1, 2), [0, 9]):
        np.testing.assert_allclose(found, stats.norm(1, 2).logpdf([0, 9]), rtol=1e-12)


@pytest.mark.parametrize("u", [-900, -50, 0, 50, 900])
def test_a_link_does_not_round_to_its_end(u):
    expected = np.log(10) + 2 * special.log_expit(u) + 3 * special.log_expit(-u)
    np.testing.assert_allclose(log_densities("binomial", (5, u), [2], "inv_logit(u)"), expected, rtol=1e-12)
    np.testing.assert_allclose(log_densities("poisson", (-abs(u),), [1], "exp(u)"), -abs(u) - np.exp(-abs(u)), 1e-12)


@pytest.mark.parametrize("family", ["normal", "lognormal"])
def test_a_censored_value_has_the_chance_of_its_tail(family):
    z = np.array([-700, -31, -29, -3, 0, 2, 9, 40])
    values = 1 + 0.5 * z if family == "normal" else np.exp(1 + 0.5 * z)
    for side in (-1.0, 1.0):
        for found in log_densities(family, (1, 0.5), values, censored=side):
            np.testing.assert_allclose(found, stats.norm.logcdf(-side * z), rtol=1e-10, atol=1e-300)


@pytest.mark.parametrize(
    ("family", "arguments"),
    [
        ("poisson", (-1,)),
        ("binomial", (3, -0.1)),
        ("binomial", (0, 1.1)),
        ("neg_binomial", (1, -3)),
        ("normal", (0, -1)),
        ("tweedie", (1, 1, 2.5)),
        ("tweedie", (1, 1, 0.5)),
    ],
)
def test_an_argument_outside_its_range_has_no_density(family, arguments):
    assert (log_densities(family, arguments, [0]) == -np.inf).all()


@pytest.mark.parametrize(("family", "arguments"), USUAL)
def test_draws_follow_the_family_and_their_residuals_are_standard_normal(family, arguments):
    rng, count, law = np.random.default_rng(0), 20_000, SCIPY[family](*arguments)
    distribution = distribution_of(family, (*arguments[:-1], "u"), count)
    readings = {"u": np.full((1, count), float(arguments[-1]))}
    drawn, edges = distribution.draw(rng, readings, {}), np.quantile(law.rvs(999, rng), [0.02, 0.2, 0.5, 0.8, 0.98])
    assert_shares(drawn, edges, law.cdf(edges))
    residuals = distribution.residuals(rng, law.rvs((1, count), rng).astype(float), readings, {})
    assert_shares(residuals, np.arange(-2, 3), stats.norm.cdf(np.arange(-2, 3)))


def assert_shares(values, edges, expected):
    shares = (values.reshape(-1, 1) <= edges).mean(axis=0)
    assert (np.abs(shares - expected) <= LIMIT * np.sqrt(expected * (1 - expected) / values.size + 1e-9)).all()


def test_residuals_of_censored_values_are_standard_normal():
    rng, count = np.random.default_rng(0), 20_000
    y = 1 + 2 * rng.standard_normal((1, count))
    distribution = distribution_of("normal", (1, "u"), count, censored=1.0 * (y > 4) - (y < 0.5))
    residuals = distribution.residuals(rng, y.clip(0.5, 4), {"u": np.full(y.shape, 2.0)}, {})
    assert_shares(residuals, np.arange(-2, 3), stats.norm.cdf(np.arange(-2, 3)))
