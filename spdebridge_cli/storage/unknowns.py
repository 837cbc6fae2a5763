"""Writes and reads the unknowns in a result: their priors, their draws, and the parameters derived from them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ..discretisation.study import Study
from ..engine.arrays import Floats
from ..engine.formulas.expression import Expression, evaluate, substitute
from ..engine.priors import Unknowns, is_coefficient
from .netcdf import Group
from .result import Result, texts, variables
from .sections import safe_name

PRIOR_DRAWS = 200_000  # from which the quantiles of the priors are taken
OR = "; or "  # between the priors of a parameter whose members have different ones
PRIOR_LEVELS = np.union1d(np.linspace(0.005, 0.995, 199).round(3), [0.0005, 0.001, 0.002, 0.998, 0.999, 0.9995])


def unknown_axes(unknowns: Unknowns) -> dict[str, dict[str, Any]]:
    """Return each parameter's axis of labels, if it has one."""
    members = {name: unknowns.priors[place] for name, place in unknowns.places.items() if isinstance(place, slice)}
    labelled = {name: {priors[0].axis: np.array([prior.label for prior in priors])} for name, priors in members.items()}
    return {name: labelled.get(name, {}) for name in unknowns.places}


def label_axes(unknowns: Unknowns) -> dict[str, Any]:
    return {axis: labels for axes in unknown_axes(unknowns).values() for axis, labels in axes.items()}


def stored_draws(file: Any, unknowns: Unknowns) -> Floats:  # (chain, draw, P)
    """Return the draws of the posterior, if the file has one, and otherwise those of the prior."""
    source = file["posterior" if "posterior" in file else "prior"]
    return np.dstack([source[name][()] for name in unknowns.places])


def _derived(study: Study) -> dict[str, Expression]:
    """Return the parameters that are formulas in the study's unknowns. One that differs is there for each."""
    by_name = defaultdict[str, dict[str, Expression]](dict)
    for (key, member), part in zip(study.members.items(), study.parts, strict=True):
        new: dict[str, Expression] = {
            s: study.prior.symbols[i] for s, i in zip(part.prior.symbols, part.places, strict=True)
        }
        for name, tree in member.problem.parameters.derived.items():
            by_name[name][f"{name}[{safe_name(str(key[-1:] and key[-1]))}]"] = substitute(tree, new)
    found: dict[str, Expression] = {}
    for name, trees in by_name.items():
        is_one = len({*trees.values()}) == 1 and name not in study.prior.places
        found |= {name: next(iter(trees.values()))} if is_one else trees
    return found


def write_derived(file: Any, study: Study) -> None:
    """Write the parameters that are formulas in unknowns. /posterior or /prior, and any /truth, must be there."""
    if not (derived := _derived(study)):
        return
    source, symbols = file["posterior" if "posterior" in file else "prior"], study.prior.symbols
    draws = dict(zip(symbols, np.moveaxis(stored_draws(file, study.prior), 2, 0), strict=True))
    group = Group(file, "derived", chain=source["chain"][()], draw=source["draw"][()])
    for name, tree in derived.items():
        group.add(name, "chain draw", evaluate(tree, **draws))
        if "truth" in file:
            file["truth"][name] = np.float64(evaluate(tree, **study.prior.by_symbol(study.true_values())))


def write_priors(file: Any, study: Study, written: Iterable[Mapping[str, object]]) -> None:
    """Write the priors, as each experiment has them `written`. The members of a parameter get that of the first."""
    rows, texts = dict[str, Any](), defaultdict[str, dict[str, None]](dict)
    for member, parameters in zip(study.members.values(), written, strict=True):
        priors = {prior.name: prior._replace(label=None) for prior in member.prior.priors}
        for name in priors:
            texts[name][str(parameters.get(name, "normal, with the variances of the spectrum"))] = None
        if priors.keys() <= rows.keys():
            continue
        unknowns = Unknowns(tuple(priors.values()), member.prior.nonnegative)
        draws = np.sort(unknowns.values(unknowns.draw(np.random.default_rng(0), PRIOR_DRAWS)).T)
        for prior, values, bounds in zip(priors.values(), draws, unknowns.bounds.T, strict=True):
            fades = prior.family in ("lognormal", "invgamma")
            quantiles = values[np.rint(PRIOR_LEVELS * (PRIOR_DRAWS - 1)).astype(int)]
            rows.setdefault(
                prior.name, (quantiles, [-np.inf, np.inf] if fades else bounds, fades or prior.family == "loguniform")
            )
    names = [*study.prior.places]
    group = Group(file, "unknowns", parameter=np.array(names), level=PRIOR_LEVELS, end=2)
    group.add_texts("prior", "parameter", [OR.join(texts[name]) for name in names])
    for i, (name, axes) in enumerate({"quantile": "level", "bounds": "end", "logarithmic": ""}.items()):
        group.add(name, f"parameter {axes}", [rows[parameter][i] for parameter in names])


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
    """Return the name of the axis of a parameter's labels, or None if it has none."""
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


def unknowns_for(result: Result, prior: Unknowns) -> list[Unknown]:
    """Return the result's unknowns in the order of a prior that has been built again."""
    by_name = {unknown.name: unknown for unknown in unknowns_of(result)}
    return [by_name[name] for name in prior.names]


def by_parameter(unknowns: list[Unknown]) -> dict[str, list[Unknown]]:
    """Return the unknowns with labels, apart from the coefficients of functions, grouped by their parameter."""
    labelled = (unknown for unknown in unknowns if unknown.label is not None and not is_coefficient(unknown.parameter))
    return {name: list(members) for name, members in groupby(labelled, lambda unknown: unknown.parameter)}


def derived_names(result: Result) -> list[str]:
    return list(variables(result, "derived")) if "derived" in result else []


def draws_of(result: Result, name: str) -> Floats:  # (chain, draw)
    """Return a parameter's draws from the posterior or, for forward paths, from the prior."""
    return result[_array(result, name)]


def truth_of(result: Result, name: str) -> float | None:
    return float(result[f"truth/{name}"]) if f"truth/{name}" in result else None
