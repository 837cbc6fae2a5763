"""An unknown gain on a long, precise record: the whole path must move with it."""

import numpy as np
import pytest
from affine import discretised, kalman_filter, simulate
from support import assert_moments, changed, problem_of, sample

from spdebridge_cli.samplers.laplace.fit import LaplaceFit
from spdebridge_cli.samplers.starts import NO_STARTS
from spdebridge_cli.samplers.transforms.trend import Trend, Trended

STEPS, DT, ERROR = 300, 0.1, 0.01


def relaxation(level):  # of one mode to this level, from 5
    chain = discretised(DT, STEPS, np.ones(1), np.array([0.01]), 5.0, 4.0, source=lambda n: level, scheme="exponential")
    return chain._replace(T=np.broadcast_to(chain.T, (*np.shape(level)[:-1], 1, 1)))


rng = np.random.default_rng(0)
VALUES = rng.normal(1.1 * simulate(relaxation(5.0), rng), ERROR)
RECORD = {
    "seed": 1,
    "spde": {
        "parameters": {"gain": {"prior": "lognormal(0, 0.1)", "by": "sensor"}, "level": "normal(5, 0.5)"},
        "domain": {"length": 1, "boundary": "neumann"},
        "damping": 1,
        "reaction": "level",
        "noise": {"kind": "white", "sigma": 0.1},
        "initial": 5,
        "initial_noise": {"kind": "white", "sigma": 2},
    },
    "grid": {"modes": 1, "horizon": STEPS * DT, "steps": STEPS, "scheme": "exponential"},
    "observation": {
        "operator": {"kind": "points", "at": [0.5]},
        "likelihood": f"normal(gain * u, {ERROR})",
        "times": (DT * np.arange(STEPS + 1)).round(9).tolist(),
        "values": VALUES.tolist(),
    },
    "sampler": {"chains": 2, "bridge": {"warmup": 200, "draws": 600}},
    "output": {"paths": 0},
}


def test_a_gain_has_its_exact_posterior():
    log_gain = np.linspace(-0.2, 0.4, 121)[:, None]
    level = (VALUES.mean() + np.linspace(-0.12, 0.12, 41)) / np.exp(log_gain)  # across the ridge
    data = {n: [(np.ones(1), value / np.exp(log_gain), ERROR / np.exp(log_gain))] for n, (value,) in enumerate(VALUES)}
    log_density = kalman_filter(relaxation(level[..., None]), data)[0] - (len(VALUES) + 1) * log_gain
    log_density -= (log_gain / 0.1) ** 2 / 2 + ((level - 5) / 0.5) ** 2 / 2
    weights = np.exp(log_density - log_density.max())
    exact = np.stack(np.broadcast_arrays(log_gain, level), axis=-1)
    mean = np.average(exact, (0, 1), weights)
    result = sample("bridge", RECORD)
    draws = np.stack([np.log(result["posterior/gain"][..., 0]), result["posterior/level"]], axis=-1)
    assert_moments(draws, mean, np.sqrt(np.average((exact - mean) ** 2, (0, 1), weights)))


def test_the_fit_has_the_width_of_the_ridge():
    """At fixed innovations it is a hundred times as narrow."""
    estimate = LaplaceFit(problem_of(RECORD).target("auto"), NO_STARTS, np.random.default_rng(0)).estimate()
    draws = sample("bridge", RECORD)["posterior/level"]
    assert 0.5 * np.linalg.norm(estimate.root[0]) == pytest.approx(draws.std(), rel=0.3)


@pytest.mark.parametrize("backend", ["numpy", "numba"])
def test_a_trend_changes_the_map_but_not_the_density_of_a_path(backend):
    short = changed(RECORD, grid={"modes": 3, "horizon": 1, "steps": 10}, observation__times=[0.5, 1])
    problem, rng = problem_of(short, observation__values=[[5.2], [5.4]]), np.random.default_rng(0)
    target = problem.target(backend=backend)
    still, inner = (target.engine(target.guide()) for _ in range(2))
    centre, pairs = np.array([0.1, -0.2]), np.array([[0, 0, 1], [0, 1, 1]])
    parts = (Trend(centre, rng.normal(size=(2, 2)), rng.normal(size=(5, 33)) / 10, pairs) for _ in range(2))
    moving = Trended(inner, next(parts) + next(parts), inner.frame)
    w, direction = rng.standard_normal((2, moving.size)) / 2
    log_density, gradient = moving.sweep(w, record=True) - w @ w / 2, moving.gradient()
    same = still.position_of(moving.path(), moving.z, w)
    assert np.abs(same - w).max() > 0.01
    assert still.sweep(same) - same @ same / 2 == pytest.approx(log_density)
    np.testing.assert_allclose(moving.position_of(moving.path(), moving.z, 0 * w), w, atol=1e-8)
    slope = (moving.sweep(w + 1e-6 * direction) - moving.sweep(w - 1e-6 * direction)) / 2e-6
    assert gradient @ direction == pytest.approx(slope, rel=1e-5)
