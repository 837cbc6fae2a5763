"""The integral of a kernel against values on the nodes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Floats
from .bases.basis import Basis
from .formulas.expression import Expression, Program, bind


@dataclass(frozen=True, eq=False)
class CouplingKernel:
    """Its table is the matrix over all pairs of nodes, or the real spectrum of a convolution; see `Pairs`.

    Quadrature weights are not included.
    """

    formula: Expression  # in the unknowns alone
    grid: tuple[int, ...]  # of the nodes
    shape: tuple[int, ...]  # of the table

    @classmethod
    def on(cls, basis: Basis, formula: Expression) -> "CouplingKernel":
        variables, grid = basis.pairs()
        return cls(bind(formula, **variables), grid, variables["r"].shape)

    @property
    def is_matrix(self) -> bool:
        return len(self.grid) == 1

    def at(self, values: Mapping[str, float]) -> "CouplingKernel":
        return replace(self, formula=bind(self.formula, **values))

    @cached_property
    def _program(self) -> Program:
        return Program([self.formula])

    @np.errstate(all="ignore")
    def table(self, values: Mapping[str, float]) -> Floats:
        samples = np.broadcast_to(self._program(values)[0], self.shape)
        return samples if self.is_matrix else np.fft.fft2(samples).real

    def _spectrum(self, values: Floats) -> Floats:
        return np.fft.rfft2(values.reshape(*values.shape[:-1], *self.grid), self.shape)  # type: ignore[return-value]

    def spread(self, table: Floats, values: Floats, transpose: bool = False) -> Floats:  # (..., M)
        if self.is_matrix:
            return values @ (table if transpose else table.T)
        spectrum = self._spectrum(values)
        padded = np.fft.irfft2(spectrum * table[:, : spectrum.shape[-1]], self.shape)
        return padded[..., : self.grid[0], : self.grid[1]].reshape(values.shape)

    def gradient(self, bars: Floats, values: Floats) -> Floats:  # both (N, M)
        """Return the gradient of the sum of bars * spread(values) in the values of the formula."""
        if self.is_matrix:
            return bars.T @ values
        return np.fft.irfft2((self._spectrum(bars) * self._spectrum(values).conj()).sum(axis=0), self.shape)
