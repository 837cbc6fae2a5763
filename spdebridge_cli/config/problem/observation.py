"""The observation of an experiment."""

import math
from typing import Any

import numpy as np

from ...engine.arrays import Floats
from ...engine.basis import Basis
from ...engine.expression import evaluate
from ...engine.model import Model
from ...engine.observation import Observation, conflicting_rows
from ..faults import Fault
from ..specs.experiment import ExperimentSpec
from ..specs.kinds import as_tuple
from ..specs.observation import Averages, ObservationSpec, Points, Projection, Windows
from ..specs.spde import SpdeSpec
from .functions import formula_of, projected


def mode_rows(numbers: Any, modes: int) -> Floats:
    """The rows that pick the modes with these numbers, counted from 1."""
    return np.asarray(np.equal.outer(numbers, np.arange(1, modes + 1)), dtype=float)


def _typical_size(spde: SpdeSpec, basis: Basis, text: str) -> float:
    spread = np.arange(1, 4097)[:, None] * [0.7548776662, 0.5698402910] % 1  # even, and in step with no wave
    at = {
        name: axis.origin + axis.length * column for name, axis, column in zip("xy", basis.axes, spread.T, strict=False)
    }
    return float(np.abs(evaluate(formula_of(spde, text, "x", "y"), **at)).mean())


def _rows(spde: SpdeSpec, observation: ObservationSpec, basis: Basis) -> Floats:
    volume = math.prod(axis.length for axis in basis.axes)
    mass = np.ones(1)  # the integral of each component's |weight|
    match observation.operator:
        case Projection(modes=modes):
            return mode_rows(range(1, modes + 1) if isinstance(modes, int) else modes, basis.modes)
        case Averages(weights=weights):
            key = ("observation", "operator", "weights")
            rows = np.array([projected(spde, basis, text, (*key, i)) for i, text in enumerate(weights)])
            mass = volume * np.array([_typical_size(spde, basis, text) for text in weights])
        case Windows(over=over):
            rows = np.array([basis.mean_over(np.reshape(box, (-1, 2)).tolist()) for box in over])
        case Points(at=at):
            rows = np.array([basis.at(as_tuple(point)) for point in at])
    # A mode that a sensor cannot see must get 0, not round-off, or an exact value would be met by a huge amplitude.
    return np.where(np.abs(rows) > 1e-11 * mass[:, None] / math.sqrt(volume), rows, 0.0)


def check_exact_observations(model: Model, observation: Observation, all_present: bool = False) -> None:
    exact = (all_present | ~np.isnan(observation.values)) & (observation.noise_sd == 0)
    for i in np.unique(exact, axis=0, return_index=True)[1]:
        components = np.flatnonzero(exact[i])
        if components.size and (bad := components[conflicting_rows(observation.rows[components], model.step.s)]).size:
            noisy_modes = np.count_nonzero(model.noise)
            if not (observation.rows[bad] * model.step.s).any():
                cause = "no noise reaches them (a mode without noise or beyond the grid, or a point on the boundary)"
            elif len(components) > noisy_modes:
                cause = f"there are {len(components)} exact values but only {noisy_modes} modes with noise"
            else:
                cause = "they repeat or determine each other"
            names, time = ", ".join(map(str, bad[:20] + 1)), model.times[observation.steps[i]]
            raise Fault(
                "observation.operator",
                f"component(s) {names} cannot be observed exactly at time {time:g}: {cause};"
                " give them an observation.noise_sd above 0, or remove them",
            )


def build_observation(spec: ExperimentSpec, given: ObservationSpec, model: Model) -> Observation:
    """With zeros in place of values that are still to be simulated."""
    rows = _rows(spec.spde, given, model.basis)
    steps = np.rint((np.array(given.times) - model.start) / model.dt).astype(np.int64)
    values = np.zeros((len(steps), len(rows))) if given.values == "simulate" else np.array(given.values, dtype=float)
    site = np.tile(np.arange(len(rows)), (len(steps), 1))
    return Observation(rows, steps, site, np.full(values.shape, given.noise_sd, dtype=float), values)
