"""The basis of one enriched axis, which has no fast transform and integrates by Gauss rules."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats
from ..formulas.expression import Expression
from .basis import Pairs, Positions
from .enriched_axis import EnrichedAxis
from .product import LineBasis


@dataclass(frozen=True)
class Enriched(LineBasis[EnrichedAxis]):
    @cached_property
    def lifted(self) -> tuple[str, ...]:
        return self.axis.lifted

    @cached_property
    def diffusivity(self) -> Expression:
        return self.axis.diffusivity

    @cached_property
    def noisy_modes(self) -> int:
        return self.axis.noisy_modes

    @cached_property
    def spectrum(self) -> Positions:
        """An added mode gets the j of its wave number, and a lift that of the last mode."""
        j, plain = np.arange(1.0, self.modes + 1), self.axis.plain.modes
        omega = self.omega[np.minimum(j, self.modes - len(self.lifted)).astype(int) - 1]
        j[plain:] = plain + (omega[plain:] - omega[plain - 1]) * self.axis.length / math.pi
        return {"j": j, "omega": omega}

    def matrix(self, along: int | None = None) -> Floats:
        return self.axis.on_nodes[along is not None]

    def synthesise(self, x: Floats) -> Floats:
        return x @ self.axis.matrix

    def analyse(self, u: Floats) -> Floats:
        on_nodes = np.array([np.interp(self.nodes["x"], self.axis.grid, unit) for unit in np.eye(self.points)])
        return u @ self.coefficients(self.integrals(on_nodes))

    def pairs(self) -> Pairs:
        x = self.nodes["x"]
        return Pairs({"x": x[:, None], "z": x[None], "r": np.abs(np.subtract.outer(x, x))}, x.shape)
