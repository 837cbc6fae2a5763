"""How many modes a guide steers. The noise of the others counts as noise in the data.

The weight has the true likelihood, so a guide on fewer modes changes no answer. It makes a sweep and a backward pass
cheaper, and leaves the chains a little more to do.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .. import cost
from ..arrays import Floats, Indices
from ..likelihood import Likelihood
from ..space import Space
from .affine import Affine

FEWEST_MODES = 8
MOST_STEERED_SENSORS = 256  # with a subgrid process; so many places are seldom read twice, and so count as noise
NUMBERS_AT_ONCE = 2**20
MOST_NUMBERS = 4e7  # in the tables of a guide that may leave modes out
CHEAP_PASS = 1e8  # multiplications
SLIGHT_SIGNAL = 3.0  # over the noise, summed over the modes that are left out


class Whitened(NamedTuple):
    """target = weight * rows[row] @ x + standard normal noise, on the steered entries. Sorted by step."""

    rows: Floats  # (R, K)
    bounds: Indices  # (N + 2,): where each step's values begin
    row: Indices
    weight: Floats
    target: Floats
    share: Floats  # of the noise that is the observation's own


def _blocks(affine: Affine, data: Likelihood) -> Iterator[tuple[slice, Floats, Floats]]:
    """Yield some values, their rows, and the variance of each entry at their times if F is left out."""
    rate = -2 * affine.decay.clip(1e-12 / (affine.times[-1] - affine.times[0]))
    longest = int(np.argmax(np.diff(affine.times)))
    settled = (affine.rms_amplitude * affine.sd[affine.kind_before[1 + longest]]) ** 2
    settled = settled / np.expm1(rate * np.diff(affine.times)[longest])
    size = max(1, NUMBERS_AT_ONCE // len(rate))
    for start in range(0, len(data.values.step), size):
        some = slice(start, start + size)
        steps, place = np.unique(data.values.step[some], return_inverse=True)
        faded = np.expm1((affine.times[steps, None] - affine.times[0]) * rate)
        variances = affine.sd[0] ** 2 * (1 + faded) + settled * faded
        yield some, data.rows[data.values.row[some]] * data.values.weight[some, None], variances[place]


def steered_entries(space: Space, modes: int) -> Indices | None:
    """Return the first so many of each field, and all that lie beyond the modes with noise. None is all."""
    entry, plain = np.arange(space.size) % space.block, space.basis.noisy_modes
    last = space.block if space.sensors <= MOST_STEERED_SENSORS else space.basis.modes
    is_steered = (entry < modes) | ((entry >= plain) & (entry < last))
    return None if is_steered.all() else np.flatnonzero(is_steered)


def best_modes(affine: Affine, data: Likelihood, variance: Floats) -> int:
    """Return the number of modes with the least work per effective sample.

    The rule was fitted to runs on an interval and on a rectangle.
    """
    space, values = affine.drift.space, len(data.values.step)
    if not affine.sd.any():
        return 0
    signal = np.zeros(space.size)  # over the noise of the data
    for some, rows, variances in _blocks(affine, data):
        signal += (1 / variance[data.values.level[some]]) @ (rows**2 * variances)
    by_field, seen = (table.reshape(-1, space.block) for table in (signal, np.abs(data.rows).sum(axis=0)))
    plain = space.basis.noisy_modes
    if (seen.any(axis=1) & ~by_field.any(axis=1)).any():  # what reaches the data through F cannot be told here
        return plain
    # By the number of modes. HMC's step falls with the fourth root of the squared signals at each time.
    left_out, squares = (np.append(np.cumsum((by_field**p).sum(axis=0)[:plain][::-1])[::-1], 0) for p in (1, 2))
    steps_needed = (1 + 10 * left_out + 10 * squares / max(1, len(np.unique(data.values.step)))) ** 0.25
    size = len(space.fields) * (np.arange(plain + 1.0) + space.sensors * (space.sensors <= MOST_STEERED_SENSORS))
    rank = cost.rank(size, values)
    # Multiplications in one step of a sweep and its gradient, and the share of the backward passes that falls on them.
    has_transforms = bool(affine.drift.reads)
    sweep = cost.sweep_work(2, space.size, 5 + affine.drift.stages * space.basis.transform_work * has_transforms)
    work = sweep * (1 + rank / 300 * (not affine.is_steady)) + 6 * size * rank + size**2 * rank / 20
    work_per_sample = np.where(
        cost.table_entries(affine.steps, size, values) <= MOST_NUMBERS, work * steps_needed, np.inf
    )
    fewest = min(plain, FEWEST_MODES)
    # Noise that the data see and the guide does not steer costs the search, which would then tune that noise away.
    is_cheap = affine.steps * size**2 * rank < CHEAP_PASS
    fewest = max(fewest, min(int(is_cheap.sum()) - 1, int(np.count_nonzero(left_out > SLIGHT_SIGNAL))))
    return fewest + int(np.argmin(work_per_sample[fewest:]))


def whitened(affine: Affine, data: Likelihood, variance: Floats) -> Whitened:
    """Scale the values to unit noise, with that of the unsteered entries. `variance` is that of each level."""
    values, unsteered = data.values, ~np.isin(np.arange(len(affine.x0)), affine.entries)
    noise, more, known = variance[values.level], np.zeros(len(values.step)), np.zeros(len(values.step))
    for block, rows, variances in _blocks(affine, data) if unsteered.any() else ():
        more[block] = (rows**2 * variances) @ unsteered
        known[block] = np.vecdot(rows, affine.unsteered[values.step[block]])
    sd, bounds = np.sqrt(noise + more), data.bounds(affine.steps)
    scaled = values.weight / sd, (values.target - known) / sd
    return Whitened(data.rows[:, affine.entries], bounds, values.row, *scaled, noise / (noise + more))
