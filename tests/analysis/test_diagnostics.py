import numpy as np
import pytest
from support import sample

from spdebridge_cli import summary
from spdebridge_cli.analysis.diagnostics import diagnose, diagnose_weights


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def verdict(change=lambda values: None, chains=4, moved=True):
    values = noise(chains, 1000, 1, 3)
    change(values)
    return diagnose([values[:, :, 0]], np.zeros((chains, 1000)), np.full(chains, moved)).reaches()


def test_independent_draws_pass_with_a_constant_weight_and_a_pinned_value():
    assert verdict()
    assert verdict(lambda values: np.copyto(values[..., 0], 0.7 + 1e-16 * values[..., 1]))


def test_faults_that_the_library_lets_pass_fail():
    assert not verdict(chains=1)
    assert not verdict(moved=False)
    assert not verdict(lambda values: values[0, :, 0, 0].fill(0))
    assert not verdict(lambda values: values[0, 5].fill(np.nan))
    assert not verdict(lambda values: np.add(values[0], 0.5, out=values[0]))


def test_ess_of_an_autoregression():
    from scipy.signal import lfilter

    series = lfilter([1], [1, -0.8], noise(4, 20_000))
    found = diagnose([1e-20 * series[..., None]], series, np.ones(4, dtype=bool))
    np.testing.assert_allclose(found.ess_bulk, 80_000 / 9, rtol=0.15)
    np.testing.assert_allclose(found.mcse_mean, np.array([1e-20, 1]) * 5 / np.sqrt(80_000), rtol=0.15)


@pytest.mark.parametrize("k", [0.3, 1.0])
def test_pareto_k_of_pareto_weights(k):
    found = diagnose_weights(k * np.random.default_rng(0).exponential(size=100_000))
    assert found.pareto_k == pytest.approx(k, abs=4.5 * (1 + k) / np.sqrt(3 * 100_000**0.5))
    assert not diagnose_weights(1e4 * noise(100)).pareto_k <= 0.7


def test_no_drift_and_an_exact_sensor_on_a_probe_converge():
    operator = {"kind": "points", "at": [0.4, 1]}
    result = sample("bridge", spde__reaction=0, observation__operator=operator, sampler__bridge__draws=1000)
    assert result["diagnostics/pinned"].sum() == 3
    assert result.attrs["converged"] == 1


def test_the_verdict_says_what_is_wrong():
    frozen = {"method": "pcn", "beta": 1, "warmup": 3000, "draws": 10}
    assert "never moved" in summary(sample("bridge", spde__noise__sigma=0.02, sampler__bridge=frozen))["verdict"]
    assert "single chain" in summary(sample("bridge", sampler__chains=1))["verdict"]
    slow = summary(sample("bridge", sampler__bridge={"method": "pcn", "beta": 0.01, "draws": 200}))
    assert not slow["converged"]
    assert "The chains disagree" in slow["verdict"]
    assert "method=hmc" in slow["verdict"]


def test_a_few_equal_weights_are_not_reliable():
    found = summary(sample("guide", spde__reaction="0 * sqrt(u + 0.45)"))
    assert found["blown_up"] > 200
    assert not found["reliable"]
