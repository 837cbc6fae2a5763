"""The constant that a varying diffusivity leaves in the linear part is large enough for a stable step."""

import numpy as np
import pytest
from support import problem_of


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
        assert 1 < constant(model.at(model.unknowns.by_symbol(np.array([place])))) <= 2 + 1e-12


def test_in_a_short_spell():
    model = problem_of(spde__diffusivity="where(0.5 < t < 0.515, 2, 0.1)", grid__steps=1000).model
    assert constant(model) == pytest.approx(2)


def test_where_the_data_take_the_field():
    observation = {"operator": {"kind": "points", "at": [1]}, "values": [5], "noise_sd": 0.1}
    assert constant(problem_of(spde__diffusivity="0.1 + u^2", observation=observation).model) == pytest.approx(25.1)


def test_where_an_uncertain_start_takes_it():
    start = {"spde__initial_noise": {"kind": "white", "sigma": 5}, "spde__reaction": 0}
    assert constant(problem_of(spde__diffusivity="0.1 + u^2", **start).model) > 10
