"""The stage that moves the guide to where the chains are, and whitens the unknowns."""

import math
from dataclasses import replace

import numpy as np

from ...engine.arrays import Floats
from ...engine.guides.guide import Approximation
from ...engine.guides.linearisation import linearise
from ..engines import UNCENTRED
from ..guide_choice import Choice, choose_guide, guide_kinds, matched
from ..sampler import Handover, Plan
from .adaptive_hmc import AdaptiveHmc, AdaptiveState, Schedule
from .components import single_component
from .optimiser import Optimiser
from .ridges import with_trend
from .stage import Stage

WINDOW_END_SHARES = (0.1, 0.25, 0.45)  # of the warm-up
SHORTEST_WARMUP = 80  # iterations; a shorter warm-up skips this stage
CLEAR_SPREAD_RATIO = 0.5  # a linearised guide with less of the plain one's spread is kept without a new trial
LONG_STEP_SIZE = 0.4  # if HMC reaches this without centring, then centring has little to gain


def _correction(states: list[AdaptiveState], is_truncated: bool) -> Floats:
    """Return a factor for the root of the unknowns' covariance, from the covariance of their gradient.

    That measures the unknowns' spread while the rest of the position is fixed, which limits the step. Against the edge
    of a prior the gradient has a mean, which limits it too.
    """
    by_chain = [np.array(state.history.gradients) for state in states]
    gradients = np.vstack(by_chain if is_truncated else [chain - chain.mean(axis=0) for chain in by_chain])
    count, size = gradients.shape
    weight = 5 * size  # of the whitening so far, in draws
    sizes, directions = np.linalg.eigh((gradients.T @ gradients + weight * np.eye(size)) / (count + weight))
    return np.asarray(directions / np.sqrt(sizes) @ directions.T)


class Whitening(Stage[AdaptiveState]):
    """The stage that runs once for each window, and refits the guide and the unknowns' scales after it."""

    state_type = AdaptiveState

    def start(self, plan: Plan) -> Plan | None:
        warmup = self.context.warmup
        ends = [end for share in WINDOW_END_SHARES if (end := round(share * warmup)) > plan.begin]
        return replace(plan, end=ends[0]) if ends and self.target.prior and warmup >= SHORTEST_WARMUP else None

    def kernel(self, plan: Plan) -> AdaptiveHmc:
        assert plan.end is not None
        context, end, half = self.context, plan.end, (plan.end - plan.begin) // 2
        keeping = range(end - 1, end - 1 - half, -max(1, half // 4))
        schedule = Schedule(context.warmup, range(plan.begin, end), keeping=keeping, recording=range(end - half, end))
        return AdaptiveHmc(context.engines(plan), context.centrings(plan), schedule)

    def _choice(
        self, old: Choice, near: Approximation, states: list[AdaptiveState], rng: np.random.Generator
    ) -> Choice:
        """Return the guide for the next window, with F linearised along the chains' paths where that is an option."""
        if "linearised" in guide_kinds(self.target):
            paths = np.array([realisation.path for state in states for realisation in state.history.realisations])
            near = replace(near, linearisation=linearise(self.target.model_at(near.z), paths))
        # A fit to the chains' own paths will not lose a clear lead.
        if old.spreads.get("linearised", math.inf) == old.spread < CLEAR_SPREAD_RATIO * old.spreads.get("discrete", 0):
            rematched, sweeps = matched(self.target, near, rng)
            return Choice(replace(near, pseudo_data=rematched.pseudo_data), old.spreads, sweeps)
        return choose_guide(self.target, near, rng)[0]

    def finish(self, plan: Plan, states: list[AdaptiveState], rng: np.random.Generator) -> Handover:
        context, near, components = self.context, plan.choice.approximation, plan.components
        correction = _correction(states, bool(self.target.prior.nonnegative))
        is_last = plan.end == round(WINDOW_END_SHARES[-1] * context.warmup)
        keeps_centre = len(components) > 1 or (bool(components) and is_last)
        if not components or components[0].shifts is None:  # a shift is fitted to uncentred innovations
            step = float(np.median([state.tuners[0].settled for state in states]))
            plan = replace(plan, tries_centring=step < LONG_STEP_SIZE)
        if not keeps_centre:
            z = np.median([z for state in states for z in state.history.z], axis=0)
            near = replace(near, z=z, root=near.root if components else near.root @ correction)
        choice, optimiser = self._choice(plan.choice, near, states, rng), Optimiser(self.target, rng)
        if near.trend and not keeps_centre and not is_last:
            choice.approximation = with_trend(optimiser, choice.approximation)
        plan = replace(
            plan,
            choice=choice,
            components=[replace(component, root=component.root @ correction) for component in components],
        )
        if not keeps_centre and not is_last and context.may_reparametrise:
            may_shift = context.centrings(plan) == [UNCENTRED]
            plan.components = single_component(optimiser, context.hierarchy, choice.approximation, may_shift)
        for state in states:
            state.starts = state.history.realisations[-1:]
            state.tuners = state.tuners if plan.tries_centring else state.tuners[:1]
        return Handover(plan, states, choice.sweeps + optimiser.cost.sweeps)

    def repeats(self, plan: Plan, states: list[AdaptiveState]) -> bool:
        """Always ask to run again, since `start` declines once no window is left."""
        return True
