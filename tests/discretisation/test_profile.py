import numpy as np
import pytest
from support import built, changed

from spdebridge_cli import load
from spdebridge_cli.config.faults import Fault
from spdebridge_cli.discretisation.cautions import cautions_of

RING = {
    "spde": {
        "domain": {"length": 1, "boundary": "periodic"},
        "diffusivity": 0.1,
        "noise": {"kind": "white", "sigma": 1},
    },
    "grid": {"modes": 3, "horizon": 1, "steps": 1},
}
LAYOUTS = {
    "without the end": np.arange(8) / 8,
    "without the start": np.arange(1, 9) / 8,
    "with both": np.arange(9) / 8,
    "cell centres": (np.arange(8) + 0.5) / 8,
    "cell centres, one repeated": (np.arange(9) + 0.5) / 8,
}
# Linear interpolation of 8 samples damps the wave by sinc^2, and its modes are sqrt(2) cos and sqrt(2) sin.
WAVE = np.sinc(1 / 8) ** 2 * np.array([0, np.sin(1), np.cos(1)]) / np.sqrt(2)


def wave(x):
    return np.sin(2 * np.pi * x + 1)


def with_profile(profile, **overrides):
    columns = {name: np.ravel(column).tolist() for name, column in profile.items()}
    spec = load(changed(RING, spde__initial=columns, **overrides)).spec
    discrete = built(spec)
    return discrete.model, [str(caution) for caution in cautions_of(discrete)]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("origin", [0, -2.3])
def test_a_profile_wraps_on_a_ring(layout, origin):
    x = LAYOUTS[layout]
    model, cautions = with_profile({"x": origin + x, "u": wave(x)}, spde__domain__origin=origin)
    np.testing.assert_allclose(model.x0, WAVE, atol=1e-12)
    assert cautions == []


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_profile_wraps_along_both_axes_of_a_rectangle(layout):
    x, y = np.meshgrid(LAYOUTS[layout], LAYOUTS["cell centres"])
    plate = {"spde__domain__length": [1, 4], "spde__domain__origin": [3, -1], "grid__modes": [3, 3]}
    model, cautions = with_profile({"x": 3 + x, "y": 4 * y - 1, "u": wave(x) * (2 + wave(y))}, **plate)
    exact = np.outer(WAVE, 2 * (WAVE + np.array([2, 0, 0])))
    np.testing.assert_allclose(model.x0, exact.ravel()[model.basis.order], atol=1e-12)
    assert cautions == []


@pytest.mark.parametrize("x", [[0, 1.57, 3.14, 4.71], [0, 1.57, 3.14, 4.71, 6.28], [0, 1.6, 3.1, 4.7, 6.3]])
def test_positions_may_be_rounded(x):
    model, cautions = with_profile({"x": x, "u": [0, 1, 0, -1, 0][: len(x)]}, spde__domain__length="2 * pi")
    assert model.x0[0] == pytest.approx(0, abs=0.03)
    assert cautions == []


def test_ends_that_disagree_are_kept_and_reported():
    model, (caution,) = with_profile({"x": [0, 0.5, 1], "u": [0, 0.5, 1]})
    np.testing.assert_allclose(model.x0, [0.5, 0, -np.sqrt(0.5) / np.pi], atol=1e-12)
    assert "x = 0 and x = 1 are one place" in caution

    x, y = np.meshgrid([0, 0.5], [0, 0.5, 1])
    _, (caution,) = with_profile({"x": x, "y": y, "u": x * y}, spde__domain__length=[1, 1], grid__modes=[3, 3])
    assert "y = 0 and y = 1 are one place on a periodic domain, but the profile has 0 and 0.5" in caution


def test_between_walls_a_profile_does_not_wrap_and_must_span_the_shifted_domain():
    rod = {"spde__domain": {"origin": 10, "length": 1, "boundary": "neumann"}}
    model, cautions = with_profile({"x": [10, 10.5], "u": [0, 1]}, **rod)
    assert (model.x0[0], cautions) == (pytest.approx(0.75), [])
    with pytest.raises(Fault, match=r"must span the domain \[10, 11\]"):
        with_profile({"x": [0, 0.5, 1], "u": [0, 1, 2]}, **rod)
