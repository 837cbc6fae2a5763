"""Model, observation and simulated truth together."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from ...engine.arrays import Floats
from ...engine.guide import no_guide
from ...engine.model import Model
from ...engine.noise import TRUTH, stream
from ...engine.observation import Observation
from ...engine.reference import Engine
from ...errors import RunError
from ..specs.experiment import ExperimentSpec
from .model import blow_up_message, build_model
from .observation import build_observation


@dataclass(frozen=True)
class Problem:
    model: Model
    observation: Observation | None
    truth: Floats | None  # (N + 1, J), where the values were simulated


class Simulated(NamedTuple):
    """What an earlier part of a run drew."""

    truth: Floats
    values: Floats


def _simulated(model: Model, observation: Observation, seed: int) -> Problem:
    # Always on the numpy engine, so that the data do not depend on the back end.
    rng, engine = stream(seed, TRUTH), Engine(model, no_guide(model))
    if engine.sweep(rng.standard_normal(model.shape)) == -math.inf:
        raise RunError(f"the simulated truth {blow_up_message(model, engine.path())}")
    truth = engine.path()
    values = observation.of(truth) + observation.noise_sd * rng.standard_normal(observation.values.shape)
    return Problem(model, replace(observation, values=values), truth)


def build_problem(spec: ExperimentSpec, with_slopes: bool = False, kept: Simulated | None = None) -> Problem:
    model = build_model(spec, with_slopes)
    if spec.observation is None:
        return Problem(model, None, None)
    observation = build_observation(spec, spec.observation, model)
    if spec.observation.values != "simulate":
        return Problem(model, observation, None)
    if kept:
        return Problem(model, replace(observation, values=kept.values), kept.truth)
    seed = spec.seed if spec.observation.seed is None else spec.observation.seed
    assert seed is not None, "the driver draws a seed first"
    return _simulated(model, observation, seed)
