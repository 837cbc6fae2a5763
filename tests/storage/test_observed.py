"""From a table to the result, for sensors that repeat or move, in the user's own times."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray
import yaml
from scipy import stats
from support import assert_same_arrays, sample
from tabled import UNPLACED, tabled

from spdebridge_cli import InputError

pytestmark = pytest.mark.usefixtures("unchecked_grid")

NUMPY = {"backend": "numpy"}
MOVING = np.array(
    [(t / 2, (t + i / 3) / 10, np.sin(t + i), 0.2 + i / 10) for t in range(1, 9) for i in range(1 + t % 2)]
)
REPEATED = np.array([(1, 0.2, 0.5, 0.3), (1, 0.2, 0.1, 0.2), (1, 0.9, -1, 0), (3, 0.9, 0.4, 0.5)])


def long(rows, **overrides):
    text = "time,x,value,sd\n" + "".join(",".join(map(repr, row)) + "\n" for row in rows.tolist())
    return tabled(text, {"sd": "sd"}, **UNPLACED | overrides)


def modes_at(x):
    return np.cos(np.pi * np.outer(x, np.arange(4))) * np.sqrt([1, 2, 2, 2])


@pytest.mark.parametrize("rows", [MOVING, REPEATED], ids=["moving", "repeated"])
def test_the_density_of_a_long_table_is_that_of_its_gaussian(rows):
    t, x, y, sd = rows.T
    a = 0.1 * (np.pi * np.arange(4)) ** 2 + 0.5
    first, apart = np.minimum.outer(t, t)[..., None], np.abs(np.subtract.outer(t, t))[..., None]
    by_mode = np.exp(-a * apart) * -np.expm1(-2 * a * first) / (2 * a)
    covariance = np.einsum("ij,kj,ikj->ik", modes_at(x), modes_at(x), by_mode) + np.diag(sd**2 + 0.1**2)
    result = sample("guide", long(rows, spde__damping=0.5), NUMPY)
    assert result.attrs["log_evidence"] == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(y))
    present = ~np.isnan(result["observed_data/y"])
    assert result["observed_data/y"][present].tolist() == y.tolist()
    assert result["constant_data/site_x"][result["constant_data/value_site"][present] - 1].tolist() == x.tolist()
    np.testing.assert_allclose(result["constant_data/value_sd"][present], np.hypot(sd, 0.1))


def misses(result, rows):
    """Of each stored path, at each of the table's rows."""
    t, x, y, _ = rows.T
    return np.einsum("dij,ij->di", result["paths/modes"][0][:, np.rint(4 * t).astype(int)], modes_at(x)) - y


@pytest.mark.parametrize("rows", [MOVING, REPEATED], ids=["moving", "repeated"])
def test_forward_and_rejection_read_each_value_at_its_own_place(rows):
    forward = sample("forward", long(rows), NUMPY)
    present = ~np.isnan(forward["observed_data/y"])
    np.testing.assert_allclose(forward["prior/y"][0][:, present] - rows[:, 2], misses(forward, rows), atol=1e-12)
    everything = sample("reject-sample", long(rows, sampler={"reject": {"draws": 60, "tolerance": 1e9}}), NUMPY)
    distance = np.abs(misses(everything, rows)).max(axis=1)
    half = sample(
        "reject-sample", long(rows, sampler={"reject": {"draws": 60, "tolerance": np.median(distance)}}), NUMPY
    )
    assert half["kept/draw"].tolist() == np.flatnonzero(distance < np.median(distance)).tolist()


def test_commands_refuse_what_has_no_meaning_for_them():
    track = np.array([(1 + i // 10 / 4, i / 100, 0, 0) for i in range(60)])
    with pytest.raises(InputError, match="at most 50 values from moving sensors"):
        sample("reject-sample", long(track))
    with pytest.raises(InputError, match="at time 1: there are 10 exact values but only 4 modes"):
        sample("guide", long(track, observation__noise_sd=0))
    with pytest.raises(InputError, match=r"observation\.values\.sd: `cpm` samples L X itself"):
        sample("cpm", long(REPEATED[:2], observation__noise_sd=0))


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
def test_xarray_shows_the_dates_positions_and_headings(engine):
    grid = {"modes": 4, "start": "2024-03-01 06:00", "horizon": 12, "unit": "hour", "dt": "1/60"}
    data = tabled("time,Fühler,b\n2024-03-01 06:10,1,2\n2024-03-01 07:00:20,3,\n", grid=grid, spde__domain__origin=0.25)
    result = sample("forward", data, NUMPY)
    assert (result.attrs["time_start"], result.attrs["time_unit"]) == ("2024-03-01T06:00:00", "hour")
    np.testing.assert_allclose(result["observed_data/time"], [1 / 6, 1], rtol=1e-15)
    minutes = np.datetime64("2024-03-01T06:00") + np.arange(721)
    with xarray.open_datatree(result.path, engine=engine) as tree:
        np.testing.assert_array_equal(tree["summary/time"], minutes)
        np.testing.assert_array_equal(tree["prior/time"], minutes[[10, 60]])
        assert tree["constant_data/value_time"].values[1, 0] == np.datetime64("2024-03-01T07:00:20")
        assert tree["constant_data/heading"].values.tolist() == ["Fühler", "b"]
        assert tree["summary/x"].values.tolist() == [0.375, 0.625, 0.875, 1.125]


def test_xarray_shows_years_and_time_zones_as_dates():
    grid = {"modes": 4, "start": "2000-01-01T01:00+01:00", "horizon": 4, "unit": "year", "steps": 2}
    result = sample("forward", tabled("time,a,b\n4,1,2\n", grid=grid), NUMPY)
    assert result["summary/time"].tolist() == [0, 2, 4]
    with xarray.open_datatree(result.path, engine="h5netcdf") as tree:
        assert tree["summary/time"].values[-1] == np.datetime64("2004-01-01")


def test_a_long_table_resumes_plots_and_runs_again_from_its_result(cli):
    data, options = long(MOVING), NUMPY | {"output": Path("a.h5")}
    first = sample("guide", data, options)
    Path("again.yaml").write_text(first.attrs["config"])
    assert cli("guide", "again.yaml", "-o", "b.h5", "--backend", "numpy", "-j", 1).code == 0
    assert_same_arrays("a.h5", "b.h5")
    assert "states" in cli("plot", "a.h5").out
    assert sample("guide", data, options | {"resume": True}, sampler__guide__draws=30).attrs["draws"] == 30
    with pytest.raises(InputError, match=r"observation\.values.* change it back"):
        sample("guide", long(MOVING * [1, 1, 1 + 1e-15, 1]), options | {"resume": True}, sampler__guide__draws=40)


def test_check_shows_how_it_read_each_table(cli):
    text = "Day,[red]note,Depth,A,B\n1,,0.3,1,\n1,,0.7,2,3\n2.1,,0.3,4,5\n9,,0.3,6,7\n"
    data = tabled(text, {"time": "day", "x": 3, "value": ["A", "B"], "trim": True}, **UNPLACED)
    Path("a.yaml").write_text(yaml.safe_dump(data))
    [table] = json.loads(cli("check", "a.yaml", "--json").out)["tables"]
    assert (table["source"], table["rows"], table["span"]) == ("data.csv", 4, [1, 2.1])
    assert table["columns"] == {"time": ["Day"], "x": ["Depth"], "value": ["A", "B"]}
    counts = {"times": 2, "sensors": 2, "values": 5, "missing": 1, "dropped_rows": 1, "rounded_times": 0}
    assert table["counts"] == counts | {"moved_times": 1}
    outcome = cli("check", "a.yaml")
    assert "rows 4, times 2, sensors 2, values 5, missing 1" in outcome.out and "[red]note" in outcome.out
    assert "1 of 2 times are off the grid" in outcome.err


def test_headings_do_not_stand_in_the_way_of_resuming():
    options = NUMPY | {"output": Path("a.h5")}
    sample("guide", tabled(None, observation__times=[1], observation__values=[2, 3]), options)
    longer = sample("guide", tabled("time,a,b\n1,2,3\n"), options | {"resume": True}, sampler__guide__draws=30)
    assert longer.attrs["draws"] == 30
