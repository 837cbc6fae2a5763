"""Simulated data, and the truth behind them."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..config.faults import OBSERVATION, Fault, renamed
from ..config.readings.timing import place_times
from ..engine.arrays import Floats
from ..engine.formulas.expression import evaluate
from ..engine.guides.guide import no_guide
from ..engine.noise import TRUTH, stream
from ..engine.observation import Observation
from ..engine.priors import FAMILIES, Unknowns, symbol
from ..engine.reference.engine import NumpyEngine
from ..errors import RunError
from ..problem.problem import Simulation
from .discrete import Discrete, Simulated
from .instruments import Instrument
from .links import link_advice
from .observation import without_lost_noise


class FailedPath(RunError):
    """A path blew up. This holds all that it takes to find out why."""

    def __init__(
        self,
        subject: str,
        discrete: Discrete,
        path: Floats,
        unknowns: dict[str, float],
        other_cure: str = "narrow the priors",
    ) -> None:
        super().__init__(f"{subject} blew up, or left the domain of a formula")
        self.subject, self.discrete, self.path = subject, discrete, path
        self.unknowns, self.other_cure = unknowns, other_cure


def given_truth(simulation: Simulation | None, prior: Unknowns) -> dict[str, float]:
    """Return the true values that the user gave, by symbol. A parameter with labels has one for all, or a list."""
    found = dict[str, float]()
    for name in prior.places:
        if given := simulation and simulation.of(name):
            written, value = given
            symbols = [key for key, member in zip(prior.symbols, prior.priors, strict=True) if member.name == name]
            if isinstance(value, tuple) and len(value) != len(symbols):
                wanted = f"one number, or one for each of its {len(symbols)} labels"
                raise Fault(("observation", "truth", written), f"needs {wanted}")
            found |= dict(zip(symbols, np.broadcast_to(value, len(symbols)).tolist(), strict=True))
    return found


def true_unknowns(
    simulation: Simulation, prior: Unknowns, given: Mapping[str, float] | None = None
) -> dict[str, float]:
    """Return the values that the user gave, and draws from the prior for the others, by symbol."""
    values, given = dict[str, float](), given_truth(simulation, prior) if given is None else given
    for name, member, z in zip(
        prior.names, prior.priors, prior.draw(stream(simulation.seed, TRUTH, 0), 1)[0], strict=True
    ):
        drawn = evaluate(FAMILIES[member.family].value(float(z), *member.arguments), **values)
        values[symbol(name)] = given.get(symbol(name), float(drawn))
    return values


def _values(observation: Observation, path: Floats, unknowns: dict[str, float], rng: np.random.Generator) -> Floats:
    if observation.likelihood is None and observation.correlation is None:
        return observation.of(path) + observation.noise_sd * rng.standard_normal(observation.values.shape)
    values = observation.distribution.draw(rng, observation.readings(path), unknowns)
    if not np.isfinite(values).all():
        advice = link_advice(observation, path, unknowns) or "gives values beyond floating point; scale it down"
        raise Fault("observation.likelihood", f"on the simulated truth, {advice}")
    return values


def _simulate(discrete: Discrete, unknowns: dict[str, float], rng: np.random.Generator) -> Simulated:
    assert discrete.observation is not None
    if not discrete.prior.allows(np.array([*unknowns.values()])):
        raise Fault("observation.truth", "makes a diffusivity negative; give values that keep it at 0 or more")
    model, values = discrete.model.at(unknowns), np.full(discrete.observation.values.shape, np.nan)
    # Always on the numpy engine, so that the data do not depend on the back end.
    engine = NumpyEngine(model, no_guide(model))
    if engine.sweep(rng.standard_normal(model.shape)) == -math.inf:
        cure = "give observation.truth other values"
        raise FailedPath("the simulated truth", discrete, engine.path(), unknowns, cure)
    for (data, _, observation), cells in zip(discrete.instruments, discrete.cells, strict=True):
        with renamed(OBSERVATION, data.key):
            values[cells] = _values(observation.at(unknowns), engine.path(), unknowns, rng)
    return Simulated(engine.path(), np.array([*unknowns.values()]), values)


def with_truth(
    discrete: Discrete,
    kept: Simulated | None = None,
    unknowns: dict[str, float] | None = None,
    key: tuple[int, ...] = (),
) -> Discrete:
    """Simulate the values, if that is wanted, or take those that an earlier part of the run `kept`.

    The problem gets them too, so that it has the same data on any other grid. An experiment among several is told its
    true `unknowns`, and the `key` of its random stream.
    """
    problem, model, instruments = discrete.problem, discrete.model, []
    if (simulation := problem.simulation) is None:
        return discrete
    truth = kept or _simulate(
        discrete, unknowns or true_unknowns(simulation, discrete.prior), stream(simulation.seed, TRUTH, *key)
    )
    for (data, readings, observation), cells in zip(discrete.instruments, discrete.cells, strict=True):
        steps = place_times(data.measurements.records.times, problem, discrete.grid.times_or_steps).step
        measurements = data.measurements.filled(steps, model.times[steps], truth.values[cells])
        observation = without_lost_noise(replace(observation, values=truth.values[cells]), model, discrete.prior)
        instruments.append(Instrument(replace(data, measurements=measurements, has_values=True), readings, observation))
    problem = replace(problem, data=tuple(instrument.data for instrument in instruments))
    return replace(discrete, problem=problem, instruments=tuple(instruments), truth=truth)
