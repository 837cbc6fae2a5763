"""Unknown parameters. Samplers move a free real number z for each, of which the parameter is a function."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats, Indices
from .formulas.algebra import minus, over, plus, times, where
from .formulas.expression import (
    Call,
    Expression,
    Program,
    call,
    evaluate,
    parts,
    rewrite_all,
    substitute,
    variables,
    worked_out,
)

PROBES = 200  # draws from the priors, at which a formula in the unknowns is tried


class Law(NamedTuple):
    """The distribution of a free number z. Each function takes the shapes last."""

    log_density: Callable[..., Expression]  # of z, up to a constant
    log_total: Callable[..., float]  # of the integral of that density
    draw: Callable[..., Floats]  # from a generator and a count


class Family(NamedTuple):
    """A family of priors, as a standard law that is moved and stretched. Only its `shapes` change the law of z."""

    arguments: tuple[str, ...]
    positive: tuple[str, ...]
    shapes: int  # the first so many arguments
    value: Callable[..., Expression]  # of z and the arguments
    law: Law


def _exp(z: Expression) -> Expression:
    return call("exp", z)


def _logistic(z: Expression) -> Expression:
    return over(1.0, plus(1.0, _exp(times(-1.0, z))))


def _between(z: Expression, a: Expression, b: Expression) -> Expression:
    return plus(a, times(minus(b, a), _logistic(z)))


def _draw_log_gamma(rng: np.random.Generator, count: int, shape: float) -> Floats:
    # A small shape would underflow if it were drawn directly.
    return np.log(rng.standard_gamma(shape + 1, count)) - rng.standard_exponential(count) / shape


def _log_gamma(default: float) -> Law:
    """Return the law of the log of a gamma variable, whose shape is `default` unless the prior gives one."""
    return Law(
        lambda z, shape=default: minus(times(shape, z), _exp(z)),
        lambda shape=default: math.lgamma(shape),
        lambda rng, count, shape=default: _draw_log_gamma(rng, count, shape),
    )


NORMAL = Law(lambda z: times(-0.5, z, z), lambda: math.log(2 * math.pi) / 2, np.random.Generator.standard_normal)
LOG_GAMMA = _log_gamma(1.0)
LOGIT_BETA = Law(
    lambda z, a=1.0, b=1.0: minus(times(a, z), times(a + b, call("log1p", _exp(z)))),
    lambda a=1.0, b=1.0: math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b),
    lambda rng, count, a=1.0, b=1.0: _draw_log_gamma(rng, count, a) - _draw_log_gamma(rng, count, b),
)

# fmt: off
FAMILIES = {
    "normal": Family(("mean", "sd"), ("sd",), 0, lambda z, mean, sd: plus(mean, times(sd, z)), NORMAL),
    "lognormal": Family(
        ("mean of log", "sd of log"), ("sd of log",), 0, lambda z, mean, sd: _exp(plus(mean, times(sd, z))), NORMAL),
    "halfnormal": Family(("sd",), ("sd",), 0, lambda z, sd: times(2**0.5, sd, _exp(times(0.5, z))), _log_gamma(0.5)),
    "uniform": Family(("a", "b"), (), 0, _between, LOGIT_BETA),
    "loguniform": Family(
        ("a", "b"), ("a", "b"), 0, lambda z, a, b: _exp(_between(z, call("log", a), call("log", b))), LOGIT_BETA),
    "gamma": Family(("shape", "rate"), ("shape", "rate"), 1, lambda z, _, rate: over(_exp(z), rate), LOG_GAMMA),
    "invgamma": Family(("shape", "scale"), ("shape", "scale"), 1, lambda z, _, scale: over(scale, _exp(z)), LOG_GAMMA),
    "exponential": Family(("rate",), ("rate",), 0, lambda z, rate: over(_exp(z), rate), LOG_GAMMA),
    "beta": Family(("a", "b"), ("a", "b"), 2, lambda z, *_: _logistic(z), LOGIT_BETA),
}
# fmt: on


def symbol(name: str) -> str:
    """Return the variable that stands for an unknown in formulas. No name of a user's can clash with it."""
    return f"@{name}"


def is_symbol(variable: str) -> bool:
    return variable.startswith("@")


def varies(tree: Expression) -> bool:
    """Tell whether a formula depends on more than the unknowns: on the time, the position or a field."""
    return not all(map(is_symbol, variables(tree)))


COEFFICIENTS = ".coefficients"  # after the name of an unknown function. No name of a user's has a dot.


def is_coefficient(name: str) -> bool:
    """Tell whether the unknown with this name or symbol is a coefficient of a function."""
    return name.partition("[")[0].endswith(COEFFICIENTS)


class Prior(NamedTuple):
    name: str
    family: str
    arguments: tuple[Expression, ...]  # may hold the symbols of earlier unknowns
    label: str | None = None  # of this member, where the parameter has one unknown for each label
    axis: str = ""  # what those labels are of
    share: float = 1.0  # of its log density that counts here, since several experiments may hold the same unknown

    @property
    def shapes(self) -> tuple[Expression, ...]:
        return self.arguments[: FAMILIES[self.family].shapes]


class Group(NamedTuple):
    """The unknowns of a parameter with labels. Formulas hold them as one vector."""

    prior: Prior
    start: int  # in z
    labels: tuple[str, ...]

    @property
    def part(self) -> slice:
        return slice(self.start, self.start + len(self.labels))

    @property
    def free(self) -> str:
        """Return the variable that stands for the vector of their z."""
        return f"z {self.prior.name}"

    @property
    def log_density(self) -> Expression:
        """Return the log density of each member's z. Only a likelihood can use them, so it goes into that formula."""
        return FAMILIES[self.prior.family].law.log_density(self.free, *self.prior.shapes)


@dataclass(frozen=True)
class Unknowns:
    """The joint prior of the unknowns, with an entry in `priors` for each.

    The members of a parameter with labels stand together. Those of the `groups` come last, and are in no other's prior.
    """

    priors: tuple[Prior, ...] = ()
    nonnegative: tuple[Expression, ...] = ()  # formulas in the symbols; the prior has no mass where one is below 0
    groups: tuple[Group, ...] = ()

    def labelled(self, labels: Mapping[str, tuple[str, tuple[str, ...]]]) -> "Unknowns":
        """Return the unknowns with one for each label of some parameters.

        `labels` gives each of those parameters the name of an axis, and its labels.
        """
        priors, groups = [prior for prior in self.priors if prior.name not in labels], []
        for prior in (prior for prior in self.priors if prior.name in labels):
            axis, member_labels = labels[prior.name]
            groups.append(Group(prior, len(priors), member_labels))
            priors += [prior._replace(label=label, axis=axis) for label in member_labels]
        return Unknowns(tuple(priors), self.nonnegative, tuple(groups))

    def __len__(self) -> int:
        return len(self.priors)

    @property
    def names(self) -> list[str]:
        return [p.name if p.label is None else f"{p.name}[{p.label}]" for p in self.priors]

    @cached_property
    def symbols(self) -> list[str]:
        return [*map(symbol, self.names)]

    @cached_property
    def places(self) -> dict[str, int | slice]:
        """Return each parameter's index in z, or its slice if it has labels."""
        found: dict[str, int | slice] = {}
        for name, members in groupby(enumerate(self.priors), lambda pair: pair[1].name):
            (first, prior), *others = members
            found[name] = first if prior.label is None else slice(first, first + 1 + len(others))
        return found

    @cached_property
    def free(self) -> list[str]:
        """Return the variables that stand for the z outside the groups."""
        return [f"z {i}" for i in range(self.groups[0].start if self.groups else len(self))]

    @cached_property
    def is_coefficient(self) -> NDArray[np.bool_]:  # (P,)
        return np.array([is_coefficient(prior.name) for prior in self.priors], dtype=bool)

    @cached_property
    def scalars(self) -> Indices:
        """Return the places of the unknowns that are neither in a group nor the coefficients of a function."""
        return np.flatnonzero(~self.is_coefficient[: len(self.free)])

    def ancestors(self, *trees: Expression) -> "Unknowns":
        """Return the unknowns of these formulas, and those on which their priors depend."""
        needed, found = set[str]().union(*map(variables, trees)), list[Prior]()
        for name, prior in zip(self.symbols[::-1], self.priors[::-1], strict=True):
            if name in needed:
                needed, found = needed.union(*map(variables, prior.arguments)), [prior, *found]
        return Unknowns(tuple(found))

    @cached_property
    def shares(self) -> Floats:  # (P,)
        return np.array([prior.share for prior in self.priors])

    @cached_property
    def formulas(self) -> dict[str, Expression]:
        """Return each parameter as a function of z, by its symbol."""
        formulas: dict[str, Expression] = {}
        vectors = ((group.free, symbol(group.prior.name), group.prior) for group in self.groups)
        for z, name, prior in [*zip(self.free, self.symbols, self.priors, strict=False), *vectors]:
            value = FAMILIES[prior.family].value(z, *prior.arguments)
            formulas[name] = substitute(value, {parent: formulas[parent] for parent in variables(value) - {z}})
        return formulas

    def in_z(self, *trees: Expression) -> list[Expression]:
        """Rewrite formulas in the unknowns' symbols as formulas in z, with their known parts worked out.

        They may hold the symbols of single members, whose z are named like those without labels.
        """
        names, formulas = frozenset().union(*map(variables, trees)), dict(self.formulas)
        for group in self.groups:
            for i in (i for i in range(group.start, group.part.stop) if self.symbols[i] in names):
                formulas[self.symbols[i]] = substitute(formulas[symbol(group.prior.name)], {group.free: f"z {i}"})
        return rewrite_all(trees, lambda node: formulas.get(node, node) if isinstance(node, str) else worked_out(node))

    def needed_by(self, formulas: Iterable[Expression]) -> list[str]:
        """Return the variables in `free`, and the z that follow as far as these formulas use them."""
        used, names = frozenset().union(*map(variables, formulas)), [f"z {i}" for i in range(len(self))]
        return names[: max([len(self.free), *(i + 1 for i, name in enumerate(names) if name in used)])]

    @cached_property
    def log_density(self) -> Expression:
        """Return the log prior density of the z outside the groups, up to a constant."""
        alone = zip(self.free, self.priors, strict=False)
        densities = (times(p.share, FAMILIES[p.family].law.log_density(z, *p.shapes)) for z, p in alone)
        return plus(*densities, substitute(self._log_support, self.formulas))

    @property
    def log_total(self) -> float:
        """Return the log normalising constant of the densities of all z, apart from any truncation."""
        return sum(FAMILIES[prior.family].law.log_total(*prior.shapes) for prior in self.priors)

    @cached_property
    def _log_support(self) -> Expression:
        return plus(*(where(call("less", formula, 0.0), -np.inf, 0.0) for formula in self.nonnegative))

    def is_never_negative(self, tree: Expression) -> bool:
        """Tell whether that is plain from the form of a formula, as for a product of lognormal unknowns."""
        plain = set[Expression]()
        for node in parts(tree := substitute(tree, self.formulas)):
            match node:
                case Call("exp", _) | float() if isinstance(node, Call) or node >= 0:
                    plain.add(node)
                case Call("add" | "multiply" | "divide", arguments) if plain.issuperset(arguments):
                    plain.add(node)
        return tree in plain

    def allows(self, values: Floats) -> NDArray[np.bool_]:  # (..., P) -> (...)
        """Tell, for each set of values, whether it keeps every formula in `nonnegative` at 0 or above."""
        by_symbol = dict(zip(self.symbols, np.moveaxis(values, -1, 0), strict=True))
        return np.asarray(evaluate(self._log_support, False, **by_symbol) == 0)

    @cached_property
    def _program(self) -> Program:
        return Program(self.formulas.values())

    def values(self, z: Floats) -> Floats:  # (..., P) -> (..., P)
        """Return the values of the unknowns at the free numbers z."""
        if not self:
            return z
        free = {name: z[..., i, None] for i, name in enumerate(self.free)}
        return np.concatenate(self._program(free | {g.free: z[..., g.part] for g in self.groups}), axis=-1)

    @cached_property
    def _generations(self) -> list[Indices]:
        """Return the unknowns in groups, each of whose priors depend only on earlier groups."""
        depth: dict[str, int] = {}
        for member, prior in zip(self.symbols, self.priors, strict=True):
            parents = (name for argument in prior.arguments for name in variables(argument))
            depth[member] = 1 + max((depth[name] for name in parents), default=-1)
        depths = np.array([*depth.values()])
        return [np.flatnonzero(depths == level) for level in np.unique(depths)]

    @np.errstate(all="ignore")
    def free_of(self, values: Floats, otherwise: Floats | None = None) -> Floats:  # all (draws, P)
        """Invert `values` by bisection. A value that its prior rules out gets the z in `otherwise`, if given."""
        z = np.array(np.broadcast_to(0.0 if otherwise is None else otherwise, values.shape))
        for i in self._generations:
            wanted, fallback, z[:, i] = values[:, i], z[:, i].copy(), 0
            start = self.values(z)[:, i]
            z[:, i] = 1
            direction, angle = np.sign(self.values(z)[:, i] - start), np.zeros(wanted.shape)
            for stride in 16 * 0.5 ** np.arange(56):
                z[:, i] = np.sinh(angle)
                angle += stride * direction * np.sign(wanted - self.values(z)[:, i])
            if otherwise is not None:
                is_found = np.isclose(self.values(z)[:, i], wanted, rtol=1e-6, atol=0) | (np.abs(z[:, i]) < 1e-6)
                z[:, i] = np.where(is_found & ~np.isnan(wanted), z[:, i], fallback)
        return z

    def by_symbol(self, values: Floats) -> dict[str, float]:  # (P,)
        return dict(zip(self.symbols, values.tolist(), strict=True))

    def at(self, z: Floats) -> dict[str, float]:  # (P,)
        """Return the value of each unknown at these free numbers, by its symbol."""
        return self.by_symbol(self.values(z))

    def draw(self, rng: np.random.Generator, count: int) -> Floats:  # z, (count, P)
        columns = [FAMILIES[prior.family].law.draw(rng, count, *prior.shapes) for prior in self.priors]
        z = np.reshape(columns, (len(self), count)).T
        while self.nonnegative and (barred := np.flatnonzero(~self.allows(self.values(z)))).size:
            z[barred] = replace(self, nonnegative=()).draw(rng, len(barred))
        return z

    @cached_property
    def sample(self) -> Floats:  # z, (4000, P)
        """Return a fixed sample of z from the prior, for what only has to be roughly right."""
        return self.draw(np.random.default_rng(0), 4000)

    @cached_property
    def median(self) -> Floats:  # z, (P,)
        """Return the rough median of each z, but no further out than a chain can start.

        Half of gamma(0.001, 0.001) lies below 1e-298, for instance.
        """
        return np.asarray(np.median(self.sample, axis=0).round(1).clip(-8))

    @cached_property
    def scale(self) -> Floats:  # of z, (P,)
        return np.asarray(self.sample.std(axis=0).clip(0, 2))

    @property
    def typical(self) -> dict[str, float]:
        """Return the value of each unknown at `median`, by its symbol."""
        return self.at(self.median)

    @cached_property
    def bounds(self) -> Floats:  # (2, P)
        """Return the ends of each unknown's range, where the others are at their medians."""
        ends = [np.where(np.eye(len(self), dtype=bool), end, self.median) for end in (-np.inf, np.inf)]
        return np.sort([self.values(z).diagonal() for z in ends], axis=0)


NO_UNKNOWNS = Unknowns()
