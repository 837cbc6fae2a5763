"""The check of the grid, against closed forms."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
import yaml
from support import ROOT, changed, sample, written

from spdebridge_cli import load, summary
from spdebridge_cli.commands.bridge import Bridge
from spdebridge_cli.discretisation.grid import Grid
from spdebridge_cli.problem.problem import problem_of
from spdebridge_cli.refinement import choice, posterior
from spdebridge_cli.refinement.choice import Chooser, Purpose, choose_grids, coarsest_grid

ROD = {
    "seed": 1,
    "spde": {
        "domain": {"length": 1, "boundary": "neumann"},
        "diffusivity": 0.1,
        "noise": {"kind": "white", "sigma": 0},
    },
    "grid": {"modes": 1, "points": 32, "horizon": 1, "steps": 20},
    "sampler": {"chains": 2, "forward": {"draws": 2}, "bridge": {"warmup": 200, "draws": 800}},
    "output": {"paths": 2},
}
SOURCE = "where(0.49 < x < 0.51, 50, 0)"


def advice(facts):
    (warning,) = (text for text in facts["warnings"] if "too coarse" in text)
    assert re.search("(would|should) do", warning)
    keys = yaml.safe_load(named[1]) if (named := re.search(r"`grid: (\{.*?\})`", warning)) else {}
    keys |= {"steps": None} if "the steps out" in warning else {}
    return {f"grid__{name}": value for name, value in keys.items()}


@pytest.mark.parametrize(
    ("base", "reaction", "blame"),
    [
        (ROD, SOURCE, "points"),
        (ROD, "where(0.51 < t < 0.53, 50, 0)", "steps"),
        (ROD, "exp(-((x - 0.3) / 0.002)^2) / (0.002 * sqrt(pi))", "points"),
        (ROD, "exp(-((t - 0.31) / 0.002)^2) / (0.002 * sqrt(pi))", "steps"),
        (ROD, "1 + cos(40 * pi * t)", "steps"),
        (changed(ROD, grid__start=4, grid__horizon=5), "where(4.51 < t < 4.53, 50, 0)", "steps"),
        (changed(ROD, spde__domain__boundary="periodic"), "where(x < 0.01 or x > 0.99, 50, 0)", "points"),
    ],
)
def test_the_advised_grid_delivers_a_source_of_strength_1(base, reaction, blame):
    data = changed(base, spde__reaction=reaction, spde__diffusivity=100)
    coarse = sample("forward", data)
    assert abs(coarse["summary/mean"][-1].mean() - 1) > 0.2
    facts = summary(coarse)
    assert (facts["grid"]["to_blame"][0], facts["grid"]["adequate"], facts["trusted"]) == (blame, False, True)
    fine = sample("forward", data, **advice(facts))
    assert fine["summary/mean"][-1].mean() == pytest.approx(1, abs=0.015)
    assert summary(fine)["warnings"] == []


@pytest.mark.parametrize("steps", [5, 20, 200])
def test_the_error_of_the_path_without_noise_is_about_the_true_one(steps):
    result = sample("forward", ROD, spde__reaction="-u", spde__initial=1, grid__steps=steps)
    exact = np.exp(-result["summary/time"])
    error, facts = np.abs(result["summary/mean"][:, 0] - exact).max() / np.ptp(exact), summary(result)
    assert 0.9 < facts["grid"]["error"] / error < 1.5
    assert bool(facts["warnings"]) == (error > 0.01)


# u' = -rate u, read five times. The explicit step finds (1 - exp(-rate dt)) / dt for the rate.
TIMES = np.arange(1, 6) / 5
DECAY = changed(
    ROD,
    spde__parameters={"rate": "normal(0, 3)"},
    spde__reaction="-rate * u",
    spde__initial=1,
    observation={
        "operator": {"kind": "points", "at": [0.5]},
        "times": TIMES,
        "noise_sd": 0.02,
        "values": np.exp(-TIMES),
    },
)
SD = 0.02 / np.linalg.norm(TIMES * np.exp(-TIMES))


@pytest.mark.parametrize(("steps", "warns", "trusted"), [(5, True, False), (40, True, True), (400, False, True)])
def test_the_shift_of_an_unknown_is_about_the_true_one(steps, warns, trusted):
    facts, shift = summary(sample("bridge", DECAY, grid__steps=steps)), (1 + steps * np.expm1(-1 / steps)) / SD
    assert 0.8 < facts["grid"]["shift"] / shift < 1.5
    assert (facts["converged"], facts["trusted"], facts["grid"]["adequate"]) == (True, trusted, trusted)
    assert any("too coarse" in text and "steps are to blame" in text for text in facts["warnings"]) == warns
    if not trusted:
        rate = sample("bridge", DECAY, **{"grid__steps": steps} | advice(facts))["posterior/rate"]
        assert abs(rate.mean() - 1) < 0.25 * SD + 4.5 * SD / 20


def test_the_shift_is_that_of_the_draws_where_the_laplace_fit_has_missed_them(monkeypatch):
    check_grids = Bridge.check_grids

    def after_a_miss(self, study, job, *others):
        plan = job.chains.plan
        plan.choice.approximation = replace(plan.choice.approximation, z=plan.choice.approximation.z + 2)
        return check_grids(self, study, job, *others)

    monkeypatch.setattr(Bridge, "check_grids", after_a_miss)
    shift = (1 + 40 * np.expm1(-1 / 40)) / SD
    assert 0.8 < summary(sample("bridge", DECAY, grid__steps=40))["grid"]["shift"] / shift < 1.5


def test_the_posterior_counts_and_not_the_median_of_the_prior():
    data = changed(
        DECAY, spde__reaction=f"-rate * u * {SOURCE}", spde__diffusivity=100, grid__points=64, grid__steps=400
    )
    grid = summary(sample("bridge", data))["grid"]
    assert grid["to_blame"][0] == "points"
    assert grid["shift"] > 5


def test_a_field_that_the_modes_do_not_resolve_fails_without_any_unknown():
    observation = {"operator": {"kind": "points", "at": [0.5]}, "noise_sd": 0.1, "values": [0.3]}
    data = changed(ROD, spde__initial="exp(-((x - 0.3) / 0.1)^2)", spde__diffusivity=0.001, observation=observation)
    facts = summary(sample("bridge", data, spde__noise__sigma=0.01, grid__modes=4))
    assert (facts["converged"], facts["trusted"], facts["grid"]["to_blame"]) == (True, False, ["modes"])
    assert "the grid is too coarse" in facts["verdict"]


def test_with_simulated_data_the_check_only_informs():
    facts = summary(sample("bridge", DECAY, grid__steps=5, observation__values=None, observation__truth={"rate": 1}))
    assert facts["grid"]["shift"] > 1
    assert (facts["trusted"], facts["warnings"]) == (True, [])


@pytest.mark.parametrize("changes", [{"spde__diffusivity": 0}, {"spde__domain__length": [1, 1], "grid__modes": [2, 2]}])
def test_an_equation_without_a_limit_is_named(changes):
    facts = summary(sample("forward", ROD, spde__noise__sigma=1, grid__points=None, **changes))
    assert not facts["grid"]["has_limit"]
    assert "the equation has no limit" in facts["warnings"][0]


@pytest.mark.parametrize(("diffusivity", "has_limit"), [(0, False), (0.1, True)])
def test_a_rough_start_has_a_limit_only_if_diffusion_smooths_it(diffusivity, has_limit):
    rough = {"spde__initial_noise": {"kind": "white", "sigma": 1}, "spde__diffusivity": diffusivity}
    assert summary(sample("forward", ROD, grid__points=None, **rough))["grid"]["has_limit"] is has_limit


def test_a_fine_grid_raises_no_alarm_under_noise_in_the_equation():
    parameters = {"D": "lognormal(-2, 0.5)", "sigma": "lognormal(-1, 0.5)", "error": "lognormal(-3, 0.5)"}
    operator = {"kind": "points", "at": np.linspace(0.1, 0.9, 6)}
    data = changed(
        spde__parameters=parameters,
        spde__domain__length=1,
        spde__diffusivity="D",
        spde__noise={"kind": "spectrum", "variance": "sigma^2 / j^2"},
        observation={"operator": operator, "times": np.arange(1, 11) / 10, "noise_sd": "error"},
        grid={"modes": 40, "points": 80, "horizon": 1, "steps": 200, "scheme": "second-order"},
        sampler__chains=1,
    )
    assert summary(sample("bridge", data))["grid"]["shift"] < 0.25


def test_a_fit_whose_finer_guides_are_expensive_is_still_checked(monkeypatch):
    monkeypatch.setattr(posterior, "is_quick", lambda *_, **__: False)
    wave = {"spde__initial": "1 + cos(2 * pi * x)", "spde__diffusivity": 0.001, "spde__noise__sigma": 0.01}
    facts = summary(sample("bridge", DECAY, **wave, grid__modes=2, grid__steps=100))
    assert (facts["trusted"], facts["grid"]["to_blame"][0]) == (False, "modes")


def test_an_open_grid_is_chosen_printed_and_stored(cli):
    file = written(
        base=changed(DECAY, grid={"horizon": 1}),
        observation__times=TIMES.tolist(),
        observation__values=np.exp(-TIMES).tolist(),
    )
    assert "a first guess" in " ".join(cli("check", file).out.split())
    outcome = cli("bridge", file, "-o", "a.h5", "--workers", 1, "--json")
    facts = json.loads(outcome.out)
    grid = facts["grid"]
    assert f"chosen grid: {{modes: {grid['modes']}, " in outcome.err
    assert (grid["scheme"], grid["steps"] % 5, facts["trusted"]) == ("second-order", 0, True)
    assert all("misfit" in warning for warning in facts["warnings"])  # these values have no noise
    assert abs(facts["parameters"]["rate"]["mean"] - 1) < 0.25 * SD + 4.5 * SD / 20
    longer = cli("bridge", file, "-o", "a.h5", "--resume", "--json", "--set", "sampler.bridge.draws=810")
    assert (json.loads(longer.out)["draws"], json.loads(longer.out)["grid"]["steps"]) == (810, grid["steps"])


@pytest.mark.parametrize("given", [{}, {"modes": 30}, {"steps": 900}, {"scheme": "exponential"}])
def test_a_chosen_grid_gives_the_path_of_a_drifting_wave(given):
    spde = {"domain": {"length": 1, "boundary": "periodic"}, "diffusivity": 0.01, "flux": "u / 2"}
    data = changed(
        ROD, grid={"horizon": 1} | given, spde=ROD["spde"] | spde | {"initial": "sin(2 * pi * x) + cos(14 * pi * x)"}
    )
    result = sample("forward", data)
    stored, x = yaml.safe_load(result.attrs["config"])["grid"], result["summary/x"]
    assert stored | given == stored
    assert stored["scheme"] == given.get("scheme", "semi-implicit" if "steps" in given else "second-order")
    exact = np.exp(-0.04 * np.pi**2) * np.sin(2 * np.pi * (x - 0.5))
    assert np.abs(result["summary/mean"][-1] - exact).max() < 0.005 * 4


@pytest.mark.parametrize("times", [[0.07, 0.5, 1], [0.0417, 0.0833, 0.125, 1], [1e-7, 1 / np.pi, 0.31831]])
def test_chosen_steps_meet_the_times_of_the_data(times):
    observation = {"operator": {"kind": "points", "at": [0.5]}, "times": times, "noise_sd": 1}
    result = sample("forward", ROD, grid={"horizon": 1}, observation=observation)
    assert {*times} <= {*result["summary/time"]}
    assert len(result["summary/time"]) < 25 and summary(result)["warnings"] == []


def test_modes_are_chosen_for_what_the_experiment_names_and_for_its_noise():
    def modes(**changes):
        return summary(sample("forward", ROD, grid={"horizon": 1, "steps": 5}, **changes))["grid"]["modes"]

    assert modes(observation={"operator": {"kind": "projection", "modes": [70]}}, spde__noise__sigma=1) >= 70
    assert modes(spde__noise__sigma=1, spde__diffusivity=0.001) > 2 * modes()


def test_a_chosen_grid_has_modes_beyond_those_that_grow():
    spde = {
        "domain": {"length": 50, "boundary": "periodic"},
        "decay": "omega^4 - omega^2",
        "flux": "u^2 / 2",
        "noise": {"kind": "white", "sigma": 0},
        "initial": "cos(2 * pi * x / 50)",
    }
    spec = load({"spde": spde, "grid": {"horizon": 60}}).spec
    problem = problem_of(spec)
    (grid,), *_ = choose_grids(
        {(): Chooser(problem, spec.grid, coarsest_grid(problem, spec.grid), "numba")}, Purpose.PATHS
    )
    assert grid.modes[0] >= 2 * 15  # seven wave numbers are below 1
    assert grid.steps < 10_000


def test_a_fit_that_is_far_off_is_repeated_before_the_grid_is_final(monkeypatch):
    centre, searched = choice._centre, []

    def spy(target, starts):
        searched.append(target.parts[0].model.steps)
        return centre(target, starts)

    monkeypatch.setattr(choice, "_centre", spy)
    spde = {"parameters": {"k": "lognormal(0, 1)"}, "reaction": "-k * u^2", "initial": 1}
    sensor = {"operator": {"kind": "points", "at": [0.5]}, "noise_sd": 1e-5, "values": [1 / (1 + 2)]}
    data = changed(ROD, spde=ROD["spde"] | spde, grid={"modes": 1, "horizon": 1}, observation=sensor)
    result = sample("bridge", data)
    assert searched[0] < searched[1] < len(result["summary/time"]) - 1
    assert abs(result["posterior/k"].mean() - 2) < 0.25 * 9e-5  # of its sd, which is noise_sd * (1 + k)^2


def test_advice_on_steps_names_the_scheme_that_they_need():
    start = Grid((8,), (16,), 20, "second-order")
    assert start._replace(steps=40).shown(beside=start) == "steps: 40, scheme: second-order"
    assert start._replace(modes=(9,)).shown(beside=start) == "modes: 9"


def test_chosen_steps_are_stable_at_the_fit_and_irregular_dates_draw_no_warning():
    """The field rests at 1, so any steps follow it. But the data put its rate at 60 times the prior's median."""
    hours = np.sort(np.random.default_rng(0).uniform(0, 48, 7))
    dates = [str(np.datetime64("2024-05-01") + np.timedelta64(int(3600 * hour), "s")) for hour in hours]
    data = changed(
        ROD,
        spde__parameters={"rate": "lognormal(0, 2)"},
        spde__reaction="rate * sin(1 - u)",
        spde__initial=1,
        grid={"modes": 1, "start": "2024-05-01", "horizon": 2, "unit": "day"},
        observation={"operator": {"kind": "points", "at": [0.5]}, "times": dates, "values": [60] * 7},
        observation__likelihood="normal(rate * u, 1)",
    )
    facts = summary(sample("bridge", data))
    assert all("misfit" in warning for warning in facts["warnings"]) and facts["stiffness"] > 0.05


@pytest.mark.parametrize(("grid", "key"), [({"modes": 10**6}, "modes"), ({"points": 10**6}, "points")])
@pytest.mark.parametrize("command", ["bridge", "check"])
def test_a_grid_too_large_for_trials_is_refused(cli, command, grid, key):
    outcome = cli(command, written(grid={"horizon": 1, **grid}))
    assert outcome.code == 2 and f"grid.{key}" in outcome.err and "give grid.steps" in " ".join(outcome.err.split())


def test_the_shift_is_about_the_true_one_where_noise_grows_into_a_pattern():
    """The dynamics amplify early noise 20,000 times. The true shift, from a long run on a finer grid, is below 1."""
    short = {"sampler.chains": 2, "sampler.bridge": {"warmup": 80, "draws": 100, "tempering": "none"}}
    assert 0.3 < summary(sample("bridge", load(ROOT / "configs/allen_cahn.yaml", short)))["grid"]["shift"] < 2.5


@pytest.mark.parametrize("modes", [2, 40])
def test_modes_that_leave_out_much_of_the_noise_are_named(modes):
    """Mode j has the variance j^-2 at the horizon, and those add up to pi^2 / 6."""
    noise = {"spde__noise": {"kind": "spectrum", "variance": "j^-2"}, "spde__diffusivity": 0}
    facts = summary(sample("forward", ROD, grid__modes=modes, grid__points=None, **noise))
    said = [f"carry only {1.25 * 6 / np.pi**2:.0%} of the variance" in text for text in facts["warnings"]]
    assert (said, facts["grid"]["adequate"]) == (([True], False) if modes == 2 else ([], True))
