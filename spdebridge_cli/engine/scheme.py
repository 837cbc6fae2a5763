"""The time step, x_{n+1} = E x_n + Phi F + s w_n.

Under a first-order scheme F is the drift at (t_n, x_n). The second-order scheme (Cox and Matthews, 2002) first predicts
p = E x_n + Phi F(t_n, x_n), and then takes for F a weighted mean of the drifts at (t_n, x_n) and at (t_{n+1}, p).
E and Phi are diagonal, unless a linear part is stepped exactly; see `flow.py`.
"""

import math
from collections.abc import Mapping
from itertools import repeat
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .arrays import Floats, Indices
from .drift import Drift, Steps, stretches
from .flow import Flow
from .formulas.algebra import minus, over, plus, times, where
from .formulas.expression import Expression, call, evaluate

Value = TypeVar("Value")
STAGES = {"semi-implicit": 1, "exponential": 1, "second-order": 2}  # evaluations of the drift in a step


class Coefficients(NamedTuple, Generic[Value]):
    E: Value
    Phi: Value
    s: Value
    late: Value  # the weight of the drift at the prediction


def _relative_growth(z: Expression) -> Expression:
    """Return (exp(z) - 1) / z, by its series where the quotient or its slope would lose digits."""
    series = plus(1.0, times(z, plus(1 / 2, times(z, plus(1 / 6, times(z, 1 / 24))))))
    return where(call("less", call("abs", z), 1e-4), series, over(call("expm1", z), z))


def _late_weight(z: Expression) -> Expression:
    """Return the weight that makes the step exact for a drift that is linear in time."""
    series = plus(0.5, times(z, plus(-1 / 12, times(z, z, 1 / 720))))
    return where(call("less", call("abs", z), 1e-2), series, minus(over(1.0, z), over(1.0, call("expm1", z))))


def scheme_formulas(scheme: str, a: Expression, q: Expression, dt: Expression) -> Coefficients[Expression]:
    if scheme == "semi-implicit":
        divisor = plus(1.0, times(a, dt))
        E = where(call("less", 0.0, divisor), over(1.0, divisor), math.nan)  # a mode may not outgrow the step
        return Coefficients(E, times(dt, E), times(call("sqrt", times(q, dt)), E), 0.0)
    variance, z = times(q, dt, _relative_growth(times(times(-2.0, dt), a))), times(times(-1.0, dt), a)
    late = _late_weight(z) if STAGES[scheme] == 2 else 0.0
    return Coefficients(call("exp", z), times(dt, _relative_growth(z)), call("sqrt", variance), late)


def coefficients(scheme: str, a: Floats, q: Floats, dt: Floats | float) -> Coefficients[Floats]:
    return Coefficients(*(evaluate(formula, a=a, q=q, dt=dt) for formula in scheme_formulas(scheme, "a", "q", "dt")))


class Stages(NamedTuple):
    """The drift over step n, from x, such that the step's mean is E x + Phi F. A second target shares the prediction.

    Where a linear part is stepped exactly, F is that whole mean, so that E is 0 and Phi is 1.
    """

    drift: Drift
    k: Coefficients[Floats]  # each (kinds, D)
    kind: Indices  # (N,): of each step
    unknowns: Mapping[str, float] = {}
    flows: tuple[Flow, ...] = ()  # for each target

    def at(self, n: Steps) -> Coefficients[Floats]:
        kind = self.kind[n] if len(self.k.E) > 1 else 0
        return Coefficients._make(table[kind] for table in self.k)

    def mean(self, n: Steps, x: Floats) -> Floats:  # (..., D)
        k = self.at(n)
        return np.asarray(k.E * x + k.Phi * self.value(n, x)[0])

    def _first(self, n: Steps, x: Floats) -> tuple[Floats, Floats]:
        """Return the drift at the start of the step, and the prediction."""
        first, k = self.drift.value(self.drift.rows(n, 0), x, self.unknowns), self.at(n)
        if self.flows:
            return first, self.flows[0].step(n, x, first[0], 0 * x) if self.drift.reads else x
        return first, k.E * x + k.Phi * first[0]

    def _change(self, n: Steps, first: Floats, predicted: Floats) -> Floats:
        return self.drift.value(self.drift.rows(n, 1), predicted, self.unknowns) - first

    @np.errstate(all="ignore")
    def value(self, n: Steps, x: Floats) -> Floats:  # (targets, ..., D)
        if self.drift.stages == 1:
            return self.drift.value(n, x, self.unknowns)
        first, predicted = self._first(n, x)
        change = self._change(n, first, predicted)
        if self.flows:
            return np.array([flow.step(n, x, *pair) for flow, *pair in zip(self.flows, first, change, strict=False)])
        return np.asarray(first + self.at(n).late * change)

    @np.errstate(all="ignore")
    def states(self, x: Floats) -> Floats:  # (..., N, D) -> (..., stages * N, D)
        """Return the states at which the drift is evaluated, one for each of its rows."""
        if self.drift.stages == 1:
            return x
        cells_per_step = math.prod(x.shape[:-2]) * len(self.drift.space.basis.weights)
        predicted = [self._first(n, x[..., n, :])[1] for n in stretches(x.shape[-2], cells_per_step)]
        return np.stack([x, np.concatenate(predicted, axis=-2)], axis=-2).reshape(*x.shape[:-2], -1, x.shape[-1])

    @np.errstate(all="ignore")
    def adjoint(
        self,
        n: Steps,
        x: Floats,
        F_bar: Floats,
        k_bar: Coefficients[Floats] | None = None,
        tables_bar: Floats | None = None,
    ) -> tuple[Floats, list[Floats]]:
        """Return the gradient in x, and that in the drift of each stage.

        For a single step, that in its coefficients is added to `k_bar`, and that in the flow's tables to `tables_bar`.
        """
        drift, k = self.drift, self.at(n)
        if drift.stages == 1:
            return drift.adjoint(n, x, F_bar, self.unknowns)[0], [F_bar]
        first, predicted = self._first(n, x)
        x_bar, first_bar, late_bar = np.zeros(F_bar.shape[1:]), F_bar, k.late * F_bar
        if self.flows:
            x_bars, first_bar, late_bar = map(
                np.array, zip(*map(Flow.step_adjoint, self.flows, repeat(n), F_bar), strict=True)
            )
            x_bar += x_bars.sum(axis=0)
        predicted_bar = drift.adjoint(drift.rows(n, 1), predicted, late_bar, self.unknowns)[0]
        first_bar = first_bar - late_bar
        via_x, via_F = k.E * predicted_bar, k.Phi * predicted_bar
        if self.flows and drift.reads:
            via_x, via_F, _ = self.flows[0].step_adjoint(n, predicted_bar)
        first_bar[0] += via_F
        via_drift = drift.adjoint(drift.rows(n, 0), x, first_bar, self.unknowns)[0]
        if tables_bar is not None:
            assert isinstance(n, int)
            self.flows[0].add_tables_bar(n, x, first[0], self._change(n, first, predicted)[0], F_bar[0], tables_bar)
            self.flows[0].add_tables_bar(n, x, first[0], 0 * x, predicted_bar, tables_bar)
        elif k_bar and not self.flows:
            k_bar.E[:] += predicted_bar * x
            k_bar.Phi[:] += predicted_bar * first[0]
            k_bar.late[:] += (F_bar * self._change(n, first, predicted)).sum(axis=0)
        return x_bar + via_drift + via_x, [first_bar, late_bar]
