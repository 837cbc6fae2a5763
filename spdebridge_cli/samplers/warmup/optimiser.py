"""Local maximisation of the unknowns' posterior, by turns of maximising a lower bound and building its guide anew.

That is EM, which creeps where much information is missing. So each step is stretched to Newton's on the posterior
itself, and kept if the new guide confirms the gain.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...engine.arrays import Floats
from ...engine.guides.guide import Approximation
from ...engine.noise import draw_seeds
from ...engine.target import Target
from ..guide_choice import expanded_about, guide_kinds
from ..regions import Region
from ..starts import Realisation
from .lower_bound import LONGEST_STEP, Cost, LowerBound, Maximum

ROUNDS = 25
SETTLED = 0.5  # a gain in the log posterior
FIRST_STRETCH = 30.0  # the most by which a step is stretched, until that has been tried
SAME = 3  # sds, within which a search is bound for an optimum that is known already


@dataclass(eq=False)
class Optimum:
    approximation: Approximation  # its root is that of the covariance at fixed innovations
    realisation: Realisation
    log_density: float
    marginal_root: Floats
    regions: list[Region] = field(default_factory=list)  # far from it, where a scan saw mass

    @property
    def sds(self) -> Floats:
        return np.asarray(np.linalg.norm(self.marginal_root, axis=1))

    def distance(self, z: Floats) -> float:
        """In its own sds."""
        return float(np.linalg.norm(np.linalg.solve(self.marginal_root, z - self.approximation.z)))


class Optimiser:
    """All its bounds have the same innovations, so that their values can be compared."""

    def __init__(self, target: Target, rng: np.random.Generator) -> None:
        self.target, self.seeds, self.cost = target, draw_seeds(rng), Cost()
        self.kinds, self.curved = guide_kinds(target), not target.is_gaussian
        self.scale = target.prior.scale

    @np.errstate(all="ignore")
    def try_guide_at(self, approximation: Approximation) -> tuple[float, LowerBound | None]:
        try:
            guide = self.target.guide(approximation)
        except np.linalg.LinAlgError:  # coefficients that are not finite
            return -math.inf, None
        # The guide suits the approximation's width, but the engine must reach all over the prior without losing digits.
        engine = self.target.engine(replace(guide, approximation=replace(approximation, root=np.diag(self.scale))))
        bound = LowerBound(engine, approximation.z, np.linalg.norm(approximation.root, axis=1), self.seeds, self.cost)
        value = bound.value(approximation.z)
        return value, bound if value > -math.inf else None

    def _bound_at(self, near: Approximation, wanted: float = -math.inf) -> tuple[float, LowerBound | None]:
        """None if its paths fail. The plain guide is tried only where the linearised one falls short."""
        found, is_plain = [self.try_guide_at(near)], near.linearisation is None and near.pseudo_data is None
        if not is_plain and "discrete" in self.kinds and found[0][0] < wanted:
            found.append(self.try_guide_at(replace(near, linearisation=None, pseudo_data=None)))
        return max(found, key=lambda pair: pair[0])

    def first_bound(self, z: Floats) -> LowerBound | None:
        is_exact = "linearised" in self.kinds and not self.target.is_nonlinear
        return self._bound_at(Approximation({} if is_exact else None, z, np.diag(self.scale) / 10))[1]

    def _stretched(self, maximum: Maximum, centre: Floats, most: float) -> tuple[Floats, float]:
        """Where Newton's method would lead from the guide's centre, and how much higher than the maximum."""
        along, stretch = np.linalg.solve(maximum.root, maximum.z - centre), np.minimum(1 / maximum.known, most) - 1
        step = maximum.root @ (stretch * along)
        share = min(1, LONGEST_STEP / np.abs(step / self.scale).max(initial=1e-300))
        return maximum.z + share * step, float(share * stretch @ along**2 / 2)

    def maximise(self, bound: LowerBound, z: Floats, known: Sequence[Optimum] = ()) -> tuple[Optimum, LowerBound]:
        """From a z where the bound is finite. Also gives the bound on which the optimum lies."""
        best, most = None, FIRST_STRETCH
        for _ in range(ROUNDS):
            start, maximum = bound.value(bound.centre), bound.maximum(z)
            z, value, paths = maximum.z, maximum.log_density, bound.paths(maximum.z)
            guided_by = bound.engine.guide.approximation
            near = Approximation(guided_by.linearisation, z, maximum.root, pseudo_data=guided_by.pseudo_data)
            gain = value - best[0].log_density if best else math.inf
            if gain > 0:
                best = Optimum(near, Realisation(paths[0], z), value, maximum.marginal_root), bound
            further, more = self._stretched(maximum, bound.centre, most)
            gain = gain if self.curved or value < start else min(gain, value - start)
            is_known = any(own.distance(z) < SAME and value < own.log_density + SETTLED for own in known)
            if is_known or gain <= 0 or gain + more < SETTLED:
                break
            near, rebuilt = expanded_about(self.target, near, paths, "linearised" in self.kinds), None
            if more > max(SETTLED / 2, (value - start) / 10):
                reached, rebuilt = self.try_guide_at(replace(near, z=further))
                most, rebuilt = (
                    (3 * most, rebuilt) if reached > value else (min(most, 1 / maximum.known.min()) ** 0.5, None)
                )
            if (rebuilt := rebuilt or self._bound_at(near, value)[1]) is None:
                break
            bound, z = rebuilt, rebuilt.centre
        assert best is not None
        return best
