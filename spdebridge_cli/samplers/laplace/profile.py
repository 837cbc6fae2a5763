"""The profile of the posterior along one unknown, with a guide at each of its points.

No chain can follow such a profile. Its guide blends the data for one ratio of the noise levels, and so holds it near
that ratio. And where the data no longer tell one small value from another, the posterior is a plateau, far wider than
its peak. The points of the profiles become the components of a mixture; see `mixture`.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...engine.arrays import Floats
from ...engine.formulas.algebra import plus
from ...engine.formulas.expression import Expression, evaluate, substitute, variables
from ...engine.guides.guide import Approximation, relative_sd, sd_at
from ...engine.target import Target
from ..regions import NOTICEABLE, Region
from ..transforms.component import Component
from .components import highest_component
from .lower_bound import DIFFERENCE_STEP_SDS
from .optimiser import Optimiser, Optimum

TAIL_LOG_FALL = 8  # a profile ends where the log posterior has fallen by this much
MOST_PROFILES = 3
MOST_POINTS_PER_SIDE = 14
SPACING_SDS = 1.6  # in sds at fixed innovations
MOST_SPACING_GROWTH = 1.5  # the factor from one spacing to the next
NOISE_LOWERING_FACTORS = (4, 64)  # by which a noise level is lowered, to see whether it may vanish
MOST_GUIDE_LOG_LOSS = 4  # a guide whose bound loses more than this at a lowered level serves that level badly
LEAST_MASS_SHARE = 3e-4  # a point with less of its profile's mass is dropped
FADED_NOISE_SHARE = 0.05  # a basis mode has lost its noise if less than this share of its sd is left


class _ProfilePoint(NamedTuple):
    """One value of the profiled unknown, with the other unknowns at their maximum."""

    component: Component
    z: Floats
    log_density: float  # the marginal one of the profiled unknown, by Laplace's approximation
    covariance: Floats  # of u at fixed innovations


class Profiles:
    """The profiles about one optimum. In its methods, `which` is the index of the profiled unknown."""

    def __init__(self, optimiser: Optimiser, optimum: Optimum, near: Approximation) -> None:
        """Build the guide at `near`: the optimum's approximation, with the linearisation that the chains will use."""
        self.optimiser, self.hierarchy, self.optimum, self.near = optimiser, optimiser.hierarchy, optimum, near
        self.target, self.scale = optimiser.target, optimiser.scale
        self.value, self.bound = optimiser.try_guide_at(near)

    @np.errstate(all="ignore")
    def _log_levels(self, z: Floats) -> Floats:
        """Return the log sd of the noise in each field, and then of each noise level in the data."""
        levels = []
        for (each, variance), z_of_part in zip(self._variances(), self.target.z_of_each(z), strict=True):
            values = each.prior.at(z_of_part)
            levels += [
                sd_at(each.model, values).reshape(-1, each.model.space.block).max(axis=1),
                evaluate(variance, **values) ** 0.5,
            ]
        return np.asarray(np.log(np.concatenate(levels)))

    def _variances(self) -> Iterator[tuple[Target, Expression]]:
        """Yield each part, with the variances of the data that its guide steers by."""
        assert self.bound is not None
        guide = self.bound.engine.guide
        return zip(self.target.each, (each.data.noisy.variance for each in guide.parts or [guide]), strict=True)

    def _slope(self, z: Floats, which: int) -> float:
        """Return the derivative in this unknown of the log noise level that depends on it most."""
        with np.errstate(invalid="ignore"):
            changes = np.nan_to_num(self._log_levels(z + 1e-3 * (np.arange(len(z)) == which)) - self._log_levels(z))
        return float(changes[np.abs(changes).argmax()] / 1e-3)

    def _noise_levels(self) -> list[int]:
        """Return the indices of the unknowns that enter any noise, except for the members of a hierarchy."""
        found = set[int]()
        for (each, variance), places in zip(
            self._variances(), self.target.z_of_each(np.arange(len(self.scale))), strict=True
        ):
            used = variables(
                substitute(plus(each.model.noise, each.model.start_sd_formula, variance), each.prior.formulas)
            )
            found |= {int(i) for i, name in zip(places, each.prior.free, strict=False) if name in used}
        return sorted(i for i in found if not self.hierarchy.is_member[i] and not self.target.prior.is_coefficient[i])

    def _may_vanish(self, z: Floats, which: int) -> bool:
        """Tell whether the posterior reaches from z to far lower levels, or to ones that the guide serves badly."""
        assert self.bound is not None
        slope = self._slope(z, which)
        if abs(slope) * self.scale[which] < 0.1:
            return False
        for factor in NOISE_LOWERING_FACTORS:
            probe = z - math.log(factor) / slope * (np.arange(len(z)) == which)
            if (bound := self.optimiser.try_guide_at(replace(self.near, z=probe))[1]) is None:
                return False
            maximum = bound.maximum(probe, which)
            if not maximum.log_density > self.value - TAIL_LOG_FALL:
                return False
            if maximum.log_density - self.bound.value(maximum.z) > MOST_GUIDE_LOG_LOSS:
                break
        return True

    def _point(self, z: Floats, which: int) -> _ProfilePoint | None:
        """Return the point of the profile at z[which], or None if a guide fails there."""
        if (found := highest_component(self.optimiser, replace(self.near, z=z), which)) is None:
            return None
        component, value = found
        root = component.root
        log_volume = np.linalg.slogdet(root)[1] - math.log(np.linalg.norm(root[which]))
        return _ProfilePoint(
            component, component.free(component.centre, self.hierarchy), value + log_volume, root @ root.T
        )

    def _spacing(self, point: _ProfilePoint, which: int, count: int) -> float:
        """Return the distance to the next point. It grows with the count so far, so that a long tail takes few."""
        width = math.sqrt(point.covariance[which, which])
        return max(SPACING_SDS * width, min(self.optimum.sds[which] / 2, 3 * width)) * (
            1 + count / MOST_POINTS_PER_SIDE
        )

    def _walk(self, start: _ProfilePoint, which: int, side: int) -> list[_ProfilePoint]:
        """Return the points on one side of `start`, going outwards: downwards for `side` -1, and upwards for 1."""
        points, longest, direction = [start], math.inf, start.covariance[which]
        for _ in range(2 * MOST_POINTS_PER_SIDE):
            z, count = points[-1].z, len(points)
            if (
                count > MOST_POINTS_PER_SIDE
                or points[-1].log_density < max(point.log_density for point in points) - TAIL_LOG_FALL
            ):
                break
            # A guide fails a little below its own level, which the curvature there does not show.
            served = (1 + count / 3) / max(abs(self._slope(z, which)), 1e-9)
            step = min(self._spacing(points[-1], which, count), served, longest)
            point = self._point(z + side * step * direction / direction[which], which)
            if point is None or not math.isfinite(point.log_density):
                break
            # A step that fell too far, or is too long for the width where it landed, is tried again at half the length.
            is_steep = point.log_density < points[-1].log_density - TAIL_LOG_FALL
            if is_steep or step > MOST_SPACING_GROWTH * self._spacing(point, which, count):
                longest = step / 2
                continue
            points.append(point)
            longest, direction = MOST_SPACING_GROWTH * step, point.z - z
        return points[1:]

    def _profile(self, z: Floats, which: int) -> list[_ProfilePoint]:
        """Return the points in rising order. Each component has its share of the mass, and its precision in `which`."""
        if (start := self._point(z, which)) is None:
            return []
        points = [*self._walk(start, which, -1)[::-1], start, *self._walk(start, which, 1)]
        if len(points) < 2:
            return []
        spacings = np.gradient([point.component.z[which] for point in points])
        log_masses = np.log(spacings) + [point.log_density for point in points]
        for point, spacing, log_mass in zip(
            points, spacings, log_masses - np.logaddexp.reduce(log_masses), strict=True
        ):
            point.component.log_mass = float(log_mass)
            point.component.precisions = (np.arange(len(self.scale)) == which) * (SPACING_SDS / spacing) ** 2
        return [point for point in points if point.component.log_mass > math.log(LEAST_MASS_SHARE)]

    @np.errstate(all="ignore")
    def mixture(self, far: Collection[int]) -> tuple[list[Component], list[Region]]:
        """Return the components of a mixture, and the regions in the tails that the chains must visit.

        They come from a profile along each noise level that may vanish, and each unknown with mass `far` from the
        optimum.
        """
        if self.bound is None:
            return [], []
        profiles = {which: self._profile(self.near.z, which) for which in sorted(far)[:MOST_PROFILES]}
        # One level may vanish only where another has grown, so each is also tried from its lowest on the profiles.
        levels, tried = self._noise_levels(), dict[int, Floats]()
        for which in 2 * levels:
            starts = [self.near.z, *(point.z for points in profiles.values() for point in points)]
            start = starts[int(np.argmin(np.array(starts)[:, which] * self._slope(self.near.z, which)))]
            is_new = which not in profiles and tried.get(which) is not start and len(profiles) < MOST_PROFILES
            if is_new and self._may_vanish(start, which):
                profiles[which] = self._profile(start, which)
            tried[which] = start
        profiles = {which: points for which, points in profiles.items() if len(points) > 1}
        components, regions, is_profiled = [], [], np.isin(np.arange(len(self.scale)), [*profiles])
        for which, points in profiles.items():
            regions += _tails([point.component for point in points], which)
            for component, *_, covariance in points:
                assert component.precisions is not None
                across = is_profiled / (2 * covariance.diagonal())
                component.precisions = np.where(component.precisions > 0, component.precisions, across)
                # Cholesky's root changes little from each to the next, so that a position means much the same in both.
                marginal = np.linalg.inv(component.marginal_root @ component.marginal_root.T)
                component.root, component.marginal_root = (
                    np.linalg.inv(np.linalg.cholesky(precision + np.diag(component.precisions))).T
                    for precision in (np.linalg.inv(covariance), marginal)
                )
                components.append(component)
        return components, regions


def _tails(components: list[Component], which: int) -> list[Region]:
    """Return a region at either end of a profile, with the fewest components that hold a noticeable mass."""
    regions = []
    for side, inwards in ((-1, components), (1, components[::-1])):
        masses = np.cumsum([math.exp(component.log_mass) for component in inwards])
        if (last := int(np.searchsorted(masses, NOTICEABLE))) + 1 < len(inwards):
            edge = (inwards[last].z[which] + inwards[last + 1].z[which]) / 2
            regions.append(Region(which, float(edge), side, float(masses[last])))
    return regions


def extremes(optimiser: Optimiser, approximation: Approximation) -> tuple[list[Floats], set[int]]:
    """Return the extremes of the posterior in the directions that take the noise out of some basis modes.

    A length scale can do that. Each extreme is a value of z at which the log posterior has fallen by `TAIL_LOG_FALL`.
    Also return the unknowns at whose extremes those modes have indeed lost their noise, which one guide serves badly.
    """
    target, prior, reached = optimiser.target, optimiser.target.prior, []

    def spectra(z: Floats) -> Floats:
        each = zip(target.each, target.z_of_each(z[None]), strict=True)
        return np.concatenate([relative_sd(part.model, part.prior, at).ravel() for part, at in each])

    def value(z: Floats) -> float:
        return optimiser.try_guide_at(replace(approximation, z=z, root=DIFFERENCE_STEP_SDS * approximation.root))[0]

    here = spectra(approximation.z)
    strides = np.diag(prior.scale)[prior.scalars if np.isfinite(here).any() else []]
    for stride in np.vstack([strides, -strides]):
        if not (spectra(approximation.z + 2 * stride) < FADED_NOISE_SHARE * here).any():
            continue
        lowest, distance = value(approximation.z) - TAIL_LOG_FALL, 4.0
        for change in 2 * 0.5 ** np.arange(7):  # a bisection out to eight of the prior's scales
            distance += change if value(approximation.z + distance * stride) > lowest else -change
        reached.append(approximation.z + distance * stride)
    fading = (z - approximation.z for z in reached if (spectra(z) < FADED_NOISE_SHARE**2 * here).any())
    return reached, {int(np.abs(change).argmax()) for change in fading}
