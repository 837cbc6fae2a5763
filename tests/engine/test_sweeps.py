"""The adjoint against finite differences, and the compiled back end against numpy."""

import numpy as np
import pytest
from scipy import stats
from support import LIMIT, problem_of

from spdebridge_cli.engine.compiled.engine import CompiledEngine
from spdebridge_cli.engine.expression import FUNCTIONS
from spdebridge_cli.engine.guide import build_guide, no_guide
from spdebridge_cli.engine.noise import draw_seeds, normals
from spdebridge_cli.engine.reference import Engine
from spdebridge_cli.samplers.ensemble import window


def grid(boundary, modes, points=None, **more):
    length = [2, 1.5] if isinstance(modes, list) else 2
    return {
        "spde__domain": {"length": length, "boundary": boundary},
        "grid__modes": modes,
        "grid__points": points,
    } | more


SENSORS = {"operator": {"kind": "points", "at": [0.3, 1.1, 1.8]}, "times": [0.25, 0.5, 0.75], "noise_sd": [0, 0.1, 0.2]}
ONE = {"observation": {"operator": {"kind": "projection", "modes": 1}}}
FIELD = {"kernel": "exp(-r^2) * (1 + x - z / 2)", "activation": "1 / (1 + exp(-3 * u))"}
SHEET = {"spde__coupling": {"kernel": "exp(-r^2)", "activation": "tanh(u + t)"}, "spde__reaction": "x * y - u^3"}
SIZES = [(1, 1), (7, 7), (6, 14), (301, 301), (160, 700), (1001, 1001)]
CASES = {
    "well": {},
    "sensors": {"observation": SENSORS},
    "coupling": {"spde__coupling": FIELD},
    "coupling on an FFT grid": grid("periodic", 201, spde__coupling=FIELD),
    "a mode without noise": {"spde__noise": {"kind": "spectrum", "variance": "0.3 * (j < 4) / j^8"}},
    "x and t": {"spde__reaction": "sin(x * t) * u + cos(3 * t) - x * u^2 / (1 + u^2)"},
    **{f"twinned {J}": grid("dirichlet", J) for J in (2, 6, 16, 18, 100, 128, 140, 200, 1000)},
    **{f"{b} {J} {M}": grid(b, J, M, **ONE) for b in ("dirichlet", "neumann", "periodic") for J, M in SIZES},
    **{f"plate {b}": grid(b, [3, 10], [7, 11], **SHEET) for b in ("dirichlet", "periodic")},
}


def engines(case, guiding="discrete", centring=0.0):
    problem = problem_of(**case)
    guide = build_guide(problem.model, problem.observation, guiding)
    w = np.random.default_rng(0).standard_normal(problem.model.shape)
    return Engine(problem.model, guide).centred(centring), CompiledEngine(problem.model, guide).centred(centring), w


def assert_back_ends_agree(reference, compiled, w):
    assert compiled.sweep(w, record=True) == pytest.approx(reference.sweep(w, record=True), rel=1e-10, abs=1e-10)
    for name in ("path", "field", "drift", "gradient"):
        np.testing.assert_allclose(getattr(compiled, name)(), getattr(reference, name)(), rtol=1e-9, atol=1e-10)


VARIANTS = [("discrete", 0.0), ("discrete", 0.6), ("continuous", 0.0)]


@pytest.mark.parametrize(("guiding", "centring"), VARIANTS)
@pytest.mark.parametrize("case", CASES)
def test_back_ends_agree(case, guiding, centring):
    reference, compiled, w = engines(CASES[case], guiding, centring)
    assert compiled.sweep(np.nan * w, record=True) == -np.inf  # a blow-up must leave nothing in the work space
    compiled.gradient()
    assert_back_ends_agree(reference, compiled, w)


@pytest.mark.parametrize(("guiding", "centring"), [*VARIANTS, ("discrete", 1.0)])
@pytest.mark.parametrize("case", [*list(CASES)[:6], "plate dirichlet", "plate periodic"])
def test_gradient_matches_finite_differences(case, guiding, centring):
    engine, _, w = engines(CASES[case], guiding, centring)
    directions = np.random.default_rng(1).standard_normal((3, *w.shape))
    differences = (engine.sweep_batch(w + 1e-5 * directions) - engine.sweep_batch(w - 1e-5 * directions)) / 2e-5
    engine.sweep(w, record=True)
    np.testing.assert_allclose(np.tensordot(directions, engine.gradient()), differences, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    "reaction",
    [f"{name}(0.5 + 0.4 * sin(u))" for name in FUNCTIONS]
    + [
        "min(u, x) + max(u, 0.1, t)",
        "-u if u <= 0 else u^2 * (u != 1)",
        "(2 + sin(u))^-3 + (2 + cos(u))^0.3",
        "2^sin(u)",
    ]
    + ["1 / (1 + exp(-5000 * u))", "floor(3 * u) / 9 + sign(u)", "t", "u"],
)
def test_back_ends_agree_on_every_operation(reaction):
    assert_back_ends_agree(*engines({"spde__reaction": reaction}))


@pytest.mark.parametrize("case", ["well", "sensors", "a mode without noise"])
def test_a_change_of_centring_keeps_the_path_and_the_density(case):
    guided, _, w = engines(CASES[case])
    centred = guided.centred(0.7)
    density = guided.sweep(w, record=True) - np.sum(w**2) / 2
    moved = guided.innovations_for(centred, w)
    assert centred.sweep(moved) - np.sum(moved**2) / 2 == pytest.approx(density)
    np.testing.assert_allclose(centred.path(), guided.path(), atol=1e-12)


@pytest.mark.parametrize("reaction", ["sqrt(u)", "min(log(u), 1)", "where(sqrt(u) > 1, 0, 1)", "100 * u^3"])
def test_a_path_that_fails_has_weight_zero(reaction):
    for engine in engines({"spde__reaction": reaction})[:2]:
        assert engine.sweep(np.ones((12, 4))) == -np.inf


def test_ensembles_agree_and_their_moments_are_the_weighted_ones():
    reference, compiled, _ = engines({})
    seeds, readout = draw_seeds(np.random.default_rng(0), 200), window(np.eye(4)[2:3], np.array([6]), 0.0, 0.3)
    log_weight, field = reference.sweep_batch(normals(seeds, (12, 4))), reference.field()
    weight = np.exp(log_weight) * (np.abs(reference.path()[:, 6, 2]) < 0.3)
    mean = np.average(field, axis=0, weights=weight)
    for engine in (reference, compiled):
        ensemble = engine.ensemble(seeds, readout)
        np.testing.assert_allclose(ensemble.log_weight, log_weight, atol=1e-12)
        np.testing.assert_allclose(ensemble.moments.mean, mean, atol=1e-12)
        np.testing.assert_allclose(ensemble.moments.variance, np.average((field - mean) ** 2, 0, weight), atol=1e-12)


@pytest.fixture
def noise_engine():
    model = problem_of(grid={"modes": 101, "horizon": 1, "steps": 199}).model
    return CompiledEngine(model, no_guide(model))


def test_compiled_normals_are_box_muller_on_numpys_sfc64(noise_engine):
    seeds = draw_seeds(np.random.default_rng(0))
    np.testing.assert_allclose(noise_engine.normals(seeds), normals(seeds, (199, 101)), rtol=0, atol=2e-14)


def test_normals_have_the_right_law_tails_included(noise_engine):
    rng, edges = np.random.default_rng(0), np.array([-np.inf, *np.linspace(-5, 5, 41), np.inf])
    counts, lags, products = 0, np.array([1, 8, 16, 101]), 0
    for _ in range(2500):
        z = noise_engine.normals(draw_seeds(rng)).ravel()
        counts += np.bincount(np.floor(4 * z + 21).clip(0, 41).astype(int), minlength=42)
        products += np.array([[v[:-lag] @ v[lag:] for lag in lags] for v in (z, (z**2 - 1) / 2**0.5)])
    expected = counts.sum() * np.diff(stats.norm.cdf(edges))
    assert np.abs((counts - expected) / np.sqrt(expected)).max() < LIMIT
    assert np.abs(products).max() / np.sqrt(counts.sum()) < LIMIT
