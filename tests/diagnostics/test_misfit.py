"""The tests of fit, on residuals that are known without error. That is the case in which they are least cautious."""

import numpy as np
import pytest
from scipy.signal import lfilter
from support import LIMIT

from spdebridge_cli.diagnostics import misfit
from spdebridge_cli.diagnostics.neighbours import Layout, Neighbours


def failed_tests(residuals, site=None, layout=None):
    site = np.broadcast_to(np.arange(residuals.shape[1]) if site is None else site, residuals.shape)
    moments = misfit.ScoreMoments(misfit.Cells(~np.isnan(residuals), site, site.max() + 1, layout))
    moments.add(residuals)
    tests = misfit.tests_of(moments.scores(), site, may_be_small=False, layout=layout)
    return [test for test in tests if test.fails.any()]


def failures(residuals, site=None, layout=None):
    failed = failed_tests(residuals, site, layout)
    return {(test.over, test.statistic): np.flatnonzero(test.fails).tolist() for test in failed}


@pytest.mark.parametrize(
    ("times", "sites", "replicates", "axes"),
    [(1, 1, 1, 1), (2, 3, 1, 1), (5, 12, 3, 1), (60, 6, 1, 1), (1, 60, 1, 1), (1, 60, 1, 2), (8, 30, 2, 2)],
)
def test_false_alarms_are_rare(times, sites, replicates, axes):
    rng, runs, level = np.random.default_rng(0), 1000, misfit.LEVEL / 2  # the other half is the innovations'
    site = np.arange(sites).repeat(replicates)
    gaps = np.where(np.arange(times * len(site)) % 7 == 3, np.nan, 0).reshape(times, -1)
    layouts = (Layout.of(rng.random((sites, axes)), None) for _ in range(runs))
    alarms = sum(bool(failures(rng.standard_normal(gaps.shape) + gaps, site, layout)) for layout in layouts)
    assert alarms < runs * level + LIMIT * np.sqrt(runs * level)


def test_each_kind_of_misfit_is_found_where_it_is():
    noise = np.random.default_rng(0).standard_normal((100, 40))
    sensor, time = np.arange(40) == 7, np.arange(100)[:, None] == 30
    assert failures(noise) == {}
    assert failures(noise - 0.9 * sensor)["sensor", "mean"] == [7]
    assert failures(noise * (1 + sensor))["sensor", "rms"] == [7]
    assert failures(noise + 1.5 * time)["time", "mean"] == [30]
    assert failures(noise * (1 + 2 * time))["time", "rms"] == [30]
    outlier = failures(np.where(sensor & time, -6, noise))
    assert (outlier["sensor", "largest"], outlier["time", "largest"]) == ([7], [30])
    wave = np.sqrt(2) * np.sin(np.arange(100) * np.pi / 10)[:, None]
    assert failures(np.where(sensor, wave, noise)) == {("sensor", "autocorrelation"): [7]}
    assert ("all", "autocorrelation") in failures((noise[1:] + noise[:-1]) / np.sqrt(2))
    assert ("all", "mean") in failures(noise + 0.3)
    assert ("all", "rms") in failures(1.3 * noise)
    assert failures(0.5 * noise) == {("all", "rms"): [0]}


def drifting(noise):
    return lfilter([0.6], [1, -0.8], noise, axis=0)


@pytest.mark.parametrize(
    ("change", "pattern", "share"),
    [
        (lambda z: z + 30 * (np.arange(z.size).reshape(z.shape) % 1000 == 7), "outliers", 0.9 / 1.9),
        (lambda z: z + 1, "offset", 1 / 2),
        (lambda z: z + 2 * (-1) ** np.arange(40), "sensor offsets", 4 / 5),
        (lambda z: (z + (-1) ** np.arange(400)[:, None]) / 2**0.5, "time offsets", 1 / 2),
        (drifting, "persistence", 0.8**2),
        (lambda z: 2 * z, "scatter", 3 / 4),
        (lambda z: z / 2, "too close", 3 / 4),
    ],
)
def test_the_pattern_and_its_share_are_those_that_were_put_in(change, pattern, share):
    noises = np.random.default_rng(0).standard_normal((10, 400, 40))
    causes = [failed[misfit.main_cause(failed)] for failed in (failed_tests(change(noise)) for noise in noises)]
    assert {cause.pattern for cause in causes} == {pattern}
    shares = [cause.share for cause in causes]
    assert np.mean(shares) == pytest.approx(share, abs=LIMIT * np.std(shares, ddof=1) / 10**0.5)


def test_a_slight_misfit_passes_however_many_values_prove_it():
    assert failures(1.03 * np.random.default_rng(0).standard_normal((1000, 100)) + 0.1) == {}


def test_scores_are_the_moments_over_draws():
    draws, site = np.random.default_rng(0).normal(1e6, 1, (30, 4, 2)), np.zeros((4, 2), int)
    moments = misfit.ScoreMoments(misfit.Cells(site == 0, site, 1))
    for draw in draws:
        moments.add(draw)
    scores, z = moments.scores(), draws.sum(axis=2)
    np.testing.assert_allclose([scores.mean, scores.sd], [draws.mean(0), draws.std(0)], rtol=1e-8)
    np.testing.assert_allclose(scores.correlation, ((z[:, 1:] * z[:, :-1]).sum(1) / (z**2).sum(1)).mean())


@pytest.mark.parametrize("axes", [1, 2])
def test_a_wave_in_space_is_found_at_its_time_and_in_its_quantity(axes):
    """Two quantities are read at the same places, which come in no order."""
    rng = np.random.default_rng(0)
    places, noise = np.tile(rng.random((100, axes)), (2, 1)), rng.standard_normal((9, 200))
    layout = Layout.of(places, ["a"] * 100 + ["b"] * 100)
    is_wavy = np.outer(np.arange(9) == 4, np.arange(200) >= 100)
    residuals = np.where(is_wavy, np.sqrt(2) * np.cos(2 * np.pi * places[:, 0]), noise)
    assert failures(residuals, layout=layout) == {("time", "spatial autocorrelation"): [4]}
    assert failures(residuals) == {}


def test_a_correlation_in_short_profiles_gets_its_true_share():
    """Pairs of sensors with a correlation r have a mean 2 a b / (a^2 + b^2) of (1 - sqrt(1 - r^2)) / r."""
    noises, layout = np.random.default_rng(0).standard_normal((10, 2000, 2)), Layout.of(np.array([[0.0], [1]]), None)
    failed = [failed_tests(noise @ [[1, 0.8], [0, 0.6]], layout=layout) for noise in noises]
    shares = [next(test.share for test in tests if test.pattern == "spatial pattern") for tests in failed]
    assert np.mean(shares) == pytest.approx(0.5**2, abs=LIMIT * np.std(shares, ddof=1) / 10**0.5)


@pytest.mark.parametrize(
    "points",
    [
        np.random.default_rng(0).random((40, 2)),
        np.argwhere(np.ones((5, 8))) * 1.0,
        np.zeros((40, 2)),
        np.outer(np.arange(40) ** 2, [0.0, 1]),
    ],
    ids=["scattered", "a grid", "one place", "a transect"],
)
def test_the_correlation_has_the_law_that_its_test_assumes(points):
    runs, n = 5000, len(points)
    along = Neighbours(np.arange(runs).repeat(n), (runs,), np.tile(np.arange(n), runs), points)
    z = along.correlation(np.random.default_rng(1).standard_normal(runs * n)) / np.sqrt((n - 1) / (n * (n + 2)))
    for moment in (z, z**2 - 1):
        assert abs(moment.mean()) < LIMIT * moment.std() / runs**0.5
