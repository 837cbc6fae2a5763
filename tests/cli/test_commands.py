import json
import math
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, TWO_FIELDS, assert_same_arrays, changed, finish, sample, written

import spdebridge_cli
from spdebridge_cli import Result
from spdebridge_cli.commands import COMMANDS
from spdebridge_cli.config.experiment import Experiment
from spdebridge_cli.scheduling.driver import Options, run_command


def test_one_bad_file_does_not_stop_the_rest(cli):
    outcome = cli("forward", written("a.yaml"), "absent.yaml", written("[b].yaml"), "--json")
    assert outcome.code == 2
    outputs = [json.loads(line)["output"] for line in outcome.out.splitlines()]
    assert outputs == ["runs/a.forward.h5", "runs/[b].forward.h5"]
    assert "absent.yaml: cannot be read" in outcome.err


def test_strict_quiet_and_summary(cli):
    run = cli("bridge", written("[red]a.yaml"), "--strict")
    assert run.code == 3
    assert "runs/[red]a.bridge.h5" in run.out
    assert "Not converged" in run.out
    assert cli("summary", "runs/[red]a.bridge.h5").out == run.out
    quiet = cli("bridge", "[red]a.yaml", "-f", "-q")
    assert (quiet.code, quiet.out) == (0, "")
    assert "Not converged" in quiet.err
    assert cli("bridge", "[red]a.yaml", "-r", "--strict", "--set", "sampler.bridge.draws=3000").code == 0


@pytest.mark.parametrize(
    ("command", "setting", "code", "message"),
    [
        ("forward", "spde.reaction=sqrt(u)", 1, "at t = 0.0833333 (step 1 of 12); spde.reaction is"),
        ("guide", "spde.reaction=sqrt(u)", 1, "all of the first 300 paths failed"),
        ("bridge", "spde.reaction=sqrt(u)", 1, "no path gave a chain its start"),
        ("bridge", "observation=null", 2, "`bridge` needs this section"),
        ("cpm", "observation.noise_sd=0.1", 2, "`cpm` samples L X itself"),
        ("reject-sample", "sampler.reject.modes=extreme", 2, "needs a simulated truth"),
        ("reject-sample", "sampler.reject.modes=[3]", 2, "do not give all these modes"),
        ("forward", "grid={modes: 1e9, horizon: 1, steps: 1e6}", 2, "of memory"),
        ("bridge", "sampler.bridge.draws=1e12", 2, "sampler.bridge.draws: the run would need"),
        ("forward", "spde.initial=log(x - 1)", 2, "spde.initial: is infinite or undefined"),
        ("forward", "spde.noise={kind: spectrum, variance: 2 - j}", 2, "mode 3 is negative"),
        ("forward", "grid.modes", 2, "write dotted.key=value"),
    ],
)
def test_failures_leave_a_message_and_no_result(cli, command, setting, code, message):
    outcome = cli(command, written(), "--set", setting, "-q")
    assert (outcome.code, outcome.out) == (code, "")
    assert message in outcome.err
    assert not list(Path().glob("runs/*"))


def test_the_memory_estimate_counts_a_ladder_that_is_asked_for(cli):
    def needed(tempering):
        big = written(grid={"modes": 100, "horizon": 1, "steps": 100}, sampler__bridge={"tempering": tempering})
        return json.loads(cli("check", big, "--json").out)["memory_bytes"]["bridge"]

    position = 8 * 100 * 100
    assert needed({"levels": 20}) - needed("none") > 4 * 20 * 3 * position  # chains, levels, arrays of a replica


def test_a_run_too_large_for_the_disk_is_refused(cli):
    big = written(grid={"modes": 1000, "horizon": 1, "steps": 1000}, output__paths=10**7, sampler__forward__draws=10**7)
    assert "output.paths: the run would need about 80.1 TB of free disk" in cli("forward", big, "-j", 1).err


@pytest.mark.parametrize("command", ["guide", "reject-sample", "bridge", "cpm"])
def test_samplers_count_the_paths_that_leave_the_domain(cli, command):
    outcome = cli(command, written(spde__reaction="sqrt(1 - u^2)"), "-o", "a.h5", "--json")
    facts = json.loads(outcome.out)
    assert facts.get("blown_up") or facts["divergences"]
    assert "left a formula's domain" in outcome.err
    result = Result("a.h5")
    assert np.abs(result["paths/modes"][:, :, :-1] @ result["paths/basis"]).max() <= 1


def test_extreme_modes_are_the_truths():
    reject = {"draws": 5000, "tolerance": 0.2, "modes": "extreme"}
    result = sample("reject-sample", observation__values="simulate", sampler__reject=reject)
    end = result["truth/modes"][-1]
    assert result.attrs["kept"] >= 10
    assert np.abs(result["paths/modes"][0, :, -1] - end)[:, [end.argmax(), end.argmin()]].max() < 0.2


def test_init_lists_writes_and_never_overwrites(cli):
    listed = cli("init").out
    for path in ROOT.glob("configs/*.yaml"):
        assert path.stem in listed
        assert cli("init", path.stem).code == 0
        assert spdebridge_cli.load(path.name).spec == spdebridge_cli.load(path).spec
    assert cli("init", "rod").code == 2
    assert "did you mean 'allen_cahn'" in cli("init", "alen_cahn").err
    assert "spde" in json.loads(cli("schema").out)["properties"]


@pytest.mark.parametrize("arguments", [["--help"], ["bridge", "well.yaml", "--set", "grid.mdoes=3"]])
def test_help_and_config_errors_import_nothing_heavy(arguments):
    written()
    err = finish(*arguments, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})[2]
    imported = {line.split("|")[-1].strip().split(".")[0] for line in err.splitlines()}
    assert "typer" in imported
    assert not imported & {"numba", "scipy", "matplotlib", "sympy", "h5py"}


def test_a_later_run_compiles_nothing_whatever_its_formula():
    sample("bridge")
    sample("forward")
    script = """
import spdebridge_cli as sb
from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    for command in ("forward", "bridge"):
        sb.run(command, "well.yaml")
print(len(compiled.buffer))
"""
    written(spde__reaction="0.3 * cos(u)", grid__points=11)
    assert subprocess.check_output([sys.executable, "-W", "ignore", "-c", script]) == b"0\n"


def test_python_and_the_command_line_give_the_same_result(cli):
    cli("bridge", written(), "-o", "a.h5", "--set", "spde.initial={modes: [1, 2]}")
    experiment = spdebridge_cli.load(changed(), {"spde.initial": {"modes": np.array([1.0, 2.0])}})
    with pytest.warns(UserWarning, match="Not converged"):
        result = spdebridge_cli.run("bridge", experiment)
    assert_same_arrays(result.path, "a.h5")
    gappy = spdebridge_cli.load(experiment, {"observation.values": np.array([np.nan, 1])})
    assert "[null, 1.0]" in gappy.to_yaml()
    assert spdebridge_cli.summary("a.h5")["draws"] == 100
    with pytest.raises(spdebridge_cli.InputError, match="did you mean 'bridge'"):
        spdebridge_cli.run("brige", experiment)


@pytest.mark.parametrize(("long_run", "count"), [(math.inf, 1), (0, 2)])
def test_warnings_come_before_the_sampling_and_again_only_after_a_long_run(cli, monkeypatch, long_run, count):
    monkeypatch.setattr("spdebridge_cli.cli.sampling.LONG_RUN", long_run)
    monkeypatch.setattr(Experiment, "warnings", lambda *_: ["mind the gap"])
    outcome = cli("forward", written(), "--json")
    assert outcome.err.startswith("warning: mind the gap\nforward well.yaml: 0%")
    assert outcome.err.count("mind the gap") == count
    assert json.loads(outcome.out)["warnings"][0] == "mind the gap"
    assert cli("forward", "well.yaml", "--resume").err.count("mind the gap") == 1
    with pytest.warns(UserWarning, match="mind the gap") as caught:
        spdebridge_cli.run("forward", "well.yaml", force=True)
    assert [warning.filename for warning in caught] == [__file__] * len(caught)


def test_a_result_never_replaces_an_experiment_file(cli):
    before = Path(written()).read_bytes()
    assert "cannot hold a result" in cli("forward", "well.yaml", "-o", "well.yaml", "--force").err
    assert Path("well.yaml").read_bytes() == before


def test_progress_names_the_stage_that_the_run_is_in():
    seen, experiment = [], spdebridge_cli.load(TWO_FIELDS)
    run_command(COMMANDS["bridge"], experiment, Options(Path("a.h5"), workers=1), seen.append)
    stages = [*dict.fromkeys(progress.note.split(",")[0] for progress in seen)]
    assert stages[:2] == ["preparing the sampler", "warm-up"]


@pytest.mark.parametrize(("reaction", "reason"), [(0, "as F = 0"), ("1 - u", "as F is affine"), ("u * (1 - u)", None)])
def test_a_guide_is_called_exact_only_if_the_drift_makes_it_so(cli, reaction, reason):
    quiet = {"spde__noise__sigma": 0, "observation__noise_sd": 0.1, "sampler__bridge": {"warmup": 10, "draws": 10}}
    row = re.search(r"guide .*", cli("bridge", written(spde__reaction=reaction, **quiet)).out)[0]
    assert reason in row if reason else "as F" not in row


@pytest.mark.parametrize("command", [[], ["bridge"], ["init"], ["check"], ["summary"], ["plot"], ["export"]])
def test_help_shows_no_python_types(cli, command):
    text = cli(*command, "--help").out
    assert "--help" in text
    assert not re.search(r"<\w.*>", text)


def test_a_name_cannot_send_codes_to_the_terminal(cli):
    outcome = cli("forward", "red\x1b[31m.yaml")
    assert "red?[31m.yaml" in outcome.err
