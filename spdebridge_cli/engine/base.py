"""What both back ends do in numpy, since it happens once for a sweep and not in every step."""

import copy
import math
from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from .amplitude import Amplitude
from .arrays import Floats, Seeds
from .flow import Flow
from .formulas.algebra import over, plus
from .formulas.derivative import Dependent
from .formulas.expression import evaluate, substitute, variables
from .guides.gains import Gains, gains
from .guides.guide import Frame, Guide
from .likelihood import Likelihood, no_likelihood
from .model import Model
from .moments import Moments
from .pointwise import PointwiseTerm
from .positions import Moves, Positioned
from .priors import NO_UNKNOWNS, Unknowns
from .readout import Ensemble, Readout
from .scheme import Stages
from .stepping import Step, step_formulas

BATCH_CELLS = 2**21  # steps times points of the paths that are swept together


class BaseEngine(Positioned, ABC):
    """See `protocol.Engine`. Without a likelihood, the weight has no term for noisy data."""

    term_type, moves_type, dependent_type = PointwiseTerm, Moves, Dependent

    def __init__(
        self,
        model: Model,
        guide: Guide,
        likelihood: Likelihood | None = None,
        prior: Unknowns = NO_UNKNOWNS,
        frame: Frame | None = None,
    ) -> None:
        super().__init__(math.prod(model.shape), frame or guide.frame, self.moves_type)
        self.model, self.guide, self.prior = model, guide, prior
        self.likelihood = likelihood = likelihood or no_likelihood(model.space.size)
        self._term = self.term_type(likelihood.pointwise) if likelihood.pointwise else None
        formulas, free = prior.formulas, prior.free
        alone = model.drift.substituted(formulas)
        self._drifts = alone, alone.beside(guide.affine.drift)
        self._amplitude = model.amplitude and model.amplitude.substituted(formulas)
        levels = over(1.0, likelihood.variance), likelihood.log_factor
        precision, log_factor = (substitute(formula, formulas) for formula in levels)
        self._levels = Dependent(free, [precision], [log_factor])
        self._shapes = [(shape, Dependent(free, [substitute(shape.formula, formulas)])) for shape in model.shapes]
        kernels = {i: term.kernel for i, term in enumerate(alone.terms) if term.kernel}
        self._kernels = [(i, k, Dependent(free, [k.formula])) for i, k in kernels.items() if variables(k.formula)]
        self._linear = model.linear and model.linear.substituted(formulas, self.dependent_type)
        self._flows: list[tuple[Floats, Flow]] = []  # shared with the engine's variants
        self.z = guide.approximation.z
        self.targets, self.target_of_row = guide.rows.b.copy(), np.arange(len(guide.rows.b))
        self._vary(0.0, 1.0)

    @abstractmethod
    def path(self) -> Floats: ...

    @abstractmethod
    def _recorded_drifts(self) -> Floats:  # (targets, N, D)
        ...

    @abstractmethod
    def _shrinkage(self, moves: Floats) -> Floats:  # (N, D)
        """Apply A' h A to one move for each step after the start."""

    @abstractmethod
    def _swept(self, seeds: Seeds) -> tuple[Floats, Floats]:  # (paths,), (paths, N + 1, D)
        """Return the log weights and the paths."""

    def _vary(self, centring: Floats | float, strength: float) -> None:
        steps, log_factor = step_formulas(self.model, self.prior, self.guide, centring, strength)
        arrays = [*steps[0], *steps[1]]
        self._formulas = Dependent(self.prior.needed_by(arrays), arrays, [plus(log_factor, self.prior.log_density)])
        self.drift = self._drifts[self._has_F0 and steps[1].on_F0 != 0]
        self._guide_steps = self._steps_at(self.guide.approximation.z)

    @property
    def _has_F0(self) -> bool:
        return bool(self.guide.affine.drift.terms or self.guide.affine.stages.flows)

    def varied(self, centring: Floats | float, strength: float = 1.0) -> Self:
        other = copy.copy(self)
        other._vary(centring, strength)
        return other

    def retarget(self, guide: Guide) -> None:
        self.guide, self.targets[self.target_of_row] = guide, guide.rows.b

    def targets_for(self, shifts: Floats) -> Floats:  # (count, innovations) -> (count, targets)
        moves = np.zeros((len(shifts), len(self.targets)))
        moves[:, self.target_of_row] = self.guide.targets_for(shifts.reshape(len(shifts), *self.model.shape))
        return moves

    @property
    def _log_constant(self) -> float:
        """Return the part of log Psi that depends on no position."""
        return self.guide.log_constant + self.likelihood.log_constant

    def _steps_at(self, z: Floats) -> tuple[Floats, float]:  # (1 + kinds, fields of a Step, D)
        """Return the coefficients of the start and of each kind of step, and their term of log Psi."""
        *arrays, log_factor = self._formulas(z)
        table = np.empty((1 + len(self.model.kinds.lengths), len(Step._fields), self.model.space.size))
        for i in range(len(Step._fields)):
            table[:1, i], table[1:, i] = arrays[i], arrays[len(Step._fields) + i]
        return table, log_factor.item()

    def _steps(self, z: Floats) -> tuple[Floats, float]:
        return self._steps_at(z) if len(z) else self._guide_steps

    def _later(self, z: Floats) -> Step[Floats]:  # each (kinds, D)
        return Step._make(self._steps(z)[0][1:].swapaxes(0, 1))

    def _by_step(self, z: Floats) -> Step[Floats]:  # each (N, D), or (1, D) if all steps are alike
        later = self._later(z)
        return later if len(later.s) == 1 else Step._make(table[self.model.kinds.of_step] for table in later)

    def _gains(self, table: Floats) -> tuple[Gains, float]:
        return gains(self.guide, [*map(Step._make, table[:2])])

    def _by_name(self, z: Floats) -> dict[str, float]:
        return dict(zip(self.prior.free, z, strict=False))

    def _flow_at(self, z: Floats) -> Flow | None:
        """Return the flow of the exact linear part, if there is one. The last is kept, since it is expensive."""
        if self._linear and (
            not self._flows or (self._linear.has_unknowns and not np.array_equal(z, self._flows[0][0]))
        ):
            self._flows[:] = [(z.copy(), Flow(self._linear, self.model.kinds, self._by_name(z)))]
        return self._flows[0][1] if self._flows else None

    def _flow_gradient(self, tables_bar: Floats) -> Floats:  # (P,)
        """Return the gradient in z through the last flow."""
        found = self._flows[0][1].gradient(tables_bar)
        return np.append(
            [found.get(name, 0.0) for name in self.prior.free], np.zeros(len(self.z) - len(self.prior.free))
        )

    def _stages(self, z: Floats) -> Stages:
        flows = (flow, *self.guide.affine.stages.flows) if (flow := self._flow_at(z)) else ()
        return Stages(self.drift, self._later(z).scheme, self.model.kinds.of_step, self._by_name(z), flows)

    def _amplitude_at(self, z: Floats) -> Amplitude | None:
        if self._amplitude is None:
            return None
        return Amplitude(self._amplitude, self._later(z).c, self.model.kinds.of_step, self._by_name(z))

    def _shaped_start(self, z: Floats) -> Floats:
        space = self.model.space
        return sum((shape.project(space, formula(z)[0]) for shape, formula in self._shapes), np.zeros(space.size))

    def _outer_gradient(self, F_bars: Floats) -> Floats:  # (1 + rows, D) -> (P,)
        """Return the gradient in z through the initial shapes and the couplings' kernels."""
        space, z, every = self.model.space, self.z, slice(None)
        z_bar = np.zeros(len(z))
        for shape, formula in self._shapes:
            z_bar += formula.gradient(z, [shape.transpose(space, F_bars[0])])
        if self._kernels:
            values = self.drift.program(
                self.drift.read(self._stages(z).states(self.path()[:-1])) | self._by_name(z), every
            )
            for i, kernel, formula in self._kernels:
                bars = self.drift.terms[i].port.read(space, F_bars[1:])
                z_bar += formula.gradient(z, [kernel.gradient(bars, np.broadcast_to(values[i], bars.shape))])
        return z_bar

    def log_jacobian(self, z: Floats) -> float:
        steps, log_factor = self._steps(z)
        log_prior = evaluate(self.prior.log_density, False, **self._by_name(z)).item()
        return float(self._gains(steps)[1] + log_factor - log_prior)

    def position_for(self, other: Self, position: Floats) -> Floats:
        x, drifts = self.path()[:-1], self._recorded_drifts()
        if other.drift.targets > len(drifts):
            drifts = other._stages(self.z).value(slice(None), x)
        old, new = self._by_step(self.z), other._by_step(self.z)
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
        guide, table, position, later = self.guide, self._steps(z)[0], spare.copy(), self._by_step(z)
        found, w = self._gains(table)[0], position[: self.size - len(z)].reshape(self.model.shape)
        drifts, steps = self._stages(z).value(slice(None), path[:-1]), [*map(Step[Floats]._make, table)]
        means = later.on_x * path[:-1] + later.on_F * drifts[0] + later.on_F0 * drifts[1:].sum(axis=0)
        means = np.vstack([steps[0].on_x + self._shaped_start(z), means])
        pushes, b = path - means, self.targets[self.target_of_row]
        if amplitude := self._amplitude_at(z):
            s = np.broadcast_to(later.s, pushes[1:].shape)
            pushes[1:] = s * amplitude.innovations(path[:-1], pushes[1:], s, w[-self.model.steps :])
        for n, w_n in enumerate(w, len(path) - len(w)):
            k, rows, mean = steps[self.model.kind_before[n]], guide.span(n), means[n]
            r, gamma = b[rows] - guide.apply(n, mean), found.gamma[rows]
            left = pushes[n] - k.pull * guide.transpose(n, found.g[rows] * r, True)
            # Along a row that is exact, or nearly so, the path does not tell the noise.
            p = np.where(gamma > 1e-6, guide.apply(n, left, True) / gamma, guide.apply(n, k.s * w_n, True))
            noise = left + k.pull * guide.transpose(n, found.h[rows] * p, True)
            np.divide(noise, k.s, out=w_n, where=np.abs(k.s) > (0 if amplitude and n else 1e-10) * np.abs(path[n]))
        self.whitened(position)[:] = self.whitened_of(z)
        return position

    @np.errstate(all="ignore")
    def ensemble(self, seeds: Seeds, readout: Readout) -> Ensemble:
        moments = Moments.empty(self.model.steps + 1, self.model.space.points)
        size = max(1, BATCH_CELLS // moments.mean.size)
        log_weights, readings = [], []
        for start in range(0, len(seeds), size):
            found, paths = self._swept(seeds[start : start + size])
            log_weights.append(found)
            readings.append(readout.of(paths))
            inside = readout.admits(readings[-1])
            fields = self.model.space.synthesise(paths[inside])
            for log_weight, field in zip(found[inside], fields, strict=True):
                moments.add(log_weight, field)
        return Ensemble(np.concatenate(log_weights), np.concatenate(readings), moments)
