"""The examples with boundaries, transport, several fields and unknowns, as `init` writes them."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from support import LIMIT, ROOT


def test_the_ground_table_is_what_its_script_makes(capsys):
    runpy.run_path(ROOT / "configs/ground_temperature.py")
    made, kept = (
        np.loadtxt(text.splitlines()[3:], delimiter=",", usecols=range(1, 5))
        for text in (capsys.readouterr().out, (ROOT / "configs/ground_temperature.csv").read_text())
    )
    np.testing.assert_allclose(kept, made, atol=0.011)


@pytest.mark.parametrize("name", ["invasion", "population", "borehole", "growth_law", "lake"])
def test_a_synthetic_table_is_what_its_script_makes(capsys, name):
    runpy.run_path(ROOT / f"configs/{name}.py")
    texts = capsys.readouterr().out, (ROOT / f"configs/{name}.csv").read_text()
    np.testing.assert_allclose(*(np.loadtxt(text.splitlines()[3:], delimiter=",") for text in texts), atol=0.11)


@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("burgers", {}),
        pytest.param("lake", {"D": 0.6, "decay": 0.1, "spilt": 200, "sigma": 0.8}, marks=pytest.mark.slow),
        pytest.param("borehole", {}, marks=pytest.mark.slow),
        pytest.param("growth_law", {"D": 0.5, "error": 0.02}, marks=pytest.mark.slow),
        ("ground_temperature", {"kappa": 0.04, "sigma": 0.3}),
        ("invasion", {"D": 10, "growth": 0.6, "capacity": 12, "sigma": 0.8}),
        pytest.param("release", {"D_body": 0.004, "energy": 45, "error": 1, "memory": 3}, marks=pytest.mark.slow),
        pytest.param("population", {"growth": 0.4, "capacity": 60, "sigma": 1.2, "error": 1}, marks=pytest.mark.slow),
        pytest.param("fitzhugh_nagumo", {"rate": 0.1}, marks=pytest.mark.slow),
        pytest.param(
            "rod_fit", {"kappa": 0.01, "power": 4, "loss": 0.3, "sigma": 0.14, "error": 0.05}, marks=pytest.mark.slow
        ),
    ],
)
def test_an_example_converges_and_recovers_its_truth(cli, name, truth):
    assert cli("init", name).code == 0
    assert len(list(Path().glob("*.yaml"))) == 1
    facts = json.loads(cli("bridge", f"{name}.yaml", "--json", "-j", 1).out)
    assert facts["converged"]
    assert facts["fit"]["agrees"]
    assert facts["parameters"].keys() == truth.keys()
    for unknown, estimate in facts["parameters"].items():
        assert abs(estimate["mean"] - truth[unknown]) < LIMIT * estimate["sd"], unknown
