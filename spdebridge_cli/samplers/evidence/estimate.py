"""How much annealing the evidence takes, and whether to believe the result."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...diagnostics.weights import diagnose_weights
from ...engine.arrays import Floats
from ...engine.cost import path_cells
from ...engine.priors import Unknowns
from ...engine.target import Target
from ..calls import Algorithm
from ..engines import Centring
from ..sampler import Plan
from .annealing import Runs, Schedule, anneal
from .reference import Reference

CHEAP, DEAR, LEAST_DEAR = 0.08, 50, 1e6  # the sweeps to spend: as multiples of the chains', and in all
FEWEST_EFFECTIVE, WANTED_EFFECTIVE = 100, 150  # runs. The first means a standard error of 0.1.
SMALL_ERROR = 0.01  # that is aimed at while it is cheap
PILOT, PLAIN_PILOT, PROMISING = 24, 200, 8  # runs with and without annealing, and the ESS that they must reach
HEAVY_TAIL, LIGHT_TAIL = 0.7, 0.55  # Pareto's k
APART = 5.0  # standard errors between the weighted runs and the chains
TASK_CELLS, TASKS = 5e7, 8  # sweeps times steps times points in a task, and the tasks of a round
ACCEPTANCE, PRIOR_DRAWS = 0.75, 100_000


class Posterior(NamedTuple):
    """As the chains found it."""

    z: Floats  # (draws, P)
    mean: Floats  # of z and the probes
    sd: Floats
    ess: float


class Evidence(NamedTuple):
    log_evidence: float = math.nan  # unless it is reliable
    standard_error: float = math.nan
    runs: int = 0
    powers: int = 0
    ess: float = 0.0
    pareto_k: float = math.nan
    disagrees: bool = False  # the weighted runs missed a part of what the chains found, or the other way round
    sweeps: int = 0


def _log_prior_total(unknowns: Unknowns) -> tuple[float, float]:
    """And its standard error, which a truncation brings."""
    if not unknowns.nonnegative:
        return unknowns.log_total, 0.0
    whole = Unknowns(unknowns.priors[: len(unknowns.free)], unknowns.nonnegative)
    mass = whole.allows(whole.values(Unknowns(whole.priors).draw(np.random.default_rng(0), PRIOR_DRAWS))).mean()
    return unknowns.log_total + math.log(mass), math.sqrt((1 - mass) / mass / PRIOR_DRAWS)


def _log_weights(batches: Sequence[Runs]) -> Floats:
    return np.concatenate([batch.log_weight for batch in batches])


def _pooled(tables: Sequence[Floats], default: float) -> Floats:
    found = [table for table in tables if np.isfinite(table).all()]
    return np.mean(found, axis=0) if found else np.full(len(tables[0]), default)


def _first_schedule(tunings: Sequence[Mapping[str, Any]]) -> tuple[Schedule, float]:
    """And a step size, from the chain with the median one. A ladder's has no centring to go by."""
    own = sorted(tunings, key=lambda tuning: tuning.get("step_size", 0))[len(tunings) // 2]
    centring = Centring(own.get("centring", 0.5 * ("swap_rate" in own)), bool(own.get("observed_only")))
    step = own.get("step_size", 0.3)
    return Schedule(np.array([0.0, 1.0]), np.zeros(0), step * own.get("steps", 4), centring), step


def _finer(schedule: Schedule, batches: Sequence[Runs], first_step: float) -> Schedule:
    """With enough powers for log weights of a variance below 1, so spaced that each adds as much to it."""
    spread = _pooled([batch.spread for batch in batches], 1.0).clip(1e-9)
    if not len(schedule.step_sizes):
        count = int(np.clip(2 * spread[0] ** 2, 4, 32))
        powers = np.expm1(np.linspace(0, np.log1p(spread[0]), count + 1)) / spread[0]
        return schedule._replace(powers=np.append(powers[:-1], 1), step_sizes=np.full(count - 1, first_step))
    alive = (found := _log_weights(batches))[np.isfinite(found)]
    count = int(len(spread) * np.clip(alive.var() / 0.7 if len(alive) > 1 else 2, 2, 8))
    length = np.cumsum([0, *np.convolve(np.pad(spread, 2, "edge"), np.ones(5), "valid")])
    powers = np.interp(np.linspace(0, length[-1], count + 1), length, schedule.powers)
    acceptance = _pooled([batch.acceptance for batch in batches], ACCEPTANCE)
    sizes = schedule.step_sizes * np.exp(1.5 * (acceptance - ACCEPTANCE))
    return schedule._replace(powers=powers, step_sizes=np.interp(powers[1:-1], schedule.powers[1:-1], sizes))


class Estimator:
    def __init__(self, target: Target, plan: Plan, posterior: Posterior, rng: np.random.Generator) -> None:
        self.model, self.prior, self.plan, self.posterior, self.rng = target.model, target.prior, plan, posterior, rng
        near = plan.choice.approximation
        self.reference = Reference.fitted(
            np.linalg.solve(near.root, (posterior.z - near.z).T).T.astype(float), posterior.ess
        )
        self.spent = self.planned = self.budget = 0  # sweeps
        self.rounds = 0

    def _runs(self, schedule: Schedule, count: int) -> Algorithm[list[Runs]]:
        self.rounds += 1
        self.planned = self.spent + round(count * schedule.sweeps)
        size = np.clip(TASK_CELLS / (schedule.sweeps * path_cells(self.model.steps, self.model.space.points)), 3, 500)
        counts, batches = [*map(len, np.array_split(range(count), max(2, math.ceil(count / size))))], list[Runs]()
        for start in range(0, len(counts), TASKS):
            shared = self.plan, self.reference, schedule
            found = yield [(anneal, (*shared, self.rng.integers(2**63), own)) for own in counts[start : start + TASKS]]
            self.spent += sum(batch.sweeps for batch in found)
            batches += found
        return batches

    def _evidence(self, schedule: Schedule, batches: Sequence[Runs]) -> Evidence:
        """Weights can look even and yet miss a mode, so their means must also be those of the chains."""
        log_weights, posterior = _log_weights(batches), self.posterior
        weights = diagnose_weights(log_weights)
        found = Evidence(math.nan, math.nan, len(log_weights), len(schedule.powers), weights.ess, weights.pareto_k)
        if not (weights.ess >= FEWEST_EFFECTIVE and weights.pareto_k <= HEAVY_TAIL):
            return found
        totals = np.array([np.logaddexp.reduce(batch.log_weight) for batch in batches])
        mean = np.average([batch.monitored for batch in batches], 0, np.exp(totals - totals.max()))
        if (
            np.abs(mean - posterior.mean) > APART * posterior.sd * math.sqrt(1 / weights.ess + 1 / posterior.ess)
        ).any():
            return found._replace(disagrees=True)
        log_total, error = _log_prior_total(self.prior)
        error = math.hypot(weights.standard_error, error)
        return found._replace(log_evidence=weights.log_mean - log_total, standard_error=error)

    def _more_runs(self, schedule: Schedule, batches: Sequence[Runs], cheap: float, budget: float) -> int:
        done, weights = len(_log_weights(batches)), diagnose_weights(_log_weights(batches))
        needed = done * (1.2 * WANTED_EFFECTIVE / weights.ess - 1) * (weights.ess < WANTED_EFFECTIVE)
        useful = min(done * ((weights.standard_error / SMALL_ERROR) ** 2 - 1), (cheap - self.spent) / schedule.sweeps)
        count = int(min(max(needed, useful), 3 * done, (budget - self.spent) / schedule.sweeps))
        return count if count > done / 10 and weights.ess > done / 100 else 0

    def run(self, tunings: Sequence[Mapping[str, Any]], chain_sweeps: int, is_full: bool) -> Algorithm[Evidence]:
        cheap, found = CHEAP * chain_sweeps, Evidence()
        budget = max(DEAR * chain_sweeps, LEAST_DEAR) if is_full else cheap
        self.budget = round(budget)
        schedule, first_step = _first_schedule(tunings)
        while self.spent + (PILOT + FEWEST_EFFECTIVE) * schedule.sweeps < budget:
            batches = yield from self._runs(schedule, PILOT if len(schedule.step_sizes) else PLAIN_PILOT)
            if diagnose_weights(_log_weights(batches)).ess >= PROMISING:
                while count := self._more_runs(schedule, batches, cheap, budget):
                    batches += yield from self._runs(schedule, count)
            latest = self._evidence(schedule, batches)
            found = latest if math.isnan(found.log_evidence) or not math.isnan(latest.log_evidence) else found
            if not math.isnan(found.log_evidence) and (found.pareto_k <= LIGHT_TAIL or found.powers > 2 or not is_full):
                break
            schedule = _finer(schedule, batches, first_step)
        return found._replace(sweeps=self.spent)
