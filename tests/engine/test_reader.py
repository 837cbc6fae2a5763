"""An image is read by a transform, and gives what a row for each pixel gives."""

import numpy as np
import pytest
from support import engine_of, observed, problem_of

from spdebridge_cli.engine.guides.guide import Approximation
from spdebridge_cli.engine.reader import Reader


def image(operator, **noise):
    """With gaps, and on an uneven grid."""
    rng = np.random.default_rng(0)
    rows = [
        f"{t},{x:.4f},{y:.4f},{rng.poisson(3)}"
        for t in (0.5, 1)
        for x in np.geomspace(0.2, 1.8, 28)
        for y in np.linspace(0.2, 1.3, 24)
    ]
    text = "\n".join(["time,x,y,value", *(row for row in rows if rng.random() < 0.8)])
    return problem_of(
        spde__parameters={"error": "lognormal(0, 1)"},
        spde__domain={"length": [2, 1.5], "boundary": "periodic"},
        spde__reaction=0,
        grid={"modes": [21, 23], "horizon": 1, "steps": 2},
        observation={"operator": operator, "values": {"text": text}, **noise},
    )


@pytest.mark.parametrize(
    ("operator", "noise"),
    [
        ({"kind": "points"}, {"noise_sd": "error"}),
        ({"kind": "windows", "width": [0.1, 0.2]}, {"likelihood": "poisson(error * exp(u))"}),
    ],
)
def test_an_image_has_the_weight_and_the_gradient_of_its_pixels(operator, noise):
    problem, found = image(operator, **noise), []
    assert problem.observation.image is not None
    for own in (problem, observed(problem, image=None)):
        engine = engine_of(own, Approximation(None, np.zeros(1), np.eye(1), modes=10))
        log_weight = engine.sweep(np.random.default_rng(1).standard_normal(engine.size) / 3, record=True)
        found.append(np.append(log_weight + engine.guide.log_g0, engine.gradient()))
    np.testing.assert_allclose(*found, rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize("sites", [2, 40])
def test_fixed_and_moving_sensors_read_their_rows(sites):
    rng, time = np.random.default_rng(0), np.array([0, 0, 2, 2, 2, 3])
    rows, site, x, bars = rng.random((sites, 5)), rng.integers(sites, size=6), rng.random((5, 5)), rng.random(6)
    reader = Reader(rows, None, 5, time, site)
    np.testing.assert_allclose(reader.read(x), np.vecdot(rows[site], x[time]))
    np.testing.assert_allclose(reader.transpose(bars), np.eye(5)[time].T @ (bars[:, None] * rows[site]))
