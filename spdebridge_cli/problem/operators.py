"""How the sensors read a field. Each operator gives its own rows, in any basis."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..config.readings.components import Sites
from ..config.specs.operator import Averages, Projection
from ..config.specs.spde import SpdeSpec
from ..engine.arrays import Floats
from ..engine.bases.basis import Basis, RegionRule, projection_of
from .formula import Formula, formula_of


class Operator(ABC):
    mode_numbers: tuple[int, ...] = ()  # that it names, from 1; the basis must then keep to the Laplacian's modes
    formulas: tuple[Formula, ...] = ()  # that it integrates, and which are checked like those of the equation

    @abstractmethod
    def rows(self, basis: Basis, sites: Sites) -> Floats:  # (sites, J)
        """Return what each site reads of each function of the basis."""


def _without_round_off(rows: Floats, basis: Basis, mass: Floats) -> Floats:
    """Put 0 for a mode that a sensor cannot see, or an exact value would be met by a huge amplitude of that mode.

    `mass` is the integral of the absolute value of each sensor's weight.
    """
    modes = rows[:, : basis.modes - len(basis.lifted)]
    modes[np.abs(modes) <= 1e-11 * mass[:, None] / basis.volume**0.5] = 0.0
    return rows


def mode_rows(numbers: Any, modes: int) -> Floats:
    """Return the rows that pick the modes with these numbers, counted from 1."""
    return np.asarray(np.equal.outer(numbers, np.arange(1, modes + 1)), dtype=float)


@dataclass(frozen=True)
class ModeCoefficients(Operator):
    mode_numbers: tuple[int, ...]

    def rows(self, basis: Basis, sites: Sites) -> Floats:
        rows = mode_rows(np.array(self.mode_numbers)[sites.sensor], basis.modes)
        return rows @ basis.gram() if basis.lifted else rows


@dataclass(frozen=True)
class WeightedIntegrals(Operator):
    formulas: tuple[Formula, ...]

    def rows(self, basis: Basis, sites: Sites) -> Floats:
        found = [projection_of(weight.tree, basis) for weight in self.formulas]
        rows, mass = np.array([weight.modes for weight in found]), np.array([weight.mass for weight in found])
        return _without_round_off(rows, basis, mass)[sites.sensor]


@dataclass(frozen=True)
class BoxMeans(Operator):
    """The mean over a box around each site. A point is a box without width."""

    def rows(self, basis: Basis, sites: Sites) -> Floats:
        assert sites.centres is not None and sites.widths is not None
        return _without_round_off(basis.means(sites.centres, sites.widths), basis, np.ones(1))


@dataclass(frozen=True)
class RegionMeans(Operator):
    regions: tuple[Any, ...]  # shapely's, within the domain

    def rows(self, basis: Basis, sites: Sites) -> Floats:
        wanted, place = np.unique(sites.sensor, return_inverse=True)
        rules = (RegionRule(self.regions[i], basis) for i in wanted)
        return np.array([rule.mean_of(1.0) for rule in rules])[place]


def _projection(given: Projection, _: SpdeSpec) -> Operator:
    return ModeCoefficients(given.numbers)


def _averages(given: Averages, spde: SpdeSpec) -> Operator:
    key = ("observation", "operator", "weights")
    return WeightedIntegrals(tuple(formula_of(spde, (*key, i), text, "x", "y") for i, text in enumerate(given.weights)))


OPERATORS: dict[str, Callable[[Any, SpdeSpec], Operator]] = {  # by the `kind` of their spec
    "projection": _projection,
    "averages": _averages,
    "regions": lambda given, spde: RegionMeans(tuple(given.within(spde.domain).values())),
    "windows": lambda *_: BoxMeans(),
    "points": lambda *_: BoxMeans(),
}
