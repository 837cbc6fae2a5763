"""The engines that a plan calls for."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..engine.protocol import Engine
from ..engine.target import Target
from .hierarchy import Hierarchy
from .mixture import Mixture
from .reparametrised import Reparametrised
from .sampler import Plan


@dataclass(frozen=True)
class Centring:
    """The share of F that is taken out of the step and put into the weight; see "HMC" in docs/samplers.md."""

    share: float = 0.0
    observed_only: bool = False  # centre just the modes that a projection observes


UNCENTRED = Centring()


class Engines:
    """The engines of a plan, for each component and centring. Each is built when it is first needed."""

    def __init__(self, target: Target, plan: Plan, earlier: "Engines | None" = None) -> None:
        """Take over those engines of `earlier` whose guides are unchanged, which saves their backward passes."""
        self.target, self.components, main = target, plan.components, plan.choice.approximation
        self.approximations = [replace(main, z=component.z) for component in plan.components] or [main]
        self.mixture = Mixture(plan.components) if len(plan.components) > 1 else None
        self._hierarchy = Hierarchy(target.prior)
        self._inner: dict[tuple[int, Centring], Engine] = {}
        self._outer: dict[tuple[int, Centring], Engine] = {}
        for (k, centring), engine in earlier._inner.items() if earlier else ():
            if k < len(self.approximations) and engine.guide.approximation.same_as(self.approximations[k]):
                self._inner[k, centring] = engine

    def _built(self, k: int, centring: Centring) -> Engine:
        """Return the engine for the guide of component k, before the component's change of coordinates."""
        if (k, centring) in self._inner:
            return self._inner[k, centring]
        target, is_centred = self.target, np.ones(self.target.model.space.size, dtype=bool)
        if centring.observed_only:
            assert target.observation is not None and target.observation.projected_modes is not None
            is_centred = np.isin(np.arange(len(is_centred)), target.observation.projected_modes)
        if centring.share:
            engine = self._built(k, UNCENTRED).varied(centring.share * is_centred)
        else:
            engine = target.engine(target.guide(self.approximations[k]))
        return self._inner.setdefault((k, centring), engine)

    def get(self, k: int = 0, centring: Centring = UNCENTRED) -> Engine:
        """Return the engine in whose coordinates a chain moves under component k."""
        if not self.components:
            return self._built(0, centring)
        if (k, centring) not in self._outer:
            inner = self._built(k, centring)
            self._outer[k, centring] = Reparametrised(inner, self.components[k], self._hierarchy, self.mixture, k)
        return self._outer[k, centring]

    def log_constant(self, k: int) -> float:
        """Return the term that makes the log weights of component k comparable with those of the others."""
        return self.get(k).guide.log_g0 + self._log_volumes[k]

    @cached_property
    def _log_volumes(self) -> list[float]:
        return [float(np.linalg.slogdet(component.root)[1]) for component in self.components]
