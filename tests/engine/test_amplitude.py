"""Noise with an amplitude: the step by its definition, Ito's moments, and guides that change no answer."""

import numpy as np
import pytest
from scipy import stats
from support import LIMIT, engine_of, problem_of, sample

from spdebridge_cli import InputError
from spdebridge_cli.engine.guides.guide import Approximation, no_guide
from spdebridge_cli.engine.reference.engine import NumpyEngine
from spdebridge_cli.samplers.guide_choice import expanded_about

SCHEMES = ["semi-implicit", "exponential", "second-order"]
SENSORS = {"operator": {"kind": "points", "at": [0.4, 1.5]}, "times": [0.5, 1], "noise_sd": 0.2}
HELD = {"left": {"value": 1}, "right": {"inflow": "-u"}}
DOMAINS = [{"length": 2, "boundary": own} for own in ("dirichlet", "periodic", HELD)] + [{"shape": "ball", "length": 2}]


def forward(model, w):
    engine = NumpyEngine(model, no_guide(model))
    engine.sweep_batch(w)
    return engine.path()


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("domain", DOMAINS)
def test_an_amplitude_of_one_is_additive_noise(scheme, domain):
    keys = {"spde__domain": domain, "grid__scheme": scheme, "grid__modes": 5, "observation": None}
    additive, amplified = (problem_of(spde__noise__amplitude=own, **keys).model for own in (None, "u^0"))
    assert amplified.amplitude
    w = np.random.default_rng(0).standard_normal(additive.shape)
    np.testing.assert_allclose(forward(amplified, w), forward(additive, w), atol=1e-9)


def test_a_step_is_the_one_of_its_definition():
    noise = {"kind": "spectrum", "variance": "0.5 / j", "amplitude": "3 * u * (x + t)"}
    model = problem_of(spde__noise=noise, spde__reaction=0, observation=None).model
    x, j, w = np.arange(1, 10) / 5, np.arange(1, 5), np.random.default_rng(0).standard_normal(model.shape)
    modes, E, path = np.sin(np.pi / 2 * np.outer(j, x)), 1 / (1 + 0.1 * (np.pi * j / 2) ** 2 / 12), [model.x0]
    for n, own in enumerate(w):
        noise = 3 * (path[-1] @ modes) * (x + n / 12) * (np.sqrt(0.5 / j / 12) * own @ modes)
        path.append(E * (path[-1] + modes @ noise / 5))
    np.testing.assert_allclose(forward(model, w), path, atol=1e-12)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_noise_is_itos(scheme):
    """With one constant mode this is a geometric Brownian motion, whose mean stays put."""
    spde = {"domain": {"length": 1, "boundary": "neumann"}, "damping": 0, "initial": 1}
    keys = {"grid": {"modes": 1, "horizon": 1, "steps": 20, "scheme": scheme}, "observation": None}
    model = problem_of(spde=spde | {"noise": {"kind": "white", "sigma": 1, "amplitude": "u / 2"}}, **keys).model
    ends = forward(model, np.random.default_rng(0).standard_normal((20_000, *model.shape)))[:, -1, 0]
    for values, expected in [(ends, 1), (ends**2, (1 + 0.25 / 20) ** 20)]:
        assert abs(values.mean() - expected) < LIMIT * values.std() / np.sqrt(len(values))


def test_the_guide_is_exact_for_an_amplitude_that_does_not_read_the_field():
    problem = problem_of(spde__noise__amplitude="x * (1 + t)", spde__reaction=0, observation=SENSORS)
    model, observation, engine = problem.model, problem.observation, engine_of(problem)
    mean, *each = observation.of(forward(model, np.eye(engine.size + 1, engine.size, -1).reshape(-1, *model.shape)))
    root = np.reshape(each - mean, (engine.size, -1))
    expected = stats.multivariate_normal(mean.ravel(), root.T @ root + 0.04 * np.eye(4)).logpdf(
        observation.values.ravel()
    )
    found = engine.sweep_batch(np.random.default_rng(0).standard_normal((20, *model.shape))) + engine.guide.log_g0
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_guided_paths_give_the_evidence_of_forward_ones():
    problem, rng = problem_of(spde__noise__amplitude="0.3 + u", observation=SENSORS), np.random.default_rng(0)
    model, observation = problem.model, problem.observation
    paths = forward(model, rng.standard_normal((40_000, *model.shape)))
    plain = np.exp(stats.norm(observation.of(paths), 0.2).logpdf(observation.values).sum(axis=(1, 2)))
    likely = paths[rng.choice(len(paths), 64, p=plain / plain.sum())]
    engine = engine_of(problem, expanded_about(problem.target(), Approximation(), likely))
    guided = np.exp(engine.sweep_batch(rng.standard_normal((10_000, *model.shape))) + engine.guide.log_g0)
    assert guided.std() < plain.std()
    assert abs(guided.mean() - plain.mean()) < LIMIT * np.hypot(stats.sem(guided), stats.sem(plain))


def test_a_path_gives_back_its_noise():
    model = problem_of(spde__noise__amplitude="exp(u)", observation=None).model
    w = np.random.default_rng(0).standard_normal(model.shape)
    np.testing.assert_allclose(model.pushes(forward(model, w))[1:], model.step.s * w, atol=1e-9)


@pytest.mark.parametrize(
    ("command", "overrides", "message"),
    [
        ("bridge", {}, "noise_sd: is 0, but .* needs noisy data"),
        ("cpm", {}, "amplitude: `cpm` cannot take"),
        ("bridge", {"sampler__guiding": "continuous"}, "amplitude: `guiding: continuous` cannot take"),
        ("bridge", {"sampler__bridge__centring": 0.5}, "centring: does not work with"),
        ("forward", {"spde__initial_noise": {"kind": "white", "sigma": 1, "amplitude": "u"}}, "is for `noise` alone"),
    ],
)
def test_what_cannot_take_an_amplitude_says_so(command, overrides, message):
    with pytest.raises(InputError, match=message):
        sample(command, spde__noise__amplitude="u", **overrides)
