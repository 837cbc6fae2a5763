import tracemalloc

import numpy as np
import pytest
from exact import cosine_model, cosines_at, kalman_smoother
from support import engine_of, problem_of

from spdebridge_cli.engine.guides.guide import Approximation
from spdebridge_cli.engine.guides.linearisation import linearise

nan = np.nan
DATA = {1: np.array([0.4, nan, 0.1]), 5: np.full(3, nan), 7: np.array([0.2, 0.9, -0.3]), 10: np.array([nan, 0.5, 0.6])}


@pytest.mark.parametrize("gain", ["0", "0.7", "0.9 * cos(2 * x)"])
@pytest.mark.parametrize("kind", ["projection", "points"])
@pytest.mark.parametrize("noise_sd", [[0, 0, 0], [0.1, 0, 0.3], [0.2, 0.2, 0.2]])
def test_with_an_affine_drift_the_guided_path_is_the_gaussian_bridge(kind, noise_sd, gain):
    """The path is affine in w, so unit innovations give its covariance without any sampling."""
    operator = {"kind": kind, "modes": [3, 1, 4]} if kind == "projection" else {"kind": kind, "at": [0.2, 0.9, 1.7]}
    values = [[None if np.isnan(v) else v for v in row] for row in DATA.values()]
    problem = problem_of(
        spde__domain__boundary="neumann",
        spde__reaction=0 if gain == "0" else f"{gain} * u + 0.5",
        spde__initial={"modes": [0.3, -0.2]},
        observation={"operator": operator, "times": [n / 12 for n in DATA], "noise_sd": noise_sd, "values": values},
    )
    L = np.eye(4)[[2, 0, 3]] if kind == "projection" else cosines_at(2, 4, operator["at"])
    linear = cosine_model(2, 4, 9, 1 / 12, 0.1, 0.6, lambda x: eval(gain, {"x": x, "cos": np.cos}), 0.5 * (gain != "0"))
    log_evidence, mean, sd = kalman_smoother(*linear, np.array([0.3, -0.2, 0, 0]), 12, L, np.array(noise_sd), DATA)
    engine = engine_of(problem, Approximation(None if gain == "0" else {}))
    assert engine.guide.diagonal == (kind == "projection" and "x" not in gain)
    assert np.abs(engine.sweep_batch(np.eye(49, 48, -1).reshape(49, 12, 4))).max() < 1e-12
    centre, *moved = engine.path()
    assert engine.guide.log_g0 == pytest.approx(log_evidence, abs=1e-10)
    np.testing.assert_allclose(centre, mean, atol=1e-11)
    np.testing.assert_allclose(((moved - centre) ** 2).sum(axis=0), sd**2, atol=1e-11)


@pytest.mark.parametrize("operator", [{"kind": "projection", "modes": 2}, {"kind": "averages", "weights": ["x", 1]}])
@pytest.mark.parametrize("centring", [0, 0.5])
def test_an_exact_observation_is_hit_to_round_off(operator, centring):
    problem = problem_of(observation__operator=operator)
    engine = engine_of(problem).varied(centring)
    engine.sweep_batch(np.random.default_rng(0).standard_normal((50, 12, 4)))
    assert np.abs(problem.observation.of(engine.path()) - [0.6, -0.2]).max() < 1e-14


def guided(guiding, steps, finest):
    problem = problem_of(grid__steps=steps)
    engine = engine_of(problem, guiding=guiding)
    log_weight = engine.sweep_batch(finest.reshape(len(finest), steps, -1, 4).sum(axis=2) * np.sqrt(steps / 4096))
    return log_weight + engine.guide.log_g0, engine.path()


def test_continuous_and_discrete_guiding_approach_each_other():
    finest, counts, gaps = np.random.default_rng(0).standard_normal((100, 4096, 4)), [16, 64, 256, 1024], []
    for steps in counts:
        (weight, path), (other_weight, other_path) = (guided(g, steps, finest) for g in ("discrete", "continuous"))
        gaps.append([np.abs(weight - other_weight).mean(), np.abs(path - other_path).max(axis=(1, 2)).mean()])
    assert (np.polyfit(np.log(counts), np.log(gaps), 1)[0] < -0.4).all()


def test_the_continuous_guide_closes_in_as_fast_as_the_limit_theorem_says():
    _, path = guided("continuous", 4096, np.random.default_rng(0).standard_normal((100, 4096, 4)))
    left = np.array([512, 128, 32, 8, 2]) / 4096
    a = 0.1 * (np.arange(1, 3) * np.pi / 2) ** 2
    residual = [0.6, -0.2] - np.exp(-np.outer(left, a)) * path[:, ((1 - left) * 4096).astype(int), :2]
    ratio = np.linalg.norm(residual, axis=2).mean(axis=0) / np.sqrt(left * np.log(1 / left))
    assert (ratio[1:] < ratio[0]).all()


def test_a_linearisation_never_holds_all_paths_on_the_nodes_at_once():
    model = problem_of(grid={"modes": 4, "points": 2000, "horizon": 1, "steps": 60, "scheme": "second-order"}).model
    paths = np.zeros((64, model.steps + 1, model.space.size))
    tracemalloc.start()
    linearise(model, paths)
    peak, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
    assert peak < 8 * len(paths) * model.steps * model.basis.points / 2
