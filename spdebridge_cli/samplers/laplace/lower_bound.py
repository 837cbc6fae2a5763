"""A lower bound on the log posterior of the unknowns, and its maximum.

With the guide built at z, the mean of log Psi over the innovations is such a bound, and touches the log posterior at z
if the guide is exact. It curves more, by the *missing information*: as the unknowns move, the innovations would follow.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...engine.arrays import Floats, Seeds
from ...engine.protocol import Engine

MOST_STEPS = 8  # in one maximisation, after which a new guide gains more; many unknowns get some more
MOST_STEP_HALVINGS = 12  # in a line search
MOST_STEP_SCALES = 2.0  # in any one unknown, in units of its prior's scale
LEAST_CURVATURE = 0.5  # in units of the prior's scale, so that no direction is much wider than the prior
DIFFERENCE_STEP_SDS = 1e-5  # the step of a finite difference, in posterior sds as far as those are known
SMALL_LOG_GAIN = 0.1  # a step that adds less to the log posterior ends the maximisation
SMALL_GAIN_SHARE = 0.02  # so does one that adds less than this share of all that has been gained
LEAST_KNOWN_SHARE = 1e-3  # at least this share of the information is taken not to be missing


@dataclass
class Cost:
    """A count of sweeps that several bounds add to."""

    sweeps: int = 0


class Expansion(NamedTuple):
    """The second-order expansion of the bound about a point, in units of the prior's scale."""

    gradient: Floats
    curvature: Floats  # (P, P): minus the Hessian, at fixed innovations
    missing: Floats  # (P, P): the missing information, by which that exceeds the curvature of the log posterior
    pulls: Floats  # (P, innovations): how the gradient in the innovations changes with each unknown

    def axes(self) -> tuple[Floats, Floats]:
        """Return a root of the covariance at fixed innovations, and the missing share along each column, rising."""
        root = root_of(self.curvature)
        missing_share, directions = np.linalg.eigh(_finite(root.T @ self.missing @ root))
        return root @ directions, missing_share


class Maximum(NamedTuple):
    """A maximum of the bound, and the shape of the posterior about it."""

    z: Floats
    log_density: float
    root: Floats  # of the covariance at fixed innovations
    known: Floats  # for each column of the root, the share of the information that is not missing

    @property
    def marginal_root(self) -> Floats:
        """Return a root of the covariance with the innovations integrated out."""
        return np.asarray(self.root / np.sqrt(self.known))


def root_of(curvature: Floats) -> Floats:
    """Return a square root of the curvature's inverse.

    The eigenvalues count with their absolute values, so that every Newton step leads uphill.
    """
    sizes, directions = np.linalg.eigh(curvature)
    return np.asarray(directions / np.sqrt(np.maximum(np.abs(sizes), LEAST_CURVATURE)))


def _finite(values: Floats) -> Floats:
    return np.asarray(np.nan_to_num(values).clip(-1e100, 1e100))


class LowerBound:
    """The bound for one guide, estimated from an antithetic pair of innovations.

    The engine's unknowns must be `centre + scale * y`. `widths` are rough posterior sds, for the finite differences.
    """

    def __init__(self, engine: Engine, centre: Floats, widths: Floats, seeds: Seeds, cost: Cost) -> None:
        self.engine, self.centre, self.cost, self.scale = engine, centre, cost, engine.prior.scale
        self.widths = widths.clip(1e-7 * self.scale)
        self.positions, self._seeds = [sign * engine.normals(seeds) for sign in (1, -1)], seeds
        self._latest: tuple[Floats, Expansion] | None = None

    def through(self, engine: Engine, centre: Floats, widths: Floats) -> "LowerBound":
        """Return the bound for the same innovations in other coordinates."""
        return LowerBound(engine, centre, widths, self._seeds, self.cost)

    def _sweep(self, position: Floats, z: Floats, record: bool = False) -> float:
        """Write z into the position, sweep it, and return log Psi plus the log of y's Gaussian factor."""
        y = self.engine.whitened(position)
        y[:] = (z - self.centre) / self.scale
        self.cost.sweeps += 1 + record
        return float(self.engine.sweep(position, record) - y @ y / 2)

    @np.errstate(all="ignore")
    def value(self, z: Floats) -> float:
        """Return the bound at z, or -inf if either path fails."""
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
        """Return the log density's gradient in y, averaged over the pair, and its two gradients in the innovations.

        Any `shift` is first added to the innovations of both.
        """
        by_position = np.zeros((2, self.engine.size))
        for row, position in zip(by_position, self.positions, strict=True):
            if shift is not None:
                position = position + np.append(shift, np.zeros(len(z)))
            if self._sweep(position, z, record=True) > -math.inf:
                np.subtract(self.engine.gradient(row), position, out=row)
        return _finite(by_position[:, -len(z) :].mean(axis=0)), by_position[:, : -len(z)]

    @np.errstate(all="ignore")
    def expansion(self, z: Floats) -> Expansion:
        """Return the expansion about z, by finite differences of the gradients. It takes four sweeps per unknown."""
        if self._latest and np.array_equal(self._latest[0], z):
            return self._latest[1]
        gradient, forces = self.gradients(z)
        curvature, pulls = np.empty((len(z), len(z))), np.empty((2, len(z), forces.shape[1]), dtype=np.float32)
        for i, nudge in enumerate(np.diag(DIFFERENCE_STEP_SDS * self.widths)):
            nudged, (first, second) = self.gradients(z + nudge)
            size, first, second = nudge[i] / self.scale[i], first - forces[0], second - forces[1]
            curvature[i] = (gradient - nudged) / size
            # The change in the innovations' mean, and that in their spread, which carries half the information.
            pulls[:, i] = (first + second) / (2 * size), (first - second) / (8**0.5 * size)
        missing = _finite(np.sum([pull @ pull.T for pull in pulls], axis=0, dtype=float))
        self._latest = z, Expansion(gradient, curvature / 2 + curvature.T / 2, missing, pulls[0])
        return self._latest[1]

    def _line_search(self, z: Floats, value: float, step: Floats) -> tuple[Floats, float]:
        """Halve the step until it gains, and return the new z and its value, or the old ones if it never does."""
        for _ in range(MOST_STEP_HALVINGS):
            if (reached := self.value(z + step)) > value:
                return z + step, reached
            step = step / 2
        return z, value

    @np.errstate(all="ignore")
    def maximum(self, z: Floats, fixed: int | None = None) -> Maximum:
        """Return the maximum that BFGS reaches from the Hessian at z. The unknown with the index `fixed` stays.

        The shape is that about z. scipy's methods would not do, since the bound is -inf wherever a path fails.
        """
        free, expansion = np.flatnonzero(np.arange(len(z)) != fixed), self.expansion(z)
        first = value = self.value(z)
        shape, gradient, covariance = self.shape_at(z), expansion.gradient, np.zeros((len(z), len(z)))
        root = root_of(expansion.curvature[np.ix_(free, free)])
        covariance[np.ix_(free, free)] = root @ root.T
        for _ in range(MOST_STEPS + len(z) // 4):
            step, before, below = covariance @ gradient, z, value
            z, value = self._line_search(z, value, self.scale * step / max(1, np.abs(step).max() / MOST_STEP_SCALES))
            if not value - below > max(SMALL_LOG_GAIN, SMALL_GAIN_SHARE * (value - first)):
                break
            previous, gradient = gradient, self.gradients(z)[0]
            covariance = _bfgs(covariance, (z - before) / self.scale, previous - gradient)
        return shape._replace(z=z, log_density=value)

    def shape_at(self, z: Floats) -> Maximum:
        """Return the shape of the posterior about z, as if that were a maximum of unknown height."""
        root, missing_share = self.expansion(z).axes()
        # No direction is wider than the prior. Far from an optimum, more than all may seem to be missing.
        known = np.maximum(np.abs(1 - missing_share), LEAST_CURVATURE * (root**2).sum(axis=0))
        return Maximum(z, math.nan, self.scale[:, None] * root, known.clip(LEAST_KNOWN_SHARE, 1))


def _bfgs(covariance: Floats, step: Floats, change: Floats) -> Floats:
    """Return the BFGS update of an inverse Hessian, or the old one if the step showed no positive curvature."""
    if not step @ change > 0:
        return covariance
    projection = np.eye(len(step)) - np.outer(step, change) / (step @ change)
    return np.asarray(projection @ covariance @ projection.T + np.outer(step, step) / (step @ change))
