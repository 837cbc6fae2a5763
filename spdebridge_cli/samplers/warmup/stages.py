"""The stages of `bridge` with HMC, in their order. A new one is a subclass of `Stage`, and a line in `STAGES`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ...engine.arrays import Floats
from ...engine.target import Target
from ..hmc import Hmc, HmcState
from ..sampler import Handover, Kernel, Plan, Sampler, Tuned
from ..starts import NO_STARTS
from .exploration import Exploration, initial_paths
from .stage import Context, Stage, Tempering
from .tempering import Spacing, TemperedSampling, Weakening
from .tuning import Tuning
from .whitening import Whitening, initial_unknowns


class Sampling(Stage[HmcState]):
    state_type = HmcState

    def start(self, plan: Plan) -> Plan:
        return replace(plan, end=None)

    def kernel(self, plan: Plan) -> Hmc:
        return Hmc(self.context.engines(plan))


STAGES: tuple[type[Stage[Any]], ...] = (
    Whitening,  # with unknowns: the chains correct their scales
    Exploration,  # without: the chains spread over the patterns that fit the data
    Tuning,  # of HMC
    Sampling,  # the draws, if the chains need no tempering; otherwise:
    Weakening,  # finds the weakest level of a ladder
    Spacing,  # places the others
    TemperedSampling,
)


class Bridges(Sampler[Any]):
    def __init__(
        self,
        target: Target,
        warmup: int,
        chains: int,
        centring: float | None = None,
        tempering: Tempering | None = None,
        starts: Floats = NO_STARTS,
        step: float | None = None,
    ) -> None:
        """`step` is the step size from which its tuning begins, if a like posterior has shown one."""
        super().__init__(target, warmup)
        self.step = step
        self.context, self.starts = Context(target, warmup, chains, centring, tempering, self.engines), starts
        self.stages = [stage(self.context) for stage in STAGES]

    def _kernel(self, plan: Plan) -> Kernel[Any]:
        return self.stages[plan.stage].kernel(plan)

    def next_stage(self, plan: Plan | None, states: Sequence[Tuned | None], rng: np.random.Generator) -> Handover:
        if plan is None:
            first = 0
            context = self.context
            handover = initial_unknowns(context, self.starts, rng) if self.target.prior else initial_paths(context, rng)
            for state in handover.states if self.step else ():
                cast(HmcState, state).step = self.step or 0
        else:
            first = plan.stage + (not self.stages[plan.stage].repeats(plan, [*states]))
            handover = self.stages[plan.stage].finish(plan, [*states], rng)
        plan = replace(handover.plan, begin=handover.plan.end or 0)
        for i, stage in enumerate(self.stages[first:], first):
            if isinstance(handover.states[0], stage.state_type) and (started := stage.start(plan)):
                return handover._replace(plan=replace(started, stage=i, activity=stage.activity))
        raise AssertionError("the last stage for each type of state is never skipped")
