"""A bridge that spends its time in one of two wells, against quadrature."""

import numpy as np
import pytest
from exact import one_mode_bridge
from support import LIMIT, changed, mean_and_error, sample

from spdebridge_cli import summary

pytestmark = pytest.mark.usefixtures("unchecked_grid")

STEPS, DT, SIGMA = 72, 0.128, 0.36
WELLS = changed(
    spde={"domain": {"length": 2}, "damping": 0, "reaction": "3 * (u - u^3)", "initial": {"modes": [0.06]}},
    spde__noise={"kind": "white", "sigma": SIGMA},
    grid={"modes": 1, "horizon": STEPS * DT, "steps": STEPS},
    observation={"operator": {"kind": "projection", "modes": 1}, "values": [0]},
    sampler={"guiding": "discrete", "bridge": {"draws": 4000}},
)


@pytest.fixture(scope="module")
def exact_mean():
    """Halfway through, where the wells are at -1 and 1."""
    _, mean, _ = one_mode_bridge(lambda x: x + 3 * DT * (x - x**3), SIGMA * DT**0.5, 0.06, 0, STEPS)
    assert 0.2 < mean[STEPS // 2 - 1] < 0.6, "the wells must have unequal weights, and both count"
    return mean[STEPS // 2 - 1]


def halfway(result):
    return result["posterior/field"][:, :, 1, 0]


@pytest.mark.slow
def test_a_ladder_is_found_and_weighs_the_wells_rightly(exact_mean):
    result = sample("bridge", WELLS)
    mean, error = mean_and_error(halfway(result))
    assert error < 0.07
    assert abs(mean - exact_mean) < LIMIT * error
    ladder = summary(result)["tempering"]
    assert ladder["levels"] == len(result["ladder/strength"]) > 2
    assert 0.25 < ladder["swap_rate"] < 0.7
    assert ladder["round_trips"] > 100


def test_without_a_ladder_each_chain_keeps_its_well(exact_mean):
    means = halfway(sample("bridge", WELLS, sampler__bridge={"tempering": "none"})).mean(axis=1)
    assert (np.abs(means - exact_mean) > 0.3).all()


def test_a_single_pattern_does_not_pay():
    plain, auto = (summary(sample("bridge", sampler__bridge={"tempering": way})) for way in ("none", "auto"))
    assert auto["tempering"] is None
    assert auto["sweeps"] < 1.15 * plain["sweeps"]


def test_a_ladder_that_is_given_is_used_as_it_is():
    result = sample("bridge", sampler__bridge__tempering={"levels": 3, "weakest": 0.5})
    np.testing.assert_array_equal(result["ladder/strength"], [0.5, 0.75, 1])
