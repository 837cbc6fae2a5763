"""Several experiments on their grids, with one prior for all their unknowns."""

from collections import Counter, defaultdict
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any

import numpy as np

from ..config.experiment import Experiment
from ..config.faults import Caution, Fault, Found, Key, dotted, for_each, listed
from ..config.formulas.parameters import EXPERIMENT
from ..engine.arrays import Floats, Indices
from ..engine.formulas.algebra import plus
from ..engine.formulas.expression import Expression, substitute, variables
from ..engine.functions import UnknownFunction
from ..engine.priors import COEFFICIENTS, Prior, Unknowns
from ..engine.target import Part, Target
from ..problem.problem import problem_of
from .cautions import cautions_of, unused_unknowns
from .discrete import Discrete, Simulated, discretise
from .grid import Grid
from .truth import FailedPath, given_truth, true_unknowns, with_truth


def _joint_member(prior: Prior, experiment: str, is_one: bool) -> Prior:
    """Label an unknown by its experiment, unless it `is_one` for all that have its name."""
    if is_one:
        return prior
    if prior.label is None:
        return prior._replace(label=experiment, axis=EXPERIMENT)
    return prior._replace(label=f"{experiment}: {prior.label}", axis=f"{prior.name}_label")


def _parents_first(members: Mapping[str, list[Prior]]) -> list[str]:
    parents = {
        name: {parent[1:].partition("[")[0] for prior in priors for parent in variables(plus(*prior.arguments))}
        for name, priors in members.items()
    }
    ordered: list[str] = []
    while ready := [name for name in members if name not in ordered and parents[name] <= {*ordered}]:
        ordered += ready
    if len(ordered) < len(members):
        trouble = f"the priors of {listed(sorted(members.keys() - ordered))} depend on each other in different orders"
        raise Fault("experiments", f"{trouble}; give those unknowns different names")
    return ordered


def _joint_prior(priors: Mapping[str, Unknowns], shared: Container[str]) -> tuple[Unknowns, list[list[str]]]:
    """Return the prior of all unknowns, and the symbols in it of those of each experiment."""
    holders = Counter(name for unknowns in priors.values() for name in unknowns.places)
    by_name, symbols, nonnegative = defaultdict[str, dict[str | None, Prior]](dict), [], []
    for experiment, unknowns in priors.items():
        members = [_joint_member(p, experiment, p.name in shared or holders[p.name] == 1) for p in unknowns.priors]
        symbols.append(Unknowns(tuple(members)).symbols)
        new: dict[str, Expression] = dict(zip(unknowns.symbols, symbols[-1], strict=True))
        nonnegative += [substitute(formula, new) for formula in unknowns.nonnegative]
        for prior in members:
            by_name[prior.name][prior.label] = prior._replace(
                arguments=tuple(substitute(a, new) for a in prior.arguments)
            )
    labelled = ({group.prior.name for group in unknowns.groups} for unknowns in priors.values())
    in_groups, axes = Counter(chain(*labelled)), {EXPERIMENT: tuple[str | None, ...](priors)}
    free, vectors = list[Prior](), dict[Prior, tuple[str, tuple[str, ...]]]()
    names = sorted(by_name, key=lambda name: name not in shared)  # which is their order in a stored file too
    for name in _parents_first({name: [*by_name[name].values()] for name in names}):
        labels, members = tuple(by_name[name]), [*by_name[name].values()]
        is_free = axes.setdefault(axis := members[0].axis, labels) == labels and axis not in by_name
        axis = axis if is_free or not axis else f"{name}_label"
        if in_groups[name] == holders[name] and len({(prior.family, prior.arguments) for prior in members}) == 1:
            vectors[members[0]._replace(label=None)] = axis, tuple(map(str, labels))
        else:
            free += [prior._replace(axis=axis) for prior in members]
    whole = Unknowns((*free, *vectors), tuple(dict.fromkeys(nonnegative)))
    return whole.labelled({prior.name: labels for prior, labels in vectors.items()}), symbols


@dataclass(frozen=True)
class Study:
    members: Mapping[Key, Discrete]  # by the key that those of each stand under, which is empty for a single one
    shared: frozenset[str] = frozenset()

    @property
    def only(self) -> Discrete:
        (discrete,) = self.members.values()
        return discrete

    @cached_property
    def _joint(self) -> tuple[Unknowns, list[list[str]]]:
        if len(self.members) == 1:
            return self.only.prior, [self.only.prior.symbols]
        return _joint_prior({str(key[1]): member.prior for key, member in self.members.items()}, self.shared)

    @property
    def prior(self) -> Unknowns:
        return self._joint[0]

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        prior, symbols = self._joint
        counts, place, parts = Counter(chain(*symbols)), {name: i for i, name in enumerate(prior.symbols)}, []
        for member, names in zip(self.members.values(), symbols, strict=True):
            shares = (p._replace(share=1 / counts[name]) for p, name in zip(member.prior.priors, names, strict=True))
            places = np.array([place[name] for name in names], dtype=np.int64)
            shared = replace(member.prior, priors=tuple(shares))
            parts.append(Part(member.model, member.observation, shared, places, member.quantities))
        return tuple(parts)

    @cached_property
    def functions(self) -> dict[str, tuple[UnknownFunction, Indices]]:
        """Return each unknown function with the places of its coefficients. One that differs is there for each."""
        by_name = defaultdict[str, dict[int, tuple[str, UnknownFunction, Indices]]](dict)
        for (key, member), part in zip(self.members.items(), self.parts, strict=True):
            for name, function in member.problem.parameters.functions.items():
                places = part.places[member.prior.places[name + COEFFICIENTS]]
                by_name[name].setdefault(int(places[0]), (str(key[-1:] and key[-1]), function, places))
        return {
            f"{name}[{label}]" if len(found) > 1 else name: (function, places)
            for name, found in by_name.items()
            for label, function, places in found.values()
        }

    def target(self, guiding: str = "discrete", backend: str = "numba") -> Target:
        return Target(self.prior, self.parts, guiding, backend)

    def each(self, work: Callable[..., Found], *more: Iterable[Any]) -> list[Found]:
        """Do some work on each member, with its entry of any further lists. A fault names that experiment."""
        return for_each(self.members, work, *more)

    def values_of_each(self, values: Floats) -> list[dict[str, float]]:  # (P,)
        return [part.prior.by_symbol(values[part.places]) for part in self.parts]

    def true_values(self) -> Floats:  # (P,)
        """Return the true unknowns, with NaN for those that only experiments with measured values have."""
        found = np.full(len(self.prior), np.nan)
        for member, part in zip(self.members.values(), self.parts, strict=True):
            if member.truth:
                found[part.places] = member.truth.unknowns
        return found

    def with_truths(self, kept: Iterable[Simulated | None] = ()) -> "Study":
        """Simulate the values that are wanted, all from one draw of the unknowns, or take those that were `kept`."""
        simulations = [member.problem.simulation for member in self.members.values()]
        if not any(simulations):
            return self
        given, kept = dict[str, float](), [*kept] or [None] * len(simulations)
        for part, found in zip(
            self.parts, self.each(lambda m: given_truth(m.problem.simulation, m.prior)), strict=True
        ):
            names = {name: self.prior.symbols[i] for name, i in zip(part.prior.symbols, part.places, strict=True)}
            if clash := [name for name, value in found.items() if given.setdefault(names[name], value) != value]:
                raise Fault(
                    "experiments", f"give the shared {clash[0][1:]} different true values; give it one at the top"
                )
        values = np.array([*true_unknowns(next(filter(None, simulations)), self.prior, given).values()])
        streams = [(1, i) if len(simulations) > 1 else () for i in range(len(simulations))]
        members = self.each(with_truth, kept, self.values_of_each(values), streams)
        return replace(self, members=dict(zip(self.members, members, strict=True)))

    def cautions(self) -> list[Caution]:
        used = {
            name for m in self.members.values() for name in m.prior.places.keys() - unused_unknowns(m)
        } & self.shared
        found = zip(self.members, self.each(partial(cautions_of, used_elsewhere=used)), strict=True)
        return [Caution((*key, *caution.key), str(caution)) for key, cautions in found for caution in cautions]

    def failure(self, subject: str, path: Floats, values: Floats) -> FailedPath:
        """Return the error for a path of all members, which blames the first that has blown up."""
        paths = self.target().paths(path)
        with np.errstate(all="ignore"):
            i = int(np.argmin([np.isfinite(np.vecdot(x, x)).all() for x in paths]))
        key, member = [*self.members.items()][i]
        return FailedPath(subject + f" of {dotted(key)}" * bool(key), member, paths[i], self.values_of_each(values)[i])


def study_of(experiment: Experiment) -> Study:
    """Return the experiments on the grids that they give."""
    members = for_each(experiment.each, lambda one: discretise(problem_of(one.spec), Grid.of(one.spec.grid)))
    return Study(dict(zip(experiment.each, members, strict=True)), experiment.shared)
