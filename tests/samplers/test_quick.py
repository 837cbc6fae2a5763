"""`bridge --quick` is right where it says so, and never claims convergence."""

import json

import numpy as np
import pytest
from scipy import stats
from support import LIMIT, assert_same_arrays, changed, sample, written

from spdebridge_cli import summary
from spdebridge_cli.scheduling.run import Run

TIMES = np.arange(1, 25) / 2
COVARIANCE = (np.exp(-np.abs(TIMES[:, None] - TIMES)) - np.exp(-TIMES[:, None] - TIMES)) / 2
RISE = -np.expm1(-TIMES)
VALUES = np.random.default_rng(0).multivariate_normal(2 * RISE, 0.25 * COVARIANCE + 0.01 * np.eye(len(TIMES)))
TANK = {
    "seed": 1,
    "spde": {
        "parameters": {"sigma": "lognormal(0, 1)", "level": "normal(1, 2)"},
        "domain": {"length": 1, "boundary": "neumann"},
        "damping": 1,
        "reaction": "level",
        "noise": {"kind": "white", "sigma": "sigma"},
    },
    "grid": {"modes": 1, "horizon": 12, "steps": 24, "scheme": "exponential"},
    "observation": {
        "operator": {"kind": "points", "at": [0.5]},
        "noise_sd": 0.1,
        "times": TIMES.tolist(),
        "values": VALUES[:, None].tolist(),
    },
    "sampler": {"bridge": {"quick": True, "until": {}}},
    "output": {"paths": 5},
}


def density(sigma):
    covariance = sigma**2 * COVARIANCE + 4 * np.outer(RISE, RISE) + 0.01 * np.eye(len(TIMES))
    return stats.multivariate_normal(RISE, covariance).pdf(VALUES)


@pytest.mark.parametrize("backend", ["numpy", "numba"])
def test_the_draws_and_the_evidence_are_right(backend):
    log_sigma = np.linspace(-3, 2, 500)
    weights = stats.norm.pdf(log_sigma) * [*map(density, np.exp(log_sigma))]
    mean = np.average(log_sigma, weights=weights)
    sd = np.sqrt(np.average((log_sigma - mean) ** 2, weights=weights))
    result = sample("bridge", TANK, {"backend": backend})
    facts, draws = summary(result), np.log(result["posterior/sigma"])
    assert abs(draws.mean() - mean) < LIMIT * sd / facts["ess"] ** 0.5
    assert abs(draws.std() / sd - 1) < LIMIT / (2 * facts["ess"]) ** 0.5
    assert abs(facts["log_evidence"] - np.log(np.trapezoid(weights, log_sigma))) < LIMIT * facts["log_evidence_se"]
    assert facts["approximate"] and facts["verdict"].startswith("Approximate, and borne out")
    assert facts["trusted"] and not facts["converged"] and not result.attrs["converged"]


def test_a_second_optimum_is_named():
    facts = summary(sample("bridge", TANK, spde__reaction="level^2"))
    assert not facts["trusted"]
    assert "another optimum, at level = -1.4" in facts["verdict"]
    assert [np.sign(optimum["values"]["level"]) for optimum in facts["optima"]] == [1, -1]


def test_uneven_weights_are_not_trusted():
    wells = {
        "spde__reaction": "8 * (u - u^3)",
        "grid__horizon": 8,
        "grid__steps": 200,
        "grid__modes": 12,
        "grid__points": 24,
    }
    facts = summary(sample("bridge", changed(**wells), sampler__bridge__quick=True))
    assert facts["verdict"].startswith("Approximate, and not to be trusted: its importance weights")
    assert facts["log_evidence"] is None


def test_the_result_is_an_ordinary_one(cli):
    file = written(base=changed(TANK, sampler__bridge={"method": "pcn", "beta": 0.3}))
    assert cli("bridge", file, "--quick", "--strict", "-o", "a.h5").code == 0
    for command in ("summary", "plot", "export"):
        assert cli(command, "a.h5").code == 0
    assert cli("bridge", file, "--quick", "-o", "b.h5", "-j", 2).code == 0
    assert_same_arrays("a.h5", "b.h5")
    assert cli("bridge", file, "--quick", "-o", "a.h5", "--resume").code == 0
    assert "has no --quick" in cli("forward", file, "--quick").err


def test_an_interrupted_run_gives_its_laplace_fit(cli, monkeypatch):
    work = Run.work

    def until_the_fit(run, workers, stop, show):
        work(run, workers, stop, lambda _: setattr(stop, "number", 2 if run.job.chains.plan else None))

    monkeypatch.setattr(Run, "work", until_the_fit)
    file = written(base=changed(TANK, sampler__bridge={}))
    outcome = cli("bridge", file, "-o", "a.h5")
    assert outcome.code == 130 and "most likely" in outcome.out
    best = json.loads(cli("summary", "a.h5", "--json").out)["optima"][0]["values"]
    assert best == pytest.approx({"sigma": 0.5, "level": 2}, rel=0.3)
