"""The start of a run with unknowns: the Laplace fit's plan, and the stage that corrects their scales."""

from dataclasses import replace

import numpy as np

from ...engine.arrays import Floats
from ...engine.priors import Unknowns
from ..laplace.fit import LaplaceFit
from ..sampler import Handover, Plan
from .adaptive_hmc import AdaptiveHmc, AdaptiveState, Schedule
from .stage import Context, Stage

SHORTEST_WARMUP = 80  # iterations; a shorter warm-up leaves under ten of them to measure the scales
LONG_STEP_SIZE = 0.4  # if HMC reaches this without centring, then centring has little to gain
ROUGH = 5  # a spread of log Psi, above which the chains try centring from the start


def initial_unknowns(context: Context, starts: Floats, rng: np.random.Generator) -> Handover:
    """Return the plan that the Laplace fit gives, and the chains at its optima. A ladder takes a single guide."""
    fit = LaplaceFit(context.target, starts, rng)
    plan = fit.plan(context.warmup, may_mix=not (context.tempering and context.tempering.always))
    plan.tries_centring = plan.choice.spread > ROUGH or context.warmup < SHORTEST_WARMUP
    return Handover(
        plan, [AdaptiveState([optimum.realisation]) for optimum in fit.optima_for(context.chains)], fit.sweeps
    )


def _correction(states: list[AdaptiveState], prior: Unknowns) -> Floats:
    """Return a factor for the root of the unknowns' covariance, from the covariance of their gradient.

    That measures the unknowns' spread while the rest of the position is fixed, which limits the step. Against the edge
    of a prior the gradient has a mean, which limits it too.
    """
    by_chain = [np.array(state.history.gradients) for state in states]
    pairs = np.vstack(by_chain if prior.nonnegative else [chain - chain.mean(axis=0) for chain in by_chain])
    (gradients, forces), (count, _, size) = pairs.swapaxes(0, 1), pairs.shape
    products, weight = gradients.T @ gradients, 5 * size  # of the whitening so far, in draws
    if prior.is_coefficient.any() and not prior.nonnegative:
        # By Stein's identity this has the same mean, and no noise where the whitening is right, as a rotation needs.
        products = (gradients.T @ forces + forces.T @ gradients) / 2 + count * np.eye(size)
    sizes, directions = np.linalg.eigh(products)
    sizes = (sizes.clip(0) + weight) / (count + weight)
    return np.asarray(directions / np.sqrt(sizes) @ directions.T)


class Whitening(Stage[AdaptiveState]):
    """The first quarter of warm-up. The scales of the unknowns are corrected by its second half."""

    state_type = AdaptiveState

    def start(self, plan: Plan) -> Plan | None:
        warmup = self.context.warmup
        return replace(plan, end=warmup // 4) if self.target.prior and warmup >= SHORTEST_WARMUP else None

    def kernel(self, plan: Plan) -> AdaptiveHmc:
        assert plan.end is not None
        context, end = self.context, plan.end
        schedule = Schedule(context.warmup, range(end), keeping=range(end - 1, end), recording=range(end // 2, end))
        return AdaptiveHmc(context.engines(plan), context.centrings(plan), schedule)

    def finish(self, plan: Plan, states: list[AdaptiveState], rng: np.random.Generator) -> Handover:
        correction = _correction(states, self.target.prior)
        components = [replace(component, root=component.root @ correction) for component in plan.components]
        step = float(np.median([state.tuners[0].settled for state in states]))
        plan = replace(plan, tries_centring=step < LONG_STEP_SIZE, components=components)
        for state in states:
            state.starts = state.history.realisations
            state.tuners = state.tuners if plan.tries_centring else state.tuners[:1]
        return Handover(plan, states)
