"""What the entries of a state mean."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats
from .basis import Basis

ENDS = ("left", "right")


@dataclass(frozen=True)
class Space:
    """A state is one block for each field: its J modes, then its value at each end that is held away from zero.

    Such a value multiplies a *lift*: the straight line that is 1 at that end, and meets the other end's condition.
    """

    basis: Basis
    fields: tuple[str, ...] = ("u",)
    lifted: tuple[str, ...] = ()  # among ENDS
    named: bool = False  # results get an axis of fields

    @cached_property
    def block(self) -> int:
        return self.basis.modes + len(self.lifted)

    @cached_property
    def size(self) -> int:
        return len(self.fields) * self.block

    @property
    def points(self) -> int:
        """Of all fields together."""
        return len(self.fields) * self.basis.points

    @cached_property
    def is_mode(self) -> NDArray[np.bool_]:  # (D,)
        return np.arange(self.size) % self.block < self.basis.modes

    def part(self, field: int) -> slice:
        """Where the modes of a field lie."""
        return slice(field * self.block, field * self.block + self.basis.modes)

    def placed(self, field: int, values: Floats) -> Floats:  # (..., block or less) -> (..., D)
        state = np.zeros((*values.shape[:-1], self.size))
        state[..., field * self.block : field * self.block + values.shape[-1]] = values
        return state

    def position(self, end: str) -> float:
        axis = self.basis.axes[0]
        return axis.origin if end == "left" else axis.end

    @cached_property
    def lift_slopes(self) -> Floats:  # (lifts,)
        axis = self.basis.axes[0]
        rise = 1 / axis.length if axis.boundary == "dirichlet" else 0.0
        return np.array([-rise if end == "left" else rise for end in self.lifted])

    def lifts_at(self, x: Floats) -> Floats:  # (lifts, len(x))
        ends = np.array([self.position(end) for end in self.lifted])
        return np.asarray(1 + self.lift_slopes[:, None] * (x - ends[:, None]))

    @cached_property
    def lift_modes(self) -> Floats:  # (lifts, J)
        """The integrals of the lifts against the modes. By parts, only the mode's slope at the held end is left."""
        axis = self.basis.axes[0]
        rows = [axis.at(np.array([self.position(end)]), derivative=True)[:, 0] for end in self.lifted]
        signed = [
            row / axis.omega**2 * (1 if end == "left" else -1) for end, row in zip(self.lifted, rows, strict=True)
        ]
        return np.reshape(signed, (len(signed), self.basis.modes))

    def at_end(self, end: str) -> Floats:  # (block,)
        x = np.array([self.position(end)])
        return np.append(self.basis.axes[0].at(x), self.lifts_at(x))

    @cached_property
    def lifts(self) -> Floats:  # (lifts, M)
        return self.lifts_at(self.basis.coordinates["x"])

    def _blocks(self, x: Floats) -> Floats:
        return x.reshape(*x.shape[:-1], len(self.fields), self.block)

    def lift(self, x: Floats) -> Floats:  # (..., D) -> (..., fields * M)
        return (self._blocks(x)[..., self.basis.modes :] @ self.lifts).reshape(*x.shape[:-1], self.points)

    def synthesise(self, x: Floats) -> Floats:  # (..., D) -> (..., fields * M)
        modes = self._blocks(x)[..., : self.basis.modes].reshape(-1, self.basis.modes)
        u = self.basis.synthesise(modes).reshape(*x.shape[:-1], self.points)
        return u + self.lift(x) if self.lifted else u

    def analyse(self, u: Floats) -> Floats:  # (..., fields * M) -> (..., D)
        """The state without lifts that is nearest to these fields."""
        modes = self.basis.analyse(u.reshape(*u.shape[:-1], len(self.fields), self.basis.points))
        ends = np.zeros((*modes.shape[:-1], len(self.lifted)))
        return np.concatenate([modes, ends], axis=-1).reshape(*u.shape[:-1], self.size)
