"""The terms that are linear in the fields and steady in time, as one matrix L that a step can follow exactly.

L falls into blocks of entries that are coupled. A state is a row here, so that L acts from the right.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .arrays import Floats, Indices
from .formulas.derivative import Dependent
from .formulas.expression import Expression, substitute, variables

BLOCK_UNIT = 8  # a block's size is a multiple of this, so that its rows are whole vectors in the kernels


class Profile(NamedTuple):
    """A term whose shape depends on unknowns: the state goes to the nodes, is multiplied there, and comes back."""

    formula: Expression  # on the nodes
    read: Floats  # (size, nodes), for a single block
    write: Floats


@dataclass(frozen=True, eq=False)
class MatrixFormula:
    """A block matrix that depends on unknowns: a sum of numbers times fixed matrices, and of profiles."""

    numbers: tuple[Expression, ...]
    matrices: Floats  # (numbers, blocks, size, size)
    profiles: tuple[Profile, ...] = ()
    dependent: type[Dependent] = Dependent  # evaluates the formulas

    @property
    def formulas(self) -> list[Expression]:
        return [*self.numbers, *(profile.formula for profile in self.profiles)]

    def substituted(self, values: Mapping[str, Expression], dependent: type[Dependent]) -> "MatrixFormula":
        numbers = tuple(substitute(number, values) for number in self.numbers)
        profiles = tuple(profile._replace(formula=substitute(profile.formula, values)) for profile in self.profiles)
        return replace(self, numbers=numbers, profiles=profiles, dependent=dependent)

    @cached_property
    def _formulas(self) -> Dependent:
        names = sorted(frozenset[str]().union(*map(variables, self.formulas)))
        return (self.dependent if names else Dependent)(names, self.formulas[len(self.numbers) :], self.numbers)

    def _z(self, unknowns: Mapping[str, float]) -> Floats:
        return np.array([unknowns[name] for name in self._formulas.free])

    def value(self, unknowns: Mapping[str, float]) -> Floats:  # (blocks, size, size)
        found, count = self._formulas(self._z(unknowns)), len(self.numbers)
        numbers = np.array([number.item() for number in found[-count:]])
        matrix = (numbers @ self.matrices.reshape(count, -1)).reshape(self.matrices.shape[1:])
        for profile, values in zip(self.profiles, found, strict=False):
            matrix[0] += profile.read * values @ profile.write.T
        return np.asarray(matrix)

    def gradient(self, unknowns: Mapping[str, float], bar: Floats) -> dict[str, float]:
        """Return the gradient in the unknowns, from that in the matrix."""
        bars = [(profile.read * (bar[0] @ profile.write)).sum(axis=0) for profile in self.profiles]
        bars += [*self.matrices.reshape(len(self.numbers), -1) @ bar.ravel()]
        return dict(zip(self._formulas.free, self._formulas.gradient(self._z(unknowns), bars).tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class LinearPart:
    """The equation is x' M = x L + F, where the mass matrix M is the identity unless a capacity varies."""

    entries: Indices  # (blocks, size): the state's entry at each place; D, which is beyond it, fills a block up
    inputs: Floats  # (blocks, rank, size): orthonormal rows that span all that F can be
    matrix: MatrixFormula
    mass: MatrixFormula | None = None  # M less the identity

    @property
    def formulas(self) -> list[Expression]:
        return [*self.matrix.formulas, *(self.mass.formulas if self.mass else ())]

    @cached_property
    def has_unknowns(self) -> bool:
        return any(map(variables, self.formulas))

    def substituted(self, values: Mapping[str, Expression], dependent: type[Dependent] = Dependent) -> "LinearPart":
        mass = self.mass and self.mass.substituted(values, dependent)
        return replace(self, matrix=self.matrix.substituted(values, dependent), mass=mass)

    def blocks(self, x: Floats) -> Floats:  # (..., D) -> (..., blocks, size)
        return np.concatenate([x, np.zeros((*x.shape[:-1], 1))], axis=-1)[..., self.entries]

    @cached_property
    def _places(self) -> Indices:
        return np.argsort(self.entries.ravel())

    def state(self, blocks: Floats, size: int) -> Floats:  # (..., blocks, size) -> (..., D)
        """Undo `blocks`, which is also its transpose."""
        return blocks.reshape(*blocks.shape[:-2], self.entries.size)[..., self._places[:size]]
