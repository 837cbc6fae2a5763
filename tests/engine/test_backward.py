"""The compiled backward pass against numpy's, and a guide on the lowest modes."""

import numpy as np
import pytest
from support import LIMIT, changed, engine_of, problem_of

from spdebridge_cli.engine.guides.guide import Approximation
from spdebridge_cli.engine.noise import draw_seeds

RIVER = {
    "seed": 1,
    "spde": {
        "domain": {"length": 1, "boundary": {"left": {"value": "1 + t"}, "right": {"inflow": "-u * cos(t)"}}},
        "diffusivity": 0.1,
        "flux": "u * cos(t)",
        "noise": {"kind": "spectrum", "variance": "0.1 / j^2"},
        "initial": "exp(-9 * x)",
        "initial_noise": {"kind": "spectrum", "variance": "0.1 / j^4"},
    },
    "grid": {"modes": 10, "horizon": 1, "steps": 60, "scheme": "second-order"},
    "observation": {"operator": {"kind": "points", "at": [0.2, 0.5, 0.9]}, "times": np.arange(7) / 6, "noise_sd": 0.1},
}


@pytest.mark.parametrize("noise_sd", [1e3, 0.1, 1e-9])
def test_both_passes_give_the_exact_guide_of_an_affine_model(monkeypatch, noise_sd):
    monkeypatch.setattr("spdebridge_cli.engine.compiled.backward.CELLS_PER_STRETCH", 5000)  # several stretches of steps
    problem = problem_of(RIVER, observation__noise_sd=noise_sd)
    reference, compiled = (engine_of(problem, Approximation({}), backend=name) for name in ("numpy", "numba"))
    w = np.random.default_rng(0).standard_normal(reference.size)
    assert [reference.sweep(w), compiled.sweep(w)] == pytest.approx([0, 0], abs=1e-4)
    assert compiled.guide.log_g0 == pytest.approx(reference.guide.log_g0, abs=1e-5)
    np.testing.assert_allclose(compiled.path(), reference.path(), atol=1e-7)


def test_rows_that_fade_to_nothing_stay_finite():
    problem = problem_of(RIVER, spde__diffusivity=30, spde__flux=None, observation__times=[1], grid__steps=400)
    reference, compiled = (engine_of(problem, backend=name).guide for name in ("numpy", "numba"))
    assert compiled.log_g0 == pytest.approx(reference.log_g0)


@pytest.mark.parametrize("backend", ["numpy", "numba"])
def test_a_guide_on_fewer_modes_has_the_same_evidence(backend):
    problem = problem_of(RIVER)
    exact, engine = (engine_of(problem, Approximation({}, modes=modes), backend=backend) for modes in (None, 4))
    assert engine.guide.rows.A.shape[1] == exact.guide.rows.A.shape[1] - 6
    sweeps = [engine.sweep(engine.normals(seeds)) for seeds in draw_seeds(np.random.default_rng(0), 400)]
    weights = np.exp(np.array(sweeps) + engine.guide.log_g0 - exact.guide.log_g0)
    assert 0.01 < weights.std() < 2
    assert abs(weights.mean() - 1) < LIMIT * weights.std() / 20


def test_the_size_of_a_guide_follows_the_data_and_not_the_modes():
    unknown = changed(RIVER, spde__parameters={"D": "lognormal(-2, 0.1)"}, spde__diffusivity="D", spde__flux=None)

    def steered(modes, noise_sd):
        problem = problem_of(unknown, grid__modes=modes, observation__noise_sd=noise_sd)
        return problem.target().guide().rows.A.shape[1]

    assert steered(40, 0.1) < 30
    assert steered(400, 0.1) < 2 * steered(40, 0.1) < 2 * steered(400, 0.001)
