"""Figures and the CSV export."""

from pathlib import Path

import numpy as np
import pytest
from support import sample

PLATE = {"spde__domain__length": [2, 1], "grid__modes": [3, 2], "grid__points": None}


def figures(cli, *arguments):
    assert cli("plot", *arguments, "-o", "out").code == 0
    return {path.name for path in Path("out").iterdir()}


def named(command, name, **overrides):
    return sample(command, options={"output": Path(f"{name}.h5")}, **overrides).path


def test_results_that_belong_together_are_compared(cli):
    commands = {"b": "bridge", "r": "reject-sample", "c": "cpm", "f": "forward", "g": "guide"}
    drawn = figures(cli, *(named(command, name) for name, command in commands.items()))
    wanted = ["b.heatmaps", "b.states", "b.modes", "b.traces", "g.weights", "b.rejection", "c.qq"]
    assert drawn >= {f"{name}.png" for name in wanted}


def test_a_rectangle_with_sensors(cli):
    observation = {"operator": {"kind": "points", "at": [["pi / 3", 0.5]]}, "times": [0.5, 1], "noise_sd": 0.1}
    drawn = figures(cli, named("bridge", "a", **PLATE, observation=observation), "--format", "pdf")
    assert drawn == {f"a.{name}.pdf" for name in ("snapshots", "sensors", "modes", "traces")}


def test_a_name_is_not_typeset_as_mathematics(cli):
    figures(cli, named("forward", r"$\nope{$ [red]", observation=None), "--format", "svg")
    assert r"$\nope{$ [red]" in next(Path("out").iterdir()).read_text()


def test_a_result_without_paths(cli):
    empty = named("reject-sample", "a", sampler__reject__tolerance=1e-9)
    assert "No path came within the tolerance" in cli("summary", empty).out
    assert "holds no whole paths" in cli("plot", empty).err
    assert "holds no draws" in cli("export", empty).err


@pytest.mark.parametrize("overrides", [{}, PLATE])
def test_export_is_tidy(cli, overrides):
    result = sample("bridge", output__paths=100, **overrides)
    assert cli("export", result.path, "-o", "a.csv", "--quantiles", "0.1,0.5").code == 0
    table = np.genfromtxt("a.csv", delimiter=",", names=True)
    assert table.dtype.names == ("time", "x", *["y"] * bool(overrides), "mean", "sd", "q10", "q50")
    fields = np.tensordot(result["paths/modes"], result["paths/basis"], 1)
    np.testing.assert_allclose(table["mean"], fields.mean(axis=(0, 1)).ravel(), atol=1e-12)
    np.testing.assert_allclose(table["q50"], np.median(fields, axis=(0, 1)).ravel(), atol=1e-12)
    assert cli("export", result.path, "-o", "a.csv").code == 2


def test_quantiles_of_guided_paths_use_the_weights(cli):
    result = sample("guide", output__paths=300)
    cli("export", result.path, "-o", "a.csv")
    median = np.genfromtxt("a.csv", delimiter=",", names=True)["q50"].reshape(13, 9)[6]
    weight = np.exp(result["sample_stats/log_weight"][0])
    below = weight @ (result["paths/modes"][0, :, 6] @ result["paths/basis"] < median) / weight.sum()
    assert np.abs(below - 0.5).max() <= weight.max() / weight.sum()


def test_results_of_different_models_are_not_compared(cli):
    outcome = cli("plot", named("cpm", "c"), named("forward", "f", spde__noise__sigma=0.1, output__paths=0))
    assert "differ in their model" in outcome.err
    assert "qq" not in outcome.out


def test_results_of_different_times_are_not_compared(cli):
    outcome = cli(
        "plot", named("cpm", "c", output__paths=0), named("forward", "f", observation__times=[0.5], output__paths=0)
    )
    assert "differ in their model, grid or data" in outcome.err
