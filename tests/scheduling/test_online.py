"""A filter as data come in, and with the unknowns of a fit."""

import csv
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_same_arrays, changed, finish, sample

from spdebridge_cli import InputError, summary
from spdebridge_cli.commands import report_of
from spdebridge_cli.figures.gallery import draw_all
from spdebridge_cli.reports.comparison import compare
from spdebridge_cli.samplers.filtering.filter import Filter
from spdebridge_cli.scheduling.run import Run

pytestmark = pytest.mark.usefixtures("unchecked_grid")

ROWS = ["0.5,0.4,-0.3", "0.5,1.5,0.1", "1,1.5,0.6", "1.5,0.4,0.9", "2,0.4,0.4", "2,0.9,1.1", "2.5,1.5,0.8"]
TRACK = {
    "seed": 1,
    "spde": {
        "domain": {"length": 2, "boundary": "neumann"},
        "diffusivity": 0.1,
        "reaction": "u - u^3 + 0.3 * t",
        "noise": {"kind": "spectrum", "variance": "0.4 / j^2"},
        "initial_noise": {"kind": "spectrum", "variance": "0.2 / j^2"},
    },
    "grid": {"modes": 4, "horizon": 3, "dt": 0.125},
    "observation": {"operator": {"kind": "points"}, "noise_sd": 0.1, "values": {"file": "rows.csv", "value": "value"}},
    "sampler": {"filter": {"particles": 60, "lag": 1}},
    "output": {"paths": 5},
}
ONLINE = {"output": Path("online.h5"), "resume": True}


def table(rows):
    Path("rows.csv").write_text("\n".join(["time,x,value", *rows]))


def test_appended_rows_give_the_result_of_one_run_and_only_they_are_filtered(monkeypatch):
    table(ROWS)
    whole = sample("filter", TRACK)
    table(ROWS[:4])
    sample("filter", TRACK, ONLINE, grid__horizon=2)
    table(ROWS)  # with a new sensor
    assimilate, seen = Filter.assimilate, []
    monkeypatch.setattr(Filter, "assimilate", lambda self, state: seen.append(state.done) or assimilate(self, state))
    online = sample("filter", TRACK, ONLINE)
    assert seen == [3, 4] and online.attrs["log_evidence"] == whole.attrs["log_evidence"]
    assert_same_arrays(whole.path, online.path)


LIKELIHOODS = {
    "normal": {"noise_sd": 0.3, "values": {"sd": "effort"}},
    "counts": {"likelihood": "poisson(effort * exp(u))", "values": {"covariates": {"effort": "effort"}}},
    "mixed": {"likelihood": {"a": "student_t(4, u, 0.5)", "b": "poisson(exp(u))"}, "values": {"field": "kind"}},
}


@settings(max_examples=6)
@given(st.sampled_from(list(LIKELIHOODS)), st.integers(0, 2**32))
def test_however_a_table_is_split_or_ordered_the_result_is_that_of_one_run(kind, seed):
    rng, keys = np.random.default_rng(seed), LIKELIHOODS[kind]
    # Early rows share a few places and values, and later ones bring so many places that the sensors count as moving.
    early = [(t, rng.choice([0.4, 1.5]), "a") for t in np.sort(rng.choice([0.25, 0.5, 0.75], 7))]
    late = [(t, round(rng.uniform(0, 2), 2), rng.choice(["a", "b"])) for t in np.arange(1, 3, 0.125)]
    rows = np.array([f"{t},{x},{name},{rng.integers(1, 3)},{rng.integers(2)}" for t, x, name in early + late])
    base = changed(
        TRACK, observation=keys | {"operator": {"kind": "points"}}, sampler__filter__lag=int(rng.integers(3))
    )
    base["observation"]["values"] |= {"file": "rows.csv", "value": "value"}

    def run(rows, **options):
        Path("rows.csv").write_text("\n".join(["time,x,kind,effort,value", *rows]))
        return sample("filter", base, options)

    for count in sorted(rng.integers(1, [len(early), len(rows)])):
        run(rng.permutation(rows[:count]), output=Path(f"{kind}{seed}.h5"), resume=True)
    shuffled = rng.permutation(rows)
    online, whole = run(shuffled, output=Path(f"{kind}{seed}.h5"), resume=True), run(shuffled)
    for name in ("filtering/log_score", "summary/mean", "summary/sd", "paths/modes", "predictive/median"):
        np.testing.assert_allclose(online[name], whole[name], rtol=1e-9, err_msg=name)
    assert run(rows).attrs["log_evidence"] == pytest.approx(whole.attrs["log_evidence"], rel=1e-9)


def test_workers_and_a_crash_change_nothing(monkeypatch):
    table(ROWS)
    monkeypatch.setattr("spdebridge_cli.samplers.filtering.filter.CELLS_PER_TASK", 1000)
    whole, checkpoint = sample("filter", TRACK, {"workers": 2}), Run.checkpoint

    def crash(run):
        checkpoint(run)
        if run.job.filtered.done == 3:
            so_far = run.publish(Path("so_far.h5"))
            assert "Interrupted" in summary(so_far)["verdict"] and np.isnan(so_far["summary/mean"][13:]).all()
            assert draw_all({so_far: report_of(so_far)}, Path(), "png", print)
            raise KeyError

    with monkeypatch.context() as patch, pytest.raises(KeyError):
        patch.setattr(Run, "checkpoint", crash)
        sample("filter", TRACK, ONLINE, output__checkpoint_seconds=1e-9)
    assert_same_arrays(whole.path, sample("filter", TRACK, ONLINE).path)


@pytest.mark.parametrize(
    ("rows", "overrides", "message"),
    [
        ([*ROWS[:2], "1,1.5,0.7", *ROWS[3:]], {}, r"time 1, x = 1\.5, was 0\.6 and is now 0\.7"),
        ([*ROWS[:4], "0.75,0.4,0"], {}, r"time 0\.75, x = 0\.4, was missing"),
        (ROWS[1:], {}, r"time 0\.5, x = 0\.4, was -0\.3 and is now missing"),
        (ROWS, {"grid": {"modes": 4, "horizon": 4, "steps": 24}}, "changes the run's dt; give 32"),
        (ROWS, {"observation__noise_sd": 0.2}, "noise_sd: was 0.1"),
    ],
)
def test_a_change_to_the_past_is_refused_by_name(rows, overrides, message):
    table(ROWS[:4])
    before = sample("filter", TRACK, ONLINE).path.read_bytes()
    table(rows)
    with pytest.raises(InputError, match=message):
        sample("filter", TRACK, ONLINE, **overrides)
    assert ONLINE["output"].read_bytes() == before


def test_dates_and_a_forcing_table_may_grow():
    def run(days, first=0):
        Path("rows.csv").write_text("time,x,value\n" + "".join(f"2024-03-0{day},1,0.{day}\n" for day in range(2, days)))
        grid = {"modes": 4, "unit": "day", "start": "2024-03-01", "horizon": f"2024-03-0{days}", "dt": 0.125}
        rain = {"every": 1, "value": [first, *range(1, days)]}
        keys = {"spde__tables": {"rain": rain}, "spde__reaction": "rain(t) / 9 - u", "output__paths": 0}
        return sample("filter", TRACK, ONLINE, grid=grid, **keys)

    before = run(4)["filtering/log_score"]
    np.testing.assert_array_equal(run(6)["filtering/log_score"][:-2], before)
    with pytest.raises(InputError, match=r"spde\.tables\.rain: has changed"):
        run(7, first=1)


def test_chosen_steps_stay_when_the_horizon_moves_on():
    table(ROWS[:4])
    first = sample("filter", TRACK, ONLINE, grid={"horizon": 1.5})["summary/time"]
    table(ROWS)
    later = sample("filter", TRACK, ONLINE, grid={"horizon": 3})["summary/time"]
    np.testing.assert_array_equal(later[: len(first)], first)
    assert sample("filter", TRACK, ONLINE, grid={"horizon": 3.0001})["summary/time"][-1] == 3.0001
    with pytest.raises(InputError, match="do not fit the run"):
        sample("filter", TRACK, ONLINE, grid={"horizon": 2})


@pytest.mark.parametrize("lag", [0, 2])
def test_a_row_at_any_later_time_gives_the_result_of_one_run_on_those_steps(lag):
    base = changed(TRACK, grid={"modes": 4, "horizon": 3}, sampler__filter__lag=lag)
    table(ROWS[:4])
    sample("filter", base, ONLINE)
    table([*ROWS[:4], "1.5003,0.9,0.7", "2.71828,0.4,0.2"])
    online = sample("filter", base, ONLINE)
    assert {1.5, 1.5003, 2.71828} <= {*online["summary/time"]}
    whole = sample("filter", base, grid__times=online["summary/time"].tolist())
    assert_same_arrays(whole.path, online.path)


def test_given_times_may_only_change_after_the_last_value():
    table(ROWS[:3])
    base = changed(TRACK, grid={"modes": 4, "times": [0, 0.2, 0.5, 0.7, 1, 1.2]})
    sample("filter", base, ONLINE)
    assert len(sample("filter", base, ONLINE, grid__times=[0, 0.2, 0.5, 0.7, 1, 1.1, 1.3])["summary/time"]) == 7
    with pytest.raises(InputError, match="changes the run's steps before 1;"):
        sample("filter", base, ONLINE, grid__times=[0, 0.25, 0.5, 0.7, 1, 1.1, 1.3])


def test_unknowns_come_from_a_fit():
    table(ROWS)
    parameters = {"source": "normal(0, 1)", "offset": {"prior": "normal(0, 0.1)", "by": "sensor"}}
    base = changed(TRACK, spde__parameters=parameters, spde__reaction="source - u", sampler__chains=2)
    base = changed(base, observation__noise_sd=None, observation__likelihood="normal(u + offset, 0.2)")
    with pytest.raises(InputError, match=r"sampler\.filter\.unknowns=RESULT"):
        sample("filter", base)
    fit = sample("bridge", base, sampler__bridge={"warmup": 100, "until": {}, "draws": 9000, "evidence": "full"})
    result = sample("filter", base, sampler__filter__unknowns=str(fit.path))
    source, offsets = np.median(fit["posterior/source"]), np.median(fit["posterior/offset"], axis=(0, 1)).tolist()
    assert summary(result)["fitted"]["source"] == source
    assert "Not a fair comparison" in compare([(own, report_of(own)) for own in (fit, result)]).verdict
    likelihood = "normal(u + where(x < 0.5, {}, where(x < 1, {}, {})), 0.2)".format(*offsets)
    by_hand = sample("filter", base, spde__parameters={"source": float(source)}, observation__likelihood=likelihood)
    assert result.attrs["log_evidence"] == pytest.approx(by_hand.attrs["log_evidence"])
    for unknowns, message in [
        ("nowhere.h5", "cannot be read"),
        (str(result.path), "no posterior"),
        ({"source": 1}, "no value for offset"),
    ]:
        with pytest.raises(InputError, match=message):
            sample("filter", base, sampler__filter__unknowns=unknowns)


def test_figures_and_the_export_show_the_predictions():
    table(ROWS)
    result = sample("filter", TRACK)
    names = {path.stem.partition(".")[2] for path in draw_all({result: report_of(result)}, Path(), "png", print)}
    assert names == {"heatmaps", "states", "sensors", "predictions", "particles"}
    rows = list(csv.DictReader(finish("export", result.path, "--residuals", "-o", "-")[1].splitlines()))
    assert [float(row["value"]) for row in rows] == [float(row.split(",")[2]) for row in ROWS]
    assert all(float(row["low"]) < float(row["median"]) < float(row["high"]) for row in rows)
    assert sum(float(row["log_score"]) for row in rows) == pytest.approx(np.nansum(result["predictive/log_score"]))
