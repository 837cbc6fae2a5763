"""One step of a sweep, put together from its mean, its steering and its weight; and the same step in the paper."""

from typing import NamedTuple

import numpy as np

from ..amplitude import Amplitude
from ..arrays import Floats
from ..stepping import Step
from .mean import mean_adjoint, mean_and_held
from .steering import Steering
from .weight import log_ratio, log_ratio_adjoint


class Inputs(NamedTuple):
    """What a step reads, or the bars of that."""

    x: Floats
    drifts: Floats  # (targets, ..., D)
    w: Floats


class GuidedStep:
    def __init__(self, k: Step[Floats], steering: Steering) -> None:
        self.k, self.steering = k, steering
        self.k_bar: Step[Floats] = Step._make(np.zeros_like(k))
        self._pushes: dict[int, Floats] = {}

    def take(self, n: int, inputs: Inputs) -> tuple[Floats, Floats]:
        """Return the next state, and the step's term of log Psi."""
        k, (x, drifts, w) = self.k, inputs
        mean, held = mean_and_held(k, x, drifts)
        direction, log_discarded = self.steering.direction(n, mean, k.s * w)
        push = self._pushes[n] = k.pull * direction - held
        return mean + k.s * w + k.pull * direction, log_ratio(k, w, push) + log_discarded

    def adjoint(self, n: int, inputs: Inputs, next_bar: Floats) -> Inputs:
        return self._from_both(n, inputs, next_bar, next_bar)

    def _from_both(self, n: int, inputs: Inputs, mean_bar: Floats, noise_bar: Floats) -> Inputs:
        """Go back from the bars of the two things that the step adds up: its mean, and its noise with the pull."""
        k, (x, drifts, w) = self.k, inputs
        w_bar, push_bar = log_ratio_adjoint(k, w, self._pushes[n], self.k_bar)
        via_r, via_p = self.steering.adjoint(n, k.pull * (noise_bar + push_bar))
        mean_bar, noise_bar = mean_bar + via_r, noise_bar + via_p
        self.k_bar.s[:] += noise_bar * w
        return Inputs(*mean_adjoint(k, x, drifts, mean_bar, -push_bar, self.k_bar), w_bar + k.s * noise_bar)


class AmplifiedStep(GuidedStep):
    """The guide steers the noise, and the amplitude then acts on that. Nothing is held back."""

    def __init__(self, k: Step[Floats], steering: Steering, amplitude: Amplitude) -> None:
        super().__init__(k, steering)
        self.amplitude, self.unknown_bars = amplitude, np.zeros(len(amplitude.unknowns))

    def take(self, n: int, inputs: Inputs) -> tuple[Floats, Floats]:
        k, (x, drifts, w), log_weight = self.k, inputs, super().take(n, inputs)[1]
        return mean_and_held(k, x, drifts)[0] + self.amplitude.value(n - 1, x, k.s * w + self._pushes[n]), log_weight

    def adjoint(self, n: int, inputs: Inputs, next_bar: Floats) -> Inputs:
        k, x, noise = self.k, inputs.x, self.k.s * inputs.w + self._pushes[n]
        x_bar, noise_bar, unknown_bars = self.amplitude.adjoint(n - 1, x, noise, next_bar)
        self.unknown_bars += [unknown_bars.get(name, 0.0) for name in self.amplitude.unknowns]
        self.k_bar.c[:] += (next_bar * self.amplitude.value(n - 1, x, noise) - noise_bar * noise) / k.c
        bars = self._from_both(n, inputs, next_bar, noise_bar)
        return bars._replace(x=bars.x + x_bar)


class ContinuousStep(GuidedStep):
    """The guided SPDE as the paper prints it, with a left Riemann sum for the weight. It takes no unknowns."""

    def _residuals(self, n: int, inputs: Inputs) -> tuple[Floats, Floats]:
        k, guide = self.k, self.steering.guide
        r = guide.rows.b[guide.span(n)] - guide.apply(n, k.paper_x * inputs.x)
        return r, guide.apply(n, k.paper_F * inputs.drifts[0])

    def take(self, n: int, inputs: Inputs) -> tuple[Floats, Floats]:
        k, (x, drifts, w), (r, p) = self.k, inputs, self._residuals(n, inputs)
        mean, _ = mean_and_held(k, x, drifts)
        return mean + k.s * w + k.pull * self.steering.guide.transpose(n, r), np.vecdot(r, p)

    def adjoint(self, n: int, inputs: Inputs, next_bar: Floats) -> Inputs:
        k, guide, (r, p) = self.k, self.steering.guide, self._residuals(n, inputs)
        x_bar, drift_bars = mean_adjoint(k, inputs.x, inputs.drifts, next_bar, 0 * next_bar, self.k_bar)
        x_bar -= k.paper_x * guide.transpose(n, guide.apply(n, k.pull * next_bar) + p)
        drift_bars[0] += k.paper_F * guide.transpose(n, r)
        return Inputs(x_bar, drift_bars, k.s * next_bar)
