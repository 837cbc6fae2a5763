"""How the guide pulls a step towards the later data."""

import numpy as np

from ..arrays import Floats
from ..guides.gains import Gains
from ..guides.guide import Guide


class Steering:
    """The steering of one sweep. It keeps, by step, what the gradient in the gains needs."""

    def __init__(self, guide: Guide, gains: Gains, b: Floats) -> None:
        self.guide, self.gains, self.b = guide, gains, b
        self.r: dict[int, Floats] = {}  # the residual of the mean, along each row
        self.p: dict[int, Floats] = {}  # the noise along each row
        self.q_bar = np.zeros(len(gains.g))

    def direction(self, n: int, mean: Floats, noise: Floats) -> tuple[Floats, Floats]:
        """Return U' (g r - h p), and the term of log Psi for the noise that exact observations discard."""
        guide, rows, (g, h, idle, *_) = self.guide, self.guide.span(n), self.gains
        r, p = self.r[n], self.p[n] = self.b[rows] - guide.apply(n, mean), guide.apply(n, noise, True)
        return guide.transpose(n, g[rows] * r - h[rows] * p, True), -(p**2 @ idle[rows]) / 2

    def adjoint(self, n: int, direction_bar: Floats) -> tuple[Floats, Floats]:
        """Return the bars of the mean and of the noise."""
        guide, rows, (g, h, idle, *_) = self.guide, self.guide.span(n), self.gains
        q_bar = self.q_bar[rows] = guide.apply(n, direction_bar, True)
        return -guide.transpose(n, g[rows] * q_bar), -guide.transpose(n, h[rows] * q_bar + idle[rows] * self.p[n], True)
