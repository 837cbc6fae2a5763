"""The paper's Algorithm 1: preconditioned Crank-Nicolson on the innovations of the guided path."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..engine.arrays import Floats
from ..engine.guides.guide import Approximation
from ..engine.noise import draw_seeds
from ..engine.target import Target
from .chain import chance
from .engines import Engines
from .guide_choice import choose_guide
from .sampler import Handover, Info, Plan, Sampler
from .starts import first_path
from .step_size import StepTuner
from .trajectory import draw_of

TARGET_ACCEPTANCE = 0.25


@dataclass
class PcnState:
    w: Floats
    log_weight: float
    beta: float
    tuner: StepTuner

    def tuning(self) -> dict[str, float | Floats]:
        return {"beta": self.beta}


class _Kernel:
    def __init__(self, engines: Engines, warmup: int, beta: float | None) -> None:
        self.target, self.engine, self.warmup, self.beta = engines.target, engines.get(), warmup, beta

    def enter(self, state: PcnState | None, rng: np.random.Generator) -> tuple[PcnState, Info]:
        w, log_weight = first_path(self.engine, rng)
        beta = self.beta or 0.1
        state = PcnState(w, log_weight, beta, StepTuner(beta, TARGET_ACCEPTANCE, largest=1))
        return state, Info(draw_of(self.target, self.engine, log_weight), 1)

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
        return Info(draw_of(self.target, self.engine, log_weight), 1)


class Pcn(Sampler[PcnState]):
    """The pCN sampler, which has a single stage. If `beta` is None, warm-up tunes it."""

    def __init__(self, target: Target, warmup: int, beta: float | None = None) -> None:
        super().__init__(target, warmup)
        self.beta = beta

    def next_stage(self, plan: Plan | None, states: Sequence[PcnState | None], rng: np.random.Generator) -> Handover:
        choice, _ = choose_guide(self.target, Approximation(), rng)
        return Handover(Plan(choice, self.warmup), states, choice.sweeps)

    def _kernel(self, plan: Plan) -> _Kernel:
        return _Kernel(self.engines(plan), plan.warmup, self.beta)
