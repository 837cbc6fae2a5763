"""The Gaussian data that a guide steers by. They need not be the true ones, whose likelihood is in the weight."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..likelihood import Likelihood, gaussian_likelihood, no_likelihood
from ..observation import Observation


class Exact(NamedTuple):
    """The values without noise at one step, which demand rows @ x = target."""

    rows: Floats  # (k, D)
    target: Floats


class GuideData(NamedTuple):
    """The noisy and the exact values, in the form that a backward pass takes."""

    noisy: Likelihood
    exact: dict[int, Exact]  # by step
    picks_modes: bool  # each row is one mode

    @property
    def exact_count(self) -> int:
        return sum(len(at_step.target) for at_step in self.exact.values())


def no_data(size: int) -> GuideData:
    return GuideData(no_likelihood(size), {}, False)


def guide_data(observation: Observation, pseudo: Likelihood | None = None) -> GuideData:
    """Return the data for a guide. Noisy values that are not Gaussian need pseudo-observations, given as `pseudo`."""
    rows, sets = observation.rows, zip(observation.site, observation.values, observation.is_exact, strict=True)
    exact = {
        int(n): Exact(rows[sites[chosen]], np.asarray(values[chosen]))
        for n, (sites, values, chosen) in zip(observation.steps, sets, strict=True)
        if chosen.any()
    }
    picks = observation.projected_modes is not None
    if pseudo:
        picks &= pseudo.picked is not None and len(pseudo.rows) > 0
    return GuideData(pseudo or gaussian_likelihood(observation), exact, picks)
