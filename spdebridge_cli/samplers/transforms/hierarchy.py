"""Coordinates in which a hierarchy has no funnel.

A *member* is an unknown with a normal or lognormal prior whose sd is unknown too. It is mean + sd z, or the exponential
of that. Where the data are weak z is standard normal, and where they are strong it narrows as the sd grows. With a
Gaussian approximation of its likelihood, z has a known mean and sd in either case, and u is z standardised by those.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self, cast

import numpy as np

from ...engine.arrays import Floats, Indices
from ...engine.formulas.derivative import Dependent
from ...engine.formulas.expression import Call, Expression, Given, substitute, variables
from ...engine.guides.guide import Frame
from ...engine.priors import Unknowns, is_coefficient
from ...engine.protocol import Engine
from .wrapped import Wrapped


def _stacked(trees: Sequence[Expression]) -> Expression:
    """Return one formula with an entry for each of these, which may differ only in their numbers."""
    first, *others = trees
    if all(tree == first for tree in others):
        return first
    if not isinstance(first, Call):
        return Given(np.array(trees))
    return Call(first.name, tuple(map(_stacked, zip(*(cast(Call, tree).arguments for tree in trees), strict=True))))


class _Law(NamedTuple):
    """The Gaussian law of some members' z, given their parents: z = root' (shift + u). All have an axis of blocks."""

    sd: Floats  # of their priors
    pull: Floats  # the gradient of their log likelihood at the priors' means
    root: Floats  # the inverse of the Cholesky factor of its precision
    shift: Floats


class _Siblings(NamedTuple):
    """Members with one prior, and the *parents*: the unknowns on which that prior depends.

    The data tie the coefficients of a function together, so those form one block. Any other member is a block alone.
    """

    members: Indices  # (blocks, size)
    parents: Indices
    arguments: Dependent  # their prior's mean and sd, as functions of the parents' z

    def mean_and_sd(self, z: Floats) -> list[Floats]:
        return [values * np.ones(self.members.shape) for values in self.arguments(z[self.parents])]

    def precision(self, likelihood: Floats) -> Floats:  # (blocks, size, size)
        return np.moveaxis(likelihood[: self.members.shape[1], self.members], 0, 1)

    def law(self, z: Floats, likelihood: Floats) -> _Law:
        (mean, sd), precision = self.mean_and_sd(z), self.precision(likelihood)
        pull = likelihood[-1, self.members] - _times(precision, mean)
        root = _inverse_root(np.eye(sd.shape[1]) + sd[:, None] * precision * sd[..., None])
        return _Law(sd, pull, root, _times(root, sd * pull))


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray(np.vecdot(matrices, vectors[:, None]))


def _inverse_root(matrices: Floats) -> Floats:
    if matrices.shape[1] == 1:
        return matrices**-0.5
    from scipy.linalg import lapack  # slow to import, but numpy can only invert a triangle as if it were full

    factor, has_failed = lapack.dpotrf(matrices[0], lower=True)
    return np.nan * matrices if has_failed else np.asarray(lapack.dtrtri(factor, lower=True)[0][None])


class Hierarchy:
    """The map between the free unknowns z and the standardised ones u. It is false if there are no members.

    Its methods take the Gaussian `likelihood` of the members, with a column for each unknown. That holds the member's
    precision with each other in its block, and last the precision times the centre. With a precision of 0, u is z.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        groups: dict[object, list[int]] = {}
        for i, prior in enumerate(unknowns.priors):
            if prior.family in ("normal", "lognormal") and variables(prior.arguments[1]):
                function = prior.name, str(prior.label).rpartition(" ")[0]  # and its experiment
                groups.setdefault(function if is_coefficient(prior.name) else prior.arguments, []).append(i)
        self._siblings: list[_Siblings] = []
        self.is_member, self.is_parent = np.zeros((2, len(unknowns)), dtype=bool)
        for members in groups.values():
            priors = [unknowns.priors[i] for i in members]
            each = zip(*(prior.arguments for prior in priors), strict=True)
            mean, sd = (substitute(_stacked(arguments), unknowns.formulas) for arguments in each)
            parents = {i: z for i, z in enumerate(unknowns.free) if z in variables(mean) | variables(sd)}
            blocks = np.reshape(members, (1, -1) if is_coefficient(priors[0].name) else (-1, 1))
            self._siblings.append(_Siblings(blocks, np.array([*parents]), Dependent([*parents.values()], [mean, sd])))
            self.is_member[members], self.is_parent[[*parents]] = True, True

    def __bool__(self) -> bool:
        return bool(self._siblings)

    def likelihood(self, z: Floats, gradient: Floats, curvature: Floats) -> Floats:
        """Return the members' Gaussian likelihood, from the log posterior's gradient and curvature in z."""
        fitted = np.zeros((1 + max(siblings.members.shape[1] for siblings in self._siblings), len(z)))
        for siblings in self._siblings:
            members, (mean, sd) = siblings.members, siblings.mean_and_sd(z)
            sizes, axes = np.linalg.eigh(np.nan_to_num(curvature[members[..., None], members[:, None]]))
            information = (sizes - 1).clip(1e-9)
            slope = _times(axes.mT, gradient[members] + z[members]).clip(-10 * information**0.5, 10 * information**0.5)
            precision = axes * information[:, None] @ axes.mT / sd[:, None] / sd[..., None]
            fitted[: members.shape[1], members] = np.moveaxis(precision, 1, 0)
            fitted[-1, members] = _times(precision, mean + sd * z[members]) + _times(axes, slope) / sd
        return np.where(np.isfinite(fitted).all(axis=0), fitted, 0)

    def standardised(self, z: Floats, likelihood: Floats) -> Floats:
        """Return u for the free unknowns z. This is the inverse of `free`."""
        u = z.copy()
        for siblings in self._siblings:
            law = siblings.law(z, likelihood)
            u[siblings.members] = np.linalg.solve(law.root.mT, z[siblings.members, None])[..., 0] - law.shift
        return u

    def free(self, u: Floats, likelihood: Floats) -> tuple[Floats, float, list[_Law]]:
        """Return z for the standardised unknowns u, the log Jacobian of that map, and what `adjoint` needs of it."""
        z, log_jacobian, laws = u.copy(), 0.0, []
        for siblings in self._siblings:
            laws.append(law := siblings.law(z, likelihood))
            z[siblings.members] = _times(law.root.mT, law.shift + u[siblings.members])
            log_jacobian += np.log(law.root.diagonal(axis1=1, axis2=2)).sum()
        return z, log_jacobian, laws

    def adjoint(self, u: Floats, z: Floats, z_bar: Floats, likelihood: Floats, laws: list[_Law]) -> Floats:
        """Return the gradient in u from `z_bar`, the gradient in z, with that of the log Jacobian added."""
        bar = z_bar.copy()
        for siblings, (sd, pull, root, shift) in zip(self._siblings[::-1], laws[::-1], strict=True):
            members, precision = siblings.members, siblings.precision(likelihood)
            bar[members] = u_bar = _times(root, bar[members])
            # The adjoint of a Cholesky factor takes the lower triangle, with half its diagonal (Murray, 2016).
            whole, unit = (shift + u[members])[..., None] * u_bar[:, None], np.eye(members.shape[1])
            inner = (np.tri(len(unit)) - unit / 2) * (whole + u_bar[..., None] * shift[:, None] + unit)
            matrix_bar, pull_bar = -root.mT @ inner @ root, _times(root.mT, u_bar)
            sd_bar = _times((matrix_bar + matrix_bar.mT) * precision, sd) + pull_bar * pull
            bars = -_times(precision, sd * pull_bar).ravel(), sd_bar.ravel()
            bar[siblings.parents] += siblings.arguments.gradient(z[siblings.parents], bars)
        return bar


class Standardised(Wrapped):
    """An engine that moves the standardised unknowns u, in this frame. The inner engine must move z itself."""

    def __init__(self, inner: Engine, hierarchy: Hierarchy, likelihood: Floats, frame: Frame) -> None:
        super().__init__(inner)
        self.hierarchy, self.fitted, self.frame = hierarchy, likelihood, frame
        self._position = np.empty(inner.size)  # the inner engine's, in the last sweep

    def sweep(self, position: Floats, record: bool = False) -> float:
        self._y = y = self.whitened(position)
        self._u = self.frame.centre + self.frame.root @ y
        z, log_jacobian, self._laws = self.hierarchy.free(self._u, self.fitted)
        self._position[:], self.whitened(self._position)[:] = position, z
        # A weight is relative to N(0, I) in the engine's position, so the ratio of the two Gaussians enters it.
        log_weight = self.inner.sweep(self._position, record) + log_jacobian + float(y @ y - z @ z) / 2
        return log_weight if math.isfinite(log_weight) else -math.inf

    def gradient(self, out: Floats | None = None) -> Floats:
        out, z = self.inner.gradient(out), self.whitened(self._position)
        self.whitened(out)[:] = (
            self.hierarchy.adjoint(self._u, z, self.whitened(out) - z, self.fitted, self._laws) @ self.frame.root
            + self._y
        )
        return out

    def free_unknowns(self, position: Floats) -> Floats:
        return self.hierarchy.free(self.frame.centre + self.frame.root @ self.whitened(position), self.fitted)[0]

    def whitened_of(self, z: Floats) -> Floats:
        offset = self.hierarchy.standardised(z, self.fitted) - self.frame.centre
        return np.asarray(np.linalg.solve(self.frame.root, offset))

    def position_for(self, other: Self, position: Floats) -> Floats:
        return position + (self.inner.position_for(other, self._position) - self._position)

    def position_of(self, path: Floats, z: Floats, spare: Floats) -> Floats:
        position = self.inner.position_of(path, z, spare)
        self.whitened(position)[:] = self.whitened_of(z)
        return position
