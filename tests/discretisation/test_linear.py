"""The exact step of the linear terms, capacities, and what lies beyond the modes, against closed forms."""

import numpy as np
import pytest
from scipy import linalg, optimize, special, stats
from support import changed, problem_of

from spdebridge_cli import InputError, load
from spdebridge_cli.engine.guides.guide import Approximation

TIMES = [0, 1e-4, 0.013, 0.2, 1 / np.e, 1]
PLAIN = {"spde": {"domain": {"length": 1, "boundary": "neumann"}}, "grid": {"modes": 3, "times": TIMES}}


def fields_at(problem, x, backend="numpy"):  # (times, fields, places)
    engine = problem.target(backend=backend).forward_engine()
    engine.sweep(np.zeros(engine.size))
    return problem.model.basis.sample(problem.model.space.by_field(engine.path()), {"x": np.array(x)})


@pytest.mark.parametrize("backend", ["numpy", "numba"])
def test_a_stiff_exchange_with_a_source_is_exact_on_any_steps(backend):
    fields = {
        "u": {"diffusivity": 0.3, "reaction": "5000 * (v - 2 * u) + t * cos(pi * x)", "initial": "cos(pi * x)"},
        "v": {"reaction": "5000 * (2 * u - v) - v"},
    }
    spde = {"domain": {"length": 1, "boundary": "neumann"}, "fields": fields}
    problem = problem_of(PLAIN, spde=spde)
    matrix = np.array([[-1e4 - 0.3 * np.pi**2, 5000, 1, 0], [1e4, -5001, 0, 0], [0, 0, 0, 1], [0, 0, 0, 0]])
    exact = [(linalg.expm(t * matrix) @ [1, 0, 0, 1])[:2] for t in TIMES]
    assert problem.grid.linear == "exact"
    np.testing.assert_allclose(fields_at(problem, [0.0], backend)[..., 0], exact, atol=1e-7)


@pytest.mark.parametrize(
    ("changes", "linear"),
    [
        ({"spde__reaction": "-500 * u"}, "diagonal"),
        ({"spde__reaction": "-500 * x * u"}, "exact"),
        ({"spde__reaction": "-0.001 * x * u + sin(u)"}, "diagonal"),
        ({"spde__reaction": "-500 * x * t * u"}, "diagonal"),
        ({"spde__reaction": "-500 * x * u", "grid__scheme": "exponential"}, None),
        ({"spde__reaction": "-500 * x * u", "sampler__guiding": "continuous"}, "diagonal"),
    ],
)
def test_the_step_is_exact_where_that_pays(changes, linear):
    assert problem_of(PLAIN, spde__diffusivity=0.01, **changes).grid.linear == linear


def test_a_wall_of_two_layers_cools_at_its_slowest_rate():
    """Its left side is insulated. The temperature and the flux are continuous at x = 0.4."""
    (c1, k1), (c2, k2) = (3, 1), (0.5, 0.2)

    def mismatch(rate):
        w1, w2 = np.sqrt(rate * c1 / k1), np.sqrt(rate * c2 / k2)
        return k1 * w1 * np.sin(0.4 * w1) * np.sin(0.6 * w2) - k2 * w2 * np.cos(0.4 * w1) * np.cos(0.6 * w2)

    spde = {
        "domain": {"length": 1, "boundary": {"left": "neumann", "right": "dirichlet"}},
        "capacity": f"where(x < 0.4, {c1}, {c2})",
        "diffusivity": f"where(x < 0.4, {k1}, {k2})",
        "initial": 1,
    }
    u = fields_at(problem_of(PLAIN, spde=spde, grid={"modes": 8, "times": [0, 10, 11]}), [0.1]).ravel()
    assert np.log(u[1] / u[2]) == pytest.approx(optimize.brentq(mismatch, 0.01, 1), rel=1e-4)


def test_a_constant_capacity_slows_every_term():
    spde = {"spde__initial": "cos(pi * x)", "spde__reaction": "1 - u^2 / 9", "spde__diffusivity": 0.2}
    slow = problem_of(PLAIN, **spde, spde__capacity=4, grid__times=[4 * t for t in TIMES])
    np.testing.assert_allclose(fields_at(slow, [0.2]), fields_at(problem_of(PLAIN, **spde), [0.2]), rtol=1e-10)


def test_layers_resolve_the_first_moments_at_a_held_end():
    spde = {"domain": {"length": 1, "boundary": {"left": {"value": 1}, "right": "neumann"}}, "diffusivity": 1}
    x, grid = np.array([2e-4, 1e-3, 3e-3]), {"modes": 8, "times": [0, 1e-6]}

    def error(layers):
        found = fields_at(problem_of(PLAIN, spde=spde, grid=grid | {"layers": layers}), x)[-1, 0]
        return np.abs(found - special.erfc(x / 2e-3)).max()

    assert error(7) < 0.01 < 0.3 < error(0)


@pytest.mark.parametrize(("length", "modes", "nu"), [(20, 25, 0.5), ([12, 12], [12, 12], 1)])
def test_sensors_that_are_far_apart_read_the_whole_variance_of_a_matern_field(length, modes, nu):
    """Four ranges lie between them, and between each and the boundary."""
    at, y = [[4, 4], [8, 8]] if nu == 1 else [6, 13], np.array([2.0, -3])
    data = changed(
        PLAIN,
        spde__domain__length=length,
        spde__damping=0.3,
        spde__initial_noise={"kind": "matern", "sd": 1.5, "range": 1, "nu": nu},
        grid={"modes": modes, "horizon": 1, "steps": 1, "scheme": "exponential"},
        observation={"operator": {"kind": "points", "at": at}, "noise_sd": 0.1, "values": y},
    )
    whole, cut = (problem_of(data, grid__subgrid=on).target().guide(Approximation({})).log_g0 for on in (True, False))
    exact = stats.norm.logpdf(y, 0, np.hypot(1.5 * np.exp(-0.3), 0.1)).sum()
    assert abs(whole - exact) < 0.3 and abs(cut - exact) > 1.5


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"times": [0, 2, 1]}, "grid.times: must rise"),
        ({"times": [0, 1], "horizon": 2}, "grid.times: end at 1"),
        ({"times": [0, 1], "steps": 3}, "disagrees with grid.steps"),
        ({"horizon": 1, "scheme": "exponential", "linear": "exact"}, "grid.linear: needs `scheme: second-order`"),
    ],
)
def test_keys_of_the_grid_that_disagree_are_refused(grid, message):
    with pytest.raises(InputError, match=message):
        load(changed(PLAIN, spde__diffusivity=1, grid=grid))
