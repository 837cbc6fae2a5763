"""The compiled back end: lays the tables out for the kernels, and calls them."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numba
import numpy as np

from ..arrays import Floats, Seeds
from ..guide import Guide
from ..model import Model
from ..moments import Moments
from ..reference import Engine, Ensemble, Readout
from . import innovations, sweeps
from .drift import plan_drift
from .simd import padded, zeros
from .transforms import plan_transform


def _bind(kernel: Any, *fixed: Any, rest: tuple[Any, ...]) -> Callable[..., Any]:
    """The kernel with its first arguments fixed. Working out their types on each call would rival a small sweep."""
    return partial(kernel.compile(tuple(numba.typeof(argument) for argument in (*fixed, *rest))), *fixed)


class CompiledEngine(Engine):
    def __init__(self, model: Model, guide: Guide) -> None:
        (N, J), K = model.shape, guide.b.shape[1]
        self._transform, self._layout = plan_transform(model.basis)
        A, b, shrink = padded(guide.A[:, None] if guide.diagonal else guide.A), padded(guide.b), padded(guide.shrink)
        self._tables = sweeps.Tables(zeros(0, 0), A, b, shrink, guide.rank, guide.diagonal, float(guide.discrete))
        field = zeros(N + 1, *self._layout.shape)
        self._trace = sweeps.Trace(
            zeros(N + 1, 1, J), field, zeros(N, 1, J), zeros(N, J), zeros(N, K), zeros(N, K), zeros(7, 1, J)
        )
        self._drift = plan_drift(model, self._transform, self._layout, adjoint=False)
        super().__init__(model, guide)

    def _centre(self, centring: Floats | float) -> None:
        super()._centre(centring)
        model, guide = self.model, self.guide
        on_F = model.basis.weight * np.array([self.stepped, self.weighed, self.foreseen])
        by_mode = np.array([model.initial, model.step.E, model.step.s, *on_F, guide.E, guide.pull])
        self._tables = self._tables._replace(by_mode=padded(by_mode))
        for bound in ("_sweep", "_gradient"):
            vars(self).pop(bound, None)

    def _blank(self) -> Floats:
        return np.empty(self.model.shape)

    def _checked(self, w: Floats) -> Floats:
        if w.shape != self.model.shape or w.dtype != np.float64 or not w.flags.c_contiguous:
            raise ValueError(f"the kernels need a contiguous float64 array of shape {self.model.shape}")
        return w

    @cached_property
    def _sweep(self) -> Callable[..., float]:
        return _bind(sweeps.sweep, self._drift, self._tables, self._trace, rest=(self._blank(), 0))

    @cached_property
    def _gradient(self) -> Callable[..., None]:
        plan = plan_drift(self.model, self._transform, self._layout, adjoint=True)
        return _bind(sweeps.gradient, plan, self._tables, self._trace, rest=(self._blank(),))

    def retarget(self, guide: Guide) -> None:
        super().retarget(guide)
        self._tables.b[:, : guide.b.shape[1]] = guide.b

    def normals(self, seeds: Seeds) -> Floats:
        out = self._blank()
        innovations.mix_normals(seeds, 0.0, out, 1.0, out)
        return out

    def perturb(self, w: Floats, beta: float, seeds: Seeds) -> Floats:
        out = self._blank()
        innovations.mix_normals(seeds, math.sqrt(1 - beta**2), self._checked(w), beta, out)
        return out

    def kick_and_rotate(self, w: Floats, v: Floats, force: Floats, kick: float, angle: float) -> None:
        innovations.kick_and_rotate(self._checked(w), self._checked(v), self._checked(force), kick, angle)

    def sweep(self, w: Floats, record: bool = False) -> float:
        return self._sweep(self._checked(w), int(record))

    def gradient(self, out: Floats | None = None) -> Floats:
        out = self._blank() if out is None else self._checked(out)
        self._gradient(out)
        return out

    def path(self) -> Floats:
        return self._trace.path[:, 0, : self.model.basis.modes].copy()

    def _on_points(self, slots: Floats) -> Floats:
        out = np.empty((len(slots), self.model.basis.points))
        sweeps.gather(slots, self._layout.slot_of_point, out)
        return out

    def field(self) -> Floats:
        return self._on_points(self._trace.field)

    def drift(self) -> Floats:
        return self.model.basis.weight * self._trace.F[:, 0, : self.model.basis.modes]

    def ensemble(self, seeds: Seeds, readout: Readout) -> Ensemble:
        log_weight, readings = np.empty(len(seeds)), np.empty((len(seeds), *readout.low.shape))
        mean, variance = zeros(*self._trace.field.shape), zeros(*self._trace.field.shape)
        readout = readout._replace(rows=padded(readout.rows))
        results = log_weight, readings, mean, variance
        log_total = sweeps.ensemble(self._drift, self._tables, self._trace, seeds, readout, self._blank(), results)
        return Ensemble(log_weight, readings, Moments(log_total, self._on_points(mean), self._on_points(variance)))
