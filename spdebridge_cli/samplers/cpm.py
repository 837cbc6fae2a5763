"""The paper's Algorithm 2: a correlated pseudo-marginal chain on y = L X_T."""

import math
from dataclasses import dataclass

import numpy as np

from ..engine.arrays import Floats
from ..engine.guide import GuideFamily, no_guide
from ..engine.noise import draw_seeds
from .adaptation import StepTuner
from .chain import Draw, Info, chance
from .target import Target, first_path

ALONE, TOGETHER = 0.44, 0.25  # acceptance rates of a move in one part, and in all


@dataclass
class CpmState:
    y: Floats
    w: list[Floats]  # one for each particle
    log_density: float
    beta: Floats
    rho: float
    tuners: list[StepTuner]  # for each component of y, for rho, and for a factor on all of them

    def tuning(self) -> dict[str, float | Floats]:
        return {"beta": self.beta, "rho": self.rho}


class Cpm:
    def __init__(
        self,
        target: Target,
        warmup: int,
        beta: float | tuple[float, ...] | None = None,
        rho: float | None = None,
        particles: int = 1,
    ) -> None:
        assert target.observation is not None
        self.target, self.observation = target, target.observation
        self.warmup, self.beta, self.rho, self.particles = warmup, beta, rho, particles
        self.k = len(self.observation.rows)
        self.guides = GuideFamily(target.model, self.observation, target.guiding, np.eye(self.k)[None])
        self.engine = target.engine(self.guides.at(np.zeros(self.k)))

    def _estimate(self, y: Floats, w: list[Floats], rng: np.random.Generator) -> tuple[float, Draw]:
        """The log of an unbiased estimate of y's density, and one particle drawn by its weight."""
        guide = self.guides.at(y)
        self.engine.retarget(guide)
        log_total, path = -math.inf, None
        for particle in w:
            log_weight = self.engine.sweep(particle)
            log_total = float(np.logaddexp(log_total, log_weight))
            if path is None or rng.random() < chance(log_weight - log_total):
                path = self.engine.path()
        assert path is not None
        log_mean = log_total - math.log(len(w))
        return guide.log_g0 + log_mean, Draw(path, None, y, log_mean)

    def start(self, rng: np.random.Generator) -> tuple[CpmState, Info]:
        model = self.target.model
        forward = self.target.engine(no_guide(model))
        first_path(forward, rng)
        y = self.observation.of(forward.path())[0]
        self.engine.retarget(self.guides.at(y))
        w = [first_path(self.engine, rng)[0] for _ in range(self.particles)]
        log_density, draw = self._estimate(y, w, rng)
        reach = np.linalg.norm(self.observation.rows * model.step.s, axis=1) * math.sqrt(model.steps) / 4
        beta, rho = reach if self.beta is None else np.full(self.k, self.beta), self.rho or 0.1
        tuners = [*(StepTuner(float(b), ALONE) for b in reach), StepTuner(rho, ALONE, 1), StepTuner(0.7, TOGETHER, 10)]
        return CpmState(y, w, log_density, beta, rho, tuners), Info(draw, 1 + 2 * self.particles)

    def _move(self, state: CpmState, rng: np.random.Generator, beta: Floats, rho: float) -> tuple[Info, float]:
        y = state.y + beta * rng.standard_normal(self.k)
        w = [self.engine.perturb(particle, rho, draw_seeds(rng)) for particle in state.w]
        log_density, draw = self._estimate(y, w, rng)
        alpha = chance(log_density - state.log_density)
        if rng.random() >= alpha:
            return Info(None, self.particles, diverged=log_density == -math.inf), alpha
        state.y, state.w, state.log_density = y, w, log_density
        return Info(draw, self.particles), alpha

    def _combine(self, state: CpmState, factor: float) -> None:
        if self.beta is None:
            state.beta = factor * np.array([tuner.settled for tuner in state.tuners[: self.k]]) / math.sqrt(self.k)
        if self.rho is None:
            state.rho = min(1.0, factor * state.tuners[self.k].settled)

    def step(self, state: CpmState, rng: np.random.Generator, iteration: int) -> Info:
        if iteration >= self.warmup or (self.beta is not None and self.rho is not None):
            return self._move(state, rng, state.beta, state.rho)[0]
        if iteration < 0.7 * self.warmup:  # the noise and single components take turns, each finding its own step
            part = self.k if iteration % 2 else iteration // 2 % self.k
            tuner = state.tuners[part]
            steps = tuner.step * np.eye(1, self.k + 1, part)[0]
            info, alpha = self._move(state, rng, steps[:-1], float(steps[-1]))
        else:
            tuner = state.tuners[-1]
            self._combine(state, tuner.step)
            info, alpha = self._move(state, rng, state.beta, state.rho)
        tuner.update(alpha)
        if iteration + 1 == self.warmup:
            self._combine(state, state.tuners[-1].settled)
        return info
