"""Numbers that sum up the fields at each time: formulas in their means and maxima over the domain."""

import math
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from .arrays import Floats
from .bases.basis import FineRule, RegionRule, projection_of
from .drift import stretches
from .formulas.algebra import plus, times
from .formulas.expression import Call, Expression, Program, bind, rewrite, variables
from .formulas.shares import by_share
from .formulas.terms import linear_parts, products
from .priors import is_symbol
from .space import Space


class LinearMean(NamedTuple):
    """One term of a mean that is linear in a field, and so is exact whatever the quadrature."""

    factor: Expression  # the same all over the domain
    field: int
    vector: Floats  # (J,)


class Quantity(NamedTuple):
    tree: Expression
    region: Any = None  # over which its means and maxima are taken; None for the whole domain


def split_mean(
    integrand: Expression, space: Space, local: Collection[str], rule: object = None
) -> tuple[list[LinearMean], Expression]:
    """Return the linear terms of a formula's mean, and the rest of it. The variables in `local` vary with position."""
    axes, found = {*space.basis.nodes}, []
    offset, slopes, rest = linear_parts(integrand, {*space.fields})
    rest = plus(offset, rest)
    for name, factor in slopes.items():
        for number, shape in products(
            factor, lambda node: not variables(node).isdisjoint(local), lambda node: variables(node) <= axes
        ):
            if variables(shape) <= axes:
                is_part = isinstance(rule, RegionRule)
                vector = (
                    cast(RegionRule, rule).mean_of(shape)
                    if is_part
                    else projection_of(shape, space.basis).modes / space.basis.volume
                )
                found.append(LinearMean(number, space.fields.index(name), vector))
            else:
                rest = plus(rest, times(number, shape, name))
    return found, rest


class Quantities:
    """The formulas may hold the time, the symbols of unknowns, and calls of `mean` and `maximum`."""

    def __init__(self, formulas: Mapping[str, Quantity], space: Space) -> None:
        self.formulas, self.space, whole = formulas, space, space.basis.fine_rule()
        slopes = {"": None} | {f"_{axis}": along for along, axis in enumerate(whole.nodes)}
        self._reads = {u + slope: (i, along) for i, u in enumerate(space.fields) for slope, along in slopes.items()}
        self._vectors: dict[str, Floats] = {}
        self._reductions: dict[str, tuple[str, Program, FineRule | RegionRule, set[str]]] = {}  # the inner ones first
        self.has_unknowns = any(is_symbol(name) for tree, _ in formulas.values() for name in variables(tree))
        rules = {
            region: whole if region is None else RegionRule(region, space.basis) for _, region in formulas.values()
        }
        self._program = Program(
            rewrite(tree, partial(self._named, rules[region])) for tree, region in formulas.values()
        )
        self._nodes = sum({id(rule): len(rule.weights) for _, _, rule, _ in self._reductions.values()}.values())

    def __reduce__(self) -> tuple[Any, ...]:
        return Quantities, (self.formulas, self.space)

    def _named(self, rule: FineRule | RegionRule, node: Expression) -> Expression:
        """Put variables in place of a mean or a maximum."""
        if not (isinstance(node, Call) and node.name in ("mean", "maximum")):
            return node
        (rest,), terms = node.arguments, list[Expression]()
        if node.name == "mean":
            linear, rest = split_mean(rest, self.space, {*self._reads, *rule.nodes}, rule)
            for factor, field, vector in linear:
                self._vectors[name := f"vector {len(self._vectors)}"] = self.space.placed(field, vector)
                terms.append(times(factor, name))
            rest = by_share(rest, rule.cells, always=True)
        if rest != 0:
            program, used = Program([bind(rest, **rule.nodes)]), self._reads.keys() & variables(rest)
            self._reductions[name := f"part {len(self._reductions)}"] = node.name, program, rule, used
            terms.append(name)
        return plus(*terms)

    def _of_stretch(self, states: Floats, t: Floats, unknowns: Mapping[str, Any]) -> Floats:
        by_field, shape, fields = self.space.by_field(states), (*states.shape[:-1], 1), dict[object, Floats]()
        known = {**unknowns, "t": t[:, None], **{name: states @ v[:, None] for name, v in self._vectors.items()}}
        for name, (kind, program, rule, used) in self._reductions.items():
            for read in used:
                if (id(rule), read) not in fields:
                    fields[id(rule), read] = rule.read(by_field[..., self._reads[read][0], :], self._reads[read][1])
                known[read] = fields[id(rule), read]
            values = np.broadcast_to(program(known)[0], (*shape[:-1], len(rule.weights)))
            known[name] = (values @ rule.weights / rule.weights.sum() if kind == "mean" else values.max(-1))[..., None]
        return np.concatenate([np.broadcast_to(values, shape) for values in self._program(known)], axis=-1)

    @np.errstate(all="ignore")
    def __call__(self, states: Floats, t: Floats, unknowns: Mapping[str, Any]) -> Floats:
        """Return (..., times, quantities) for states (..., times, D). An unknown is a number, or (..., 1, 1)."""
        runs = stretches(len(t), math.prod(states.shape[:-2]) * self._nodes)
        return np.concatenate([self._of_stretch(states[..., n, :], t[n], unknowns) for n in runs], axis=-2)
