"""The one loop that runs every command: hand out tasks, take in results, checkpoint, publish."""

import contextlib
import json
import secrets
import signal
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.stability import UNSTABLE, stiffness
from ..config.experiment import Experiment
from ..config.faults import Fault
from ..config.problem.build import build_problem
from ..config.problem.model import blow_up_message
from ..config.problem.resolution import resolution_cautions
from ..errors import InputError, RunError
from ..result import FORMAT_VERSION, Result
from ..samplers.target import ATTEMPTS, NoStart
from ..version import __version__
from . import budget
from .archive import pack
from .command import Command
from .job import Progress, Task
from .layout import write_data
from .netcdf import Group, new_file
from .resuming import STATE_VERSION, Earlier, check_same_run, find_earlier, identity
from .workers import available_cores, cluster_workers, local_workers, one_blas_thread, perform
from .workspace import Records, Workspace, move_into_place

SMALL_RUN = 4e8  # steps times points times sweeps: about what starting the workers costs


@dataclass(frozen=True)
class Options:
    output: Path | None = None
    force: bool = False
    resume: bool = False
    workers: int | None = None
    scheduler: str | None = None
    backend: str = "numba"


class Interrupted(KeyboardInterrupt):
    """A signal stopped the run, after it was saved."""

    def __init__(self, number: int, result: Result) -> None:
        super().__init__(f"the run so far is in {result.path}; resume it to go on")
        self.number, self.result = number, result


@contextlib.contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Collects SIGINT and SIGTERM, so that the run stops between two tasks. A second Ctrl-C stops it at once."""
    received: list[int] = []

    def note(number: int, _: Any) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, note) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


class _Run:
    def __init__(
        self, command: Command, experiment: Experiment, backend: str, workspace: Workspace, earlier: Earlier | None
    ) -> None:
        self.command, self.experiment, self.backend, self.workspace = command, experiment, backend, workspace
        self.began = time.monotonic() - (earlier.state["seconds"] if earlier else 0)
        self.records = earlier.source if earlier and isinstance(earlier.source, Records) else workspace.fresh_records()
        self.problem = build_problem(experiment.spec, command.needs_slopes(experiment.spec))
        self.job = command.job(experiment.spec, self.problem, backend, self.records)
        self.warnings = experiment.warnings(resolution_cautions(experiment.spec, self.problem.model))
        if earlier:
            if isinstance(earlier.source, Result):
                self.job.reread(earlier.source)
            self.job.restore(earlier.state["job"])

    def state(self) -> dict[str, Any]:
        return {
            "version": STATE_VERSION,
            "command": self.command.name,
            "backend": self.backend,
            "identity": identity(self.command, self.experiment.spec),
            "seconds": time.monotonic() - self.began,
            "job": self.job.state(),
        }

    def checkpoint(self) -> None:
        self.workspace.save(self.state(), self.records)

    def work(self, pool: Executor, room: Callable[[], int], stop: list[int], show: Callable[[Progress], None]) -> None:
        job, name, interval = self.job, uuid.uuid4().hex, self.experiment.spec.output.checkpoint_seconds
        running: dict[Future[Any], Task] = {}
        saved = previous = time.monotonic()
        while not job.finished and not stop:
            wanted = room()
            while len(running) < wanted and (task := job.next_task()):
                running[pool.submit(perform, __version__, name, job.build_sampler, task)] = task
            done = wait(running, timeout=0.2, return_when=FIRST_COMPLETED).done
            for future in done:
                if not (stop and future.exception()):  # the signal may have reached a worker too
                    job.absorb(running.pop(future), future.result())
            now = time.monotonic()
            if done and now + 2 * (now - previous) >= saved + interval:  # the next round could be too late
                self.checkpoint()
                saved = now
            previous = time.monotonic()
            show(job.progress())

    def publish(self, path: Path) -> Result:
        with new_file(self.workspace.draft) as file:
            file.attrs.update(
                format_version=FORMAT_VERSION,
                spdebridge_version=__version__,
                command=self.command.name,
                config=self.experiment.to_yaml(),
                seed=str(self.experiment.spec.seed),
                status="complete" if self.job.finished else "interrupted",
                backend=self.backend,
                warnings=json.dumps(self.warnings),
            )
            field = self.job.write(file)
            one_sd_out = field.mean + np.multiply.outer([-1, 1], np.sqrt(field.variance))
            file.attrs["stiffness"] = stiffness(self.problem.model, one_sd_out)
            if file.attrs["stiffness"] > UNSTABLE and "converged" in file.attrs:
                file.attrs["converged"] = 0
            write_data(file, self.problem)
            if self.job.finished:
                state = np.frombuffer(pack(self.state()), dtype=np.uint8)
                Group(file, "resume", byte=len(state)).add("state", "byte", state)
            file.attrs["seconds"] = time.monotonic() - self.began
        move_into_place(self.workspace.draft, path)
        return Result(path)


def _output_path(command: Command, experiment: Experiment, options: Options) -> Path:
    output = options.output or Path("runs", f"{experiment.name}.{command.name}.h5")
    output = output.resolve() if output.is_symlink() else output
    unfit = str(output) == "-" or output.suffix.lower() in (".yaml", ".yml", ".csv")
    if unfit or (output.exists() and not output.is_file()):
        raise InputError(f"{output}: cannot hold a result; give -o the name of a file, such as run.h5")
    return output


def _worker_count(demand: budget.Demand, sizes: budget.Sizes, options: Options) -> int:
    if options.scheduler:
        return 1
    if options.workers:
        return min(options.workers, 4 * available_cores())
    slowdown = 30 if options.backend == "numpy" else 1
    work = demand.sweeps * (sizes.times - 1) * max(100, sizes.points) * slowdown
    return 1 if work < SMALL_RUN else int(min(available_cores(), demand.most_workers))


def _status(path: Path) -> str | None:
    """None if there is no readable result."""
    try:
        return str(Result(path).attrs["status"])
    except InputError:
        return None


def _execute(run: _Run, output: Path, workers: int, options: Options, show: Callable[[Progress], None]) -> Result:
    aside = output.with_name(f"{output.stem}.interrupted{output.suffix}")
    with _deferred_signals() as stop:
        show(run.job.progress())
        count = min(workers, run.job.most_workers)
        with cluster_workers(options.scheduler) if options.scheduler else local_workers(count) as (pool, room):
            try:
                run.work(pool, room, stop, show)
            except NoStart as failure:
                problem = blow_up_message(run.problem.model, failure.args[0])
                raise RunError(f"none of {ATTEMPTS} paths gave a chain its start; the last {problem}") from None
        run.checkpoint()  # writing the result may fill the disk
        if not run.job.finished:
            raise Interrupted(stop[0], run.publish(aside if _status(output) == "complete" else output))
        result = run.publish(output)
        run.workspace.discard()
        if _status(aside) == "interrupted":
            aside.unlink()
        if stop:
            raise Interrupted(stop[0], result)
    return result


def _seeded(experiment: Experiment, earlier: Earlier | None, announce: Callable[[str], None]) -> Experiment:
    if experiment.spec.seed is not None:
        return experiment
    seed = earlier.state["identity"]["seed"] if earlier else secrets.randbits(48)
    observation = experiment.spec.observation
    own_truth = observation and observation.values == "simulate" and observation.seed is None
    announce(f"seed {seed}" + "; set `seed` for other commands to see the same simulated truth" * bool(own_truth))
    return experiment.with_seed(seed)


def run_command(
    command: Command,
    experiment: Experiment,
    options: Options,
    show: Callable[[Progress], None] = lambda _: None,
    announce: Callable[[str], None] = lambda _: None,
) -> Result:
    output = options.output
    try:
        output = _output_path(command, experiment, options)
        command.check(experiment.spec)
        demand = command.demand(experiment.spec)
        workers = _worker_count(demand, budget.Sizes.of(experiment.spec), options)
        needs = budget.needs(experiment.spec, demand, command.section, workers)
        budget.check_memory(needs)
        workspace = Workspace(output)
        with workspace.locked(), one_blas_thread():
            earlier = find_earlier(output, workspace, options.force, options.resume)
            experiment = _seeded(experiment, earlier, announce)
            if earlier:
                check_same_run(earlier.state, command, options.backend, experiment, output)
                unchanged = earlier.state["identity"] == identity(command, experiment.spec)
                if unchanged and isinstance(earlier.source, Result):
                    return earlier.source
            budget.check_disk(needs, output)
            run = _Run(command, experiment, options.backend, workspace, earlier)
            return _execute(run, output, workers, options, show)
    except Fault as fault:
        raise experiment.origins.report([fault]) from None
    except RunError as error:
        raise RunError(f"{experiment.origins.root.source}: {error}") from None
    except MemoryError:
        raise RunError(f"{output}: out of memory; use a smaller grid or fewer --workers") from None
    except OSError as error:
        cure = "make room on the disk, then go on with --resume; the last checkpoint and any old result are intact"
        raise RunError(f"{output}: cannot write ({error.strerror or error}); {cure}") from None
