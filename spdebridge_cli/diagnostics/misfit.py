"""Tests whether a posterior agrees with its own model.

If the data come from the model, the standardised residuals of a posterior draw are independent standard normals,
whatever the unknowns (Johnson 2007, Bayesian Analysis 2:719). Each statistic here is averaged over draws, which narrows
its law, so the tests err on the side of silence.
"""

from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import Floats, Indices
from ..engine.moments import Moments
from .neighbours import Layout, Neighbours

LEVEL = 0.02  # the chance of a false alarm from all tests together
TESTS_SHARING_LEVEL = 24  # twelve on the residuals, and at most as many on the innovations
# With enough data every model fails a test. A misfit must also be this large: over all values, and in one group.
LEAST_MEAN, LEAST_RMS, LEAST_CORRELATION = (0.25, 0.5), (1.2, 1.5), (0.3, 0.5)
LEAST_PLAUSIBLE_RMS = 2 / 3  # of the residuals; below it the noise is overstated by half
MOST_OUTLIER_SHARE = 0.05  # more wild values than this are no outliers
# From the simplest to the vaguest. The first that accounts for this much of a misfit is taken for its cause.
LEAST_SHARE_OF_CAUSE = 0.6
PATTERNS = (
    "outliers",
    "offset",
    "sensor offsets",
    "time offsets",
    "persistence",
    "spatial pattern",
    "scatter",
    "too close",
)


class Scores(NamedTuple):
    """Describes the posterior of numbers that the model makes standard normal. An entry is NaN where there is none."""

    mean: Floats  # (times, k)
    sd: Floats  # (times, k)
    correlation: Floats  # (sites,), between one time and the next
    last: Floats  # (times, k), of one draw
    spatial_correlation: Floats | None = None  # (times, quantities), between neighbouring sites


class Cells:
    """Lists the values that have a score: the time and the site of each, and its neighbours in both."""

    def __init__(self, present: NDArray[np.bool_], site: Indices, sites: int, layout: Layout | None = None) -> None:
        self.present, self.sites, times = present, sites, len(site)
        self.time, self.site = np.nonzero(present)[0], site[present]
        self.along_time = Neighbours(self.site, (sites,), self.time, np.arange(times, dtype=float)[:, None])
        self.along_space: Neighbours | None = None
        if layout:
            shape = times, int(layout.quantity.max()) + 1
            profile = self.time * shape[1] + layout.quantity[self.site]
            self.along_space = Neighbours(profile, shape, self.site, layout.centres)


class ScoreMoments:
    """Gathers `Scores`, one draw at a time."""

    def __init__(self, cells: Cells) -> None:
        self._present, self._last = cells.present, np.zeros(cells.present.shape)
        self._scores = Moments.empty(*cells.present.shape)
        directions = filter(None, (cells.along_time, cells.along_space))
        self._correlations = {along: Moments.empty(*along.lengths.shape) for along in directions}

    def add(self, scores: Floats) -> None:
        self._last = scores
        self._scores.add(0.0, scores)
        for along, moments in self._correlations.items():
            moments.add(0.0, along.correlation(scores[self._present]))

    def scores(self) -> Scores:
        in_time, *in_space = (
            np.where(along.lengths > 1, moments.mean, np.nan) for along, moments in self._correlations.items()
        )
        return Scores(self._scores.mean, np.sqrt(self._scores.variance), in_time, self._last, *in_space)


class Test(NamedTuple):
    """Holds one statistic, for each member of a grouping."""

    over: str  # all, sensor or time
    statistic: str  # mean, rms, largest, autocorrelation or spatial autocorrelation
    size: Floats
    margin: Floats  # by how many standard errors it passes its critical value; -inf without data
    matters: NDArray[np.bool_]  # whether the size is large enough to speak of
    pattern: str  # among PATTERNS, that it shows
    share: float  # of the scores' sum of squares that this pattern accounts for

    @property
    def fails(self) -> NDArray[np.bool_]:
        return np.asarray((self.margin > 0) & self.matters)


def _margin(z: Floats, comparisons: int) -> Floats:
    critical = -NormalDist().inv_cdf(LEVEL / TESTS_SHARING_LEVEL / max(comparisons, 1))
    return np.where(np.isnan(z), -np.inf, z - critical)


def _as_normal(mean_square: Floats, count: Floats) -> Floats:
    """Return a chi-square as a normal score, by Wilson and Hilferty's cube root.

    Unlike a p-value, that still ranks the grossest misfits.
    """
    variance = 2 / (9 * count)
    return np.asarray((np.cbrt(mean_square) - 1 + variance) / np.sqrt(variance))


def _largest(values: Floats, group: Indices, groups: int) -> Floats:
    """Return the value of each group that is furthest from 0, with its sign."""
    high, low = np.full(groups, np.nan), np.full(groups, np.nan)
    np.fmax.at(high, group, values)
    np.fmin.at(low, group, values)
    return np.where(high >= -low, high, low)


def _of_groups(over: str, group: Indices, groups: int, mean: Floats, square: Floats) -> Iterator[Test]:
    count = np.bincount(group, minlength=groups).astype(float)
    tested, floor = int(np.count_nonzero(count)), 0 if over == "all" else 1
    count[count == 0] = np.nan
    bias, mean_square = (np.bincount(group, values, groups) / count for values in (mean, square))
    rms, largest = np.sqrt(mean_square), _largest(mean, group, groups)
    margin, total = _margin(_as_normal(mean_square, count), tested), float(square.sum())
    excess = np.sum(count * (mean_square - 1), where=margin > 0)
    yield Test(over, "rms", rms, margin, rms > LEAST_RMS[floor], "scatter", excess / total)

    # Only the products of different values count, since their squares do not tell an offset from scatter.
    products = (count * bias) ** 2 - np.bincount(group, mean**2, groups)
    common, margin = np.sum(products / (count - 1).clip(1), where=count > 1), np.abs(bias) * np.sqrt(count)
    pattern = "offset" if over == "all" else f"{over} offsets"
    matters = np.abs(bias) > LEAST_MEAN[floor]
    yield Test(over, "mean", bias, _margin(margin, 2 * tested), matters, pattern, common / total)

    # This is one test, whatever the grouping.
    is_wild = _margin(np.abs(mean), 2 * len(mean)) > 0
    wild = np.sum(square - 1, where=is_wild) if is_wild.mean() < MOST_OUTLIER_SHARE or is_wild.sum() == 1 else 0.0
    margin = _margin(np.abs(largest), 2 * len(mean))
    yield Test(over, "largest", largest, margin, np.isfinite(largest), "outliers", wild / total)


def _of_correlation(over: str, statistic: str, pattern: str, correlation: Floats, along: Neighbours) -> Iterator[Test]:
    """Yield the test of all series together, and that of each sensor or time, for which its worst series counts."""
    has_pairs = along.lengths > 1
    if not has_pairs.any():
        return
    n, correlation = np.where(has_pairs, along.lengths, 2), np.where(has_pairs, correlation, np.nan)
    z = correlation / np.sqrt((n - 1) / (n * (n + 2)))
    size, pairs, tested = correlation * n / (n - 1), n[has_pairs] - 1, int(has_pairs.sum())
    pooled = np.atleast_1d(np.average(size[has_pairs], weights=pairs))
    pooled_z, margin = np.atleast_1d(z[has_pairs].sum() / np.sqrt(tested)), _margin(z, tested)
    # A short series' correlation is mostly chance, which squaring would count as misfit.
    credible = np.where(margin > 0, size, pooled)[has_pairs]
    share = float(np.average(credible.clip(0, 1) ** 2, weights=pairs))
    yield Test("all", statistic, pooled, _margin(pooled_z, 1), pooled > LEAST_CORRELATION[0], pattern, share)
    size, margin = size.reshape(len(n), -1), margin.reshape(len(n), -1)
    worst = np.arange(len(n)), margin.argmax(axis=1)
    yield Test(over, statistic, size[worst], margin[worst], size[worst] > LEAST_CORRELATION[1], pattern, share)


def tests_of(scores: Scores, site: Indices, may_be_small: bool, layout: Layout | None = None) -> list[Test]:
    """Return all tests of these scores. The first is that of the overall size."""
    cells = Cells(~np.isnan(scores.mean), site, len(scores.correlation), layout)
    mean = scores.mean[cells.present]
    square = mean**2 + scores.sd[cells.present] ** 2
    tests = [
        *_of_groups("all", np.zeros_like(cells.site), 1, mean, square),
        *_of_groups("sensor", cells.site, cells.sites, mean, square),
        *_of_groups("time", cells.time, len(site), mean, square),
        *_of_correlation("sensor", "autocorrelation", "persistence", scores.correlation, cells.along_time),
    ]
    if along_space := cells.along_space:
        correlation = scores.spatial_correlation
        if correlation is None:  # an older result lacks it, but any one draw makes a valid test
            correlation = along_space.correlation(scores.last[cells.present])
        tests += _of_correlation("time", "spatial autocorrelation", "spatial pattern", correlation, along_space)
    rms = tests[0].size
    if rms[0] < 1 and not may_be_small:
        z = _as_normal(rms**2, np.full(1, len(mean)))
        tests[0] = Test(
            "all", "rms", rms, _margin(-z, 1), rms < LEAST_PLAUSIBLE_RMS, "too close", float(1 - rms[0] ** 2)
        )
    return tests


def main_cause(failed: Sequence[Test]) -> int:
    """Return the index of the test whose pattern describes the misfit best."""
    enough = LEAST_SHARE_OF_CAUSE * max(test.share for test in failed)
    return min(
        range(len(failed)),
        key=lambda i: (failed[i].share < enough, PATTERNS.index(failed[i].pattern), -failed[i].share),
    )
