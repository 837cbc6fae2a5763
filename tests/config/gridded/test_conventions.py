"""netCDF files as the CF conventions and the netCDF guide allow them, written number by number."""

import subprocess
import sys
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
from tabled import SENSORS, UNPLACED, experiment_of, listed, tabled

from spdebridge_cli import InputError

CLASSIC = "NETCDF3_CLASSIC"
ONE_SENSOR = {"observation__operator__at": [0.5]}
HOURS = {"grid": {"modes": 4, "start": "2024-01-01T00:00Z", "horizon": "2024-01-11", "unit": "hour", "dt": 0.25}}
SINCE = {"units": "hours since 2024-01-01"}
FILE = {"file": "data.nc", "value": "v"}


def write(format="NETCDF4", compression=None, **variables):
    """Each variable is its dimensions, the numbers to store, and perhaps its attributes."""
    with netCDF4.Dataset("data.nc", "w", format=format) as file:
        for name, (dimensions, stored, *rest) in variables.items():
            stored, attributes = np.asarray(stored), dict(*rest)
            stored = stored.astype("i4") if "CLASSIC" in format and stored.dtype == "i8" else stored
            for dimension, size in zip(dimensions.split(), stored.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            fill = attributes.pop("_FillValue", None)
            variable = file.createVariable(name, stored.dtype, dimensions.split(), compression, fill_value=fill)
            variable.set_auto_maskandscale(False)
            variable[...] = stored
            variable.setncatts(attributes)


def read(keys=None, **overrides):
    return experiment_of(None, FILE | (keys or {}), **overrides)


def rows(keys=None, warning=None, **overrides):
    """Return each value with its time and position. The file must draw that one warning, or none."""
    experiment = read(keys, **overrides)
    assert [warning in text for text in experiment.warnings()] == [True] * bool(warning), experiment.warnings()
    readings = experiment.spec.observation.readings
    places = readings.sites.centres[readings.site]
    cells = np.argwhere(~np.isnan(readings.values))
    return sorted((readings.steps[i] / 4, *places[i, k].tolist(), readings.values[i, k]) for i, k in cells)


def series(stored, format="NETCDF4", **attributes):
    write(format, time=("time", [1.0, 2, 3]), v=("time", stored, attributes))
    return listed(read({"missing": []}, **ONE_SENSOR).spec.observation.readings.values[:, 0])


def hours(stored, grid=HOURS, **attributes):
    write(time=("time", stored, attributes), v=("time", np.ones(len(stored))))
    return list(read(**ONE_SENSOR, **grid).spec.observation.measurements.times)


@pytest.mark.parametrize("kind", ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
@pytest.mark.parametrize("attribute", [None, "_FillValue", "missing_value", "valid_min"])
def test_every_type_has_the_gaps_of_the_netcdf_library(kind, attribute):
    stored = np.array([7, 3, netCDF4.default_fillvals[kind]], dtype=kind)
    found = series(stored, **{attribute: stored[0]} if attribute else {})
    with netCDF4.Dataset("data.nc") as file:
        assert found == pytest.approx(file["v"][:].astype(float).tolist())


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (np.int8([10, -126, -6]), {"valid_min": np.int16(0), "valid_max": np.int16(255)}, [10, 130, 250]),
        (np.int8([10, -127, -6]), {"valid_range": np.int32([0, 200]), "scale_factor": 0.5}, [5, 64.5, None]),
        (np.int8([10, -126, -1]), {"valid_max": np.int16(255), "_FillValue": -1}, [10, 130, None]),
        (np.int16([10, -2, -1]), {"valid_range": np.int32([0, 65534])}, [10, 65534, None]),
        (np.int8([10, -126, -6]), {"valid_range": np.int16([-128, 255])}, [10, -126, -6]),
        (np.int8([10, -126, -6]), {"_Unsigned": "TRUE", "valid_range": np.int8([0, -10])}, [10, 130, None]),
        (np.int8([-10, 0, 99]), {"valid_range": np.float32([185, 331]), "add_offset": 270.0}, [260, 270, None]),
        (np.float32([0.1, -9999.9, 2]), {"missing_value": -9999.9, "valid_min": -1e5}, [0.1, None, 2]),
        (np.int8([10, -126, -6]), {"valid_max": np.int16(1000)}, [10, -126, -6]),
        (np.int8([10, -126, -6]), {"_Unsigned": "true", "valid_max": np.int16(256)}, [10, 130, 250]),
        (np.float64([0.1, 0, 2]), {"valid_min": np.float32(0.1)}, [0.1, None, 2]),
        (np.int16([1, -999, 3]), {"missing_value": "-999"}, [1, None, 3]),
        (np.float32([1, 1e20, 3]), {"missing_value": "1.e+20f"}, [1, None, 3]),
        (np.int16([2, 400, 6]), {"valid_range": "0, 100", "scale_factor": "0.5"}, [1, None, 3]),
        (np.int16([1, 2, 3]), {"missing_value": "N/A", "valid_max": "none"}, [1, 2, 3]),
    ],
)
def test_attributes_of_another_type_than_the_values(stored, attributes, expected):
    assert series(stored, CLASSIC, **attributes) == expected


def test_an_attribute_that_is_no_number_is_named():
    write(time=("time", [1.0]), v=("time", [2.0], {"missing_value": "N/A"}))
    assert rows(warning="v has the missing_value 'N/A'", **ONE_SENSOR) == [(1, 0.5, 2)]
    with pytest.raises(InputError, match=r"data.nc: v has the scale_factor 'half'"):
        series([1, 2, 3], scale_factor="half")


@pytest.mark.parametrize("format", [CLASSIC, "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_attributes_may_have_any_name(format):
    names = dict.fromkeys(["variables", "dimensions", "data", "shape", "name", "close", "mode", "scale", "mask"], "v")
    assert series([1.0, 2, 3], format, **names) == [1, 2, 3]
    with netCDF4.Dataset("data.nc", "a") as file:
        file.setncatts(names)
    assert rows(**ONE_SENSOR) == [(1, 0.5, 1), (2, 0.5, 2), (3, 0.5, 3)]


@pytest.mark.parametrize(
    ("units", "expected"),
    [
        ("Hours Since 2024-01-03", 49),
        ("HOURS  SINCE\t2024-1-3", 49),
        ("days after 2024-01-03", 72),
        ("hours since 2024-01-02T0615", 31.25),
        ("hours since 20240102T061500Z", 31.25),
        ("hours since 2024-01-02  06:15", 31.25),
        ("hours since 2024-01-02 06", 31),
        ("hours since 2024-01-02T0615+0130", 29.75),
        ("hours since 2024-01-02 06:15 UTC+3", 28.25),
        ("hours since 2024-01-02 6:15:00 0:00", 31.25),
        ("hours since 2024-01-02 -5:00", 30),
        ("d since 2024", 24),
    ],
)
def test_units_of_time_as_udunits_spells_them(units, expected):
    assert hours([1.0], units=units) == [expected]


@pytest.mark.parametrize(
    "since", ["2024-01-02 06:15 CET", "2024-01-02T2575", "02/01/2024", "Jan 2, 2024", "2024-02-30"]
)
def test_no_part_of_a_reference_date_is_dropped(since):
    with pytest.raises(InputError, match="time gives no dates with the units"):
        hours([1.0], units=f"hours since {since}")


@pytest.mark.parametrize(
    ("stored", "units", "expected"),
    [
        ([1086960.25, 1086960.5, 1086960.75], "hours since 1900-01-01", [0.25, 0.5, 0.75]),
        ([1086960.25], "hours since 1900-01-01", [0.25]),
        ([45290.03125, 45290.0625], "days since 1900-01-01", [0.75, 1.5]),
        ([45290.1, 45290.2, 45290.5], "days since 1900-01-01", [2.4, 4.8, 12]),
        (1704067200 + 384 * np.arange(1, 4), "seconds since 1970-01-01", 384 / 3600 * np.arange(1, 4)),
    ],
)
def test_a_float32_time_is_exact_or_a_decimal(stored, units, expected):
    assert hours(np.float32(stored), units=units) == pytest.approx(expected, rel=1e-12)


def test_a_float32_time_without_a_date_is_exact_too():
    grid = {"grid": {"modes": 4, "start": 1086960, "horizon": 1086961, "steps": 4}}
    assert hours(np.float32([1086960.25, 1086960.75]), grid) == [1086960.25, 1086960.75]


@pytest.mark.parametrize("gap", [np.iinfo("i8").min, np.nan, netCDF4.default_fillvals["i8"]])
def test_a_missing_time_is_a_gap_unless_it_has_a_value(gap):
    write(time=("obs", [1, gap, 3], SINCE), v=("obs", [1, np.nan, 3], {"coordinates": "time"}))
    assert rows(**ONE_SENSOR, **HOURS) == [(1, 0.5, 1), (3, 0.5, 3)]
    write(time=("obs", [1, gap, 3], SINCE), v=("obs", [1, 2, 3], {"coordinates": "time"}))
    with pytest.raises(InputError, match=r"data.nc at 2: time is missing"):
        read(**ONE_SENSOR, **HOURS)


ISSUED = SINCE | {"standard_name": "forecast_reference_time"}
VALID = SINCE | {"standard_name": "time"}
LEAD = {"units": "minutes", "standard_name": "forecast_period"}


@pytest.mark.parametrize(
    "variables",
    [
        {"time": ("time", [0, 3], ISSUED), "valid_time": ("time", [6, 9], VALID)},
        {"time": ("time", [0, 3], SINCE), "valid_time": ("time", [6, 9], SINCE)},
        {"time": ("time", [0, 3], ISSUED), "step": ("", 360, LEAD)},
        {"time": ("", 1, ISSUED), "step": ("step", [300, 480], LEAD)},
        {"reftime": ("", 1, SINCE), "leadtime": ("leadtime", [5, 8], {"units": "hours"})},
    ],
)
@pytest.mark.parametrize("is_linked", [True, False])
def test_a_forecast_holds_at_its_valid_time(variables, is_linked):
    dimension = max(dimension for dimension, *_ in variables.values())
    linked = [*variables][: 2 if is_linked else 1]
    write(**variables, v=(dimension, [1.0, 2], {"coordinates": " ".join(linked)}))
    assert rows(**ONE_SENSOR, **HOURS) == [(6, 0.5, 1), (9, 0.5, 2)]


def test_a_time_that_may_not_be_the_valid_one_draws_a_warning():
    as_stored, made = [(1, 0.5, 1), (3, 0.5, 2)], "time is the time at which a forecast was made"
    write(time=("time", [1, 3], ISSUED), v=("time", [1.0, 2]))
    assert rows({}, made, **ONE_SENSOR, **HOURS) == rows({"time": "time"}, **ONE_SENSOR, **HOURS) == as_stored
    write(time=("time", [1, 3], ISSUED), valid=("time", [6, 9], VALID), v=("time", [1.0, 2]))
    assert rows({"time": "time"}, made, **ONE_SENSOR, **HOURS) == as_stored
    write(time=("time", [1, 3], SINCE), taken=("time", [6, 9], SINCE), v=("time", [1.0, 2], {"coordinates": "taken"}))
    assert rows({}, "the values have taken too", **ONE_SENSOR, **HOURS) == as_stored
    assert rows({"time": "taken"}, **ONE_SENSOR, **HOURS) == [(6, 0.5, 1), (9, 0.5, 2)]


@pytest.mark.parametrize(
    ("methods", "bounds", "warning"),
    [
        ("t: mean", {}, "v holds the mean over an interval of time"),
        ("time: point member: mean", {"bounds": "edges"}, None),
        ("lev: time: sum (interval: 1 hour)", {"bounds": "edges"}, "v holds the sum over"),
        ("t: maximum within days t: mean over days", {"climatology": "edges"}, "v holds the maximum over"),
        ("", {"bounds": "edges"}, "v may hold means over the intervals in edges"),
        ("area: mean t: point", {}, "v stands for whole cells (cell_methods has `area: mean`)"),
        ("x: mean", {}, "use `kind: windows`"),
    ],
)
def test_values_over_intervals_draw_a_warning(methods, bounds, warning):
    values = ("t x", [[1.0, 2]], {"cell_methods": methods})
    write(t=("t", [2], SINCE | bounds), edges=("t two", [[0, 2]]), x=("x", [0.25, 0.75]), v=values)
    assert rows({}, warning, **UNPLACED, **HOURS) == [(2, 0.25, 1), (2, 0.75, 2)]
    windows = read(observation__operator={"kind": "windows", "width": 0.5}, **HOURS)
    assert len(windows.warnings()) == ("over" in (warning or ""))


def test_a_measured_function_of_means_draws_a_warning_too():
    write(time=("time", [0.0, 4]), v=("time", [1.0, 2], {"cell_methods": "time: mean"}))
    [warning] = experiment_of("time,a,b\n1,2,3\n", spde__tables={"air": FILE}).warnings()
    assert "spde.tables.air: data.nc: v holds the mean" in warning


@pytest.mark.parametrize(
    ("name", "attributes"), [("sensor", {}), ("station_id", {"units": "1"}), ("gauge", {"cf_role": "timeseries_id"})]
)
def test_the_numbers_of_sensors_are_no_positions(name, attributes):
    sensors = {"time": ("time", [1.0]), name: (name, [0, 1], attributes), "depth": (name, [0.25, 0.5])}
    write(**sensors, v=(f"time {name}", [[3.0, 4]]))
    for operator in (UNPLACED, ONE_SENSOR):
        with pytest.raises(InputError, match=r"`x`.* depth"):
            read(**operator)
    assert rows({"x": "depth"}, **UNPLACED) == [(1, 0.25, 3), (1, 0.5, 4)]
    write(**sensors, v=(f"time {name}", [[3.0, 4]], {"coordinates": "depth"}))
    assert rows(**UNPLACED) == [(1, 0.25, 3), (1, 0.5, 4)]


@pytest.mark.parametrize(
    ("name", "attributes", "warning"),
    [("gauge", {}, "may only number the sensors"), ("depth", {}, None), ("station", {"units": "km"}, None)],
)
def test_whole_numbers_are_positions_without_a_warning_only_if_something_says_so(name, attributes, warning):
    write(time=("time", [1.0]), v=(f"time {name}", [[3.0, 4]]), **{name: (name, [0, 1], attributes)})
    assert rows({}, warning, **UNPLACED) == rows({"x": name}, **UNPLACED) == [(1, 0, 3), (1, 1, 4)]


@pytest.mark.parametrize("format", [CLASSIC, "NETCDF4_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize(
    ("dimensions", "letters", "names"),
    [
        ("station letter", [[b"\xc3", b"\x85", b"s"], [b"B", b" ", b"\0"]], ("B", "Ås")),
        ("station letter", [[b"\xc5", b"s", b"\0"], [b"B", b"\0", b"x"]], ("B", "Ås")),
        ("station", [b"a", b"b"], ("b", "a")),
    ],
)
def test_a_coordinate_may_be_made_of_letters(format, dimensions, letters, names):
    values = ("time station", [[3.0, 4]], {"coordinates": "km"})
    write(format, time=("time", [1.0]), v=values, station=(dimensions, letters), km=("station", [0.8, 0.2]))
    sites = read({"field": "station"}, **UNPLACED).spec.observation.readings.sites
    assert dict(zip(sites.centres[:, 0], sites.fields, strict=True)) == dict(zip((0.2, 0.8), names, strict=True))


LINKED = {"coordinates": "time lon"}
LON = "station", [0.2, 0.8]
LAYOUTS = {
    "contiguous": {
        "size": ("station", [2, 1], {"sample_dimension": "obs"}),
        "time": ("obs", [1, 2, 2, np.nan]),
        "v": ("obs", [5, 6, 7, np.nan], LINKED),
    },
    "indexed": {
        "which": ("obs", [0, 1, -9, 0], {"instance_dimension": "station", "_FillValue": -9}),
        "time": ("obs", [1, 2, 3, 2]),
        "v": ("obs", [5, 7, np.nan, 6], LINKED),
    },
    "incomplete": {
        "time": ("station obs", [[1, 2], [2, -9]], {"missing_value": -9}),
        "v": ("obs station", [[5, 7], [6, np.nan]], LINKED),
    },
    "profiles at stations": {
        "size": ("profile", [1, 0, 1, 1], {"sample_dimension": "obs"}),
        "which": ("profile", [1, 1, 0, 0], {"instance_dimension": "station"}),
        "time": ("profile", [2, 3, 1, 2]),
        "v": ("obs", [7, 5, 6], LINKED),
    },
    "trajectories": {
        "size": ("station", [2, 1], {"sample_dimension": "obs"}),
        "time": ("obs", [1, 2, 2]),
        "lon": ("obs", [0.2, 0.2, 0.8]),
        "v": ("obs", [5, 6, 7], LINKED),
    },
    "gathered": {
        "time": ("time", [1, 2]),
        "point": ("point", [0, 2, 3], {"compress": "time station"}),
        "v": ("point", [5, 6, 7], LINKED),
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("value", ["v", None])
def test_every_layout_of_stations_gives_the_same_rows(layout, value):
    write(**{"lon": LON, "station": ("station", [0, 1], {"cf_role": "timeseries_id"})} | LAYOUTS[layout])
    keys = {"value": value, "ignore": "obs" if "profiles" in layout else None}
    assert rows(keys, **UNPLACED) == [(1, 0.2, 5), (2, 0.2, 6), (2, 0.8, 7)]


def test_ragged_profiles_have_their_depths_and_stations_need_positions():
    size, depth = ("profile", [2, 1], {"sample_dimension": "obs"}), ("obs", [0.1, 0.3, 0.2])
    write(size=size, time=("profile", [1, 2]), z=depth, v=("obs", [5, 6, 7], {"coordinates": "time z"}))
    assert rows(**UNPLACED) == [(1, 0.1, 5), (1, 0.3, 6), (2, 0.2, 7)]
    write(**LAYOUTS["contiguous"])
    with pytest.raises(InputError, match="the values vary along station"):
        read(**ONE_SENSOR)


@pytest.mark.parametrize(
    ("layout", "link", "message"),
    [
        ("contiguous", {"size": ("station", [4, 1], {"sample_dimension": "obs"})}, "size counts 5 values along obs"),
        ("contiguous", {"size": ("station", [1, 1], {"sample_dimension": "obs"})}, "lon is missing"),
        ("indexed", {"which": ("obs", [1, 2, 1, 1], {"instance_dimension": "station"})}, "which has the index 2"),
    ],
)
def test_links_that_do_not_fit_are_refused(layout, link, message):
    write(lon=LON, **LAYOUTS[layout] | link)
    with pytest.raises(InputError, match=message):
        read(**UNPLACED)


@pytest.mark.parametrize(
    ("stored", "origin", "expected"),
    [([358.1, 359, 1], -3, [-1.9, -1, 1]), ([178, -180, -179], 177, [178, 180, 181]), ([-1, 0, 1], -3, [-1, 0, 1])],
)
def test_longitudes_turn_to_meet_the_domain(stored, origin, expected):
    domain = {"spde__domain": {"origin": origin, "length": 4, "boundary": "neumann"}}
    wanted = [(1, x, value) for x, value in zip(expected, (5, 6, 7), strict=True)]
    write(time=("time", [1]), c=("c", np.float32(stored), {"units": "degrees_east"}), v=("time c", [[5, 6, 7]]))
    assert rows(**UNPLACED, **domain) == wanted
    spde = read(spde__tables={"f": FILE | {"x": "c"}}, spde__initial=FILE, **UNPLACED, **domain).spec.spde
    assert spde.tables["f"].knots.tolist() == list(spde.initial.x) == expected
    Path("data.csv").write_text("time,Longitude,v\n" + "".join(f"1,{x},{i}\n" for i, x in enumerate(stored, 5)))
    assert rows({"file": "data.csv", "x": "Longitude"}, **UNPLACED, **domain) == wanted


def test_other_positions_do_not_turn():
    write(time=("time", [1]), x=("x", [360.5, 0.2]), v=("time x", [[5, 6]]))
    with pytest.raises(InputError, match="beyond the domain"):
        read(**UNPLACED)


@pytest.mark.skipif(not netCDF4.__has_zstandard_support__, reason="needs zstd")
def test_zstd_is_read():
    write(compression="zstd", time=("time", [1.0]), v=("time", [2.0]))
    assert rows(**ONE_SENSOR) == [(1, 0.5, 2)]


def test_the_compression_of_h5py_is_read():
    with h5py.File("data.nc", "w") as file:
        file.create_dataset("time", data=np.linspace(1, 2, 300)).make_scale()
        file.create_dataset("v", data=np.full(300, 2.0), compression="lzf").dims[0].attach_scale(file["time"])
    assert np.nansum(read(**ONE_SENSOR).spec.observation.readings.values) == 600


def test_the_advice_for_an_unknown_filter_removes_it():
    with h5py.File("data.nc", "w") as file:
        file.create_dataset("time", data=[1.0]).make_scale()
        values = file.create_dataset("v", (1,), "f8", compression=299, allow_unknown_filter=True)
        values.id.write_direct_chunk((0,), bytes(8))
        values.dims[0].attach_scale(file["time"])
    with pytest.raises(InputError, match="`nccopy -k nc4 -F none`"):
        read(**ONE_SENSOR)


@pytest.mark.parametrize("count", [2, 3000])
@pytest.mark.parametrize("history", [10, 9000])
def test_a_classic_file_that_is_cut_short_gives_no_zeros(count, history):
    write(CLASSIC, time=("time", np.linspace(1, 2, count)), v=("time", np.full(count, 0.3), {"note": "x" * history}))
    assert len(read(**ONE_SENSOR).spec.observation.measurements.times) == count
    raw = Path("data.nc").read_bytes()
    Path("data.nc").write_bytes(raw[: raw.rindex(np.array(0.3, ">f8").tobytes()) + 5])
    with pytest.raises(InputError, match=r"cannot be read as netCDF \(it is cut short\)"):
        read(**ONE_SENSOR)


def test_a_file_may_be_open_elsewhere():
    write(time=("time", [1.0]), v=("time", [2.0]))
    with h5py.File("data.nc", "r+"):
        assert rows(**ONE_SENSOR) == [(1, 0.5, 2)]


@pytest.mark.parametrize("libraries", ["h5py, netCDF4", "netCDF4, h5py"])
def test_netcdf4_and_h5py_work_in_one_process(libraries):
    """Each brings its own copy of the HDF5 library."""
    write(time=("time", [1.0]), v=("time", [2.0]))
    code = f"""
import {libraries}, spdebridge_cli
with h5py.File("scales.h5", "w") as file:
    file.create_dataset("x", data=[3.0]).make_scale()
    print(spdebridge_cli.load({tabled(None, FILE, **ONE_SENSOR)}).spec.observation.readings.values)
    file.create_dataset("y", data=[4.0], compression="gzip").dims[0].attach_scale(file["x"])
print(netCDF4.Dataset("scales.h5")["y"][:])
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["[[2.]]", "[4.]"]


def test_the_libraries_are_imported_only_for_a_netcdf_file():
    code = f"import sys, spdebridge_cli as sb; sb.load({SENSORS}); print({{'netCDF4', 'cftime'}} & {{*sys.modules}})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
