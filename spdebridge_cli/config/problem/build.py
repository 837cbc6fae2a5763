"""Model, observation and simulated truth together."""

import math
import unicodedata
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...engine.arrays import Floats
from ...engine.formulas.expression import evaluate
from ...engine.guiding.guide import no_guide
from ...engine.model import Model
from ...engine.noise import TRUTH, stream
from ...engine.observation import Observation
from ...engine.priors import FAMILIES, Unknowns, symbol
from ...engine.reference import Engine
from ...errors import RunError
from ..specs.experiment import ExperimentSpec
from .model import blow_up_message, build_model
from .observation import build_observation


class Simulated(NamedTuple):
    path: Floats  # (N + 1, D)
    unknowns: Floats  # (P,)
    values: Floats


@dataclass(frozen=True)
class Problem:
    model: Model
    observation: Observation | None
    truth: Simulated | None  # where the values were simulated


def _true_unknowns(unknowns: Unknowns, given: dict[str, float], seed: int) -> dict[str, float]:
    values: dict[str, float] = {}
    for prior, z in zip(unknowns.priors, unknowns.draw(stream(seed, TRUTH, 0), 1)[0], strict=True):
        drawn = evaluate(FAMILIES[prior.family].value(float(z), *prior.arguments), **values)
        values[symbol(prior.name)] = given.get(prior.name, float(drawn))
    return values


def _simulate(model: Model, observation: Observation, given: dict[str, float], seed: int) -> Simulated:
    unknowns = _true_unknowns(model.unknowns, given, seed)
    known, observation = model.at(unknowns), observation.at(unknowns)
    # Always on the numpy engine, so that the data do not depend on the back end.
    rng, engine = stream(seed, TRUTH), Engine(known, no_guide(known))
    if engine.sweep(rng.standard_normal(model.shape)) == -math.inf:
        values = ", ".join(
            f"{name} = {value:.4g}" for name, value in zip(model.unknowns.names, unknowns.values(), strict=True)
        )
        cure = f"; or give observation.truth other values than {values}" if values else ""
        raise RunError(f"the simulated truth {blow_up_message(model, engine.path())}{cure}")
    noise = observation.noise_sd * rng.standard_normal(observation.values.shape)
    return Simulated(engine.path(), np.array([*unknowns.values()]), observation.of(engine.path()) + noise)


def build_problem(spec: ExperimentSpec, kept: Simulated | None = None) -> Problem:
    """`kept` is what an earlier part of the run drew."""
    model = build_model(spec)
    if spec.observation is None:
        return Problem(model, None, None)
    observation = build_observation(spec, spec.observation, model)
    if spec.observation.values != "simulate":
        return Problem(model, observation, None)
    seed = spec.seed if spec.observation.seed is None else spec.observation.seed
    assert seed is not None, "the driver draws a seed first"
    given = {unicodedata.normalize("NFKC", name): value for name, value in (spec.observation.truth or {}).items()}
    truth = kept or _simulate(model, observation, given, seed)
    return Problem(model, replace(observation, values=truth.values), truth)
