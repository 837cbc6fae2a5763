"""The stage that picks the centring, the number of steps and the step size, and decides whether to temper."""

from dataclasses import replace

import numpy as np

from ..sampler import Handover, Plan
from . import patterns
from .adaptive_hmc import AdaptiveHmc, AdaptiveState, Schedule
from .stage import Stage
from .tempering import first_ladder

FEWEST_TRIAL_ITERATIONS = 40  # with less room than this, there is no trial
MOST_TRIAL_ITERATIONS = 500
MOST_LENGTH_TRIAL_ITERATIONS = 100  # with a single centring, only the lengths are compared


class Tuning(Stage[AdaptiveState]):
    state_type = AdaptiveState

    def start(self, plan: Plan) -> Plan:
        return replace(plan, end=self.context.warmup)

    def kernel(self, plan: Plan) -> AdaptiveHmc:
        context, centrings, end = self.context, self.context.centrings(plan), self.context.warmup
        begin = plan.begin or end // 4  # the chains first need to reach equilibrium
        length = min(
            2 * (end - begin) // 3, MOST_TRIAL_ITERATIONS if len(centrings) > 1 else MOST_LENGTH_TRIAL_ITERATIONS
        )
        trial = range(begin, begin + (length if length >= FEWEST_TRIAL_ITERATIONS else 0))
        schedule = Schedule(end, range(begin if trial else 0), trial)
        if context.tempering and (context.tempering.always or context.looks_for_patterns):
            schedule = schedule._replace(keeping=range(end - 1, end), recording=range(trial.stop, end))
        return AdaptiveHmc(context.engines(plan), centrings, schedule)

    def finish(self, plan: Plan, states: list[AdaptiveState], rng: np.random.Generator) -> Handover:
        """Hand over to a ladder if one is demanded or the chains disagree, and otherwise freeze their settings."""
        context = self.context
        if context.looks_for_patterns:
            snapshots = [state.history.snapshots for state in states if state.history.snapshots]
            plan = replace(plan, disagreement=patterns.disagreement(snapshots, context.fields))
        if context.tempering and (context.tempering.always or (plan.disagreement or 0) >= patterns.MOST_DISAGREEMENT):
            return first_ladder(context, plan, states)
        return Handover(plan, [state.frozen() for state in states])
