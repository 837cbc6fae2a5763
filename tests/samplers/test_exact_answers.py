import numpy as np
import pytest
from exact import cosine_model, cosines_at, kalman_smoother, one_mode_bridge
from support import LIMIT, WELL, assert_moments, changed, mean_and_error, sample

pytestmark = pytest.mark.usefixtures("unchecked_grid")

SAMPLERS = {
    "pcn": {"method": "pcn", "warmup": 500, "draws": 8000},
    "hmc": {"warmup": 200, "draws": 1000},
    "guided hmc": {"warmup": 100, "draws": 1000, "centring": 0},
    "centred hmc": {"warmup": 100, "draws": 1000, "centring": 1},
}


def linear_case(times):
    """Three sensors, one of them exact, with gaps; the last time is before the horizon."""
    steps, at, noise_sd = times + 4, [0.2, 0.9, 1.7], np.array([0.2, 0, 0.4])
    T, offset, Q = cosine_model(2, 4, 9, 1 / steps, 0.1, 0.6, lambda x: 0.9 * np.cos(2 * x), 0.5)
    rng, x, L, data = np.random.default_rng(0), np.array([0.3, 0, 0, 0]), cosines_at(2, 4, at), {}
    for n in range(1, times + 1):
        x = T @ x + offset + np.sqrt(Q) @ rng.standard_normal(4)
        data[n] = np.where(rng.random(3) < 0.2, np.nan, L @ x + noise_sd * rng.standard_normal(3))
    experiment = changed(
        spde__domain__boundary="neumann",
        spde__reaction="0.9 * cos(2 * x) * u + 0.5",
        spde__initial={"modes": [0.3]},
        grid__steps=steps,
        observation={
            "operator": {"kind": "points", "at": at},
            "times": [n / steps for n in data],
            "noise_sd": noise_sd,
            "values": [[None if np.isnan(y) else y for y in row] for row in data.values()],
        },
        output__paths=1000,
    )
    return experiment, *kalman_smoother(T, offset, Q, np.array([0.3, 0, 0, 0]), steps, L, noise_sd, data)


def one_mode_case():
    """With one sine on one point, u = x and F = f(x) on [0, 2]."""
    experiment = changed(
        grid={"modes": 1, "horizon": 1, "steps": 8},
        observation={"operator": {"kind": "projection", "modes": 1}, "values": [0.8]},
        output__paths=1000,
    )
    E = 1 / (1 + 0.1 * (np.pi / 2) ** 2 / 8)
    return experiment, *one_mode_bridge(lambda x: E * (x + 1.5 * (x - x**3) / 8), 0.6 * E / 8**0.5, -0.4, 0.8, 8)


@pytest.mark.parametrize("backend", ["numba", "numpy"])
@pytest.mark.parametrize("guiding", ["discrete", "linearised"])
@pytest.mark.parametrize("case", [lambda: linear_case(50), one_mode_case])
def test_guide_gives_the_density_of_the_data(case, guiding, backend):
    experiment, log_evidence, *_ = case()
    sampler = {"guiding": guiding, "guide": {"draws": 10_000}}
    result = sample("guide", experiment, {"backend": backend}, sampler=sampler, output__paths=1)
    assert result.attrs["log_evidence_se"] < 0.02
    assert abs(result.attrs["log_evidence"] - log_evidence) < LIMIT * result.attrs["log_evidence_se"] + 1e-11


@pytest.mark.parametrize("guiding", ["discrete", "linearised"])
@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "hmc")) for name in SAMPLERS])
def test_bridge_matches_a_kalman_smoother_over_50_times(name, guiding):
    experiment, _, mean, sd = linear_case(50)
    result = sample("bridge", experiment, sampler__bridge=SAMPLERS[name], sampler__guiding=guiding)
    steps = [5, 20, 41, 54]
    assert_moments(result["paths/modes"][:, :, steps], mean[steps], sd[steps])


@pytest.mark.parametrize("guiding", ["discrete", "linearised"])
@pytest.mark.parametrize("name", SAMPLERS)
def test_bridge_matches_quadrature(name, guiding):
    experiment, _, mean, sd = one_mode_case()
    result = sample("bridge", experiment, sampler__bridge=SAMPLERS[name], sampler__guiding=guiding)
    assert_moments(result["paths/modes"][:, :, 1:-1, 0], mean, sd)


def test_rejection_sampling_matches_quadrature():
    experiment, log_evidence, mean, sd = one_mode_case()
    result = sample("reject-sample", experiment, sampler__reject={"draws": 500_000, "tolerance": 0.01})
    expected = 500_000 * 0.02 * np.exp(log_evidence)
    assert abs(result.attrs["kept"] - expected) < LIMIT * np.sqrt(expected)
    assert np.abs(result["paths/modes"][0, :, -1] - 0.8).max() < 0.01
    assert_moments(result["paths/modes"][:, :, 1:-1, 0], mean, sd)


def test_the_summary_is_over_all_draws():
    for command in ("bridge", "forward", "guide", "reject-sample"):
        result = sample(command, output__paths=10_000)
        fields = np.concatenate(result["paths/modes"] @ result["paths/basis"])
        weights = np.exp(result["sample_stats/log_weight"][0]) if command == "guide" else None
        mean = np.average(fields, axis=0, weights=weights)
        np.testing.assert_allclose(result["summary/mean"], mean, atol=1e-12)
        np.testing.assert_allclose(result["summary/sd"] ** 2, np.average((fields - mean) ** 2, 0, weights), atol=1e-12)


def test_hmc_reports_the_same_log_weight_as_pcn_whatever_its_centring():
    (first, first_error), (second, second_error) = (
        mean_and_error(sample("bridge", sampler__bridge=SAMPLERS[name])["sample_stats/log_weight"])
        for name in ("pcn", "centred hmc")
    )
    assert abs(first - second) < LIMIT * np.hypot(first_error, second_error)


@pytest.mark.parametrize("settings", [{}, {"beta": 0.5, "rho": 0.7, "particles": 3}])
def test_cpm_and_forward_give_the_same_law_at_a_coarse_step(settings):
    coarse = changed(WELL, grid__steps=6, spde__reaction="2 * sin(2 * u) + 0.5", observation__values=None)
    forward = sample("forward", coarse, sampler__forward__draws=200_000)["prior/y"][:, :, 0]
    chain = sample("cpm", coarse, sampler__cpm={"warmup": 1000, "draws": 10_000, **settings})["posterior/y"]
    levels = np.quantile(forward, [0.05, 0.25, 0.5, 0.75, 0.95], axis=(0, 1))
    (a, a_error), (b, b_error) = (mean_and_error(y[:, :, None] < levels) for y in (forward, chain))
    assert b_error.max() < 0.02
    assert (np.abs(a - b) < LIMIT * np.hypot(a_error, b_error)).all()


def test_warm_up_tunes_pcn_and_each_component_of_cpm():
    tuned = {"guiding": "discrete", "bridge": {"method": "pcn", "warmup": 3000, "draws": 2000}}
    pcn = sample("bridge", spde__noise__sigma=0.1, sampler=tuned)
    assert 0.15 < pcn["sample_stats/accepted"].mean() < 0.35
    noise = {"kind": "spectrum", "variance": "j^-6"}
    cpm = sample("cpm", spde__reaction=0, spde__noise=noise, sampler__cpm={"warmup": 3000, "draws": 2000})
    np.testing.assert_allclose(
        np.divide(*cpm["tuning/beta"].T), np.divide(*cpm["posterior/y"].std(axis=(0, 1))), rtol=0.4
    )


def test_adaptation_stops_with_warm_up():
    short, long = (sample("bridge", sampler__bridge__draws=draws) for draws in (1, 50))
    for name in ("step_size", "steps", "centring"):
        np.testing.assert_array_equal(short[f"tuning/{name}"], long[f"tuning/{name}"])
