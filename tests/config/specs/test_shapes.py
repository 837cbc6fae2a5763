"""Outlines and regions: their files, their faults, and all that follows a run on them."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import xarray
import yaml
from support import LIMIT, assert_same_arrays, changed, mean_and_error, problem_of, sample

import spdebridge_cli as sb
from spdebridge_cli.errors import InputError

SHORE, ISLAND = (
    [[10, 50], [10.2, 50], [10.2, 50.1], [10.1, 50.15], [10, 50.1]],
    [[10.08, 50.04], [10.12, 50.04], [10.1, 50.07]],
)
AT = [[10.03, 50.03], [10.17, 50.08]]
LAKE = {
    "seed": 1,
    "spde": {
        "domain": {"outline": SHORE, "holes": [ISLAND], "coordinates": "degrees", "boundary": "neumann"},
        "diffusivity": 3,
        "noise": {"kind": "matern", "sd": 0.5, "range": 10, "nu": 2},
        "initial": "x / 5",
    },
    "grid": {"modes": 12, "horizon": 1, "steps": 4, "scheme": "second-order"},
    "observation": {
        "operator": {"kind": "points", "at": AT},
        "times": [0.5, 1],
        "noise_sd": 0.1,
        "values": [[-1, 1], [-0.5, 0.8]],
    },
    "sampler": {
        "chains": 2,
        "bridge": {"warmup": 20, "draws": 20},
        "forward": {"draws": 20},
        "filter": {"particles": 50},
    },
}


def feature(ring, **properties):
    return {"type": "Feature", "properties": properties, "geometry": {"type": "Polygon", "coordinates": [ring]}}


def box(left, right):
    return [[left, -1], [right, -1], [right, 2], [left, 2], [left, -1]]


DISTRICTS = [
    feature(box(-1, 0.5), code=7, NAME="West"),
    feature(box(0.5, 1.2), code=3, NAME="East/Ost"),
    feature(box(1.2, 2), code=5, NAME="Far"),
]
REGIONS = {"kind": "regions", "text": json.dumps({"type": "FeatureCollection", "features": DISTRICTS})}
PLATE = changed(LAKE, spde__domain={"length": [2, 1], "boundary": "neumann"}, spde__diffusivity=0.1, grid__modes=[8, 3])
PLATE["spde"] |= {"initial": "cos(pi * x / 2)", "noise": {"kind": "white", "sigma": 0.1}}
PLATE["observation"] = {"operator": REGIONS, "noise_sd": 0.1, "values": [1, 2, 3]}
EDGES = np.array([0, 0.5, 1.2, 2])


def test_every_form_of_outline_gives_the_same_lake():
    Path("lake.geojson").write_text(
        json.dumps({"type": "Polygon", "coordinates": [[[*p, 0] for p in SHORE[::-1]], ISLAND]})
    )
    Path("shore.csv").write_text("lon,lat\n" + "\n".join(f"{x},{y}" for x, y in [*SHORE, SHORE[0]]))
    expected = sb.load(LAKE).spec.spde.domain.region
    for keys in (
        {"outline": {"file": "lake.geojson"}, "holes": None},
        {"outline": {"file": "shore.csv", "x": "lon", "y": "lat"}},
    ):
        experiment = sb.load(changed(LAKE, spde__domain=LAKE["spde"]["domain"] | keys))
        assert "file" not in experiment.to_yaml()
        assert sb.load(yaml.safe_load(experiment.to_yaml())).spec.spde.domain.region.equals(expected)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"spde__domain__outline": [[10, 50], [11, 51], [11, 50], [10, 51]]}, r"outline: crosses .* at \[10.5, 50.5\]"),
        ({"spde__domain__outline": [[10, 50], [11, 51]]}, "outline: needs three or more"),
        ({"spde__domain__outline": [[10, 50], [11, 51], [12, 52]]}, "outline: encloses no area"),
        ({"spde__domain__outline": [1, 2, 3]}, "outline: give points"),
        ({"spde__domain__outline": {"file": "none.geojson"}}, "outline: .*none.geojson"),
        ({"spde__domain__outline": {"text": "{no"}}, "outline: is not GeoJSON"),
        ({"spde__domain__outline": {"text": '{"type": "Point", "coordinates": [1, 2]}'}}, "holds no polygon"),
        ({"spde__domain__holes": [[11, 50], [12, 50], [12, 51]]}, r"holes: one reaches outside the outline .* at \[11"),
        ({"spde__domain__length": [1, 1]}, "needs one of `length` and `outline`"),
        (
            {"spde__domain": {"outline": [[50, 120], [51, 120], [51, 121]], "coordinates": "degrees"}},
            r"\[longitude, latitude\]",
        ),
        ({"spde__domain__boundary": "periodic"}, "cannot be periodic"),
        ({"spde__domain__boundary": [{"where": "lon > 11", "value": 1}]}, r"boundary\[0\].where: selects nothing.* km"),
        ({"spde__domain__boundary": [{"where": "x > 0"}]}, "needs one of `value` and `inflow`"),
        ({"spde__domain__boundary": {"value": "mean(u)"}}, "cannot follow the field in two dimensions"),
        ({"observation__operator__at": [AT[0], [10.5, 50]]}, r"\[10.5, 50\] lies 21.5 km outside"),
        ({"observation__operator__at": [p[::-1] for p in AT]}, "would lie inside if swapped"),
        ({"observation__operator": REGIONS}, "West, East/Ost.* outside the domain"),
        ({"grid__modes": 5000}, "beyond the limit on a polygon"),
    ],
)
def test_bad_geometry_is_refused_with_its_place(overrides, message):
    with pytest.raises(InputError, match=message):
        sample("forward", LAKE, **overrides)


def test_a_sensor_just_ashore_reads_the_nearest_water():
    near, on = (changed(LAKE, observation__operator__at=[AT[0], [10.05, y]]) for y in (49.998, 50))
    assert "1 position(s) lie just outside" in sb.load(near).warnings()[0] and not sb.load(on).warnings()
    np.testing.assert_allclose(problem_of(near).observation.rows, problem_of(on).observation.rows, atol=1e-9)


def test_a_domain_too_large_for_a_flat_map_is_warned_of():
    domain = {"origin": [0, 40], "length": [20, 20], "coordinates": "degrees"}
    assert "off by up to 22%" in sb.load(changed(LAKE, spde__domain=domain)).warnings()[0]


@pytest.mark.parametrize("domain", [{"length": [2, 1]}, {"outline": [[0, 0], [2, 0], [2, 1], [0, 1]]}])
def test_means_over_regions(domain):
    quantities = {
        "level": REGIONS,
        "size": REGIONS | {"formula": "integral(u > 0) + mean(x)", "label": "code", "only": [3]},
    }
    result = sample(
        "forward", PLATE, spde__domain=domain | {"boundary": "neumann"}, spde__noise=None, quantities=quantities
    )
    expected = np.diff(np.sin(np.pi * EDGES / 2)) / np.diff(np.pi * EDGES / 2) * np.exp(-0.1 * np.pi**2 / 4)
    np.testing.assert_allclose(result["prior/y"][0, 0, -1], expected, atol=1e-4)
    found = [result[f"quantities/level[{name}]"][0, 0, -1] for name in ("West", "East_Ost", "Far")]
    np.testing.assert_allclose(found, expected, atol=1e-4)
    assert result["quantities/size[3]"][0, 0, -1] == pytest.approx(0.5 + 0.85, abs=0.02)


@pytest.mark.parametrize(
    ("values", "keys", "expected"),
    [
        ({"text": "time,district,rate\n1,Far,3\n1,West,1\n", "value": "rate"}, {}, {"West": 1, "Far": 3}),
        ({"text": "time,value,id\n1,3,5.0\n1,1,7\n"}, {"label": "code"}, {"7": 1, "5": 3}),
        ({"text": "time,Far,West\n1,3,1\n"}, {}, {"Far": 3, "West": 1}),
    ],
)
def test_a_table_is_matched_to_regions_by_name(values, keys, expected):
    experiment = sb.load(changed(PLATE, observation__values=values, observation__operator=REGIONS | keys))
    for given in (experiment.spec.observation, sb.load(yaml.safe_load(experiment.to_yaml())).spec.observation):
        pairs = zip(given.readings.site[0], given.readings.values[0], strict=True)
        assert {given.operator.names[site]: value for site, value in pairs if value == value} == expected


def test_a_label_that_is_no_region_is_refused():
    with pytest.raises(InputError, match=r"'Wets' is no region; did you mean 'West'"):
        sb.load(changed(PLATE, observation__values={"text": "time,place,value\n1,Far,3\n1,Wets,1\n"}))


def test_regions_are_predicted_by_name(cli):
    result = sample(
        "bridge", PLATE, observation__values={"text": "time,place,value\n1,Far,3\n"}, quantities={"level": REGIONS}
    )
    Path("new.csv").write_text("time,place\n1,West\n")
    assert cli("predict", result.path, "--at", "new.csv", "-o", "new.h5").code == 0
    np.testing.assert_allclose(
        sb.Result("new.h5")["predictions/reading"][..., 0], result["quantities/level[West]"][..., -1]
    )
    assert cli("report", result.path, "-o", "a.html").code == 0


def test_a_bridge_has_the_law_of_gaussian_conditioning():
    problem, result = (
        problem_of(LAKE),
        sample("bridge", LAKE, sampler__bridge={"warmup": 50, "draws": 500}, output__paths=500),
    )
    model, rows, times = problem.model, problem.observation.rows, np.array([0.5, 1])
    a, q = 3 * model.basis.omega**2 + 1e-12, model.by_mode(model.noise)
    memory = np.exp(-a * np.abs(times - times[:, None])[..., None]) * -np.expm1(
        -2 * a * np.minimum.outer(times, times)[..., None]
    )
    covariance = np.einsum("ij,stj,kj->sitk", rows, memory * q / (2 * a), rows).reshape(4, 4)
    prior = (np.exp(-a * times[:, None]) * model.x0 @ rows.T).ravel()
    mean = prior + covariance @ np.linalg.solve(
        covariance + 0.01 * np.eye(4), problem.observation.values.ravel() - prior
    )
    estimate, error = mean_and_error((result["paths/modes"][:, :, [2, 4]] @ rows.T).reshape(2, -1, 4))
    assert np.abs((estimate - mean) / error).max() < LIMIT


def test_all_that_follows_a_run_takes_a_lake(cli, unchecked_grid):
    leak = [{"where": "lat < 50.001", "value": "cos(t + x)"}, {"where": "lon > 10.15", "inflow": "1 - u"}]
    data = changed(
        LAKE, spde__domain__boundary=leak, spde__parameters={"D": "lognormal(1, 0.2)"}, spde__diffusivity="D"
    )
    Path("a.yaml").write_text(yaml.safe_dump(data))
    assert "where lat < 50.001" in cli("check", "a.yaml").out
    for output, draws, flags in (("a.h5", 10, []), ("a.h5", 20, ["--resume"]), ("b.h5", 20, [])):
        assert (
            cli("bridge", "a.yaml", "-o", output, "--set", f"sampler.bridge.draws={draws}", "-j", 1, *flags).code == 0
        )
    assert_same_arrays("a.h5", "b.h5")
    with xarray.open_dataset("a.h5", group="summary") as opened:
        mean = opened["mean"].isel(time=-1)
        assert np.isnan(mean.sel(x=10.1, y=50.05, method="nearest")) and np.isnan(mean[0, -1])
        assert float(mean.sel(x=10.17, y=50.08, method="nearest")) == pytest.approx(0.8, abs=0.3)
        rows = [*csv.DictReader(cli("export", "a.h5", "-o", "-").out.splitlines())]
        assert len(rows) == opened["mean"].count() and all(row["mean"] for row in rows)
    assert (
        cli("plot", "a.h5", "--animate", "--only", "snapshots", "--formula", "u * (lat > 50.05)").out.count("\n") == 3
    )
    Path("new.csv").write_text("time,x,y\n1,10.17,50.08\n3,10.03,50.03\n")
    assert cli("predict", "a.h5", "--at", "new.csv", "-o", "new.h5").code == 0
    at_sensor = sb.Result("a.h5")["paths/modes"][:, :, -1] @ sb.Result("a.h5")["constant_data/operator"][1]
    np.testing.assert_allclose(sb.Result("new.h5")["predictions/reading"][..., 0], at_sensor)
    assert np.isfinite(sb.Result("new.h5")["predictions/reading"]).all()


def test_a_filter_takes_appended_rows():
    rows = ["time,x,y,value", "0.5,10.03,50.03,-1", "1,10.17,50.08,0.8"]
    for output, count, resume in (("a.h5", 2, False), ("a.h5", 3, True), ("b.h5", 3, False)):
        observation = {"operator": {"kind": "points"}, "noise_sd": 0.1, "values": {"text": "\n".join(rows[:count])}}
        sample("filter", LAKE, {"output": Path(output), "resume": resume}, observation=observation)
    np.testing.assert_allclose(*(sb.Result(name)["summary/mean"] for name in ("a.h5", "b.h5")), atol=1e-9)
