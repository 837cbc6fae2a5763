"""Eigenfunctions of the Laplacian on an interval or a rectangle, and the transforms to and from their grid."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats, Indices
from .spacing import marks, sum_as_written

LARGEST_MATRIX = 2**18  # entries; beyond this an FFT is faster


def fewest_points(boundary: str, modes: int) -> int:
    """The smallest grid on which the modes are orthonormal."""
    return modes + 1 if boundary == "periodic" and modes % 2 == 0 else modes


@dataclass(frozen=True)
class Axis:
    """Mode j is amplitude_j * (sin or cos)(omega_j (x - origin)) on [origin, origin + length].

    Besides `dirichlet`, `neumann` and `periodic`, the boundary may be `dirichlet-neumann` or `neumann-dirichlet`.
    """

    boundary: str
    length: float
    modes: int
    points: int
    origin: float = 0.0
    closed: bool = False  # a Dirichlet grid whose points include both ends, where a flux need not vanish

    @cached_property
    def end(self) -> float:
        return sum_as_written(self.origin, self.length)

    @property
    def mixed(self) -> bool:
        return "-" in self.boundary

    @cached_property
    def frequency(self) -> Indices:
        j = np.arange(self.modes)
        return {"dirichlet": j + 1, "neumann": j, "periodic": (j + 1) // 2}.get(self.boundary, 2 * j + 1)

    @cached_property
    def is_sine(self) -> NDArray[np.bool_]:
        if self.boundary == "periodic":
            return np.asarray((np.arange(self.modes) % 2 == 0) & (self.frequency > 0))
        return np.full(self.modes, self.boundary.startswith("dirichlet"))

    @cached_property
    def amplitude(self) -> Floats:
        return np.sqrt(np.where(self.frequency > 0, 2.0, 1.0) / self.length)

    @cached_property
    def omega(self) -> Floats:
        return np.asarray(self.frequency * (2 * self.cells / self.period * np.pi / self.length))

    @property
    def cells(self) -> int:
        """The grid spacings in the length."""
        if self.boundary == "dirichlet":
            return self.points - 1 if self.closed else self.points + 1
        return self.points

    @property
    def weight(self) -> float:
        return self.length / self.cells

    @property
    def period(self) -> int:
        """The period of frequency 1, in grid spacings."""
        return self.cells * (1 if self.boundary == "periodic" else 4 if self.mixed else 2)

    @property
    def offset(self) -> float:
        """The first node, in grid spacings."""
        return 0.0 if self.closed else {"dirichlet": 1.0, "periodic": 0.0}.get(self.boundary, 0.5)

    @cached_property
    def nodes(self) -> Floats:
        first = round(2 * self.offset)
        return marks(self.origin, self.end, 2 * self.cells, range(first, first + 2 * self.points, 2))

    def _on_nodes(self, derivative: bool) -> Floats:
        return replace(self, origin=0.0).at((np.arange(self.points) + self.offset) * self.weight, derivative)

    @cached_property
    def matrix(self) -> Floats:  # (J, M)
        return self._on_nodes(derivative=False)

    @cached_property
    def derivative_matrix(self) -> Floats:  # (J, M)
        return self._on_nodes(derivative=True)

    def at(self, x: Floats, derivative: bool = False) -> Floats:  # (J, len(x))
        angle, sine = np.outer(self.omega, x - self.origin), self.is_sine != derivative
        np.sin(angle, out=angle, where=sine[:, None])
        np.cos(angle, out=angle, where=~sine[:, None])
        factor = np.where(self.is_sine, self.omega, -self.omega) if derivative else 1.0
        return np.asarray((factor * self.amplitude)[:, None] * angle)

    def integrate(self, weighted: Floats, x: Floats) -> Floats:
        """Sum `weighted` (..., len(x)) against every mode, in blocks that bound the memory."""
        block = max(1, 2**21 // self.modes)
        parts = (weighted[..., i : i + block] @ self.at(x[i : i + block]).T for i in range(0, len(x), block))
        return reduce(np.add, parts)

    def phasor(self, derivative: bool = False) -> NDArray[np.complex128]:
        """Mode j at node m is the real part of phasor_j exp(2 pi i frequency_j m / period)."""
        turn = np.exp(2j * np.pi * self.frequency * self.offset / self.period)
        factor = 1j * self.omega if derivative else 1
        return np.asarray(factor * self.amplitude * np.where(self.is_sine, -1j, 1) * turn)

    def synthesise(self, x: Floats, derivative: bool = False) -> Floats:  # (..., J) -> (..., M)
        if self.modes * self.points <= LARGEST_MATRIX:
            return x @ (self.derivative_matrix if derivative else self.matrix)
        spectrum = np.zeros((*x.shape[:-1], self.period // 2 + 1), dtype=complex)
        terms = x * self.phasor(derivative) * np.where(self.frequency > 0, 0.5, 1)
        for group in (self.is_sine, ~self.is_sine):
            spectrum[..., self.frequency[group]] += terms[..., group]
        return np.fft.irfft(spectrum, self.period, norm="forward")[..., : self.points]

    def transpose(self, u: Floats, derivative: bool = False) -> Floats:  # (..., M) -> (..., J)
        if self.modes * self.points <= LARGEST_MATRIX:
            return u @ (self.derivative_matrix if derivative else self.matrix).T
        return (np.fft.rfft(u, self.period)[..., self.frequency].conj() * self.phasor(derivative)).real


@dataclass(frozen=True)
class Basis:
    """Products of the axes' modes, sorted by wave number. A field is a flat array over the grid, x slowest."""

    axes: tuple[Axis, ...]

    @cached_property
    def modes(self) -> int:
        return math.prod(axis.modes for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.points for axis in self.axes)

    @cached_property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def weight(self) -> float:
        return math.prod(axis.weight for axis in self.axes)

    @cached_property
    def _unsorted_omega(self) -> Floats:
        return np.asarray(reduce(np.hypot.outer, [axis.omega for axis in self.axes])).ravel()

    @cached_property
    def order(self) -> Indices:
        """Each mode's place in the flattened table of products."""
        rough = np.argsort(self._unsorted_omega)
        omega = self._unsorted_omega[rough]
        # Wave numbers that differ by round-off are ties, which the index along x decides.
        level = np.cumsum(np.diff(omega, prepend=omega[0]) > 1e-12 * omega)
        return rough[np.lexsort((rough, level))]

    @property
    def omega(self) -> Floats:
        return self._unsorted_omega[self.order]

    @cached_property
    def coordinates(self) -> dict[str, Floats]:
        grids = np.meshgrid(*(axis.nodes for axis in self.axes), indexing="ij")
        return {name: grid.ravel() for name, grid in zip("xy", grids, strict=False)}

    def synthesise(self, x: Floats, along: int | None = None) -> Floats:  # (..., J) -> (..., M)
        """The field on the points, or its derivative along an axis."""
        if len(self.axes) == 1:
            return self.axes[0].synthesise(x, along == 0)
        first, second = self.axes
        table = x[..., np.argsort(self.order)].reshape(*x.shape[:-1], first.modes, second.modes)
        u = first.synthesise(second.synthesise(table, along == 1).mT, along == 0).mT
        return u.reshape(*x.shape[:-1], self.points)

    def transpose(self, u: Floats, along: int | None = None) -> Floats:  # (..., M) -> (..., J)
        """Of `synthesise`."""
        if len(self.axes) == 1:
            return self.axes[0].transpose(u, along == 0)
        first, second = self.axes
        table = first.transpose(second.transpose(u.reshape(*u.shape[:-1], *self.shape), along == 1).mT, along == 0).mT
        return table.reshape(*u.shape[:-1], self.modes)[..., self.order]

    def analyse(self, u: Floats) -> Floats:  # (..., M) -> (..., J)
        return self.weight * self.transpose(u)

    def means(self, centres: Floats, widths: Floats) -> Floats:  # both (boxes, d) -> (boxes, J)
        """The mean of each mode on each box, which for a width of 0 is its value at the centre."""
        indices = np.unravel_index(self.order, [axis.modes for axis in self.axes])
        rows = np.ones((len(centres), self.modes))
        for axis, index, centre, width in zip(self.axes, indices, centres.T, widths.T, strict=True):
            factors = axis.at(centre).T
            if width.any():
                factors *= np.sinc(np.outer(width, axis.omega) / (2 * np.pi))
            rows *= factors[:, index]
        return rows
