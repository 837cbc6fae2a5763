"""Vanishing noise and hierarchies, against exact likelihoods on a grid; and the verdict where mass goes unvisited."""

import json

import h5py
import numpy as np
import pytest
from scipy import stats
from support import LIMIT, changed, mean_and_error, problem_of, sample

from spdebridge_cli import summary
from spdebridge_cli.engine.guides.guide import Approximation, Frame
from spdebridge_cli.samplers.engines import Centring, Engines
from spdebridge_cli.samplers.hmc import Hmc, HmcState
from spdebridge_cli.samplers.transforms.component import Component
from spdebridge_cli.samplers.transforms.hierarchy import Hierarchy
from spdebridge_cli.samplers.transforms.trend import Trend

pytestmark = pytest.mark.usefixtures("unchecked_grid")

TIMES = np.arange(1, 25) / 2
# Of an Ornstein-Uhlenbeck process from 0, with unit rate and noise.
COVARIANCE = (np.exp(-np.abs(TIMES[:, None] - TIMES)) - np.exp(-TIMES[:, None] - TIMES)) / 2
VALUES = np.random.default_rng(0).multivariate_normal(0 * TIMES, 0.4 * COVARIANCE + 0.1 * np.eye(len(TIMES)))
PLATEAU = {
    "seed": 1,
    "spde": {
        "parameters": {"error": "loguniform(1e-5, 10)", "sigma": "loguniform(1e-4, 10)"},
        "domain": {"length": 1, "boundary": "neumann"},
        "damping": 1,
        "noise": {"kind": "white", "sigma": "sigma"},
    },
    "grid": {"modes": 1, "horizon": 12, "steps": 24, "scheme": "exponential"},
    "observation": {
        "operator": {"kind": "points", "at": [0.5]},
        "noise_sd": "error",
        "times": TIMES.tolist(),
        "values": VALUES[:, None].tolist(),
    },
    "sampler": {"chains": 2, "bridge": {"warmup": 200, "draws": 1500}},
    "output": {"paths": 0},
}
MEANS = np.array([0.9, -0.1, 0.4, 1.5, 0.6])


def assert_shares(draws, grid, weights, edges):
    """The shares of the draws below each edge. The edges lie between the points of the grid."""
    found, error = mean_and_error(1.0 * (draws[..., None] < edges))
    exact = np.array([weights[grid < edge].sum() for edge in edges]) / weights.sum()
    assert error.max() < 0.03
    assert (np.abs(found - exact) < (LIMIT + 0.7) * error).all(), (found, exact)
    return exact


def test_either_noise_level_is_followed_down_to_nothing():
    result, (sizes, directions) = sample("bridge", PLATEAU), np.linalg.eigh(COVARIANCE)
    error, sigma = 10 ** np.arange(-4.99, 1, 0.02), 10 ** np.arange(-3.99, 1, 0.02)
    variances = error[:, None, None] ** 2 + sigma[:, None] ** 2 * sizes
    weights = np.exp(stats.norm.logpdf(VALUES @ directions, scale=np.sqrt(variances)).sum(axis=2))
    edges = 10 ** np.array([-3, -2, -1, -0.5])
    for name, grid, own in (("error", error, weights.sum(axis=1)), ("sigma", sigma, weights.sum(axis=0))):
        assert assert_shares(result[f"posterior/{name}"], grid, own, edges)[1] > 0.03, "there must be a plateau"
    assert "unvisited" not in result.attrs


def test_mass_that_the_chains_do_not_visit_is_not_called_converged():
    """A ladder has only one guide, which cannot follow the error down."""
    bridge = {"warmup": 40, "draws": 40, "tempering": {"levels": 2, "weakest": 0.9}}
    precise = changed(PLATEAU, spde__parameters__sigma="lognormal(-1, 0.3)", sampler__bridge=bridge)
    result = sample("bridge", precise)
    missed = [own for own in json.loads(result.attrs["unvisited"]) if own["side"] == "below"]
    assert missed[0]["unknown"] == "error"
    assert (result["posterior/error"] < missed[0]["value"]).mean() < missed[0]["mass"] / 10
    assert "where the chains hardly went" in summary(result)["verdict"]
    assert not summary(result)["converged"]
    with h5py.File(result.path, "r+") as file:
        file["sample_stats/diverging"][...] = 1
    assert "diverged, and at most 1% may. Also, warm-up found" in summary(result.path)["verdict"]


def hierarchy(noise_sd):
    members = dict.fromkeys("abcde", "normal(mu, tau)")
    return changed(
        spde={
            "parameters": {"mu": "normal(0, 3)", "tau": "halfnormal(2)", **members},
            "domain": {"length": 1},
            "damping": 0,
            "initial": {"modes": [*members]},
            "noise": {"kind": "white", "sigma": 0.01},
        },
        grid={"modes": 5, "horizon": 1, "steps": 1},
        observation={"operator": {"kind": "projection", "modes": 5}, "noise_sd": noise_sd, "values": MEANS.tolist()},
        sampler={"chains": 2, "bridge": {"warmup": 200, "draws": 1000}},
    )


@pytest.mark.parametrize(("noise_sd", "edges"), [(0.01, [0.4, 0.7, 1.2, 1.8]), (0.5, [0.05, 0.2, 0.6, 1.5])])
def test_a_hierarchy_is_followed_into_its_tail_and_its_neck(noise_sd, edges):
    result, tau = sample("bridge", hierarchy(noise_sd)), np.arange(0.005, 10, 0.01)
    covariances = ((own**2 + noise_sd**2 + 0.01**2) * np.eye(5) + 9 for own in tau)
    weights = stats.halfnorm(scale=2).pdf(tau) * [stats.multivariate_normal(cov=c).pdf(MEANS) for c in covariances]
    assert_shares(result["posterior/tau"], tau, weights, np.array(edges))
    assert result["sample_stats/diverging"].mean() < 0.01


def test_second_tries_keep_the_posterior():
    """The step is far too long for the wall at large errors, so that many trajectories need one."""
    target = problem_of(PLATEAU, spde__parameters={"error": "loguniform(0.1, 10)", "sigma": 1e-3}).target()
    hmc, rng = Hmc(Engines(target, Approximation(None, -np.ones(1), np.eye(1) / 2), [])), np.random.default_rng(0)
    state, _ = hmc.enter(HmcState(step=0.6, length=2), rng)
    infos = [(hmc.step(state, rng, i), hmc.engine(state).free_unknowns(state.point.w)) for i in range(8000)]
    assert np.mean([info.sweeps > 6 and info.draw is not None for info, _ in infos]) > 0.05
    error = 10 ** np.arange(-0.999, 1, 0.002)
    weights = np.exp(stats.norm.logpdf(VALUES, scale=error[:, None]).sum(axis=1))
    draws = target.prior.values(np.array([z for _, z in infos])).T
    assert_shares(draws, error, weights, 10 ** np.round(np.log10(VALUES.std()) + np.array([-0.08, 0, 0.08, 0.14]), 2))


@pytest.fixture(scope="module")
def transformed():
    """Return centred engines with a nested hierarchy, a trend and a mixture, none of them fitted to anything."""
    priors = {"t": "halfnormal(1)", "m": "normal(0, t)", "a": "normal(m, t / 2)", "b": "lognormal(m, t / 2)"}
    problem = problem_of(spde__parameters=priors, spde__reaction="a * u - b * u^3", observation__noise_sd=0.2)
    target, rng = problem.target(backend="numpy"), np.random.default_rng(0)

    def component():
        z, centre, *root = 0.2 * rng.standard_normal((6, 4))
        trend = Trend(z, rng.standard_normal((2, 4)), 0.2 * rng.standard_normal((2, 48)))
        return Component(z, centre, *[np.array(root)] * 2, rng.uniform(0, 3, (2, 4)), trend, 0.3, np.eye(4)[0] * 3)

    engines = Engines(target, Approximation.plain(target.prior), [component(), component()])
    return engines, engines.get(0, Centring(0.5)), rng.standard_normal(52)


def test_the_gradient_in_other_coordinates(transformed):
    _, engine, position = transformed
    engine.sweep(position, record=True)
    gradient, steps = engine.gradient(), 1e-6 * np.eye(engine.size)[-6:]
    expected = [(engine.sweep(position + step) - engine.sweep(position - step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(gradient[-6:], expected, rtol=1e-5, atol=1e-6)


def test_the_coordinates_of_a_function_have_their_gradient_and_their_jacobian():
    priors = {"m": "normal(0, 1)", "s": "halfnormal(1)", "l": "lognormal(0, 0.5)"}
    function = {"prior": "normal(m, s)", "over": [0, 2], "scale": "l", "coefficients": 5}
    hierarchy = Hierarchy(problem_of(spde__parameters=priors, spde__functions={"f": function}).prior)
    u, gradient, bar, *root = np.random.default_rng(0).standard_normal((11, 8))
    likelihood, steps = hierarchy.likelihood(0 * u, gradient, 9 * np.inner(root, root)), 1e-6 * np.eye(8)
    z, log_jacobian, laws = hierarchy.free(u, likelihood)
    ahead, behind = (
        np.array([np.append(*hierarchy.free(u + s, likelihood)[:2]) for s in side]) for side in (steps, -steps)
    )
    slopes = (ahead - behind) / 2e-6
    np.testing.assert_allclose(hierarchy.adjoint(u, z, bar, likelihood, laws), slopes @ np.append(bar, 1), rtol=1e-5)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(slopes[:, :-1])[1])
    np.testing.assert_allclose(hierarchy.standardised(z, likelihood), u)


def test_other_coordinates_have_the_same_density_times_their_jacobian(transformed):
    engines, engine, position = transformed
    log_density = engine.sweep(position) - position @ position / 2 + engines.log_constant(0)
    path, z, steps = engine.path(), engine.z.copy(), 1e-6 * np.eye(engine.size)[-4:]
    np.testing.assert_allclose(engine.position_of(path, z, 0 * position), position, atol=1e-8)
    plain = engines.target.engine(engine.guide, Frame(0 * z, np.eye(4)))
    same = plain.position_of(path, z, 0 * position)
    slopes = [(engine.free_unknowns(position + step) - engine.free_unknowns(position - step)) / 2e-6 for step in steps]
    others = plain.guide.log_g0 + np.linalg.slogdet(slopes)[1] + engines.mixture.log_weights(z)[0]
    assert log_density == pytest.approx(plain.sweep(same) - same @ same / 2 + others, abs=1e-6)
