"""The parameters that are formulas in the unknowns, for every draw."""

from typing import Any

import numpy as np

from ..config.formulas.parameters import Parameters
from ..engine.arrays import Floats
from ..engine.formulas.expression import evaluate
from .netcdf import Group


def write_derived(file: Any, parameters: Parameters, truth: Floats | None) -> None:
    """After /posterior or /prior, and /truth."""
    if not parameters.derived:
        return
    unknowns, source = parameters.unknowns, file["posterior" if "posterior" in file else "prior"]
    draws = {symbol: source[name][()] for symbol, name in zip(unknowns.formulas, unknowns.names, strict=True)}
    group = Group(file, "derived", chain=source["chain"][()], draw=source["draw"][()])
    for name, tree in parameters.derived.items():
        group.add(name, "chain draw", evaluate(tree, **draws))
        if truth is not None:
            file["truth"][name] = np.float64(evaluate(tree, **unknowns.by_symbol(truth)))
