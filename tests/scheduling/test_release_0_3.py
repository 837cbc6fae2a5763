"""What release 0.3.0 wrote opens, and goes on."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import LIMIT, ROOT, arrays, mean_and_error

from spdebridge_cli import Result


@pytest.fixture(autouse=True)
def _copied(tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/format3", tmp_path, dirs_exist_ok=True)


@pytest.mark.parametrize("command", ["forward", "guide", "bridge", "filter"])
def test_results_open_and_their_arrays_are_still_written(cli, command):
    old = Result(f"{command}.h5")
    assert old.attrs["spdebridge_version"] == "0.3.0"
    assert json.loads(cli("summary", old.path, "--json").out)["command"] == command
    assert f"{command}.heatmaps.png" in cli("plot", old.path).out
    assert cli("export", old.path).code == 0
    Path("stored.yaml").write_text(old.attrs["config"], encoding="utf-8")
    assert cli(command, "stored.yaml", "-o", "new.h5", "-j", "1").code == 0
    new = arrays("new.h5")
    assert {name: np.ndim(new[name]) for name in arrays(old.path)} == {
        n: np.ndim(v) for n, v in arrays(old.path).items()
    }


def test_results_compare(cli):
    outcome = cli("compare", "guide.h5", "filter.h5", "bridge.h5")
    assert outcome.code == 0 and "filter.h5" in outcome.out


def test_a_filter_takes_new_rows(cli):
    before, table = Result("filter.h5")["filtering/log_score"], Path("counts.csv")
    table.write_text(table.read_text() + "1,0.9,12\n1.25,0.4,6\n")
    for flags in (["-o", "filter.h5", "--resume"], ["-o", "fresh.h5"]):
        assert cli("filter", "counts.yaml", "--set", "grid.horizon=1.5", "-j", "1", *flags).code == 0
    resumed, fresh = Result("filter.h5"), Result("fresh.h5")
    np.testing.assert_array_equal(resumed["filtering/log_score"][:-2], before)
    error = np.hypot(resumed.attrs["log_evidence_se"], fresh.attrs["log_evidence_se"])
    assert abs(resumed.attrs["log_evidence"] - fresh.attrs["log_evidence"]) < LIMIT * error < 1


def test_a_filter_refuses_new_rows_at_its_last_time(cli):
    Path("counts.csv").write_text(Path("counts.csv").read_text() + "0.75,0.9,12\n")
    outcome = cli("filter", "counts.yaml", "-o", "filter.h5", "--resume")
    assert outcome.code == 2 and "new rows at the last time" in outcome.err


def test_chains_go_on(cli):
    before = Result("bridge.h5")["posterior/source"]
    for flags in (["-o", "bridge.h5", "--resume"], ["-o", "fresh.h5"]):
        assert cli("bridge", "unknown.yaml", "--set", "sampler.bridge.draws=600", "-j", "1", *flags).code == 0
    resumed, fresh = (Result(name)["posterior/source"] for name in ("bridge.h5", "fresh.h5"))
    np.testing.assert_array_equal(resumed[:, :10], before)
    (first, first_error), (second, second_error) = map(mean_and_error, (resumed, fresh))
    assert abs(first - second) < LIMIT * np.hypot(first_error, second_error) < 0.5
