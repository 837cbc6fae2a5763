"""The observation of an experiment."""

import math
from typing import Any

import numpy as np

from ...engine.arrays import Floats, Indices
from ...engine.basis import Basis
from ...engine.model import Model
from ...engine.observation import Observation, conflicting_rows
from ..faults import Fault, listed
from ..readings.layout import Sites
from ..specs.experiment import ExperimentSpec
from ..specs.kinds import as_tuple
from ..specs.observation import ObservationSpec
from ..specs.operator import Averages, Operator, Projection
from ..specs.spde import SpdeSpec
from .functions import projected, projection_of


def mode_rows(numbers: Any, modes: int) -> Floats:
    """The rows that pick the modes with these numbers, counted from 1."""
    return np.asarray(np.equal.outer(numbers, np.arange(1, modes + 1)), dtype=float)


def _means(basis: Basis, centres: Floats, widths: Floats) -> Floats:  # (sites, J)
    """The mean of each mode on each box, which for a width of 0 is its value at the centre."""
    indices = np.unravel_index(basis.order, [axis.modes for axis in basis.axes])
    rows = np.ones((len(centres), basis.modes))
    for axis, index, centre, width in zip(basis.axes, indices, centres.T, widths.T, strict=True):
        factors = axis.at(centre).T
        if width.any():
            factors *= np.sinc(np.outer(width, axis.omega) / (2 * np.pi))
        rows *= factors[:, index]
    return rows


def site_rows(spde: SpdeSpec, operator: Operator, sites: Sites, basis: Basis) -> Floats:  # (sites, J)
    """How each site reads the modes of its field."""
    volume = math.prod(axis.length for axis in basis.axes)
    mass = np.ones(1)  # the integral of each site's |weight|
    if isinstance(operator, Projection):
        numbers = np.arange(1, operator.modes + 1) if isinstance(operator.modes, int) else np.array(operator.modes)
        return mode_rows(numbers[sites.sensor], basis.modes)
    if isinstance(operator, Averages):
        key = ("observation", "operator", "weights")
        rows = np.array([projected(spde, basis, text, (*key, i)) for i, text in enumerate(operator.weights)])
        mass = np.array([projection_of(spde, basis, text).mass for text in operator.weights])
        rows, mass = rows[sites.sensor], mass[sites.sensor]
    else:
        assert sites.centres is not None and sites.widths is not None
        rows = _means(basis, sites.centres, sites.widths)
    # A mode that a sensor cannot see must get 0, not round-off, or an exact value would be met by a huge amplitude.
    rows[np.abs(rows) <= 1e-11 * mass[:, None] / math.sqrt(volume)] = 0.0
    return rows


def _conflict(rows: Floats, s: Floats, is_start: bool) -> tuple[Indices, str]:
    """Those of the rows whose exact values have no density under the noise `s`, and why."""
    noisy_modes = np.count_nonzero(s)
    is_reached = (rows * s).any(axis=1)
    if is_start and not noisy_modes:
        return np.arange(len(rows)), "the state at the start is spde.initial"
    if not is_reached.all():
        cause = "no noise reaches them (a mode without noise or beyond the grid, or a point on the boundary)"
        return np.flatnonzero(~is_reached), cause
    if len(rows) > noisy_modes:
        return np.arange(len(rows)), f"there are {len(rows)} exact values but only {noisy_modes} modes with noise"
    return conflicting_rows(rows, s), "they repeat or determine each other"


def check_exact_observations(model: Model, observation: Observation, all_present: bool = False) -> None:
    exact = (all_present | ~np.isnan(observation.values)) & (observation.noise_sd == 0)
    checked = set()
    for i in np.flatnonzero(exact.any(axis=1)):
        components, is_start = np.flatnonzero(exact[i]), bool(observation.steps[i] == 0)
        sites = observation.site[i, components]
        if (is_start, sites.tobytes()) in checked:
            continue
        checked.add((is_start, sites.tobytes()))
        noise = np.zeros_like(model.step.s) if is_start else model.step.s
        bad, cause = _conflict(observation.rows[sites], noise, is_start)
        if bad.size:
            names, time = listed(map(str, components[bad] + 1)), model.times[observation.steps[i]]
            what = f"value(s) {names}, in the table's order," if observation.moves else f"component(s) {names}"
            raise Fault(
                "observation.operator",
                f"{what} cannot be observed exactly at time {time:g}: {cause};"
                " give them an observation.noise_sd above 0, or remove them",
            )


def build_observation(spec: ExperimentSpec, given: ObservationSpec, model: Model) -> Observation:
    """With zeros in place of values that are still to be simulated."""
    readings = given.readings
    rows = site_rows(spec.spde, given.operator, readings.sites, model.basis)
    site = np.maximum(readings.site, 0)  # an empty slot has no value, so any site will do
    noise_sd = np.array(as_tuple(given.noise_sd), dtype=float)[given.noise_entries]
    if readings.sd is not None:
        noise_sd = np.hypot(noise_sd, readings.sd)
    return Observation(rows, readings.steps, site, noise_sd, readings.values)
