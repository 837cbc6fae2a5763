"""The paper's Algorithm 1: preconditioned Crank-Nicolson on the innovations of the guided path."""

import math
from dataclasses import dataclass

import numpy as np

from ..engine.arrays import Floats
from ..engine.noise import draw_seeds
from .adaptation import StepTuner
from .chain import Draw, Info, chance
from .target import Target, first_path

ACCEPTANCE = 0.25


@dataclass
class PcnState:
    w: Floats
    log_weight: float
    beta: float
    tuner: StepTuner

    def tuning(self) -> dict[str, float]:
        return {"beta": self.beta}


class Pcn:
    def __init__(self, target: Target, warmup: int, beta: float | None = None) -> None:
        self.target, self.warmup, self.beta = target, warmup, beta
        self.engine = target.engine(target.guide())

    def _draw(self, log_weight: float) -> Draw:
        field = self.engine.field()
        return Draw(self.engine.path(), field, self.target.probe(field), log_weight)

    def start(self, rng: np.random.Generator) -> tuple[PcnState, Info]:
        w, log_weight = first_path(self.engine, rng)
        beta = self.beta or 0.1
        return PcnState(w, log_weight, beta, StepTuner(beta, ACCEPTANCE, largest=1)), Info(self._draw(log_weight), 1)

    def step(self, state: PcnState, rng: np.random.Generator, iteration: int) -> Info:
        w = self.engine.perturb(state.w, state.beta, draw_seeds(rng))
        log_weight = self.engine.sweep(w)
        alpha = chance(log_weight - state.log_weight)
        if self.beta is None and iteration < self.warmup:
            state.tuner.update(alpha)
            state.beta = state.tuner.step if iteration + 1 < self.warmup else state.tuner.settled
        if rng.random() >= alpha:
            return Info(None, 1, diverged=log_weight == -math.inf)
        state.w, state.log_weight = w, log_weight
        return Info(self._draw(log_weight), 1)
