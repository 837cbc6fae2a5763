"""What each mechanism of warm-up is worth: `python benchmarks/warmup.py [--seeds 3] [--only TEXT] [MECHANISM...]`.

Every posterior is fitted as a user would fit it, and then again without each mechanism that came into play. A verdict
is wrong if a converged run misses an exact quantile by 4.5 standard errors, or else the truth by 5 posterior sds.

The mechanisms of the search change only where the chains start. So those are judged by the search alone, on more seeds,
and it counts as wrong if it misses an optimum that matters and that any of the searches has found.
"""

import argparse
import contextlib
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from common import CONFIGS, heading, row
from posteriors import FAMILIES, Case

import spdebridge_cli as sb
from spdebridge_cli.diagnostics.mixing import mixing_statistics
from spdebridge_cli.discretisation.discrete import discretise
from spdebridge_cli.discretisation.grid import Grid
from spdebridge_cli.discretisation.truth import with_truth
from spdebridge_cli.problem.problem import problem_of
from spdebridge_cli.refinement.choice import coarsest_grid
from spdebridge_cli.samplers.laplace.fit import RELEVANT, LaplaceFit
from spdebridge_cli.samplers.laplace.search import APART
from spdebridge_cli.samplers.starts import NO_STARTS, NoStart, starts_of
from spdebridge_cli.scheduling.workers import available_cores, one_blas_thread

EXAMPLES = "scratch_assay", "invasion", "ground_temperature", "fitzhugh_nagumo"
LEVELS, SAMPLER = np.array([0.1, 0.5, 0.9]), {"until": {}, "draws": 2000, "evidence": "none"}


class Mechanism(NamedTuple):
    name: str  # of the function or the constant, under `samplers`
    off: Any  # what replaces it
    has_acted: Callable[[Any], bool] | None = None  # by what the function has returned; None if it always acts


def _is_trend(found: Any) -> bool:
    return found is not None


OF_SEARCH = {
    "smaller guesses": Mechanism("laplace.search.smaller", lambda unknowns, z, rng: z),
    "symmetries": Mechanism("laplace.search.images", lambda *_: []),
    "scans": Mechanism("laplace.search.scan", lambda unknowns, z, *_: z[None]),
    "stretched EM": Mechanism("laplace.optimiser.Optimiser._stretched", lambda _, top, *rest: (top.z, 0.0)),
}
MECHANISMS = {
    "second try": Mechanism("hmc.retried", lambda engine, start, v, h, first, steps: first._replace(steps=0), bool),
    "trend": Mechanism("laplace.trend._straight", lambda *_: None, _is_trend),
    "bent trend": Mechanism("laplace.trend._bent", lambda *_: mock.Mock(shifts=np.zeros(1)), _is_trend),
    "hierarchy": Mechanism("transforms.hierarchy.Hierarchy.__bool__", lambda _: False, bool),
    "mixture": Mechanism("laplace.profile.Profiles.mixture", lambda *_: ([], []), lambda found: bool(found[0])),
    "extremes": Mechanism("laplace.fit.extremes", lambda *_: ([], set()), lambda found: bool(found[0])),
    "whitening": Mechanism(
        "warmup.whitening._correction", lambda states, _: np.eye(len(states[0].history.gradients[0]))
    ),
    "centring": Mechanism(
        "warmup.stage.Context.centrings",
        lambda *_: [resolve_name("spdebridge_cli.samplers.engines.UNCENTRED")],
        lambda found: len(found) > 1,
    ),
    "trial": Mechanism("warmup.tuning.FEWEST_TRIAL_ITERATIONS", 10**9),
    "exploration": Mechanism("warmup.exploration.Exploration.start", lambda *_: None, bool),
    "ladder": Mechanism("warmup.patterns.disagreement", lambda *_: 0.0, lambda found: found >= 1),
}


class Outcome(NamedTuple):
    sweeps: int
    seconds: float
    converged: bool
    wrong: bool
    acted: set[str]


@cache
def _case(name: str, seed: int) -> Case:
    return FAMILIES[name](np.random.default_rng(seed)) if name in FAMILIES else Case(CONFIGS / f"{name}.yaml")


def _is_wrong(result: sb.Result, exact: dict[str, Any]) -> bool:
    for name, quantiles in exact.items():
        below = 1.0 * (result[f"posterior/{name}"] < quantiles[:, None, None])
        ess = np.nan_to_num(mixing_statistics(below)[1], nan=below[0].size)
        if (np.abs(below.mean(axis=(1, 2)) - LEVELS) > 4.5 * np.sqrt(LEVELS * (1 - LEVELS) / ess)).any():
            return True
    fits = sb.summary(result)["parameters"].values()
    return any(abs(fit["mean"] - fit.get("truth", fit["mean"])) > 5 * fit["sd"] for fit in fits)


def _watching(name: str, mechanism: Mechanism, acted: set[str]) -> Callable[..., Any]:
    function = resolve_name(f"spdebridge_cli.samplers.{mechanism.name}")

    def watched(*arguments: Any) -> Any:
        if mechanism.has_acted(found := function(*arguments)):
            acted.add(name)
        return found

    return watched


@contextlib.contextmanager
def _changed(changes: dict[str, Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack, warnings.catch_warnings(action="ignore"):
        for target, new in changes.items():
            stack.enter_context(mock.patch(f"spdebridge_cli.samplers.{target}", new))
        yield


def fit(name: str, seed: int, exact: dict[str, Any], without: str | None) -> Outcome:
    acted, began = {key for key, mechanism in MECHANISMS.items() if not mechanism.has_acted}, time.process_time()
    changes = {m.name: _watching(key, m, acted) for key, m in MECHANISMS.items() if m.has_acted}
    changes |= {MECHANISMS[without].name: MECHANISMS[without].off} if without else {}
    with _changed(changes), tempfile.TemporaryDirectory() as folder:
        experiment = sb.load(_case(name, seed).experiment, {"seed": seed, "sampler.bridge": SAMPLER, "output.paths": 0})
        try:
            result = sb.run("bridge", experiment, output=Path(folder, "fit.h5"), workers=1)
        except sb.RunError:
            return Outcome(10**6, time.process_time() - began, False, False, acted)
        converged, seconds = bool(result.attrs["mixed"]), time.process_time() - began
        return Outcome(int(result.attrs["sweeps"]), seconds, converged, converged and _is_wrong(result, exact), acted)


def trials(mechanisms: list[str], task: tuple[str, int]) -> dict[str | None, Outcome]:
    with one_blas_thread():
        exact = case.quantiles(LEVELS) if (case := _case(*task)).law else {}
    whole = fit(*task, exact, None)
    return {None: whole} | {name: fit(*task, exact, name) for name in mechanisms if name in whole.acted}


def searches(mechanisms: list[str], task: tuple[str, int]) -> dict[str | None, Outcome]:
    spec, fits = sb.load(_case(*task).experiment, {"seed": task[1]}).spec, {}
    problem = problem_of(spec)
    grid = Grid.of(spec.grid) if not spec.grid.is_open else coarsest_grid(problem, spec.grid)
    target = with_truth(discretise(problem, grid)).target("auto")
    truth = starts_of([spec.observation.truth] if spec.observation.truth else [], target.prior)
    for name in ["from the truth", None, *mechanisms] if target.prior else []:  # the first also fills the caches
        changes, began = {OF_SEARCH[name].name: OF_SEARCH[name].off} if name in OF_SEARCH else {}, time.process_time()
        with _changed(changes), one_blas_thread(), contextlib.suppress(NoStart):
            fits[name], starts = (None, 0.0), truth if name == "from the truth" else NO_STARTS
            fits[name] = LaplaceFit(target, starts, np.random.default_rng(task[1])), time.process_time() - began
    optima = [optimum for found, _ in fits.values() if found for optimum in found.optima]
    highest = max((optimum.log_density for optimum in optima), default=0)

    def outcome(found: LaplaceFit | None, seconds: float) -> Outcome:
        if found is None:
            return Outcome(10**6, seconds, False, False, set())
        wanted = (optimum.approximation.z for optimum in optima if optimum.log_density > highest - RELEVANT / 2)
        misses = any(min(optimum.distance(z) for optimum in found.optima) > APART for z in wanted)
        return Outcome(found.sweeps, seconds, True, misses, set())

    return {name: outcome(*found) for name, found in fits.items()}


def _cost(outcomes: list[Outcome]) -> float:
    return float(np.exp(np.mean(np.log([outcome.sweeps for outcome in outcomes]))))


def _count(outcomes: list[Outcome], field: str) -> int:
    return sum(getattr(outcome, field) for outcome in outcomes)


def _change(whole: list[Outcome], without: list[Outcome]) -> list[str]:
    """Return what is worth a remark, if anything is."""
    ratio, counts = (
        _cost(without) / _cost(whole),
        {f: _count(without, f) - _count(whole, f) for f in ("converged", "wrong")},
    )
    return [f"{ratio:.1f} times"] * (not 2 / 3 < ratio < 1.5) + [f"{n:+} {field}" for field, n in counts.items() if n]


def table(work: Callable[..., Any], mechanisms: list[str], names: list[str], seeds: int) -> None:
    heading("Posterior", "Sweeps", "Processor seconds", "Converged", "Wrong")
    with ProcessPoolExecutor(available_cores()) as pool:
        found, tasks = {}, [(name, seed) for name in names for seed in range(1, seeds + 1)]
        results = pool.map(partial(work, mechanisms), tasks)
        for name in names:
            found[name] = [next(results) for _ in range(seeds)]
            if whole := [run[None] for run in found[name] if run]:
                cost = f"{_cost(whole):,.0f}", f"{_count(whole, 'seconds') / seeds:.1f}"
                row(name, *cost, f"{_count(whole, 'converged')} of {seeds}", _count(whole, "wrong"))
    heading("Without", "Runs", "Ratio of sweeps", "Of seconds", "Converged", "Wrong", "Where it changes most")
    for mechanism in mechanisms:
        sides = {
            n: [[r[key] for r in runs if mechanism in r] for key in (None, mechanism)] for n, runs in found.items()
        }
        sides = {name: pair for name, pair in sides.items() if pair[0]}
        if sides:
            whole, without = ([outcome for pair in sides.values() for outcome in pair[i]] for i in (0, 1))
            ratios = _cost(without) / _cost(whole), _count(without, "seconds") / _count(whole, "seconds")
            counts = (f"{_count(without, field) - _count(whole, field):+}" for field in ("converged", "wrong"))
            notes = (f"{name} ({', '.join(change)})" for name, pair in sides.items() if (change := _change(*pair)))
            row(mechanism, len(whole), *(f"{ratio:.2f}" for ratio in ratios), *counts, "; ".join(notes))


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("mechanisms", nargs="*", default=[*OF_SEARCH, *MECHANISMS])
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--only", default="", help="parts of the posteriors' names, between commas")
    given = parser.parse_args()
    names = [name for name in (*FAMILIES, *EXAMPLES) if any(part in name for part in given.only.split(","))]
    for work, known, seeds in ((searches, OF_SEARCH, 3 * given.seeds), (trials, MECHANISMS, given.seeds)):
        if mechanisms := [name for name in given.mechanisms if name in known]:
            table(work, mechanisms, names, seeds)


if __name__ == "__main__":
    main()
