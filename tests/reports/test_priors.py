"""Power scaling and ties between unknowns, where their sizes are known."""

import numpy as np
import pytest
from pond import POND
from support import LIMIT, sample

from spdebridge_cli import summary
from spdebridge_cli.diagnostics.sensitivity import power_scaling, tight_combinations


def test_power_scaling_of_a_normal_posterior():
    draws = np.random.default_rng(0).normal([1, 0], [0.5, 0.05], (40_000, 2))  # the priors are standard normal
    shift, narrowing, matters = power_scaling(draws, -(draws**2) / 2, len(draws))
    assert shift[0, 0] == pytest.approx(-0.5 * np.log(2), abs=LIMIT * 0.5 / 200)
    assert narrowing[0, 0] == pytest.approx(1 - 2**-0.125, abs=LIMIT * 0.5 / 200)
    assert matters.tolist() == [[True, False], [False, False]]


def test_two_ridges_are_told_apart():
    a, b, c, d, e = np.random.default_rng(0).standard_normal((5, 2000))
    found = [*tight_combinations(np.column_stack([a, b, 2 * a + 0.01 * d, c, b - c + 0.01 * e]))]
    assert [sorted(places) for places, _ in found] == [[0, 2], [1, 3, 4]]
    np.testing.assert_allclose(found[0][1], [1, -0.5], atol=1e-3)


def test_the_report_names_a_product_that_the_data_fix():
    priors = {"a": "lognormal(0, 0.5)", "b": "lognormal(0, 0.5)", "feed": 0.3, "later": 1}
    keys = {"spde__initial": "a * b^2", "spde__noise": None, "observation__noise_sd": 0.04, "sampler__chains": 4}
    facts = summary(sample("bridge", POND, spde__parameters=priors, **keys))
    assert [tie["combination"] for tie in facts["tied"]] == ["a * b^2"]
    assert facts["parameters"]["b"]["sensitivity"]["matters"]
