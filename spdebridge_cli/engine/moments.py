"""Running weighted mean and variance, in constant memory."""

import math
from dataclasses import dataclass

import numpy as np

from .arrays import Floats


@dataclass
class Moments:
    log_total: float  # of the weights so far
    mean: Floats
    variance: Floats

    @classmethod
    def empty(cls, *shape: int) -> "Moments":
        return cls(-math.inf, np.zeros(shape), np.zeros(shape))

    def add(self, log_weight: float, mean: Floats, variance: Floats | None = None) -> None:
        """Take in one value, or a group of values with their mean and variance."""
        if log_weight == -math.inf:
            return
        log_total = float(np.logaddexp(self.log_total, log_weight))
        new, old = math.exp(log_weight - log_total), math.exp(self.log_total - log_total)
        shift = mean - self.mean
        self.mean += new * shift
        shift *= shift
        shift *= new * old
        self.variance *= old
        self.variance += shift
        if variance is not None:
            self.variance += new * variance
        self.log_total = log_total

    def merge(self, other: "Moments") -> None:
        self.add(other.log_total, other.mean, other.variance)
