"""`bridge` finds the posterior of its unknowns with no help, and does not call one of several modes converged."""

import numpy as np
import pytest
import yaml
from support import assert_same_arrays, changed, problem_of, sample

from spdebridge_cli import InputError, load, run, summary
from spdebridge_cli.engine.target import Target
from spdebridge_cli.samplers.laplace import search
from spdebridge_cli.samplers.laplace.fit import LaplaceFit
from spdebridge_cli.samplers.laplace.guesses import spread_starts
from spdebridge_cli.samplers.starts import NO_STARTS

pytestmark = pytest.mark.usefixtures("unchecked_grid")

TRUTH = {"D": 0.05, "g": 1.5, "f": 0.7, "sigma": 0.15, "error": 0.05, "k": 3.0}
BASE = {
    "seed": 1,
    "spde": {
        "parameters": TRUTH,
        "domain": {"length": 2, "boundary": "neumann"},
        "diffusivity": "D",
        "reaction": "g * u * (1 - u^2) + f * cos(k * x)",
        "noise": {"kind": "spectrum", "variance": "sigma^2 / j"},
        "initial": "0.5 + cos(pi * x / 2) / 2 + cos(2 * pi * x) / 3",
    },
    "grid": {"modes": 8, "points": 17, "horizon": 1.5, "steps": 24},
    "observation": {
        "operator": {"kind": "points", "at": [0.1, 0.45, 0.8, 1.2, 1.55, 1.9]},
        "times": [i / 8 for i in range(1, 13)],
        "noise_sd": "error",
    },
    "sampler": {"bridge": {"warmup": 100, "draws": 200}},
    "output": {"paths": 0},
}


def with_priors(priors, **overrides):
    truth = {name: TRUTH[name] for name in priors.keys() & TRUTH}
    return changed(BASE, spde__parameters=TRUTH | priors, observation__truth=truth, **overrides)


def find_optimum(target, rng, starts=NO_STARTS):
    return LaplaceFit(target, starts, rng).best


def on_all(prior):
    return dict.fromkeys(["D", "g", "f", "sigma", "error"], prior)


HARD = {
    "normal(0, 100)": dict.fromkeys("Dgf", "normal(0, 100)"),
    "eight decades": on_all("loguniform(1e-5, 1e3)"),
    "gamma(0.001, 0.001)": on_all("gamma(0.001, 0.001)"),
    "halfnormal(100)": on_all("halfnormal(100)"),
    "most paths blow up": {"g": "normal(-30, 15)", "f": "uniform(0, 1000)"},
    "a wave number": {"k": "uniform(0, 20)"},
}


@pytest.mark.parametrize("seeds", [1, pytest.param(20, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", HARD)
def test_the_search_ends_near_the_truth(name, seeds):
    problem = problem_of(with_priors(HARD[name]))
    target, unknowns = problem.target("auto"), problem.prior
    for rng in np.random.default_rng(0).spawn(seeds):
        found = unknowns.values(find_optimum(target, rng).approximation.z)
        np.testing.assert_allclose(found, [TRUTH[name] for name in unknowns.names], rtol=0.5)


def test_the_starts_differ_under_the_vaguest_prior():
    unknowns = problem_of(with_priors(HARD["gamma(0.001, 0.001)"])).prior
    starts = unknowns.values(spread_starts(unknowns, 30, np.random.default_rng(0)))
    assert (starts.min(axis=0) < 0.01).all() and (starts.max(axis=0) > 10).all()


def test_an_optimum_can_be_found_outside_a_run():
    problem = problem_of(with_priors(on_all("lognormal(-1, 2)")))
    target, unknowns = problem.target("auto"), problem.prior
    rng = np.random.default_rng(0)
    best = find_optimum(target, rng)
    np.testing.assert_allclose(unknowns.values(best.approximation.z), [TRUTH[n] for n in unknowns.names], rtol=0.5)
    assert best.distance(find_optimum(target, rng, best.approximation.z[None] + 0.1).approximation.z) < 4
    assert np.abs(problem.observation.of(best.realisation.path) - problem.observation.values).max() < 5 * TRUTH["error"]


def test_many_unknowns_take_few_guides(monkeypatch):
    rng, places, guides, build = np.random.default_rng(0), np.linspace(0.1, 1.9, 60).tolist(), [], Target.guide
    offsets = rng.normal(0, 0.3, len(places))
    experiment = changed(
        BASE,
        spde={"domain": BASE["spde"]["domain"], "diffusivity": 0.1, "noise": {"kind": "white", "sigma": 0.01}},
        spde__parameters={"error": "lognormal(-2, 1)", "offset": {"prior": "normal(0, 0.3)", "by": "sensor"}},
        observation__operator__at=places,
        observation__noise_sd=None,
        observation__likelihood="normal(u + offset, error)",
        observation__values=rng.normal(offsets, 0.05, (12, len(places))).tolist(),
    )
    problem = problem_of(experiment)
    monkeypatch.setattr(Target, "guide", lambda *arguments: guides.append(1) or build(*arguments))
    best = find_optimum(problem.target("auto"), rng)
    error, *found = problem.prior.values(best.approximation.z)
    assert len(guides) < 20
    assert error == pytest.approx(0.05, rel=0.15)
    assert np.abs(found - offsets).max() < 5 * 0.05 / 12**0.5


@pytest.mark.parametrize(
    ("priors", "reaction"),
    [
        ({"f": "normal(1.2, 1)"}, "g * u * (1 - u^2) + f^2 * cos(k * x)"),
        ({"f": "normal(0, 100)"}, "g * u * (1 - u^2) + f^2 * cos(k * x)"),
        ({"f": "normal(0.5, 1)", "g": "normal(1, 2)"}, "g^2 * u * (1 - u^2) + f * g * cos(k * x)"),
        ({"f": "lognormal(0, 1)", "k": "lognormal(0, 1)"}, "cos(f * x) + cos(k * x) - u"),
    ],
    ids=["a sign, and most of the prior on one side", "a sign, and a vague prior", "two signs", "an exchange"],
)
def test_a_symmetry_is_not_called_converged(priors, reaction):
    report = summary(sample("bridge", with_priors(priors, spde__reaction=reaction), sampler__chains=2))
    assert report["parameters"]["f"]["rhat"] > 1.5
    assert "may have several modes" in report["parameters"]["f"]["remark"]
    assert not report["trusted"]


def test_remarks_and_estimates():
    priors = {"D": "uniform(0.2, 1)", "f": "normal(-2, 0.3)", "idle": "gamma(2, 1)", "error": "lognormal(-2, 1)"}
    result = sample("bridge", with_priors(priors), sampler__bridge__draws=500)
    found = summary(result)["parameters"]
    assert {name: facts["remark"] for name, facts in found.items()} == {
        "D": "the data pile it against the prior's lower bound, 0.2",
        "f": "the data put it far out in the prior's upper tail",
        "idle": "the data leave it at its prior",
        "error": None,
    }
    for name, facts in found.items():
        draws = result[f"posterior/{name}"]
        expected = [draws.mean(), draws.std(), *np.quantile(draws, [0.05, 0.95])]
        assert [facts[key] for key in ("mean", "sd", "q5", "q95")] == pytest.approx(expected)
        assert facts["rhat"] < 1.1
        assert facts["ess"] > 50


@pytest.mark.parametrize(
    "overrides",
    [
        {"sampler__chains": 1},
        {"sampler__bridge__warmup": 0},
        {"sampler__guiding": "discrete"},
        {"sampler__bridge__tempering": {"levels": 2, "weakest": 0.7}},
    ],
    ids=str,
)
def test_other_settings_cover_the_truth_too(overrides):
    experiment = with_priors({"D": "lognormal(-3, 1)", "f": "normal(0, 1)"}, sampler__chains=2)
    for facts in summary(sample("bridge", experiment, **overrides))["parameters"].values():
        assert abs(facts["mean"] - facts["truth"]) < 4 * facts["sd"] < facts["truth"]


def test_the_choice_of_the_grid_hands_its_optimum_on(monkeypatch):
    ranked, calls = search._ranked_guesses, []
    monkeypatch.setattr(search, "_ranked_guesses", lambda *arguments: calls.append(1) or ranked(*arguments))
    first = sample("bridge", with_priors({"D": "lognormal(-3, 1)"}), grid={"horizon": 1.5}, sampler__chains=2)
    assert calls == [1]
    again = run("bridge", load(yaml.safe_load(first.attrs["config"])), output="again.h5", workers=1)
    assert calls == [1]
    assert_same_arrays(first.path, again.path)


@pytest.mark.parametrize(
    ("start", "message"), [({"d": 0.1}, "names d, which has no prior; did you mean"), ({"D": -1}, "prior rules out")]
)
def test_a_start_that_cannot_be_is_refused(start, message):
    with pytest.raises(InputError, match=f"sampler.bridge.start.*{message}"):
        sample("bridge", with_priors({"D": "lognormal(-3, 1)"}), sampler__bridge__start=start)
