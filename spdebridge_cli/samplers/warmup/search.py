"""The stage that finds where the posterior of the unknowns lies.

Chains that all sit at one of several optima look converged. So each looks around its own for others, and chains are
then sent to all that matter.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Self

import numpy as np

from ...engine.arrays import Floats
from ...engine.cost import BRIEF_PASS
from ...engine.guides.guide import Approximation
from ...engine.guides.pseudo_data import gaps
from ...engine.target import Target
from ..guide_choice import Choice, choose_guide, is_quick, matched
from ..hierarchy import Hierarchy
from ..regions import NOTICEABLE, Region
from ..sampler import Handover, Info, Plan
from ..starts import NoStart, Realisation
from .adaptive_hmc import AdaptiveState
from .components import single_component
from .guesses import images, scan, smaller, spread_starts
from .lower_bound import MANY, LowerBound
from .optimiser import Optimiser, Optimum
from .profile import Profiles, extremes
from .ridges import along_ridges
from .stage import Context, Stage
from .whitening import SHORTEST_WARMUP

GUESSES, TRIES, EXTRA_STARTS = 30, 20, 3
# A prior is vague if half its draws have this many times the least misfit, or if z has this sd, as in gamma(0.01, 1).
VAGUE, WIDE = 30, 10
LOOKS, FOLLOWED = 3, 2  # around ever higher optima, and the candidates that each follows
APART = 6  # sds of an optimum
ROUGH = 5  # a spread of log Psi, above which the chains try centring from the start
FEWEST_SEARCHES = 2  # where guides are dear, the other chains take their optima
MOST_SCANS = 16  # unknowns, for each chain
# In the log posterior: the dip that parts two optima, and how far below an optimum a candidate may begin.
VALLEY, FAINT = 2, 1000
RELEVANT, HOPELESS = 7, 50  # how far below the highest an optimum still gets a chain, and is no rival at all


@dataclass
class SearchState:
    z: Floats | None  # None: this chain does not search
    optima: list[Optimum] = field(default_factory=list)
    failure: Realisation | None = None  # if no start was found

    def tuning(self) -> dict[str, float | Floats]:
        return {}


def _far_mass(optimum: Optimum, which: int, points: Floats, values: Floats) -> list[Region]:
    """On either side of a scan. The lower of two neighbours counts, so that a narrow peak is not mistaken for much."""
    here, sd, found = optimum.approximation.z[which], optimum.sds[which], []
    masses = np.exp(np.minimum(values[1:], values[:-1]) - optimum.log_density) * np.diff(points)
    for side, inner in ((-1, points[1:]), (1, points[:-1])):
        far = masses[side * (inner - here) > APART * sd].sum()
        if (share := far / (far + math.sqrt(2 * math.pi) * sd)) > NOTICEABLE:
            found.append(Region(which, float(here + side * APART * sd), side, float(share)))
    return found


def _candidates(target: Target, optimum: Optimum, bound: LowerBound, rng: np.random.Generator) -> list[Floats]:
    """High places that a valley parts from the optimum, the highest first. Also notes its regions."""
    unknowns, here, hierarchy = target.prior, optimum.approximation.z, Hierarchy(target.prior)
    chosen = rng.permutation(np.flatnonzero(~hierarchy.is_member[: len(unknowns.free)]))[:MOST_SCANS]
    found = [(bound.value(z), z) for z in images(unknowns, here, chosen, rng) if optimum.distance(z) > APART / 2]
    found = [(value, z) for value, z in found if value > optimum.log_density - HOPELESS]
    found = [(value, z) for value, z in found if bound.value((z + here) / 2) < min(value, optimum.log_density) - VALLEY]
    for which in chosen:
        points = scan(unknowns, here, which, float(np.linalg.norm(optimum.approximation.root[which])), rng)
        values = np.array([bound.value(z) for z in points])
        home = int(np.abs(points[:, which] - here[which]).argmin())
        for i, value in enumerate(values):
            is_peak = value >= values[max(0, i - 1) : i + 2].max() and value > optimum.log_density - FAINT
            is_parted = values[min(i, home) : max(i, home) + 1].min() < value - VALLEY
            if is_peak and (is_parted or value > optimum.log_density + VALLEY):
                found.append((value, points[i]))
        if not hierarchy.is_parent[which]:  # whose members would have to follow
            optimum.regions += _far_mass(optimum, int(which), points[:, which], values)
    return [z for _, z in sorted(found, key=lambda pair: -pair[0])]


def _misfits(guesses: Floats, state: SearchState, optimiser: Optimiser) -> Floats:
    """The squared distance of each one's path without noise from the data. That takes no guide.
    Several fields count by the geometric mean, which ranks the guesses alike in any units.
    """
    observation, engine = optimiser.target.observation, optimiser.target.forward_engine()
    assert observation is not None
    unknowns = engine.prior
    misfits, position = np.full(len(guesses), math.inf), np.zeros(engine.size)
    field_of = (np.abs(observation.rows).argmax(axis=1) // optimiser.target.model.space.block)[observation.site]
    seen = ~np.isnan(observation.values)
    shares = np.bincount(field_of[seen]) / seen.sum()
    for i, z in enumerate(guesses):
        engine.whitened(position)[:] = z
        if engine.sweep(position) > -math.inf:
            squares = gaps(observation, engine.path(), unknowns.at(z))[seen] ** 2
            misfits[i] = np.prod(np.bincount(field_of[seen], squares).clip(1e-300) ** shares)
        if state.failure is None or misfits[i] == math.inf:
            state.failure = Realisation(engine.path(), z)
    optimiser.cost.sweeps += len(guesses)
    return misfits


def _starts(state: SearchState, optimiser: Optimiser, rng: np.random.Generator) -> Iterator[LowerBound]:
    """The chain's own. If that fails, or the prior is vague, also some of the guesses that fit best."""
    unknowns = optimiser.target.prior
    if state.z is None:
        return
    if own := optimiser.first_bound(state.z):
        yield own
    likely = spread_starts(unknowns, GUESSES, rng)
    guesses = np.vstack([likely, smaller(unknowns, spread_starts(unknowns, 4 * GUESSES, rng), rng)])
    misfits = _misfits(guesses, state, optimiser)
    is_vague = unknowns.sample.std(axis=0).max() > WIDE or not np.median(misfits[:GUESSES]) < VAGUE * misfits.min()
    is_cheap = is_quick(optimiser.target, BRIEF_PASS) and len(unknowns) <= MANY
    wanted = 0 if own and not is_vague else EXTRA_STARTS if is_cheap else 1
    bounds = map(optimiser.first_bound, guesses[np.argsort(misfits, kind="stable")[:TRIES]])
    yield from islice(filter(None, bounds), wanted)


def _with_others(optimiser: Optimiser, best: Optimum, bound: LowerBound, rng: np.random.Generator) -> list[Optimum]:
    optima = [best]
    for _ in range(LOOKS):
        around, old_bound = best, bound
        for candidate in _candidates(optimiser.target, around, old_bound, rng)[:FOLLOWED]:
            maximum = old_bound.maximum(candidate)
            gain = maximum.log_density - best.log_density
            if gain > VALLEY or (gain > -HOPELESS and all(known.distance(maximum.z) > APART / 2 for known in optima)):
                optimum, own = optimiser.maximise(old_bound, maximum.z, optima)
                optima.append(optimum)
                if optimum.log_density > best.log_density + VALLEY:
                    best, bound = optimum, own
        if best is around:
            break
    return optima


@np.errstate(all="ignore")
def _search(target: Target, state: SearchState, rng: np.random.Generator) -> int:
    """Fills in the state, and returns the sweeps."""
    optimiser = Optimiser(target, rng)
    found: list[tuple[Optimum, LowerBound]] = []
    for bound in _starts(state, optimiser, rng):
        found.append(optimiser.maximise(bound, bound.centre, [optimum for optimum, _ in found]))
    if found and not target.has_gaussian_data:  # the search began at the data, and so may have followed an outlier
        best = max((optimum for optimum, _ in found), key=lambda optimum: optimum.log_density)
        near, sweeps = matched(target, replace(best.approximation, pseudo_data=None), rng)
        value, other = optimiser.try_guide_at(near)
        optimiser.cost.sweeps += sweeps
        if other and value > best.log_density + VALLEY:
            found = [optimiser.maximise(other, near.z)]
    if found:
        *lower, highest = sorted(found, key=lambda pair: pair[0].log_density)
        state.optima = [optimum for optimum, _ in lower] + _with_others(optimiser, *highest, rng)
        state.failure = None
    return optimiser.cost.sweeps


def optima_for_chains(searches: list[SearchState]) -> list[Optimum]:
    """One for each chain: the highest, and then always the one that is furthest from those chosen."""
    optima = [optimum for search in searches for optimum in search.optima]
    if not optima:
        failure = searches[0].failure
        assert failure is not None
        raise NoStart(failure.path, failure.z)
    chosen = [max(optima, key=lambda optimum: optimum.log_density)]
    others = [optimum for optimum in optima if optimum.log_density > chosen[0].log_density - RELEVANT]
    while len(chosen) < len(searches):
        gaps = [min(own.distance(other.approximation.z) for own in chosen) for other in others]
        chosen.append(others[int(np.argmax(gaps))] if max(gaps) > 0 else chosen[0])
    return chosen


def _other_optima(best: Optimum, searches: list[SearchState], hierarchy: Hierarchy) -> list[Region]:
    """Their sides of the unknown that parts each from the best most clearly, with masses by Laplace's approximation."""
    found = {}
    for other in (optimum for search in searches for optimum in search.optima):
        gaps = other.approximation.z - best.approximation.z
        apart = np.abs(gaps) / (best.sds + other.sds) * ~(hierarchy.is_member | hierarchy.is_parent)
        volumes = [np.linalg.slogdet(own.approximation.root)[1] for own in (other, best)]
        odds = math.exp(min(0, other.log_density - best.log_density + volumes[0] - volumes[1]))
        if apart[which := int(apart.argmax())] > APART / 2 and odds > NOTICEABLE:
            side, edge = int(np.sign(gaps[which])), best.approximation.z[which] + gaps[which] / 2
            found[which, side] = Region(which, float(edge), side, odds / (1 + odds))
    return [*found.values()]


@np.errstate(all="ignore")
def find_optimum(target: Target, rng: np.random.Generator, start: Floats | None = None) -> Optimum:
    """The best that one chain's search finds; or the one above the free unknowns `start`, if their paths do not fail.

    Raises `NoStart` if all paths do.
    """
    if start is not None and (bound := (optimiser := Optimiser(target, rng)).first_bound(start)):
        return optimiser.maximise(bound, start)[0]
    state = SearchState(target.prior.median if start is None else start)
    _search(target, state, rng)
    return optima_for_chains([state])[0]


def initial_unknowns(context: Context, rng: np.random.Generator) -> Handover:
    prior = context.target.prior
    count = context.chains if is_quick(context.target, BRIEF_PASS) else min(context.chains, FEWEST_SEARCHES)
    states = [*map(SearchState, [*spread_starts(prior, count, rng), *[None] * (context.chains - count)])]
    return Handover(Plan(Choice(Approximation.plain(prior)), context.warmup), states)


class Search(Stage[SearchState]):
    """It takes no iterations, and is its own kernel: each chain searches as it enters."""

    state_type = SearchState
    activity = "searching for the most likely unknowns"

    def start(self, plan: Plan) -> Plan:
        return replace(plan, end=plan.begin)

    def kernel(self, plan: Plan) -> Self:
        return self

    def enter(self, state: SearchState | None, rng: np.random.Generator) -> tuple[SearchState, Info]:
        assert state is not None
        return state, Info(None, _search(self.target, state, rng))

    def step(self, state: SearchState, rng: np.random.Generator, iteration: int) -> Info:
        return Info(None, 0)

    def finish(self, plan: Plan, states: list[SearchState], rng: np.random.Generator) -> Handover:
        context, optimiser, optima = self.context, Optimiser(self.target, rng), optima_for_chains(states)
        best, others = optima[0], _other_optima(optima[0], states, context.hierarchy)
        near = replace(best.approximation, extremes=extremes(optimiser, best.approximation))
        choice, _ = choose_guide(self.target, near, rng)
        choice.approximation = along_ridges(optimiser, best, choice.approximation)
        components, regions = Profiles(optimiser, context.hierarchy, best, choice.approximation).mixture()
        if not context.may_reparametrise:
            components = []
        elif not components:
            components = single_component(optimiser, context.hierarchy, choice.approximation, may_shift=False)
        plan = replace(plan, choice=choice, components=components, regions=[*best.regions, *regions, *others])
        # Otherwise whitening will show whether it is needed.
        plan.tries_centring = choice.spread > ROUGH or context.warmup < SHORTEST_WARMUP
        chains = [AdaptiveState([optimum.realisation]) for optimum in optima]
        return Handover(plan, chains, optimiser.cost.sweeps + choice.sweeps)
