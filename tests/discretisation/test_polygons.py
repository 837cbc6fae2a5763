"""Polygons, against rectangles and closed forms."""

import json

import numpy as np
import pytest
import shapely
from support import changed, problem_of

from spdebridge_cli.engine.polygons import modes

L = [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]
BASE = {
    "spde": {"domain": {"outline": L, "boundary": "neumann"}, "diffusivity": 0.2},
    "grid": {"modes": 40, "horizon": 1, "steps": 20, "scheme": "second-order"},
}


def read(places, base=BASE, **overrides):
    """Return the path without noise at these places, as (times, places)."""
    model = problem_of(base, **overrides).model
    rows = model.basis.means(np.array(places, float), np.zeros((len(places), 2)))
    return model.space.by_field(model.path_without_noise())[:, 0] @ rows.T


def basis_of(outline, count=12, boundary="neumann"):
    outline = {"text": shapely.to_geojson(outline)} if isinstance(outline, shapely.Geometry) else outline
    return problem_of(BASE, spde__domain={"outline": outline, "boundary": boundary}, grid__modes=count).model.basis


def test_the_first_eigenvalue_of_the_l():
    coarse, fine = (basis_of(L, count, "dirichlet").omega[0] ** 2 / 9.6397238 - 1 for count in (64, 256))
    assert 0 < fine < coarse / 2 < 5e-4  # finite elements bound it from above


def test_no_mode_of_a_square_is_skipped():
    exact = np.sort(np.hypot.outer(np.arange(20), np.arange(20)).ravel())[:150] * np.pi
    np.testing.assert_allclose(basis_of([[0, 0], [1, 0], [1, 1], [0, 1]], 150).omega, exact, rtol=0.015)


@pytest.mark.parametrize("boundary", ["neumann", "dirichlet"])
def test_a_turned_rectangle_far_from_the_origin_is_the_plain_one(boundary):
    turn, corner = np.array([[0.8, 0.6], [-0.6, 0.8]]), np.array([5e5, 6e6])
    places, equation = np.array([[0.4, 0.3], [1.1, 0.6], [1.8, 0.8]]), "u * (1 - u) + exp(-4 * (X - 1)^2)"

    def spde(domain, x, y, wind):
        start, flux = f"sin(pi * {x} / 2)^2 * sin(pi * {y})^2", [f"{speed} * u" for speed in wind]
        keys = {"diffusivity": f"0.1 + {x} / 20", "reaction": equation.replace("X", x), "initial": start, "flux": flux}
        return keys | {"domain": domain | {"boundary": boundary}}

    plain = read(
        places,
        spde=spde({"length": [2, 1]}, "x", "y", [0.05, 0]),
        grid__modes=[40, 16],
        grid__points=[80, 32],
        grid__steps=100,
    )
    outline = (np.array([[0, 0], [0, 1], [2, 1], [2, 0], [0, 0]]) @ turn + corner).tolist()
    x, y = (f"({a} * (x - 5e5) + {b} * (y - 6e6))" for a, b in turn)
    turned = read(
        places @ turn + corner, spde=spde({"outline": outline}, x, y, 0.05 * turn[0]), grid__modes=120, grid__steps=100
    )
    np.testing.assert_allclose(turned[20::20], plain[20::20], atol=0.006)


def test_parts_of_a_rectangle_are_the_ends_of_an_interval():
    ends = {"left": {"value": "sin(3 * t)"}, "right": {"inflow": "2 * (1 - u)"}}
    line = problem_of(BASE, spde__domain={"length": 1, "boundary": ends}).model
    expected = line.path_without_noise() @ line.basis.means(np.array([[0.1], [0.5], [1]]), np.zeros((3, 1))).T
    walls = [{"where": "x < 1e-9", **ends["left"]}, {"where": "x > 1 - 1e-9", **ends["right"]}]
    found = read([[0.1, 0.2], [0.5, 0.5], [1, 0.1]], spde__domain={"length": [1, 0.5], "boundary": walls})
    np.testing.assert_allclose(found[5:], expected[5:], atol=0.002)


def test_a_wave_that_travels_along_a_held_shore():
    wave, places = "exp(-x) * cos(0.4 * t - x) + x * y", np.array([[0.5, 0.5], [0.3, 1.7], [1.6, 0.4]])
    found = read(places, spde__domain__boundary={"value": wave}, spde__initial=wave.replace(" t ", " 0 "))
    x, y = places.T
    np.testing.assert_allclose(found[-1], np.exp(-x) * np.cos(0.4 - x) + x * y, atol=5e-4)


def test_mass_changes_by_its_sources_alone():
    pond = shapely.Point(0, 0).buffer(1).difference(shapely.box(0.1, 0.1, 0.4, 0.5))
    domain = {"outline": {"text": shapely.to_geojson(pond)}, "boundary": [{"where": "x^2 + y^2 < 0.5", "inflow": "t"}]}
    equation = {
        "flux": ["0.3 * u", "0.1 * x * u^2"],
        "diffusivity": "0.2 + u^2 / 50",
        "initial": "1 + x",
        "reaction": 0.5,
    }
    model = problem_of(BASE, spde=equation | {"domain": domain}).model
    mass = model.path_without_noise() @ model.basis.project(1.0).modes
    np.testing.assert_allclose(mass - mass[0], 0.5 * pond.area * model.times + 1.4 * model.times**2 / 2, atol=1e-12)


def test_a_narrow_source_needs_no_more_modes():
    source, places = "exp(-((x - 0.5)^2 + (y - 0.5)^2) / 0.002) / 0.002 / pi", [[0.5, 0.5], [0.6, 0.5]]
    found = read(
        places, spde__reaction=source, spde__diffusivity=0.01, grid__horizon=3, spde__damping=0, grid__modes=150
    )[-1]
    ages = np.linspace(0, 3, 30001)[:, None] * 0.04 + 0.002
    np.testing.assert_allclose(
        found, np.trapezoid(np.exp(-np.array([0, 0.01]) / ages) / np.pi / ages, dx=1e-4, axis=0), rtol=0.005
    )


def test_a_rough_coast_keeps_its_channel_and_its_spit():
    along, angle = np.linspace(0, 1, 500), np.linspace(0, 2 * np.pi, 100_000, endpoint=False)
    radius = 1 + 0.01 * np.sin(300 * angle) + 0.001 * np.sin(9000 * angle)
    first = shapely.Polygon(np.c_[radius * np.cos(angle), radius * np.sin(angle)])
    river = shapely.LineString(np.c_[0.9 + 2.2 * along, 0.2 * np.sin(9 * along)])
    spit = shapely.LineString(np.c_[5.1 - 1.5 * along, 0.1 * np.sin(7 * along)])
    lakes = shapely.union_all([first, river.buffer(0.004), shapely.Point(4, 0).buffer(1)]).difference(
        spit.buffer(0.001)
    )
    basis = basis_of(lakes, 30)
    length = river.difference(first).difference(shapely.Point(4, 0).buffer(1)).length
    assert basis.omega[1] ** 2 == pytest.approx(2 * 0.008 / length / np.pi, rel=0.15)
    sides = basis.means(np.array([[4.8, 0.09], [4.8, 0.11]]), np.zeros((2, 2)))
    assert np.abs(np.diff(sides, axis=0)).max() > 0.5 and len(basis.elements.areas) < 3000


def test_pieces_that_touch_in_a_point_exchange_nothing():
    squares = [[[0, 0], [1, 0], [1, 1], [0, 1]], [[1, 1], [2, 1], [2, 2], [1, 2]]]
    assert np.count_nonzero(basis_of(squares).omega == 0) == 2


@pytest.mark.parametrize("outline", [shapely.Point(0, 0).buffer(1), shapely.box(0, 0, 1, 1)])
def test_equal_modes_do_not_depend_on_the_eigensolver(outline, monkeypatch):
    elements, solve = basis_of(outline, 40).elements, modes.eigsh
    first = modes.lowest_modes(elements.stiffness, elements.mass, 40)[1]
    start = np.random.default_rng(0).standard_normal(elements.size)
    monkeypatch.setattr(modes, "eigsh", lambda *arguments, **options: solve(*arguments, **options | {"v0": start}))
    np.testing.assert_allclose(modes.lowest_modes(elements.stiffness, elements.mass, 40)[1], first, atol=1e-5)


def test_degrees_are_kilometres_in_the_model():
    corners = [[179.9, 59.95], [180.1, 59.95], [180.1, 60.05], [179.9, 60.05]]
    domain = {"outline": {"text": json.dumps({"type": "LineString", "coordinates": corners})}, "coordinates": "degrees"}
    keys = {"spde__domain": domain | {"boundary": "neumann"}, "spde__diffusivity": 5}
    found = read([[-179.9, 60]], spde__initial="sin(pi * (lon - 180) / 0.2)", **keys)[-1, 0]
    assert found == pytest.approx(np.exp(-5 * (np.pi / 11.160) ** 2), rel=1e-3)  # 55.80 km to a degree there
    assert problem_of(changed(BASE, **keys)).model.basis.volume == pytest.approx(11.160 * 11.141, rel=1e-3)
