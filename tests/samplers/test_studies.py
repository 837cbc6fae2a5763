"""Several experiments and instruments, and correlated errors, against exact posteriors."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import LIMIT, assert_moments, assert_same_arrays, changed, sample, written

from spdebridge_cli import InputError, load, summary
from spdebridge_cli.discretisation.study import study_of
from spdebridge_cli.engine.noise import draw_seeds
from spdebridge_cli.storage.result import settings

TIMES, SD, SIGMA = np.array([0.25, 0.5, 1]), 0.1, 0.3
VALUES = {"cold": [0.4, 0.5, 1.3], "hot/2": [0.9, 1.4, 2.6], "mild": [0.1, 0.6, 1.1]}
LOADS = dict(zip(VALUES, (1, 2, 0.5), strict=True))
ROWS = (f"{name},{LOADS[name]},{t},{y}\n" for name, ys in VALUES.items() for t, y in zip(TIMES, ys, strict=True))
TABLE = {"text": "tank,Load,time,value\n" + "".join(ROWS), "value": "value", "experiment": "tank"}
TANKS = {  # each is a Brownian motion with the drift rate * load + own, so that all is Gaussian
    "seed": 1,
    "spde": {
        "parameters": {"rate": "normal(1, 0.5)", "own": {"prior": "normal(0, 0.4)", "by": "experiment"}},
        "domain": {"length": 1, "boundary": "neumann"},
        "diffusivity": 1,
        "reaction": "rate * load + own",
        "noise": {"kind": "white", "sigma": SIGMA},
    },
    "grid": {"modes": 1, "horizon": 1, "steps": 4},
    "observation": {
        "operator": {"kind": "points", "at": [0.5]},
        "noise_sd": SD,
        "values": TABLE | {"covariates": {"load": "Load"}},
    },
    "sampler": {"bridge": {"warmup": 200}},
}
BRIEF = {"chains": 2, "bridge": {"warmup": 30, "draws": 40}, "forward": {"draws": 30}}


def exact_tanks(errors):
    """The mean and sd of the unknowns, and the log evidence."""
    design = np.column_stack([np.kron([*LOADS.values()], TIMES), np.kron(np.eye(3), TIMES[:, None])])
    noise = np.kron(np.eye(3), SIGMA**2 * np.minimum.outer(TIMES, TIMES) + errors)
    mean, prior, y = np.array([1, 0, 0, 0]), np.diag([0.25, 0.16, 0.16, 0.16]), np.ravel([*VALUES.values()])
    gain = prior @ design.T @ np.linalg.inv(total := design @ prior @ design.T + noise)
    sd = np.sqrt(np.diag(prior - gain @ design @ prior))
    return mean + gain @ (y - design @ mean), sd, stats.multivariate_normal(design @ mean, total).logpdf(y)


@pytest.mark.parametrize("memory", [None, pytest.param(0.7, marks=pytest.mark.slow)])
def test_the_posterior_and_the_evidence_are_exact(memory):
    correlation = np.exp(-np.abs(TIMES - TIMES[:, None]) / (memory or 1e-9))
    changes = {"observation__correlation": {"time": memory}, "sampler__bridge__evidence": "full"}
    result = sample("bridge", TANKS, **changes if memory else {})
    mean, sd, log_evidence = exact_tanks(SD**2 * correlation)
    assert_moments(np.dstack([result["posterior/rate"], result["posterior/own"]]), mean, sd)
    assert abs(result.attrs["log_evidence"] - log_evidence) < LIMIT * result.attrs["log_evidence_se"]
    facts = summary(result)
    assert facts["converged"] and [*facts["labelled"]["own"]] == [*facts["experiments"]] == [*VALUES]


def test_a_quick_fit_is_borne_out():
    facts, (mean, sd, _) = summary(sample("bridge", TANKS, sampler__bridge__quick=True)), exact_tanks(SD**2 * np.eye(3))
    assert facts["trusted"] and abs(facts["parameters"]["rate"]["mean"] - mean[0]) < 0.3 * sd[0]


PROBE = {"operator": {"kind": "points", "at": [0.2, 0.7]}, "times": [0.5, 1], "noise_sd": "error"}
BALANCE = {"operator": {"kind": "averages", "weights": [1]}, "times": [0.25, 1], "likelihood": "poisson(9 * exp(u))"}
MIXED = {  # the experiments differ in all that they can
    "seed": 2,
    "spde": {
        "parameters": {"D": "lognormal(-2, 0.3)", "error": "gamma(9, 90)", "speed": "D * T"},
        "domain": {"length": 1, "boundary": "neumann"},
        "diffusivity": "D",
        "noise": {"kind": "spectrum", "variance": "0.1 / j^2"},
    },
    "grid": {"modes": 3, "horizon": 1, "steps": 4},
    "observations": {"probe": PROBE, "balance": BALANCE},
    "experiments": {
        "a": {"spde": {"parameters": {"T": 1, "k": "uniform(0, 1)"}, "reaction": "-k * u^3"}},
        "b": {
            "spde": {"parameters": {"T": 2, "k": "normal(D, 1)", "m": "normal(k, 1)"}, "initial": "m"},
            "grid": {"steps": 8},
        },
        "c": {
            "spde": {"parameters": {"T": 3}, "domain": {"length": [1, 2]}},
            "grid": {"modes": [2, 3]},
            "observation": PROBE | {"operator": {"kind": "points", "at": [[0.2, 0.4]]}},
        },
    },
    "sampler": BRIEF,
    "output": {"paths": 5},
}


def test_the_joint_gradient_matches_finite_differences_on_both_back_ends():
    study, rng, found = study_of(load(MIXED)).with_truths(), np.random.default_rng(0), []
    assert study.prior.names == ["D", "error", "k[a]", "k[b]", "m"]
    for backend in ("numpy", "numba"):
        target = study.target(backend=backend)
        engine = target.engine(target.guide()).varied(0.4)
        w, direction = (0.5 * engine.normals(draw_seeds(np.random.default_rng(i))) for i in (1, 2))
        found.append([engine.sweep(w, record=True), engine.gradient() @ direction])
        again = engine.position_of(path := engine.path(), engine.z.copy(), engine.normals(draw_seeds(rng)))
        assert (engine.sweep(w + 1e-6 * direction) - engine.sweep(w - 1e-6 * direction)) / 2e-6 == pytest.approx(
            found[-1][1], 1e-6
        )
        engine.sweep(again)
        np.testing.assert_allclose(engine.path(), path, atol=1e-9)
    np.testing.assert_allclose(*found, rtol=1e-9)


@pytest.mark.parametrize("command", ["bridge", "forward"])
@pytest.mark.usefixtures("unchecked_grid")
def test_a_run_is_extended_and_its_stored_file_runs_again(command):
    whole, options = sample(command, MIXED), {"output": Path("later.h5"), "resume": True}
    sample(command, MIXED, options, **{f"sampler__{command}__draws": 20})
    later = sample(command, MIXED, options | {"workers": 2})
    for name in ("D", "k"):
        group = "posterior" if command == "bridge" else "prior"
        np.testing.assert_array_equal(later[f"{group}/{name}"], whole[f"{group}/{name}"])
    np.testing.assert_allclose(later["experiments/c/summary/mean"], whole["experiments/c/summary/mean"], atol=1e-12)
    assert_same_arrays(whole.path, sample(command, settings(whole)).path)
    with pytest.raises(InputError, match=r"experiments.b.grid.steps: was 8"):
        sample(command, MIXED, options, experiments__b__grid__steps=12)


def test_all_that_follows_a_fit_takes_a_study(cli):
    import arviz

    assert "experiment" in cli("check", written(base=MIXED)).out
    facts = json.loads(cli("bridge", "well.yaml", "-o", "a.h5", "-j", 1, "--json").out)
    assert facts["experiments"]["a"]["observations"]["balance"]["fit"]["values"] == 2
    assert [*facts["derived"]] == ["speed[a]", "speed[b]", "speed[c]"]
    assert cli("export", "a.h5", "-o", "-").out.startswith("experiment,time,x,")
    header, *rows = cli("export", "a.h5", "--residuals", "-o", "-").out.splitlines()
    assert header.startswith("experiment,observation,time") and len(rows) == 14
    figures = cli(
        "plot", "a.h5", *(f"--only={name}" for name in ("sensors", "snapshots", "labelled")), "--format=svg"
    ).out
    assert "a.b.probe.sensors.svg" in figures and "a.c.snapshots.svg" in figures and "a.labelled.svg" in figures
    opened = arviz.from_netcdf("a.h5")
    assert opened["log_likelihood"]["y"].shape == (2, 5, 14) and opened["posterior"]["k"].dims[2] == "k_label"


def test_studies_of_the_same_data_are_compared(cli):
    results = [
        sample("bridge", TANKS, sampler__bridge__quick=True, spde__parameters__rate=f"normal({m}, 0.5)") for m in (1, 4)
    ]
    assert f"prefer {results[0].path} to" in " ".join(cli("compare", *(result.path for result in results)).out.split())


def test_instruments_give_the_posterior_of_one_table():
    one = changed(TANKS, spde__reaction="rate", spde__parameters={"rate": "normal(1, 0.5)"})
    rows = {"text": TABLE["text"], "value": "value"}
    tables = {name: one["observation"] | {"values": rows | {"rows": {"tank": name}}} for name in VALUES}
    tables["mild"] = tables["mild"] | {"noise_sd": 0, "likelihood": f"normal(u, {SD})"}
    result = sample("bridge", one, observation=None, observations=tables)
    total = SIGMA**2 * np.minimum.outer(TIMES, TIMES) + SD**2 / 3 * np.eye(3)
    precision = 4 + TIMES @ np.linalg.solve(total, TIMES)
    mean = (4 + TIMES @ np.linalg.solve(total, np.mean([*VALUES.values()], axis=0))) / precision
    assert_moments(result["posterior/rate"][..., None], np.array([mean]), np.array([precision**-0.5]))
    np.testing.assert_array_equal(result["observed_data/y"], np.ravel([*VALUES.values()]))


@pytest.mark.parametrize(
    ("command", "changes", "message"),
    [
        (
            "bridge",
            {"experiments__b__spde__parameters__D": "lognormal(0, 1)"},
            r"experiments.b.spde.parameters.D: is shared, but has another prior in 'a'",
        ),
        ("bridge", {"spde__parameters__D": "lognormal(-T, 1)"}, "is shared, but has another prior"),
        ("bridge", {"experiments__b__grid__modes": 0}, r"well.yaml:\d+: experiments.b.grid.modes"),
        (
            "bridge",
            {
                "grid__modes": 0,
                "experiments__c__grid": {},
                "experiments__c__spde__domain": {},
                "experiments__c__observation": PROBE,
            },
            r"yaml:\d+: grid.modes",
        ),
        ("bridge", {"experiments__a__seed": 1}, "experiments.a.seed: cannot differ"),
        (
            "bridge",
            {"experiments__a__observations": {"probe": {"times": [7]}}},
            "experiments.a.observations.probe.times: time 7 is outside",
        ),
        ("bridge", {"experiments__b__spde__diffusivity": -1}, "experiments.b.spde.diffusivity: is -1"),
        ("bridge", {"experiments__a__grid": {"horizon": "D"}}, "a rescaling serves: give it the value 1"),
        ("bridge", {"observations__balance__correlation": {"time": 1}}, "but not with poisson"),
        ("bridge", {"observations__balance__likelihood": "normal(u_x, 1)"}, "unknown name 'u_x'"),
        ("bridge", {"observations__balance__likelihood": "hurdle(0.1, normal(u, 1))"}, "for values from 0 up"),
        ("bridge", {"sampler__bridge__tempering": {}}, "a ladder takes only one experiment"),
        ("filter", {}, "experiments: `filter` takes only one"),
    ],
)
def test_a_fault_names_its_experiment_and_key(cli, command, changes, message):
    outcome = cli(command, written(base=MIXED, **changes))
    assert outcome.code == 2 and re.search(message, outcome.err), outcome.err


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observation__values__covariates": {"load": "time"}}, "has 3 values in the experiment 'cold'"),
        ({"observation__values__experiment": "tnak"}, "did you mean `experiment: tank`"),
        ({"experiments": {"clod": {}}}, "is no label .* did you mean 'cold'"),
        ({"observation__values__rows": {"time": 9}}, "has no row with 9 in time; choose from 0.25, 0.5, 1.0"),
    ],
)
def test_a_fault_in_a_table_of_experiments(changes, message):
    with pytest.raises(InputError, match=message):
        load(changed(TANKS, **changes))


def test_correlated_errors_are_simulated_and_whitened():
    times = np.cumsum(np.random.default_rng(0).choice([1, 2, 5], 1400)) / 4096
    still = changed(TANKS, spde__parameters={}, spde__reaction=0, spde__noise__sigma=0, grid__steps=4096)
    observation = {"operator": {"kind": "points", "at": [0.2, 0.7]}, "times": times.tolist(), "noise_sd": SD}
    result = sample("bridge", still, observation=observation | {"correlation": {"time": 0.002}}, sampler=BRIEF)
    z, r = result["observed_data/y"] / SD, np.exp(-np.diff(times) / 0.002)[:, None]
    fresh = (z[1:] - r * z[:-1]) / np.sqrt(1 - r**2)
    assert abs(np.mean(fresh**2) - 1) < LIMIT * np.sqrt(2 / fresh.size)
    assert abs(np.mean(fresh * z[:-1])) < LIMIT / np.sqrt(fresh.size)
    np.testing.assert_allclose(result["fit/residual"][1:], fresh, atol=1e-9)
    plain = sample("bridge", still, observation=observation | {"values": (SD * z).tolist()}, sampler=BRIEF)
    assert summary(result)["fit"]["agrees"] and "correlation: {time: memory}" in "".join(summary(plain)["warnings"])
