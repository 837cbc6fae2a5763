"""A diffusivity is never negative, and one that varies leaves a constant that is large enough for a stable step."""

import numpy as np
import pytest
from scipy import stats
from support import assert_moments, changed, problem_of, sample

from spdebridge_cli import InputError

UNKNOWN = changed(
    spde={"parameters": {"D": "normal(0.1, 0.1)"}, "domain": {"length": 2}, "diffusivity": "D"},
    spde__initial={"modes": [1]},
    spde__noise={"kind": "white", "sigma": 0.05},
    grid={"modes": 1, "horizon": 1, "steps": 2},
    observation={"operator": {"kind": "projection", "modes": 1}, "noise_sd": 0.1, "values": [1.1]},
    sampler={"chains": 2, "bridge": {"warmup": 150, "draws": 1000}},
)


def constant(model):
    return model.by_mode(model.decay)[0] / model.basis.omega[0] ** 2


@pytest.mark.parametrize(
    "diffusivity", ["where(x < c, 0.1, 2)", "where(x < c, 2, 0.1)", "0.1 + 1.9 * exp(-((x - c) / 0.3)^2)"]
)
def test_wherever_an_unknown_puts_the_largest(diffusivity):
    model = problem_of(
        spde__parameters={"c": "uniform(0.2, 1.8)"}, spde__diffusivity=diffusivity, grid__points=99
    ).model
    for place in np.linspace(0.2, 1.8, 30):
        assert 1 < constant(model.at({"@c": place})) <= 2 + 1e-12


def test_in_a_short_spell():
    model = problem_of(spde__diffusivity="where(0.5 < t < 0.515, 2, 0.1)", grid__steps=1000).model
    assert constant(model) == pytest.approx(2)


def test_where_the_data_take_the_field():
    observation = {"operator": {"kind": "points", "at": [1]}, "values": [5], "noise_sd": 0.1}
    assert constant(problem_of(spde__diffusivity="0.1 + u^2", observation=observation).model) == pytest.approx(25.1)


def test_where_an_uncertain_start_takes_it():
    start = {"spde__initial_noise": {"kind": "white", "sigma": 5}, "spde__reaction": 0}
    assert constant(problem_of(spde__diffusivity="0.1 + u^2", **start).model) > 10


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"spde__diffusivity": -0.01}, "spde.diffusivity: is -0.01, so diffusion would run backwards"),
        ({"spde__parameters": {"D": "normal(-1, 0.1)"}}, "is negative under nearly all of the prior of D"),
        ({"observation__values": "simulate", "observation__truth": {"D": -0.01}}, "makes a diffusivity negative"),
    ],
)
def test_a_negative_diffusivity_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        sample("bridge", UNKNOWN, **changes)


def test_decay_may_be_negative():
    assert constant(problem_of(spde__diffusivity=None, spde__decay="-0.01 * omega^2").model) == pytest.approx(-0.01)


def test_a_prior_has_no_mass_on_a_negative_diffusivity():
    """Against quadrature: the one mode is Gaussian, given D."""
    D = np.linspace(0, 0.7, 7001)[:, None]
    left = 1 / (1 + D * (np.pi / 2) ** 2 / 2)
    variance = 0.1**2 + 0.05**2 / 2 * (left**2 + left**4)
    density = (stats.norm.pdf(D, 0.1, 0.1) * stats.norm.pdf(1.1, left**2, np.sqrt(variance))).ravel()
    mean = np.average(D.ravel(), weights=density)
    sd = np.sqrt(np.average((D.ravel() - mean) ** 2, weights=density))
    result = sample("bridge", UNKNOWN)
    assert result["posterior/D"].min() >= 0
    assert_moments(result["posterior/D"][..., None], np.array([mean]), np.array([sd]))
    assert not result["sample_stats/diverging"].any()


@pytest.mark.parametrize(("diffusivity", "least"), [("D", 0), ("0.05 + D * x", -0.05 / 2), ("D * (1 + u^2)", 0)])
def test_forward_draws_from_what_is_left_of_the_prior(diffusivity, least):
    result = sample("forward", UNKNOWN, spde__diffusivity=diffusivity, grid__points=9, sampler__forward__draws=2000)
    assert result.attrs["blown_up"] == 0
    left = stats.truncnorm((least - 0.1) / 0.1, np.inf, 0.1, 0.1)
    assert stats.kstest(result["prior/D"].ravel(), left.cdf).pvalue > 1e-4
