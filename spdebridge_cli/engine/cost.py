"""The one model of what computations cost. All that decides by cost asks here, and none measures time.

So no choice depends on the machine, and a seed gives the same run everywhere.
"""

from typing import TypeVar

from .arrays import Floats
from .drift import Drift

Count = TypeVar("Count", float, Floats)

# In multiplications, of which one core does about 10^10 a second in the kernels, and a fifth of that in numpy.
STEP_OVERHEAD = 1000  # of one evaluation of F, however small
PASS_OVERHEAD = 3e4  # of one step of a backward pass, however small; so a long record is never quick
QUICK_PASS = 2e9  # a backward pass that takes seconds
TRIAL_WORK = 2e9  # that may go into trial paths, by which a grid is judged
TRIAL_CELLS = 2e7  # steps times nodes, which such a path may fill
LADDER_OVERHEAD = 3e6  # of building a flow's ladder in numpy and going back through it, however small
NUMPY_SLOWDOWN = 30  # of a sweep


def path_cells(steps: int, points: int) -> int:
    """Return the size of one path's field. Work is divided into tasks by this, since it bounds their memory too."""
    return steps * points


def sweep_work(evaluations: float, entries: int, transform_work: float) -> float:
    """Return the multiplications in so many evaluations of F, each on so many entries of a field.

    `transform_work` is that for each entry on the way to the nodes, and counts again for the way back.
    """
    return evaluations * (STEP_OVERHEAD + entries * (20 + 2 * transform_work))


def model_work(drift: Drift, steps: float) -> float:
    """Return the multiplications in a sweep of so many steps with this drift."""
    space, ports = drift.space, [*drift.reads.values(), *(term.port for term in drift.terms)]
    transforms = sum(port.pointwise for port in ports) / 2 / len(space.fields)
    return sweep_work(steps * drift.stages, space.size, transforms * space.basis.transform_work)


def flow_work(shape: tuple[int, ...], rungs_applied: int, rungs_built: int) -> tuple[float, float]:
    """Return the multiplications that an exact linear part adds to a sweep, and those that build its ladder."""
    blocks, rank, size = shape
    table = blocks * size * (size + 2 * rank)
    # A product of two matrices runs about three times as fast as the rest of a sweep.
    return 2 * rungs_applied * table, LADDER_OVERHEAD + (7 + rungs_built) * size * table / 3


def table_entries(steps: int, size: Count, values: int) -> Count:
    """Return the numbers in a dense guide on `size` entries of the state. A step has at most a row for each value."""
    return steps * size * rank(size, values)


def pass_work(steps: int, size: Count, values: int) -> Count:
    """Return the multiplications in the backward pass of such a guide."""
    return table_entries(steps, size, values) * rank(size, values) + steps * PASS_OVERHEAD


def rank(size: Count, values: int) -> Count:
    return (size + values - abs(size - values)) / 2
