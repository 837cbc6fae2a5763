"""A mode that only a long step makes gets no chain, and one of the equation's own does."""

from dataclasses import replace

import numpy as np
import pytest
from exact import kalman_filter
from scipy.stats import lognorm, uniform
from support import assert_moments, changed, problem_of, sample

from spdebridge_cli import summary
from spdebridge_cli.samplers.warmup.search import find_optimum
from spdebridge_cli.samplers.warmup.spurious import spurious_optima

TIMES, SIGMA, ERROR = np.arange(1, 11) / 5, 0.05, 0.05
VALUES = np.exp(-0.6 * TIMES) + np.random.default_rng(0).normal(0, ERROR, len(TIMES))
DECAY = {  # these steps damp as little at a loss of 19.4 as at 0.6
    "seed": 1,
    "spde": {
        "parameters": {"loss": "uniform(0, 25)"},
        "domain": {"length": 1, "boundary": "neumann"},
        "diffusivity": 0.1,
        "reaction": "-loss * u",
        "noise": {"kind": "white", "sigma": SIGMA},
        "initial": 1,
    },
    "grid": {"modes": 1, "points": 5, "horizon": 2, "steps": 20, "scheme": "second-order"},
    "observation": {
        "operator": {"kind": "points", "at": [0.5]},
        "times": TIMES.tolist(),
        "noise_sd": ERROR,
        "values": VALUES[:, None].tolist(),
    },
    "sampler": {"chains": 2, "bridge": {"warmup": 200, "draws": 1000}},
    "output": {"paths": 0},
}


def log_likelihood(loss):
    """Of the Ornstein-Uhlenbeck process, without steps."""
    kept, one = np.exp(-loss * TIMES[0]), np.ones((1, 1))
    noise, data = SIGMA**2 * (1 - kept**2) / (2 * loss), dict(enumerate(VALUES[:, None], start=1))
    return kalman_filter(kept * one, 0, noise * one, one[0], len(TIMES), one, ERROR * one[0], data)[0]


@pytest.mark.parametrize(
    ("prior", "law"), [("uniform(0, 25)", uniform(0, 25)), ("lognormal(3, 2)", lognorm(2, scale=np.exp(3)))]
)
def test_a_slow_decay_is_not_taken_for_a_rate_near_two_over_the_step(prior, law):
    losses = np.geomspace(0.1, 25, 300)
    weights = np.exp([*map(log_likelihood, losses)]) * law.pdf(losses) * losses
    mean = np.average(losses, weights=weights, keepdims=True)
    sd = np.average((losses - mean) ** 2, weights=weights, keepdims=True) ** 0.5
    result = sample("bridge", DECAY, spde__parameters__loss=prior)
    assert_moments(result["posterior/loss"][..., None], mean, sd)
    assert summary(result)["parameters"]["loss"]["remark"] is None


def test_a_mode_of_the_equation_keeps_its_chain_though_its_step_is_too_long():
    """The data see only the first field, and so the square of `loss - 7`, but the second is stiff at one root."""
    noise = DECAY["spde"]["noise"]
    fields = {
        "u": {"diffusivity": 0.1, "reaction": "-(loss - 7)^2 / 70 * u", "noise": noise, "initial": 1},
        "v": {"diffusivity": 0.1, "reaction": "-loss * v", "noise": noise, "initial": 1},
    }
    spde = {"parameters": {"loss": "uniform(0, 15)"}, "domain": DECAY["spde"]["domain"], "fields": fields}
    result = sample("bridge", DECAY, spde=spde, observation__operator__field="u", sampler__bridge__draws=100)
    assert sorted(np.median(result["posterior/loss"], axis=1)) == pytest.approx([0.5, 13.5], abs=0.6)
    assert "The step is too long where a chain is" in summary(result)["verdict"]
    assert not summary(result)["trusted"] and result.attrs["steps_needed"] > 20


def test_data_that_were_simulated_with_too_long_a_step_are_warned_of():
    simulated = changed(DECAY, observation__values="simulate", observation__truth={"loss": 19.4})
    result = sample("bridge", simulated, sampler__bridge__draws=100)
    assert result.attrs["stiffness"] > 0.5 and result.attrs["steps_needed"] > 20


def test_a_wide_spurious_optimum_goes_with_its_repeats_and_no_others():
    problem, rng = problem_of(DECAY), np.random.default_rng(0)
    target = problem.target("auto")
    sound, false = (find_optimum(target, rng, np.array([z])) for z in (-3.0, 1.0))
    wide = replace(false, marginal_root=100 * np.eye(1), log_density=sound.log_density - 1)
    sound_repeat, false_repeat = (replace(own, log_density=sound.log_density - 2) for own in (sound, false))
    optima = [false_repeat, sound_repeat, wide, sound]
    assert spurious_optima(target, optima, problem) == [wide, false_repeat]


def test_the_sound_optimum_stays_when_a_wide_spurious_one_reaches_over_it():
    medians = {"D": 0.02, "sigma": 0.15, "error": 0.05}
    rod = {
        "seed": 22,  # its data give such a pair
        "spde": {
            "parameters": {name: f"lognormal(log({median}), 0.7)" for name, median in medians.items()},
            "domain": {"length": 1, "boundary": "neumann"},
            "diffusivity": "D",
            "reaction": "3 * exp(-((x - 0.3) / 0.15)^2) - u - u^3",
            "noise": {"kind": "white", "sigma": "sigma"},
        },
        "grid": {"modes": 16, "horizon": 2, "steps": 40, "scheme": "exponential"},
        "observation": {
            "operator": {"kind": "points", "at": ((np.arange(8) + 0.5) / 8).tolist()},
            "times": (np.arange(1, 21) / 10).tolist(),
            "noise_sd": "error",
        },
        "sampler": {"chains": 2, "bridge": {"warmup": 150, "draws": 100}},
        "output": {"paths": 0},
    }
    fits = summary(sample("bridge", rod))["parameters"]
    assert all(abs(fits[name]["mean"] - fits[name]["truth"]) < 4 * fits[name]["sd"] for name in medians)
