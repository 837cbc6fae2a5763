import re
from pathlib import Path

import numpy as np
import pytest
import yaml
from support import changed, problem_of

from spdebridge_cli import load
from spdebridge_cli.discretisation.cautions import cautions_of
from spdebridge_cli.discretisation.discrete import discretise
from spdebridge_cli.discretisation.grid import Grid
from spdebridge_cli.problem.problem import problem_of as gridless

ROD = {
    "seed": 1,
    "spde": {
        "domain": {"length": 1, "boundary": "neumann"},
        "diffusivity": 0.1,
        "noise": {"kind": "white", "sigma": 0},
    },
    "grid": {"modes": 1, "points": 32, "horizon": 1, "steps": 20},
    "sampler": {"forward": {"draws": 2}},
}
PLATE = changed(ROD, spde__domain__length=[1, 1], grid__modes=[1, 1], grid__points=[16, 16])


def warnings_of(source):
    experiment = load(source)
    return experiment.warnings(cautions_of(discretise(gridless(experiment.spec), Grid.of(experiment.spec.grid))))


@pytest.mark.parametrize("w", [0.01, 0.002])
def test_a_small_box_has_its_mass_as_a_state_and_as_a_weight(w):
    text = f"(abs(x - 0.5) < {w} / 2 and abs(y - 0.5) < {w} / 2) / {w}^2"
    observation = {"operator": {"kind": "averages", "weights": [text]}, "noise_sd": 1, "values": [0]}
    problem = problem_of(PLATE, grid__modes=[4, 4], spde__initial=text, observation=observation)
    (row,) = problem.observation.rows
    assert (problem.model.x0[0], row[0]) == pytest.approx((1, 1), abs=1e-10)
    # By symmetry it sees only the even modes; round-off in the others must not count as a sight of them.
    assert np.count_nonzero(row) == 4


RING = changed(ROD, spde__domain__boundary="periodic")
TORUS = changed(PLATE, spde__domain__boundary="periodic")
HELD = {"left": {"value": 1}, "right": "neumann"}
FAINT = {"operator": {"kind": "averages", "weights": ["x", "abs(x - 0.7) < 1e-13"]}, "noise_sd": 1}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (
            changed(ROD, spde__reaction="where(0.49 < x < 0.51, 50, 0)"),
            "the grid is too coarse: .* the points are to blame",
        ),
        (changed(ROD, spde__diffusivity=0, spde__domain__boundary=HELD), "left.value: is not used: u neither diffuses"),
        (changed(ROD, spde__initial="abs(x - 0.7) < 1e-13"), "spde.initial: its projection .* widen"),
        (changed(ROD, spde__flux="0.01 * t"), r"spde.flux: is the same everywhere.* c \* u"),
        (changed(ROD, observation=FAINT), r"weights\[1\]: its projection .* widen"),
        (changed(RING, spde__initial={"x": [0, 0.5, 1], "u": [0, 1, 2]}), "spde.initial: .* has 0 and 2 there"),
        (changed(RING, grid__modes=8), "grid.modes: an even number .* give 9"),
        (changed(TORUS, grid__modes=[3, 4]), r"grid.modes: an even number .* give \[3, 5\]"),
    ],
)
@pytest.mark.parametrize("command", [["check"], ["forward", "--workers", 1, "--backend", "numpy"]])
def test_check_and_a_run_show_the_warning(cli, command, data, message):
    Path("rod.yaml").write_text(yaml.safe_dump(data))
    outcome = cli(*command, "rod.yaml")
    assert outcome.code == 0
    assert re.search(message, " ".join((outcome.out + outcome.err).split()))


def test_an_odd_number_of_periodic_modes_brings_no_warning():
    assert warnings_of(changed(RING, grid__modes=9)) == warnings_of(changed(TORUS, grid__modes=[3, 5])) == []
