"""Local maximisation of the unknowns' posterior, by turns of maximising a lower bound and building its guide anew.

That is EM, which creeps where much information is missing. So each step is stretched to Newton's on the posterior
itself, and kept if the new guide confirms the gain.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...engine.arrays import Floats
from ...engine.guides.guide import Approximation, Frame
from ...engine.noise import draw_seeds
from ...engine.target import Target
from ..guide_choice import expanded_about, guide_kinds
from ..starts import Realisation
from ..transforms.hierarchy import Hierarchy
from .lower_bound import MOST_STEP_SCALES, Cost, LowerBound, Maximum

MOST_EM_ROUNDS = 25
SETTLED_LOG_GAIN = 0.5  # the maximisation ends once a round promises less in the log posterior
FIRST_STRETCH_FACTOR = 30.0  # the most by which an EM step is stretched, until a stretch has been tried
SAME = 3  # the distance, in sds, within which a search is bound for an optimum that is known already


@dataclass(eq=False)
class Optimum:
    """A local maximum of the unknowns' posterior, with a guide's approximation and a path there."""

    approximation: Approximation  # its root is that of the covariance at fixed innovations
    realisation: Realisation
    log_density: float
    marginal_root: Floats

    @property
    def sds(self) -> Floats:
        return np.asarray(np.linalg.norm(self.marginal_root, axis=1))

    def distance(self, z: Floats) -> float:
        """Return the Mahalanobis distance of z from the optimum, under the marginal covariance."""
        return float(np.linalg.norm(np.linalg.solve(self.marginal_root, z - self.approximation.z)))


class Optimiser:
    """A builder and maximiser of lower bounds. All have the same innovations, so that their values can be compared."""

    def __init__(self, target: Target, rng: np.random.Generator) -> None:
        self.target, self.seeds, self.cost = target, draw_seeds(rng), Cost()
        self.kinds, self.curved = [*map(guide_kinds, target.each)], not target.is_gaussian
        self.scale, self.hierarchy = target.prior.scale, Hierarchy(target.prior)
        self._first_root = np.diag(self.scale) / 10  # the width of a guide before anything is known

    @np.errstate(all="ignore")
    def try_guide_at(self, approximation: Approximation) -> tuple[float, LowerBound | None]:
        """Build a guide, and return its bound's value at the approximation's z and the bound; or -inf and None."""
        try:
            guide = self.target.guide(approximation)
        except np.linalg.LinAlgError:  # coefficients that are not finite
            return -math.inf, None
        # The guide suits the approximation's width, but the engine must reach all over the prior without losing digits.
        engine = self.target.engine(guide, Frame(approximation.z, np.diag(self.scale)))
        bound = LowerBound(engine, approximation.z, np.linalg.norm(approximation.root, axis=1), self.seeds, self.cost)
        value = bound.value(approximation.z)
        return value, bound if value > -math.inf else None

    def _bound_at(self, near: Approximation, wanted: float = -math.inf) -> tuple[float, LowerBound | None]:
        """Return the same as `try_guide_at`, but try the plain guide too if the value falls short of `wanted`."""
        candidates, plain = [self.try_guide_at(near)], near.changed(linearisation=None, pseudo_data=None)
        if candidates[0][0] < wanted and any("discrete" in kinds for kinds in self.kinds) and not plain.same_as(near):
            # Far from an optimum the curvature may all but vanish, and a guide for such a width serves no point well.
            candidates.append(self.try_guide_at(replace(plain, root=self._first_root)))
        return max(candidates, key=lambda pair: pair[0])

    def first_bound(self, z: Floats) -> LowerBound | None:
        """Return a bound at z with no paths to linearise along, or None if its paths fail."""
        near, target = Approximation(None, z, self._first_root), self.target
        each = [
            replace(of_part, linearisation={} if "linearised" in kinds and not part.is_nonlinear else None)
            for part, of_part, kinds in zip(target.parts, target.near_each(near), self.kinds, strict=True)
        ]
        return self._bound_at(target.near_all(near, each))[1]

    def _stretched(self, maximum: Maximum, centre: Floats, most: float) -> tuple[Floats, float]:
        """Return where Newton's method would lead from the guide's centre, and the gain over the bound's maximum."""
        along, stretch = np.linalg.solve(maximum.root, maximum.z - centre), np.minimum(1 / maximum.known, most) - 1
        step = maximum.root @ (stretch * along)
        share = min(1, MOST_STEP_SCALES / np.abs(step / self.scale).max(initial=1e-300))
        return maximum.z + share * step, float(share * stretch @ along**2 / 2)

    def maximise(self, bound: LowerBound, z: Floats, known: Sequence[Optimum] = ()) -> tuple[Optimum, LowerBound]:
        """Climb from a z where the bound is finite, and return the optimum and the bound on which it lies.

        The climb ends early if it comes close to one of the `known` optima.
        """
        best, most = None, FIRST_STRETCH_FACTOR
        for _ in range(MOST_EM_ROUNDS):
            start, maximum = bound.value(bound.centre), bound.maximum(z)
            z, value, paths = maximum.z, maximum.log_density, bound.paths(maximum.z)
            near = replace(bound.engine.guide.approximation, z=z, root=maximum.root)
            gain = value - best[0].log_density if best else math.inf
            if gain > 0:
                best = Optimum(near, Realisation(paths[0], z), value, maximum.marginal_root), bound
            further, extra_gain = self._stretched(maximum, bound.centre, most)
            gain = gain if self.curved or value < start else min(gain, value - start)
            is_known = any(
                optimum.distance(z) < SAME and value < optimum.log_density + SETTLED_LOG_GAIN for optimum in known
            )
            if is_known or gain <= 0 or gain + extra_gain < SETTLED_LOG_GAIN:
                break
            near, rebuilt = expanded_about(self.target, near, paths, always=False), None
            # Try the stretched step. If it gains, allow a longer stretch; if not, shorten it and take the EM step.
            if extra_gain > max(SETTLED_LOG_GAIN / 2, (value - start) / 10):
                reached, rebuilt = self.try_guide_at(replace(near, z=further))
                most, rebuilt = (
                    (3 * most, rebuilt) if reached > value else (min(most, 1 / maximum.known.min()) ** 0.5, None)
                )
            if (rebuilt := rebuilt or self._bound_at(near, value)[1]) is None:
                break
            bound, z = rebuilt, rebuilt.centre
        assert best is not None
        return best
