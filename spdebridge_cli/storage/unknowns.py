"""Writes and reads the unknowns in a result: their priors, their draws, and the parameters derived from them."""

from collections.abc import Mapping
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ..config.formulas.parameters import Parameters
from ..engine.arrays import Floats
from ..engine.formulas.expression import evaluate
from ..engine.priors import Unknowns, symbol
from .netcdf import Group
from .result import Result, texts, variables

PRIOR_DRAWS = 200_000  # from which the quantiles of the priors are taken
PRIOR_LEVELS = np.union1d(np.linspace(0.005, 0.995, 199).round(3), [0.0005, 0.001, 0.002, 0.998, 0.999, 0.9995])


def label_axes(unknowns: Unknowns) -> dict[str, Any]:
    return {group.axis: np.array(group.labels) for group in unknowns.groups}


def unknown_axes(unknowns: Unknowns) -> dict[str, dict[str, Any]]:
    """Returns each parameter's axis of labels, if it has one."""
    labelled = {group.prior.name: {group.axis: np.array(group.labels)} for group in unknowns.groups}
    return {name: labelled.get(name, {}) for name in unknowns.places}


def stored_draws(file: Any, unknowns: Unknowns) -> Floats:  # (chain, draw, P)
    """Returns the draws of the posterior, if the file has one, and otherwise those of the prior."""
    source = file["posterior" if "posterior" in file else "prior"]
    return np.dstack([source[name][()] for name in unknowns.places])


def write_derived(file: Any, parameters: Parameters) -> None:
    """Writes the parameters that are formulas in unknowns. /posterior or /prior, and any /truth, must be there."""
    if not parameters.derived:
        return
    source = file["posterior" if "posterior" in file else "prior"]
    names = [name for name in parameters.unknowns.names if name not in parameters.by]
    draws = {symbol(name): source[name][()] for name in names}
    group = Group(file, "derived", chain=source["chain"][()], draw=source["draw"][()])
    for name, tree in parameters.derived.items():
        group.add(name, "chain draw", evaluate(tree, **draws))
        if "truth" in file:
            file["truth"][name] = np.float64(
                evaluate(tree, **{symbol(unknown): file["truth"][unknown][()] for unknown in names})
            )


def write_priors(file: Any, labelled: Unknowns, written: Mapping[str, object]) -> None:
    """Writes the priors. The unknowns of a parameter with labels share one."""
    priors = {prior.name: prior._replace(label=None) for prior in labelled.priors}
    unknowns = Unknowns(tuple(priors.values()), labelled.nonnegative)
    group = Group(file, "unknowns", parameter=np.array(unknowns.names), level=PRIOR_LEVELS, end=2)
    group.add_texts("prior", "parameter", [str(written[name]) for name in unknowns.names])
    draws = unknowns.values(unknowns.draw(np.random.default_rng(0), PRIOR_DRAWS))
    group.add("quantile", "parameter level", np.sort(draws.T)[:, np.rint(PRIOR_LEVELS * (PRIOR_DRAWS - 1)).astype(int)])
    fades = np.array([prior.family in ("lognormal", "invgamma") for prior in unknowns.priors])
    group.add("bounds", "parameter end", np.where(fades, [[-np.inf], [np.inf]], unknowns.bounds).T)
    group.add("logarithmic", "parameter", fades | [prior.family == "loguniform" for prior in unknowns.priors])


class Unknown(NamedTuple):
    parameter: str
    prior: str  # as written
    levels: Floats
    quantiles: Floats  # of the prior
    bounds: Floats  # (2,), at which the prior is cut off; infinite where it fades out
    logarithmic: bool  # whether it is best seen on that scale
    truth: float | None = None
    label: str | None = None  # where its parameter has several unknowns
    place: tuple[int, ...] = ()  # along that axis

    @property
    def name(self) -> str:
        return self.parameter if self.label is None else f"{self.parameter}[{self.label}]"

    def draws(self, result: Result) -> Floats:  # (chain, draw)
        return result.read(_array(result, self.parameter), (slice(None), slice(None), *self.place))


def _array(result: Result, name: str) -> str:
    return next(path for group in ("derived", "posterior", "prior") if (path := f"{group}/{name}") in result)


def axis_of(result: Result, name: str) -> str | None:
    """Returns the name of the axis of a parameter's labels, or None if it has none."""
    return [*variables(result, _array(result, name).partition("/")[0])[name], None][2]


def _members(result: Result, unknown: Unknown) -> list[Unknown]:
    if (axis := axis_of(result, unknown.parameter)) is None:
        return [unknown._replace(truth=truth_of(result, unknown.parameter))]
    labels = texts(result, f"{_array(result, unknown.parameter).partition('/')[0]}/{axis}")
    truths = result[path].tolist() if (path := f"truth/{unknown.parameter}") in result else [None] * len(labels)
    return [unknown._replace(truth=truths[i], label=label, place=(i,)) for i, label in enumerate(labels)]


def unknowns_of(result: Result) -> list[Unknown]:
    if "unknowns/parameter" not in result:
        return []
    names, priors = texts(result, "unknowns/parameter"), texts(result, "unknowns/prior")
    levels, quantiles, bounds = (result[f"unknowns/{name}"] for name in ("level", "quantile", "bounds"))
    columns = names, priors, [levels] * len(names), quantiles, bounds, map(bool, result["unknowns/logarithmic"])
    return [member for row in zip(*columns, strict=True) for member in _members(result, Unknown(*row))]


def by_parameter(unknowns: list[Unknown]) -> dict[str, list[Unknown]]:
    """Returns the unknowns that have labels, grouped by their parameter."""
    labelled = (unknown for unknown in unknowns if unknown.label is not None)
    return {name: list(members) for name, members in groupby(labelled, lambda unknown: unknown.parameter)}


def derived_names(result: Result) -> list[str]:
    return list(variables(result, "derived")) if "derived" in result else []


def draws_of(result: Result, name: str) -> Floats:  # (chain, draw)
    """Returns a parameter's draws from the posterior or, for forward paths, from the prior."""
    return result[_array(result, name)]


def truth_of(result: Result, name: str) -> float | None:
    return float(result[f"truth/{name}"]) if f"truth/{name}" in result else None
