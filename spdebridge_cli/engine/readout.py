"""What is kept of a batch of independent paths."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats, Indices
from .moments import Moments


class Readout(NamedTuple):
    """What an ensemble reads off each path. Paths that read outside (low, high) stay out of its moments."""

    rows: Floats  # (k, D)
    steps: Indices  # (times,)
    low: Floats  # (times, k)
    high: Floats

    def of(self, path: Floats) -> Floats:  # (..., N + 1, D) -> (..., times, k)
        return path[..., self.steps, :] @ self.rows.T

    def admits(self, readings: Floats) -> NDArray[np.bool_]:  # (paths, times, k) -> (paths,)
        """Tell, for each path, whether all its readings lie within the bounds."""
        return np.asarray(((self.low < readings) & (readings < self.high)).all(axis=(1, 2)))


class Ensemble(NamedTuple):
    log_weight: Floats  # (paths,)
    readings: Floats  # (paths, times, k)
    moments: Moments  # of the field, weighted
