import numpy as np
import pytest
from support import LIMIT, problem_of, sample

from spdebridge_cli.engine.formulas.expression import evaluate
from spdebridge_cli.engine.guides.guide import no_guide
from spdebridge_cli.engine.reference.engine import NumpyEngine


@pytest.mark.parametrize(("length", "points", "sigma"), [(1, 3, 0.3), (7.5, 20, 2.5)])
def test_mode_variances_are_those_of_the_ornstein_uhlenbeck_process(length, points, sigma):
    result = sample(
        "forward",
        spde__domain__length=length,
        spde__reaction=0,
        spde__initial=0,
        spde__noise__sigma=sigma,
        grid={"modes": 3, "points": points, "horizon": 1, "steps": 5, "scheme": "exponential"},
        observation={"operator": {"kind": "projection", "modes": 3}},
        sampler__forward__draws=40_000,
    )
    a = 0.1 * (np.arange(1, 4) * np.pi / length) ** 2
    variance = sigma**2 * (1 - np.exp(-2 * a)) / (2 * a)
    assert np.abs(result["prior/y"][0, :, 0].var(axis=0) / variance - 1).max() < LIMIT * np.sqrt(2 / 40_000)
    field_variance = variance @ result["paths/basis"] ** 2
    assert np.abs(result["summary/sd"][-1] ** 2 / field_variance - 1).max() < LIMIT * np.sqrt(2 / 40_000)


def test_matern_noise_is_the_papers_formula():
    noise = {"kind": "matern", "sigma0": "1e7", "rho": "5e-6", "nu": 1}
    q = evaluate(problem_of(spde__domain__length="pi", spde__noise=noise).model.noise)
    np.testing.assert_allclose(q, 1e14 * (5e-6**-2 + (2 * np.pi * np.arange(1, 5)) ** 2) ** -1.5, rtol=1e-13)


def test_zero_and_negative_rates():
    (E,), (Phi,), (s,), _ = problem_of(
        spde__diffusivity=None, spde__decay="1 - j", grid__scheme="exponential"
    ).model.step
    dt = 1 / 12
    np.testing.assert_allclose([E[0], Phi[0], s[0] ** 2], [1, dt, 0.36 * dt])
    np.testing.assert_allclose([E[1], Phi[1], s[1] ** 2], [np.exp(dt), np.expm1(dt), 0.18 * np.expm1(2 * dt)])


@pytest.mark.parametrize("scheme", ["semi-implicit", "exponential"])
def test_strong_order_is_one_on_shared_noise(scheme):
    finest = np.random.default_rng(0).standard_normal((200, 2048, 4))

    def end(steps, scheme):
        model = problem_of(grid__steps=steps, grid__scheme=scheme).model
        engine = NumpyEngine(model, no_guide(model))
        engine.sweep_batch(finest.reshape(200, steps, -1, 4).sum(axis=2) * np.sqrt(steps / 2048))
        return engine.path()[:, -1]

    # The other scheme is the reference, so this also checks that both have the same limit.
    limit, counts = end(2048, {"exponential": "semi-implicit"}.get(scheme, "exponential")), [16, 32, 64, 128]
    errors = [np.sqrt(np.mean((end(steps, scheme) - limit) ** 2)) for steps in counts]
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
@pytest.mark.parametrize("length", [2, [2, 1.5]])
def test_coupling_is_the_direct_sum_over_pairs_of_points(boundary, length):
    flat = length == 2
    model = problem_of(
        spde__domain={"length": length, "boundary": boundary},
        spde__reaction=0,
        spde__coupling={"kernel": "exp(-r) * (x + 2 * z)" if flat else "exp(-r)", "activation": "tanh(u)"},
        grid={"modes": 4 if flat else [3, 2], "points": 7 if flat else [6, 5], "horizon": 1, "steps": 2},
    ).model
    at = np.array(list(model.basis.coordinates.values())).T
    apart = np.abs(at[:, None] - at)
    apart = np.minimum(apart, length - apart) if boundary == "periodic" else apart
    kernel = np.exp(-np.linalg.norm(apart, axis=2)) * (at + 2 * at.T if flat else 1)
    x = np.random.default_rng(0).standard_normal(model.basis.modes)
    direct = model.basis.weights * kernel @ np.tanh(model.basis.synthesise(x))
    np.testing.assert_allclose(model.drift.value(0, x)[0], model.basis.integrals(direct))
