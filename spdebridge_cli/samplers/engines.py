"""The engines that a plan calls for."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..engine.guides.guide import Approximation, Guide
from ..engine.protocol import Engine
from ..engine.target import Target
from .transforms.component import Component
from .transforms.hierarchy import Hierarchy
from .transforms.mixture import Mixture, Weighted


@dataclass(frozen=True)
class Centring:
    """The share of F that is taken out of the step and put into the weight; see "HMC" in docs/samplers.md."""

    share: float = 0.0
    observed_only: bool = False  # centre just the modes that a projection observes


UNCENTRED = Centring()


def plain_component(near: Approximation) -> Component:
    return Component(near.z, near.z, near.root, near.root)


class Engines:
    """The engines for each component and centring. Each is built when it is first needed."""

    def __init__(
        self, target: Target, near: Approximation, components: list[Component], earlier: "Engines | None" = None
    ) -> None:
        """Take over those guides of `earlier` that are unchanged, which saves their backward passes."""
        self.target, self.components = target, components or [plain_component(near)]
        self._approximations = [replace(near, z=component.z) for component in self.components]
        self.mixture = Mixture(components) if len(components) > 1 else None
        self.hierarchy = Hierarchy(target.prior)
        self._engines: dict[tuple[int, Centring], Engine] = {}
        self._log_volumes = [float(np.linalg.slogdet(component.root)[1]) for component in self.components]
        self._guides: dict[int, Guide] = {
            k: guide
            for k, guide in (earlier._guides.items() if earlier else ())
            if k < len(self.components) and guide.approximation.same_as(self._approximations[k])
        }

    def _uncentred(self, k: int) -> Engine:
        if k not in self._guides:
            self._guides[k] = self.target.guide(self._approximations[k])
        engine = (component := self.components[k]).engine(self.target, self._guides[k], self.hierarchy)
        return Weighted(engine, self.mixture, k, component.root) if self.mixture else engine

    def _centred(self, k: int, centring: Centring) -> Engine:
        target = self.target
        is_centred: Any = 1.0
        if centring.observed_only:
            assert target.observation is not None and target.observation.projected_modes is not None
            is_centred = np.isin(np.arange(target.model.space.size), target.observation.projected_modes)
        return self.get(k).varied(centring.share * is_centred)

    def get(self, k: int = 0, centring: Centring = UNCENTRED) -> Engine:
        """Return the engine in whose coordinates a chain moves under component k."""
        if (engine := self._engines.get((k, centring))) is None:
            engine = self._engines[k, centring] = self._centred(k, centring) if centring.share else self._uncentred(k)
        return engine

    def log_constant(self, k: int) -> float:
        """Return the term that turns the log weights of component k into those for the evidence."""
        return self.get(k).guide.log_g0 + self._log_volumes[k]
