"""A result with its model built again, and the changes to that which need no new fit."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..config.experiment import Experiment, load_experiment
from ..config.faults import Fault, Key, suggest
from ..config.specs.spde import parameters_of
from ..config.study import LAYERED
from ..discretisation.discrete import Discrete, discretise
from ..discretisation.study import Study, study_of
from ..engine.arrays import Floats
from ..engine.priors import is_coefficient
from ..errors import InputError
from ..problem.problem import problem_of
from ..problem.released import former_linear
from ..storage.field import lacks_paths
from ..storage.filtered import is_filtered
from ..storage.result import Result, is_weighted, settings
from ..storage.sections import experiments_of, instruments_of
from ..storage.study import stored_truths
from ..storage.unknowns import unknowns_for
from .paths import PathDraws, paths_of
from .table import Section

FIT_ANEW = "would need a new fit. Here only `quantities` and the known inputs of `spde` may change"


class Fitted:
    def __init__(self, result: Result, backend: str = "numba") -> None:
        self.result, self.backend, self.views = result, backend, experiments_of(result)
        if (
            any("paths/modes" not in view for view in self.views.values())
            or is_weighted(result)
            or "posterior/y" in result
        ):
            trouble = f"is a result of `{result.attrs['command']}`, which has no paths to predict from"
            raise InputError(f"{result.path}: {trouble}; give one of bridge, validate, filter or forward")
        if lacks_paths(result):
            raise InputError(f"{result.path}: holds no whole paths; run it again with output.paths above 0")
        if is_filtered(result) and result.attrs["status"] != "complete":
            raise InputError(f"{result.path}: was interrupted; finish it with --resume")
        self.experiment = self.changed()
        self.draws = next(iter(self.views.values()))["paths/draw"]
        self.chains = len(next(iter(self.views.values()))["paths/chain"])

    def changed(self, assignments: Iterable[str] = (), overrides: Mapping[str, Any] | None = None) -> Experiment:
        """Return the stored experiment with some keys set. A study stores every key under each of its experiments."""
        found = load_experiment(settings(self.result), assignments, overrides, str(self.result.path), in_each=LAYERED)
        return found.with_each(one.with_linear(former_linear(one.spec)) for one in found.each.values())

    @cached_property
    def study(self) -> Study:
        study = study_of(self.experiment)
        for member, view in zip(study.members.values(), self.views.values(), strict=True):
            basis, stored = member.model.basis, view["paths/basis"]
            built = basis.on_grids(basis.synthesise(np.eye(basis.modes))).reshape(basis.modes, -1)
            stored = stored[: basis.modes].reshape(len(stored[: basis.modes]), -1)
            if stored.shape != built.shape or not np.nanmax(np.abs(stored - built)) < 1e-5 * np.nanmax(np.abs(built)):
                trouble = "lacks modes that this release adds at the ends, so its paths cannot be read at new places"
                raise InputError(f"{self.result.path}: {trouble}; run it again")
        return study.with_truths(stored_truths(self.result, study)) if "truth" in self.result else study

    def study_for(self, changed: Experiment) -> Study:
        """Return the study of a scenario. An experiment whose equation is unchanged keeps its model."""
        _check_scenario(self.experiment, changed)

        def member_for(member: Discrete, old: Experiment, new: Experiment) -> Discrete:
            problem = replace(problem_of(new.spec), simulation=None)
            if old.spec.spde != new.spec.spde:
                return discretise(problem, member.grid)
            return replace(member, problem=replace(member.problem, quantities=problem.quantities))

        members = self.study.each(member_for, self.experiment.each.values(), changed.each.values())
        return replace(self.study, members=dict(zip(self.study.members, members, strict=True)))

    def _values(self) -> Floats:  # (draws, P)
        """A filter has the unknowns with labels fixed."""
        if is_filtered(self.result):
            fixed = settings(self.result)["sampler"]["filter"].get("unknowns")
            return np.tile([fixed[name] for name in self.study.prior.names], (len(self.draws), 1))
        unknowns = unknowns_for(self.result, self.study.prior)
        each = [unknown.draws(self.result)[:, self.draws].ravel() for unknown in unknowns]
        return np.reshape(each, (len(each), self.chains * len(self.draws))).T

    def paths(self) -> Iterator[PathDraws]:
        """Yield the stored paths of each experiment."""
        states = (view["paths/modes"] for view in self.views.values())
        return paths_of(self.study, states, self._values(), self.backend)

    def sections(self, experiment: Experiment, study: Study) -> list[Section]:
        found, views = [], instruments_of(self.result)
        for name, one, member in zip(self.views, experiment.each.values(), study.members.values(), strict=True):
            for instrument, given in zip(member.instruments, one.spec.instruments.values(), strict=True):
                names = name, str((*instrument.data.key, "")[1])
                headings = json.loads(views[names].attrs.get("columns", "{}"))
                found.append(Section(names, member, instrument, given.operator, headings))
        return found


def _fixed(experiment: Experiment) -> dict[str, Any]:
    """Return what a scenario must leave as it is, by key."""
    spec, parameters = experiment.spec, parameters_of(experiment.spec.spde)
    found = spec.model_dump(mode="json", exclude={"spde", "quantities"})
    found["spde.domain"] = spec.spde.domain.model_dump(exclude={"boundary"})
    found["spde.fields"] = [*spec.spde.equations]
    priors = {prior.name: (prior, parameters.by.get(prior.name)) for prior in parameters.unknowns.priors}
    found |= {f"spde.functions.{name}": function for name, function in parameters.functions.items()}
    return found | {f"spde.parameters.{name}": prior for name, prior in priors.items() if not is_coefficient(name)}


def _check_new_parameters(old: Experiment, new: Experiment, key: Key) -> None:
    """Refuse one that no formula uses, since its name is then a slip."""
    known, keys = old.spec.spde.parameters, new.spec.model_dump(mode="json", include={"spde", "quantities"})
    for name in new.spec.spde.parameters.keys() - known.keys():
        if re.findall(r"\w+", str(keys)).count(name) < 2:
            raise Fault((*key, "spde", "parameters", name), f"is not in the model; {suggest(name, known)}")


def _check_scenario(fitted: Experiment, changed: Experiment) -> None:
    """Refuse a change to anything that the posterior rests on."""
    if [*fitted.members] != [*changed.members]:
        raise Fault("experiments", f"a change to them {FIT_ANEW}")
    for key, one in fitted.each.items():
        _check_new_parameters(one, changed.each[key], key)
        old, new = _fixed(one), _fixed(changed.each[key])
        for name in (name for name in old | new if old.get(name) != new.get(name)):
            scale = ". To scale an unknown, set the formula that uses it" * name.startswith("spde.parameters")
            raise Fault((*key, *name.split(".")), f"a change to it {FIT_ANEW}{scale}")
