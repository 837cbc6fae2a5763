"""The memory and disk that a run would need, estimated from the specs before anything is allocated."""

import math
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..config.faults import Fault
from ..config.specs.experiment import ExperimentSpec
from ..config.specs.kinds import as_tuple
from ..discretisation.space import suits_plain_modes
from ..engine.guides.reduction import MOST_NUMBERS
from ..problem.equation import equations_of
from ..samplers.guide_choice import LARGEST_TABLES
from .memory import memory_limit
from .workspace import Workspace

PROCESS = 200e6  # bytes of an interpreter with the libraries loaded


class Sizes(NamedTuple):
    times: int
    modes: int
    points: int
    components: int  # of the observation
    values: int  # observed, over all times
    sites: int  # at which they were read

    @classmethod
    def of(cls, spec: ExperimentSpec) -> "Sizes":
        modes, points = (math.prod(as_tuple(sizes)) for sizes in (spec.grid.modes, spec.grid.points))
        points = max(2500, 4 * modes) if spec.spde.domain.is_meshed else points  # its pixels
        modes, points = (len(spec.spde.equations) * count for count in (modes, points))
        tables = [given.readings for given in spec.instruments.values()]
        each = [(0, 0, 0), *((table.values.shape[1], table.values.size, len(table.sites.sensor)) for table in tables)]
        observed = [*map(sum, zip(*each, strict=True))]
        modes += len(spec.spde.equations) * (2 * (spec.grid.layers or 0) + observed[2] * bool(spec.grid.subgrid))
        return cls((spec.grid.steps or 1) + 1, modes, points, *observed)


class Demand(NamedTuple):
    """What a command asks for, in counts."""

    draws: int  # over all chains
    sweeps: float  # roughly
    recorded: int  # numbers for each draw
    paths: int  # whole paths on disk at once
    states: int  # arrays of a path's size that last from task to task
    tables: int  # numbers in the guide
    most_workers: float
    per_path: int = 0  # further numbers on disk for each of `paths`


class Needs(NamedTuple):
    """Bytes, by the key that drives them."""

    memory: dict[str, float]
    disk: dict[str, float]


def guide_size(spec: ExperimentSpec) -> int:
    sizes, instruments = Sizes.of(spec), spec.instruments.values()
    is_noisy = all(g.likelihood or all(as_tuple(g.noise_sd)) or g.readings.sd is not None for g in instruments)
    dense = 3 * sizes.times * min(sizes.values, sizes.modes + (0 if is_noisy else sizes.components)) * sizes.modes
    if is_noisy and spec.sampler.guiding != "continuous":
        dense = min(dense, 3 * int(MOST_NUMBERS))
    if any(given.operator.kind != "projection" for given in instruments) or spec.sampler.guiding == "linearised":
        return dense
    diagonal = 3 * sizes.times * sizes.modes
    return max(diagonal, min(dense, 3 * int(LARGEST_TABLES))) if spec.sampler.guiding == "auto" else diagonal


def batch_demand(spec: ExperimentSpec, draws: int, *, recorded: int, tables: int = 0) -> Demand:
    return Demand(draws, draws, recorded, min(spec.output.paths, draws), 4, tables, math.inf)


def chain_demand(
    spec: ExperimentSpec, draws: int, *, sweeps: float, monitored: int, tables: int, innovations: int = 1
) -> Demand:
    """`draws`, `sweeps` and the sets of `innovations` are those of one chain."""
    chains = spec.sampler.chains
    paths = 2 * chains * min(spec.output.paths, draws)  # among the records, and in the result
    return Demand(chains * draws, chains * sweeps, monitored + 3, paths, chains * (6 + innovations), tables, chains)


def in_units(count: float) -> str:
    power = min(4, max(1, int(math.log10(max(count, 1)) / 3)))
    return f"{count / 1000**power:.3g} {' kMGT'[power]}B"


def needs(spec: ExperimentSpec, demand: Demand, size_key: str, workers: int) -> Needs:
    """`size_key` is the key under `sampler` that sets the size of the run."""
    N, J, M, _, values, sites = Sizes.of(spec)
    copies, draws_key = workers + 1, f"sampler.{size_key}"
    couplings = sum(field.coupling is not None for field in spec.spde.equations.values())
    matrix = couplings * math.prod(as_tuple(spec.grid.points)) ** 2 if len(spec.spde.domain.lengths) == 1 else 0
    if spec.grid.layers or not suits_plain_modes(
        spec.spde.domain, equations_of(spec.spde), spec.grid.scheme
    ):  # its ports are matrices
        matrix += 3 * J * max(2 * J, M) // len(spec.spde.equations) ** 2
    if spec.spde.domain.is_meshed:  # its functions on the elements, and on about three nodes for each point
        nodes = 3 * math.prod(as_tuple(spec.grid.points))
        matrix += 3 * J * nodes // len(spec.spde.equations) + couplings * nodes**2
    memory = {
        "grid": copies * PROCESS + 8.0 * N * M * (20 * copies + 3 * demand.states) + 8.0 * 5 * matrix * copies,
        "observation": 8.0 * (3 * sites * J + 6 * values + demand.tables) * copies,
        draws_key: 8.0 * 3 * demand.draws if demand.recorded else 0.0,
    }
    disk = {  # records and the result lie side by side at the end
        "grid": 8.0 * (J * M + 2 * N * M * demand.states),
        "observation": 8.0 * (sites * J + 8 * values),
        "output.paths": 8.0 * demand.paths * (N * J + demand.per_path),
        draws_key: 8.0 * 2 * demand.draws * demand.recorded,
    }
    return Needs(memory, disk)


def total_needs(each: Sequence[Needs], workers: int) -> Needs:
    """Return those of several experiments, which share their processes."""
    memory, disk = ({key: sum(one[i][key] for one in each) for key in each[0][i]} for i in range(2))
    return Needs(memory | {"grid": memory["grid"] - (len(each) - 1) * (workers + 1) * PROCESS}, disk)


def _refuse(parts: dict[str, float], limit: float, what: str, cure: str) -> None:
    if (total := sum(parts.values())) > limit:
        message = f"the run would need about {in_units(total)} of {what}, and there is {in_units(limit)}"
        raise Fault(max(parts, key=parts.__getitem__), f"{message}; most is due to this key, so lower it, or {cure}")


def check_memory(wanted: Needs) -> None:
    _refuse(wanted.memory, memory_limit(), "memory", "use fewer --workers")


def check_disk(wanted: Needs, output: Path) -> None:
    folder = next(parent for parent in output.absolute().parents if parent.exists())
    held = sum(path.stat().st_size for path in Workspace(output).folder.glob("*/*"))
    _refuse(
        wanted.disk, shutil.disk_usage(folder).free + held, f"free disk for {output}", "write to another disk with -o"
    )


def check_room_to_build(spec: ExperimentSpec) -> None:
    one_path = batch_demand(spec, 1, recorded=0)
    check_memory(needs(spec, one_path, size_key="draws", workers=1))
