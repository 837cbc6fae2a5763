"""The paper's Algorithm 2: a correlated pseudo-marginal chain on y = L X_T."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..engine.arrays import Floats, Seeds
from ..engine.guides.data import guide_data
from ..engine.guides.guide import Approximation, GuideFamily
from ..engine.guides.linearisation import linearise, nonlinear_terms
from ..engine.noise import draw_seeds
from ..engine.protocol import Engine
from ..engine.target import Target
from .chain import chance
from .guide_choice import MOST_SPREAD_RATIO, MOST_TRIAL_PATHS, Choice, guide_kinds
from .sampler import Draw, Handover, Info, Plan, Sampler
from .starts import first_path
from .step_size import StepTuner

TARGET_ACCEPTANCE_ALONE = 0.44  # for a move of one component of y, or of the noise alone
TARGET_ACCEPTANCE_TOGETHER = 0.25  # for a move of all at once
MOST_MOVES_PER_DRAW = 3
CENTRING_SHARES = (0.0, 0.1, 0.2, 0.3)  # these are tried with a linearised guide


@dataclass
class CpmState:
    """The state of a chain. `beta` is the random walk's step in y, and `rho` the Crank-Nicolson step of the noise."""

    y: Floats
    w: list[Floats]  # one for each particle
    log_density: float
    beta: Floats
    rho: float
    tuners: list[StepTuner]  # for each component of y, for rho, and for a factor on all of them

    def tuning(self) -> dict[str, float | Floats]:
        return {"beta": self.beta, "rho": self.rho}


class Settings(NamedTuple):
    """The user's settings. A step that is None is tuned in warm-up."""

    beta: float | tuple[float, ...] | None = None
    rho: float | None = None
    particles: int = 1


def _family(target: Target, approximation: Approximation) -> tuple[GuideFamily, Engine]:
    """Return the guides for all values of y, which share one backward pass, and an engine for them."""
    assert target.observation is not None
    anywhere = replace(target.observation, values=np.zeros_like(target.observation.values))
    guides = GuideFamily(
        target.model,
        target.prior,
        guide_data(anywhere),
        approximation,
        continuous=target.guiding == "continuous",
        free=True,
    )
    return guides, target.engine(guides.at(anywhere.values[0]))


def _forward_paths(target: Target, count: int, rng: np.random.Generator) -> Floats:
    engine, paths = target.forward_engine(), []
    for _ in range(count):
        first_path(engine, rng)
        paths.append(engine.path())
    return np.array(paths)


class _Kernel:
    def __init__(self, target: Target, plan: Plan, settings: Settings) -> None:
        assert target.observation is not None
        self.target, self.observation, self.warmup = target, target.observation, plan.warmup
        self.beta, self.rho, self.particles = settings
        self.k = self.observation.values.shape[1]
        self.guides, self.engine = _family(target, plan.choice.approximation)
        self.engine = self.engine.varied(plan.choice.centring) if plan.choice.centring else self.engine

    def _estimate(self, y: Floats, w: list[Floats], rng: np.random.Generator) -> tuple[float, Draw]:
        """Return the log of an unbiased estimate of y's density, and one particle drawn by its weight."""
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
        return guide.log_g0 + log_mean, Draw(path, np.zeros(0), None, y, log_mean)

    def enter(self, state: CpmState | None, rng: np.random.Generator) -> tuple[CpmState, Info]:
        model = self.target.model
        y = self.observation.of(_forward_paths(self.target, 1, rng)[0])[0]
        self.engine.retarget(self.guides.at(y))
        w = [first_path(self.engine, rng)[0] for _ in range(self.particles)]
        log_density, draw = self._estimate(y, w, rng)
        sd = np.linalg.norm(model.noise_sd, axis=0)
        width = np.linalg.norm(self.observation.rows[self.observation.site[0]] * sd, axis=1) / 4
        beta, rho = width if self.beta is None else np.full(self.k, self.beta), self.rho or 0.1
        tuners = [
            *(StepTuner(float(b), TARGET_ACCEPTANCE_ALONE) for b in width),
            StepTuner(rho, TARGET_ACCEPTANCE_ALONE, 1),
            StepTuner(0.7, TARGET_ACCEPTANCE_TOGETHER, 10),
        ]
        return CpmState(y, w, log_density, beta, rho, tuners), Info(draw, 1 + 2 * self.particles)

    def _move(self, state: CpmState, rng: np.random.Generator, beta: Floats, rho: float) -> tuple[Info, float]:
        """Make one Metropolis move of y and the noise, and return its outcome and its acceptance probability."""
        y = state.y + beta * rng.standard_normal(self.k)
        w = [self.engine.perturb(particle, rho, draw_seeds(rng)) for particle in state.w]
        log_density, draw = self._estimate(y, w, rng)
        alpha = chance(log_density - state.log_density)
        if rng.random() >= alpha:
            return Info(None, self.particles, diverged=log_density == -math.inf), alpha
        state.y, state.w, state.log_density = y, w, log_density
        return Info(draw, self.particles), alpha

    def _combine(self, state: CpmState, factor: float) -> None:
        """Set the steps of a joint move to `factor` times those tuned singly, except where the user fixed them."""
        if self.beta is None:
            state.beta = factor * np.array([tuner.settled for tuner in state.tuners[: self.k]]) / math.sqrt(self.k)
        if self.rho is None:
            state.rho = min(1.0, factor * state.tuners[self.k].settled)

    def _draw(self, state: CpmState, rng: np.random.Generator) -> Info:
        """Make about as many moves as would renew the noise once, since y mixes no faster than the noise."""
        count = min(MOST_MOVES_PER_DRAW, round(max(state.rho, 0.1) ** -2))
        moves = [self._move(state, rng, state.beta, state.rho)[0] for _ in range(count)]
        draw = next((move.draw for move in reversed(moves) if move.draw), None)
        return Info(draw, count * self.particles, any(move.diverged for move in moves))

    def step(self, state: CpmState, rng: np.random.Generator, iteration: int) -> Info:
        if iteration >= self.warmup and self.beta is None and self.rho is None:
            return self._draw(state, rng)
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


def _spread(guides: GuideFamily, engine: Engine, ends: Floats, seeds: Seeds) -> float:
    """Return the sd of the log of the density's estimate, from two guided paths to each y in `ends`."""
    gaps = []
    for y, pair in zip(ends, seeds.reshape(len(ends), 2, *seeds.shape[1:]), strict=True):
        engine.retarget(guides.at(y))
        first, second = (engine.sweep(engine.normals(path_seeds)) for path_seeds in pair)
        if min(first, second) > -math.inf:
            gaps.append(first - second)
    return math.sqrt(np.mean(np.square(gaps)) / 2) if 4 * len(gaps) >= len(ends) else math.inf


class Cpm(Sampler[CpmState]):
    def __init__(self, target: Target, warmup: int, settings: Settings) -> None:
        super().__init__(target, warmup)
        self.settings = settings

    def _choose(self, rng: np.random.Generator) -> Choice:
        """Return the choice of guide. It must serve every likely y, so F is linearised along forward paths."""
        target, kinds = self.target, guide_kinds(self.target)
        assert target.observation is not None
        if "linearised" not in kinds:
            return Choice(Approximation())
        if not nonlinear_terms(target.model.drift):
            return Choice(Approximation({}), {"linearised": 0.0})
        paths = _forward_paths(target, MOST_TRIAL_PATHS, rng)
        trial = target.observation.of(paths)[:, 0], draw_seeds(rng, 2 * MOST_TRIAL_PATHS)
        spreads = {"discrete": _spread(*_family(target, Approximation()), *trial)} if "discrete" in kinds else {}
        sweeps = MOST_TRIAL_PATHS * (1 + 2 * (len(spreads) + len(CENTRING_SHARES)))
        approximation = Approximation(linearise(target.model, paths))
        guides, engine = _family(target, approximation)
        spreads["linearised"], share = min(
            (_spread(guides, engine.varied(share), *trial), share) for share in CENTRING_SHARES
        )
        if "discrete" in kinds and not spreads["linearised"] < MOST_SPREAD_RATIO * spreads["discrete"]:
            return Choice(Approximation(), spreads, sweeps)
        return Choice(approximation, spreads, sweeps, share)

    def next_stage(self, plan: Plan | None, states: Sequence[CpmState | None], rng: np.random.Generator) -> Handover:
        choice = self._choose(rng)
        return Handover(Plan(choice, self.warmup), states, choice.sweeps)

    def _kernel(self, plan: Plan) -> _Kernel:
        return _Kernel(self.target, plan, self.settings)
