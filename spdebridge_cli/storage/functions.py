"""Writes and reads the unknown functions: their draws on a grid, their priors, and where the fields took them."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..discretisation.discrete import Discrete
from ..discretisation.study import Study
from ..engine.arrays import BAND, Floats, Indices
from ..engine.formulas.expression import Expression, evaluate, variables
from ..engine.functions import UnknownFunction
from ..refinement.check import NOTICEABLE
from ..refinement.coefficients import truncations
from ..refinement.fields import nearest_steps
from ..refinement.refine import AIM
from . import result as result_file
from .field import evenly_spaced
from .netcdf import Group
from .predictive import Sample
from .result import Result, sections
from .sections import safe_name

MOST_STATES = 2000  # of the stored paths, over which an argument's values are counted
SLACK = 0.02  # of `over`, by which a field may leave it unnoticed, as the modes overshoot


def function_arrays(study: Study) -> Iterator[tuple[str, dict[str, Floats], UnknownFunction, Indices]]:
    """Yield the name of each function's array, its axes, the function, and the places of its coefficients."""
    for name, (function, places) in study.functions.items():
        name = re.sub(r"(?<=\[).*(?=\]$)", lambda label: safe_name(label[0]), name)
        axes = ("argument",) if len(function.over) == 1 else ("first", "second")
        yield name, {f"{name}.{axis}": grid for axis, grid in zip(axes, function.grids, strict=True)}, function, places


def _uses(
    study: Study, samples: Sequence[Sample], function: UnknownFunction, places: Indices
) -> Iterator[tuple[int, Expression, Discrete, Sample]]:
    """Yield each formula that stands as an argument, after its position, with its experiment and that one's paths."""
    for member, part, sample in zip(study.members.values(), study.parts, samples, strict=True):
        for i, arguments in enumerate(function.arguments_in(*member.problem.trees) if places[0] in part.places else ()):
            yield from ((i, argument, member, sample) for argument in arguments)


@np.errstate(all="ignore")
def _visits(argument: Expression, member: Discrete, sample: Sample, grid: Floats) -> Floats:  # (grid + 2,)
    """Return the share of the time and the domain in which it lies below the grid, at each point, and above."""
    model, (chains, draws), counts = member.model, sample.paths.shape[:2], np.zeros(len(grid) + 2)
    margin, middles = SLACK * np.ptp(grid), (grid[1:] + grid[:-1]) / 2
    edges = np.r_[-np.inf, grid[0] - margin, middles, grid[-1] + margin, np.inf]
    steps = nearest_steps(model, np.linspace(model.times[0], model.times[-1], 40))
    for chain, draw in zip(*np.divmod(evenly_spaced(chains * draws, MOST_STATES // len(steps)), draws), strict=True):
        path, at = sample.paths[chain, draw].reshape(model.steps + 1, -1), (chain, slice(draw, draw + 1))
        unknowns = {name: float(values.item()) for name, values in sample.by_symbol(at).items()}
        for n in steps:
            values = evaluate(argument, False, **unknowns, **model.local_values(n, path[n]))
            counts += np.histogram(values, edges, weights=model.basis.weights)[0]
    return counts / max(counts.sum(), 1e-300)


def _write_use(
    group: Group, attrs: Any, axes: dict[str, Floats], uses: Iterable[tuple[int, Expression, Discrete, Sample]]
) -> None:
    """Write what stands as each argument, and for one that reads a field, which values it took."""
    written, visits = [set[str]() for _ in axes], [list[Floats]() for _ in axes]
    for i, argument, member, sample in uses:
        written[i].add(argument if isinstance(argument, str) else "")
        names, local = variables(argument), member.model.local_values(0, np.zeros(member.model.space.size)).keys()
        if names & (local - {"t", "x", "y"}) and names <= {*local, *member.prior.symbols} and len(sample.draws):
            visits[i].append(_visits(argument, member, sample, [*axes.values()][i]))
    attrs["arguments"] = json.dumps([min(names) if len(names) == 1 else "" for names in written])
    shares = {axis: np.mean(found, axis=0) for axis, found in zip(axes, visits, strict=True) if found}
    attrs["outside"] = np.max([np.zeros(2), *(share[[0, -1]] for share in shares.values())], axis=0)
    for axis, share in shares.items():
        group.add(f"visited_{axis.rpartition('.')[2]}", axis, share[1:-1])


def write_functions(file: Any, study: Study, samples: Sequence[Sample], draws: Floats) -> None:  # (chain, draw, P)
    """Write /functions. The draws themselves stand in /posterior or /prior."""
    if not study.functions or not draws.size:
        return
    prior = study.prior.values(study.prior.sample)
    checks = truncations(study, draws.reshape(-1, draws.shape[-1]), AIM * NOTICEABLE)
    for (name, axes, function, places), (_, check) in zip(function_arrays(study), checks, strict=True):
        group = Group(file, f"functions/{name}", level=np.array(BAND), **axes)
        group.add("prior", " ".join(["level", *axes]), np.quantile(function.on_grid(prior[:, places]), BAND, axis=0))
        if np.isfinite(truth := study.true_values()[places]).all():
            group.add("truth", " ".join(axes), function.on_grid(truth))
        attrs = file[f"functions/{name}"].attrs
        attrs.update(
            name=name, logarithmic=int(function.is_logarithmic), coefficients=function.count, **check._asdict()
        )
        _write_use(group, attrs, axes, _uses(study, samples, function, places))


class StoredFunction(NamedTuple):
    name: str
    array: str  # of its draws
    attrs: dict[str, Any]
    grids: list[Floats]
    prior: Floats  # (BAND, *grids)
    truth: Floats | None
    visited: list[Floats | None]  # for each argument

    @property
    def arguments(self) -> list[str]:
        """Return a name for each argument, which is that of its variable if it is a single one."""
        plain = ["argument"] if len(self.grids) == 1 else ["first argument", "second argument"]
        return [name or other for name, other in zip(json.loads(self.attrs["arguments"]), plain, strict=True)]


def functions_of(result: Result) -> list[StoredFunction]:
    found, source = [], "posterior" if "posterior" in result else "prior"
    for name, view in sections(result, "functions").items():
        axes, group = [*result_file.variables(result, source)[name]][2:], f"functions/{name}"
        arrays = [f"{group}/truth", *(f"{group}/visited_{axis.rpartition('.')[2]}" for axis in axes)]
        truth, *visited = (result.read(array) if array in result else None for array in arrays)
        grids = [result[f"{group}/{axis}"] for axis in axes]
        found.append(
            StoredFunction(name, f"{source}/{name}", view.attrs, grids, result[f"{group}/prior"], truth, visited)
        )
    return found
