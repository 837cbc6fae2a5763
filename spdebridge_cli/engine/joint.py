"""One engine for several parts, which share only unknowns."""

import copy
import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, Self

import numpy as np

from .arrays import Floats, Indices, pieces
from .guides.guide import Frame, Guide
from .positions import Positioned
from .priors import Unknowns


class JointEngine(Positioned):
    """Its position is the innovations of each part in turn, and then the unknowns. Its path is theirs, flattened.

    The parts' engines must move z itself. Each has its share of the prior, so their log weights simply add up.
    """

    def __init__(
        self, engines: Sequence[Any], places: Sequence[Indices], prior: Unknowns, guide: Guide, frame: Frame
    ) -> None:
        sizes, rows = (
            [0, *np.cumsum(counts)]
            for counts in zip(*((e.moves.innovations, len(e.targets)) for e in engines), strict=True)
        )
        super().__init__(int(sizes[-1]), frame, engines[0].moves_type)
        self.engines, self.prior, self.guide, self.z = engines, prior, guide, frame.centre
        self._places, self._all_places = places, np.concatenate(places)
        self._innovations, self._rows = ([slice(*ends) for ends in pairwise(each)] for each in (sizes, rows))
        self._positions, self._forces = ([np.zeros(engine.size) for engine in engines] for _ in range(2))
        self.targets = np.concatenate([engine.targets for engine in engines])
        self._is_aimed = False  # only a trend moves the targets

    def _aim(self) -> None:
        for engine, rows in zip(self.engines, self._rows, strict=True) if self._is_aimed else ():
            engine.targets[:] = self.targets[rows]

    def _spread(self, position: Floats, z: Floats) -> list[Floats]:
        """Return the position of each part."""
        for of_part, innovations, places in zip(self._positions, self._innovations, self._places, strict=True):
            np.concatenate([position[innovations], z[places]], out=of_part)
        return self._positions

    def _gathered(self, of_parts: Iterable[Floats], y: Floats, out: Floats | None = None) -> Floats:
        pairs = zip(of_parts, self._innovations, strict=True)
        return np.concatenate([*(each[: place.stop - place.start] for each, place in pairs), y], out=out)

    def sweep(self, position: Floats, record: bool = False) -> float:
        self._y, self.z = self.whitened(position), self.free_unknowns(position)
        self._aim()
        positions, z = self._spread(position, self.z), self.z[self._all_places]
        log_weight = sum(engine.sweep(each, record) for engine, each in zip(self.engines, positions, strict=True))
        # A weight is relative to N(0, I) in its engine's position.
        log_weight += (self._y @ self._y - z @ z) / 2
        return float(log_weight) if math.isfinite(log_weight) else -math.inf

    def gradient(self, out: Floats | None = None) -> Floats:
        forces = [engine.gradient(force) for engine, force in zip(self.engines, self._forces, strict=True)]
        bars = np.concatenate([engine.whitened(force) for engine, force in zip(self.engines, forces, strict=True)])
        z_bar = np.bincount(self._all_places, bars - self.z[self._all_places], len(self.z))
        return self._gathered(forces, z_bar @ self.frame.root + self._y, out)

    def targets_gradient(self) -> Floats:
        return np.concatenate([engine.targets_gradient() for engine in self.engines])

    def targets_for(self, shifts: Floats) -> Floats:
        self._is_aimed, pairs = True, zip(self.engines, self._innovations, strict=True)
        return np.hstack([engine.targets_for(shifts[:, innovations]) for engine, innovations in pairs])

    def retarget(self, guide: Guide) -> None:
        for engine, of_part in zip(self.engines, guide.parts, strict=True):
            engine.retarget(of_part)
        self.guide = guide
        np.concatenate([engine.targets for engine in self.engines], out=self.targets)

    def path(self) -> Floats:
        return np.concatenate([engine.path().ravel() for engine in self.engines])

    def varied(self, centring: float, strength: float = 1.0) -> Self:
        other = copy.copy(self)
        other.engines = [engine.varied(centring, strength) for engine in self.engines]
        return other

    def position_for(self, other: Self, position: Floats) -> Floats:
        each = zip(self.engines, other.engines, self._spread(position, self.z), strict=True)
        return self._gathered((engine.position_for(*rest) for engine, *rest in each), self.whitened(position))

    def position_of(self, path: Floats, z: Floats, spare: Floats) -> Floats:
        self._aim()
        paths = pieces(path, [(engine.model.steps + 1, engine.model.space.size) for engine in self.engines])
        each = zip(self.engines, paths, (z[places] for places in self._places), self._spread(spare, z), strict=True)
        return self._gathered((engine.position_of(*rest) for engine, *rest in each), self.whitened_of(z))
