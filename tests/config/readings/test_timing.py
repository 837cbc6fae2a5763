import numpy as np
import pytest
from support import sample
from tabled import JANUARY, SENSORS, experiment_of, listed, readings_of, tabled

from spdebridge_cli import InputError, load

HOURLY = {"grid": {"modes": 4, "horizon": "100/24", "dt": "1/24"}}


def table(times):
    return "time,a,b\n" + "".join(f"{time},{i},{-i}\n" for i, time in enumerate(times))


@pytest.mark.parametrize(
    "spell", ["{:.4f}".format, "{:.3f}".format, "{:g}".format, np.float32, lambda t: float(np.float32(t))]
)
def test_a_rounded_time_is_its_grid_time(spell):
    experiment = experiment_of(table(spell(hour / 24) for hour in range(101)), **HOURLY)
    assert (experiment.spec.observation.readings.steps.tolist(), experiment.warnings()) == (list(range(101)), [])
    assert "rounded time(s) taken as grid times" in experiment.origins.tables[0].notes[-1]


def test_yearly_dates_are_on_a_yearly_grid():
    grid = {"modes": 4, "start": "2001-01-01", "horizon": "2009-01-01", "unit": "year", "dt": 1}
    experiment = experiment_of(table(f"{year}-01-01" for year in range(2001, 2010)), grid=grid)
    assert (experiment.spec.observation.readings.steps.tolist(), experiment.warnings()) == (list(range(9)), [])


def test_few_digits_do_not_make_a_time_a_rounded_one():
    [warning] = experiment_of(table([1, 2]), grid={"modes": 4, "horizon": 2.04, "steps": 2}).warnings()
    assert "2 of 2 times are off the grid" in warning


def test_irregular_times_move_to_the_nearest_step_and_say_so():
    experiment = experiment_of(table([0.5, 0.93, 1.1, 3.01]))
    readings, [warning] = experiment.spec.observation.readings, experiment.warnings()
    assert readings.steps.tolist() == [2, 4, 12]
    assert listed(readings.values) == [[0, None, 0, None], [1, 2, -1, -2], [3, None, -3, None]]
    assert listed(readings.given_times[1]) == [0.93, 1.1, 0.93, 1.1]
    assert "3 of 4 times are off the grid and move to the nearest step, by up to 0.1 " in warning
    assert "`grid.steps: 400`" in warning
    assert not experiment_of(None, grid={"modes": 4, "horizon": 4, "steps": 400}).warnings()


def test_steps_that_would_fit_the_times_come_with_the_scheme_of_chosen_ones():
    chosen = experiment_of(table([0.5, 0.93]), grid={"modes": 4, "horizon": 4})
    [warning] = chosen.with_grid({"steps": 16, "scheme": chosen.spec.grid.scheme}).warnings()
    assert "`grid: {steps: 400, scheme: second-order}`" in warning


def test_listed_times_move_too():
    experiment = experiment_of(None, observation__values="simulate", observation__times=["pi"])
    assert experiment.spec.observation.readings.steps.tolist() == [13]
    assert "observation.times: 1 of 1 times" in experiment.warnings()[0]


def test_exact_values_that_meet_on_a_step_are_refused():
    with pytest.raises(InputError, match=r"several exact values at time 1; .* raise grid.steps"):
        load(tabled(table([0.93, 1.1]), observation__noise_sd=0))
    assert readings_of("time,a,b\n0.93,1,\n1.1,,2\n", observation__noise_sd=0).values.tolist() == [[1, 2]]


def test_a_grid_that_squeezes_the_data_is_named():
    assert "20 of the 20 times collapse onto 2 step(s)" in experiment_of(table(np.arange(20) / 80)).warnings()[1]
    assert len(experiment_of(table(np.arange(320) / 80)).warnings()) == 1


@pytest.mark.parametrize(
    ("times", "cure"),
    [
        (range(131, 311), "set `grid.start: 131` and `grid.horizon: 310`$"),
        (range(1, 7), "set `grid.horizon: 6`, or drop the 2 time.* `trim: true`"),
        ([-1, 1], "set `grid.start: -1`, or drop"),
        ([4.01], "time 4.01 is outside the run"),
    ],
)
def test_times_outside_the_run_name_the_key_that_takes_them_in(times, cure):
    with pytest.raises(InputError, match=cure):
        load(tabled(table(times)))


def test_trim_drops_the_rows_outside_the_run():
    text = table(["2023-12-31", "2024-01-01", "2024-02-01", "2024-02-01 00:01"])
    readings = readings_of(text, {"trim": True}, **JANUARY)
    assert (readings.steps.tolist(), readings.values[:, 0].tolist()) == ([0, 124], [1, 2])
    with pytest.raises(InputError, match=r"`grid\.start: 7`"):
        load(tabled(table([7, 8]), {"trim": True}))


def test_a_known_start_cannot_be_observed_exactly():
    exact = {"observation__noise_sd": 0, "observation__times": [0, 1], "observation__values": [[1, 2], [3, 4]]}
    with pytest.raises(InputError, match=r"at time 0: the state at the start is spde\.initial"):
        sample("guide", SENSORS, **exact)
