"""Grid times and points are the numbers that a user would write, in formulas and in results."""

import numpy as np
import pytest
import xarray
from support import sample

pytestmark = pytest.mark.usefixtures("unchecked_grid")

STILL = {
    "seed": 1,
    "spde": {"domain": {"length": 1, "boundary": "neumann"}, "diffusivity": 0, "noise": {"kind": "white", "sigma": 0}},
    "grid": {"modes": 1, "horizon": 3, "dt": 0.3},
    "sampler": {"forward": {"draws": 1}},
}


@pytest.mark.parametrize("backend", ["numba", "numpy"])
@pytest.mark.parametrize(
    "pulse",
    [
        "0.9 <= t < 1.2",
        "3 * 0.3 <= t < 0.4 + 0.8",
        "floor(t / 0.1) == 21",
        "t - 0.1 - 0.2 == 0",
        "abs(t - 2.4) < 0.3",
        "2 * heaviside(t - 2.7)",
        "(t * x == 0.45) * (1 + 0 * u)",
    ],
)
def test_a_pulse_of_one_step_fires_once(pulse, backend):
    assert sample("forward", STILL, {"backend": backend}, spde__reaction=pulse)["summary/mean"][-1] == pytest.approx(
        0.3
    )


@pytest.mark.parametrize(("boundary", "points"), [("dirichlet", 9), ("periodic", 10)])
def test_a_range_keeps_both_its_end_points(boundary, points):
    result = sample(
        "forward",
        STILL,
        spde__domain__boundary=boundary,
        spde__reaction="0.3 <= x <= 0.7",
        spde__noise__sigma=1e-12,  # so that the basis is the plain one, whose points are its nodes
        grid={"modes": 9, "points": points, "horizon": 1, "steps": 10},
    )
    mean, x = result["summary/mean"][-1], result["summary/x"].tolist()
    assert mean[x.index(0.3)] == pytest.approx(mean[x.index(0.7)])
    assert mean[x.index(0.7)] > 0.8


def test_xarray_selects_by_the_written_time():
    result = sample("forward", STILL, grid={"modes": 5, "horizon": 1, "steps": 10}, spde__reaction=1)
    with xarray.open_datatree(result.path, engine="h5netcdf") as tree:
        mean = tree["summary/mean"]
        assert float(mean.sel(time=0.3, x=0.7)) == pytest.approx(0.3)
        np.testing.assert_array_equal(mean.sel(time=slice(0.1, 0.3)).time, [0.1, 0.2, 0.3])
