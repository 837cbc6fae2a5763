"""A steady, uniform drift on a periodic domain. If F has nothing else, a step of any length can be exact.

The drift shifts the field, which turns each pair of a cosine and a sine by an angle. With R for that shift over a step,
F is (R - I) x / dt, and Phi is dt E.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from ..engine.arrays import Floats, Indices
from ..engine.bases.fourier import Interval, Rectangle
from ..engine.bases.trigonometric import Axis
from ..engine.drift import Drift, Port, Term
from ..engine.formulas.algebra import minus, over, plus, times
from ..engine.formulas.derivative import slope
from ..engine.formulas.expression import Expression, Given, bind, call, variables
from ..engine.formulas.terms import linear_parts
from ..engine.priors import is_symbol
from ..engine.space import Space
from ..problem.equation import Equation


def _is_linear(tree: Expression, names: set[str]) -> bool:
    """Tell whether it is a sum of constant multiples of these."""
    offset, slopes, rest = linear_parts(tree, names)
    return offset == rest == 0 and all(map(is_symbol, variables(plus(*slopes.values()))))


def _velocity(equation: Equation, axes: str) -> list[Expression] | None:
    """None if the field does more than drift, or if a cosine and its sine differ in decay or noise."""
    name, reaction = equation.name, equation.reaction.tree
    fluxes = [flux.tree for flux in equation.flux] or [0.0] * len(axes)
    by_number = "j" in variables(equation.rest_of_decay.tree) | variables(equation.noise.tree)
    if by_number or equation.coupling or equation.diffusion_varies or equation.amplitude.tree != 1:
        return None
    if not (_is_linear(reaction, {f"{name}_{axis}" for axis in axes}) and all(_is_linear(f, {name}) for f in fluxes)):
        return None
    return [
        minus(slope(flux, name), slope(reaction, f"{name}_{axis}")) for flux, axis in zip(fluxes, axes, strict=True)
    ]


def _pairs(axis: Axis) -> tuple[Indices, Floats]:
    """Each mode's partner, and its angle for a shift by 1. One without a partner stays as it is."""
    j = np.arange(axis.modes)
    partner = np.where(axis.is_sine, j - 1, j + 1).clip(max=axis.modes - 1) * (j > 0)
    return partner, np.sign(j - partner) * axis.omega


def exact_shift(space: Space, equations: Sequence[Equation], dt: float) -> Drift | None:
    """None unless F is such a drift. The modes take the places of the first nodes."""
    basis, ports, terms = space.basis, dict[str, Port](), []
    if not basis.periodic:
        return None
    assert isinstance(basis, Interval | Rectangle)
    velocities = [_velocity(equation, "xy"[: len(basis.axes)]) for equation in equations]
    if None in velocities:
        return None
    shape, spare = [axis.modes for axis in basis.axes], (0, len(basis.weights) - basis.modes)
    indices, pairs = np.unravel_index(basis.order, shape), [*map(_pairs, basis.axes)]
    ranks = np.argsort(basis.order).reshape(shape)
    for field, velocity in enumerate(velocities):
        if not velocity or all(speed == 0 for speed in velocity):
            continue
        rates = (Given(np.pad(rate[index], spare)[None]) for (_, rate), index in zip(pairs, indices, strict=True))
        angles, summands = [times(dt, speed, rate) for speed, rate in zip(velocity, rates, strict=True)], []
        for turns in product((False, True), repeat=len(shape)):
            sources = [own[0][index] if turn else index for own, index, turn in zip(pairs, indices, turns, strict=True)]
            picks = field * space.block + ranks[tuple(sources)]
            ports[name := f"{field} {turns}"] = Port(field, picks=np.pad(picks, spare, constant_values=-1))
            factor = times(*(call("sin" if turn else "cos", angle) for turn, angle in zip(turns, angles, strict=True)))
            summands.append(times(over(minus(factor, float(not any(turns))), dt), name))
        terms.append(Term(bind(plus(*summands)), ports[f"{field} {(False,) * len(shape)}"]))
    return Drift(space, ports, tuple(terms)) if terms else None
