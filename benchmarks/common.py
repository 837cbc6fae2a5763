"""What the benchmarks share."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import psutil

from spdebridge_cli.config.specs.experiment import ExperimentSpec
from spdebridge_cli.discretisation.discrete import Discrete, discretise
from spdebridge_cli.discretisation.grid import Grid
from spdebridge_cli.discretisation.truth import with_truth
from spdebridge_cli.problem.problem import problem_of

CONFIGS = Path(__file__).parent.parent / "configs"


def built(spec: ExperimentSpec) -> Discrete:
    return with_truth(discretise(problem_of(spec), Grid.of(spec.grid)))


def best_times(calls: dict[Any, tuple[Callable[[], object], int]], rounds: int = 10) -> dict[Any, float]:
    """Microseconds for one of each call's paths. The calls take turns, so a busy spell slows them all alike."""
    best = dict.fromkeys(calls, float("inf"))
    for _ in range(rounds):  # the first also compiles
        for name, (call, paths) in calls.items():
            start, count = time.perf_counter(), 0
            while (elapsed := time.perf_counter() - start) < 0.05:
                call()
                count += 1
            best[name] = min(best[name], 1e6 * elapsed / (count * paths))
    return best


def command(name: str, config: str, *flags: object, output: Path | None = None, **settings: object) -> dict[str, Any]:
    """Run an example or a file, and return its --json report with times and memory. `grid__modes=8` sets a key."""
    file = config if config.endswith(".yaml") else CONFIGS / f"{config}.yaml"
    with tempfile.TemporaryDirectory() as folder:
        sets = [part for k, v in settings.items() for part in ("--set", f"{k.replace('__', '.')}={json.dumps(v)}")]
        call = [name, file, "-o", output or Path(folder, "run.h5"), "-q", "--json", *flags, *sets]
        call += [] if "--resume" in flags else ["--force"]
        start, spent, peak = time.perf_counter(), _processor_seconds(), 0
        with Path(folder, "log").open("w+") as log:
            process = psutil.Popen([sys.executable, "-m", "spdebridge_cli", *map(str, call)], stdout=log, stderr=log)
            while process.poll() is None:
                peak = max(peak, _memory(process))
                time.sleep(0.2)
            log.seek(0)
            lines = log.readlines()
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, call, "".join(lines))
    report: dict[str, Any] = json.loads(next(line for line in lines if line.startswith("{")))
    return report | {"wall": time.perf_counter() - start, "cpu": _processor_seconds() - spent, "megabytes": peak / 1e6}


def _processor_seconds() -> float:
    times = os.times()
    return times.children_user + times.children_system


def _memory(process: psutil.Process) -> int:
    """Resident bytes, summed over the process and its workers."""
    try:
        return sum(member.memory_info().rss for member in [process, *process.children(recursive=True)])
    except psutil.NoSuchProcess:
        return 0


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))
