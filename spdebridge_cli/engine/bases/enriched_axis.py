"""The Laplacian's first modes, and a few more functions that they approximate badly.

All sines are straight at a held end, all cosines flat at an open one, and none has a kink or a thin layer. So two
polynomials join them, two ramps at each place where a coefficient jumps, and exponentials that fall ever faster from
each end. These are made orthonormal, and then turned into eigenfunctions of the Laplacian within their span. The first
modes come through that unchanged, and the new functions become modes that decay faster than any of them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial

from ..arrays import Floats
from ..formulas.expression import Expression, evaluate
from . import radial
from .quadrature import Quadrature, gauss_panels
from .trigonometric import Axis, summed_in_blocks

NEW_SHARE = 1e-9  # of a function, that must lie outside the span of the others for it to be added
LAYER_RATIO = 2.5  # of the widths of two exponentials that follow each other


@dataclass(frozen=True)
class EnrichedAxis:
    """Its functions are the plain modes, the added modes, and a *lift* for each of some held ends: the straight line
    that is 1 there, and meets the other end's condition. The lifts alone are not orthonormal.
    """

    plain: Axis  # its points are where the field is reported. On a disc or a ball, x is the radius.
    dimension: int = 1
    smooth_ends: bool = True  # whether to add the polynomials
    jumps: tuple[float, ...] = ()
    lifted: tuple[str, ...] = ()
    # A formula in x. The modes are those of div(diffusivity grad), and so none is a plain mode unless this is 1.
    diffusivity: Expression = 1.0
    layers: int = 0  # the exponentials at each end

    @property
    def boundary(self) -> str:
        return self.plain.boundary

    @property
    def origin(self) -> float:
        return self.plain.origin

    @property
    def end(self) -> float:
        return self.plain.end

    @property
    def length(self) -> float:
        return self.plain.length

    @property
    def points(self) -> int:
        return self.plain.points

    @property
    def grid(self) -> Floats:
        return self.plain.grid

    @property
    def modes(self) -> int:
        """Return the number of all its functions."""
        return len(self.omega)

    def measure(self, x: Floats) -> Floats:
        return radial.surface(self.dimension, x)

    @property
    def _has_centre(self) -> bool:
        """Tell whether it is a whole disc or ball, whose plain modes are radial ones."""
        return self.dimension > 1 and self.origin == 0

    @cached_property
    def _layer_widths(self) -> dict[float, Floats]:
        """Return the widths of the exponentials at each end. Those of the two ends differ, or their modes would tie."""
        widths = self.length / (2 * self.plain.modes) * LAYER_RATIO ** -np.arange(float(self.layers))
        return {self.end: widths} | ({} if self._has_centre else {self.origin: widths / 1.1})

    def _layer_breaks(self, every: int) -> list[float]:
        """Return the edges of panels that grow from each end, so that a Gauss rule on each follows the exponentials."""
        distances = {
            end: 2 * widths[-1:] * LAYER_RATIO ** np.arange(0, len(widths) + 3, every)[:, None]
            for end, widths in self._layer_widths.items()
        }
        middle = self.origin + self.length / 2
        return [
            end + np.sign(middle - end) * d
            for end, far in distances.items()
            for d in far.ravel()
            if d < self.length / 2
        ]

    @property
    def breaks(self) -> list[float]:
        """Return the places between which all its functions are nearly polynomials."""
        return [*self.jumps, *self._layer_breaks(every=1)]

    def _rule(self, low: float, high: float, count: int) -> Quadrature:
        breaks = sorted([*self.jumps, *self._layer_breaks(every=2)])
        rule = gauss_panels([low, *(x for x in breaks if low < x < high), high], count / self.length)
        return rule._replace(weights=rule.weights * self.measure(rule.nodes))

    @cached_property
    def quadrature(self) -> Quadrature:
        return self._rule(self.origin, self.end, max(2 * self.plain.modes, self.points))

    @cached_property
    def plain_omega(self) -> Floats:
        if not self._has_centre:
            return self.plain.omega
        return radial.wave_numbers(self.dimension, self.boundary != "neumann", self.plain.modes) / self.length

    def _profiles(self, x: Floats, derivative: bool) -> Floats:
        omega = self.plain_omega[:, None]
        return radial.profile(self.dimension, omega * x, derivative) * (omega if derivative else 1)

    @cached_property
    def _profile_norms(self) -> Floats:
        return np.asarray(np.sqrt(self._profiles(self.quadrature.nodes, False) ** 2 @ self.quadrature.weights))

    def _plain_modes(self, x: Floats, derivative: bool) -> Floats:
        if not self._has_centre:
            return self.plain.at(x, derivative)
        return np.asarray(self._profiles(x, derivative) / self._profile_norms[:, None])

    def _polynomials(self, polynomials: list[Polynomial], x: Floats, derivative: bool) -> Floats:
        """Evaluate polynomials in the share of the way from the origin to the end."""
        s = (x - self.origin) / self.length
        values = [p.deriv()(s) / self.length if derivative else p(s) for p in polynomials]
        return np.reshape(values, (len(values), len(x)))

    def _lift(self, end: str) -> Polynomial:
        return Polynomial([1.0] if self.boundary != "dirichlet" else [1.0, -1.0] if end == "left" else [0.0, 1.0])

    def _candidates(self, x: Floats, derivative: bool) -> Floats:
        """Return the functions that may be added. Each is 0 at a held end."""
        s, is_held = Polynomial([0.0, 1.0]), self.boundary.endswith("dirichlet")
        if self._has_centre:  # a smooth field is even in the radius
            s = s * s
        first = {"dirichlet": s * (1 - s), "neumann-dirichlet": 1 - s}.get(self.boundary, s)
        rows = [*self._polynomials([first, first * s] if self.smooth_ends else [], x, derivative)]
        (lift,) = self._polynomials([self._lift("right")], x, derivative)
        for jump in self.jumps:
            beyond, reach = (x - jump).clip(0), is_held * (self.end - jump)
            rows += [(1.0 * (x > jump) if derivative else beyond) - reach * lift]
            rows += [(2 * beyond if derivative else beyond**2) - reach**2 * lift]
        ends = {"left": (self.origin, self.boundary.startswith("dirichlet")), "right": (self.end, is_held)}
        held = {at: self._polynomials([self._lift(end)], x, derivative) for end, (at, holds) in ends.items() if holds}
        for end, widths in self._layer_widths.items():
            rate = np.sign(end - self.origin - self.length / 2) / widths[:, None]
            layers = np.exp(rate * (x - end)) * (rate if derivative else 1)
            rows += [*(layers - sum(np.exp(rate * (at - end)) * lift for at, lift in held.items()))]
        return np.reshape(rows, (len(rows), len(x)))

    def _raw(self, x: Floats, derivative: bool = False) -> Floats:
        return np.vstack([self._plain_modes(x, derivative), self._candidates(x, derivative)])

    @property
    def _conductances(self) -> Floats:
        return np.asarray(self.quadrature.weights * evaluate(self.diffusivity, x=self.quadrature.nodes))

    @cached_property
    def _eigenfunctions(self) -> tuple[Floats, Floats]:
        """Return the wave numbers of the modes that are not plain, and those modes as mixtures of the raw functions."""
        (x, weights, _), J = self.quadrature, self.plain.modes
        raw = self._raw(x) * np.sqrt(weights)
        plain: Floats = np.eye(J, len(raw))
        if self._is_ring:  # sines and cosines are not orthonormal under its measure
            plain = np.linalg.solve(np.transpose(np.linalg.qr(raw[:J].T)[1]), plain).astype(float)
        mixture = np.eye(len(raw))[J:] / np.linalg.norm(raw[J:], axis=1, keepdims=True)
        for _ in range(2):  # once more, for the digits that cancel
            mixture -= mixture @ raw @ (plain @ raw).T @ plain
            directions, sizes, _ = np.linalg.svd(mixture @ raw, full_matrices=False)
            mixture = (directions / sizes.clip(NEW_SHARE)).T[sizes > NEW_SHARE] @ mixture
        mixture = np.vstack([plain[self._unchanged :], mixture])
        # The singular values of the slopes keep the slow modes' digits, which their squares would lose beside a layer.
        rotation, omega, _ = np.linalg.svd(
            mixture @ self._raw(x, True) * np.sqrt(self._conductances), full_matrices=False
        )
        mixture = rotation.T[::-1] @ mixture
        generic = mixture @ raw @ np.cos(np.arange(len(x)))  # fixes the signs, which LAPACK leaves open
        return omega[::-1], np.copysign(1, generic)[:, None] * mixture

    @property
    def _is_ring(self) -> bool:
        return self.dimension > 1 and not self._has_centre

    @property
    def _unchanged(self) -> int:
        return self.plain.modes if self.diffusivity == 1 and not self._is_ring else 0

    @property
    def noisy_modes(self) -> int:
        """Noise acts on the plain modes. Where those are mixed with the others, it acts on all."""
        return self._unchanged or self.modes - len(self.lifted)

    @cached_property
    def omega(self) -> Floats:
        return np.concatenate([self.plain_omega[: self._unchanged], self._eigenfunctions[0], [0.0] * len(self.lifted)])

    def at(self, x: Floats, derivative: bool = False) -> Floats:  # (J, len(x))
        raw, lifts = self._raw(x, derivative), self._polynomials([*map(self._lift, self.lifted)], x, derivative)
        return np.vstack([raw[: self._unchanged], self._eigenfunctions[1] @ raw, lifts])

    def integrate(self, weighted: Floats, x: Floats) -> Floats:
        return summed_in_blocks(self.at, self.modes, weighted * self.measure(x), x)

    def means(self, centres: Floats, widths: Floats) -> Floats:  # (windows, J)
        rows = self.at(centres).T
        for i in np.flatnonzero(widths):
            x, weights, _ = self._rule(centres[i] - widths[i] / 2, centres[i] + widths[i] / 2, 2 * self.plain.modes)
            rows[i] = self.at(x) @ weights / weights.sum()
        return rows

    @cached_property
    def on_nodes(self) -> tuple[Floats, Floats]:  # (J, nodes) each
        """Return the functions, and their slopes."""
        return self.at(self.quadrature.nodes), self.at(self.quadrature.nodes, derivative=True)

    @cached_property
    def matrix(self) -> Floats:  # (J, M)
        return self.at(self.grid)
