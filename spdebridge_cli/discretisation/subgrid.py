"""What a rough field has beyond its modes, where a point sensor reads it.

Each such place gets one more entry in the state: an Ornstein-Uhlenbeck process with the variance and the memory of
the modes that are left out. Those of different places are independent, and F does not see them.
"""

from typing import NamedTuple

import numpy as np

from ..engine.arrays import Floats
from ..engine.bases.basis import Basis
from ..engine.formulas.algebra import minus, over, plus, power, times
from ..engine.formulas.expression import Expression, Given, bind, call
from ..engine.scheme import scheme_formulas
from ..engine.space import Space
from ..problem.problem import Problem

MOST_PLACES = 3000  # since the operator has a dense row for each
MOST_NODES = 16  # of the quadrature over the missing modes


class Process(NamedTuple):
    decay: Expression
    noise: Expression
    initial_noise: Expression


def sensor_places(problem: Problem) -> Floats | None:
    """Return the distinct places of point sensors, or None for other sensors or too many."""
    if len(problem.data) != 1 or problem.data[0].reads_slopes:
        return None
    sites = problem.data[0].measurements.sites
    if sites.centres is None or sites.widths is None or sites.widths.any():
        return None
    return places if len(places := np.unique(sites.centres, axis=0)) <= MOST_PLACES else None


def missing_modes(space: Space, modes: Process, duration: float) -> Process:
    """Return one process that stands for the sum of all modes beyond the basis, whose formulas are in j and omega.

    It has their variance at the start and, from the noise, at the end. It has their mean memory, up to the duration.
    """
    spectrum, counts = space.basis.beyond(min(MOST_NODES, space.size))
    # The nodes of the quadrature take the places of the state's first entries, so that one tape serves both.
    nodes = {name: np.resize(values, space.size) for name, values in spectrum.items()}
    weights = Given(np.pad(counts, (0, space.size - len(counts))))
    decay, noise, initial = (bind(formula, **nodes) for formula in modes)

    def gained(a: Expression, q: Expression) -> Expression:
        return power(scheme_formulas("exponential", a, q, duration).s, 2.0)

    def total(formula: Expression) -> Expression:
        return bind(call("sum", times(weights, formula))) if formula != 0 else 0.0

    variance = plus(gained(decay, noise), initial, 1e-300)
    rate = minus(over(total(variance), total(over(variance, plus(decay, 1 / duration)))), 1 / duration)
    return Process(rate, over(total(gained(decay, noise)), gained(rate, 1.0)), total(initial))


def subgrid_scale(basis: Basis, centres: Floats) -> Floats:  # (sites,)
    """Return the rms of the higher modes at each point, by which it reads its process. That is 0 at a held end."""
    count = basis.noisy_modes
    window = np.sin(np.pi * (np.arange(count) + 0.5) / count) ** 2  # smooth, so that the modes' own ripples cancel
    return np.asarray(np.sqrt(basis.means(centres, np.zeros_like(centres))[:, :count] ** 2 @ window / window.sum()))


def sensor_rows(basis: Basis, places: Floats, centres: Floats) -> Floats:  # (sites, places)
    """Return how each site reads the processes. One at none of their places reads none."""
    return np.asarray((centres[:, None] == places).all(axis=2) * subgrid_scale(basis, centres)[:, None])
