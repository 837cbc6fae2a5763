"""The optima of the unknowns, the shape of the posterior about the best, and the guides that serve it."""

import math
from dataclasses import replace

import numpy as np

from ...engine.arrays import Floats
from ...engine.guides.guide import Approximation
from ...engine.target import Target
from ..engines import plain_component
from ..guide_choice import choose_guide
from ..regions import NOTICEABLE, Region
from ..sampler import Estimate, Plan
from ..transforms.component import Component
from .components import highest_component
from .optimiser import Optimiser, Optimum
from .profile import Profiles, extremes
from .search import APART, find_optima

RELEVANT = 7  # an optimum that lies further below the highest has about a thousandth of its mass, and gets no chain


class LaplaceFit:
    """The fit of a target with unknowns. Its search begins at the free unknowns `starts`, if there are any."""

    def __init__(self, target: Target, starts: Floats, rng: np.random.Generator) -> None:
        self.target, self.optimiser, self.rng = target, Optimiser(target, rng), rng
        self.optima, self._far = find_optima(self.optimiser, starts, rng)
        self.best = self.optima[0]

    @property
    def sweeps(self) -> int:
        return self.optimiser.cost.sweeps

    def _component(self, near: Approximation) -> Component:
        found = highest_component(self.optimiser, near)
        return found[0] if found else replace(plain_component(near), marginal_root=self.best.marginal_root)

    def estimate(self, component: Component | None = None) -> Estimate:
        """Return the fit in the free unknowns. Optima that the search took for distinct may lie on one ridge."""
        component, hierarchy = component or self._component(self.best.approximation), self.optimiser.hierarchy
        z = component.free(component.centre, hierarchy)
        nudged = [component.free(component.centre + 1e-4 * column, hierarchy) for column in component.marginal_root.T]
        root = 1e4 * (np.array(nudged) - z).T
        others = [o for o in self.optima[1:] if self._parting(z, np.linalg.norm(root, axis=1), o).max() > APART / 2]
        log_densities = np.array([optimum.log_density for optimum in (self.best, *others)])
        return Estimate(np.array([z, *(other.approximation.z for other in others)]), log_densities, root)

    def _parting(self, z: Floats, sds: Floats, other: Optimum) -> Floats:
        """Return how far each unknown outside a hierarchy parts another optimum from z, in the sum of their sds."""
        hierarchy = self.optimiser.hierarchy
        return np.asarray(
            np.abs(other.approximation.z - z) / (sds + other.sds) * ~(hierarchy.is_member | hierarchy.is_parent)
        )

    def _regions_of_others(self, estimate: Estimate) -> list[Region]:
        """Return each other optimum's side of the unknown that parts it best, with its mass by Laplace's method."""
        found, z = {}, estimate.z[0]
        for other in self.optima[1:]:
            gaps, apart = other.approximation.z - z, self._parting(z, np.linalg.norm(estimate.root, axis=1), other)
            volumes = [np.linalg.slogdet(optimum.approximation.root)[1] for optimum in (other, self.best)]
            log_odds = other.log_density - self.best.log_density + volumes[0] - volumes[1]
            if apart[which := int(apart.argmax())] > APART / 2 and (odds := math.exp(min(0, log_odds))) > NOTICEABLE:
                side = int(np.sign(gaps[which]))
                found[which, side] = Region(which, float(z[which] + gaps[which] / 2), side, odds / (1 + odds))
        return [*found.values()]

    def plan(self, warmup: int, may_mix: bool = True) -> Plan:
        """Return the first plan of a run. It has several components only if that `may_mix`."""
        optimiser, near = self.optimiser, self.best.approximation
        reached, fading = extremes(optimiser, near)
        choice, _ = choose_guide(self.target, replace(near, extremes=reached), self.rng)
        optimiser.cost.sweeps += choice.sweeps
        main = self._component(choice.approximation)
        choice.approximation = replace(choice.approximation, z=main.z)
        profiles = Profiles(optimiser, self.best, choice.approximation)
        (components, tails), estimate = (
            profiles.mixture(fading | {region.unknown for region in self._far}),
            self.estimate(main),
        )
        regions = [*self._far, *tails, *self._regions_of_others(estimate)]
        components = components if components and may_mix else [main]
        return Plan(choice, warmup, components=components, regions=regions, estimate=estimate)

    def optima_for(self, chains: int) -> list[Optimum]:
        """Return an optimum for each chain: those that matter, the highest first, and then that one again."""
        relevant = [optimum for optimum in self.optima if optimum.log_density > self.best.log_density - RELEVANT]
        return [*relevant, *[self.best] * chains][:chains]
