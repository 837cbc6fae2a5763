"""The sweeps in numpy, batched over paths: the definition that the compiled back end is tested against."""

import copy
import math
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from .arrays import Floats, Seeds
from .formulas.algebra import over
from .formulas.derivative import Dependent
from .formulas.expression import substitute, variables
from .guiding.guide import Guide
from .guiding.stepping import Step, gains, gains_adjoint, step_formulas
from .model import Model
from .moments import Moments
from .noise import normals
from .readout import Ensemble, Readout

BATCH_CELLS = 2**21  # steps times points of the paths that are swept together


class _Record(NamedTuple):
    w: Floats
    F: Floats  # (targets, ..., D)
    push: Floats
    r: Floats
    p: Floats


class Engine:
    """Maps a *position* to a guided path and its weight; the posterior is that path under N(position; 0, I) Psi.

    A position is flat: the innovations w, then the whitened unknowns y. Psi includes the prior of the unknowns.
    `path`, `field` and `gradient` refer to the last sweep.
    """

    def __init__(self, model: Model, guide: Guide) -> None:
        self.model, self.guide, self.size = model, guide, math.prod(model.shape) + len(model.unknowns)
        formulas, free, evidence = model.unknowns.formulas, model.unknowns.free, guide.evidence
        alone = model.drift.substituted(formulas)
        self._drifts = alone, alone.beside(guide.affine.drift)
        precision, log_factor = (substitute(f, formulas) for f in (over(1.0, evidence.variance), evidence.log_factor))
        self._levels, self._bounds = Dependent(free, [precision], [log_factor]), evidence.bounds(model.steps)
        spans = enumerate(pairwise(self._bounds))
        self._noisy = {n: evidence.noisy.where(slice(start, end)) for n, (start, end) in spans if start < end}
        self._shapes = [(shape, Dependent(free, [substitute(shape.formula, formulas)])) for shape in model.shapes]
        kernels = {i: term.kernel for i, term in enumerate(alone.terms) if term.kernel}
        self._kernels = [(i, k, Dependent(free, [k.formula])) for i, k in kernels.items() if variables(k.formula)]
        self.z = guide.anchor.z
        self._vary(0.0, 1.0)

    def _vary(self, centring: Floats | float, strength: float) -> None:
        steps, log_factor = step_formulas(self.model, self.guide, centring, strength)
        self._formulas = Dependent(self.model.unknowns.free, [*steps[0], *steps[1]], [log_factor])
        self.drift = self._drifts[bool(self.guide.affine.drift.terms) and steps[1].on_F0 != 0]
        self._anchored = self._steps_at(self.guide.anchor.z)

    def varied(self, centring: Floats | float, strength: float = 1.0) -> Self:
        """An engine with another centring, for all modes or for each, and strength; see `stepping`.

        Centring changes the map from w to the path, but not the path's law under the target. The two engines share
        their tables and work space, so a sweep of one overwrites the other's.
        """
        other = copy.copy(self)
        other._vary(centring, strength)
        return other

    def retarget(self, guide: Guide) -> None:
        """Switch to another member of the same `GuideFamily`."""
        self.guide = guide

    def normals(self, seeds: Seeds) -> Floats:
        return normals(seeds, (self.size,))

    def perturb(self, w: Floats, beta: float, seeds: Seeds) -> Floats:
        """The Crank-Nicolson proposal, which leaves N(0, I) invariant."""
        return math.sqrt(1 - beta**2) * w + beta * self.normals(seeds)

    def kick_and_move(self, position: Floats, velocity: Floats, force: Floats, kick: float, time: float) -> None:
        """Push the velocity by `kick * force`, then follow the Gaussian part of the Hamiltonian flow, in place.

        The innovations rotate, and the unknowns move in a straight line. Their posterior is several times wider than
        the N(0, I) that a rotation follows, so rotating them would leave a chain stuck in its tails.
        """
        velocity += kick * force
        (w, y), (v, speed) = (np.split(both, [self.size - len(self.z)]) for both in (position, velocity))
        w[:], v[:] = math.cos(time) * w + math.sin(time) * v, math.cos(time) * v - math.sin(time) * w
        speed -= kick * y
        y += time * speed

    def whitened(self, position: Floats) -> Floats:
        return position[self.size - len(self.z) :]

    def free_unknowns(self, position: Floats) -> Floats:  # z, (P,)
        return self.guide.anchor.z + self.guide.anchor.root @ self.whitened(position)

    def _steps_at(self, z: Floats) -> tuple[list[Step[Floats]], float]:
        *arrays, log_factor = self._formulas(z)
        table = np.array([np.broadcast_to(array, self.model.space.size) for array in arrays])
        return [Step._make(rows) for rows in np.split(table, 2)], log_factor.item()

    def _steps(self, z: Floats) -> tuple[list[Step[Floats]], float]:
        return self._steps_at(z) if len(z) else self._anchored

    def _by_name(self, z: Floats) -> dict[str, float]:
        return dict(zip(self.model.unknowns.free, z, strict=True))

    def _shaped_start(self, z: Floats) -> Floats:
        space = self.model.space
        return sum((shape.project(space, formula(z)[0]) for shape, formula in self._shapes), np.zeros(space.size))

    def _outer_gradient(self, F_bars: Floats) -> Floats:  # (N + 1, D) -> (P,)
        """In z, through the initial shapes and the couplings' kernels."""
        space, z, every = self.model.space, self.z, slice(None)
        z_bar = np.zeros(len(z))
        for shape, formula in self._shapes:
            z_bar += formula.gradient(z, [shape.transpose(space, F_bars[0])])
        if self._kernels:
            values = self.drift.program(self.drift.read(self.path()[:-1]) | self._by_name(z), every)
            for i, kernel, formula in self._kernels:
                bars = self.drift.terms[i].port.read(space, F_bars[1:])
                z_bar += formula.gradient(z, [kernel.gradient(bars, np.broadcast_to(values[i], bars.shape))])
        return z_bar

    def sweep(self, position: Floats, record: bool = False) -> float:
        """log Psi, or -inf if the path blows up. `gradient` needs `record`, and the position left as it is."""
        position = position.ravel()
        self._y, self.z = self.whitened(position), self.free_unknowns(position)
        w = position[: self.size - len(self.z)].reshape(self.model.shape)
        return float(self.sweep_batch(w, record) + self._y @ self._y / 2)

    @np.errstate(all="ignore")
    def sweep_batch(self, w: Floats, record: bool = False) -> Floats:  # (..., *model.shape) -> (...)
        guide, evidence, steps = self.guide, self.guide.evidence, self.model.steps
        (coefficients, log_factor), (precision, log_levels) = self._steps(self.z), self._levels(self.z)
        (g, h, idle, *_), log_jacobian = gains(guide, coefficients)
        log_weight = np.full(w.shape[:-2], guide.surprise + log_factor + log_levels.item() + log_jacobian)
        x, unknowns = np.ones_like(w[..., 0, :]), self._by_name(self.z)
        self._path, self._records, self._residuals = [x], [], {}
        for n in range(steps + 1):
            k, rows, paper = coefficients[min(n, 1)], guide.span(n), guide.continuous and n > 0
            own = w[..., n - steps - 1, :] if steps + 1 - n <= w.shape[-2] else 0 * x
            drifts = self.drift.value(n - 1, x, unknowns) if n else (self._shaped_start(self.z) + 0 * x)[None]
            F, F0 = drifts[0], drifts[1] if len(drifts) > 1 else 0
            mean, noise = k.on_x * x + k.on_F * F + k.on_F0 * F0, k.s * own
            r = guide.rows.b[rows] - guide.apply(n, k.paper_x * x if paper else mean)
            p = guide.apply(n, k.paper_F * F if paper else noise)
            pull = k.pull * guide.transpose(n, g[rows] * r - h[rows] * p)
            push = pull - (k.held_x * x + k.held_F * F + k.held_F0 * F0)
            x = mean + noise + pull
            shift = k.over_s * push  # the model's own innovation is w + shift
            log_weight += np.vecdot(r, p) if paper else -np.vecdot(shift, own + shift / 2) - p**2 @ idle[rows] / 2
            if data := self._noisy.get(n):
                self._residuals[n] = data.target - data.weight * (x @ evidence.rows[data.row].T)
                log_weight -= self._residuals[n] ** 2 @ precision[data.level] / 2
            self._path.append(x)
            if record:
                self._records.append(_Record(own, drifts, push, r, p))
        return np.where(np.isfinite(log_weight + np.vecdot(x, x)), log_weight, -np.inf)

    @np.errstate(all="ignore")
    def gradient(self, out: Floats | None = None) -> Floats:
        """The gradient of log Psi in the position, by the adjoint of each line of the sweep, last line first."""
        guide, evidence, steps, z = self.guide, self.guide.evidence, self.model.steps, self.z
        coefficients, precision, unknowns = self._steps(z)[0], self._levels(z)[0], self._by_name(z)
        found, D = gains(guide, coefficients)[0], self.model.space.size
        bars: list[Step[Floats]] = [Step._make(rows) for rows in np.zeros((2, len(Step._fields), D))]
        x_bar, w_bar, F_bars = np.zeros(D), np.zeros((steps + 1, D)), np.zeros((steps + 1, D))
        q_bar, precision_bar, z_bar = np.zeros(len(found.g)), np.zeros(len(precision)), np.zeros(len(z))
        for n in reversed(range(steps + 1)):
            k, bar, rows, paper = coefficients[min(n, 1)], bars[min(n, 1)], guide.span(n), guide.continuous and n > 0
            x, (w, drifts, push, r, p) = self._path[n], self._records[n]
            if data := self._noisy.get(n):
                residual = self._residuals[n]
                x_bar = x_bar + (precision[data.level] * residual * data.weight) @ evidence.rows[data.row]
                np.subtract.at(precision_bar, data.level, residual**2 / 2)
            shift = k.over_s * push
            held_bar = k.over_s * (w + shift)
            q_bar[rows] = guide.apply(n, k.pull * (x_bar - held_bar))
            r_bar, p_bar = found.g[rows] * q_bar[rows], -found.h[rows] * q_bar[rows] - found.idle[rows] * p
            via_r, via_p = -guide.transpose(n, r_bar + paper * p), guide.transpose(n, p_bar + paper * r)
            mean_bar, noise_bar = (x_bar, x_bar) if paper else (x_bar + via_r, x_bar + via_p)
            w_bar[n] = k.s * noise_bar - shift
            x_bar = k.on_x * mean_bar + k.held_x * held_bar + k.paper_x * via_r
            F_bars[n] = k.on_F * mean_bar + k.held_F * held_bar + k.paper_F * via_p
            if len(z):
                bar.on_x[:] += mean_bar * x
                bar.on_F[:] += mean_bar * drifts[0]
                bar.held_x[:] += held_bar * x
                bar.held_F[:] += held_bar * drifts[0]
                bar.s[:] += noise_bar * w
                bar.over_s[:] -= (w + shift) * push
            if n:
                F_bar = np.array([F_bars[n], k.on_F0 * mean_bar + k.held_F0 * held_bar])[: len(drifts)]
                via_F, unknown_bars = self.drift.adjoint(n - 1, x, F_bar, unknowns)
                x_bar += via_F
                z_bar += [unknown_bars.get(name, 0.0) for name in unknowns]
        y_bar = z_bar
        if len(z):
            r, p = (np.concatenate([getattr(record, name) for record in self._records]) for name in "rp")
            gains_adjoint(guide, found, r, p, q_bar, bars)
            z_bar += self._formulas.gradient(z, [*bars[0], *bars[1], 1.0])
            z_bar += self._levels.gradient(z, [precision_bar, 1.0])
            y_bar = (z_bar + self._outer_gradient(F_bars)) @ guide.anchor.root + self._y
        return np.concatenate([w_bar[steps + 1 - self.model.shape[0] :].ravel(), y_bar], out=out)

    def path(self) -> Floats:  # (N + 1, D)
        return np.stack(self._path[1:], axis=-2)

    def field(self) -> Floats:  # (N + 1, fields * M)
        return self.model.space.synthesise(self.path())

    def _recorded_drifts(self) -> Floats:  # (targets, N, D)
        return np.stack([record.F for record in self._records[1:]], axis=1)

    def _shrinkage(self, moves: Floats) -> Floats:  # (N, D)
        """A' h A, applied to one move for each step after the start."""
        guide, h = self.guide, gains(self.guide, self._steps(self.z)[0])[0].h
        return np.array(
            [guide.transpose(n, h[guide.span(n)] * guide.apply(n, move)) for n, move in enumerate(moves, 1)]
        )

    def position_for(self, other: "Engine", position: Floats) -> Floats:
        """The position that gives the last path, swept from `position`, under another centring. The Jacobian is 1."""
        x, drifts = self.path()[:-1], self._recorded_drifts()
        if other.drift.targets > len(drifts):
            drifts = other.drift.value(slice(None), x, self._by_name(self.z))
        old, new = self._steps(self.z)[0][1], other._steps(self.z)[0][1]
        moves = (new.held_F - old.held_F) * drifts[0]
        if len(drifts) > 1:
            moves += (new.held_F0 - old.held_F0) * drifts[1]
        if len(self.z):
            moves += (new.held_x - old.held_x) * x
        moved, end = position.ravel().copy(), self.size - len(self.z)
        moved[end - moves.size : end] += (old.over_s * (moves - old.pull * self._shrinkage(moves))).ravel()
        return moved

    @np.errstate(all="ignore")
    def position_of(self, path: Floats, z: Floats, spare: Floats) -> Floats:
        """A position that gives this path and these unknowns. What they leave open is taken from `spare`."""
        guide, steps, position = self.guide, self._steps(z)[0], spare.copy()
        found, w = gains(guide, steps)[0], position[: self.size - len(z)].reshape(self.model.shape)
        drifts = self.drift.value(slice(None), path[:-1], self._by_name(z))
        means = steps[1].on_x * path[:-1] + steps[1].on_F * drifts[0] + steps[1].on_F0 * drifts[1:].sum(axis=0)
        means = np.vstack([steps[0].on_x + self._shaped_start(z), means])
        for n, own in enumerate(w, len(path) - len(w)):
            k, rows, mean = steps[min(n, 1)], guide.span(n), means[n]
            r, gamma = guide.rows.b[rows] - guide.apply(n, mean), found.gamma[rows]
            left = path[n] - mean - k.pull * guide.transpose(n, found.g[rows] * r)
            # Along a row that is exact, or nearly so, the path does not tell the noise.
            p = np.where(gamma > 1e-6, guide.apply(n, left) / gamma, guide.apply(n, k.s * own))
            noise = left + k.pull * guide.transpose(n, found.h[rows] * p)
            np.divide(noise, k.s, out=own, where=np.abs(k.s) > 1e-10 * np.abs(path[n]))
        self.whitened(position)[:] = np.linalg.solve(guide.anchor.root, z - guide.anchor.z)
        return position

    @np.errstate(all="ignore")
    def ensemble(self, seeds: Seeds, readout: Readout) -> Ensemble:
        """One independent path for each set of seeds."""
        moments = Moments.empty(self.model.steps + 1, self.model.space.points)
        size = max(1, BATCH_CELLS // moments.mean.size)
        log_weights, readings = [], []
        for start in range(0, len(seeds), size):
            log_weights.append(self.sweep_batch(normals(seeds[start : start + size], self.model.shape)))
            readings.append(readout.of(self.path()))
            inside = readout.admits(readings[-1])
            for log_weight, field in zip(log_weights[-1][inside], self.field()[inside], strict=True):
                moments.add(log_weight, field)
        return Ensemble(np.concatenate(log_weights), np.concatenate(readings), moments)
