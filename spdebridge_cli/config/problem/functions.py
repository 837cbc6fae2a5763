"""Formulas as the engine takes them: trees, and projections on the modes."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from ...engine.arrays import Floats
from ...engine.basis import Basis
from ...engine.expression import Expression
from ...engine.projection import Projected, project
from ..faults import Caution, Fault, Key
from ..formulas.parser import parse
from ..specs.spde import SpdeSpec

_project = lru_cache(maxsize=1024)(project)  # the model and its warnings ask for the same


def formula_of(spde: SpdeSpec, text: str, *names: str) -> Expression:
    return parse(text, [name for name in names if name not in spde.parameters], spde.parameters)


def finite(values: Floats, key: Key | str, trouble: str) -> Floats:
    if not np.isfinite(values).all():
        raise Fault(key, f"is infinite or undefined {trouble}; change it so that it is finite there")
    return values


def projection_of(spde: SpdeSpec, basis: Basis, text: str) -> Projected:
    return _project(formula_of(spde, text, "x", "y"), basis)


def projected(spde: SpdeSpec, basis: Basis, text: str, key: Key | str) -> Floats:
    return finite(projection_of(spde, basis, text).modes.copy(), key, "in a part of the domain")


def projection_cautions(spde: SpdeSpec, basis: Basis, text: str, key: Key | str) -> Iterator[Caution]:
    found = projection_of(spde, basis, text)
    if not found.accurate:
        amount = f"by {found.error / found.mass:.0e} of its size" if found.error < found.mass else "entirely"
        yield Caution(
            key,
            f"its projection on the modes may be wrong {amount}, whatever the grid; widen its narrowest feature,"
            " remove any pole or very fast wave, and simplify terms that cancel",
        )
