"""The observation of an experiment."""

from dataclasses import replace

import numpy as np

from ..config.faults import Fault, listed
from ..config.readings.components import Readings
from ..config.specs.clock import Clock
from ..engine.arrays import Floats, Indices
from ..engine.formulas.operations import ROUND_OFF
from ..engine.model import Model
from ..engine.observation import Observation, conflicting_rows
from ..engine.priors import Unknowns
from ..engine.reader import Image
from ..engine.space import Space
from ..problem.problem import Data, Problem
from .distribution import build_distribution, correlation_of
from .projections import projected
from .ranges import check_ranges
from .subgrid import sensor_places, sensor_rows

CALL_WORK, VALUE_WORK = 2e5, 60  # what a likelihood outside the time loop costs, in multiplications


def _image(data: Data, readings: Readings, space: Space) -> Image | None:
    """Return the basis's transform for these sites, if it has one that costs less than a row for each value."""
    centres, widths, fields = readings.sites.centres, readings.sites.widths, data.site_fields
    if (
        centres is None
        or widths is None
        or space.sensors
        or data.reads_slopes
        or (len({*fields}) > 1 and not data.likelihoods)
    ):
        return None
    if (image := space.basis.image(centres, widths)) is None:
        return None
    counts = np.count_nonzero(~np.isnan(readings.values), axis=1)
    work = len(counts) * len(image.along_x) * (space.block + image.along_y.size)
    if not data.likelihoods and readings.censored is None:  # such values can be compressed instead
        work, counts = work + CALL_WORK + VALUE_WORK * counts.sum(), counts.clip(max=space.size)
    return image._replace(entries=space.part(fields[0])) if work <= counts.sum() * space.block else None


def _placed(blocks: Floats, fields: tuple[int, ...], space: Space) -> Floats:  # (sites, D)
    if len(space.fields) == 1:
        return blocks
    rows = np.zeros((len(blocks), len(space.fields), space.block))
    rows[np.arange(len(blocks)), fields] = blocks
    return rows.reshape(len(blocks), -1)


@np.errstate(all="ignore")
def without_lost_noise(observation: Observation, model: Model, prior: Unknowns) -> Observation:
    """Drop any noise below the round-off of a reading, since that round-off would pass for a huge misfit."""
    if observation.likelihood or observation.correlation or not observation.noise_sd.any():
        return observation
    known = model.at(prior.typical)
    state = np.abs(known.x0) + known.start_sd + np.linalg.norm(known.noise_sd[1:], axis=0)
    size = np.abs(observation.rows) @ state
    np.fmax.at(size, observation.site, np.abs(observation.values))
    is_resolved = observation.noise_sd > ROUND_OFF * size[observation.site]
    return replace(observation, noise_sd=np.where(is_resolved, observation.noise_sd, 0.0))


def _conflict(rows: Floats, s: Floats, is_start: bool) -> tuple[Indices, str]:
    """Return those of the rows whose exact values have no density under the noise `s`, and why."""
    noisy_modes = np.count_nonzero(s)
    is_reached = (rows * s).any(axis=1)
    if is_start and not noisy_modes:
        return np.arange(len(rows)), "the state at the start is spde.initial, unless you add spde.initial_noise"
    if not is_reached.all():
        cause = "no noise reaches them (a mode without noise or beyond the grid, or a point on the boundary)"
        return np.flatnonzero(~is_reached), cause
    if len(rows) > noisy_modes:
        return np.arange(len(rows)), f"there are {len(rows)} exact values but only {noisy_modes} modes with noise"
    return conflicting_rows(rows, s), "they repeat or determine each other"


def check_exact_values(
    unknowns: Unknowns, model: Model, observation: Observation, clock: Clock, all_present: bool
) -> None:
    """Refuse exact values that have no density, since the noise of their step cannot move them independently."""
    observation = without_lost_noise(observation, model, unknowns)
    generic = unknowns.by_symbol(unknowns.values(unknowns.median + 0.1 * unknowns.scale))  # a median may be just 0
    model, observation = model.at(generic), observation.at(generic)
    exact = (all_present | ~np.isnan(observation.values)) & (observation.noise_sd == 0)
    if model.amplitude and exact.any():
        trouble = "is 0, but noise with an amplitude cannot be steered to an exact value, and so needs noisy data"
        raise Fault("observation.noise_sd", f"{trouble}; give it a value above 0, or give observation.likelihood")
    checked = set()
    for i in np.flatnonzero(exact.any(axis=1)):
        components, is_start = np.flatnonzero(exact[i]), bool(observation.steps[i] == 0)
        sites = observation.site[i, components]
        if (is_start, sites.tobytes()) in checked:
            continue
        checked.add((is_start, sites.tobytes()))
        noise = model.start_sd if is_start else model.step.s[0]  # the shortest step has the least
        bad, cause = _conflict(observation.rows[sites], noise, is_start)
        if bad.size:
            names, time = listed(map(str, components[bad] + 1)), model.times[observation.steps[i]]
            what = f"value(s) {names}, in the table's order," if observation.moves else f"component(s) {names}"
            raise Fault(
                "observation.operator",
                f"{what} cannot be observed exactly at time {clock.shown(time)}: {cause};"
                " give them an observation.noise_sd above 0 (one below 1e-13 of the field's size is lost in round-off),"
                " or remove them",
            )


def build_observation(problem: Problem, data: Data, readings: Readings, model: Model, prior: Unknowns) -> Observation:
    """Return the observation, with 0 for the values that are still to be simulated."""
    space = model.space
    for formula in data.operator.formulas:
        check_ranges(formula, space.basis.all_over(), problem.parameters)
        projected(formula, space.basis)
    blocks = data.operator.rows(space.basis, readings.sites)
    if space.sensors and (places := sensor_places(problem)) is not None and readings.sites.centres is not None:
        blocks = np.hstack([blocks, sensor_rows(space.basis, places, readings.sites.centres)])
    entries = readings.sites.sensor[readings.site] if len(data.noise_sd) > 1 else np.zeros_like(readings.site)
    noise_sd = np.array([sd if isinstance(sd, float) else 0.0 for sd in data.noise_sd])[entries]
    if readings.sd is not None:
        noise_sd = np.hypot(noise_sd, readings.sd)
    unknown = [0.0 if isinstance(sd, float) else sd for sd in data.noise_sd]
    if (
        data.correlation
        and not (data.likelihoods or any(unknown))
        and (noise_sd == 0)[~np.isnan(readings.values)].any()
    ):
        raise Fault(data.correlation.key, "needs errors, but some values have an sd of 0; give them one")
    likelihood = build_distribution(problem.parameters, data, readings, model, prior, blocks)
    return Observation(
        rows=_placed(blocks, data.site_fields, space),
        steps=readings.steps,
        site=np.maximum(readings.site, 0),  # an empty slot has no value, so any site will do
        noise_sd=np.nan * noise_sd if likelihood else noise_sd,
        values=readings.values,
        unknown_sd=tuple(unknown[entry] for entry in entries[0]) if any(unknown) else (),
        likelihood=likelihood,
        censored=readings.censored,
        image=_image(data, readings, space),
        correlation=None if likelihood else correlation_of(data, readings, model),
    )
