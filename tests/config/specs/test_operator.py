import numpy as np
import pytest
from support import problem_of
from tabled import tabled

from spdebridge_cli import InputError

RING = {"length": 1, "boundary": "periodic"}


def reading(operator, domain, initial, modes=5):
    grid = {"modes": modes, "horizon": 1, "steps": 1}
    problem = problem_of(spde__domain=domain, spde__initial=initial, grid=grid, observation={"operator": operator})
    return problem.observation.rows @ problem.model.x0


@pytest.mark.parametrize(
    "window", [{"over": [[0.9, 1.2]]}, {"over": [[0.9, 0.2]]}, {"over": [[-0.1, 0.2]]}, {"width": 0.3, "at": 0.05}]
)
def test_a_window_may_wrap_round_a_periodic_domain(window):
    exact = (np.cos(2 * np.pi * 0.1) - np.cos(2 * np.pi * 0.2)) / (2 * np.pi * 0.3)
    assert reading({"kind": "windows", **window}, RING, "sin(2 * pi * x)") == pytest.approx([exact])


def test_a_box_may_wrap_round_a_torus():
    torus = {"length": [1, 2], "origin": [0, 4], "boundary": "periodic"}
    box = {"kind": "windows", "over": [[[0, 0.5], [5.5, 4.5]]]}
    assert reading(box, torus, "sin(2 * pi * x) * cos(pi * y)", [3, 3]) == pytest.approx([4 / np.pi**2])


@pytest.mark.parametrize(
    ("window", "domain", "message"),
    [
        ({"over": [[0.9, 1.1]]}, {"length": 1}, "lies outside"),
        ({"over": [[0.9, 0.1]]}, {"length": 1}, "is empty"),
        ({"over": [[0, 1.5]]}, RING, "lies outside"),
        ({"over": [[1.2, 1.4]]}, RING, "lies outside"),
        ({"over": [[1.4, 1.2]]}, RING, "lies outside"),
        ({"over": [[0.5, 0.5]]}, RING, "is empty"),
        ({"width": 2, "at": 0.5}, RING, "is more than spde.domain.length"),
        ({"width": [0.1, 0.1], "at": 0.5}, RING, "one number on an interval"),
        ({"at": 0.5}, RING, "needs one of `over` and `width`"),
    ],
)
def test_bad_windows_are_refused(window, domain, message):
    with pytest.raises(InputError, match=message):
        reading({"kind": "windows", **window}, domain, "0")


def test_an_image_reads_the_mean_over_each_pixel():
    x, y = (centres.ravel() for centres in np.meshgrid([10.25, 10.75, 11.25, 11.75], [0.125, 0.625], indexing="ij"))
    data = tabled(
        "time,y,x,value\n" + "".join(f"1,{b},{a},0\n" for a, b in zip(x[::-1], y[::-1], strict=True)),
        spde__domain={"length": [2, 1], "origin": [10, 0], "boundary": "neumann"},
        spde__initial="cos(pi * x) * cos(pi * y)",
        grid__modes=[4, 3],
        observation__operator={"kind": "windows", "width": [0.5, 0.25]},
    )
    problem = problem_of(data)

    def mean_of_cosine(centre, width):
        return (np.sin(np.pi * (centre + width / 2)) - np.sin(np.pi * (centre - width / 2))) / (np.pi * width)

    exact = mean_of_cosine(x, 0.5) * mean_of_cosine(y, 0.25)
    np.testing.assert_allclose(problem.observation.rows @ problem.model.x0, exact, atol=1e-9)
