"""Following an unknown along its profile, with a guide for each place.

No chain can do that. Its guide blends the data for one ratio of the noise levels, and so holds it near that ratio. And
where the data no longer tell one small value from another, the posterior is a plateau, far wider than its peak.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...engine.arrays import Floats
from ...engine.formulas.expression import evaluate, substitute, variables
from ...engine.guides.guide import Approximation, relative_sd, sd_at
from ..hierarchy import Hierarchy
from ..mixture import Component
from ..regions import NOTICEABLE, Region
from .components import standardised
from .lower_bound import NUDGE, Maximum
from .optimiser import Optimiser, Optimum

TAIL = 8  # a fall in the log posterior, at which a profile ends
MOST_PROFILES, MOST_PLACES = 3, 14  # the latter on either side
SPACING, GROWTH = 1.6, 1.5  # of the places, in sds at fixed innovations; and from each to the next
PROBES, POOR = (
    (4, 64),
    4,
)  # factors by which a noise level is lowered; what a guide may lose there, in the log posterior
GUIDES, FAR = 3, 3  # for one place; sds
NEGLIGIBLE = 3e-4  # a share of the mass
FADED, FURTHEST, BISECTIONS = 0.05, 8.0, 7  # a share of a mode's noise; the prior's scales


class _Place(NamedTuple):
    component: Component
    log_density: float  # of the one unknown
    covariance: Floats  # of u at fixed innovations


class Profiles:
    def __init__(self, optimiser: Optimiser, hierarchy: Hierarchy, optimum: Optimum, near: Approximation) -> None:
        """`near` is the optimum's approximation, with the linearisation that the chains will use."""
        self.optimiser, self.hierarchy, self.optimum, self.near = optimiser, hierarchy, optimum, near
        self.model, self.prior, self.scale = optimiser.target.model, optimiser.target.prior, optimiser.scale
        self.value, self.bound = optimiser.try_guide_at(near)

    @np.errstate(all="ignore")
    def _log_levels(self, z: Floats) -> Floats:
        """Of the noise in each field, and in the data."""
        assert self.bound is not None
        model = self.model
        values = self.prior.at(z)
        process = sd_at(model, values).reshape(-1, model.space.block).max(axis=1)
        variances = evaluate(self.bound.engine.guide.data.noisy.variance, **values)
        return np.asarray(np.log(np.append(process, np.sqrt(variances))))

    def _slope(self, z: Floats, which: int) -> float:
        """Of the log of the level that depends on this unknown most."""
        with np.errstate(invalid="ignore"):
            changes = np.nan_to_num(self._log_levels(z + 1e-3 * (np.arange(len(z)) == which)) - self._log_levels(z))
        return float(changes[np.abs(changes).argmax()] / 1e-3)

    def _noise_levels(self) -> list[int]:
        assert self.bound is not None
        model, unknowns = self.model, self.prior
        formulas = model.noise, model.start_sd_formula, self.bound.engine.guide.data.noisy.variance
        used = {name for formula in formulas for name in variables(substitute(formula, unknowns.formulas))}
        return [i for i, name in enumerate(unknowns.free) if name in used and not self.hierarchy.is_member[i]]

    def _maximum(self, z: Floats, which: int) -> tuple[Component, Maximum] | None:
        """Over the other unknowns, with a new guide for as long as they move far."""
        for _ in range(GUIDES):
            if (bound := self.optimiser.try_guide_at(replace(self.near, z=z))[1]) is None:
                return None
            component, bound = standardised(self.optimiser, self.hierarchy, bound)
            maximum = bound.maximum(bound.centre, which)
            z = maximum.z if component.likelihood is None else self.hierarchy.free(maximum.z, component.likelihood)[0]
            if np.linalg.norm(np.linalg.solve(maximum.root, maximum.z - bound.centre)) < FAR:
                break
        return replace(component, z=z, centre=maximum.z), maximum

    def _may_vanish(self, z: Floats, which: int) -> bool:
        """Whether the posterior reaches from z to much lower levels, or to lower ones that the guide serves badly."""
        assert self.bound is not None
        slope = self._slope(z, which)
        if abs(slope) * self.scale[which] < 0.1:
            return False
        for factor in PROBES:
            probe = z - math.log(factor) / slope * (np.arange(len(z)) == which)
            if (bound := self.optimiser.try_guide_at(replace(self.near, z=probe))[1]) is None:
                return False
            maximum = bound.maximum(probe, which)
            if not maximum.log_density > self.value - TAIL:
                return False
            if maximum.log_density - self.bound.value(maximum.z) > POOR:
                break
        return True

    def _place(self, z: Floats, which: int) -> _Place | None:
        if (found := self._maximum(z, which)) is None:
            return None
        component, (_, value, root, _) = found
        log_volume = np.linalg.slogdet(root)[1] - math.log(np.linalg.norm(root[which]))
        return _Place(component, value + log_volume, np.asarray(root @ root.T))

    def _spacing(self, place: _Place, which: int, count: int) -> float:
        """It grows with the count of places so far, so that a long tail takes few."""
        width = math.sqrt(place.covariance[which, which])
        return max(SPACING * width, min(self.optimum.sds[which] / 2, 3 * width)) * (1 + count / MOST_PLACES)

    def _walk(self, start: _Place, which: int, side: int) -> list[_Place]:
        places, longest, direction = [start], math.inf, start.covariance[which]
        for _ in range(2 * MOST_PLACES):
            z, count = places[-1].component.z, len(places)
            if count > MOST_PLACES or places[-1].log_density < max(place.log_density for place in places) - TAIL:
                break
            # A guide fails a little below its own level, which the curvature there does not show.
            served = (1 + count / 3) / max(abs(self._slope(z, which)), 1e-9)
            step = min(self._spacing(places[-1], which, count), served, longest)
            place = self._place(z + side * step * direction / direction[which], which)
            if place is None or not math.isfinite(place.log_density):
                break
            is_steep = place.log_density < places[-1].log_density - TAIL
            if is_steep or step > GROWTH * self._spacing(place, which, count):
                longest = step / 2
                continue
            places.append(place)
            longest, direction = GROWTH * step, place.component.z - z
        return places[1:]

    def _profile(self, z: Floats, which: int) -> list[_Place]:
        """In rising order. Each component has its share of the mass, and its precision in this unknown."""
        if (start := self._place(z, which)) is None:
            return []
        places = [*self._walk(start, which, -1)[::-1], start, *self._walk(start, which, 1)]
        if len(places) < 2:
            return []
        spacings = np.gradient([place.component.z[which] for place in places])
        log_masses = np.log(spacings) + [place.log_density for place in places]
        for place, spacing, log_mass in zip(
            places, spacings, log_masses - np.logaddexp.reduce(log_masses), strict=True
        ):
            place.component.log_mass = float(log_mass)
            place.component.precisions = (np.arange(len(self.scale)) == which) * (SPACING / spacing) ** 2
        return [place for place in places if place.component.log_mass > math.log(NEGLIGIBLE)]

    @np.errstate(all="ignore")
    def mixture(self) -> tuple[list[Component], list[Region]]:
        """Along each noise level that may vanish, and each unknown with mass far from the optimum."""
        if self.bound is None:
            return [], []
        far = {region.unknown for region in self.optimum.regions}
        found = {which: self._profile(self.near.z, which) for which in sorted(far)[:MOST_PROFILES]}
        # One level may vanish only where another has grown, so each is also tried from its lowest on the profiles.
        levels, tried = self._noise_levels(), dict[int, Floats]()
        for which in 2 * levels:
            starts = [self.near.z, *(place.component.z for places in found.values() for place in places)]
            start = starts[int(np.argmin(np.array(starts)[:, which] * self._slope(self.near.z, which)))]
            is_new = which not in found and tried.get(which) is not start and len(found) < MOST_PROFILES
            if is_new and self._may_vanish(start, which):
                found[which] = self._profile(start, which)
            tried[which] = start
        found = {which: places for which, places in found.items() if len(places) > 1}
        components, regions, is_profiled = [], [], np.isin(np.arange(len(self.scale)), [*found])
        for which, places in found.items():
            regions += _tails([place.component for place in places], which)
            for component, _, covariance in places:
                assert component.precisions is not None
                across = is_profiled / (2 * covariance.diagonal())
                component.precisions = np.where(component.precisions > 0, component.precisions, across)
                # Cholesky's root changes little from each to the next, so that a position means much the same in both.
                precision = np.linalg.inv(covariance) + np.diag(component.precisions)
                component.root = np.linalg.inv(np.linalg.cholesky(precision)).T
                components.append(component)
        return components, regions


def _tails(components: list[Component], which: int) -> list[Region]:
    found = []
    for side, inwards in ((-1, components), (1, components[::-1])):
        masses = np.cumsum([math.exp(component.log_mass) for component in inwards])
        if (last := int(np.searchsorted(masses, NOTICEABLE))) + 1 < len(inwards):
            edge = (inwards[last].z[which] + inwards[last + 1].z[which]) / 2
            found.append(Region(which, float(edge), side, float(masses[last])))
    return found


def extremes(optimiser: Optimiser, approximation: Approximation) -> list[Floats]:
    """How far the posterior goes where an unknown, such as a length scale, takes the noise out of some modes."""
    model, prior, found = optimiser.target.model, optimiser.target.prior, []
    here = relative_sd(model, prior.at(approximation.z))

    def value(z: Floats) -> float:
        return optimiser.try_guide_at(replace(approximation, z=z, root=NUDGE * approximation.root))[0]

    strides = np.diag(prior.scale)[: len(prior.free)]
    for stride in np.vstack([strides, -strides]):
        if not (relative_sd(model, prior.at(approximation.z + 2 * stride)) < FADED * here).any():
            continue
        lowest, inside, outside = value(approximation.z) - TAIL, 0.0, FURTHEST
        for _ in range(BISECTIONS):
            middle = (inside + outside) / 2
            inside, outside = (
                (middle, outside) if value(approximation.z + middle * stride) > lowest else (inside, middle)
            )
        found.append(approximation.z + (inside + outside) / 2 * stride)
    return found
