"""The stages that build a ladder for replica exchange. They add to the warm-up."""

from dataclasses import replace

import numpy as np

from ...engine.arrays import Floats
from ...engine.guides.guide import Approximation
from ..guide_choice import guide_kinds
from ..replica_exchange import Ladder, LadderState
from ..sampler import Handover, Plan
from . import patterns
from .adaptive_hmc import AdaptiveState
from .stage import Context, Stage, Tempering

ITERATIONS_PER_STAGE = 500
MOST_LADDER_STAGES = 11  # after these, the ladder is taken as it is
LEAST_MEASURABLE_SWAP_RATE = 0.1  # the spacing is repeated while any pair swaps no more often


def _with_levels(plan: Plan, strengths: Floats, states: list[LadderState]) -> Handover:
    """Return a handover to a ladder with these strengths. Each new level starts from the nearest old one."""
    nearest = np.abs(strengths[:, None] - plan.strengths).argmin(axis=1)
    steps = np.interp(strengths, plan.strengths, np.median([state.steps for state in states], axis=0))
    states = [LadderState(state.origin, [state.starts[i] for i in nearest], steps.copy()) for state in states]
    return Handover(replace(plan, strengths=strengths), states)


def _whole_ladder(plan: Plan, weakest: float, levels: int | None, states: list[LadderState]) -> Handover:
    """Return a handover to an even ladder, on which every level starts from its chain's state before tempering."""
    for state in states:  # so that the chains still begin apart
        state.starts = [state.origin]
    return _with_levels(plan, patterns.even_ladder(weakest, levels), states)


def first_ladder(context: Context, plan: Plan, chains: list[AdaptiveState]) -> Handover:
    """Return the handover from plain HMC: to one weakened level, or to a whole ladder if the weakest is given."""
    assert context.tempering is not None
    if "discrete" in guide_kinds(context.target) and not context.target.prior:
        # As F weakens, a linearised guide would hold the path in the posterior mode that it was fitted to.
        plain = Approximation(pseudo_data=plan.choice.approximation.pseudo_data)
        plan = replace(plan, choice=replace(plan.choice, approximation=plain))
    ends = [chain.history.realisations[-1] if chain.history.realisations else None for chain in chains]
    states = [LadderState(end, [end], np.array([chain.step / 2])) for end, chain in zip(ends, chains, strict=True)]
    if context.tempering.weakest is None:
        return _with_levels(plan, np.array(patterns.TRIAL_STRENGTHS[:1]), states)
    return _whole_ladder(plan, context.tempering.weakest, context.tempering.levels, states)


class _LadderStage(Stage[LadderState]):
    state_type = LadderState
    activity = "warm-up, building a ladder"

    @property
    def wanted(self) -> Tempering:
        return self.context.tempering or Tempering()

    def _scheduled(self, plan: Plan) -> Plan:
        return replace(plan, end=plan.begin + ITERATIONS_PER_STAGE, warmup=plan.begin + 2 * ITERATIONS_PER_STAGE)

    def kernel(self, plan: Plan) -> Ladder:
        return Ladder(self.target, self.context.engines(plan).get(), plan, self.context.centring)


class Weakening(_LadderStage):
    """The stage that runs one level at falling strengths of F, until it moves freely between posterior modes."""

    def start(self, plan: Plan) -> Plan | None:
        return self._scheduled(plan) if self.wanted.weakest is None else None

    def repeats(self, plan: Plan, states: list[LadderState]) -> bool:
        snapshots = np.array([state.snapshots for state in states])
        return plan.strengths[0] > patterns.TRIAL_STRENGTHS[-1] and not patterns.mixes_freely(
            snapshots, self.context.fields
        )

    def finish(self, plan: Plan, states: list[LadderState], rng: np.random.Generator) -> Handover:
        if self.repeats(plan, states):
            weaker = [strength for strength in patterns.TRIAL_STRENGTHS if strength < plan.strengths[0]]
            return _with_levels(plan, np.array(weaker[:1]), states)
        return _whole_ladder(plan, float(plan.strengths[0]), self.wanted.levels, states)


class Spacing(_LadderStage):
    """The stage that runs the whole ladder, and then moves its levels to where all pairs swap equally often."""

    def start(self, plan: Plan) -> Plan | None:
        return self._scheduled(plan) if self.wanted.levels is None or self.wanted.weakest is None else None

    def repeats(self, plan: Plan, states: list[LadderState]) -> bool:
        attempts, chances, _ = np.sum([state.swaps for state in states], axis=0)
        return (
            chances <= LEAST_MEASURABLE_SWAP_RATE * attempts
        ).any() and plan.begin <= self.context.warmup + MOST_LADDER_STAGES * ITERATIONS_PER_STAGE

    def finish(self, plan: Plan, states: list[LadderState], rng: np.random.Generator) -> Handover:
        swaps = np.sum([state.swaps for state in states], axis=0)
        return _with_levels(plan, patterns.fitted_ladder(plan.strengths, swaps, self.wanted.levels), states)


class TemperedSampling(_LadderStage):
    """The last stage, which tunes the step sizes on the final ladder and then makes the draws."""

    activity = "warm-up"

    def start(self, plan: Plan) -> Plan:
        return replace(plan, end=None, warmup=plan.begin + min(self.context.warmup, ITERATIONS_PER_STAGE))
