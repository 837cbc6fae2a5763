"""The compiled back end: lays the tables out for the kernels, and calls them."""

import math
from collections.abc import Callable

import numpy as np

from ..arrays import Floats, Seeds
from ..base import BaseEngine
from ..guides.guide import Frame, Guide
from ..likelihood import Likelihood
from ..model import Model
from ..moments import Moments
from ..pointwise import PointwiseTerm
from ..positions import Moves
from ..priors import NO_UNKNOWNS, Unknowns
from ..readout import Ensemble, Readout
from ..stepping import Step
from . import innovations, sweeps
from .amplitude import plan_amplitude
from .dependent import CompiledDependent, adjoint_tape, forward_tape
from .drift import DriftPlan, Planner, reads_points, shared_transform
from .flow import plan_flow
from .jit import bound
from .misfit import plan_misfit
from .pointwise import CompiledTerm
from .simd import interleaved, padded, zeros
from .steering import Q_BAR, B, G, plan_steering, shrinkage


def _stacked(z: Floats, matrix: Floats) -> Floats:
    return np.ascontiguousarray(np.vstack([z, matrix]))


def _checked(w: Floats, size: int) -> Floats:
    if w.size != size or w.dtype != np.float64 or not w.flags.c_contiguous:
        raise ValueError(f"the kernels need a contiguous float64 array of size {size}")
    return w if w.ndim == 1 else w.ravel()


class CompiledMoves(Moves):
    def normals(self, seeds: Seeds) -> Floats:
        out = np.empty(self.size)
        innovations.mix_normals(seeds, 0.0, out, 1.0, out)
        return out

    def perturb(self, w: Floats, beta: float, seeds: Seeds) -> Floats:
        out = np.empty(self.size)
        innovations.mix_normals(seeds, math.sqrt(1 - beta**2), _checked(w, self.size), beta, out)
        return out

    def kick_and_move(self, position: Floats, velocity: Floats, force: Floats, kick: float, time: float) -> None:
        w, v, force = (_checked(array, self.size) for array in (position, velocity, force))
        innovations.kick_and_move(w, v, force, kick, time, self.innovations)


class CompiledEngine(BaseEngine):
    term_type, moves_type, dependent_type = CompiledTerm, CompiledMoves, CompiledDependent

    def __init__(
        self,
        model: Model,
        guide: Guide,
        likelihood: Likelihood | None = None,
        prior: Unknowns = NO_UNKNOWNS,
        frame: Frame | None = None,
    ) -> None:
        super().__init__(model, guide, likelihood, prior, frame)
        self._plain = shared_transform(model.drift)
        self._planners: dict[int, Planner] = {}  # by the number of targets; these three are shared with all variants
        self._adjoints: dict[int, DriftPlan] = {}
        self._reads: dict[tuple[int, ...], Floats] = {}
        self._steering, self.target_of_row = plan_steering(guide, self._gains(self._guide_steps[0])[0])
        self.targets = self._steering.by_row[B]
        guide_flows = guide.affine.stages.flows
        self._flow = plan_flow(self._flow_at(self.z), guide_flows[0] if guide_flows else None, model.space.size)
        self._data = plan_misfit(self.likelihood, model.steps)
        self._amplified = plan_amplitude(self._amplitude, self.prior.free, model.steps) if self._amplitude else None
        self._outer = bool(self._shapes or self._kernels)
        N, D = model.steps, model.space.size
        stages, targets = model.drift.stages, 2 if self._has_F0 else 1
        self._trace = sweeps.Trace(
            path=zeros(N + 2, 1, D),
            reads=zeros(0, 0, 0, 0),
            F=zeros(N + 1, targets, 1, D),
            change=zeros(N + 1 if stages == 2 else 1, targets, 1, D),
            push=zeros(N + 1, D),
            F_bar=zeros(stages * N + 1 if self._outer else 1, 2, 1, D),
            z=np.zeros((2, len(self.z))),
            bars=interleaved(np.zeros((len(self._guide_steps[0]), len(Step._fields), D if self.prior else 0))),
            scratch=zeros(7, 1, D),
            path_bar=zeros(N + 1 if self._term else 0, D),
        )
        self._trace.path[0, 0, :D] = 1
        self._path = self._trace.path[1:, 0, :D]
        self.z = self._trace.z[0]  # a view, which each sweep fills
        self.z[:] = guide.approximation.z

    def _vary(self, centring: Floats | float, strength: float) -> None:
        super()._vary(centring, strength)
        self._laid_out: tuple[sweeps.Tables, sweeps.UnknownTapes] | None = None
        self._sweep: Callable[..., float] | None = None
        self._gradient: Callable[..., None] | None = None

    @property
    def _planner(self) -> Planner:
        if self.drift.targets not in self._planners:
            self._planners[self.drift.targets] = Planner(self.drift, self.prior.free, self._plain)
        return self._planners[self.drift.targets]

    @property
    def _whole_trace(self) -> sweeps.Trace:
        """Return the trace with room for the reads of this drift."""
        shape = len(self._planner.forward.reads), *self._planner.layout.shape
        if shape not in self._reads:
            self._reads[shape] = zeros(self.drift.stages * self.model.steps + 1, *shape)
        return self._trace._replace(reads=self._reads[shape])

    def _tables(self) -> tuple[sweeps.Tables, sweeps.UnknownTapes]:
        if self._laid_out is None:
            model, approximation, D = self.model, self.guide.approximation, self.model.space.size
            varies, levels = bool(self.prior), len(self.likelihood.count)
            tapes = forward_tape(self._formulas, D, varies), forward_tape(self._levels, levels, varies)
            (coefficients, log_factor), (precision, log_levels) = self._guide_steps, self._levels(approximation.z)
            rows = sweeps.ON_F0 if self.drift.targets == 1 else sweeps.HELD_X
            rows = (
                sweeps.ROWS
                if self.prior or model.amplitude or self.guide.continuous or self.drift.stages == 2
                else rows
            )
            steps, precision = interleaved(coefficients[:, :rows]), padded(precision)
            self._constant = log_factor + log_levels.item()
            if self.prior:
                precision, self._constant = tapes[1].rows[0, 0], 0.0
            flags = (
                D,
                model.initial_noise is not None,
                self.guide.continuous,
                self.drift.targets,
                len(self._planner.drift.reads),
            )
            kinds = np.append(model.kind_before, 0)
            tables = sweeps.Tables(
                steps, kinds, self._flow, precision, self._steering, self._data, *flags, self.drift.stages
            )
            self._laid_out = tables, sweeps.UnknownTapes(_stacked(self.frame.centre, self.frame.root.T), *tapes)
        return self._laid_out

    def _blank(self) -> Floats:
        return np.empty(self.size)

    def targets_gradient(self) -> Floats:
        return np.asarray(self._steering.by_row[G] * self._steering.by_row[Q_BAR])

    @np.errstate(all="ignore")
    def _prepare_outer(self, z: Floats) -> None:
        self._trace.F[0, 0, 0, : self.model.space.size] = self._shaped_start(z)
        self._planner.renew_kernels(self._planner.forward, self._by_name(z))

    def _bound_sweep(self) -> Callable[..., float]:
        if self._sweep is None:
            fixed = self._planner.forward, self._amplified, *self._tables(), self._whole_trace
            self._sweep = bound(sweeps.sweep, *fixed, rest=(self._blank(), True, True))
        return self._sweep

    def sweep_shifted(self, shifts: Floats, positions: Floats) -> tuple[Floats, Floats]:
        sweep, D = self._bound_sweep(), self.model.space.size
        shift, path = self._trace.F[0, 0, 0, :D], self._path
        log_weights, paths = np.empty(len(shifts)), np.empty((len(shifts), *path.shape))
        for i, position in enumerate(positions):
            shift[:] = shifts[i]
            log_weights[i], paths[i] = sweep(_checked(position, self.size), False, False), path
        shift[:] = 0
        log_weights += self._constant + self._log_constant
        if self._term:  # numpy takes all paths at once
            log_weights += PointwiseTerm(self._term.pointwise).value(paths[:, self._term.steps], self.z)
        return np.where(np.isfinite(log_weights), log_weights, -np.inf), paths

    def sweep(self, position: Floats, record: bool = False) -> float:
        self._position = position = _checked(position, self.size)
        sweep = self._sweep or self._bound_sweep()
        if self._outer:
            self._prepare_outer(self.free_unknowns(position))
        if len(self._flow.bars) and (flow := self._flow_at(self.free_unknowns(position))):
            self._flow.tables[0] = flow.tables
        log_weight = sweep(position, record, False) + self._constant + self._log_constant
        if self._term is None:
            return log_weight
        log_weight += self._term.value(self._path[self._term.steps], self.z)
        return log_weight if math.isfinite(log_weight) else -math.inf

    def bound_gradient(self) -> Callable[..., None]:
        if self.drift.targets not in self._adjoints:
            self._adjoints[self.drift.targets] = self._planner.adjoint()
        tables, whitening = self._tables()[0], _stacked(*self.frame)
        tapes = adjoint_tape(self._formulas, tables.size), adjoint_tape(self._levels, len(self.likelihood.count))
        fixed = (
            self._adjoints[self.drift.targets],
            self._amplified,
            tables,
            sweeps.UnknownTapes(whitening, *tapes),
            self._whole_trace,
        )
        return bound(sweeps.gradient, *fixed, rest=(self._blank(), self._blank()))

    def gradient(self, out: Floats | None = None) -> Floats:
        out = self._blank() if out is None else _checked(out, self.size)
        self._gradient = self._gradient or self.bound_gradient()
        if self._kernels:
            self._planner.renew_kernels(self._adjoints[self.drift.targets], self._by_name(self.z))
        if self._term:
            self._trace.path_bar[self._term.steps, : self.model.space.size], self._trace.z[1] = self._term.gradient()
        else:
            self._trace.z[1] = 0
        self._gradient(self._position, out)
        if self._outer:
            F_bars = self._trace.F_bar[:, 0, 0, : self.model.space.size]
            self.whitened(out)[:] += self._outer_gradient(F_bars) @ self.frame.root
        if len(self._flow.bars):
            self.whitened(out)[:] += self._flow_gradient(self._flow.bars) @ self.frame.root
        return out

    def path(self) -> Floats:
        return self._path.copy()

    def _recorded_drifts(self) -> Floats:
        return self._trace.F[1:, : self.drift.targets, 0, : self.model.space.size].swapaxes(0, 1)

    def _shrinkage(self, moves: Floats) -> Floats:
        entries, out = self.guide.affine.entries, np.zeros_like(moves)
        steered = zeros(len(moves), len(entries))
        shrinkage(self._steering, padded(self.guide.steered(moves)), steered)
        out[:, entries] = steered[:, : len(entries)]
        return out

    def _swept(self, seeds: Seeds) -> tuple[Floats, Floats]:
        log_weights, paths = zip(*((self.sweep(self.normals(state)), self.path()) for state in seeds), strict=True)
        return np.array(log_weights), np.array(paths)

    def ensemble(self, seeds: Seeds, readout: Readout) -> Ensemble:
        if self._term or not reads_points(self.model.basis):  # the kernel would weigh the moments without that term
            return super().ensemble(seeds, readout)
        space, layout, planner = self.model.space, self._planner.layout, self._planner
        log_weight, readings = np.empty(len(seeds)), np.empty((len(seeds), *readout.low.shape))
        moments = zeros(2, self.model.steps + 1, len(space.fields), math.prod(layout.shape))
        fixed = (
            planner.forward,
            self._amplified,
            *self._tables(),
            self._whole_trace,
            seeds,
            readout._replace(rows=padded(readout.rows)),
        )
        log_total = sweeps.ensemble(
            *fixed, planner.field_rows, self._blank(), (log_weight, readings, moments[0], moments[1])
        )
        mean, variance = moments[..., layout.slot_of_point[: space.basis.points]].reshape(2, -1, space.points)
        constant = self._constant + self._log_constant
        return Ensemble(log_weight + constant, readings, Moments(log_total + constant, mean, variance))
