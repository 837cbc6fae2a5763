"""Coordinates in which a hierarchy has no funnel.

A *member* is an unknown with a normal or lognormal prior whose sd is unknown too. It is mean + sd z, or the exponential
of that. Where the data are weak z is standard normal, and where they are strong it narrows as the sd grows. With a
Gaussian approximation of its likelihood, z has a known mean and sd in either case, and u is z standardised by those.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from ...engine.arrays import Floats, Indices
from ...engine.formulas.derivative import Dependent
from ...engine.formulas.expression import Expression, substitute, variables
from ...engine.guides.guide import Frame
from ...engine.priors import Unknowns
from ...engine.protocol import Engine
from .wrapped import Wrapped


class _Siblings(NamedTuple):
    """Members that share one prior, and the *parents*: the unknowns on which that prior depends."""

    members: Indices
    parents: Indices
    arguments: Dependent  # their prior's mean and sd, as functions of the parents' z

    def mean_and_sd(self, z: Floats) -> list[float]:
        return [*map(float, self.arguments(z[self.parents]))]


class Hierarchy:
    """The map between the free unknowns z and the standardised ones u. It is false if there are no members.

    Its methods take a `likelihood` of shape (2, P): the precision and the centre of each member's Gaussian likelihood.
    With a precision of 0, u is z.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        by_prior: dict[tuple[Expression, ...], list[int]] = {}
        for i, prior in enumerate(unknowns.priors):
            if prior.family in ("normal", "lognormal") and variables(prior.arguments[1]):
                by_prior.setdefault(prior.arguments, []).append(i)
        self._siblings: list[_Siblings] = []
        self.is_member, self.is_parent = np.zeros((2, len(unknowns)), dtype=bool)
        for arguments, members in by_prior.items():
            mean, sd = (substitute(argument, unknowns.formulas) for argument in arguments)
            parents = {i: z for i, z in enumerate(unknowns.free) if z in variables(mean) | variables(sd)}
            dependent = Dependent([*parents.values()], [], [mean, sd])
            self._siblings.append(_Siblings(np.array(members), np.array([*parents]), dependent))
            self.is_member[members], self.is_parent[[*parents]] = True, True

    def __bool__(self) -> bool:
        return bool(self._siblings)

    def likelihood(self, z: Floats, gradient: Floats, curvatures: Floats) -> Floats:
        """Return the members' Gaussian likelihoods, from the log posterior's gradient and its curvature in each z."""
        fitted = np.zeros((2, len(z)))
        for siblings in self._siblings:
            members, (mean, sd) = siblings.members, siblings.mean_and_sd(z)
            information = (curvatures[members] - 1).clip(1e-9)
            gap = ((gradient[members] + z[members]) / information**0.5).clip(-10, 10) / information**0.5
            fitted[:, members] = information / sd**2, mean + sd * (z[members] + gap)
        return np.where(np.isfinite(fitted).all(axis=0), fitted, 0)

    @staticmethod
    def _law(mean: float, sd: float, likelihood: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the variance of the members' z, given their prior's mean and sd and their likelihoods."""
        variance = 1 / (1 + sd * sd * likelihood[0])
        return sd * likelihood[0] * (likelihood[1] - mean) * variance, variance

    def standardised(self, z: Floats, likelihood: Floats) -> Floats:
        """Return u for the free unknowns z. This is the inverse of `free`."""
        u = z.copy()
        for siblings in self._siblings:
            members, (mean, sd) = siblings.members, siblings.mean_and_sd(z)
            centre, variance = self._law(mean, sd, likelihood[:, members])
            u[members] = (z[members] - centre) / np.sqrt(variance)
        return u

    def free(self, u: Floats, likelihood: Floats) -> tuple[Floats, float]:
        """Return z for the standardised unknowns u, and the log Jacobian of that map."""
        z, log_jacobian = u.copy(), 0.0
        for siblings in self._siblings:
            members, (mean, sd) = siblings.members, siblings.mean_and_sd(z)
            centre, variance = self._law(mean, sd, likelihood[:, members])
            z[members] = centre + np.sqrt(variance) * u[members]
            log_jacobian += np.log(variance).sum() / 2
        return z, log_jacobian

    def adjoint(self, z: Floats, z_bar: Floats, likelihood: Floats) -> Floats:
        """Return the gradient in u from `z_bar`, the gradient in z, with that of the log Jacobian added."""
        bar = z_bar.copy()
        for siblings in reversed(self._siblings):
            members, (mean, sd) = siblings.members, siblings.mean_and_sd(z)
            centre, variance = self._law(mean, sd, likelihood[:, members])
            gain = likelihood[0, members] * variance
            z_slope = gain * (likelihood[1, members] - mean - sd * (z[members] + centre))
            bars = -sd * (gain @ bar[members]), z_slope @ bar[members] - sd * gain.sum()
            bar[siblings.parents] += siblings.arguments.gradient(z[siblings.parents], bars)
            bar[members] *= np.sqrt(variance)
        return bar


class Standardised(Wrapped):
    """An engine that moves the standardised unknowns u, in this frame. The inner engine must move z itself."""

    def __init__(self, inner: Engine, hierarchy: Hierarchy, likelihood: Floats, frame: Frame) -> None:
        super().__init__(inner)
        self.hierarchy, self.fitted, self.frame = hierarchy, likelihood, frame
        self._position = np.empty(inner.size)  # the inner engine's, in the last sweep

    def _free(self, y: Floats) -> tuple[Floats, float]:
        return self.hierarchy.free(self.frame.centre + self.frame.root @ y, self.fitted)

    def sweep(self, position: Floats, record: bool = False) -> float:
        self._y = y = self.whitened(position)
        z, log_jacobian = self._free(y)
        self._position[:], self.whitened(self._position)[:] = position, z
        # A weight is relative to N(0, I) in the engine's position, so the ratio of the two Gaussians enters it.
        log_weight = self.inner.sweep(self._position, record) + log_jacobian + float(y @ y - z @ z) / 2
        return log_weight if math.isfinite(log_weight) else -math.inf

    def gradient(self, out: Floats | None = None) -> Floats:
        out, z = self.inner.gradient(out), self.whitened(self._position)
        self.whitened(out)[:] = (
            self.hierarchy.adjoint(z, self.whitened(out) - z, self.fitted) @ self.frame.root + self._y
        )
        return out

    def free_unknowns(self, position: Floats) -> Floats:
        return self._free(self.whitened(position))[0]

    def whitened_of(self, z: Floats) -> Floats:
        offset = self.hierarchy.standardised(z, self.fitted) - self.frame.centre
        return np.asarray(np.linalg.solve(self.frame.root, offset))

    def position_for(self, other: Self, position: Floats) -> Floats:
        return position + (self.inner.position_for(other, self._position) - self._position)

    def position_of(self, path: Floats, z: Floats, spare: Floats) -> Floats:
        position = self.inner.position_of(path, z, spare)
        self.whitened(position)[:] = self.whitened_of(z)
        return position
