"""Reports the unknown functions: where the data have taught something, and whether their waves and ranges suffice."""

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import BAND, Floats
from ..refinement.check import LARGE, NOTICEABLE
from ..storage.chain_recorder import monitored_values
from ..storage.coordinates import place_text
from ..storage.functions import StoredFunction, functions_of
from ..storage.result import Result, has_chains
from .export import statistics
from .report import Report
from .unknowns import FEWEST_DRAWS_FOR_REMARK, cells_of_many, is_judged

TAUGHT, UNTAUGHT = 0.5, 0.85  # the width of the posterior's interval, over that of the prior's
OFTEN = 0.05  # a share of the time and the domain
MOST_STRETCHES = 4


def _where(function: StoredFunction, chosen: NDArray[np.bool_]) -> str:
    """Return the part of a function's range in words."""
    if chosen.all() or not chosen.any():
        return "everywhere" if chosen.all() else "nowhere"
    ends = np.flatnonzero(np.diff(chosen.ravel(), prepend=False, append=False)).reshape(-1, 2) - np.arange(2)
    if chosen.ndim > 1 or len(ends) > MOST_STRETCHES:
        return f"on {max(chosen.mean(), 0.01):.0%} of its range"
    stretches = (" to ".join(dict.fromkeys(map(place_text, pair))) for pair in function.grids[0][ends])
    return f"for {function.arguments[0]} = {' and '.join(stretches)}"


@np.errstate(all="ignore")
def _lesson(function: StoredFunction, band: Floats) -> tuple[str, Floats]:
    """Return what the data have taught, and the width of the posterior's interval over that of the prior's."""
    (low, middle, high), (least, usual, most) = (
        np.log([band, function.prior]) if function.attrs["logarithmic"] else (band, function.prior)
    )
    ratio = (high - low) / (most - least)
    is_prior = (ratio > UNTAUGHT) & (np.abs(middle - usual) < (1 - UNTAUGHT) * (most - least))
    if is_prior.all():
        return "the data leave it at its prior", ratio
    rest = f", and leave it at its prior {_where(function, is_prior)}" * bool(is_prior.any())
    return f"the data at least halve the prior's interval {_where(function, ratio < TAUGHT)}{rest}", ratio


def _check(result: Result, function: StoredFunction, report: Report) -> None:
    attrs, name = function.attrs, function.name
    key, left_out = f"spde.functions.{name.partition('[')[0]}", f"{attrs['shift']:.2g} of its least sd"
    report.rows.append((f"function {name}", f"{attrs['coefficients']:,} coefficients, which leave out {left_out}"))
    if attrs["shift"] > NOTICEABLE and "truth" not in result and result.attrs["status"] == "complete":
        cure = f"Raise {key}.coefficients to {attrs['needed']:,}, or lengthen its scale."
        report.warnings.append(
            f"{name} has too few coefficients: the waves that are left out amount to {left_out}. {cure}"
        )
        if attrs["shift"] > LARGE:
            report.distrust(f"{name} has too few coefficients. {cure}")
    for side, share in zip(("below", "above"), attrs["outside"], strict=True):
        if share > OFTEN:
            trouble = f"the argument of {name} lies {side} `over` in {share:.0%} of the time and the domain"
            report.warnings.append(f"{trouble}, where {name} keeps its last value; widen {key}.over")


def describe_functions(result: Result, report: Report) -> None:
    """Add a line and a remark for each function. `describe_unknowns` must have run."""
    for function in functions_of(result):
        columns = statistics(result[function.array], [*BAND])
        facts = dict(zip(("mean", "sd", "q5", "q50", "q95"), columns, strict=True))
        if is_judged(result, report):
            places = [value.array == function.array for value in monitored_values(result)]
            facts |= {"rhat": result["diagnostics/rhat"][places], "ess": result["diagnostics/ess_bulk"][places]}
        facts |= {} if function.truth is None else {"truth": function.truth}
        report.estimates.append((f"{function.name} (function)", *cells_of_many(facts)))
        if has_chains(result) and result.attrs["draws"] >= FEWEST_DRAWS_FOR_REMARK:
            remark, facts["width_over_prior"] = _lesson(function, np.array(columns[2:]))
            report.remarks.append(f"{function.name}: {remark}.")
        listed = {key: values.reshape(columns[0].shape).tolist() for key, values in facts.items()}
        attrs = {key: np.asarray(function.attrs[key]).tolist() for key in ("coefficients", "shift", "outside")}
        report.facts.setdefault("functions", {})[function.name] = (
            {"at": [grid.tolist() for grid in function.grids]} | listed | attrs
        )
        with report.checking(f"The function {function.name}"):
            _check(result, function, report)
