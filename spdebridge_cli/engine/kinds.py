"""The lengths of the time steps. Steps of one length are of one *kind*, and share their coefficients."""

import math
from typing import NamedTuple

import numpy as np

from .arrays import Floats, Indices


class Kinds(NamedTuple):
    lengths: Floats  # (kinds,), rising
    of_step: Indices  # (N,)


def time_resolution(times: Floats) -> float:
    """Return the difference below which two of these times, or two gaps between them, are equal but for round-off."""
    return 8 * math.ulp(float(np.abs(times).max()))


def kinds_of(times: Floats) -> Kinds:
    gaps = np.diff(times)
    ordered = np.sort(gaps)
    starts = ordered[np.diff(ordered, prepend=-np.inf) > time_resolution(times)]
    of_step = np.searchsorted(starts, gaps, side="right") - 1
    if len(starts) == 1:
        return Kinds(np.array([(times[-1] - times[0]) / len(gaps)]), of_step)
    return Kinds(np.bincount(of_step, gaps) / np.bincount(of_step), of_step)
