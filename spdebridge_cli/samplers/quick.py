"""`bridge --quick`: draws from the Laplace fit, resampled by their importance weights."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from ..diagnostics.weights import diagnose_weights, pareto_limit
from ..engine.arrays import Floats, Indices, Seeds
from ..engine.guides.guide import Approximation
from ..engine.target import Target
from .engines import Engines
from .guide_choice import choose_guide
from .laplace.fit import LaplaceFit
from .proposal import Proposal, position_from, resampled
from .sampler import Handover, Info, Plan, Sampler
from .starts import NoStart
from .trajectory import draw_of

WANTED_ESS = 200  # of the weights; a mean is then off by 0.3 sd only at four standard errors
ROUNDS = 400, 800, 4000  # draws; each round is tried only if the last fell short, and from a law that is fitted to it
MOST_DRAWS = 250  # of each chain; more would only repeat the same few hundred


def is_borne_out(ess: float, pareto_k: float, count: int) -> bool:
    return ess >= WANTED_ESS and pareto_k <= pareto_limit(count)


@dataclass
class QuickState:
    """The draws that one chain is to show. Repeats stand together, so that the chain's ESS is about right."""

    components: Indices
    seeds: Seeds
    y: Floats

    def tuning(self) -> dict[str, float | Floats]:
        return {}


class _Replay:
    def __init__(self, engines: Engines) -> None:
        self.engines = engines

    def enter(self, state: QuickState | None, rng: np.random.Generator) -> tuple[QuickState, Info]:
        assert state is not None
        return state, Info(None, 0)

    def step(self, state: QuickState, rng: np.random.Generator, iteration: int) -> Info:
        if iteration and np.array_equal(*state.seeds[iteration - 1 : iteration + 1]):
            return Info(None, 0)
        engine = self.engines.get(int(state.components[iteration]))
        log_weight = engine.sweep(position_from(engine, state.seeds[iteration], state.y[iteration]))
        return Info(draw_of(self.engines.target, engine, log_weight), 1)


@np.errstate(all="ignore")
def _weighed(
    engines: Engines, proposal: Proposal, count: int, rng: np.random.Generator
) -> tuple[QuickState, Floats, Floats]:
    """Return so many draws, their free unknowns, and their log weights."""
    rows, constants = [], [proposal.log_constant(engines, k) for k in range(len(engines.components))]
    for k, seeds, y in proposal.draws(rng, count):
        log_weight = (engine := engines.get(k)).sweep(position_from(engine, seeds, y))
        rows.append((k, seeds, y, engine.z.copy(), log_weight + constants[k] - proposal.references[k].log_weight(y)))
    *draws, z, log_weights = map(np.array, zip(*rows, strict=True))
    return QuickState(*draws), z, log_weights


class Quick(Sampler[QuickState]):
    """All its work is done before its one stage, which only shows the draws."""

    def __init__(self, target: Target, draws: int, starts: Floats) -> None:
        super().__init__(target, 0)
        self.draws, self.starts = draws, starts

    def _first_plan(self, rng: np.random.Generator) -> tuple[Plan, int]:
        if self.target.prior:
            fit = LaplaceFit(self.target, self.starts, rng)
            return fit.plan(0), fit.sweeps
        choice, _ = choose_guide(self.target, Approximation(), rng)
        return Plan(choice, 0), choice.sweeps

    def next_stage(self, plan: Plan | None, states: Sequence[QuickState | None], rng: np.random.Generator) -> Handover:
        plan, sweeps = self._first_plan(rng)
        proposal = Proposal.laplace(engines := self.engines(plan))
        for count in ROUNDS:
            (draws, z, log_weights), sweeps = _weighed(engines, proposal, count, rng), sweeps + count
            if (top := log_weights.max()) == -math.inf:
                raise NoStart(engines.get(int(draws.components[-1])).path(), z[-1])
            found, weights = diagnose_weights(log_weights), np.exp(log_weights - top)
            if is_borne_out(found.ess, found.pareto_k, count):
                break
            # A few huge weights would put the next law on one point, so they are cut off (Ionides, 2008).
            cut = np.minimum(weights, np.sort(weights)[-min(math.isqrt(count), int(np.count_nonzero(weights)))])
            proposal = proposal.fitted(engines, z[cut > 0], cut[cut > 0], cut.sum() ** 2 / (cut @ cut))
        chosen = resampled(weights, len(states) * self.draws, rng)
        chains = [
            QuickState(*(table[some] for table in vars(draws).values())) for some in np.split(chosen, len(states))
        ]
        return Handover(replace(plan, weights=asdict(found) | {"draws": count}), chains, sweeps)

    def _kernel(self, plan: Plan) -> _Replay:
        return _Replay(self.engines(plan))
