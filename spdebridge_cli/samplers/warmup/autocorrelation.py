"""How fast a chain would mix, judged from its proposals."""

import numpy as np

from ...engine.arrays import Floats, Indices


def autocorrelation_time(starts: Floats, ends: Floats, chances: Floats, all_starts: Floats, field_of: Indices) -> float:
    """Return the autocorrelation time that proposals from `starts` to `ends`, both (proposals, values), would give.

    Each value, and its distance from the mean, counts as an AR(1) series. Its correlation follows from the squared
    jumps, weighted by the `chances` of acceptance, against the variance in the sample `all_starts`. A mean of fourth
    powers lets the slow series decide.

    The first values belong to the fields `field_of`, and share a unit within a field. Each of the others has a separate
    scale, and the last is the log weight. Values that vary only by round-off are left out.
    """
    centre, spread = all_starts.mean(axis=0), all_starts.std(axis=0)
    size = np.abs(all_starts).max(axis=0)
    for columns in (np.flatnonzero(field_of == field) for field in np.unique(field_of)):
        size[columns] = size[columns].clip(spread[columns].max())
    varies = spread > 1e-9 * size
    varies[-1] &= spread[-1] > 1e-6  # the log weight under an exact guide is round-off
    if not varies.any():
        return 1.0

    def series(values: Floats) -> Floats:
        z = (values[:, varies] - centre[varies]) / spread[varies]
        return np.hstack([z, np.abs(z)])

    jump = chances @ (series(ends) - series(starts)) ** 2 / len(chances)
    decorrelation = np.clip(jump / (2 * series(all_starts).var(axis=0) + 1e-12), 1e-3, 1)
    return float(np.mean((2 / decorrelation - 1) ** 4) ** 0.25)
