import re

import numpy as np
import pytest
from support import sample

from spdebridge_cli import summary

TIMES, PLACES, SPEED, D, ERROR = np.arange(1, 6) / 5, np.arange(6.0), 1.5, 0.3, 0.01


def fitted(steps, **transport):
    """To the exact solution of the equation without noise."""
    values = np.exp(-D * TIMES[:, None]) * np.sin(PLACES - SPEED * TIMES[:, None])
    values += ERROR * np.random.default_rng(0).standard_normal(values.shape)
    spde = {
        "parameters": {"D": "lognormal(-1, 1)"},
        "domain": {"length": "2 * pi", "boundary": "periodic"},
        "diffusivity": "D",
        "noise": {"kind": "white", "sigma": 1e-3},
        "initial": "sin(x)",
    }
    observation = {"operator": {"kind": "points", "at": PLACES}, "times": TIMES, "noise_sd": ERROR, "values": values}
    grid = {"modes": 3, "horizon": 1, "steps": steps, "scheme": "exponential"}
    facts = summary(sample("bridge", spde=spde | transport, grid=grid, observation=observation, sampler__chains=2))
    return facts["parameters"]["D"], " ".join(facts["warnings"])


@pytest.mark.parametrize("transport", [{"flux": f"{SPEED} * u"}, {"reaction": f"-{SPEED} * u_x"}])
def test_the_bias_that_is_named_is_the_true_one_and_the_count_cures_it(transport):
    coarse, warnings = fitted(25, **transport)
    bias, steps = re.search(r"overestimated by about ([\d.]+),.*`grid.steps: (\d+)` would bring", warnings).groups()
    fine, warnings = fitted(int(steps), **transport)
    assert "overestimated" not in warnings
    assert float(bias) > 5 * coarse["sd"], "too small a bias for the comparison to mean anything"
    assert abs(fine["mean"] - D) < 3 * fine["sd"]
    assert abs(coarse["mean"] - float(bias) - fine["mean"]) < 1.5 * fine["sd"]
