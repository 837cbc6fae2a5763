"""Formulas as the engine takes them: trees, and projections on the modes."""

import numpy as np

from ...engine.arrays import Floats
from ...engine.basis import Basis
from ...engine.expression import Expression, evaluate
from ...engine.projection import project
from ..faults import Fault, Key
from ..formulas.parser import parse
from ..specs.spde import SpdeSpec


def formula_of(spde: SpdeSpec, text: str, *names: str) -> Expression:
    return parse(text, [name for name in names if name not in spde.parameters], spde.parameters)


def finite(values: Floats, key: Key | str, trouble: str) -> Floats:
    if not np.isfinite(values).all():
        raise Fault(key, f"is infinite or undefined {trouble}; change it so that it is finite there")
    return values


def projected(spde: SpdeSpec, basis: Basis, text: str, key: Key | str) -> Floats:
    expression = formula_of(spde, text, "x", "y")
    if expression == 0:
        return np.zeros(basis.modes)
    with np.errstate(all="ignore"):
        modes = project(basis, lambda *at: evaluate(expression, **dict(zip("xy", at, strict=False))))
    return finite(modes, key, "in a part of the domain")
