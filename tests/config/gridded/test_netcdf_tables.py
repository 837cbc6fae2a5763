from pathlib import Path

import cftime
import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from support import sample
from tabled import JANUARY, UNPLACED, experiment_of, listed, readings_of, tabled

from spdebridge_cli import InputError, load

TIMES = np.array(["2024-01-02T06:00", "2024-01-05"], dtype="datetime64[ns]")
RAIN = xr.DataArray(np.arange(12.0).reshape(2, 2, 3) / 4, {"time": TIMES, "lat": [0.8, 0.3], "lon": [0.1, 0.7, 1.9]})
RAIN = RAIN.where(RAIN != 1).rename("rain")
PROFILES = RAIN.isel(lon=1).rename(lat="depth")
INTERVAL = UNPLACED | JANUARY
RECTANGLE = INTERVAL | {"spde__domain__length": [2, 1], "grid__modes": [3, 2]}
FILE = {"file": "rain.nc"}
WRITERS = [
    {"format": "NETCDF3_CLASSIC"},
    {"format": "NETCDF3_64BIT", "engine": "scipy", "unlimited_dims": []},
    {"format": "NETCDF4_CLASSIC"},
    {"format": "NETCDF4", "unlimited_dims": ["time"]},
    {"engine": "h5netcdf"},
]


def read(data, keys=None, overrides=RECTANGLE, **how):
    if data is not None:
        data.to_netcdf("rain.nc", **how)
    experiment = experiment_of(None, FILE | (keys or {}), **overrides)
    assert not experiment.warnings()
    return experiment.spec.observation.readings


def contents(readings):
    return readings.steps.tolist(), readings.sites.centres.tolist(), listed(readings.values)


def written(stored, format="NETCDF4", times=(1, 2, 3), time_attributes=None, **attributes):
    """One series, with exactly these numbers and attributes."""
    with netCDF4.Dataset("rain.nc", "w", format=format) as file:
        file.createDimension("time", None)
        file.createVariable("time", "f8", "time").setncatts(time_attributes or {})
        rain = file.createVariable("rain", stored.dtype, "time", fill_value=attributes.pop("_FillValue", None))
        rain.setncatts(attributes)
        file.set_auto_maskandscale(False)
        file["time"][:], rain[: len(stored)] = times, stored


@pytest.mark.parametrize("how", WRITERS)
@pytest.mark.parametrize("order", [("time", "lat", "lon"), ("lon", "time", "lat")])
def test_images_are_read_as_their_long_table(how, order):
    table = readings_of(RAIN.to_dataframe().to_csv(), {"x": "lon", "y": "lat", "value": "rain"}, **RECTANGLE)
    assert read(RAIN.transpose(*order), {"value": "rain"}, **how) == table
    assert listed(table.values[0]) == [0.75, 0, None, 0.25, 1.25, 0.5]


@pytest.mark.parametrize("how", WRITERS[::3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"rain": {"dtype": "i2", "scale_factor": 0.25, "add_offset": -3.0, "_FillValue": -1}},
        {"rain": {"dtype": "f4", "_FillValue": -9999.9}, "lon": {"dtype": "f4"}, "lat": {"dtype": "f4"}},
        {"rain": {"_FillValue": None, "missing_value": 1e20}},
        {"time": {"units": "days since 1900-01-01", "dtype": "f8"}},
        {"time": {"units": "nanoseconds since 1970-01-01", "dtype": "f8"}},
    ],
)
def test_the_encoding_changes_nothing(how, encoding):
    assert read(RAIN, encoding=encoding, **how) == read(RAIN)


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize(
    ("stored", "attributes"),
    [
        (np.float32([0.1, 2]), {}),  # the last is never written
        (np.int16([7, -1, -2]), {"missing_value": np.int16([-1, -2])}),
        (np.int8([-56, 3, -1]), {"_Unsigned": "true", "_FillValue": -1, "scale_factor": np.float32(0.1)}),
        (np.int16([10, 300, -5]), {"valid_range": np.int16([0, 200]), "scale_factor": 0.5}),
        (np.float32([0.1, 0.2, -1]), {"valid_min": np.float32(0.1)}),
    ],
)
def test_gaps_and_packing_agree_with_the_netcdf_library(format, stored, attributes):
    written(stored, format, **attributes)
    with netCDF4.Dataset("rain.nc") as file:
        expected = file["rain"][:].astype(float).filled(np.nan)
    assert np.isnan(expected[2])
    np.testing.assert_allclose(read(None, {}, {"observation__operator__at": [0.5]}).values[:, 0], expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("units", "calendar"),
    [
        ("hours since 1-1-1 00:00:0.0", "standard"),
        ("days since 1500-02-01", "gregorian"),
        ("days since 0001-01-01", "proleptic_gregorian"),
        ("seconds since 1970-01-01T00:00:00Z", "standard"),
        ("minutes since 2024-1-1 6:30:00 -05:00", "standard"),
    ],
)
def test_dates_agree_with_cftime(units, calendar):
    dates = [cftime.datetime(2024, 1, day, 6, calendar=calendar) for day in (1, 2, 9)]
    written(np.ones(3), times=cftime.date2num(dates, units), time_attributes={"units": units, "calendar": calendar})
    grid = JANUARY["grid"] | {"start": "2024-01-01T06:00+06:00"}
    assert read(None, {}, {"observation__operator__at": [0.5], "grid": grid}).steps.tolist() == [1, 5, 33]


@pytest.mark.parametrize("how", WRITERS[::3])
def test_profiles_and_stations(how):
    expected = [5, 16], [[0.3], [0.8]], [[None, 0.25], [2.5, 1.75]]
    assert contents(read(PROFILES, {}, INTERVAL, **how)) == expected
    assert (
        contents(read(PROFILES.expand_dims(lev=[5]), {}, JANUARY | {"observation__operator__at": [0.3, 0.8]}))
        == expected
    )
    stations = PROFILES.rename(depth="station").assign_coords(station=["Ås", "Oslo"], km=("station", [0.8, 0.3]))
    assert contents(read(stations, {}, INTERVAL, **how)) == expected
    assert read(None, {"field": "station"}, INTERVAL).sites.fields == ("Oslo", "Ås")


def test_axes_are_told_by_their_attributes_or_named():
    plain = RAIN.rename(time="valid", lat="row", lon="col").copy()
    expected = contents(read(RAIN))
    assert contents(read(plain, {"x": "col", "y": "row"})) == expected
    with pytest.raises(InputError, match=r"the values have no coordinate 'x'; .* one of valid, row, col"):
        read(None)
    plain["row"].attrs["axis"], plain["col"].attrs["units"] = "Y", "degrees_east"
    assert contents(read(plain)) == expected


def test_errors_replicates_and_groups():
    data = xr.Dataset({"rain": RAIN.expand_dims(member=2), "error": RAIN.lon.drop_vars("lon") * 2})
    keys = {"value": "radar/rain", "sd": "radar/error", "ignore": "radar/member"}
    data["rain"] = data["rain"] + xr.DataArray([0, 10], dims="member")
    readings = read(data, keys, group="radar")
    assert (readings.values[0, :2].tolist(), readings.sd[0, -2:].tolist()) == ([0.75, 10.75], [3.8, 3.8])


def test_one_image_may_have_its_time_as_a_scalar_or_none():
    assert read(RAIN.isel(time=1)).steps.tolist() == [16]
    assert read(RAIN.isel(time=1, drop=True), {}, RECTANGLE | {"observation__times": 2}).steps.tolist() == [8]


def test_measured_functions_and_initial_profiles():
    data = xr.Dataset({"air": ("time", [4.0, 5]), "T": ("z", [3.0, 2])}, {"time": TIMES, "z": [1, 0]})
    data.to_netcdf("rain.nc")
    files = {"spde__tables": {"air": FILE | {"value": "air"}}, "spde__initial": FILE | {"value": "T"}}
    spde = experiment_of("time,a,b\n1,2,3\n", **files, **JANUARY).spec.spde
    assert (spde.tables["air"].knots.tolist(), spde.initial.x, spde.initial.u) == ([1.25, 4], (0, 1), (2, 3))


def test_a_run_holds_the_images():
    RAIN.to_netcdf("rain.nc")
    result = sample("guide", tabled(None, FILE, **RECTANGLE))
    np.testing.assert_array_equal(
        result["observed_data/y"], RAIN.sortby("lat").transpose("time", "lon", "lat").data.reshape(2, 6)
    )


def timed(**attributes):
    return RAIN.assign_coords(time=("time", [0, 1], attributes))


@pytest.mark.parametrize(
    ("data", "keys", "overrides", "message"),
    [
        (RAIN, {"value": "rian"}, RECTANGLE, "has no variable 'rian'; did you mean 'rain'"),
        (xr.Dataset({"a": RAIN, "b": RAIN}), {}, RECTANGLE, "set `value` to one of a, b"),
        (RAIN, {}, INTERVAL | {"spde__domain__length": 2}, "vary along lat, .* `ignore: lat`"),
        (RAIN, {"every": 1}, RECTANGLE, "vary along time"),
        (PROFILES.drop_vars("depth"), {"x": "x"}, INTERVAL, "no coordinate 'x'"),
        (
            xr.Dataset({"a": RAIN, "s": ("n", [1])}),
            {"value": "a", "sd": "s"},
            RECTANGLE,
            r"s \(n 1\) is not on the grid",
        ),
        (xr.Dataset({"a": RAIN, "s": -RAIN}), {"value": "a", "sd": "s"}, RECTANGLE, "at 2024-01-02T06.*, 0.8, 0.7"),
        (timed(units="days since 2024-01-01", calendar="360_day"), {}, RECTANGLE, "the calendar 360_day"),
        (timed(units="months since 2024-01-01"), {}, RECTANGLE, "no dates with the units 'months since"),
        (RAIN, {"sheet": 1}, RECTANGLE, "remove `sheet`"),
    ],
)
def test_errors_name_the_file_and_the_cure(data, keys, overrides, message):
    with pytest.raises(InputError, match=f"observation.values: rain.nc.*{message}"):
        read(data, keys, overrides)


def test_files_that_cannot_be_read():
    def refused(message):
        with pytest.raises(InputError, match=message):
            load(tabled(None, FILE, **RECTANGLE))

    for how in WRITERS[::3]:
        RAIN.to_netcdf("rain.nc", **how)
        whole = Path("rain.nc").read_bytes()
        for length in (6, 100, len(whole) - 20):
            Path("rain.nc").write_bytes(whole[:length])
            refused("cannot be read as netCDF")
    with h5py.File("rain.nc", "w") as file:
        file["rain"] = np.ones((2, 2))
    refused("needs netCDF variables with named dimensions")
    with netCDF4.Dataset("rain.nc", "w") as file:
        file.createVariable("rain", "f4", [file.createDimension(name, 10**5) for name in "xy"], chunksizes=(9, 9))
    refused("has 10,000,000,000 values")
