"""The eigenfunctions of the Laplacian on an interval, and the transforms to and from their grid."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Indices
from ..spacing import marks, sum_as_written
from .quadrature import Quadrature

LARGEST_MATRIX = 2**18  # entries; beyond this an FFT is faster


def fewest_points(boundary: str, modes: int) -> int:
    """Return the smallest grid on which the modes are orthonormal."""
    return modes + 1 if boundary == "periodic" and modes % 2 == 0 else modes


def summed_in_blocks(functions: Callable[[Floats], Floats], count: int, weighted: Floats, x: Floats) -> Floats:
    """Sum `weighted` (..., len(x)) against each of `count` functions, in blocks that bound the memory."""
    block = max(1, 2**21 // count)
    parts = (weighted[..., i : i + block] @ functions(x[i : i + block]).T for i in range(0, len(x), block))
    return reduce(np.add, parts)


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
    breaks: tuple[float, ...] = ()  # it has none; see `EnrichedAxis`

    @cached_property
    def end(self) -> float:
        return sum_as_written(self.origin, self.length)

    @property
    def plain(self) -> "Axis":
        """Return itself, as an enriched axis returns the plain one that it adds to."""
        return self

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
        """Return the number of grid spacings in the length."""
        if self.boundary == "dirichlet":
            return self.points - 1 if self.closed else self.points + 1
        return self.points

    @property
    def weight(self) -> float:
        return self.length / self.cells

    @property
    def period(self) -> int:
        """Return the period of frequency 1, in grid spacings."""
        return self.cells * (1 if self.boundary == "periodic" else 4 if self.mixed else 2)

    @property
    def offset(self) -> float:
        """Return the first node, in grid spacings."""
        return 0.0 if self.closed else {"dirichlet": 1.0, "periodic": 0.0}.get(self.boundary, 0.5)

    @cached_property
    def grid(self) -> Floats:
        first = round(2 * self.offset)
        return marks(self.origin, self.end, 2 * self.cells, range(first, first + 2 * self.points, 2))

    @cached_property
    def quadrature(self) -> Quadrature:
        """Return the rectangle rule on its points, or on a closed grid the trapezoidal rule."""
        weights = np.full(self.points, self.weight)
        weights[[0, -1]] /= 1 + self.closed
        return Quadrature(self.grid, weights, np.append(self.grid - self.weight / 2, self.grid[-1] + self.weight / 2))

    def _on_grid(self, derivative: bool) -> Floats:
        return replace(self, origin=0.0).at((np.arange(self.points) + self.offset) * self.weight, derivative)

    @cached_property
    def matrix(self) -> Floats:  # (J, M)
        return self._on_grid(derivative=False)

    @cached_property
    def derivative_matrix(self) -> Floats:  # (J, M)
        return self._on_grid(derivative=True)

    def at(self, x: Floats, derivative: bool = False) -> Floats:  # (J, len(x))
        angle, sine = np.outer(self.omega, x - self.origin), self.is_sine != derivative
        np.sin(angle, out=angle, where=sine[:, None])
        np.cos(angle, out=angle, where=~sine[:, None])
        factor = np.where(self.is_sine, self.omega, -self.omega) if derivative else 1.0
        return np.asarray((factor * self.amplitude)[:, None] * angle)

    def measure(self, x: Floats) -> Floats:
        return np.ones_like(x)

    def integrate(self, weighted: Floats, x: Floats) -> Floats:
        return summed_in_blocks(self.at, self.modes, weighted, x)

    def means(self, centres: Floats, widths: Floats) -> Floats:  # (windows, J)
        rows = self.at(centres).T
        return rows * np.sinc(np.outer(widths, self.omega) / (2 * np.pi)) if widths.any() else rows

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
