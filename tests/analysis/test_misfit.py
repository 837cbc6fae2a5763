"""The tests of fit, on residuals that are known without error. That is the case in which they are least cautious."""

import numpy as np
import pytest
from support import LIMIT

from spdebridge_cli.analysis import misfit


def failures(residuals, site=None):
    site = np.broadcast_to(np.arange(residuals.shape[1]) if site is None else site, residuals.shape)
    tally = misfit.Tally(misfit.Cells(~np.isnan(residuals), site, site.max() + 1))
    tally.add(residuals)
    tests = misfit.tests_of(tally.scores(), site, may_be_small=False)
    return {(test.over, test.statistic): np.flatnonzero(test.fails).tolist() for test in tests if test.fails.any()}


@pytest.mark.parametrize(("times", "sites", "replicates"), [(1, 1, 1), (2, 3, 1), (5, 12, 3), (60, 6, 1)])
def test_false_alarms_are_rare(times, sites, replicates):
    rng, runs, level = np.random.default_rng(0), 1000, misfit.LEVEL / 2  # the other half is the innovations'
    site = np.arange(sites).repeat(replicates)
    gaps = np.where(np.arange(times * len(site)) % 7 == 3, np.nan, 0).reshape(times, -1)
    alarms = sum(bool(failures(rng.standard_normal(gaps.shape) + gaps, site)) for _ in range(runs))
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


def test_a_slight_misfit_passes_however_many_values_prove_it():
    assert failures(1.03 * np.random.default_rng(0).standard_normal((1000, 100)) + 0.1) == {}


def test_the_tally_gives_the_moments_over_draws():
    draws, site = np.random.default_rng(0).normal(1e6, 1, (30, 4, 2)), np.zeros((4, 2), int)
    tally = misfit.Tally(misfit.Cells(site == 0, site, 1))
    for draw in draws:
        tally.add(draw)
    scores, z = tally.scores(), draws.sum(axis=2)
    np.testing.assert_allclose([scores.mean, scores.sd], [draws.mean(0), draws.std(0)], rtol=1e-8)
    np.testing.assert_allclose(scores.correlation, ((z[:, 1:] * z[:, :-1]).sum(1) / (z**2).sum(1)).mean())
