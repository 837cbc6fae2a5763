"""The time loop, forwards and backwards."""

import numpy as np

from ..arrays import Floats, Seeds
from ..base import BaseEngine
from ..drift import stretches
from ..guides.gains import gains_adjoint
from ..noise import normals
from ..stepping import Step
from .misfit import Misfit
from .steering import Steering
from .steps import AmplifiedStep, ContinuousStep, GuidedStep, Inputs


class NumpyEngine(BaseEngine):
    """Step n leads to x_n. Step 0 is the start, from a state of ones."""

    def sweep(self, position: Floats, record: bool = False) -> float:
        position = position.ravel()
        self._y, self.z = self.whitened(position), self.free_unknowns(position)
        w = position[: self.size - len(self.z)].reshape(self.model.shape)
        return float(self.sweep_batch(w, record) + self._y @ self._y / 2)

    def _begin(self) -> float:
        """Set up the parts of a sweep for the current unknowns, and return their own terms of log Psi."""
        (table, log_factor), (precision, log_levels) = self._steps(self.z), self._levels(self.z)
        (found, log_jacobian), (start, *later) = self._gains(table), map(Step[Floats]._make, table)
        self._steering = steering = Steering(self.guide, found, self.targets)
        self._misfit, step_type = (
            Misfit(self.likelihood, precision),
            ContinuousStep if self.guide.continuous else GuidedStep,
        )
        amplitude = self._amplitude_at(self.z)
        steps = (AmplifiedStep(k, steering, amplitude) if amplitude else step_type(k, steering) for k in later)
        self._kinds = [GuidedStep(start, steering), *steps]
        # With the unknowns filled in, whatever the path does not change is worked out once, and not in every step.
        self._bound = self._stages(self.z)._replace(drift=self.drift.at(self._by_name(self.z)))
        return self._log_constant + log_factor + log_levels.item() + log_jacobian

    @np.errstate(all="ignore")
    def sweep_batch(self, w: Floats, record: bool = False, shift: Floats | float = 0.0) -> Floats:
        """Sweep many sets of innovations at once: (..., *model.shape) -> (...)."""
        log_weight, x = np.full(w.shape[:-2], self._begin()), np.ones_like(w[..., 0, :])
        steps, stages = self.model.steps, self._bound
        self._path, self._inputs = list[Floats](), list[Inputs]()
        for n in range(steps + 1):
            drifts = stages.value(n - 1, x) if n else (self._shaped_start(self.z) + shift * x)[None]
            inputs = Inputs(x, drifts, w[..., n - steps - 1, :] if steps + 1 - n <= w.shape[-2] else 0 * x)
            x, log_ratio = self._kinds[self.model.kind_before[n]].take(n, inputs)
            log_weight += log_ratio + self._misfit.log_likelihood(n, x)
            self._path.append(x)
            if record:
                self._inputs.append(inputs)
        if self._term:
            log_weight += self._term.value(self.path()[..., self._term.steps, :], self.z)
        return np.where(np.isfinite(log_weight + np.vecdot(x, x)), log_weight, -np.inf)

    def sweep_shifted(self, shifts: Floats, positions: Floats) -> tuple[Floats, Floats]:
        return self.sweep_batch(positions.reshape(-1, *self.model.shape), shift=shifts), self.path()

    @np.errstate(all="ignore")
    def gradient(self, out: Floats | None = None) -> Floats:
        """Take the adjoint of each line of the sweep, last line first."""
        steps, z, stages, D = self.model.steps, self.z, self._bound, self.model.space.size
        x_bar, w_bar, z_bar, F_bars = np.zeros(D), np.zeros((steps + 1, D)), np.zeros(len(z)), list[Floats]()
        via_amplitude = [kind.unknown_bars for kind in self._kinds if isinstance(kind, AmplifiedStep)]
        for bar in (self._misfit.precision_bar, *via_amplitude, *(row for kind in self._kinds for row in kind.k_bar)):
            bar[:] = 0
        tables_bar = np.zeros_like(stages.flows[0].tables) if self._linear and self._linear.has_unknowns else None
        path_bar = np.zeros((steps + 1, D))
        if self._term:
            path_bar[self._term.steps], z_bar = self._term.gradient()
        for n, inputs in reversed(list(enumerate(self._inputs))):
            x_bar += path_bar[n] + self._misfit.adjoint(n)
            kind = self._kinds[self.model.kind_before[n]]
            x_bar, drift_bars, w_bar[n] = kind.adjoint(n, inputs, x_bar)
            if n:
                via_F, stage_bars = stages.adjoint(n - 1, inputs.x, drift_bars, kind.k_bar.scheme, tables_bar)
                x_bar += via_F
            F_bars += [bars[0] for bars in stage_bars[::-1]] if n else [drift_bars[0]]
        for bars in via_amplitude:
            z_bar[: len(bars)] += bars
        if tables_bar is not None:
            z_bar += self._flow_gradient(tables_bar)
        if len(z):
            by_row = np.array(F_bars[::-1])
            z_bar = self._whitened_bar(z_bar + self._outer_gradient(by_row) + self._drift_gradient(by_row[1:]))
        return np.concatenate([w_bar[steps + 1 - self.model.shape[0] :].ravel(), z_bar], out=out)

    def _drift_gradient(self, F_bars: Floats) -> Floats:  # (rows, D) -> (P,)
        """Return the gradient in z through the formulas of F, for all steps at once."""
        drift, unknowns, z_bar = self._drifts[0], self._by_name(self.z), np.zeros(len(self.z))
        states = self._bound.states(self.path()[:-1])
        for rows in stretches(len(states), len(drift.space.basis.weights)):
            bars = drift.adjoint(rows, states[rows], F_bars[None, rows], unknowns)[1]
            z_bar[: len(unknowns)] += [bars.get(name, 0.0) for name in unknowns]
        return z_bar

    def _whitened_bar(self, z_bar: Floats) -> Floats:
        """Add what the unknowns do through the gains, the coefficients and the noise of the data."""
        steering, bars = self._steering, [kind.k_bar for kind in self._kinds]
        r, p = (np.concatenate(list(by_step.values())) for by_step in (steering.r, steering.p))
        gains_adjoint(self.guide, steering.gains, r, p, steering.q_bar, bars[:2])
        # The formulas have a row for each kind, so what is there only once counts in the first row alone.
        once = np.eye(len(bars) - 1, 1)
        z_bar += self._formulas.gradient(self.z, [*(once * row for row in bars[0]), *np.swapaxes(bars[1:], 0, 1), once])
        z_bar += self._levels.gradient(self.z, [self._misfit.precision_bar, 1.0])
        return z_bar @ self.frame.root + self._y

    def targets_gradient(self) -> Floats:
        return np.asarray(self._steering.gains.g * self._steering.q_bar)

    def path(self) -> Floats:
        return np.stack(self._path, axis=-2)

    def _recorded_drifts(self) -> Floats:
        return np.stack([inputs.drifts for inputs in self._inputs[1:]], axis=1)

    def _shrinkage(self, moves: Floats) -> Floats:
        guide, h = self.guide, self._gains(self._steps(self.z)[0])[0].h
        return np.array(
            [guide.transpose(n, h[guide.span(n)] * guide.apply(n, move)) for n, move in enumerate(moves, 1)]
        )

    def _swept(self, seeds: Seeds) -> tuple[Floats, Floats]:
        return self.sweep_batch(normals(seeds, self.model.shape)), self.path()
