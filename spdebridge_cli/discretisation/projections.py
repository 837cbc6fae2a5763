"""Formulas projected on the modes, with errors and warnings that name their keys."""

from collections.abc import Iterator

import numpy as np

from ..config.faults import Caution, Fault, Key
from ..engine.arrays import Floats
from ..engine.bases.basis import Basis, projection_of
from ..problem.formula import Formula


def finite(values: Floats, key: Key | str, trouble: str) -> Floats:
    """Return the values if all are finite, and else raise a fault. `trouble` says where they are not."""
    if not np.isfinite(values).all():
        raise Fault(key, f"is infinite or undefined {trouble}; change it so that it is finite there")
    return values


def projected(formula: Formula, basis: Basis) -> Floats:
    return finite(projection_of(formula.tree, basis).modes.copy(), formula.key, "in a part of the domain")


def projection_cautions(formula: Formula, basis: Basis) -> Iterator[Caution]:
    found = projection_of(formula.tree, basis)
    if not found.accurate:
        amount = f"by {found.error / found.mass:.0e} of its size" if found.error < found.mass else "entirely"
        yield Caution(
            formula.key,
            f"its projection on the modes may be wrong {amount}, whatever the grid; widen its narrowest feature,"
            " remove any pole or very fast wave, and simplify terms that cancel",
        )
