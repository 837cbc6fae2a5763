"""Writes and reads the Laplace fit of the unknowns."""

from typing import Any, NamedTuple

import numpy as np

from ..engine.arrays import Floats
from ..engine.priors import Unknowns
from ..samplers.sampler import Estimate
from .netcdf import Group
from .result import Result, texts


class StoredFit(NamedTuple):
    names: list[str]
    values: Floats  # (optima, P)
    log_density: Floats  # (optima,), less that of the first
    interval: Floats  # (P, 2), of 90%


def write_laplace(file: Any, unknowns: Unknowns, estimate: Estimate) -> None:
    group = Group(file, "laplace", optimum=np.arange(len(estimate.z)) + 1, unknown=np.array(unknowns.names), end=2)
    group.add("value", "optimum unknown", unknowns.values(estimate.z))
    group.add("log_density", "optimum", estimate.log_density - estimate.log_density[0])
    z = estimate.z[0] + np.random.default_rng(0).standard_normal((2000, len(unknowns))) @ estimate.root.T
    with np.errstate(all="ignore"):
        group.add("interval", "unknown end", np.quantile(unknowns.values(z), [0.05, 0.95], axis=0).T)


def laplace_of(result: Result) -> StoredFit | None:
    if "laplace" not in result:
        return None
    return StoredFit(
        texts(result, "laplace/unknown"), *(result[f"laplace/{n}"] for n in ("value", "log_density", "interval"))
    )
