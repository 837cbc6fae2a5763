import numpy as np
import pytest
from scipy.integrate import quad
from support import problem_of

from spdebridge_cli.engine.bases.fourier import fourier_basis
from spdebridge_cli.engine.bases.trigonometric import Axis, fewest_points

BOUNDARIES = ["dirichlet", "neumann", "periodic"]


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("modes", [1, 2, 7, 8, 600])
def test_the_fewest_points_keep_the_modes_orthonormal(boundary, modes):
    axis = Axis(boundary, 1.7, modes, fewest_points(boundary, modes))
    np.testing.assert_allclose(axis.synthesise(np.eye(modes)), axis.matrix, atol=1e-11)
    np.testing.assert_allclose(axis.weight * axis.transpose(axis.matrix), np.eye(modes), atol=1e-11)


def test_periodic_modes_alternate_cosine_and_sine():
    x = np.array([0.3, 1.1])
    expected = [np.full(2, 0.5**0.5), np.cos(np.pi * x), np.sin(np.pi * x), np.cos(2 * np.pi * x)]
    np.testing.assert_allclose(Axis("periodic", 2, 4, 5).at(x), expected)


def test_a_rectangle_sorts_by_wave_number_and_breaks_ties_along_x():
    basis = fourier_basis((Axis("dirichlet", 0.7, 8, 8), Axis("dirichlet", 0.7, 8, 8)))
    expected = sorted(np.ndindex(8, 8), key=lambda j: ((j[0] + 1) ** 2 + (j[1] + 1) ** 2, j[0]))
    assert [divmod(place, 8) for place in basis.order] == expected


@pytest.mark.parametrize("text", ["exp(-x) * x", "where(x < 0.777, 1, -2)", "abs(x - 0.777)", "log(x)"])
def test_projections_are_accurate_on_a_coarse_grid(text):
    f = {
        "e": lambda x: np.exp(-x) * x,
        "w": lambda x: 1 if x < 0.777 else -2,
        "a": lambda x: abs(x - 0.777),
        "l": np.log,
    }[text[0]]
    exact = [
        quad(lambda x, j=j: f(x) * np.sin(j * np.pi * x / 2), 0, 2, points=[0.777], epsabs=1e-13)[0]
        for j in range(1, 5)
    ]
    np.testing.assert_allclose(problem_of(spde__initial=text, grid__points=4).model.x0, exact, atol=1e-10)


def test_a_box_on_a_rectangle_is_the_same_as_a_window_and_as_a_weight():
    plate = {"spde__domain__length": [2, 1], "grid__modes": [3, 4], "grid__points": None, "observation__values": [1]}
    window = problem_of(**plate, observation__operator={"kind": "windows", "over": [[[0.3, 1.1], [0.2, 0.7]]]})
    weight = "(0.3 < x < 1.1 and 0.2 < y < 0.7) / 0.4"
    average = problem_of(**plate, observation__operator={"kind": "averages", "weights": [weight]})
    np.testing.assert_allclose(window.observation.rows, average.observation.rows, atol=1e-10)
