"""The evidence of `bridge`, against a Kalman filter and quadrature."""

from pathlib import Path

import numpy as np
import pytest
from exact import cosine_model, cosines_at, kalman_smoother, one_mode_bridge
from scipy import integrate, stats
from support import LIMIT, assert_same_arrays, changed, problem_of, sample

from spdebridge_cli import summary
from spdebridge_cli.engine.formulas.expression import evaluate
from spdebridge_cli.samplers.evidence import estimate
from spdebridge_cli.samplers.proposal import Reference

pytestmark = pytest.mark.usefixtures("unchecked_grid")

AT, VALUES = [0.3, 1.4], [[0.5, 0.1], [0.9, 0.2], [0.6, 0.7]]
ROD = {
    "seed": 1,
    "spde": {
        "parameters": {"D": "normal(0.02, 0.2)"},  # nearly half of it is cut off
        "domain": {"length": 2, "boundary": "neumann"},
        "diffusivity": "D",
        "reaction": 0.4,
        "noise": {"kind": "white", "sigma": 0.5},
    },
    "grid": {"modes": 3, "points": 6, "horizon": 1.5, "steps": 6},
    "observation": {
        "operator": {"kind": "points", "at": AT},
        "times": [0.5, 1, 1.5],
        "noise_sd": 0.1,
        "values": VALUES,
    },
    "sampler": {"chains": 2, "bridge": {"warmup": 150, "draws": 300, "evidence": "full"}},
    "output": {"paths": 2},
}
WELL = {  # one mode, which is constant in space
    "seed": 1,
    "spde": {
        "domain": {"length": 1, "boundary": "neumann"},
        "diffusivity": 0,
        "reaction": "3 * (u - u^3)",
        "noise": {"kind": "white", "sigma": 0.6},
        "initial": -1,
    },
    "grid": {"modes": 1, "horizon": 2, "steps": 20},
    "observation": {"operator": {"kind": "projection", "modes": 1}, "values": [1.0]},
    "sampler": {"chains": 2, "guiding": "discrete", "bridge": {"warmup": 90, "draws": 300, "evidence": "full"}},
    "output": {"paths": 2},
}


def rod_evidence():
    def joint(D):
        model = cosine_model(2, 3, 6, 0.25, D, 0.5, lambda x: 0 * x, 0.4)
        data = dict(zip([2, 4, 6], np.array(VALUES), strict=True))
        found = kalman_smoother(*model, np.zeros(3), 6, cosines_at(2, 3, AT), np.full(2, 0.1), data)[0]
        return np.exp(found) * stats.truncnorm.pdf(D, -0.1, np.inf, 0.02, 0.2)

    return np.log(integrate.fixed_quad(np.vectorize(joint), 0, 1.2, n=30)[0])


def well_evidence():
    return one_mode_bridge(lambda x: x + 0.3 * (x - x**3), 0.6 * 0.1**0.5, -1.0, 1.0, 20)[0]


def found(result):
    return result.attrs["log_evidence"], result.attrs["log_evidence_se"]


def test_a_truncated_prior_counts_with_its_constant():
    value, error = found(sample("bridge", ROD))
    assert error < 0.1 and abs(value - rod_evidence()) < LIMIT * error


@pytest.mark.parametrize(("base", "exact"), [(ROD, rod_evidence), (WELL, well_evidence)])
def test_annealing_gives_the_exact_evidence(base, exact, monkeypatch):
    monkeypatch.setattr(estimate, "PLAIN_PILOT_RUNS", 7)  # too few to be promising
    result = sample("bridge", base)
    value, error = found(result)
    assert result["evidence/powers"] > 2
    assert error < 0.1 and abs(value - exact()) < LIMIT * error


@pytest.mark.parametrize(
    "prior",
    [
        "normal(1, 2)",
        "halfnormal(2)",
        "loguniform(1, 9)",
        "gamma(0.3, 2)",
        "invgamma(3, 2)",
        "exponential(2)",
        "beta(2, 5)",
    ],
)
def test_priors_are_normalised_and_can_be_inverted(prior):
    unknowns = problem_of(spde__parameters={"a": prior}, spde__reaction="a").prior
    z = np.linspace(-80, 20, 20_001)
    total = np.trapezoid(np.exp(evaluate(unknowns.log_density, **{unknowns.free[0]: z})), z)
    assert np.log(total) == pytest.approx(unknowns.log_total, abs=1e-6)
    np.testing.assert_allclose(unknowns.free_of(unknowns.values(unknowns.sample)), unknowns.sample, atol=1e-7)


def test_auto_is_cheap_and_silent_about_chains_that_have_not_mixed():
    short = sample("bridge", ROD, sampler__bridge={"warmup": 30, "draws": 20})
    assert summary(short)["log_evidence"] is None and "evidence" not in short
    long = sample("bridge", ROD, sampler__bridge={"until": {}, "draws": 20_000})
    assert long["evidence/sweeps"] < 0.1 * long.attrs["sweeps"]
    assert abs(found(long)[0] - rod_evidence()) < LIMIT * found(long)[1]


def test_full_says_when_it_cannot(monkeypatch):
    monkeypatch.setattr(estimate, "LEAST_FULL_BUDGET_SWEEPS", 0)
    monkeypatch.setattr(estimate, "FULL_BUDGET_FACTOR", 0.001)
    report = summary(sample("bridge", WELL))
    assert report["log_evidence"] is None and any("could not be estimated" in own for own in report["warnings"])


def test_weights_that_miss_a_part_of_the_posterior_give_no_number(monkeypatch):
    def one_side(_, draws, weights, ess):
        return Reference(np.quantile(draws, 0.99, axis=0), np.full((1, 1), 1e-3))

    monkeypatch.setattr(Reference, "fitted", one_side)
    monkeypatch.setattr(estimate, "LEAST_FULL_BUDGET_SWEEPS", 0)
    monkeypatch.setattr(estimate, "FULL_BUDGET_FACTOR", 0.3)
    assert summary(sample("bridge", ROD))["log_evidence"] is None


def test_it_can_be_added_to_a_finished_run_on_any_workers():
    whole, options = sample("bridge", ROD), {"output": Path("later.h5"), "resume": True}
    sample("bridge", changed(ROD, sampler__bridge__evidence="none"), options)
    later = sample("bridge", ROD, options | {"workers": 2})
    assert found(later) == found(whole)
    assert_same_arrays(whole.path, later.path)


@pytest.mark.slow
@pytest.mark.parametrize(("base", "exact"), [(ROD, rod_evidence), (WELL, well_evidence)])
def test_the_errors_are_the_scatter_over_seeds(base, exact):
    values, errors = np.array([found(sample("bridge", base, seed=seed)) for seed in range(50)]).T
    scatter, reported = np.sqrt(np.mean((values - exact()) ** 2)), np.sqrt(np.mean(errors**2))
    print(f"scatter {scatter:.4f}, reported {reported:.4f}")
    assert 1 / 1.5 < scatter / reported < 1.5
