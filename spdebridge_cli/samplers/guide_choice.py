"""The choice between the guide for F = 0 and a linearised one, by the spread of their weights on trial paths.

The *spread* of a guide is the sd of log Psi, and the *plain* guide is that for F = 0.
"""

import math
from dataclasses import dataclass, field, replace
from itertools import repeat
from typing import NamedTuple

import numpy as np

from ..engine.arrays import Floats
from ..engine.cost import QUICK_PASS, pass_work, table_entries
from ..engine.guides.guide import Approximation
from ..engine.guides.linearisation import linearise, towards
from ..engine.guides.pseudo_data import expanded_along
from ..engine.noise import draw_seeds
from ..engine.protocol import Engine
from ..engine.target import Target
from .expectation_propagation import with_matched_data

MOST_TRIAL_PATHS = 64
MOST_TRIAL_ENTRIES = 4e6  # in all paths of a trial together, so a large grid gets fewer paths
MOST_LINEARISATIONS = 6  # rounds of fitting the linearisation to the paths of the guide that it gives
RELINEARISATION_SHARE = 0.7  # of the way from the old linearisation to the new fit, in each round
GOOD_SPREAD = 0.25  # at this spread, 94% of the paths are effective
MOST_SPREAD_RATIO = 0.7  # the linearised guide costs more, so its spread must be below this share of the plain one's
MOST_SPREAD_FOR_DENSE_TABLES = 3.0  # beyond this, centring does better on the diagonal tables of a projection
LARGEST_TABLES = 3e7  # the most entries of A to which a linearisation may fill a projection's tables
PLAIN_PATHS_TO_CHECK = 4  # the heaviest, which `_misses_mass` sweeps under the linearised guide
MOST_MISSED_SHARE = 0.02  # of the mass that the linearised guide found


@dataclass
class Choice:
    """The approximation that the guide is to be built from, and what the trials measured and cost."""

    approximation: Approximation
    spreads: dict[str, float] = field(default_factory=dict)  # the sd of log Psi, under each guide that was tried
    sweeps: int = 0
    centring: float = 0.0  # for a sampler that fixes it along with the guide

    def kind(self, target: Target) -> str:
        if self.approximation.is_linearised:
            return "linearised"
        return "continuous" if target.guiding == "continuous" else "discrete"

    @property
    def spread(self) -> float:
        """Return the spread of the chosen guide, or infinity if none is recorded."""
        return self.spreads.get("linearised" if self.approximation.is_linearised else "discrete", math.inf)


class Trial(NamedTuple):
    """Some independent paths under one guide. `drawn` counts the failed ones too."""

    engine: Engine
    log_weights: Floats  # with log g_0, so that guides can be compared; only of the paths that did not fail
    paths: Floats
    drawn: int

    @property
    @np.errstate(over="ignore")
    def spread(self) -> float:
        """Return the sd of the log weights. A failed path adds as much as it lowers the effective sample size."""
        if 4 * len(self.log_weights) < self.drawn:
            return math.inf
        return math.sqrt(self.log_weights.var() + math.log(self.drawn / len(self.log_weights)))

    @property
    def log_evidence(self) -> float:
        return float(np.logaddexp.reduce(self.log_weights)) - math.log(self.drawn)


def try_guide(target: Target, approximation: Approximation, rng: np.random.Generator) -> Trial:
    """Return a trial of the approximation's guide, with the unknowns held at the values that it is built for."""
    engine = target.engine(target.guide(approximation))
    count = int(np.clip(MOST_TRIAL_ENTRIES / math.prod(target.model.shape), 16, MOST_TRIAL_PATHS))
    log_weights, paths = [], []
    for seeds in draw_seeds(rng, count):
        position = engine.normals(seeds)
        engine.whitened(position)[:] = 0
        if (log_weight := engine.sweep(position)) > -math.inf:
            log_weights.append(log_weight + engine.guide.log_g0)
            paths.append(engine.path())
    return Trial(engine, np.array(log_weights), np.array(paths), count)


def _sizes(target: Target, growth: float = 1) -> tuple[int, float, int]:
    """Return the steps, the size of the state and the number of values, on which the cost of a guide depends."""
    assert target.observation is not None
    steps, size = target.model.shape
    return steps, growth * size, int(np.count_nonzero(~np.isnan(target.observation.values)))


def _is_plain(target: Target) -> bool:
    """Tell whether the guide for F = 0 has the true equation."""
    return not target.model.amplitude and all(term.linear for term in target.model.drift.terms)


def is_quick(target: Target, limit: float = QUICK_PASS, growth: float = 1) -> bool:
    """Tell whether the target's guide is cheap enough to be built many times, with `growth` times the modes."""
    return pass_work(*_sizes(target, growth)) < limit


def guide_kinds(target: Target) -> list[str]:
    """Return the kinds of guide that are worth a trial."""
    drift = target.model.drift
    if target.guiding != "auto":
        return [target.guiding]
    assert target.observation is not None
    is_diagonal = target.observation.projected_modes is not None
    would_fill = is_diagonal and drift.reads and table_entries(*_sizes(target)) > LARGEST_TABLES
    if would_fill or _is_plain(target):
        return ["discrete"]
    return ["discrete", "linearised"] if target.is_nonlinear else ["linearised"]


def expanded_about(target: Target, near: Approximation, paths: Floats, always: bool = True) -> Approximation:
    """Return the approximation with the log likelihood expanded about these paths, and F too.

    Unless that is `always` wanted, F is linearised only where such a guide is worth a trial.
    """
    if len(target.parts) > 1:
        each = zip(target.each, target.near_each(near), target.paths(paths), strict=True)
        return target.near_all(near, [expanded_about(*of_part, always) for of_part in each])
    unknowns = target.prior.at(near.z)
    pseudo_data = expanded_along(target.observation, paths, unknowns) if target.observation else None
    linearises = always or "linearised" in guide_kinds(target)
    linearisation = linearise(target.model.at(unknowns), paths) if linearises else near.linearisation
    return replace(near, linearisation=linearisation, pseudo_data=pseudo_data)


def matched(target: Target, near: Approximation, rng: np.random.Generator) -> tuple[Approximation, int]:
    """Return the approximation with pseudo-observations that suit the posterior, and the sweeps that this took."""
    if target.has_gaussian_data:
        return near, 0
    if len(target.parts) > 1:
        each, counts = zip(*map(matched, target.each, target.near_each(near), repeat(rng)), strict=True)
        return target.near_all(near, [*each]), max(counts)
    sweeps = 0

    def draw_paths(approximation: Approximation) -> Floats:
        nonlocal sweeps
        trial = try_guide(target, approximation, rng)
        sweeps += trial.drawn
        return trial.paths

    return with_matched_data(target, near, draw_paths, "linearised" in guide_kinds(target)), sweeps


def _standing_still(target: Target, z: Floats) -> Floats:  # (1, N + 1, D)
    """Return a path that stays at the initial state, along which to linearise if all trial paths failed."""
    return np.tile(target.model_at(z).x0, (1, len(target.model.times), 1))


def _misses_mass(plain: Trial, linearised: Trial, rng: np.random.Generator) -> bool:
    """Tell whether the plain guide found likely paths that the linearised one would all but never propose.

    A linearisation can settle on one of several posterior modes, and then its weights look perfect. A path from another
    posterior mode gives itself away by a weight far above all those of the trial.
    """
    engine, missed = linearised.engine, -math.inf
    too_heavy = linearised.log_weights.max() + math.log(10 * linearised.drawn)
    for i in np.argsort(-plain.log_weights)[:PLAIN_PATHS_TO_CHECK]:
        position = engine.position_of(plain.paths[i], engine.guide.approximation.z, engine.normals(draw_seeds(rng)))
        if engine.sweep(position) + engine.guide.log_g0 > too_heavy:
            missed = np.logaddexp(missed, plain.log_weights[i] - math.log(plain.drawn))
    return missed > linearised.log_evidence + math.log(MOST_MISSED_SHARE)


def _for_each_part(target: Target, near: Approximation, rng: np.random.Generator) -> Choice:
    choices = [choose_guide(*of_part, rng)[0] for of_part in zip(target.each, target.near_each(near), strict=True)]
    whole = Choice(target.near_all(near, [choice.approximation for choice in choices]))
    whole.sweeps, spread = max(choice.sweeps for choice in choices), math.hypot(*(choice.spread for choice in choices))
    return replace(whole, spreads={whole.kind(target): spread} if spread < math.inf else {})


def choose_guide(
    target: Target, approximation: Approximation, rng: np.random.Generator, can_centre: bool = False
) -> tuple[Choice, Floats | None]:
    """Refine the approximation's pseudo-observations and linearisation, and return the choice of guide.

    The plain guide's paths are returned too, if it was tried against a nonlinear F.
    """
    if len(target.parts) > 1:
        return _for_each_part(target, approximation, rng), None
    kinds, (approximation, sweeps) = guide_kinds(target), matched(target, approximation, rng)
    if "linearised" not in kinds or not target.is_nonlinear:
        linearisation = (approximation.linearisation or {}) if "linearised" in kinds else None
        choice = Choice(replace(approximation, linearisation=linearisation), sweeps=sweeps)
        if not target.has_gaussian_data or (target.observation and target.observation.distribution.correlation):
            trial = try_guide(target, choice.approximation, rng)
            choice.spreads, choice.sweeps = {kinds[0]: trial.spread}, sweeps + trial.drawn
        elif "linearised" in kinds or (kinds == ["discrete"] and _is_plain(target)):
            choice.spreads = {kinds[0]: 0.0}
        return choice, None
    linearisation, known = approximation.linearisation, target.model_at(approximation.z)
    plain = try_guide(target, replace(approximation, linearisation=None), rng)
    best, latest, sweeps = None, plain, sweeps + plain.drawn
    if plain.spread < GOOD_SPREAD and "discrete" in kinds:
        return Choice(plain.engine.guide.approximation, {"discrete": plain.spread}, sweeps), plain.paths
    for turn in range(MOST_LINEARISATIONS if is_quick(target) else 2):
        if turn or linearisation is None:
            paths = latest.paths if len(latest.paths) else _standing_still(target, approximation.z)
            linearisation = towards(linearisation, linearise(known, paths), RELINEARISATION_SHARE if turn else 1)
        latest = try_guide(target, replace(approximation, linearisation=linearisation), rng)
        sweeps += latest.drawn
        settled = best is not None and 0.8 * best.spread < latest.spread < min(1, 1.25 * best.spread)
        best = latest if best is None or latest.spread < best.spread else best
        if settled or best.spread < GOOD_SPREAD:
            break
    assert best is not None and target.observation is not None
    limit = MOST_SPREAD_RATIO * plain.spread
    if can_centre and target.observation.projected_modes is not None:
        limit = min(limit, MOST_SPREAD_FOR_DENSE_TABLES)
    spreads = {"discrete": plain.spread, "linearised": best.spread}
    wins = "discrete" not in kinds or (best.spread < limit and not _misses_mass(plain, best, rng))
    return Choice((best if wins else plain).engine.guide.approximation, spreads, sweeps), plain.paths
