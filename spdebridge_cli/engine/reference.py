"""The sweeps in numpy, batched over paths: the definition that the compiled back end is tested against."""

import copy
import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats, Indices, Seeds
from .guide import Guide
from .model import Model
from .moments import Moments
from .noise import normals

BATCH_CELLS = 2**21  # steps times points of the paths that are swept together


class Readout(NamedTuple):
    """What an ensemble reads off each path. Paths that read outside (low, high) stay out of its moments."""

    rows: Floats  # (k, J)
    steps: Indices  # (times,)
    low: Floats  # (times, k)
    high: Floats

    def admits(self, readings: Floats) -> NDArray[np.bool_]:  # (paths, times, k) -> (paths,)
        return np.asarray(((self.low < readings) & (readings < self.high)).all(axis=(1, 2)))


class Ensemble(NamedTuple):
    log_weight: Floats  # (paths,)
    readings: Floats  # (paths, times, k)
    moments: Moments  # of the field, weighted


class Engine:
    """Maps innovations w to a guided path and its weight; the bridge is that path under N(w; 0, I) Psi(w).

    `path`, `field`, `drift` and `gradient` refer to the last sweep.
    """

    def __init__(self, model: Model, guide: Guide) -> None:
        self.model, self.guide = model, guide
        self._centre(0.0)

    def _centre(self, centring: Floats | float) -> None:
        _, Phi, s = self.model.step
        # F would swamp the innovations of a mode with little noise, so those modes keep more of it.
        share = centring * np.minimum(1, 10 * s / s.max()) if s.any() else 0 * s
        self.stepped = (1 - share) * Phi
        self.foreseen = (1 - share) * self.guide.Phi
        self.weighed = np.divide(share * Phi, s, out=np.zeros_like(s), where=s > 0)

    def centred(self, centring: Floats | float) -> Self:
        """An engine that moves this share of F, or of each mode of it, from the dynamics into a Girsanov factor of Psi.

        That changes the map from w to the path, but not the path's law under the target. The two engines share
        their tables and work space, so a sweep of one overwrites the other's.
        """
        other = copy.copy(self)
        other._centre(centring)
        return other

    def retarget(self, guide: Guide) -> None:
        """Switch to another member of the same `GuideFamily`."""
        self.guide = guide

    def normals(self, seeds: Seeds) -> Floats:  # (N, J)
        return normals(seeds, self.model.shape)

    def perturb(self, w: Floats, beta: float, seeds: Seeds) -> Floats:
        """The Crank-Nicolson proposal, which leaves N(0, I) invariant."""
        return math.sqrt(1 - beta**2) * w + beta * self.normals(seeds)

    def kick_and_rotate(self, w: Floats, v: Floats, force: Floats, kick: float, angle: float) -> None:
        """Push v by `kick * force`, then follow the Gaussian part of the Hamiltonian flow, in place."""
        v += kick * force
        w[:], v[:] = math.cos(angle) * w + math.sin(angle) * v, math.cos(angle) * v - math.sin(angle) * w

    def sweep(self, w: Floats, record: bool = False) -> float:
        """log Psi(w), or -inf if the path blows up. `gradient` and `drift` need `record`."""
        return float(self.sweep_batch(w, record))

    @np.errstate(all="ignore")
    def sweep_batch(self, w: Floats, record: bool = False) -> Floats:  # (..., N, J) -> (...)
        model, guide = self.model, self.guide
        E, _, s = model.step
        x = np.broadcast_to(model.initial, w[..., 0, :].shape)
        log_weight = np.zeros(w.shape[:-2])
        self._path, self._field, self._record = [x], [model.basis.synthesise(x)], []
        for n in range(model.steps):
            F, xi = model.drift(n, self._field[n]), w[..., n, :]
            r0 = d = guide.b[n]
            if guide.rank[n]:
                r0 = guide.b[n] - guide.apply(n, guide.E * x)
                d = guide.apply(n, self.foreseen * F)
                log_weight += np.vecdot(d, r0 - guide.discrete * d / 2)
                z = r0 - guide.discrete * d - guide.shrink[n] * guide.apply(n, s * xi)
                xi = xi + guide.pull * guide.transpose(n, z)
            f = self.weighed * F
            log_weight += np.vecdot(f, xi - f / 2)
            x = E * x + self.stepped * F + s * xi
            self._path.append(x)
            self._field.append(model.basis.synthesise(x))
            if record:
                self._record.append((F, xi, r0, d))
        return np.where(np.isfinite(log_weight + np.vecdot(x, x)), log_weight, -np.inf)

    @np.errstate(all="ignore")
    def gradient(self, out: Floats | None = None) -> Floats:  # (N, J)
        """The gradient of log Psi in w, by the adjoint of each line of the sweep, last line first."""
        model, guide = self.model, self.guide
        E, _, s = model.step
        x_bar, w_bar = np.zeros_like(self._path[0]), []
        for n in reversed(range(model.steps)):
            F, xi, r0, d = self._record[n]
            f = self.weighed * F
            xi_bar = s * x_bar + f
            F_bar = self.stepped * x_bar + self.weighed * (xi - f)
            x_bar = E * x_bar
            if guide.rank[n]:
                z_bar = guide.apply(n, guide.pull * xi_bar)
                xi_bar -= s * guide.transpose(n, guide.shrink[n] * z_bar)
                F_bar += self.foreseen * guide.transpose(n, r0 - guide.discrete * (d + z_bar))
                x_bar -= guide.E * guide.transpose(n, d + z_bar)
            x_bar += model.drift_adjoint(n, self._field[n], F_bar)
            w_bar.append(xi_bar)
        return np.stack(w_bar[::-1], axis=-2, out=out)

    def path(self) -> Floats:  # (N + 1, J)
        return np.stack(self._path, axis=-2)

    def field(self) -> Floats:  # (N + 1, M)
        return np.stack(self._field, axis=-2)

    def drift(self) -> Floats:  # (N, J)
        return np.stack([F for F, *_ in self._record], axis=-2)

    def innovations_for(self, other: "Engine", w: Floats) -> Floats:
        """The innovations that give the last path, swept from `w`, under another centring. The Jacobian is 1."""
        return w + self.guide.shape_noise(self.model.step.s, (other.weighed - self.weighed) * self.drift())

    @np.errstate(all="ignore")
    def ensemble(self, seeds: Seeds, readout: Readout) -> Ensemble:
        """One independent path for each set of seeds."""
        moments = Moments.empty(self.model.steps + 1, self.model.basis.points)
        size = max(1, BATCH_CELLS // moments.mean.size)
        log_weights, readings = [], []
        for start in range(0, len(seeds), size):
            log_weights.append(self.sweep_batch(normals(seeds[start : start + size], self.model.shape)))
            readings.append(self.path()[:, readout.steps] @ readout.rows.T)
            inside = readout.admits(readings[-1])
            for log_weight, field in zip(log_weights[-1][inside], self.field()[inside], strict=True):
                moments.add(log_weight, field)
        return Ensemble(np.concatenate(log_weights), np.concatenate(readings), moments)
