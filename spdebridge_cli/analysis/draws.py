"""The stored paths of a result, as fields and as quantiles."""

from collections.abc import Sequence

import numpy as np

from ..engine.arrays import Floats
from ..result import Result


def is_weighted(result: Result) -> bool:
    """Whether the draws count by their weights. A chain has log weights too, but has already accounted for them."""
    return "diagnostics/pareto_k" in result


def has_chains(result: Result) -> bool:
    return "diagnostics/rhat" in result


class StoredPaths:
    def __init__(self, result: Result) -> None:
        self.result = result
        self.times, self.draws = result["paths/time"], result["paths/draw"]
        self.space = {name: result[f"paths/{name}"] for name in "xy" if f"paths/{name}" in result}
        self.modes = result["paths/modes"]  # (chain, draw, time, mode)
        self._basis = result["paths/basis"]
        self.truth = result.read("truth/modes") if "truth/modes" in result else None
        self.weights = None
        if is_weighted(result) and len(self.draws):
            log_weight = result["sample_stats/log_weight"][0, self.draws]
            self.weights = np.exp(log_weight - log_weight.max())

    def field(self, modes: Floats) -> Floats:  # (..., J) -> (..., x[, y])
        return np.tensordot(modes, self._basis, axes=1)

    def quantiles(self, values: Floats, probabilities: Sequence[float]) -> Floats:
        """Over the stored paths, by their weights if they have any: (chain, draw, ...) -> (probability, ...)."""
        if not len(self.draws):
            return np.full((len(probabilities), *values.shape[2:]), np.nan)
        values = values.reshape(-1, *values.shape[2:])
        if self.weights is None:
            # This plotting position gives a band its nominal coverage, however few the paths.
            return np.asarray(np.quantile(values, probabilities, axis=0, method="weibull"))
        return np.asarray(np.quantile(values, probabilities, axis=0, weights=self.weights, method="inverted_cdf"))

    def field_quantiles(self, step: int, probabilities: Sequence[float]) -> Floats:
        return self.quantiles(self.field(self.modes[:, :, step]), probabilities)
