"""The steps that a run chooses, and the check of the law on them."""

import json

import numpy as np
import pytest
import yaml
from scipy import integrate, linalg, special, stats
from support import LIMIT, changed, sample, written

from spdebridge_cli import summary

TANK = {
    "seed": 1,
    "spde": {"domain": {"length": 1, "boundary": "neumann"}, "diffusivity": 1},
    "grid": {"modes": 1, "horizon": 1},
    "sampler": {"chains": 2, "forward": {"draws": 1}, "bridge": {"warmup": 150, "draws": 600}},
    "output": {"paths": 2},
}
CENTRE = {"kind": "points", "at": [0.5]}


def course(**changes):
    result = sample("forward", TANK, **changes)
    assert summary(result)["warnings"] == []
    return result["summary/time"], result["summary/mean"][:, 0]


def test_a_stiff_start_gets_short_steps_and_the_rest_long_ones():
    t, u = course(spde__reaction="-1e5 * u^3", spde__initial=2, grid__horizon=50)
    np.testing.assert_allclose(u, (1 / 4 + 2e5 * t) ** -0.5, rtol=0.01)
    assert len(t) < 400


def test_a_late_ignition_is_found():
    def rate(t, u):
        return u**2 * (1 - u)

    t, u = course(spde__reaction="u^2 * (1 - u)", spde__initial=0.01, grid__horizon=200)
    exact = integrate.solve_ivp(rate, (0, 200), [0.01], "LSODA", t, rtol=1e-10, atol=1e-12).y[0]
    assert np.abs(u - exact).max() < 0.02
    assert len(t) < 3000


@pytest.mark.parametrize(
    ("changes", "total"),
    [
        ({"spde__tables": {"f": {"time": [0, 0.6, 0.60001, 0.60003, 1], "value": [0, 0, 2e5, 0, 0]}}}, 3),
        ({"spde__tables": {"f": {"time": [0, 3, 3.001, 3.002, 9], "value": [0, 0, 4e3, 0, 0]}}}, 1),
        ({"spde__reaction": "where(0.3101 < t < 0.3111, 2000, 0)"}, 2),
        ({"spde__reaction": "exp(-((t - 0.7123) / 0.0002)^2) / 0.0002"}, np.sqrt(np.pi)),
    ],
)
def test_no_pulse_is_lost(changes, total):
    reaction = "f(t)" if total == 3 else "f(4 * t + 1)"
    t, u = course(**{"spde__reaction": reaction} | changes)
    assert u[-1] == pytest.approx(total, rel=0.005)
    assert len(t) < 150


def test_given_steps_that_lose_a_pulse_are_told_to_go():
    pulse = {"f": {"time": [0, 0.6, 0.60001, 0.60003, 1], "value": [0, 0, 2e5, 0, 0]}}
    facts = summary(sample("forward", TANK, spde__tables=pulse, spde__reaction="f(t) - u + t", grid__steps=20))
    assert "Leaving the steps out, for about" in facts["warnings"][0]


def test_an_error_at_one_early_time_is_not_dropped():
    burst = {"spde__reaction": "30 * exp(-t / 0.002) + t", "spde__damping": 200, "grid__scheme": "second-order"}
    assert summary(sample("forward", TANK, **burst, grid__steps=60))["grid"]["adequate"] is False


def test_a_picture_is_smooth_where_one_step_would_be_exact():
    t, u = course(spde__damping=1000, spde__initial=1)
    between = np.geomspace(1e-5, 1, 300)
    assert np.abs(np.interp(between, t, u) - np.exp(-1000 * between)).max() < 0.025


def test_the_printed_grid_repeats_the_run_and_check_foresees_it(cli):
    data = changed(TANK, spde__reaction="-300 * u^2", spde__initial=1, grid={"horizon": 3})
    first = cli("forward", written(base=data), "-o", "a.h5", "--json")
    grid = yaml.safe_load(next(line for line in first.err.splitlines() if line.startswith("chosen grid")))
    again = cli("forward", written("b.yaml", base=data, grid=grid["chosen grid"]), "-o", "b.h5", "--json")
    found = [json.loads(outcome.out)["grid"] for outcome in (first, again, cli("check", "well.yaml", "--json"))]
    assert found[0] == found[1] and found[0]["times"] == found[2]["times"]
    assert len(np.unique(np.diff(found[0]["times"]).round(9))) > 3


def test_split_divides_chosen_steps():
    base = {"spde__reaction": "-300 * u^2", "spde__initial": 1}
    np.testing.assert_allclose(course(**base, grid__split=3)[0][::3], course(**base)[0], rtol=1e-14)


def test_noise_in_proportion_to_the_field_keeps_it_positive():
    noise = {"kind": "white", "sigma": 1.5, "amplitude": "u"}
    data = changed(TANK, spde__noise=noise, spde__initial=1, sampler__forward__draws=2000, output__paths=2000)
    logs = np.log(sample("forward", data)["paths/modes"][0, :, -1, 0])
    assert abs(logs.mean() + 1.5**2 / 2) < LIMIT * 1.5 / np.sqrt(len(logs))
    assert "too long" in " ".join(summary(sample("forward", data, grid__steps=10))["warnings"])


PAIR = {  # what one field loses the other gains, and a part of that is lost
    "domain": {"length": 1, "boundary": "neumann"},
    "fields": {
        "u": {"diffusivity": 1, "reaction": "10 * v - 30 * u", "noise": {"kind": "white", "sigma": 1}},
        "v": {"reaction": "20 * u - 10 * v"},
    },
}
SETTLED = linalg.solve_continuous_lyapunov(np.array([[-30.0, 10], [20, -10]]), -np.diag([1.0, 0]))


def test_the_check_finds_a_wrong_sd_and_its_advice_mends_it():
    data = changed(TANK, spde=PAIR, grid__horizon=4, sampler__forward__draws=4000)

    def error(**grid):
        result = sample("forward", data, **{f"grid__{key}": value for key, value in grid.items()})
        return abs(np.log(result["summary/sd"][-1].ravel() ** 2 / SETTLED.diagonal())).max() / 2, summary(result)

    wrong, facts = error(steps=40, scheme="second-order")
    assert 0.5 * wrong < facts["grid"]["sd_error"] < wrong and not facts["grid"]["adequate"]
    (warning,) = facts["warnings"]
    advised, facts = error(**yaml.safe_load(warning.split("`")[1])["grid"])
    assert advised < 0.1 + LIMIT / np.sqrt(8000) and facts["warnings"] == []
    assert error()[0] < 0.05 + LIMIT / np.sqrt(8000)


READINGS = {"operator": CENTRE, "times": np.arange(1.0, 41), "noise_sd": 0.05, "values": 0.5 * np.sin(np.arange(40))}
NOISY = changed(TANK, spde__noise={"kind": "white", "sigma": 1}, grid__horizon=40, observation=READINGS)


def exact_evidence():
    t, y = READINGS["times"], READINGS["values"]
    covariance = (np.exp(-2 * abs(t - t[:, None])) - np.exp(-2 * (t + t[:, None]))) / 4 + 0.05**2 * np.eye(40)
    return -(y @ np.linalg.solve(covariance, y) + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2


@pytest.mark.parametrize(
    "spelling",
    [{"spde__damping": 2}, {"spde__reaction": "-2 * u"}, {"spde__reaction": "-(u + 1) + 1", "spde__damping": 1}],
)
def test_the_evidence_does_not_depend_on_the_spelling(spelling):
    assert sample("bridge", NOISY, **spelling).attrs["log_evidence"] == pytest.approx(exact_evidence(), abs=1e-6)


def test_the_check_gives_about_the_true_error_of_the_evidence(monkeypatch):
    monkeypatch.setattr("spdebridge_cli.refinement.check.why_no_limit", lambda _: "one mode is the model")
    result = sample("bridge", NOISY, spde__reaction="-2 * u", grid__steps=120, sampler__bridge__evidence="full")
    error, facts = abs(result.attrs["log_evidence"] - exact_evidence()), summary(result)
    assert error > 1 and 0.7 < facts["grid"]["log_evidence_error"] / error < 1.5
    assert any("the log evidence would change" in text for text in facts["warnings"])


def test_a_pumping_test_gives_the_drawdown_of_theis():
    """The well's radius is 0.1, and the aquifer's 10,000."""
    times, radii = np.geomspace(0.05, 5000, 11), np.array([1.0, 30])
    domain = {"shape": "disc", "origin": 0.1, "length": 9999.9}
    domain["boundary"] = {"left": {"inflow": "1 / (2 * pi * 0.1)"}, "right": "dirichlet"}
    observation = {"operator": {"kind": "points", "at": radii}, "times": times, "noise_sd": 1}
    spde = {"domain": domain, "diffusivity": 50}
    result = sample("forward", TANK, spde=spde, grid={"horizon": 5000}, observation=observation)
    exact = special.exp1(radii**2 / (200 * times[:, None])) / (200 * np.pi)
    assert np.abs(result["prior/y"][0, 0] - exact).max() < 0.005 * exact.max()
    facts = summary(result)
    assert facts["grid"]["steps"] < 100 and facts["grid"]["modes"] < 50 and facts["warnings"] == []


def test_a_rough_field_on_a_rectangle_gets_few_modes_and_its_whole_evidence():
    places = np.random.default_rng(0).uniform(3, 9, (15, 2))
    distance = np.sqrt(8) / 3 * np.linalg.norm(places - places[:, None], axis=2).clip(1e-9)
    law = stats.multivariate_normal(cov=distance * special.k1(distance) + 0.1**2 * np.eye(15), seed=1)
    spde = {"domain": {"length": [12, 12], "boundary": "neumann"}, "damping": 0}
    spde["initial_noise"] = {"kind": "matern", "sd": 1, "range": 3, "nu": 1}
    observation = {"operator": {"kind": "points", "at": places}, "noise_sd": 0.1, "values": (y := law.rvs())}
    data = changed(TANK, spde=spde, grid={"horizon": 1, "steps": 1}, observation=observation)
    result = sample("bridge", data, sampler__bridge__evidence="full")
    facts = summary(result)
    assert facts["grid"]["subgrid"] and facts["trusted"]
    assert result.attrs["log_evidence"] == pytest.approx(law.logpdf(y), abs=0.5)


def test_the_band_is_shown_between_readings():
    data = {"operator": CENTRE, "times": [*range(1, 21)], "noise_sd": 0.01, "values": [[0.1]] * 20}
    noise = {"kind": "white", "sigma": 1}
    result = sample("bridge", TANK | {"observation": data}, spde__noise=noise, grid__horizon=20)
    sd = np.interp(10 + 1 / 3, result["summary/time"], result["summary/sd"][:, 0])
    assert sd == pytest.approx(np.sqrt(2 / 9), rel=LIMIT / np.sqrt(2 * 400))  # a Brownian bridge
