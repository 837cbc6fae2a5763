"""The stages of `bridge` with HMC, in their order. A new one is a subclass of `Stage`, and a line in `STAGES`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...engine.protocol import Engine
from ...engine.target import Target
from ..engines import Centring
from ..hmc import Hmc, HmcState
from ..sampler import Handover, Kernel, Plan, Sampler, Tuned
from .exploration import Exploration, initial_paths
from .search import Search, initial_unknowns
from .stage import Context, Stage, Tempering
from .tempering import Spacing, TemperedSampling, Weakening
from .tuning import Tuning
from .whitening import Whitening


class Sampling(Stage[HmcState]):
    state_type = HmcState

    def start(self, plan: Plan) -> Plan:
        return replace(plan, end=None)

    def kernel(self, plan: Plan) -> Hmc:
        return Hmc(self.context.engines(plan))


STAGES: tuple[type[Stage[Any]], ...] = (
    Search,  # with unknowns: for the maxima of their posterior
    Whitening,  # with unknowns: the guide and their scales move to where the chains are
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
    ) -> None:
        super().__init__(target, warmup)
        self.context = Context(target, warmup, chains, centring, tempering)
        self.stages = [stage(self.context) for stage in STAGES]

    def _kernel(self, plan: Plan) -> Kernel[Any]:
        return self.stages[plan.stage].kernel(plan)

    def engine(self, plan: Plan, centring: Centring) -> Engine:
        """In its own coordinates, whatever the chains move in."""
        return self.context.engines(replace(plan, components=[])).get(0, centring)

    def next_stage(self, plan: Plan | None, states: Sequence[Tuned | None], rng: np.random.Generator) -> Handover:
        if plan is None:
            first = 0
            handover = (initial_unknowns if self.target.prior else initial_paths)(self.context, rng)
        else:
            first = plan.stage + (not self.stages[plan.stage].repeats(plan, [*states]))
            handover = self.stages[plan.stage].finish(plan, [*states], rng)
        plan = replace(handover.plan, begin=handover.plan.end or 0)
        for i, stage in enumerate(self.stages[first:], first):
            if isinstance(handover.states[0], stage.state_type) and (started := stage.start(plan)):
                return handover._replace(plan=replace(started, stage=i, activity=stage.activity))
        raise AssertionError("the last stage for each type of state is never skipped")
