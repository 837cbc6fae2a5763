"""Over many simulated truths, the truth's rank among a sampler's draws is uniform."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import stats
from support import changed, observed, problem_of, run_chain

from spdebridge_cli import load
from spdebridge_cli.config.specs.sampler import BridgeSpec
from spdebridge_cli.discretisation.study import study_of
from spdebridge_cli.engine.guides.guide import no_guide
from spdebridge_cli.engine.reference.engine import NumpyEngine
from spdebridge_cli.samplers.cpm import Cpm, Settings
from spdebridge_cli.samplers.pcn import Pcn
from spdebridge_cli.samplers.warmup.stage import Tempering
from spdebridge_cli.samplers.warmup.stages import Bridges

DRAWS, WARMUP = 9, BridgeSpec().warmup  # the one that users get
SAMPLERS = {  # each with its thinning
    "pcn": (partial(Pcn, warmup=200), 30),
    "hmc": (partial(Bridges, warmup=WARMUP, chains=1), 5),
    "ladder": (partial(Bridges, warmup=20, chains=1, tempering=Tempering(levels=2, weakest=0.4, always=True)), 6),
    "cpm": (partial(Cpm, warmup=300, settings=Settings()), 50),
}


def features(path):
    return np.array([path[3, 0], path[6, 0] ** 2, path[9, 1], path[12, 2], np.sum(path**2)])


def assert_uniform(ranks):
    for feature in np.transpose(ranks):
        assert stats.chisquare(np.bincount(feature, minlength=DRAWS + 1)).pvalue > 1e-4
        assert abs(feature.mean() - DRAWS / 2) < 4.5 * np.sqrt(((DRAWS + 1) ** 2 - 1) / 12 / len(feature))


def simulated(model, observation, rng):
    engine = NumpyEngine(model, no_guide(model))
    engine.sweep(rng.standard_normal(model.shape))
    noise = observation.noise_sd * rng.standard_normal(observation.values.shape)
    return engine.path(), observation.of(engine.path()) + noise


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLERS)
def test_ranks_are_uniform(name):
    method, every = SAMPLERS[name]
    problem, ranks = problem_of(spde__reaction="2 * sin(2 * u) + 0.5"), []
    for i, rng in enumerate(np.random.default_rng(0).spawn(2000)):
        truth, values = simulated(problem.model, problem.observation, rng)
        target = observed(problem, values=values).target(("discrete", "auto")[i % 2])
        paths = run_chain(method(target), rng, every * DRAWS, range(every - 1, every * DRAWS, every))["path"]
        ranks.append(sum(features(path) < features(truth) for path in paths))
    assert_uniform(ranks)


@pytest.mark.slow
def test_ranks_of_the_unknowns_of_a_nonlinear_model_are_uniform():
    priors = {"gain": "uniform(0, 3)", "sigma": "lognormal(-0.7, 0.4)", "error": "gamma(6, 40)"}
    problem = problem_of(
        spde__parameters=priors,
        spde__reaction="gain * sin(2 * u) + 0.5",
        spde__noise__sigma="sigma",
        observation={
            "operator": {"kind": "points", "at": [0.4, 1.1, 1.6]},
            "times": [0.25, 0.5, 1],
            "noise_sd": "error",
        },
    )
    model, ranks, every = problem.model, [], 12
    for rng in np.random.default_rng(0).spawn(600):
        true = np.array([rng.uniform(0, 3), rng.lognormal(-0.7, 0.4), rng.gamma(6, 1 / 40)])
        by_symbol = problem.prior.by_symbol(true)
        _, values = simulated(model.at(by_symbol), problem.observation.at(by_symbol), rng)
        target = observed(problem, values=values).target("auto")
        records = run_chain(Bridges(target, warmup=WARMUP, chains=1), rng, every * DRAWS, ())
        ranks.append([np.sum(records[f"unknown_{i}"][every - 1 :: every] < true[i]) for i in range(3)])
    assert_uniform(ranks)


def ranks_among_draws(target, true, path, rng, every=12):
    """Of the unknowns, and of some features of the path."""
    kept = range(every - 1, every * DRAWS, every)
    records = run_chain(Bridges(target, warmup=WARMUP, chains=1), rng, every * DRAWS, kept)
    draws = np.column_stack([records[f"unknown_{i}"] for i in range(len(target.prior.places))])[kept]
    return np.append(np.sum(draws < true, axis=0), sum(features(own) < features(path) for own in records["path"]))


SURVEYS = {"operator": {"kind": "points", "at": [0.4, 1.1, 1.6]}, "times": [0.25, 0.5, 1]}


@pytest.mark.slow
def test_ranks_are_uniform_for_counts_with_an_effect_of_each_sensor():
    priors = {"sigma": "lognormal(-0.5, 0.4)", "phi": "gamma(4, 1)", "tau": "halfnormal(0.5)"}
    problem, ranks = (
        problem_of(
            spde__parameters=priors | {"effect": {"prior": "normal(0, tau)", "by": "sensor"}},
            spde__reaction="2 * sin(2 * u) + 0.5",
            spde__noise__sigma="sigma",
            observation=SURVEYS | {"likelihood": "neg_binomial(4 * exp(u + effect), phi)"},
        ),
        [],
    )
    for rng in np.random.default_rng(0).spawn(300):
        _, phi, tau = true = np.array([rng.lognormal(-0.5, 0.4), rng.gamma(4), abs(rng.normal(0, 0.5))])
        true = np.append(true, rng.normal(0, tau, 3))
        path, _ = simulated(problem.model.at(problem.prior.by_symbol(true)), problem.observation, rng)
        counts = rng.negative_binomial(phi, phi / (phi + 4 * np.exp(problem.observation.of(path) + true[3:])))
        target = observed(problem, values=counts.astype(float)).target("auto")
        ranks.append(ranks_among_draws(target, true, path, rng))
    assert_uniform(ranks)


@pytest.mark.slow
def test_ranks_are_uniform_for_noise_with_an_amplitude():
    problem, ranks = (
        problem_of(
            spde__parameters={"sigma": "lognormal(-0.5, 0.4)", "bend": "uniform(0, 2)"},
            spde__reaction="0.5 - u",
            spde__noise={"kind": "white", "sigma": "sigma", "amplitude": "1 + bend * tanh(u)"},
            observation=SURVEYS | {"noise_sd": 0.15},
        ),
        [],
    )
    for rng in np.random.default_rng(0).spawn(300):
        true = np.array([rng.lognormal(-0.5, 0.4), rng.uniform(0, 2)])
        path, values = simulated(problem.model.at(problem.prior.by_symbol(true)), problem.observation, rng)
        target = observed(problem, values=values).target("auto")
        ranks.append(ranks_among_draws(target, true, path, rng))
    assert_uniform(ranks)


@pytest.mark.slow
def test_ranks_are_uniform_for_a_hierarchy_of_experiments_with_correlated_errors():
    priors = {"mu": "normal(1, 0.5)", "tau": "halfnormal(0.6)", "memory": "lognormal(-1, 0.7)"}
    data = changed(
        spde__parameters=priors | {"gain": {"prior": "normal(mu, tau)", "by": "experiment"}},
        spde__reaction="gain * cos(u)",
        spde__noise__sigma=0.2,
        observation=SURVEYS | {"noise_sd": 0.15, "correlation": {"time": "memory"}},
        experiments={"a": {}, "b": {"spde": {"initial": 0}}, "c": {"grid": {"steps": 8}}},
    )
    study, ranks, every, times = study_of(load(data)), [], 12, np.array(SURVEYS["times"])
    for rng in np.random.default_rng(0).spawn(200):
        mu, tau, memory = rng.normal(1, 0.5), abs(rng.normal(0, 0.6)), rng.lognormal(-1, 0.7)
        true, members = np.array([mu, tau, memory, *rng.normal(mu, tau, 3)]), {}
        covariance = 0.15**2 * np.exp(-np.abs(times - times[:, None]) / memory)
        for (key, member), values in zip(study.members.items(), study.values_of_each(true), strict=True):
            path, _ = simulated(member.model.at(values), member.observation, rng)
            errors = rng.multivariate_normal(0 * times, covariance, 3).T
            members[key] = observed(member, values=member.observation.of(path) + errors)
        target = replace(study, members=members).target("auto")
        records = run_chain(Bridges(target, warmup=WARMUP, chains=1), rng, every * DRAWS, ())
        draws = np.column_stack([records[f"unknown_{i}"] for i in range(4)])[every - 1 :: every]
        ranks.append(np.sum(draws < true, axis=0))
    assert_uniform(ranks)


@pytest.mark.slow
def test_ranks_are_uniform_for_a_function_with_an_unknown_scale():
    function = {"prior": "normal(0, size)", "over": [-1.5, 1.5], "scale": "reach", "coefficients": 11}
    problem = problem_of(
        spde__parameters={"reach": "lognormal(0.3, 0.5)", "size": "lognormal(0, 0.4)"},
        spde__functions={"f": function},
        spde__reaction="f(u)",
        spde__initial="sin(pi * x)",
        spde__noise__sigma=0.1,
        observation=SURVEYS | {"noise_sd": 0.05},
    )
    prior, ranks, every, waves = problem.prior, [], 12, problem.problem.parameters.functions["f"].matrix[:, 20::30]
    for rng in np.random.default_rng(0).spawn(200):
        true = prior.values(prior.draw(rng, 1)[0])
        values = simulated(problem.model.at(prior.by_symbol(true)), problem.observation, rng)[1]
        method = Bridges(observed(problem, values=values).target("auto"), warmup=WARMUP, chains=1)
        records = run_chain(method, rng, every * DRAWS, ())
        gaps = np.column_stack([records[f"unknown_{i}"] for i in range(3)])[every - 1 :: every] - true
        ranks.append(np.sum(np.hstack([gaps[:, :2], gaps[:, 2:] @ waves]) < 0, axis=0))
    assert_uniform(ranks)
