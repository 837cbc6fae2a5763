"""Finding where the posterior of the unknowns lies, from a start anywhere in their prior.

With the guide built at z, the mean of log Psi over the innovations is a lower bound on the log posterior, and touches
it at z if the guide is exact. So maximising it and building the guide again climbs the posterior, as EM does.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..engine.arrays import Floats
from ..engine.guiding.guide import Anchor
from ..engine.guiding.linearisation import curved_terms
from ..engine.noise import draw_seeds
from ..engine.priors import Unknowns
from ..engine.reference import Engine
from .guiding import candidates, line_through
from .plan import Info
from .target import NoStart, Place, Target

ROUNDS, NEWTON_STEPS, HALVINGS, STARTS = 25, 8, 12, 20
LONGEST_STEP, NUDGE, FLATTEST = 2.0, 1e-6, 0.5  # in units of the prior's scale
SETTLED = 0.5  # a gain in the log posterior


@dataclass
class Summit:
    anchor: Anchor  # its root is that of the curvature at fixed innovations
    place: Place
    height: float
    sweeps: int


def spread_starts(unknowns: Unknowns, count: int, rng: np.random.Generator) -> Floats:  # (count, P)
    """A Latin hypercube in the middle of the prior, so that the starts lie on both sides of any symmetry."""
    levels = 0.1 + 0.8 * (np.arange(count) + 0.5) / count
    starts = rng.permuted(np.quantile(unknowns.sample, levels, axis=0), axis=0)
    return np.asarray(starts.clip(unknowns.median - 3 * unknowns.scale, unknowns.median + 3 * unknowns.scale))


class _Bound:
    """As a function of y, for one guide and an antithetic pair of innovations."""

    def __init__(self, engine: Engine, seeds: np.ndarray) -> None:
        self.engine, self.sweeps = engine, 0
        self.positions = [sign * engine.normals(seeds) for sign in (1, -1)]

    def _sweep(self, position: Floats, y: Floats, record: bool) -> float:
        self.engine.whitened(position)[:] = y
        self.sweeps += 1 + record
        return self.engine.sweep(position, record)

    def value(self, y: Floats) -> float:
        log_weights = [self._sweep(position, y, record=False) for position in self.positions]
        return float(np.mean(log_weights) - y @ y / 2 + self.engine.guide.log_g0)

    def gradient(self, y: Floats) -> Floats:
        total = np.zeros(len(y))
        for position in self.positions:
            self._sweep(position, y, record=True)
            total += self.engine.whitened(self.engine.gradient())
        return np.nan_to_num(total / len(self.positions) - y, posinf=0, neginf=0)

    def paths(self, y: Floats) -> Floats:
        return np.array(
            [(self._sweep(position, y, record=False), self.engine.path())[1] for position in self.positions]
        )


class _Top(NamedTuple):
    y: Floats
    height: float
    root: Floats


@np.errstate(all="ignore")
def _newton(bound: _Bound, height: float) -> _Top:
    """The curvature counts with its absolute value, so that every step leads uphill."""
    y = np.zeros(len(bound.engine.z))
    for _ in range(NEWTON_STEPS):
        gradient = bound.gradient(y)
        curvature = np.nan_to_num([(gradient - bound.gradient(y + nudge)) / NUDGE for nudge in NUDGE * np.eye(len(y))])
        sizes, directions = np.linalg.eigh(curvature / 2 + curvature.T / 2)
        root = directions / np.sqrt(np.maximum(np.abs(sizes), FLATTEST))
        step = root @ (root.T @ gradient)
        step *= min(1, LONGEST_STEP / np.abs(step).max(initial=1e-300))
        trials = ((y + step / 2**i, bound.value(y + step / 2**i)) for i in range(HALVINGS))
        y, reached = next((trial for trial in trials if trial[1] > height), (y, height))
        gain, height = reached - height, reached
        if gain < SETTLED / 5:
            break
    return _Top(y, height, root)


class _Climb:
    def __init__(self, target: Target, rng: np.random.Generator) -> None:
        self.target, self.rng, self.seeds = target, rng, draw_seeds(rng)
        self.kinds, self.curved = candidates(target), bool(curved_terms(target.model.drift))
        self.root, self.bounds = np.diag(target.model.unknowns.scale), list[_Bound]()

    def _at(self, anchor: Anchor) -> tuple[float, _Bound]:
        with np.errstate(all="ignore"):
            self.bounds.append(_Bound(self.target.engine(self.target.guide(anchor)), self.seeds))
            return np.nan_to_num(self.bounds[-1].value(0 * anchor.z), nan=-math.inf, neginf=-math.inf), self.bounds[-1]

    def guide_at(self, z: Floats, paths: Floats | None, expected: float) -> tuple[float, _Bound]:
        """The plain guide gets a turn only where the linearised one falls short of the height that was `expected`."""
        anchor, found = Anchor(None, z, self.root), []
        if "linearised" in self.kinds and (paths is not None or not self.curved):
            found.append(
                self._at(replace(anchor, line=line_through(self.target, z, paths) if paths is not None else {}))
            )
        if not found or ("discrete" in self.kinds and found[0][0] < expected):
            found.append(self._at(anchor))
        return max(found, key=lambda pair: pair[0])

    def start(self, z: Floats) -> tuple[float, _Bound]:
        unknowns = self.target.model.unknowns
        for start in [z, unknowns.median, *unknowns.draw(self.rng, STARTS)]:
            try:
                height, bound = self.guide_at(start, None, -math.inf)
            except np.linalg.LinAlgError:  # coefficients that are not finite
                continue
            if height > -math.inf:
                return height, bound
            self.seeds = draw_seeds(self.rng)
        raise NoStart(self.bounds[-1].engine.path() if self.bounds else np.full(self.target.model.shape, np.nan))

    def spent(self) -> int:
        """Sweeps since the last call. It lets go of old guides, which may be large."""
        sweeps = sum(bound.sweeps for bound in self.bounds)
        self.bounds = self.bounds[:0]
        return sweeps


def climb(target: Target, z: Floats, rng: np.random.Generator) -> Summit:
    climber, sweeps, summit = _Climb(target, rng), 0, None
    height, bound = climber.start(z)
    for _ in range(ROUNDS):
        top, anchor = _newton(bound, height), bound.engine.guide.anchor
        z, paths = anchor.z + anchor.root @ top.y, bound.paths(top.y)
        gain = top.height - summit.height if summit else math.inf
        if gain > 0:
            summit = Summit(Anchor(anchor.line, z, anchor.root @ top.root), Place(paths[0], z), top.height, 0)
        sweeps += climber.spent()
        if gain < SETTLED:
            break
        height, bound = climber.guide_at(z, paths, top.height)
        if height == -math.inf:
            break
    assert summit is not None
    return replace(summit, sweeps=sweeps)


@dataclass
class SearchState:
    z: Floats
    summit: Summit | None = None

    def tuning(self) -> dict[str, float | Floats]:
        return {}


class Search:
    def __init__(self, target: Target) -> None:
        self.target = target

    def enter(self, state: SearchState | None, rng: np.random.Generator) -> tuple[SearchState, Info]:
        assert state is not None, "a meeting makes the state"
        state.summit = climb(self.target, state.z, rng)
        return state, Info(None, state.summit.sweeps)

    def step(self, state: SearchState, rng: np.random.Generator, iteration: int) -> Info:
        raise NotImplementedError("the search ends before the first iteration")
