from pathlib import Path

import numpy as np
import pytest
from support import changed, sample
from tabled import JANUARY, checked

from spdebridge_cli import InputError


def curve(given, text=None, **overrides):
    if text:
        Path("air.csv").write_text(text)
        given = {"file": "air.csv", **given}
    air = checked(changed(spde__tables={"air": given}, **overrides)).spec.spde.tables["air"]
    return air.knots.tolist(), air.values.tolist()


@pytest.mark.parametrize(
    ("given", "text"),
    [
        ({"time": [2, 0, 1], "value": [5, 3.5, None]}, None),
        ({"x": [2, 0], "value": [5, 3.5]}, None),
        ({"every": 1, "value": [3.5, None, 5]}, None),
        ({"time": "day", "value": "air"}, "day,air,wind\n2,5,calm\n0,3.5,\n1,NA,7\n"),
        ({"x": "depth", "value": 2}, "depth T\n0 3.5\n2 5\nNA NA\n"),
        ({"every": 2, "value": "air"}, "air\n3,5\n5\n"),
        ({"every": 2, "value": 1}, "3.5\n5\n"),
        ({}, "time,value\n0,3.5\n2,5\n"),
    ],
)
def test_rows_are_sorted_and_gaps_dropped(given, text):
    assert curve(given, text) == ([0, 2], [3.5, 5])


def test_every_counts_from_zero_whatever_the_start():
    grid = {"modes": 4, "start": 130, "horizon": 131, "steps": 2}
    assert curve({"every": 0.1, "value": 1}, "7\n8\n9\n6\n", grid=grid)[0] == [0, 0.1, 0.2, 0.3]


def test_dates_become_model_time():
    assert curve({}, "time,value\n31 Dec 2023,1\n2024-01-02 12:00,2\n", **JANUARY)[0] == [-1, 1.5]


def test_a_table_of_dates_that_ends_too_soon_is_refused_in_dates():
    air = {"time": ["2024-01-01", "2024-01-20 12:00"], "value": [1, 2]}
    with pytest.raises(InputError, match=r"air\(2024-01-31T18:00:00\), .* from 2024-01-01 to 2024-01-20T12:00:00"):
        sample("forward", spde__tables={"air": air}, spde__reaction="air(t)", **JANUARY)


def test_a_long_curve_is_stored_exactly():
    values = np.random.default_rng(0).standard_normal(6000)
    assert curve({"every": "1/24", "value": values}) == ((np.arange(6000) / 24).tolist(), values.tolist())


@pytest.mark.parametrize(
    ("given", "text", "message"),
    [
        ({}, "time,value\n1,1\n2,1\n1,3\n", "time 1 is there twice in air.csv, on lines 2 and 4"),
        ({"time": [0, 1], "value": [1, None]}, None, "give at least two"),
        ({"time": [0, 1], "value": [1, 2, 3]}, None, "an entry for each of its 3 values"),
        ({"value": [1, 2]}, None, "needs `every`, or a list `time` or `x`"),
        ({"x": "x", "every": 1}, "x,value\n0,1\n1,2\n", "only one of `time`, `x` and `every`"),
        ({"value": "air"}, None, "needs one of `file` and `text`"),
    ],
)
def test_bad_curves_are_refused(given, text, message):
    with pytest.raises(InputError, match=f"spde.tables.air: .*{message}"):
        curve(given, text)
