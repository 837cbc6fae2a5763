from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import built
from tabled import JANUARY, UNPLACED, experiment_of, listed, readings_of, tabled

from spdebridge_cli import InputError, load

LONG = "note,Day,Depth,A,B,se\nwet,2,0.7,5,6,0.4\n,1,0.7,3,NA,0\n,1,0.3,1,2,0.3\n,2,0.7,7,,0.4\n"
KEYS = {"time": "Day", "x": "Depth", "value": ["A", "B"]}
RECTANGLE = {"spde__domain__length": [2, 1], "grid__modes": [3, 2]}


def test_replicates_are_components_that_share_a_site():
    readings = readings_of(LONG, KEYS, **UNPLACED)
    assert (readings.steps.tolist(), readings.sites.centres.tolist()) == ([4, 8], [[0.3], [0.7]])
    assert readings.site.tolist() == [[0, 0, 1, 1, 1]] * 2
    assert readings.headings == ("A", "B", "A", "A", "B")
    assert listed(readings.values) == [[1, 2, 3, None, None], [None, None, 5, 7, 6]]


def test_the_variances_of_the_column_and_of_the_key_add():
    listing = {"observation__operator__at": [0.7, 0.3], "observation__noise_sd": [0.3, 0.4]}
    observation = built(experiment_of(LONG, KEYS | {"sd": "se"}, **listing).spec).observation
    present = ~np.isnan(observation.values)
    assert observation.values[present].tolist() == [3, 1, 2, 5, 7, 6]
    np.testing.assert_allclose(observation.noise_sd[present], [0.3, 0.5, 0.5, 0.5, 0.5, 0.5])


def test_a_wide_table_may_have_errors_too():
    readings = readings_of("time,a,sa,b,sb\n1,1,0.5,2,0.25\n2,,,3,1\n", {"sd": ["sa", "sb"]})
    assert (listed(readings.values), readings.sd.tolist()) == ([[1, 2], [None, 3]], [[0.5, 0.25], [0, 1]])


def test_positions_may_be_the_headings():
    assert readings_of("time;0,5;0,25\n1;3;4\n", **UNPLACED).sites.centres.tolist() == [[0.5], [0.25]]


def test_moving_sensors_take_slots():
    rows = [(t / 4, (t + i / 2) / 20, 10 * t + i) for t in range(1, 13) for i in range(1 + t % 2)]
    readings = readings_of("time,x,value\n" + "".join(f"{t},{x},{y}\n" for t, x, y in rows), **UNPLACED)
    assert readings.moving and readings.values.shape == (12, 2)
    time, slot = np.nonzero(readings.site >= 0)
    found = readings.steps[time] / 4, readings.sites.centres[readings.site[time, slot], 0], readings.values[time, slot]
    assert list(zip(*found, strict=True)) == rows


def test_each_site_keeps_its_field():
    text = "time,x,species,value\n1,0.3,v,1\n1,0.3,u,2\n1,0.7,u,3\n"
    readings = readings_of(text, {"field": "species"}, **UNPLACED)
    assert (readings.sites.fields, readings.sites.centres[:, 0].tolist()) == (("u", "u", "v"), [0.3, 0.7, 0.3])
    assert readings.values.tolist() == [[2, 3, 1]]
    assert readings_of("time,a,b\n1,2,3\n", observation__operator__field="v").sites.fields == ("v", "v")


def test_one_profile_needs_no_column_of_times():
    text = "x,value\n0.3,1\n0.7,2\n"
    experiment = experiment_of(text, observation__times=2, **UNPLACED)
    readings = experiment.spec.observation.readings
    assert (readings.steps.tolist(), readings.values.tolist(), experiment.warnings()) == ([8], [[1, 2]], [])
    assert readings_of("a,b\n1,2\n", observation__times=2).steps.tolist() == [8]
    experiment = experiment_of(text, {"x": "x"})
    assert experiment.spec.observation.readings.steps.tolist() == [16]
    assert "all values count at the horizon" in experiment.warnings()[0]
    with pytest.raises(InputError, match="no header with a column named 'time'"):
        load(tabled("Day,x,value\n1,0.3,1\n2,0.7,2\n", **UNPLACED))


def test_a_row_without_a_value_needs_no_position():
    assert readings_of("time,x,value\n1,0.3,1\n2,,\n3,0.3,\n", **UNPLACED).steps.tolist() == [4, 12]


@pytest.mark.parametrize(
    ("text", "keys", "overrides", "message"),
    [
        (LONG, KEYS, UNPLACED | {"observation__noise_sd": 0}, "several exact values at time 1;"),
        (LONG, KEYS, UNPLACED | {"observation__noise_sd": [1, 2]}, "needs one number, or an `sd` column"),
        (LONG, KEYS | {"columns": ["A"]}, {}, "is for a wide table"),
        (LONG, KEYS | {"y": "se"}, {}, "is for a rectangle"),
        (LONG, {"time": "Day", "value": "A"}, {}, "which of the 2 sensors"),
        (LONG, KEYS, {"observation__operator__at": [0.3, 0.8]}, "position 0.7 is not one of"),
        (LONG, KEYS, {"observation__operator": {"kind": "projection", "modes": 2}}, "has no positions"),
        (LONG, KEYS, UNPLACED | {"spde__domain__length": 0.5}, "`origin: 0` and `length: 0.7`"),
        (LONG, KEYS, UNPLACED | {"spde__domain__origin": 5}, "`origin: 0.3` and `length: 0.4`"),
        ("time,5 km,9 km\n1,2,3\n", {}, UNPLACED, "operator.at: is required, since the headings 5 km, 9 km"),
        (LONG, KEYS, {"observation__operator": {"kind": "windows", "width": 0.8}}, r"windows cover \[-0.1, 1.1\]"),
        (LONG, KEYS, UNPLACED | RECTANGLE | {"spde__domain__length": [0.25, 0.75]}, "needs `y` .* `origin: 0.25`"),
        (LONG.replace(",0.3,1", ",,1"), KEYS, UNPLACED, "data.csv:4: Depth is missing"),
        (LONG.replace("6,0.4", "6,"), KEYS | {"sd": "se"}, UNPLACED, "data.csv:2: se is missing"),
        (LONG.replace("6,0.4", "6,-1"), KEYS | {"sd": "se"}, UNPLACED, "data.csv:2: column 'se': -1 is negative"),
        ("time,x,value\n1,0.3,NA\n", {}, UNPLACED, "every value is missing"),
        ("time,a,b\n1,2,3\n", {"columns": ["a", "b"]}, UNPLACED, "operator.at: is required"),
        (None, {}, UNPLACED | {"observation__values": "simulate"}, "operator.at: is required"),
    ],
)
def test_errors_name_the_cause(text, keys, overrides, message):
    with pytest.raises(InputError, match=message):
        load(tabled(text, keys, **overrides))


@pytest.mark.parametrize(
    ("header", "operator", "cure"),
    [
        ("0.7,0.3", {"kind": "points", "at": [0.3, 0.7]}, "[0.3, 0.7]"),
        ("T_70cm,T_30cm", {"kind": "points", "at": [0.3, 0.7]}, "[T_30cm, T_70cm]"),
        ("0.5-1,0-0.5", {"kind": "windows", "over": [[0, 0.5], [0.5, 1]]}, "[0-0.5, 0.5-1]"),
        ("mode 2,mode 1", {"kind": "projection", "modes": 2}, "[mode 1, mode 2]"),
    ],
)
def test_headings_in_another_order_draw_a_warning(header, operator, cure):
    [warning] = experiment_of(f"time,{header}\n1,27,23\n", observation__operator=operator).warnings()
    assert f"write `columns: {cure}`" in warning
    cured = experiment_of(None, {"columns": cure.strip("[]").split(", ")}, observation__operator=operator)
    assert (cured.spec.observation.values, cured.warnings()) == (((23, 27),), [])


def test_columns_that_may_not_be_values_draw_a_warning():
    assert "may hold positions" in experiment_of("time,a,b\n1,0.3,21\n2,0.7,22\n").warnings()[0]
    assert "add `sd: SD`" in experiment_of("time,mean,SD\n1,21,0.5\n").warnings()[0]
    assert not experiment_of("time,x,y\n1,21,22\n").warnings()
    assert not experiment_of("time,depth (30 cm),depth (70 cm)\n1,21,22\n").warnings()


def test_a_table_beyond_the_limits_on_yaml_is_stored_and_read_again():
    values = np.random.default_rng(0).standard_normal((300, 1000))
    text = "\n".join(" ".join(map(repr, row)) for row in values.tolist())
    operator = {"kind": "projection", "modes": 1000}
    readings = readings_of(text, {"every": 0.25}, observation__operator=operator, grid__modes=1000, grid__horizon=75)
    assert Path("stored.yaml").stat().st_size > 5.3e6
    np.testing.assert_array_equal(readings.values, values)


CELLS = st.sampled_from(
    [*'1 2 0.3 0.7 1,5 NA " # time x value 2024-01-02 01/02/2024 6:00 1e308 -1e308 9999-12-31 (s)'.split(), "", " "]  # noqa: SIM905
) | st.sampled_from(["#1", "<1", "PM", "Hour", "-6:00", "UTC"])
CHOICES = st.sampled_from(
    [("time", 1), ("time", [1, 2]), ("every", 1), ("x", 2), ("value", 3), ("sd", 2), ("field", 1), ("columns", [2, 3]),
     ("header", True), ("header", False), ("trim", True), ("dates", "excel"), ("dates", "day-first"), ("dates", "%H"),
     ("ignore", 1), ("missing", "x")]
)  # fmt: skip


@settings(max_examples=500)
@given(
    st.sampled_from([[], [["time", "x", "value"]], [["time", "a", "b"]]]),
    st.lists(st.lists(CELLS, min_size=3, max_size=3) | st.lists(CELLS, max_size=4), max_size=4),
    st.sampled_from(",; \t"),
    st.lists(CHOICES, max_size=3).map(dict),
    st.sampled_from([{}, UNPLACED, JANUARY, UNPLACED | JANUARY]),
)
def test_any_table_gives_an_experiment_or_a_clear_error(header, rows, delimiter, keys, overrides):
    data = tabled("\n".join(map(delimiter.join, header + rows)), keys, **overrides)
    try:
        load(data)
    except InputError as error:
        assert str(error).startswith("experiment: observation")
    else:
        assert not np.isnan(readings_of(None, keys, **overrides).values).all()


def test_headings_may_be_given_and_never_block_other_data():
    assert readings_of("1 2\n", {"every": 1, "header": False}, observation__headings=["a", "b"]).headings == ("a", "b")
    one_sensor = {"observation.operator.at": [0.5], "observation.values": "simulate"}
    replaced = load(experiment_of("time,a,b\n1,2,3\n"), one_sensor)
    assert (replaced.spec.observation.times, replaced.spec.observation.readings.headings) == ((1,), None)
    assert "observation.headings: is not used" in replaced.warnings()[0]
