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

LENGTH = 500  # of a stage, in iterations
MOST_STAGES = 11  # before the ladder is taken as it is
MEASURABLE = 0.1  # a swap rate


def _with_levels(plan: Plan, strengths: Floats, states: list[LadderState]) -> Handover:
    """Each new level takes over from the nearest old one."""
    nearest = np.abs(strengths[:, None] - plan.strengths).argmin(axis=1)
    steps = np.interp(strengths, plan.strengths, np.median([state.steps for state in states], axis=0))
    states = [LadderState(state.origin, [state.starts[i] for i in nearest], steps.copy()) for state in states]
    return Handover(replace(plan, strengths=strengths), states)


def _whole_ladder(plan: Plan, weakest: float, levels: int | None, states: list[LadderState]) -> Handover:
    for state in states:  # so that the chains still begin apart
        state.starts = [state.origin]
    return _with_levels(plan, patterns.even_ladder(weakest, levels), states)


def first_ladder(context: Context, plan: Plan, chains: list[AdaptiveState]) -> Handover:
    assert context.tempering is not None
    if "discrete" in guide_kinds(context.target) and not context.target.prior:
        # As F weakens, a linearised guide would hold the path in its own pattern.
        plain = Approximation(pseudo_data=plan.choice.approximation.pseudo_data)
        plan = replace(plan, choice=replace(plan.choice, approximation=plain))
    ends = [chain.history.realisations[-1] if chain.history.realisations else None for chain in chains]
    states = [LadderState(end, [end], np.array([chain.step / 2])) for end, chain in zip(ends, chains, strict=True)]
    if context.tempering.weakest is None:
        return _with_levels(plan, np.array(patterns.STRENGTHS[:1]), states)
    return _whole_ladder(plan, context.tempering.weakest, context.tempering.levels, states)


class _LadderStage(Stage[LadderState]):
    state_type = LadderState
    activity = "warm-up, building a ladder"

    @property
    def wanted(self) -> Tempering:
        return self.context.tempering or Tempering()

    def _scheduled(self, plan: Plan) -> Plan:
        return replace(plan, end=plan.begin + LENGTH, warmup=plan.begin + 2 * LENGTH)

    def kernel(self, plan: Plan) -> Ladder:
        return Ladder(self.target, self.context.engines(plan).get(), plan, self.context.centring)


class Weakening(_LadderStage):
    """One level, at falling strengths of F, until it moves freely between the patterns."""

    def start(self, plan: Plan) -> Plan | None:
        return self._scheduled(plan) if self.wanted.weakest is None else None

    def repeats(self, plan: Plan, states: list[LadderState]) -> bool:
        snapshots = np.array([state.snapshots for state in states])
        return plan.strengths[0] > patterns.STRENGTHS[-1] and not patterns.mixes_freely(snapshots, self.context.fields)

    def finish(self, plan: Plan, states: list[LadderState], rng: np.random.Generator) -> Handover:
        if self.repeats(plan, states):
            weaker = [strength for strength in patterns.STRENGTHS if strength < plan.strengths[0]]
            return _with_levels(plan, np.array(weaker[:1]), states)
        return _whole_ladder(plan, float(plan.strengths[0]), self.wanted.levels, states)


class Spacing(_LadderStage):
    """The whole ladder, whose levels then move to where all pairs swap equally often."""

    def start(self, plan: Plan) -> Plan | None:
        return self._scheduled(plan) if self.wanted.levels is None or self.wanted.weakest is None else None

    def repeats(self, plan: Plan, states: list[LadderState]) -> bool:
        attempts, chances, _ = np.sum([state.swaps for state in states], axis=0)
        return (chances <= MEASURABLE * attempts).any() and plan.begin <= self.context.warmup + MOST_STAGES * LENGTH

    def finish(self, plan: Plan, states: list[LadderState], rng: np.random.Generator) -> Handover:
        swaps = np.sum([state.swaps for state in states], axis=0)
        return _with_levels(plan, patterns.fitted_ladder(plan.strengths, swaps, self.wanted.levels), states)


class TemperedSampling(_LadderStage):
    """The step sizes, and then the draws."""

    activity = "warm-up"

    def start(self, plan: Plan) -> Plan:
        return replace(plan, end=None, warmup=plan.begin + min(self.context.warmup, LENGTH))
