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

WINDOWS = (0.1, 0.25, 0.45)  # where they end, as shares of the warm-up
SHORTEST_WARMUP = 80
CLEAR = 0.5  # a ratio of the spreads of two guides
LONG_STEP = 0.4  # without centring, which then has little to gain


def _correction(states: list[AdaptiveState], is_truncated: bool) -> Floats:
    """A factor for the root, from the covariance of the gradient. That measures the unknowns' spread while the rest of
    the position is fixed, which limits the step. Against the edge of a prior the gradient has a mean, which does too.
    """
    by_chain = [np.array(state.history.gradients) for state in states]
    gradients = np.vstack(by_chain if is_truncated else [own - own.mean(axis=0) for own in by_chain])
    count, size = gradients.shape
    weight = 5 * size  # of the whitening so far, in draws
    sizes, directions = np.linalg.eigh((gradients.T @ gradients + weight * np.eye(size)) / (count + weight))
    return np.asarray(directions / np.sqrt(sizes) @ directions.T)


class Whitening(Stage[AdaptiveState]):
    """Runs once for each window."""

    state_type = AdaptiveState

    def start(self, plan: Plan) -> Plan | None:
        warmup = self.context.warmup
        ends = [end for share in WINDOWS if (end := round(share * warmup)) > plan.begin]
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
        if "linearised" in guide_kinds(self.target):
            paths = np.array([own.path for state in states for own in state.history.realisations])
            near = replace(near, linearisation=linearise(self.target.model_at(near.z), paths))
        # A fit to the chains' own paths will not lose a clear lead.
        if old.spreads.get("linearised", math.inf) == old.spread < CLEAR * old.spreads.get("discrete", 0):
            rematched, sweeps = matched(self.target, near, rng)
            return Choice(replace(near, pseudo_data=rematched.pseudo_data), old.spreads, sweeps)
        return choose_guide(self.target, near, rng)[0]

    def finish(self, plan: Plan, states: list[AdaptiveState], rng: np.random.Generator) -> Handover:
        context, near, components = self.context, plan.choice.approximation, plan.components
        correction = _correction(states, bool(self.target.prior.nonnegative))
        is_last = plan.end == round(WINDOWS[-1] * context.warmup)
        stays = len(components) > 1 or (bool(components) and is_last)
        if not components or components[0].shifts is None:  # a shift is fitted to uncentred innovations
            step = float(np.median([state.tuners[0].settled for state in states]))
            plan = replace(plan, tries_centring=step < LONG_STEP)
        if not stays:
            z = np.median([z for state in states for z in state.history.z], axis=0)
            near = replace(near, z=z, root=near.root if components else near.root @ correction)
        choice, optimiser = self._choice(plan.choice, near, states, rng), Optimiser(self.target, rng)
        if near.trend and not stays and not is_last:
            choice.approximation = with_trend(optimiser, choice.approximation)
        plan = replace(plan, choice=choice, components=[replace(own, root=own.root @ correction) for own in components])
        if not stays and not is_last and context.may_reparametrise:
            may_shift = context.centrings(plan) == [UNCENTRED]
            plan.components = single_component(optimiser, context.hierarchy, choice.approximation, may_shift)
        for state in states:
            state.starts = state.history.realisations[-1:]
            state.tuners = state.tuners if plan.tries_centring else state.tuners[:1]
        return Handover(plan, states, choice.sweeps + optimiser.cost.sweeps)

    def repeats(self, plan: Plan, states: list[AdaptiveState]) -> bool:
        return True
