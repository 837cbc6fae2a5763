import pytest
from tabled import JANUARY, experiment_of, readings_of, tabled

from spdebridge_cli import InputError, load

ZONED = {"grid": JANUARY["grid"] | {"start": "2024-01-01T00:00+01:00"}}


def table(*times):
    return "time;a;b\n" + "".join(f"{time};1;2\n" for time in times)


@pytest.mark.parametrize(
    ("first", "second", "keys"),
    [
        ("2024-01-02", "2024-01-13T18:00:00.000", {}),
        ("2024/1/2 0:00", "2024/01/13 18:00", {}),
        ("02.01.2024", "13.01.2024, 18:00", {}),
        ("1/1/2024 24:00", "1/13/2024 6:00 PM", {}),
        ("1/2/24 12:00 am", "1/13/24 6:00pm", {}),
        ("02/01/24", "13/01/24 18:00", {"dates": "day-first"}),
        ("2-Jan-24", "13JAN2024 18:00", {}),
        ("January 2nd, 2024", "Sat, 13 Jan 2024 18:00:00 GMT", {}),
        ("2024-01-02T00:00Z", "20240113T1800", {}),
        ("20240102", "20240113 1800", {"dates": "year-first"}),
        ("45293", "45304,75", {"dates": "Excel"}),
        ("1", "12,75", {}),
        ("20240102T000000+0000", "20240113T180000.000Z", {}),
        ("2024-W01-2", "2024W026T18", {}),
        ("2024-002", "2024-013T18:00", {}),
        ("24-Jan-02", "24-Jan-13 18:00", {"dates": "year-first"}),
        ("2024-01-02 0", "2024-01-13 1800", {}),
        ("2024-01-02 12 AM", "2024-01-13 6 PM", {}),
        ("02|01|24 00h00", "13|01|24 18h00", {"dates": "%d|%m|%y %Hh%M"}),
        ("2024 2 0", "2024 13 1800", {"dates": "%Y %j %H%M"}),
    ],
)
def test_dates_as_people_write_them(first, second, keys):
    experiment = experiment_of(table(first, second), keys, **JANUARY)
    assert (experiment.spec.observation.readings.steps.tolist(), experiment.warnings()) == ([4, 51], [])


def test_the_order_of_day_and_month_is_never_guessed():
    message = "data.csv:3: column 'time': '01/02/2024' may be 1 February 2024 or 2 January 2024; say which with"
    text = table("01/01/2024", "01/02/2024")
    with pytest.raises(InputError, match=f"{message} `dates: day-first` or `dates: month-first`"):
        load(tabled(text, **JANUARY))
    assert readings_of(text, {"dates": "day-first"}, **JANUARY).steps.tolist() == [0, 124]
    assert readings_of(text, {"dates": "month-first"}, **JANUARY).steps.tolist() == [0, 4]


def test_time_zones():
    text = table("2024-01-01 06:00", "2024-01-01T11:00Z", "2024-01-01 11:30 -0530", "2024-01-02 02:00 UTC+3")
    assert readings_of(text, **ZONED).steps.tolist() == [1, 2, 3, 4]
    assert readings_of(table("20240101T133000+0230"), **ZONED).steps.tolist() == [2]


@pytest.mark.parametrize(
    "heading", ["Date Time, GMT-05:00", "time (UTC-5)", "time_utc-0500", "time -05:00", "t;a;b\nUTC-5"]
)
def test_a_zone_in_the_heading_counts_where_the_start_has_one(heading):
    text = f"{heading};a;b\n2024-01-01 06:00;1;2\n"
    for overrides, step in ((ZONED, 2), (JANUARY, 1)):
        experiment = experiment_of(text, {"time": heading.partition(";")[0]}, **overrides)
        assert (experiment.spec.observation.readings.steps.tolist(), experiment.warnings()) == ([step], [])


@pytest.mark.parametrize(
    ("header", "zone"), [("time (EST)", "EST"), ("time (Asia/Tokyo)", "Asia/Tokyo"), ("Logged in UTC+3\ntime", "UTC+3")]
)
def test_a_zone_that_cannot_be_applied_draws_a_warning(header, zone):
    [warning] = experiment_of(f"{header};a;b\n2024-01-01 06:00;1;2\n", **ZONED).warnings()
    assert f"names the time zone {zone}, but" in warning


@pytest.mark.parametrize(
    ("header", "first", "second", "keys"),
    [
        ("Time,Date", "06:00,2024-01-02", "18:00,2024-01-13", {}),
        ("Date,Time,Half", "2024-01-02,06:00,AM", "2024-01-13,06:00,PM", {}),
        ("Date,Time,Zone", "2024-01-02,00:00,-05:00", "2024-01-13,17:00,UTC", {}),
        ("Date,Time,UTC offset", "2024-01-02,00:00,-5", "2024-01-13,19:00,2", {}),
        ("Date,Hour", "2024-01-02,6", "2024-01-12,42", {}),
        ("Date,Hour,Minute", "2024-01-02,5.5,30", "2024-01-13,17,60", {}),
        ("Date,Time", "2024-01-02,600", "2024-01-13,1800", {}),
        ("Date,Hour", "20240102,600", "20240113,1800", {}),
        ("Date,Time", "45293,0.25", "45304,0.75", {"dates": "excel"}),
        ("Date,Time", "45293,6:00", "45304,18:00", {"dates": "excel"}),
        ("Year,Month,Day,Hour", "2024,1,2,6", "2024,1,13,18", {"dates": "%Y %m %d %H"}),
    ],
)
def test_the_time_may_be_spread_over_columns(header, first, second, keys):
    experiment = experiment_of(
        f"{header},a,b\n{first},1,2\n{second},3,4\n", {"time": header.split(","), **keys}, **ZONED
    )
    assert (experiment.spec.observation.readings.steps.tolist(), experiment.warnings()) == ([5, 51], [])


@pytest.mark.parametrize(
    ("heading", "cells", "hours", "warns"),
    [
        ("Time", (15, 1215), [0.25, 12.25], False),
        ("Time", (15, 45), [0.25, 0.75], False),
        ("Time", (1500, 121500), [0.25, 12.25], False),
        ("hhmm", (0, 15), [0, 0.25], False),
        ("Time", (0, 15), [0, 15], True),
    ],
)
def test_the_whole_column_tells_hours_from_hhmm(heading, cells, hours, warns):
    text = f"Date,{heading},a,b\n" + "".join(f"2024-01-01,{cell},1,2\n" for cell in cells)
    experiment = experiment_of(text, {"time": ["Date", heading]}, grid=JANUARY["grid"] | {"unit": "hour"})
    assert (experiment.spec.observation.readings.steps / 4).tolist() == hours
    assert ["is read as hours" in warning for warning in experiment.warnings()] == [True] * warns


@pytest.mark.parametrize(
    ("header", "first", "second", "keys", "overrides", "cure"),
    [
        ("Time,Date", "06:00,2024-01-02", "18:00,2024-01-03", {"time": "Date"}, JANUARY, "Date, Time"),
        ("Date,Hour", "2024-01-02,6", "2024-01-03,18", {"time": "Date"}, JANUARY, "Date, Hour"),
        ("Date,Time", "2024-01-02,600", "2024-01-03,600", {"time": "Date"}, JANUARY, "Date, Time"),
        ("D,Hour,Min", "2024-01-02,6,0", "2024-01-03,6,30", {"time": ["D", "Hour"]}, JANUARY, "D, Hour, Min"),
        ("time,P", "2024-01-02 6:00,AM", "2024-01-03 6:00,PM", {}, JANUARY, "time, P"),
        ("time,Z", "2024-01-02 6:00,-0500", "2024-01-03 6:00,-0500", {}, ZONED, "time, Z"),
        ("time,tz_cd", "2024-01-02 6:00,EST", "2024-01-03 6:00,EDT", {}, JANUARY, "time, tz_cd"),
        ("Day,At", "1,06:00", "2,18:00", {"time": "Day"}, {}, "Day, At"),
        ("When", "2024-01-02", "2024-01-05", {"every": 1}, JANUARY, "When"),
    ],
)
def test_no_column_that_looks_like_time_is_ignored_in_silence(header, first, second, keys, overrides, cure):
    text, keys = f"{header},a,b\n{first},1,2\n{second},3,4\n", {"columns": ["a", "b"], **keys}
    [warning] = experiment_of(text, keys, **overrides).warnings()
    assert f"write `time: [{cure}]`" in warning
    assert not experiment_of(text, keys | {"ignore": cure.split(", ")[-1]}, **overrides).warnings()


def test_columns_that_add_nothing_to_the_dates_draw_no_warning():
    text = "time,Year,Date,Hour,tz,Min,Max,a,b\n2024-01-02 6:00,2024,2.1.24,6,EST,1,2,1,2\n"
    assert not experiment_of(text, {"columns": ["a", "b"]}, **JANUARY).warnings()


@pytest.mark.parametrize(
    "cells", [("-0:15", "10000:30:00"), ("-1 days +23:45:00", "416 days 16:30:00"), ("-PT15M", "P416DT16.5H")]
)
def test_durations_may_be_long_or_negative(cells):
    grid = {"modes": 4, "start": "-1:00", "horizon": 10_001, "dt": 0.25, "unit": "hour"}
    assert experiment_of(table(*cells), grid=grid).spec.observation.times == (-0.25, 10_000.5)


def test_a_stopwatch_may_count_minutes_or_days():
    grid = {"modes": 4, "horizon": 2000, "dt": 0.25, "unit": "minute"}
    assert experiment_of(table("1:30"), {"dates": "%M:%S"}, grid=grid).spec.observation.times == (1.5,)
    text = "Day,At,a,b\n1,0:30,1,2\n"
    assert experiment_of(text, {"time": ["Day", "At"]}, grid=grid).spec.observation.times == (1470,)


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        ("%d.%m.%Y", "data.csv:2: column 'time': '2024-01-02' does not have the format '%d.%m.%Y'"),
        ("%d.%m", "dates: a date needs its year"),
        ("%Y %I:%M", "%I and %p go together"),
        ("%Y %Z", "%Z cannot be read"),
        ("day-frist", "did you mean 'day-first'"),
    ],
)
def test_bad_formats_are_refused(dates, message):
    with pytest.raises(InputError, match=message):
        load(tabled(table("2024-01-02"), {"dates": dates}, **JANUARY))


def test_the_date_and_the_time_may_have_a_column_each():
    text = "date time a b\n2024-01-02 06:00 1 2\n"
    assert readings_of(text, {"time": ["date", "time"]}, **JANUARY).steps.tolist() == [5]
    assert readings_of(text.replace("date ", ""), **JANUARY).steps.tolist() == [5]
    assert readings_of(text.replace("06:00", "06:00 PM"), {"time": ["date", "time"]}, **JANUARY).steps.tolist() == [7]
    assert readings_of("time a b\n2024-01-02 06:00 NA 2\n", **JANUARY).steps.tolist() == [5]
    assert "write `time: [date, time]`" in experiment_of(text, {"time": "date"}, **JANUARY).warnings()[0]


def test_a_stopwatch_counts_in_the_unit():
    grid = {"modes": 4, "horizon": 30, "dt": 0.25, "unit": "hour"}
    assert readings_of(table("0:15", "25:30:00"), grid=grid).steps.tolist() == [1, 102]
    assert "set `grid.unit: minute`" in experiment_of("Time (min),a,b\n15,1,2\n", grid=grid).warnings()[0]


@pytest.mark.parametrize(
    ("times", "overrides", "message"),
    [
        (["2024-01-02"], {}, "is a date, but .* `grid.start` as a date too, and `grid.unit`"),
        (["0:15"], {}, "needs `grid.unit`"),
        (["0:15"], JANUARY, "has no date"),
        (["13/01/2024", "01/14/2024"], JANUARY, "data.csv:3: .* is not a day-first date"),
        (["2024-01-02", "2024-01-32"], JANUARY, "data.csv:3: .* no day of the calendar"),
        (["2024-01-02", "7"], JANUARY, "data.csv:3: .* '7' is not a date"),
        (["2024-01-02 25:00"], JANUARY, "no valid time of day"),
        (["2024-01-02T1275"], JANUARY, "no valid time of day"),
        (["2024-01-02 13:00 PM"], JANUARY, "does not go with AM or PM"),
        (["2024-01-02 06:00 CET"], ZONED, "time zone that is not known"),
        (["2024-01-02 06:00+01:00"], JANUARY, r"grid.start has none; give it one, as in 2024-01-01T00:00:00\+01:00"),
        (["45293"], JANUARY, "add `dates: excel`"),
        (["20240102"], JANUARY, "add `dates: year-first`"),
        (["2023-12-24", "2024-01-02"], JANUARY, "set `grid.start: 2023-12-24`"),
    ],
)
def test_bad_dates_are_refused(times, overrides, message):
    with pytest.raises(InputError, match=message):
        load(tabled(table(*times), **overrides))


def run(start, horizon):
    return {"grid": {"modes": 4, "start": start, "horizon": horizon, "unit": "day", "dt": 0.25}}


@pytest.mark.parametrize(
    ("start", "horizon", "cells", "keys"),
    [
        ("2016-06-14", "2016-06-30", ("16/06/15", "16/06/16"), {}),
        ("2016-06-14", 16, ("15/06/16", "16/06/16"), {}),
        ("2016-06-14T00:00+02:00", "2016-06-30", ("16-Jun-15", "16-Jun-16"), {}),
        ("2016-06-14", "2016-06-30", ("15-Jun-16", "16-Jun-16"), {}),
        ("2016-12-31", "2017-01-31", ("17.01.01", "17.01.02"), {}),
        ("1965-06-14", "1965-06-30", ("15/06/65", "16/06/65"), {}),
        ("1968-12-30", "1969-01-31", ("12/31/68", "01/01/69"), {"dates": "%m/%d/%y"}),
        ("2070-06-14", "2070-06-30", ("70/06/15", "70/06/16"), {}),
    ],
)
def test_the_run_settles_the_place_and_the_century_of_a_two_digit_year(start, horizon, cells, keys):
    assert readings_of(table(*cells), keys, **run(start, horizon)).steps.tolist() == [4, 8]


@pytest.mark.parametrize(
    ("grid", "cell", "cure"),
    [
        (run("2010-01-01", "2030-01-01"), "16/06/28", "`dates: day-first` or `dates: year-first`"),
        (run("2000-01-01", "2001-01-01"), "16/06/28", "`dates: day-first` or `dates: year-first`"),
        (JANUARY, "03/01/24", "`dates: day-first` or `dates: month-first`$"),
    ],
)
def test_what_the_run_does_not_settle_is_not_guessed(grid, cell, cure):
    with pytest.raises(InputError, match=cure):
        load(tabled(table(cell), **grid))


@pytest.mark.parametrize("gap", ["", "NaT", "NA"])
def test_a_row_needs_a_time_only_if_it_has_a_value(gap):
    experiment = experiment_of(f"time,a,b\n2024-01-02,1,2\n{gap},NA,NA\n2024-01-03,3,4\n", **JANUARY)
    assert experiment.spec.observation.readings.values.tolist() == [[1, 2], [3, 4]]
    assert experiment.origins.tables[0].counts["missing"] == 2
    with pytest.raises(InputError, match=r"data.csv:3: time is missing"):
        load(tabled(f"time,a,b\n2024-01-02,1,2\n{gap},NA,5\n", **JANUARY))
