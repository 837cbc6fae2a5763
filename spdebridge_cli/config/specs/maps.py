"""A table of two arguments: its rows on their grid, and the formula that interpolates between them."""

from collections.abc import Callable

import numpy as np

from ...engine.arrays import Floats
from ...engine.formulas.algebra import minus, plus, times
from ...engine.formulas.expression import Expression, call
from ...engine.formulas.operations import Curve
from ..faults import Fault, Key
from ..formulas.parser import looked_up
from .domain import Domain

MOST_CELLS = 4_000_000


def on_a_grid(
    rows: Floats, key: Key, domain: Domain, second: str, shown: Callable[[float], str]
) -> tuple[Floats, Floats, Floats]:  # (rows, 3) -> (columns,), (lines,), (lines, columns)
    """Return the values of x, those of the `second` argument, and the table. Gaps outside the domain are filled."""
    (x, column), (y, line) = (np.unique(rows[:, i], return_inverse=True) for i in (0, 1))
    if min(len(x), len(y)) < 2 or len(x) * len(y) > MOST_CELLS:
        trouble = f"has {len(x):,} values of x and {len(y):,} of {second}"
        raise Fault(key, f"{trouble}; give a grid with two or more of each, and up to {MOST_CELLS:,} points")

    def place(i: int, j: int) -> str:
        return f"x = {x[j]:.12g}, {second} = {shown(y[i])}"

    table, counts = np.full((len(y), len(x)), np.nan), np.zeros((len(y), len(x)), int)
    table[line, column] = rows[:, 2]
    np.add.at(counts, (line, column), 1)
    for i, j in np.argwhere(counts > 1):
        raise Fault(key, f"has two values at {place(i, j)}; keep one, or select with `rows`")
    gaps = np.argwhere(np.isnan(table))
    places = np.column_stack([x[gaps[:, 1]], y[gaps[:, 0]]])[:, : len(domain.lengths)]
    is_outside = (places[:, 0] < domain.origins[0]) | (places[:, 0] > domain.ends[0])
    is_outside = domain.outside(places, 0 * places, ashore=0) if second == "y" else is_outside
    inside = gaps[~is_outside] if len(gaps) < table.size else gaps
    if len(inside):
        trouble = f"has no value at {place(*inside[0])}, inside the domain"
        more = f", nor at {len(inside) - 1:,} more points of its grid" * (len(inside) > 1)
        raise Fault(key, f"{trouble}{more}; fill the gaps, or put scattered points on a grid first")
    if len(gaps):
        from scipy.ndimage import distance_transform_edt

        table = table[*distance_transform_edt(np.isnan(table), return_distances=False, return_indices=True)]
    return x, y, table


def _index(name: str, knots: Floats, shown: Callable[[float], str]) -> Curve:
    """Return the place among the knots as a table. The outermost stand for cells, and so reach half a cell further."""
    reach = 1.5 * knots[[0, -1]] - 0.5 * knots[[1, -2]]
    return Curve(name, np.r_[reach[0], knots, reach[1]], np.r_[0.0, : len(knots), len(knots) - 1], shown)


def interpolated(
    name: str,
    x: Floats,
    y: Floats,
    values: Floats,
    shown: Callable[[float], str],
    first: Expression,
    second: Expression,
) -> Expression:
    """Return the bilinear interpolation, as lookups in a table of one argument that holds the lines end to end."""
    column = looked_up(_index(name, x, "{:.6g}, ...".format), first)
    place, lines = looked_up(_index(name, y, lambda at: f"..., {shown(at)}"), second), np.arange(float(len(y)))
    # The slope of this table is the number of the line below. `floor` would be averaged over the cells of the grid.
    line = call("table_slope", place, Curve(name, lines, lines * (lines - 1) / 2))
    joined, at = Curve(name, np.arange(float(len(values))), values), plus(times(float(len(x)), line), column)
    below, above = (call("table", plus(at, float(shift)), joined) for shift in (0, len(x)))
    return plus(below, times(minus(place, line), minus(above, below)))
