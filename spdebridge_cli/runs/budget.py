"""The memory and disk that a run would need, estimated from the specs before anything is allocated."""

import contextlib
import math
import shutil
from pathlib import Path
from typing import NamedTuple

import psutil

from ..config.faults import Fault
from ..config.specs.experiment import ExperimentSpec
from ..config.specs.kinds import as_tuple
from ..config.specs.observation import Projection
from .workspace import Workspace

# The sampling commands, and their keys under `sampler`. The order numbers their random streams.
SECTIONS = {"forward": "forward", "guide": "guide", "reject-sample": "reject", "bridge": "bridge", "cpm": "cpm"}
PROCESS = 200e6  # bytes of an interpreter with the libraries loaded


class Needs(NamedTuple):
    """Bytes, by the key that drives them."""

    memory: dict[str, float]
    disk: dict[str, float]
    sweeps: float  # a rough count


def in_units(count: float) -> str:
    power = min(4, max(1, int(math.log10(max(count, 1)) / 3)))
    return f"{count / 1000**power:.3g} {' kMGT'[power]}B"


def needs(command: str, spec: ExperimentSpec, workers: int) -> Needs:
    settings, observation = getattr(spec.sampler, SECTIONS[command]), spec.observation
    J, M = (math.prod(as_tuple(sizes)) for sizes in (spec.grid.modes, spec.grid.points))
    N, k = (spec.grid.steps or 1) + 1, observation.components if observation else 0
    values = k * len(observation.times or ()) if observation else 0
    markov = command in ("bridge", "cpm")
    chains, particles = spec.sampler.chains if markov else 1, getattr(settings, "particles", 1)
    copies = workers + 1
    states = chains * (6 + particles) if markov else 4
    tables = k * J
    if observation and command not in ("forward", "reject-sample"):
        rank = min(values, J + k)
        tables += (
            3 * N * (J if isinstance(observation.operator, Projection) else rank * J) + (command == "cpm") * N * J * k
        )
    matrix = M * M if spec.spde.coupling and len(spec.spde.domain.lengths) == 1 else 0
    per_draw = {"forward": values + 1, "guide": 2, "reject-sample": 0, "bridge": 103, "cpm": k + 3}[command]
    draws_key = f"sampler.{SECTIONS[command]}.draws"
    memory = {
        "grid": copies * PROCESS + 8.0 * N * M * (20 * copies + 3 * states) + 8.0 * 5 * matrix * copies,
        "observation": 8.0 * tables * copies,
        draws_key: 8.0 * settings.draws * chains * (0 if command == "reject-sample" else 3),
    }
    disk = {  # records and the result lie side by side at the end
        "grid": 8.0 * (J * M + 2 * N * M * states),
        "output.paths": 8.0 * (1 + markov) * chains * min(spec.output.paths, settings.draws) * N * J,
        draws_key: 8.0 * 2 * chains * settings.draws * per_draw,
    }
    hmc = command == "bridge" and settings.method == "hmc"
    return Needs(memory, disk, chains * (settings.draws + getattr(settings, "warmup", 0)) * (20 if hmc else particles))


def memory_limit() -> int:
    """The machine's memory, or the lower limit of a container."""
    limit: int = psutil.virtual_memory().total
    with contextlib.suppress(OSError, ValueError):
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit


def _refuse(parts: dict[str, float], limit: float, what: str, cure: str) -> None:
    if (total := sum(parts.values())) > limit:
        message = f"the run would need about {in_units(total)} of {what}, and there is {in_units(limit)}"
        raise Fault(max(parts, key=parts.__getitem__), f"{message}; most is due to this key, so lower it, or {cure}")


def check_memory(wanted: Needs) -> None:
    _refuse(wanted.memory, memory_limit(), "memory", "use fewer --workers")


def check_disk(wanted: Needs, output: Path) -> None:
    folder = next(parent for parent in output.absolute().parents if parent.exists())
    held = sum(path.stat().st_size for path in Workspace(output).folder.glob("*/*"))
    _refuse(wanted.disk, shutil.disk_usage(folder).free + held, "free disk", "write to another disk with -o")
