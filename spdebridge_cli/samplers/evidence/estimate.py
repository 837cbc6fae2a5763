"""How much annealing the evidence takes, and whether to believe the result."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...diagnostics.weights import MOST_PARETO_K, WEIGHT_ESS, diagnose_weights
from ...engine.arrays import Floats
from ...engine.priors import Unknowns
from ...engine.target import Target
from ..calls import Algorithm
from ..engines import Centring, Engines
from ..proposal import Proposal
from ..sampler import Plan
from ..trajectory import TARGET_ACCEPTANCE
from .annealing import Runs, Schedule, anneal

AUTO_BUDGET_SHARE = 0.08  # of the chains' sweeps, spent under `evidence: auto`
FULL_BUDGET_FACTOR = 50  # times the chains' sweeps, allowed under `evidence: full`
LEAST_FULL_BUDGET_SWEEPS = 1e6
WANTED_EFFECTIVE_RUNS = 150
WANTED_STANDARD_ERROR = 0.01  # of the log evidence, aimed at while that is cheap
PILOT_RUNS = 24  # the first runs of a schedule with annealing
PLAIN_PILOT_RUNS = 200  # the first runs of plain importance sampling
LEAST_PILOT_ESS = 8  # a schedule whose pilot falls short of this gets no more runs
MOST_PLAIN_PARETO_K = 0.55  # above this, `evidence: full` goes on from plain importance sampling to annealing
MOST_GAP_STANDARD_ERRORS = 5.0  # between the means of the weighted runs and those of the chains
CELLS_PER_TASK = 5e7  # sweeps times steps times grid points
TASKS_PER_ROUND = 8
PRIOR_DRAWS = 100_000  # by which the mass of a truncated prior is estimated


class Posterior(NamedTuple):
    """A summary of the posterior as the chains found it, to which the reference is fitted and the runs are held."""

    z: Floats  # (draws, P)
    mean: Floats  # of z and the probes
    sd: Floats
    ess: float


class Evidence(NamedTuple):
    """The estimate of the log evidence, with its diagnostics and its cost."""

    log_evidence: float = math.nan  # stays NaN unless the estimate is reliable
    standard_error: float = math.nan
    runs: int = 0
    powers: int = 0
    ess: float = 0.0
    pareto_k: float = math.nan
    disagrees: bool = False  # the weighted runs missed a part of what the chains found, or the other way round
    sweeps: int = 0


def log_prior_total(unknowns: Unknowns) -> tuple[float, float]:
    """Return the log of the priors' normalising constant, and its standard error, which is 0 without a truncation."""
    if not unknowns.nonnegative:
        return unknowns.log_total, 0.0
    whole, rng = Unknowns(unknowns.priors[: len(unknowns.free)], unknowns.nonnegative), np.random.default_rng(0)
    mass = max(whole.allows(whole.values(Unknowns(whole.priors).draw(rng, PRIOR_DRAWS))).mean(), 1 / PRIOR_DRAWS)
    return unknowns.log_total + math.log(mass), math.sqrt((1 - mass) / mass / PRIOR_DRAWS)


def _log_weights(batches: Sequence[Runs]) -> Floats:
    return np.concatenate([batch.log_weight for batch in batches])


def _pooled(tables: Sequence[Floats], default: float) -> Floats:
    """Return the mean of the tables that are finite throughout, or a table of `default` if none is."""
    finite = [table for table in tables if np.isfinite(table).all()]
    return np.mean(finite, axis=0) if finite else np.full(len(tables[0]), default)


def _first_schedule(tunings: Sequence[Mapping[str, Any]]) -> tuple[Schedule, float]:
    """Return the schedule of plain importance sampling, and a step size for later ones.

    The settings are those of the chain with the median step size. A ladder reports no centring, and gets a half.
    """
    typical = sorted(tunings, key=lambda tuning: tuning.get("step_size", 0))[len(tunings) // 2]
    centring = Centring(typical.get("centring", 0.5 * ("swap_rate" in typical)), bool(typical.get("observed_only")))
    step = typical.get("step_size", 0.3)
    return Schedule(np.array([0.0, 1.0]), np.zeros(0), step * typical.get("steps", 4), centring), step


def _finer(schedule: Schedule, batches: Sequence[Runs], first_step: float) -> Schedule:
    """Return a schedule with enough powers for log weights of a variance below 1, spaced so that each adds as much."""
    spread = _pooled([batch.spread for batch in batches], 1.0).clip(1e-9)
    if not len(schedule.step_sizes):
        count = int(np.clip(2 * spread[0] ** 2, 4, 32))
        powers = np.expm1(np.linspace(0, np.log1p(spread[0]), count + 1)) / spread[0]
        return schedule._replace(powers=np.append(powers[:-1], 1), step_sizes=np.full(count - 1, first_step))
    alive = (log_weights := _log_weights(batches))[np.isfinite(log_weights)]
    count = int(len(spread) * np.clip(alive.var() / 0.7 if len(alive) > 1 else 2, 2, 8))
    length = np.cumsum([0, *np.convolve(np.pad(spread, 2, "edge"), np.ones(5), "valid")])
    powers = np.interp(np.linspace(0, length[-1], count + 1), length, schedule.powers)
    acceptance = _pooled([batch.acceptance for batch in batches], TARGET_ACCEPTANCE)
    sizes = schedule.step_sizes * np.exp(1.5 * (acceptance - TARGET_ACCEPTANCE))
    return schedule._replace(powers=powers, step_sizes=np.interp(powers[1:-1], schedule.powers[1:-1], sizes))


class Estimator:
    """The search for a schedule that gives a reliable evidence within a budget of sweeps."""

    def __init__(self, target: Target, plan: Plan, posterior: Posterior, rng: np.random.Generator) -> None:
        self.cells, self.prior, self.plan, self.posterior, self.rng = target.cells, target.prior, plan, posterior, rng
        engines = Engines(target, plan.choice.approximation, plan.components)
        self.proposal = Proposal.laplace(engines).fitted(engines, posterior.z, np.ones(len(posterior.z)), posterior.ess)
        self.spent = self.planned = self.budget = 0  # sweeps
        self.rounds = 0

    def _runs(self, schedule: Schedule, count: int) -> Algorithm[list[Runs]]:
        """Yield the tasks for `count` runs in rounds, and return their outcomes."""
        self.rounds += 1
        self.planned = self.spent + round(count * schedule.sweeps)
        size = np.clip(CELLS_PER_TASK / (schedule.sweeps * self.cells), 3, 500)
        counts, batches = [*map(len, np.array_split(range(count), max(2, math.ceil(count / size))))], list[Runs]()
        for start in range(0, len(counts), TASKS_PER_ROUND):
            shared = self.plan, self.proposal, schedule
            outcomes = yield [
                (anneal, (*shared, self.rng.integers(2**63), runs)) for runs in counts[start : start + TASKS_PER_ROUND]
            ]
            self.spent += sum(batch.sweeps for batch in outcomes)
            batches += outcomes
        return batches

    def _evidence(self, schedule: Schedule, batches: Sequence[Runs]) -> Evidence:
        """Return the estimate from these runs, whose log evidence is NaN unless it passes the checks.

        Weights can look even and yet miss a posterior mode, so the weighted means must also be those of the chains.
        """
        log_weights, posterior = _log_weights(batches), self.posterior
        weights = diagnose_weights(log_weights)
        evidence = Evidence(math.nan, math.nan, len(log_weights), len(schedule.powers), weights.ess, weights.pareto_k)
        if not (weights.ess >= WEIGHT_ESS and weights.pareto_k <= MOST_PARETO_K):
            return evidence
        totals = np.array([np.logaddexp.reduce(batch.log_weight) for batch in batches])
        mean = np.average([batch.monitored for batch in batches], 0, np.exp(totals - totals.max()))
        if (
            np.abs(mean - posterior.mean)
            > MOST_GAP_STANDARD_ERRORS * posterior.sd * math.sqrt(1 / weights.ess + 1 / posterior.ess)
        ).any():
            return evidence._replace(disagrees=True)
        log_total, error = log_prior_total(self.prior)
        error = math.hypot(weights.standard_error, error)
        return evidence._replace(log_evidence=weights.log_mean - log_total, standard_error=error)

    def _more_runs(self, schedule: Schedule, batches: Sequence[Runs], cheap: float, budget: float) -> int:
        """Return how many more runs to make with this schedule, or 0 if more are not worth their sweeps."""
        done, weights = len(_log_weights(batches)), diagnose_weights(_log_weights(batches))
        needed = done * (1.2 * WANTED_EFFECTIVE_RUNS / weights.ess - 1) * (weights.ess < WANTED_EFFECTIVE_RUNS)
        useful = min(
            done * ((weights.standard_error / WANTED_STANDARD_ERROR) ** 2 - 1), (cheap - self.spent) / schedule.sweeps
        )
        count = int(min(max(needed, useful), 3 * done, (budget - self.spent) / schedule.sweeps))
        return count if count > done / 10 and weights.ess > done / 100 else 0

    def run(self, tunings: Sequence[Mapping[str, Any]], chain_sweeps: int, is_full: bool) -> Algorithm[Evidence]:
        """Yield tasks for finer schedules until one is reliable or the budget is spent, and return the estimate."""
        cheap, best = AUTO_BUDGET_SHARE * chain_sweeps, Evidence()
        budget = max(FULL_BUDGET_FACTOR * chain_sweeps, LEAST_FULL_BUDGET_SWEEPS) if is_full else cheap
        self.budget = round(budget)
        schedule, first_step = _first_schedule(tunings)
        while self.spent + (PILOT_RUNS + WEIGHT_ESS) * schedule.sweeps < budget:
            batches = yield from self._runs(schedule, PILOT_RUNS if len(schedule.step_sizes) else PLAIN_PILOT_RUNS)
            if diagnose_weights(_log_weights(batches)).ess >= LEAST_PILOT_ESS:
                while count := self._more_runs(schedule, batches, cheap, budget):
                    batches += yield from self._runs(schedule, count)
            latest = self._evidence(schedule, batches)
            best = latest if math.isnan(best.log_evidence) or not math.isnan(latest.log_evidence) else best
            if not math.isnan(best.log_evidence) and (
                best.pareto_k <= MOST_PLAIN_PARETO_K or best.powers > 2 or not is_full
            ):
                break
            schedule = _finer(schedule, batches, first_step)
        return best._replace(sweeps=self.spent)
