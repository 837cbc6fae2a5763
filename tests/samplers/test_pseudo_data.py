"""Every family, with readings far sharper and far vaguer than their prediction, against a filter on a dense grid."""

from functools import cache

import numpy as np
import pytest
from laws import Tweedie, WithZeros, log_density
from scipy import special, stats
from support import LIMIT, assert_moments, changed, mean_and_error, sample

from spdebridge_cli import summary

TIMES, KEPT, SD = 8, np.exp(-0.5), 0.5 * np.sqrt(1 - np.exp(-1))  # the field's own step is u' = KEPT u + SD w
U, DU = np.linspace(-4, 4, 3201, retstep=True)
LEVEL = {
    "seed": 1,
    "spde": {
        "domain": {"length": 1, "boundary": "neumann"},
        "diffusivity": 0.1,
        "damping": 0.5,
        "noise": {"kind": "white", "sigma": 0.5},
    },
    "grid": {"modes": 1, "horizon": TIMES, "steps": TIMES, "scheme": "exponential"},
    "observation": {"operator": {"kind": "points", "at": [0.5]}},
    "output": {"paths": 0},
}
TRUTH = np.array([0.3, -0.2, -0.6, -0.5, 0.1, 0.7, 0.4, -0.1])
# Each takes the sd of a reading, roughly, and gives the formula and scipy's law for it.
FAMILIES = {
    "normal": lambda s: (f"normal(exp(u), {s})", lambda u: stats.norm(np.exp(u), s)),
    "student_t": lambda s: (f"student_t(4, u, {s})", lambda u: stats.t(4, u, s)),
    "lognormal": lambda s: (f"lognormal(u, {s})", lambda u: stats.lognorm(s, scale=np.exp(u))),
    "gamma": lambda s: (f"gamma({s**-2}, {s**-2} / exp(u))", lambda u: stats.gamma(s**-2, scale=s**2 * np.exp(u))),
    "poisson": lambda s: (f"poisson({s**-2} * exp(u))", lambda u: stats.poisson(s**-2 * np.exp(u))),
    "neg_binomial": lambda s: (
        f"neg_binomial({s**-2} * exp(u), {s**-2})",
        lambda u: stats.nbinom(s**-2, 1 / (1 + np.exp(u))),
    ),
    "binomial": lambda s: (
        f"binomial({int(4 / s**2) + 1}, inv_logit(u))",
        lambda u: stats.binom(int(4 / s**2) + 1, special.expit(u)),
    ),
    "beta": lambda s: (
        f"beta({1 + s**-2} * exp(u), {1 + s**-2})",
        lambda u: stats.beta((1 + s**-2) * np.exp(u), 1 + s**-2),
    ),
}
WITH_ZEROS = {
    "tweedie(exp(u), 0.8, 1.4)": lambda u: Tweedie(np.exp(u), 0.8, 1.4),
    "hurdle(inv_logit(-u), gamma(9, 9 / exp(u)))": lambda u: WithZeros(
        "hurdle", stats.gamma, special.expit(-u), 9, 0, np.exp(u) / 9
    ),
    "hurdle(0.3, poisson(exp(u)))": lambda u: WithZeros("hurdle", stats.poisson, 0.3, np.exp(u)),
    "zero_inflated(0.2, poisson(6 * exp(u)))": lambda u: WithZeros("", stats.poisson, 0.2, 6 * np.exp(u)),
}


@cache
def transition():
    return stats.norm.pdf(U, KEPT * U[:, None], SD) * DU


def likelihood(law, cell):
    if isinstance(cell, str):
        return (law(U).cdf if cell[0] == "<" else law(U).sf)(float(cell[1:]))
    return np.exp(log_density(law(U), cell))


def exact(law, rows):
    """The log evidence, and the means and sds of the filter and of the smoother at each time."""
    factors = [np.prod([likelihood(law, cell) for cell in row], axis=0) for row in rows]
    forward, backward = [stats.norm.pdf(U, 0, SD) * DU * factors[0]], [np.ones_like(U)]
    for factor, later in zip(factors[1:], factors[:0:-1], strict=True):
        forward.append(forward[-1] @ transition() * factor)
        backward.insert(0, transition() @ (later * backward[0]))

    def moments(masses):
        masses = masses / masses.sum(axis=1, keepdims=True)
        return masses @ U, np.sqrt(np.vecdot(masses, (U - (masses @ U)[:, None]) ** 2))

    return np.log(forward[-1].sum()), moments(np.array(forward)), moments(np.array(forward) * backward)


def experiment(formula, rows):
    text = "time,value\n" + "".join(f"{time},{cell}\n" for time, row in enumerate(rows, 1) for cell in row)
    return changed(LEVEL, observation__likelihood=formula, observation__values={"text": text, "value": "value"})


def typical(law):
    return [[value] for value in law(TRUTH).ppf(np.resize([0.3, 0.8, 0.6], TIMES)).tolist()]


def assert_filter_matches(formula, law, rows, **overrides):
    result, (log_evidence, (mean, sd), _) = sample("filter", experiment(formula, rows), **overrides), exact(law, rows)
    assert summary(result)["trusted"] and result.attrs["log_evidence_se"] < 0.2
    assert abs(result.attrs["log_evidence"] - log_evidence) < LIMIT * result.attrs["log_evidence_se"] + 1e-12
    error = LIMIT * sd / np.sqrt(result["filtering/ancestors"].min())
    np.testing.assert_array_less(np.abs(result["summary/mean"][1:, 0] - mean), error)
    np.testing.assert_array_less(np.abs(result["summary/sd"][1:, 0] - sd), 2 * error)  # the tails may be heavy


@pytest.mark.parametrize("sd", [0.02, 3.0])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_filter_is_right_for_every_family(family, sd):
    formula, law = FAMILIES[family](sd)
    assert_filter_matches(formula, law, typical(law))


@pytest.mark.parametrize("formula", WITH_ZEROS)
def test_the_filter_is_right_for_values_with_many_zeros(formula):
    assert_filter_matches(formula, WITH_ZEROS[formula], [[2], [0], [0], [1], [0], [4], [3], [0]])


@pytest.mark.parametrize("sd", [0.005, 0.05, 3.0])
@pytest.mark.parametrize("family", ["normal", "lognormal"])
def test_the_filter_is_right_for_censored_values(family, sd):
    rows = [[1.3], ["<0.9"], ["<0.9"], ["<0.9"], [1.6], [">2"], [">2"], ["<5"]]
    assert_filter_matches(*FAMILIES[family](sd), rows)


OUTLIERS = {
    "alone": [[0.21], [-0.15], [0.32], [0.1], [3.2], [0.05], [-0.4], [-0.22]],
    "twice": [[0.21], [-0.15], [-3.5], [-3.4], [0.1], [0.05], [-0.4], [-0.22]],
    "among replicates": [[0.21, 0.25, 0.2], [-0.15, 0.6, -0.1], [-0.4, 0.32, 0.3]] + [[0.1, 0.15]] * 5,
}


@pytest.mark.parametrize("lag", [0, 5])
@pytest.mark.parametrize("rows", OUTLIERS.values(), ids=OUTLIERS)
def test_the_filter_does_not_follow_an_outlier(rows, lag):
    assert_filter_matches(*FAMILIES["student_t"](0.05), rows, sampler__filter__lag=lag)


HARD = {
    "outlier": (*FAMILIES["student_t"](0.05), OUTLIERS["alone"]),
    "limit": (*FAMILIES["lognormal"](0.03), [[1.6], [2.4], ["<0.5"], [0.7], [1], [">1.2"], [1.1], [0.9]]),
}


@pytest.mark.parametrize("guiding", ["auto", "discrete"])
@pytest.mark.parametrize(("formula", "law", "rows"), HARD.values(), ids=HARD)
def test_guided_paths_give_the_evidence(formula, law, rows, guiding):
    result = sample("guide", experiment(formula, rows), sampler__guide__draws=20_000, sampler__guiding=guiding)
    assert abs(result.attrs["log_evidence"] - exact(law, rows)[0]) < LIMIT * result.attrs["log_evidence_se"] < 0.25


@pytest.mark.parametrize(
    "parameters", [pytest.param({}, marks=pytest.mark.slow), {"unused": "normal(0, 1)"}], ids=["known", "with a search"]
)
@pytest.mark.parametrize(("formula", "law", "rows"), HARD.values(), ids=HARD)
def test_bridges_have_the_smoother_s_law(formula, law, rows, parameters):
    settings = {"sampler__bridge": {"draws": 2000}, "output__paths": 2000, "spde__parameters": parameters}
    result = sample("bridge", experiment(formula, rows), **settings)
    draws, (mean, sd) = result["paths/modes"][:, :, 1:, 0], exact(law, rows)[2]
    estimate, error = mean_and_error(draws)
    np.testing.assert_array_less(np.abs(estimate - mean), LIMIT * error)
    widest = [sd.argmax()]  # that of the odd value; at the others, rare excursions make the variance hard to measure
    assert_moments(draws[:, :, widest], mean[widest], sd[widest])
