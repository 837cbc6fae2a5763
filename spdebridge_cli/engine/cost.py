"""The one model of what computations cost. All that decides by cost asks here, and none measures time.

So no choice depends on the machine, and a seed gives the same run everywhere.
"""

from typing import TypeVar

from .arrays import Floats

Count = TypeVar("Count", float, Floats)

# In multiplications, of which one core does about 10^10 a second in the kernels, and a fifth of that in numpy.
STEP_OVERHEAD = 1000  # of one evaluation of F, however small
PASS_OVERHEAD = 3e4  # of one step of a backward pass, however small; so a long record is never quick
QUICK_PASS = 2e9  # a backward pass that takes seconds
BRIEF_PASS = 3e7  # one that takes a tenth of a second
NUMPY_SLOWDOWN = 30  # of a sweep


def path_cells(steps: int, points: int) -> int:
    """Return the size of one path's field. Work is divided into tasks by this, since it bounds their memory too."""
    return steps * points


def sweep_work(evaluations: int, entries: int, transform_work: float) -> float:
    """Return the multiplications in so many evaluations of F, each on so many entries of a field.

    `transform_work` is that for each entry on the way to the nodes, and counts again for the way back.
    """
    return evaluations * (STEP_OVERHEAD + entries * (20 + 2 * transform_work))


def table_entries(steps: int, size: Count, values: int) -> Count:
    """Return the numbers in a dense guide on `size` entries of the state. A step has at most a row for each value."""
    return steps * size * rank(size, values)


def pass_work(steps: int, size: Count, values: int) -> Count:
    """Return the multiplications in the backward pass of such a guide."""
    return table_entries(steps, size, values) * rank(size, values) + steps * PASS_OVERHEAD


def rank(size: Count, values: int) -> Count:
    return (size + values - abs(size - values)) / 2
