"""Noise whose size depends on the field. In Ito's sense, a step adds c P(g(t_n, u_n) S(noise / c)).

`noise` is what an additive step would add, c is the sd of a step at q = 1, S reads the nodes and P projects them back.
That has the one form of F, on a state that is twice as long: x, and then noise / c as further fields.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .arrays import Floats, Indices
from .drift import Drift, Steps
from .space import Space

MOST_ITERATIONS = 80  # of conjugate gradients
SOLVED_SHARE = 1e-24  # of a step's squared gradient that may be left
FAINT = 1e-3  # of a field's largest sd; a mode with less noise counts as if it had this much


def noise_name(field: str) -> str:
    return f"noise of {field}"


def doubled(space: Space) -> Space:
    return replace(space, fields=(*space.fields, *map(noise_name, space.fields)))


def _joined(x: Floats, second: Floats) -> Floats:
    return np.concatenate(np.broadcast_arrays(x, second), axis=-1)


class Amplitude(NamedTuple):
    drift: Drift  # on the doubled space, with one term for each field
    c: Floats  # (kinds, D)
    kind: Indices  # (N,): of each step
    unknowns: Mapping[str, float] = {}

    def value(self, n: Steps, x: Floats, noise: Floats) -> Floats:  # (..., D)
        c = self.c[self.kind[n]]
        return np.asarray(c * self.drift.value(n, _joined(x, noise / c), self.unknowns)[0, ..., : c.shape[-1]])

    def adjoint(self, n: Steps, x: Floats, noise: Floats, bar: Floats) -> tuple[Floats, Floats, dict[str, float]]:
        """Return the gradients in x, in the noise and in the formulas' unknowns."""
        c, size = self.c[self.kind[n]], self.c.shape[1]
        bars = _joined(c * bar, np.zeros(size))[None]
        both, unknown_bars = self.drift.adjoint(n, _joined(x, noise / c), bars, self.unknowns)
        return both[..., :size], both[..., size:] / c, unknown_bars

    @np.errstate(all="ignore")
    def innovations(self, x: Floats, added: Floats, s: Floats, start: Floats) -> Floats:  # all (N, D)
        """Return those nearest to `start` with which each step from x adds as much. Where g is 0, any will do."""
        every, by_field = slice(None), s.reshape(len(s), len(self.drift.terms), -1)
        floor = np.maximum(by_field, FAINT * by_field.max(axis=2, keepdims=True)).reshape(s.shape)
        weight = np.divide(1, floor, out=np.zeros_like(s), where=floor > 0)

        def slope(residual: Floats) -> tuple[Floats, Floats]:
            found = s * self.adjoint(every, x, 0 * x, weight * residual)[1]
            return found, np.vecdot(found, found)[:, None]

        found, residual = start.copy(), weight * (added - self.value(every, x, s * start))
        direction, size = slope(residual)
        enough = SOLVED_SHARE * size
        for _ in range(MOST_ITERATIONS):
            if not (is_open := size > enough).any():
                break
            image = weight * self.value(every, x, s * direction)
            step = np.where(is_open, size / np.vecdot(image, image)[:, None], 0)
            found, residual, before = found + step * direction, residual - step * image, size
            gradient, size = slope(residual)
            direction = gradient + np.where(is_open, size / before, 0) * direction
        return np.asarray(found)
