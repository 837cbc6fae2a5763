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
    share: float = 0.0
    observed_only: bool = False  # centre just the modes that a projection observes


UNCENTRED = Centring()


class Engines:
    """Those of a plan, under any centring. Each is built when it is first needed."""

    def __init__(self, target: Target, plan: Plan, earlier: "Engines | None" = None) -> None:
        """It takes over the guides that `earlier` has too."""
        self.target, self.components, main = target, plan.components, plan.choice.approximation
        self.approximations = [replace(main, z=own.z) for own in plan.components] or [main]
        self.mixture = Mixture(plan.components) if len(plan.components) > 1 else None
        self._hierarchy = Hierarchy(target.prior)
        self._inner: dict[tuple[int, Centring], Engine] = {}
        self._outer: dict[tuple[int, Centring], Engine] = {}
        for (k, centring), engine in earlier._inner.items() if earlier else ():
            if k < len(self.approximations) and engine.guide.approximation.same_as(self.approximations[k]):
                self._inner[k, centring] = engine

    def _built(self, k: int, centring: Centring) -> Engine:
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
        """For the component k."""
        if not self.components:
            return self._built(0, centring)
        if (k, centring) not in self._outer:
            inner = self._built(k, centring)
            self._outer[k, centring] = Reparametrised(inner, self.components[k], self._hierarchy, self.mixture, k)
        return self._outer[k, centring]

    def log_constant(self, k: int) -> float:
        """What makes the weights of different components comparable."""
        return self.get(k).guide.log_g0 + self._log_volumes[k]

    @cached_property
    def _log_volumes(self) -> list[float]:
        return [float(np.linalg.slogdet(own.root)[1]) for own in self.components]
