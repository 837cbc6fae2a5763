"""What the entries of a state mean."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats, Indices
from .bases.basis import Basis


@dataclass(frozen=True)
class Space:
    """A state is one block for each field, with a coefficient for each function of the basis.

    That of a lift is the field's value at its end. It is prescribed, unless the field is among `free`.
    """

    basis: Basis
    fields: tuple[str, ...] = ("u",)
    named: bool = False  # results get an axis of fields
    free: tuple[int, ...] = ()  # the fields that have no boundary condition
    sensors: int = 0  # further entries at the end of each block, for what the modes leave out at point sensors

    @cached_property
    def block(self) -> int:
        return self.basis.modes + self.sensors

    @cached_property
    def size(self) -> int:
        return len(self.fields) * self.block

    @property
    def points(self) -> int:
        """Return the number of points of all fields together."""
        return len(self.fields) * self.basis.points

    def lift(self, end: str) -> int:
        """Return the place of an end's lift in a block."""
        return self.basis.modes - len(self.basis.lifted) + self.basis.lifted.index(end)

    @cached_property
    def is_held(self) -> NDArray[np.bool_]:  # (D,)
        field, entry = np.divmod(np.arange(self.size), self.block)
        return np.asarray(np.isin(entry, [*map(self.lift, self.basis.lifted)]) & ~np.isin(field, self.free))

    def part(self, field: int) -> slice:
        return slice(field * self.block, (field + 1) * self.block)

    def modes(self, field: int) -> slice:
        """Return the entries of a field that are coefficients of the basis."""
        return slice(field * self.block, field * self.block + self.basis.modes)

    def field_read_by(self, rows: Floats) -> Indices:  # (rows, D) -> (rows,)
        return np.asarray(np.abs(rows).argmax(axis=1) // self.block)

    def by_field(self, x: Floats) -> Floats:  # (..., D) -> (..., fields, J)
        return x.reshape(*x.shape[:-1], len(self.fields), self.block)[..., : self.basis.modes]

    def placed(self, field: int, values: Floats) -> Floats:  # (..., block or less) -> (..., D)
        state = np.zeros((*values.shape[:-1], self.size))
        state[..., field * self.block : field * self.block + values.shape[-1]] = values
        return state

    def coefficients(self, field: int, integrals: Floats) -> Floats:  # (J, ...) both
        """Return a function's projection, from its integrals against the basis. A held end is left at 0.

        This map is symmetric, and so is its own transpose.
        """
        if not self.basis.lifted:
            return integrals
        if field in self.free:
            return self.basis.coefficients(integrals.T).T
        return np.asarray((integrals.T * ~self.is_held[self.modes(field)]).T)

    def synthesise(self, x: Floats) -> Floats:  # (..., D) -> (..., fields * M)
        return self.basis.synthesise(self.by_field(x).reshape(-1, self.basis.modes)).reshape(*x.shape[:-1], self.points)
