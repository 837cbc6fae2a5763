"""Leads from a command and an experiment to a result: the checks before a run, its workers, and how it ends."""

import re
import secrets
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from ..checks.trials import explanation
from ..config.experiment import Experiment
from ..config.faults import Fault, for_each
from ..config.specs.experiment import ExperimentSpec, on_grid
from ..discretisation.grid import Grid
from ..discretisation.links import possible_link_advice
from ..discretisation.study import Study
from ..discretisation.truth import FailedPath
from ..engine.arrays import Floats
from ..engine.priors import is_coefficient
from ..errors import InputError, RunError, explained
from ..paths import expanded
from ..problem.problem import problem_of
from ..refinement.choice import Chooser, Chosen, choose_grids, coarsest_grid
from ..samplers.starts import NoStart, Points
from ..storage.result import Result
from . import budget
from .cluster import cluster_workers
from .command import Command
from .job import Progress
from .resuming import Earlier, find_earlier
from .run import Run
from .signals import Stop, Stopped, listening
from .workers import available_cores, local_workers, may_start_workers, one_blas_thread, workers_when_needed
from .workspace import Workspace

MOST_TIMES_SHOWN = 1000  # of uneven steps; the result holds them all
MOST_UNKNOWNS_SHOWN = 8


@dataclass(frozen=True)
class Options:
    output: Path | None = None
    force: bool = False
    resume: bool = False
    workers: int | None = None
    scheduler: str | None = None
    backend: str = "numba"


class Interrupted(Stopped):
    """A signal stopped the run, and it has written what it had."""

    def __init__(self, number: int, result: Result) -> None:
        super().__init__(number, f"the run so far is in {result.path}; resume it to go on")
        self.result = result


def _output_path(command: Command, experiment: Experiment, options: Options) -> Path:
    output = expanded(options.output or Path("runs", f"{experiment.name}.{command.name}.h5"))
    output = output.resolve() if output.is_symlink() else output
    unfit = str(output) == "-" or output.suffix.lower() in (".yaml", ".yml", ".csv")
    if unfit or (output.exists() and not output.is_file()):
        raise InputError(f"{output}: cannot hold a result; give -o the name of a file, such as run.h5")
    return output


def _worker_count(demand: budget.Demand, options: Options) -> int:
    if options.scheduler or not may_start_workers():
        return 1
    return (
        min(options.workers, 4 * available_cores())
        if options.workers
        else int(min(available_cores(), demand.most_workers))
    )


def _status(path: Path) -> str | None:
    """Return the status of a result, or None if there is no readable one."""
    try:
        return str(Result(path).attrs["status"])
    except InputError:
        return None


def _without_start(study: Study, path: Floats, values: Floats) -> RunError:
    pairs = zip(study.parts, study.values_of_each(values), strict=True)
    advice = [possible_link_advice(data, at) for part, at in pairs if (data := part.observation) and data.likelihood]
    if advice and np.isfinite(path).all():
        cure = next(filter(None, advice), "check its arguments against the sizes of the values")
        return RunError(f"observation.likelihood is 0 on every path that was tried: {cure}")
    return study.failure("no path gave a chain its start; the last", path, values)


def _sample(run: Run, count: int, options: Options, stop: Stop, show: Callable[[Progress], None]) -> None:
    show(run.job.progress())
    count = min(count, run.job.most_workers)
    local = local_workers(count, stop) if options.workers else workers_when_needed(count, stop, run.backend)
    with cluster_workers(options.scheduler, stop) if options.scheduler else local as workers:
        try:
            run.work(workers, stop, show)
        except NoStart as failure:
            raise _without_start(run.study, failure.args[0], run.study.prior.values(failure.args[1])) from None
        run.checkpoint()  # writing the result may fill the disk, or outlast a deadline


def _conclude(run: Run, output: Path, stop: Stop) -> Result:
    aside = output.with_name(f"{output.stem}.interrupted{output.suffix}")
    if run.job.finished:
        result = run.publish(output)
        run.workspace.discard()
        if _status(aside) == "interrupted":
            aside.unlink()
    else:
        result = run.publish(aside if _status(output) == "complete" else output)
    if stop.number:
        raise Interrupted(stop.number, result)
    return result


def _seeded(experiment: Experiment, earlier: Earlier | None, announce: Callable[[str], None]) -> Experiment:
    if experiment.spec.seed is not None:
        return experiment
    seed = earlier.identity["seed"] if earlier else secrets.randbits(48)
    if any(given.values == "simulate" and given.seed is None for given in experiment.spec.instruments.values()):
        announce(f"seed {seed}; set `seed` for other commands to see the same simulated truth")
    else:
        announce(f"seed {seed}")
    return experiment.with_seed(seed)


def _compile_on_two_cores(
    command: Command, spec: ExperimentSpec, options: Options, show: Callable[[Progress], None]
) -> None:
    """Left alone, each worker of an installation's first run would compile everything by itself."""
    has_cores = options.workers != 1 and available_cores() > 1 and may_start_workers()
    if options.backend != "numba" or not has_cores or not command.takes_gradients(spec):
        return
    from ..engine.compiled import first_use  # importing numba takes a while

    if first_use.is_first_use():
        show(Progress(0, 1, "compiling, which only the first run does"))
        with listening() as stop, local_workers(2, stop) as workers, stop.at_once():
            other_half = workers.pool.submit(first_use.compile_gradient)
            first_use.compile_sweep()
            other_half.result()


def with_chosen_grids(
    command: Command,
    experiment: Experiment,
    backend: str,
    announce: Callable[[str], None] = lambda _: None,
    is_checked: bool = True,
) -> Experiment:
    def tell(optima: Points) -> None:
        values = [f"{name} {value:.3g}" for name, value in optima[0].items() if not is_coefficient(name)]
        if values:
            more = ", ..." * (len(values) > MOST_UNKNOWNS_SHOWN)
            announce(f"first estimate: {', '.join(values[:MOST_UNKNOWNS_SHOWN])}{more}")

    def chooser(one: Experiment) -> Chooser:
        problem, spec = problem_of(one.spec), one.spec
        coarsest = coarsest_grid(problem, spec.grid, spec.sampler.named_modes)
        placed = on_grid(spec, coarsest.keys())
        if is_checked:
            command.check(placed)
        budget.check_room_to_build(placed)
        return Chooser(problem, spec.grid, coarsest, backend)

    spec, counts = experiment.spec, dict[str, int]()
    chosen, purpose = Chosen([], spec.sampler.bridge.starts), command.purpose(spec)
    while not chosen.grids:
        trial = experiment.with_coefficients(counts := counts | {**chosen.coefficients})
        choosers = dict(zip(trial.each, for_each(trial.each, chooser), strict=True))
        with one_blas_thread():
            chosen = choose_grids(choosers, purpose, trial.shared, chosen.optima, tell, experiment.open_functions)
    return _on_grids(trial, chosen.grids).with_start(chosen.optima)


def _on_grids(experiment: Experiment, grids: Iterable[Grid]) -> Experiment:
    return experiment.with_each(map(Experiment.with_grid, experiment.each.values(), map(Grid.keys, grids)))


def _announce_grids(experiment: Experiment, announce: Callable[[str], None]) -> None:
    for key, one in experiment.each.items():
        grid, name = Grid.of(one.spec.grid), f" of experiment {key[1]}" if key else ""
        is_short = grid.steps * len(experiment.each) ** 2 <= MOST_TIMES_SHOWN
        announce(f"chosen grid{name}: {{{grid.shown() if is_short else grid.summary()}}}")
    each = ((one.spec.spde.functions or {}).items() for one in experiment.each.values())
    for name, count in dict.fromkeys((name, function.coefficients) for name, function in chain(*each)):
        announce(f"chosen for {name}: {{coefficients: {count}}}")


def _for_these_flags(refusal: InputError, options: Options) -> InputError:
    """Return the refusal with advice that can be followed. Beside --resume, --force spares a sound checkpoint."""
    if options.force and options.resume:
        return InputError(re.sub("start again with --force.*", "leave out --resume to start again", str(refusal)))
    return refusal


def run_command(
    command: Command,
    experiment: Experiment,
    options: Options,
    show: Callable[[Progress], None] = lambda _: None,
    announce: Callable[[str], None] = lambda _: None,
    warn: Callable[[str], None] = lambda _: None,
) -> Result:
    """Run a command, and return its result.

    `warn` hears what is known before the sampling begins. The result's report has those warnings too.
    """
    output = options.output
    try:
        output = _output_path(command, experiment, options)
        command.check_form(experiment)
        experiment = command.prepare(experiment)
        if experiment.is_open:
            earlier = find_earlier(command, output, Workspace(output), options.force, options.resume)
            _compile_on_two_cores(command, experiment.spec, options, show)
            experiment = _seeded(experiment, earlier, announce)
            if earlier:
                grids = (
                    command.resumed_grid(keys, experiment.spec, options.backend) for keys in earlier.of_each(experiment)
                )
                experiment = _on_grids(earlier.with_coefficients(experiment), grids)
            else:
                show(Progress(0, 1, "choosing the grid"))
                experiment = with_chosen_grids(command, experiment, options.backend, announce)
            _announce_grids(experiment, announce)
        for_each(experiment.each, lambda one: command.check(one.spec))
        workers = _worker_count(command.demand(experiment.spec), options)
        needs = command.needs(experiment, workers)
        budget.check_memory(needs)
        workspace = Workspace(output)
        with listening() as stop, workspace.locked() as unguarded, one_blas_thread():
            earlier = find_earlier(command, output, workspace, options.force, options.resume, warn)
            experiment = _seeded(experiment, earlier, announce)
            if earlier:
                experiment = earlier.with_linear(experiment).with_start(earlier.start)
                changes = earlier.changes(command, options.backend, experiment)
                if isinstance(earlier.source, Result) and not changes:
                    return earlier.source
            saved = earlier.load() if earlier else None
            budget.check_disk(needs, output)
            _compile_on_two_cores(command, experiment.spec, options, show)
            run = Run(command, experiment, options.backend, workspace, saved)
            for warning in [*unguarded, *run.warnings]:
                warn(warning)
            with stop.deferred():
                _sample(run, workers, options, stop, show)
                return _conclude(run, output, stop)
    except Fault as fault:
        raise _for_these_flags(experiment.origins.report([fault]), options) from None
    except InputError as error:
        raise _for_these_flags(error, options) from None
    except FailedPath as failure:
        raise RunError(f"{experiment.origins.root.source}: {explanation(failure)}") from None
    except RunError as error:
        raise RunError(f"{experiment.origins.root.source}: {error}") from None
    except MemoryError:
        raise RunError(f"{output}: out of memory; use a smaller grid or fewer --workers") from None
    except OSError as error:
        intact = "the last checkpoint and any old result are intact"
        raise RunError(f"{output}: {explained(error)}, then go on with --resume; {intact}") from None
