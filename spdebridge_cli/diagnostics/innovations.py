"""Finds the process noise that a path needed between one observation and the next, as seen from each sensor.

A supple field follows even absurd data, and leaves small residuals. The misfit then shows in its noise.
"""

import functools
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import Floats, Indices
from ..engine.model import Model
from ..engine.observation import Observation

LEAST_NOISE_SHARE = 1e-10  # of a path's size: fainter noise is lost in its round-off
MOST_SENSORS_AT_ONCE = 1500  # the work grows with their square


def _carried(model: Model, steps: Indices, pushes: Floats, power: int) -> Floats:  # (N + 1, D) -> (times, D)
    """Return the sum of the pushes up to each observation, weighted by what is left of each at that time."""
    states = np.arange(steps[-1] + 1)
    age = model.times[steps[np.searchsorted(steps, states)]] - model.times[states]
    rates = model.by_mode(model.decay).clip(0)  # any weights would do, and these cannot overflow
    kept = np.exp(-power * rates * age[:, None])
    return np.asarray(np.add.reduceat(kept * pushes[states], np.append(0, steps[:-1] + 1)))


def _spread(model: Model, steps: Indices) -> Floats:  # (times, D)
    return np.sqrt(_carried(model, steps, model.noise_sd**2, 2))


def _by_mode(model: Model, steps: Indices, path: Floats) -> Floats:  # (times, D)
    """Return each mode's innovation, which is standard normal under the model, and NaN for a mode without noise."""
    spread = _spread(model, steps)
    size = np.abs(path).reshape(len(path), -1, model.space.block).max(axis=(0, 2)).repeat(model.space.block)
    return _carried(model, steps, model.pushes(path), 1) / np.where(spread > LEAST_NOISE_SHARE * size, spread, np.nan)


def _nearest_orthonormal(rows: Floats) -> Floats:
    left, _, right = np.linalg.svd(rows / np.linalg.norm(rows, axis=1, keepdims=True), full_matrices=False)
    return np.asarray(left @ right)


def innovations(
    model: Model,
    typical: Mapping[str, float],
    observation: Observation,
    wanted: NDArray[np.bool_],
    draws: Iterable[tuple[Floats, dict[str, float]]],
) -> Floats:  # (draws, times, k)
    """Return the innovations at the `wanted` values, which are independent standard normals under the model.

    `typical` values of the unknowns set the scales.
    A draw is a path and its unknowns. The result is NaN for all replicates but the first, and at a time with more
    sensors than noisy modes, or too many.
    """
    steps = observation.steps
    modes = np.array([_by_mode(model.at(unknowns), steps, path) for path, unknowns in draws])
    spread = np.where(np.isfinite(modes).all(axis=0), _spread(model.at(typical), steps), 0)
    spread = np.nan_to_num(spread, posinf=0)

    @functools.lru_cache(maxsize=1)  # most tables have the same sensors and the same gap at each time
    def directions(sites: bytes, sds: bytes) -> tuple[Indices, Floats]:
        sd = np.frombuffer(sds)
        rows = (observation.rows[np.frombuffer(sites, observation.site.dtype)] * sd)[:, sd > 0]
        reached = np.flatnonzero(np.linalg.norm(rows, axis=1))
        if not 0 < len(reached) <= min(rows.shape[1], MOST_SENSORS_AT_ONCE):
            return reached[:0], rows[:0]
        return reached, _nearest_orthonormal(rows[reached])

    found = np.full((len(modes), *wanted.shape), np.nan)
    for i, (site, sd) in enumerate(zip(observation.site, spread, strict=True)):
        components = np.flatnonzero(wanted[i])
        sites, first = np.unique(site[components], return_index=True)
        reached, rows = directions(sites.tobytes(), sd.tobytes())
        found[:, i, components[first[reached]]] = modes[:, i, sd > 0] @ rows.T
    return found
