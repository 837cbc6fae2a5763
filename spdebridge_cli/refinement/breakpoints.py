"""The times at which a step must end: those of the data, and those at which a known input turns."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..engine.arrays import Floats
from ..engine.formulas.expression import Call, Expression, evaluate, parts, substitute, variables
from ..engine.formulas.operations import Curve
from ..engine.formulas.shares import SWITCH_SAMPLES, switches
from ..engine.kinds import time_resolution
from ..problem.problem import Problem

LEAST_GAP = 1e-10  # of the run's duration: two times that are nearer count as one
MOST_TURNS = 2**13  # of the inputs; more are left to the control of the error
STRAY = 0.05  # where an input strays from a straight line by this share of its range, a step ends


def formulas_of(problem: Problem) -> list[Expression]:
    return [formula.tree for e in problem.equations for formula in (*e.pointwise(), *e.held.values())]


def _of_time_alone(trees: Sequence[Expression]) -> list[Expression]:
    """Return the largest parts of these formulas that depend on nothing but the time."""
    mixed = (node for node in parts(*trees) if isinstance(node, Call) and node.variables != {"t"})
    candidates = [*trees, *(argument for node in mixed for argument in node.arguments)]
    return [*dict.fromkeys(node for node in candidates if isinstance(node, Call) and node.variables == {"t"})]


def _rows(trees: Sequence[Expression], span: tuple[float, float]) -> Iterator[Floats]:
    """Yield, for each table that is read at a steady pace, the times of the rows at which its slope changes."""
    for node in parts(*trees):
        if isinstance(node, Call) and node.name == "table" and variables(node) == {"t"}:
            curve: object = node.arguments[1]
            assert isinstance(curve, Curve)
            first, third, last = evaluate(node.arguments[0], t=np.interp([0, 1, 3], [0, 3], span))
            if first != last and np.isclose(3 * (third - first), last - first, rtol=1e-9):
                slopes = np.diff(curve.values) / np.diff(curve.knots)
                turns = curve.knots[1:-1][~np.isclose(slopes[1:], slopes[:-1], rtol=1e-9, atol=0)]
                yield span[0] + (turns - first) * (span[1] - span[0]) / (last - first)


def without_repeats(times: Floats, known: Floats) -> Floats:
    """Return the known times, whose ends are the run's, with those of `times` that lie inside and are new."""
    least = max(LEAST_GAP * np.ptp(known), 100 * time_resolution(known))
    times = np.unique(times[(known[0] < times) & (times < known[-1])])
    times = times[np.diff(times, prepend=-np.inf) > least]
    after = np.searchsorted(known, times)
    return np.union1d(known, times[np.minimum(known[after] - times, times - known[after - 1]) > least])


def _tidy(times: Floats, span: tuple[float, float]) -> Floats:
    """Round away the last digits of times that were computed."""
    return np.asarray(np.round(times, 12 - int(np.ceil(np.log10(np.abs(span).max())))))


@np.errstate(all="ignore")
def switch_times(problem: Problem) -> Floats:
    return _tidy(switches(formulas_of(problem), "t", *problem.span), problem.span)


@np.errstate(all="ignore")
def breakpoints(problem: Problem, readings: Floats) -> Floats:
    """Return the run's ends, the times of these readings, the known switches and the rows of tables."""
    found = without_repeats(readings, np.array(problem.span))
    rows = [_tidy(times, problem.span) for times in _rows(formulas_of(problem), problem.span)]
    for times in (switch_times(problem), *sorted(rows, key=len)):
        more = without_repeats(times, found)
        found = more if len(more) - len(found) <= MOST_TURNS else found
    return found


@np.errstate(all="ignore")
def with_pulses(problem: Problem, times: Floats) -> Floats:
    """Halve the steps in which an input strays from a straight line, since a step reads it only at its ends."""
    known = {**problem.parameters.unknowns.typical}
    inputs = _of_time_alone([substitute(tree, known) for tree in formulas_of(problem)])
    samples = np.linspace(*problem.span, 2 * SWITCH_SAMPLES + 1)[1::2]
    tables = [evaluate(tree, t=samples) for tree in inputs]
    while inputs:
        step, strays = np.searchsorted(times, samples) - 1, np.zeros(len(times) - 1, bool)
        share, inward = (samples - times[step]) / np.diff(times)[step], 1e-6 * np.diff(times)
        for tree, values in zip(inputs, tables, strict=True):
            first, last = evaluate(tree, t=times[:-1] + inward)[step], evaluate(tree, t=times[1:] - inward)[step]
            size = np.ptp(values[np.isfinite(values)]) if np.isfinite(values).any() else np.inf
            strays[step[np.abs(first + share * (last - first) - values) > STRAY * size + 1e-9 * np.abs(values)]] = True
        strays &= np.diff(times) > 2 * np.ptp(times) / SWITCH_SAMPLES
        if not 0 < strays.sum() <= MOST_TURNS - len(times):
            break
        times = np.union1d(times, (times[1:] + times[:-1])[strays] / 2)
    return times
