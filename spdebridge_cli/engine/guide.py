"""The backward pass: the likelihood of all later data under F = 0, tabulated for every step.

Before step n that likelihood is c N(b_n; A_n E x, I). docs/method.md derives the recursion.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .arrays import Floats, Indices
from .model import Coefficients, Model, coefficients
from .observation import Observation


@dataclass(frozen=True)
class Guide:
    """Tables for a guided step. Rows beyond `rank[n]` are zero."""

    A: Floats  # (N, K, J); or (N, K), the diagonal over the first K modes, for a projection
    b: Floats  # (N, K)
    shrink: Floats  # (N, K): the noise is shaped by I - U' diag(shrink) U, with U = A s
    rank: Indices  # (N,)
    E: Floats  # (J,): r0 = b - A E x
    Phi: Floats  # (J,): d = A Phi F
    pull: Floats  # (J,): the innovation moves by pull * A' (r0 - d)
    discrete: bool  # without it, the terms in d alone drop out
    log_g0: float = 0.0  # log density of the data under F = 0

    @property
    def diagonal(self) -> bool:
        return self.A.ndim == 2

    def apply(self, n: int, x: Floats) -> Floats:  # A_n x: (..., J) -> (..., K)
        A: Floats = self.A[n]
        return A * x[..., : len(A)] if self.diagonal else x @ A.T

    def transpose(self, n: int, z: Floats) -> Floats:  # A_n' z: (..., K) -> (..., J)
        if not self.diagonal:
            return np.asarray(z @ self.A[n])
        x = np.zeros((*z.shape[:-1], len(self.E)))
        x[..., : z.shape[-1]] = self.A[n] * z
        return x

    def shape_noise(self, s: Floats, w: Floats) -> Floats:  # (N, J)
        """(I - U'U)^(1/2) w for all steps at once."""
        shaped = w.copy()
        if self.diagonal:
            K = self.A.shape[1]
            shaped[:, :K] *= 1 - self.shrink * (self.A * s[:K]) ** 2
        else:
            shaped -= s * ((self.shrink[:, None] * ((s * w)[:, None] @ self.A.mT)) @ self.A)[:, 0]
        return shaped


def no_guide(model: Model) -> Guide:
    """The guide for no data, under which a sweep is a forward path."""
    empty = np.zeros((model.steps, 0))
    return Guide(empty, empty, empty, np.zeros(model.steps, dtype=np.int64), *model.step, discrete=True)


class _Tables(NamedTuple):
    """What a backward pass leaves. The last axis of `b` and `misfit` runs over sets of data."""

    A: Floats
    b: Floats
    shrink: Floats
    rank: Indices
    log_c: float
    misfit: Floats  # whitened residuals that no state can change


def _dense_pass(step: Coefficients, steps: int, observation: Observation, data: Floats) -> _Tables:
    J, sets = len(step.E), data.shape[-1]
    seen = ~np.isnan(data[..., 0])
    K = min(int(seen.sum()), J + observation.site.shape[1])
    A, b, shrink = np.zeros((steps, K, J)), np.zeros((steps, K, sets)), np.zeros((steps, K))
    rank = np.zeros(steps, dtype=np.int64)
    H, target, log_c, misfit = np.zeros((0, J)), np.zeros((0, sets)), 0.0, [np.zeros((0, sets))]
    time_of = {int(n): i for i, n in enumerate(observation.steps)}
    for n in reversed(range(observation.steps[-1])):
        sd = np.ones(len(H))
        if (i := time_of.get(n + 1)) is not None:
            H = np.vstack([H, observation.rows[observation.site[i, seen[i]]]])
            target = np.vstack([target, data[i, seen[i]]])
            sd = np.concatenate([sd, observation.noise_sd[i, seen[i]]])
        k = rank[n] = len(H)
        if k == 0:
            continue
        # R = V + H s^2 H' = T'T, factored from its square root, in rows of unit length: the data's units drop out.
        root = np.hstack([np.diag(sd), H * step.s])
        size = np.linalg.norm(root, axis=1, keepdims=True)
        Q, T = np.linalg.qr((root / size).T)
        rotation, c, _ = np.linalg.svd(Q[:k].T)  # Q[:k]' = Z V^(1/2)
        whitened = rotation.T @ np.linalg.solve(T.T, np.hstack([H, target]) / size)
        log_c -= np.log(np.abs(T.diagonal())).sum() + np.log(size).sum()
        A[n, :k], b[n, :k], shrink[n, :k] = whitened[:, :J], whitened[:, J:], 1 / (1 + c)
        H, target = A[n, :k] * step.E, b[n, :k]
        if k > J and n > 0:  # the rows of step 0 go into log_g0 whole
            Q, T = np.linalg.qr(H, mode="complete")
            H, (target, rest) = T[:J], np.split(Q.T @ target, [J])
            misfit.append(rest)
    return _Tables(A, b, shrink, rank, log_c, np.vstack(misfit))


def _diagonal_pass(step: Coefficients, steps: int, observation: Observation, data: Floats, modes: Indices) -> _Tables:
    """The same recursion when every mode has its own data: one row for each mode, merged at each observation."""
    K, sets = int(modes.max()) + 1, data.shape[-1]
    E, s = step.E[:K], step.s[:K]
    A, b, shrink = np.zeros((steps, K)), np.zeros((steps, K, sets)), np.zeros((steps, K))
    H, target, log_c, misfit = np.zeros(K), np.zeros((K, sets)), 0.0, []
    time_of = {int(n): i for i, n in enumerate(observation.steps)}
    for n in reversed(range(observation.steps[-1])):
        sd = np.ones(K)
        if (i := time_of.get(n + 1)) is not None:
            seen = ~np.isnan(data[i, :, 0])
            j, y, noise = modes[seen], data[i, seen], observation.noise_sd[i, seen]
            # N(target; H x, 1) N(y; x, noise^2) = N(target; H y, spread^2) N(merged y; x, (noise / spread)^2)
            spread = np.hypot(1, H[j] * noise)
            misfit.append((target[j] - H[j, None] * y) / spread[:, None])
            log_c -= np.log(spread).sum()
            target[j] = y + (H[j] * noise**2 / spread)[:, None] * misfit[-1]
            H[j], sd[j] = 1, noise / spread
        Z = 1 / np.hypot(sd, H * s)
        log_c += np.log(Z).sum()
        A[n], b[n], shrink[n] = Z * H, Z[:, None] * target, 1 / (1 + Z * sd)
        H, target = A[n] * E, b[n].copy()
    rank = np.where(np.arange(steps) < observation.steps[-1], K, 0)
    return _Tables(A, b, shrink, rank, log_c, np.vstack(misfit))


class GuideFamily:
    """The guides for all data `data @ y`, from one backward pass. `data` is (times, k, len(y))."""

    def __init__(self, model: Model, observation: Observation, guiding: str, data: Floats) -> None:
        discrete = guiding == "discrete"
        # The exponential scheme is exact for F = 0, so its backward pass gives the paper's L_t and R_t.
        step = model.step if discrete else coefficients("exponential", model.decay, model.noise, model.dt)
        modes = observation.projected_modes
        if modes is None:
            tables = _dense_pass(step, model.steps, observation, data)
        else:
            tables = _diagonal_pass(step, model.steps, observation, data, modes)
        self._guide = Guide(tables.A, tables.b[..., 0], tables.shrink, tables.rank, *step, discrete=discrete)
        if not discrete:
            _, Phi, s = model.step
            pull = np.divide(Phi * model.noise * step.E, s, out=np.zeros_like(s), where=s > 0)
            self._guide = replace(self._guide, shrink=0 * tables.shrink, Phi=model.dt * step.E, pull=pull)
        self._b, self._misfit = tables.b, tables.misfit
        self._free_motion = self._guide.apply(0, step.E * model.initial)
        self._log_c = tables.log_c - np.count_nonzero(~np.isnan(data[..., 0])) * np.log(2 * np.pi) / 2

    def at(self, y: Floats) -> Guide:
        b = (self._b.reshape(-1, len(y)) @ y).reshape(self._b.shape[:2])
        r0, misfit = b[0] - self._free_motion, self._misfit @ y
        return replace(self._guide, b=b, log_g0=float(self._log_c - (r0 @ r0 + misfit @ misfit) / 2))


def build_guide(model: Model, observation: Observation, guiding: str = "discrete") -> Guide:
    return GuideFamily(model, observation, guiding, observation.values[..., None]).at(np.ones(1))
