"""Tables of two arguments."""

import numpy as np
import pytest
import xarray
import yaml
from scipy.interpolate import RegularGridInterpolator
from support import built, changed

from spdebridge_cli import load
from spdebridge_cli.config.faults import Fault
from spdebridge_cli.engine.formulas.expression import evaluate
from spdebridge_cli.errors import InputError
from spdebridge_cli.problem.problem import problem_of

X, Y = np.array([0.1, 0.3, 1.2, 1.9, 2.6]), np.array([0.2, 0.5, 0.9])
COVER = np.random.default_rng(0).uniform(1, 2, (5, 3))
ROWS = [f"{x},{y},{COVER[i, j]}" for j, y in enumerate(Y) for i, x in enumerate(X)]


def plate(rows=ROWS, table=None, **overrides):
    table = table or {"text": "\n".join(["X,Y,cover", *rows]), "x": "X", "y": "Y", "value": "cover"}
    spde = {"domain": {"length": [2, 1], "boundary": "neumann"}, "diffusivity": "m(x, y)", "tables": {"m": table}}
    return load(changed({"spde": spde, "grid": {"modes": [3, 3], "horizon": 1, "steps": 4}}, **overrides))


def assert_bilinear(experiment):
    places = np.vstack([np.random.default_rng(1).uniform([0, 0.05], [1.9, 1], (50, 2)), [[0.3, 0.5], [1.2, 0.9]]])
    found = evaluate(problem_of(experiment.spec).equations[0].diffusivity.tree, x=places[:, 0], y=places[:, 1])
    np.testing.assert_allclose(found, RegularGridInterpolator((X, Y), COVER)(places.clip([0.1, 0.2], [2.6, 0.9])))


def test_a_long_table_in_any_order_is_interpolated_and_stored():
    assert_bilinear(experiment := plate(ROWS[::-1]))
    assert_bilinear(load(yaml.safe_load(experiment.to_yaml())))


def test_netcdf_is_read():
    xarray.Dataset({"cover": (("X", "Y"), COVER)}, {"X": X, "Y": Y}).to_netcdf("map.nc")
    assert_bilinear(plate(table={"file": "map.nc", "x": "X", "y": "Y", "value": "cover"}))


def test_gaps_outside_the_domain_do_no_harm():
    assert_bilinear(plate([row for row in ROWS if not row.startswith("2.6,0.5")]))


def test_a_map_is_integrated_as_an_initial_state():
    rows = [f"{x},{y},{COVER[i, j]}" for j, y in enumerate([0, 0.3, 1]) for i, x in enumerate([0, 0.2, 0.5, 1.1, 2])]
    model = built(plate(rows, spde__initial="m(x, y)").spec).model
    assert model.x0[0] * 2**0.5 == pytest.approx(np.trapezoid(np.trapezoid(COVER, [0, 0.3, 1]), [0, 0.2, 0.5, 1.1, 2]))


@pytest.mark.parametrize(
    ("rows", "overrides", "message"),
    [
        ([*ROWS[:7], *ROWS[8:]], {}, "tables.m: has no value at x = 1.2, y = 0.5, inside the domain; fill"),
        ([*ROWS[:7], "1.2,0.5,NA", *ROWS[8:]], {}, "has no value at x = 1.2, y = 0.5"),
        ([*ROWS, "0.3,0.9,7"], {}, "has two values at x = 0.3, y = 0.9"),
        (ROWS[:5], {}, "has 5 values of x and 1 of y"),
        (ROWS, {"spde__diffusivity": "m(x)"}, "m takes two arguments"),
        (ROWS, {"spde__diffusivity": "m(x + 2, y)"}, r"reads m\(3.\d+, ...\), but that table runs from"),
        (ROWS, {"spde__diffusivity": "m(x, y + 1)"}, r"reads m\(..., [\d.]+\), but"),
    ],
)
def test_bad_maps_are_refused(rows, overrides, message):
    with pytest.raises((InputError, Fault), match=message):
        built(plate(rows, **overrides).spec)
