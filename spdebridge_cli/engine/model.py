"""The discrete model: x_{n+1} = E x_n + Phi F(t_n, x_n) + s w_n, in the modes of a basis."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .arrays import Floats
from .basis import Basis
from .expression import Expression, evaluate
from .spacing import marks


class Coefficients(NamedTuple):
    E: Floats
    Phi: Floats
    s: Floats


def _relative_growth(z: Floats) -> Floats:
    """(exp(z) - 1) / z, which is 1 at 0."""
    return np.asarray(np.divide(np.expm1(z), z, out=np.ones_like(z), where=z != 0))


def coefficients(scheme: str, a: Floats, q: Floats, dt: float) -> Coefficients:
    if scheme == "semi-implicit":
        E = 1 / (1 + a * dt)
        return Coefficients(E, dt * E, np.sqrt(q * dt) * E)
    return Coefficients(
        np.exp(-a * dt), dt * _relative_growth(-a * dt), np.sqrt(q * dt * _relative_growth(-2 * a * dt))
    )


class Pointwise(NamedTuple):
    """A function of u, t and position, with its derivative in u."""

    value: Expression
    derivative: Expression | None  # only gradients need it

    @property
    def slope(self) -> Expression:
        assert self.derivative is not None, "the model was built without slopes"
        return self.derivative


@dataclass(frozen=True)
class Coupling:
    """The term: integral of kernel(x, z) activation(u(z)) dz, with the quadrature weight inside `kernel`.

    On an interval `kernel` is the (M, M) matrix. On a rectangle it is the real spectrum of the kernel on a periodic
    grid large enough that the convolution does not wrap where it should not.
    """

    activation: Pointwise
    kernel: Floats

    @classmethod
    def on(cls, basis: Basis, kernel: Expression, activation: Pointwise) -> "Coupling":
        periodic = basis.axes[0].boundary == "periodic"
        if len(basis.axes) == 1:
            (axis,) = basis.axes
            x, z = axis.nodes[:, None], axis.nodes
            apart = np.abs(np.subtract.outer(np.arange(axis.points), np.arange(axis.points)))
            r = axis.weight * (np.minimum(apart, axis.points - apart) if periodic else apart)
            return cls(activation, basis.weight * evaluate(kernel, x=x, z=z, r=r))
        offsets = []
        for axis in basis.axes:
            size = axis.points if periodic else 2 * axis.points - 1
            offsets.append(axis.weight * np.minimum(np.arange(size), size - np.arange(size)))
        with np.errstate(all="ignore"):
            return cls(activation, basis.weight * np.fft.fft2(evaluate(kernel, r=np.hypot.outer(*offsets))).real)

    def spread(self, values: Floats, shape: tuple[int, ...], transpose: bool = False) -> Floats:  # (..., M)
        if len(shape) == 1:
            return values @ (self.kernel if transpose else self.kernel.T)
        padded = self.kernel.shape
        spectrum = np.fft.rfft2(values.reshape(*values.shape[:-1], *shape), padded)
        spectrum *= self.kernel[:, : spectrum.shape[-1]]
        return np.fft.irfft2(spectrum, padded)[..., : shape[0], : shape[1]].reshape(values.shape)


@dataclass(frozen=True)
class Model:
    basis: Basis
    decay: Floats  # a_j
    noise: Floats  # q_j
    initial: Floats  # x_0
    reaction: Pointwise
    coupling: Coupling | None
    horizon: float
    steps: int
    scheme: str
    start: float = 0.0

    @property
    def dt(self) -> float:
        return (self.horizon - self.start) / self.steps

    @cached_property
    def times(self) -> Floats:  # (N + 1,)
        return marks(self.start, self.horizon, self.steps, range(self.steps + 1))

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The shape of one path's innovations."""
        return self.steps, self.basis.modes

    @cached_property
    def step(self) -> Coefficients:
        return coefficients(self.scheme, self.decay, self.noise, self.dt)

    def _at(self, expression: Expression, n: int, u: Floats) -> Floats:
        return evaluate(expression, u=u, t=self.times[n], **self.basis.coordinates)

    def drift(self, n: int, u: Floats) -> Floats:  # (..., M) -> (..., J)
        """F(t_n, x), from the field u of x."""
        values = self._at(self.reaction.value, n, u)
        if self.coupling:
            values = values + self.coupling.spread(self._at(self.coupling.activation.value, n, u), self.basis.shape)
        return self.basis.analyse(values)

    def drift_adjoint(self, n: int, u: Floats, direction: Floats) -> Floats:  # (..., J)
        """The transposed Jacobian of F(t_n, x), applied to `direction`."""

        def slope(function: Pointwise) -> Floats:
            # HMC is exact with any force, so a slope that overflows or does not exist may count as zero.
            return np.nan_to_num(self._at(function.slope, n, u), posinf=0, neginf=0)

        v = self.basis.synthesise(direction)
        values = slope(self.reaction) * v
        if self.coupling:
            values += slope(self.coupling.activation) * self.coupling.spread(v, self.basis.shape, transpose=True)
        return self.basis.analyse(values)
