"""The start of a run without unknowns: the first guide, and the stage that spreads the chains over posterior modes."""

from dataclasses import replace

import numpy as np

from ...engine.guides.guide import Approximation
from ..guide_choice import choose_guide
from ..sampler import Handover, Plan
from ..starts import Realisation
from . import patterns
from .adaptive_hmc import AdaptiveHmc, AdaptiveState, Schedule
from .stage import Context, Stage

MOST_STARTS_PER_CHAIN = 4
FEWEST_ITERATIONS_PER_START = 25


def _starts_per_chain(context: Context) -> int:
    return int(np.clip(context.warmup // 4 // FEWEST_ITERATIONS_PER_START, 1, MOST_STARTS_PER_CHAIN))


def _most_different(context: Context, among: list[Realisation], count: int) -> list[Realisation]:
    snapshots = np.array([context.target.snapshots(realisation.path) for realisation in among])
    return [among[i] for i in patterns.most_different(snapshots, context.fields, min(count, len(among)))]


def initial_paths(context: Context, rng: np.random.Generator) -> Handover:
    """Return the first plan, with its choice of guide, and the chains' states with the paths to start from."""
    chains = context.chains
    choice, paths = choose_guide(context.target, Approximation(), rng, can_centre=True)
    # A linearised guide leans towards one posterior mode, so the chains start from paths of the plain guide.
    starts = [Realisation(path, choice.approximation.z) for path in (() if paths is None else paths)]
    if starts and context.looks_for_patterns:
        starts = _most_different(context, starts, chains * _starts_per_chain(context))
    else:
        starts = starts[:chains]
    states = [AdaptiveState(starts[i::chains]) for i in range(chains)]
    return Handover(Plan(choice, context.warmup), states, choice.sweeps)


class Exploration(Stage[AdaptiveState]):
    """The stage in which each chain tries several starts. The most different of all their ends go on."""

    state_type = AdaptiveState
    activity = "warm-up, trying several starts"

    def start(self, plan: Plan) -> Plan | None:
        return replace(plan, end=self.context.warmup // 4) if self.context.looks_for_patterns else None

    def kernel(self, plan: Plan) -> AdaptiveHmc:
        assert plan.end is not None
        context, end = self.context, plan.end
        length = end // _starts_per_chain(context)
        ends = range(end - 1, length - 2, -length)
        schedule = Schedule(context.warmup, range(end), restarts=range(ends[-1] + 1, end, length), keeping=ends)
        return AdaptiveHmc(context.engines(plan), context.centrings(plan), schedule)

    def finish(self, plan: Plan, states: list[AdaptiveState], rng: np.random.Generator) -> Handover:
        ends = [realisation for state in states for realisation in state.history.realisations]
        for state, start in zip(states, _most_different(self.context, ends, len(states)), strict=True):
            state.starts = [start]
        return Handover(plan, states)
