"""Reports the quantities, and the sums of predictions: each is a series with its band."""

from typing import Any

import numpy as np

from ..config.dates import moment_name
from ..diagnostics.convergence import FEWEST_DRAWS, round_off
from ..diagnostics.mixing import mixing_statistics
from ..engine.arrays import Floats, some_of
from ..storage.quantities import equally_weighted, series_of, series_times, true_series
from ..storage.result import Result
from ..storage.times import clock_of
from .export import statistics
from .report import Report
from .unknowns import estimate_cells, estimate_headings, is_judged

MOST_TIMES = 101  # of a series in a report; `export` has them all
MOST_LISTED_TIMES = 12  # of a sum, that the table shows one by one


@np.errstate(all="ignore")
def _facts(view: Result, array: str, with_mixing: bool) -> dict[str, Floats]:
    times = series_times(view, array)
    shown = some_of(len(times), MOST_TIMES)
    draws = equally_weighted(view, array, shown)
    facts = dict(
        zip(("time", "mean", "sd", "q5", "q95"), [times[shown], *statistics(draws, [0.05, 0.95])], strict=True)
    )
    facts["undefined"] = np.isnan(draws).mean(axis=(0, 1))
    if with_mixing:
        varies = (
            (facts["sd"] > round_off(facts["mean"]))
            & ~np.isnan(draws).any(axis=(0, 1))
            & (draws.shape[1] >= FEWEST_DRAWS)
        )
        facts["rhat"], facts["ess"] = table = np.full((2, len(shown)), np.nan)
        table[:, varies] = mixing_statistics(np.moveaxis(draws[..., varies], 2, 0))[:2]
    return facts | ({} if (truth := true_series(view, array)) is None else {"truth": truth[shown]})


def describe_quantities(result: Result, report: Report) -> None:
    """Add each series to the facts. The table has a quantity at its last time, and a short sum at each."""
    for experiment, name, view, array in series_of(result):
        facts, label = _facts(view, array, is_judged(result, report)), f"{name}[{experiment}]" if experiment else name
        series: dict[str, Any] = {key: values.tolist() for key, values in facts.items()}
        report.facts.setdefault("quantities", {})[label], count = series, len(series["time"])
        for i in range(count) if array.startswith("sums") and count <= MOST_LISTED_TIMES else [-1]:
            at = {key: values[i] for key, values in series.items()}
            report.quantities = report.quantities or [("quantity", *estimate_headings(at))]
            report.quantities.append((f"{label}, {moment_name(clock_of(view), at['time'])}", *estimate_cells(at)))
        if facts["undefined"].any() and result.attrs["status"] == "complete" and not result.attrs.get("blown_up"):
            cure = "keep its formula defined wherever the field can go, as in log(max(u, 1e-9))"
            report.warnings.append(f"{label} is undefined for some draws, which are left out; {cure}")
