"""Whole runs with a likelihood: the answer against quadrature, the result file, the report and the figures."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import xarray
import yaml
from scipy import stats
from support import LIMIT, assert_moments, changed, sample

from spdebridge_cli.storage.result import Result

# One constant mode that stays as it starts, so the field is one standard normal number.
STILL = {
    "seed": 1,
    "spde": {
        "domain": {"length": 1, "boundary": "neumann"},
        "damping": 0,
        "noise": {"kind": "white", "sigma": 0},
        "initial_noise": {"kind": "white", "sigma": 1},
    },
    "grid": {"modes": 1, "horizon": 2, "steps": 2},
    "observation": {
        "operator": {"kind": "points"},
        "likelihood": "poisson(hours * exp(u))",
        "values": {
            "text": "time,x,value,h\n1,0.2,7,2\n1,0.7,0,1\n2,0.2,3,1\n2,0.7,1,3\n",
            "covariates": {"hours": "h"},
        },
    },
    "sampler": {"chains": 2, "bridge": {"warmup": 200, "draws": 2000}, "guide": {"draws": 2000}},
    "output": {"paths": 50},
}
COUNTS, HOURS = np.array([[7, 0], [3, 1]]), np.array([[2, 1], [1, 3]])
GRID = np.linspace(-7, 7, 561)
LABELLED = {
    "spde__parameters": {"skill": {"prior": "normal(0, 0.7)", "by": "sensor"}},
    "observation__likelihood": "poisson(hours * exp(u + skill))",
}


def integral(values, axis=-1):
    return np.trapezoid(values, GRID, axis=axis)


@pytest.mark.parametrize("backend", ["numpy", "numba"])
def test_guide_gives_the_probability_of_the_counts(backend):
    exact = integral(
        stats.norm.pdf(GRID) * stats.poisson(HOURS * np.exp(GRID)[:, None, None]).pmf(COUNTS).prod(axis=(1, 2))
    )
    attrs = sample("guide", STILL, {"backend": backend}).attrs
    assert abs(attrs["log_evidence"] - np.log(exact)) < LIMIT * attrs["log_evidence_se"] < 0.05


def test_a_parameter_for_each_sensor(cli):
    Path("e.yaml").write_text(yaml.safe_dump(changed(STILL, **LABELLED)))
    facts, result = json.loads(cli("bridge", "e.yaml", "-o", "e.h5", "--json", "-j", 1).out), Result(Path("e.h5"))
    draws, means = result["posterior/skill"], np.exp(np.add.outer(GRID, GRID))[..., None]  # by u, and by skill
    each = [
        stats.poisson(HOURS[:, i] * means).pmf(COUNTS[:, i]).prod(-1) * stats.norm(0, 0.7).pdf(GRID) for i in (0, 1)
    ]
    posteriors = np.array([integral(stats.norm.pdf(GRID) * integral(each[1 - i]) * each[i].T) for i in (0, 1)])
    mean, square = (integral(posteriors * GRID**power) / integral(posteriors) for power in (1, 2))
    assert_moments(draws, mean, np.sqrt(square - mean**2))

    with xarray.open_datatree("e.h5", engine="h5netcdf") as tree:
        assert tree["posterior/skill"].dims == ("chain", "draw", "sensor")
        assert tree["posterior/sensor"].values.tolist() == [*facts["labelled"]["skill"]] == ["0.2", "0.7"]
    assert facts["labelled"]["skill"]["0.7"]["mean"] == pytest.approx(draws[..., 1].mean())
    rates = HOURS * np.exp(result["paths/modes"][:, :, 1:] + draws[:, result["paths/draw"], None])
    np.testing.assert_allclose(result["log_likelihood/y"], stats.poisson(rates).logpmf(COUNTS))
    assert abs((result["posterior_predictive/y"] - rates).sum()) < LIMIT * np.sqrt(rates.sum())
    skill = np.median(draws, axis=(0, 1))
    np.testing.assert_allclose(
        result["constant_data/value_as_field"],
        np.where(COUNTS, np.log((COUNTS + 0.5) / HOURS) - skill, np.nan),
        atol=1e-4,
    )

    assert cli("summary", "e.h5").out.count("  skill[") == 2
    assert cli("export", "e.h5", "--unknowns", "-o", "-").out.startswith("chain,draw,skill[0.2],skill[0.7]")
    assert len(cli("export", "e.h5", "--residuals", "-o", "-").out.splitlines()) == 5
    assert cli("plot", "e.h5", "-o", "figures").code == 0
    assert {"e.readings.png", "e.labelled.png"} <= {path.name for path in Path("figures").iterdir()}


def test_simulated_values_and_their_truth_survive_a_resumed_run():
    observation = {"operator": {"kind": "points", "at": [0.2, 0.7]}, "times": [1, 2], "truth": {"skill": [9, -30]}}
    keys = LABELLED | {"observation": observation | {"likelihood": "binomial(50, inv_logit(u + 3 * skill))"}}
    del keys["observation__likelihood"]
    for draws in (5, 9):
        result = sample(
            "forward", STILL, {"output": Path("f.h5"), "resume": draws > 5}, sampler__forward__draws=draws, **keys
        )
        assert result["observed_data/y"].tolist() == [[50, 0]] * 2
        assert result["truth/skill"].tolist() == [9, -30]
        assert result["prior/skill"].shape == (1, draws, 2)
        assert result["prior_predictive/y"].shape == (1, draws, 2, 2)


def test_many_labels_share_a_line_of_the_summary(cli):
    text = "time,x,value,h\n" + "".join(f"1,0.{i},{3 * i},1\n" for i in range(1, 8))
    many = changed(STILL, **LABELLED, observation__values__text=text, sampler__bridge={"warmup": 100, "draws": 200})
    Path("e.yaml").write_text(yaml.safe_dump(many))
    out = cli("bridge", "e.yaml", "-o", "e.h5", "-j", 1).out
    means = Result(Path("e.h5"))["posterior/skill"].mean(axis=(0, 1))
    [line] = (line for line in out.splitlines() if line.strip().startswith("skill"))
    *name, lowest, _, highest = line.split()[:7]
    assert " ".join(name) == "skill (7 by sensor)"
    assert [float(lowest), float(highest)] == pytest.approx([means.min(), means.max()], abs=0.06)


def test_exported_residuals_carry_the_labels_of_their_rows(cli):
    text = 'time,x,value,h,team\n2,0.7,1,3,Ann\n1,0.2,7,2,=Bo\n1,0.2,4,1,Ann\n1,0.7,0,1,"Cy, Di"\n'
    changes = LABELLED | {"spde__parameters": {"skill": {"prior": "normal(0, 0.7)", "by": "team"}}}
    short = {"warmup": 100, "draws": 100}
    Path("e.yaml").write_text(
        yaml.safe_dump(changed(STILL, **changes, observation__values__text=text, sampler__bridge=short))
    )
    cli("bridge", "e.yaml", "-o", "e.h5", "-j", 1)
    rows = csv.DictReader(cli("export", "e.h5", "--residuals", "-o", "-").out.splitlines())
    assert {float(row["value"]): row["team_label"] for row in rows} == {1: "Ann", 7: "'=Bo", 4: "Ann", 0: "Cy, Di"}
