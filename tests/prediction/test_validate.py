"""`validate` against exact predictive laws, and under workers and checkpoints."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pond import MEASURED, POND, SD, cosines, moments
from scipy import stats
from support import LIMIT, assert_same_arrays, changed, sample, written

import spdebridge_cli as sb
from spdebridge_cli import InputError
from spdebridge_cli.commands import COMMANDS
from spdebridge_cli.diagnostics.scores import coverage, log_scores, mean_with_error
from spdebridge_cli.scheduling.driver import Options, run_command
from spdebridge_cli.storage.predictions import rows_of

BRIEF = {"chains": 2, "bridge": {"warmup": 30, "draws": 30}}
TABLE = pd.DataFrame(MEASURED, columns=["time", "x", "value"]).assign(crew=[*"abc", *"bca", *"aab"])
LONG = changed(POND, observation={"operator": {"kind": "points"}, "noise_sd": SD, "values": TABLE})


def assert_predicts(rows, mean, sd):
    """Within the errors of 400 effective draws; that of a mean of densities is larger in the tails."""
    assert (np.abs(rows["mean"] - mean) < LIMIT * sd / 20).all()
    z = (rows["value"] - mean) / (sd := np.hypot(sd, SD))
    assert (np.abs(rows["log_score"] - stats.norm.logpdf(z) + np.log(sd)) < LIMIT * (0.06 + z**2 / 20)).all()


@pytest.mark.parametrize(
    ("by", "kept", "quick"),
    [
        ("sensor", "x != @row.x", False),
        ("time", "time != @row.time", True),
        ("future", "time < @row.time", True),
        ("crew", "crew != @row.crew", True),
    ],
)
def test_each_value_is_predicted_from_the_rest(by, kept, quick):
    result = sample("validate", LONG, sampler__validate={"by": by}, sampler__bridge__quick=quick)
    rows, exact = rows_of(result), []
    for t, x in zip(rows["time"], rows["x"], strict=True):
        row = TABLE[(TABLE.time == t) & (TABLE.x == x)].iloc[0]
        exact.append(moments([row.time], cosines([x]), TABLE.query(kept).to_numpy()[:, :3].astype(float)))
    assert_predicts(rows, *np.array(exact)[..., 0].T)
    assert len(rows["time"]) == (6 if by == "future" else 9)
    assert result.attrs["mean_log_score"] == pytest.approx(rows["log_score"].mean())


def test_a_left_out_experiment_and_label_come_from_their_priors():
    parameters = {"feed": {"prior": "normal(0.3, 0.2)", "by": "experiment"}, "later": 1}
    parameters |= {"offset": {"prior": "normal(0, 0.1)", "by": "sensor"}, "shared": "normal(0, 1e-6)"}
    keys = {"observation__noise_sd": None, "observation__likelihood": f"normal(u + offset + shared, {SD})"}
    layers = {"a": {}, "b": {"observation": {"operator": {"at": [0.2, 0.5, 0.9]}}}}
    rows = rows_of(
        sample(
            "validate",
            POND,
            spde__parameters=parameters,
            experiments=layers,
            sampler__validate={"by": "experiment"},
            **keys,
        )
    )
    mean, sd = moments(rows["time"], cosines(rows["x"]), MEASURED[:0])
    assert_predicts(rows, mean, np.hypot(sd, 0.1))
    assert (rows["fold"] == rows["experiment"]).all()


def test_workers_and_checkpoints_change_nothing():
    data = changed(POND, sampler=BRIEF, output__checkpoint_seconds=1e-9, output__paths=20)
    whole, options = sample("validate", data), Options(Path("cut.h5"), resume=True, workers=1)

    def stop_in_the_second_fold(progress):
        if progress.note.startswith("1 of") and progress.done > 2200:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_command(COMMANDS["validate"], sb.load(data), options, stop_in_the_second_fold)
    assert_same_arrays(
        whole.path, sample("validate", data, {"output": Path("cut.h5"), "resume": True, "workers": 2}).path
    )
    assert not sb.summary(whole)["trusted"] and "Raise sampler.bridge.draws" in sb.summary(whole)["verdict"]


def test_results_are_ranked_by_paired_differences(cli):
    written(base=POND)
    cli("validate", "well.yaml", "--quick", "-o", "good.h5")
    cli("validate", "well.yaml", "--quick", "-o", "vague.h5", "--set", "observation.noise_sd=1")
    cli("validate", "well.yaml", "--quick", "-o", "times.h5", "--set", "sampler.validate.by=time")
    best, other = json.loads(cli("compare", "vague.h5", "good.h5", "--json").out)["results"]
    gaps = sb.Result("vague.h5")["rows/log_score"] - sb.Result("good.h5")["rows/log_score"]
    assert best["output"] == "good.h5" and other["difference"] == pytest.approx(gaps.mean())
    assert "good.h5 predicts better" in cli("compare", "vague.h5", "good.h5").out
    assert "has other folds" in cli("compare", "times.h5", "good.h5").err
    assert cli("export", "good.h5", "--predictions", "-o", "-").out.startswith("fold,time,x,value,mean,new_q5")


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"by": "experiment"}, "all values have the same"), ({"by": "crew"}, "has no table"), ({"folds": 1}, "give 2")],
)
def test_folds_that_cannot_be_made(keys, message):
    with pytest.raises(InputError, match=message):
        sample("validate", POND, sampler__validate=keys)


def test_a_narrow_error_gets_a_sound_log_score():
    rng, values = np.random.default_rng(0), np.linspace(-2, 2, 50)
    new = rng.standard_normal((400, 50))
    found = log_scores(values, new, stats.norm.logpdf(values, new, 1e-4), np.ones(50, bool), np.zeros(50, bool))
    assert (np.abs(found - stats.norm.logpdf(values)) < LIMIT * (1 + values**2) / 28).all()


def test_counts_are_covered_nine_times_in_ten():
    rng = np.random.default_rng(0)
    share, error = mean_with_error(coverage(rng.poisson(0.7, 20_000), rng.poisson(0.7, (50, 20_000))))
    assert abs(share - 0.9) < LIMIT * error


def test_the_error_of_a_score_counts_what_a_fold_shares():
    rng, groups = np.random.default_rng(0), np.arange(1000) % 10
    found = np.array([mean_with_error(rng.standard_normal(10)[groups], groups) for _ in range(400)])
    assert abs(np.mean(found[:, 1] ** 2) / 0.1 - 1) < LIMIT * np.sqrt(2 / 9 / 400)
