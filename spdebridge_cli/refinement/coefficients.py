"""How many coefficients an unknown function needs.

The waves that are left out would add their prior variance to the function, unless the data resolve them. In either case
they matter once their sd is no longer small beside the posterior's.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..discretisation.study import Study
from ..engine.arrays import Floats, some_of
from ..engine.formulas.expression import evaluate
from ..engine.functions import MOST_COEFFICIENTS

DRAWS = 400


class Truncation(NamedTuple):
    shift: float  # the sd of what is left out, over the function's least sd
    needed: int  # coefficients, for the shift that is aimed at


def truncations(study: Study, values: Floats, aim: float) -> Iterator[tuple[str, Truncation]]:  # (draws, P)
    """Yield that of each function, given draws of the unknowns."""
    values = values[some_of(len(values), DRAWS)]
    for name, (function, places) in study.functions.items():
        part = next(part for part in study.parts if places[0] in part.places)
        columns = dict(zip(part.prior.symbols, values.T[part.places, :, None], strict=True))
        parents = {name: columns[name] for name in function.parents}
        variances = np.mean(function.left_out(parents) * evaluate(function.sd, False, **parents) ** 2, axis=0)
        shifts = np.sqrt(variances / np.var(values[:, places] @ function.matrix, axis=0).min().clip(1e-300))
        yield (
            name,
            Truncation(float(shifts[function.count]), min(int(np.count_nonzero(shifts > aim)), MOST_COEFFICIENTS)),
        )
