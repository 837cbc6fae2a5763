"""A steady drift on a periodic domain is stepped exactly."""

import numpy as np
import pytest
from support import problem_of

from spdebridge_cli.engine.guides.guide import Approximation

TORUS = {
    "spde__domain": {"length": [2, 3], "boundary": "periodic"},
    "spde__reaction": "-0.7 * u_x + u_y / 2",
    "spde__flux": [0, "1.8 * u"],
    "spde__damping": 0.2,
    "spde__initial": "cos(2 * pi * x + 1) * sin(2 * pi * y / 3 + 2) + 1",
    "grid": {"modes": [5, 6], "points": [7, 9], "horizon": 1, "steps": 2, "scheme": "second-order"},
    "observation": {
        "operator": {"kind": "points", "at": [[0.3, 1], [1.2, 2.2]]},
        "times": [0.5, 1],
        "noise_sd": 0.1,
        "values": [[0.4, 1.2], [0.9, 0.3]],
    },
}


def test_two_steps_give_the_closed_form():
    model = problem_of(**TORUS).model
    x, y = (model.basis.coordinates[axis] for axis in "xy")
    wave = np.cos(2 * np.pi * (x - 0.7) + 1) * np.sin(2 * np.pi * (y - 1.3) / 3 + 2)
    exact = np.exp(-0.2) * (1 + wave * np.exp(-0.1 * 4 * np.pi**2 * (1 + 1 / 9)))
    np.testing.assert_allclose(model.space.synthesise(model.path_without_noise()[-1]), exact, atol=1e-9)


def log_evidence(modes=None, **changes):
    problem = problem_of(**TORUS | changes)
    return problem.target("auto").guide(Approximation({}, modes=modes)).log_g0


@pytest.mark.parametrize("modes", [None, 9])
def test_the_law_of_the_data_does_not_depend_on_the_step(modes):
    """Nine modes are whole pairs, so a guide on those is free of the step too."""
    assert log_evidence(modes) == pytest.approx(log_evidence(modes, grid__steps=14), abs=1e-9)


def test_a_first_order_scheme_tends_to_it():
    coarse, fine = (log_evidence(grid__scheme="exponential", grid__steps=n) - log_evidence() for n in (200, 400))
    assert coarse / fine == pytest.approx(2, rel=0.05)


def test_a_wind_is_exact_however_short_the_steps_are():
    assert problem_of(**TORUS, grid__steps=5000).grid.linear == "exact"
