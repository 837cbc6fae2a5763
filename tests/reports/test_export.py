import csv
from pathlib import Path

import numpy as np
import pytest
from support import TWO_FIELDS, sample
from tabled import JANUARY, tabled

from spdebridge_cli.storage import field

PLATE = {"spde__domain__length": [2, 1], "grid__modes": [3, 2], "grid__points": None}


def columns(cli, result, *flags):
    outcome = cli("export", result.path, *flags)
    assert outcome.code == 0
    with Path(outcome.out.strip()).open(encoding="utf-8", newline="") as file:
        return {name: cells for name, *cells in zip(*csv.reader(file), strict=True)}


def numbers(cells):
    return np.array([float(cell or "nan") for cell in cells])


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


def test_fields_are_named_and_times_dated(cli, monkeypatch):
    monkeypatch.setattr(field, "NUMBERS_PER_READ", 1000)
    result = sample("bridge", TWO_FIELDS, grid__start="2024-02-29T23:30+01:00", grid__unit="hour")
    table = columns(cli, result)
    assert list(table) == ["time", "date", "field", "x", "mean", "sd", "q5", "q50", "q95", "truth"]
    assert table["field"] == (["u"] * 9 + ["η"] * 9) * 13
    assert table["date"][18::108] == ["2024-02-29 23:35:00+01:00", "2024-03-01 00:05:00+01:00"]
    fields, truth = (result[f"{group}/modes"] @ result["paths/basis"] for group in ("paths", "truth"))
    expected = {"mean": result["summary/mean"], "q50": np.median(fields, axis=(0, 1)), "truth": truth}
    for name, values in expected.items():
        np.testing.assert_allclose(numbers(table[name]), values.ravel(), atol=1e-12)


@pytest.mark.parametrize(("command", "group"), [("bridge", "posterior"), ("forward", "prior")])
def test_the_draws_of_the_unknowns(cli, command, group):
    result = sample(command, TWO_FIELDS)
    table = columns(cli, result, "--unknowns")
    assert list(table) == ["chain", "draw", "D", "λ"]
    chain, draw = (numbers(table[name]).astype(int) for name in ("chain", "draw"))
    assert len(chain) == result[f"{group}/λ"].size
    np.testing.assert_allclose(numbers(table["λ"]), result[f"{group}/λ"][chain, draw], rtol=1e-14)


def test_residuals_come_with_their_data_and_headings_stay_text(cli):
    text = 'time,=1+1,"Fühler, tief"\n2024-01-02 00:10,1,2\n2024-01-03,,4\n'
    sampler = {"bridge": {"warmup": 20, "draws": 20}}
    table = columns(cli, sample("bridge", tabled(text, sampler=sampler, **JANUARY)), "--residuals")
    assert table["heading"] == ["'=1+1", "Fühler, tief", "Fühler, tief"]
    assert table["date"] == ["2024-01-02 00:10:00"] * 2 + ["2024-01-03 00:00:00"]
    assert (table["x"], table["value"]) == (["0.3", "0.7", "0.7"], ["1", "2", "4"])
    value, fitted, sd, residual = (numbers(table[name]) for name in ("value", "fitted", "sd", "residual"))
    np.testing.assert_allclose(residual, (value - fitted) / sd, atol=1e-10)


def test_a_table_that_the_result_lacks_is_refused(cli):
    path = sample("bridge").path
    causes = {
        "--unknowns": "has no unknowns",
        "--residuals": "has no residuals",
        "--unknowns --residuals": "one by one",
    }
    for flags, cause in causes.items():
        outcome = cli("export", path, "-o", "new/a.csv", *flags.split())
        assert outcome.code == 2
        assert cause in outcome.err
    assert not Path("new").exists()


def test_not_even_force_writes_a_table_over_its_own_result(cli):
    path = sample("forward").path
    before = path.read_bytes()
    assert cli("export", path, "-o", path, "--force").code == 2
    assert path.read_bytes() == before
