"""A lower bound on the log posterior of the unknowns, and Newton's method on it.

With the guide built at z, the mean of log Psi over the innovations is such a bound, and touches the log posterior at z
if the guide is exact. It curves more, by the *missing information*: as the unknowns move, the innovations would follow.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...engine.arrays import Floats, Seeds
from ...engine.protocol import Engine

HESSIANS, HALVINGS, DOUBLINGS = 8, 12, 3
MANY = 16  # unknowns, beyond which quasi-Newton steps take the place of further Hessians
LONGEST_STEP, FLATTEST = 2.0, 0.5  # in units of the prior's scale
NUDGE = 1e-5  # of the posterior's width, as far as that is known
SMALL_GAIN, SMALL_SHARE = 0.1, 0.02  # in the log posterior, and of all that has been gained
LEAST_KNOWN = 1e-3  # the share of the information that is taken not to be missing


@dataclass
class Cost:
    sweeps: int = 0


class Expansion(NamedTuple):
    """Of the bound about a point, in units of the prior's scale."""

    gradient: Floats
    curvature: Floats
    missing: Floats

    def axes(self) -> tuple[Floats, Floats]:
        """A root of the covariance at fixed innovations, and the missing share along each of its columns, rising."""
        root = root_of(self.curvature)
        lost, directions = np.linalg.eigh(_finite(root.T @ self.missing @ root))
        return root @ directions, lost


class Maximum(NamedTuple):
    z: Floats
    log_density: float
    root: Floats  # of the covariance at fixed innovations
    known: Floats  # for each column of the root, the share of the information that is not missing

    @property
    def marginal_root(self) -> Floats:
        return np.asarray(self.root / np.sqrt(self.known))


def root_of(curvature: Floats) -> Floats:
    """Of its inverse. The curvature counts with its absolute value, so that every Newton step leads uphill."""
    sizes, directions = np.linalg.eigh(curvature)
    return np.asarray(directions / np.sqrt(np.maximum(np.abs(sizes), FLATTEST)))


def _finite(values: Floats) -> Floats:
    return np.asarray(np.nan_to_num(values).clip(-1e100, 1e100))


class LowerBound:
    """For one guide and an antithetic pair of innovations. The engine's unknowns must be `centre + scale * y`."""

    def __init__(self, engine: Engine, centre: Floats, widths: Floats, seeds: Seeds, cost: Cost) -> None:
        self.engine, self.centre, self.cost, self.scale = engine, centre, cost, engine.prior.scale
        self.widths = widths.clip(1e-7 * self.scale)
        self.positions = [sign * engine.normals(seeds) for sign in (1, -1)]

    def _sweep(self, position: Floats, z: Floats, record: bool = False) -> float:
        y = self.engine.whitened(position)
        y[:] = (z - self.centre) / self.scale
        self.cost.sweeps += 1 + record
        return float(self.engine.sweep(position, record) - y @ y / 2)

    @np.errstate(all="ignore")
    def value(self, z: Floats) -> float:
        value = np.mean([self._sweep(position, z) for position in self.positions]) + self.engine.guide.log_g0
        return float(value) if np.isfinite(value) else -math.inf

    def paths(self, z: Floats) -> Floats:
        paths = []
        for position in self.positions:
            self._sweep(position, z)
            paths.append(self.engine.path())
        return np.array(paths)

    @np.errstate(all="ignore")
    def gradients(self, z: Floats, shift: Floats | None = None) -> tuple[Floats, Floats]:
        """Of the log density: its mean in y, and for each of the pair that in the innovations, moved by `shift`."""
        found = np.zeros((2, self.engine.size))
        for row, position in zip(found, self.positions, strict=True):
            if shift is not None:
                position = position + np.append(shift, np.zeros(len(z)))
            if self._sweep(position, z, record=True) > -math.inf:
                np.subtract(self.engine.gradient(row), position, out=row)
        return _finite(found[:, -len(z) :].mean(axis=0)), found[:, : -len(z)]

    @np.errstate(all="ignore")
    def expansion(self, z: Floats) -> Expansion:
        gradient, forces = self.gradients(z)
        curvature, pulls = np.empty((len(z), len(z))), np.empty((2, len(z), forces.shape[1]), dtype=np.float32)
        for i, nudge in enumerate(np.diag(NUDGE * self.widths)):
            nudged, (first, second) = self.gradients(z + nudge)
            size, first, second = nudge[i] / self.scale[i], first - forces[0], second - forces[1]
            curvature[i] = (gradient - nudged) / size
            # The change in the innovations' mean, and that in their spread, which carries half the information.
            pulls[:, i] = (first + second) / (2 * size), (first - second) / (8**0.5 * size)
        missing = _finite(np.sum([own @ own.T for own in pulls], axis=0, dtype=float))
        return Expansion(gradient, curvature / 2 + curvature.T / 2, missing)

    def _line_search(self, z: Floats, value: float, step: Floats) -> tuple[Floats, float]:
        for _ in range(HALVINGS):
            if (reached := self.value(z + step)) > value:
                return z + step, reached
            step = step / 2
        return z, value

    def _step(self, z: Floats, value: float, gradient: Floats, covariance: Floats) -> tuple[Floats, float, bool]:
        """Also says whether the bound was as quadratic as hoped."""
        step = covariance @ gradient
        expected, longest = float(gradient @ step) / 2, np.abs(step).max(initial=1e-300)
        moved, reached = self._line_search(z, value, self.scale * step * min(1, LONGEST_STEP / longest))
        is_quadratic = abs(reached - value - expected) < min(0.1 * expected, 1) + SMALL_GAIN / 10
        # Newton's method creeps down an exponential, as where a noise level is far too small.
        for _ in range(DOUBLINGS if reached - value > 1.1 * expected else 0):
            further = 2 * moved - z
            if np.abs((further - z) / self.scale).max() > LONGEST_STEP or not (higher := self.value(further)) > reached:
                break
            moved, reached = further, higher
        return moved, reached, is_quadratic

    @np.errstate(all="ignore")
    def maximum(self, z: Floats, fixed: int | None = None) -> Maximum:
        """One unknown may stay `fixed`."""
        free = np.flatnonzero(np.arange(len(z)) != fixed)
        first = value = self.value(z)
        covariance, gradient, before = np.zeros((len(z), len(z))), np.zeros(len(z)), z
        for turn in range(HESSIANS + len(z) // MANY * 4):
            if turn == 0 or len(z) <= MANY:
                gradient, curvature, _ = expansion = self.expansion(z)
                root = root_of(curvature[np.ix_(free, free)])
                covariance[np.ix_(free, free)] = root @ root.T
            else:
                previous, gradient = gradient, self.gradients(z)[0]
                covariance = _bfgs(covariance, (z - before) / self.scale, previous - gradient)
            before, (z, reached, is_quadratic) = z, self._step(z, value, gradient, covariance)
            gain, value = reached - value, reached
            if (is_quadratic and len(z) <= MANY) or not gain > max(SMALL_GAIN, SMALL_SHARE * (value - first)):
                break
        root, lost = expansion.axes()
        # No direction is wider than the prior. Far from an optimum, more than all may seem to be missing.
        known = np.maximum(np.abs(1 - lost), FLATTEST * (root**2).sum(axis=0)).clip(LEAST_KNOWN, 1)
        return Maximum(z, value, self.scale[:, None] * root, known)


def _bfgs(covariance: Floats, step: Floats, change: Floats) -> Floats:
    if not step @ change > 0:
        return covariance
    projection = np.eye(len(step)) - np.outer(step, change) / (step @ change)
    return np.asarray(projection @ covariance @ projection.T + np.outer(step, step) / (step @ change))
