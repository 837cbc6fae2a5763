from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import LIMIT, assert_same_arrays, changed, sample
from tabled import tabled

from spdebridge_cli.storage import predictive

pytestmark = pytest.mark.usefixtures("unchecked_grid")

# Two replicates with gaps and errors of their own. The sensor at 0.7 is exact, and the start is known.
TABLE = """time,x,A,B,sd
0,0.3,0.1,-0.2,0.1
1,0.3,0.5,,0.1
1,0.7,0.2,,0
2,0.3,0.9,0.7,0.2
3,0.3,,0.1,0
3,0.7,-0.4,,0
"""
MIXED = {
    "spde__parameters": {"error": "lognormal(log(0.3), 0.3)", "rate": "normal(0, 0.3)"},
    "spde__reaction": "rate * sin(u)",
    "observation__noise_sd": ["error", 0],
    "sampler": {"chains": 2, "bridge": {"warmup": 100, "draws": 2000, "until": {"ess": 50, "rhat": 1.1}}},
}


def mixed(**overrides):
    return changed(tabled(TABLE, {"value": ["A", "B"], "sd": "sd"}, **MIXED), **overrides)


def test_each_draw_has_its_own_path_and_noise(monkeypatch):
    monkeypatch.setattr(predictive, "NUMBERS_PER_READ", 500)
    result = sample("bridge", mixed())
    y, draws = result["observed_data/y"], result["paths/draw"]
    np.testing.assert_array_equal(result["log_likelihood/draw"], draws)
    cosines = np.cos(np.pi * np.outer(np.arange(4), [0.3, 0.3, 0.7, 0.7])) * np.sqrt([[1], [2], [2], [2]])
    reading = result["paths/modes"][:, :, [0, 4, 8, 12]] @ cosines
    sd = np.hypot(result["posterior/error"][:, draws, None, None], [[0.1], [0.1], [0.2], [0]])
    is_exact = ~np.isnan(y) & (np.arange(4) >= 2)
    is_noisy = ~np.isnan(y) & ~is_exact

    expected = np.where(is_noisy, stats.norm.logpdf(y, reading, sd), 0)
    np.testing.assert_allclose(result["log_likelihood/y"], expected, atol=1e-10)
    residuals = np.where(is_noisy, (y - reading) / sd, np.nan)
    np.testing.assert_allclose(result["fit/residual"], residuals.mean(axis=(0, 1)), atol=1e-10)
    replicas = result["posterior_predictive/y"]
    assert (np.isnan(replicas) == np.isnan(y)).all()
    np.testing.assert_allclose((replicas - y)[..., is_exact], 0, atol=1e-10)
    z = ((replicas - reading) / sd)[..., is_noisy]
    assert len(np.unique(z)) == z.size
    assert max(abs(z.mean()), abs(z.var() - 1) / np.sqrt(2)) < LIMIT / np.sqrt(z.size)


def test_a_resumed_run_gives_the_same_replicas():
    short, long = (mixed(sampler__bridge={"warmup": 30, "draws": draws}) for draws in (10, 20))
    sample("bridge", short, {"output": Path("a.h5")})
    resumed = sample("bridge", long, {"output": Path("a.h5"), "resume": True})
    assert "posterior_predictive/y" in resumed
    assert_same_arrays(resumed.path, sample("bridge", long).path)


def test_there_are_none_without_noise_or_without_paths():
    for result in (sample("bridge"), sample("bridge", observation__noise_sd=0.1, output__paths=0)):
        assert "posterior_predictive" not in result
        assert "log_likelihood" not in result


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("error", ["error", 0.3])  # a known error makes the likelihood at the start a constant
def test_arviz_takes_gaps_replicates_and_exact_values(error):
    import arviz
    from matplotlib import pyplot

    result = sample("bridge", mixed(observation__noise_sd=[error, 0]))
    data, names, is_old = arviz.from_netcdf(result.path), ["error", "rate"], arviz.__version__ < "1"
    loo = arviz.loo(data, pointwise=True)
    elpd, is_noisy = (loo.loo_i if is_old else loo.elpd_i).values, ~np.isnan(result["fit/residual"])
    assert np.isfinite([elpd, loo.pareto_k.values]).all()
    assert np.abs(elpd[~is_noisy]).max() < 1e-10
    assert (loo.pareto_k.values[~is_noisy] < 0).all()
    # No path moves the start, so there plain importance sampling is all but exact.
    plain = -np.log(np.exp(-result["log_likelihood/y"]).mean(axis=(0, 1)))
    np.testing.assert_allclose(elpd[0], plain[0], atol=0.02)
    means = arviz.summary(data, round_to="none")["mean"]
    assert means["rate"] == pytest.approx(result["posterior/rate"].mean())
    (arviz.plot_ppc if is_old else arviz.plot_ppc_dist)(data)
    arviz.plot_trace(data, var_names=names)
    arviz.plot_pair(data, var_names=names)
    pyplot.close("all")
