"""The particle filter, against a Kalman filter and quadrature."""

import numpy as np
import pytest
from exact import cosine_model, cosines_at, kalman_filter, one_mode_filter
from scipy import stats
from support import LIMIT, TWO_FIELDS, changed, sample

from spdebridge_cli import RunError, summary

AT, STEPS = [0.2, 1.0, 1.7], [0, 2, 3, 6, 8, 10]
VALUES = np.array(
    [[0.1, np.nan, -0.2], [0.9, 0.2, -0.1], [0.7, np.nan, -0.4], [1.2, 0.5, 0.1], [1.0, 0.9, 0.3], [1.5, 0.7, 0.2]]
)
ROD = {
    "seed": 1,
    "spde": {
        "domain": {"length": 2, "boundary": "neumann"},
        "diffusivity": 0.05,
        "reaction": "0.5 * cos(x) * u + 0.4",
        "noise": {"kind": "white", "sigma": 0.5},
    },
    "grid": {"modes": 4, "points": 8, "horizon": 3, "dt": 0.25},
    "observation": {
        "operator": {"kind": "points", "at": AT},
        "times": [n / 4 for n in STEPS],
        "noise_sd": [0.1, 0, 0.2],
        "values": np.where(np.isnan(VALUES), None, VALUES).tolist(),
    },
    "sampler": {"filter": {"particles": 1000}},
    "output": {"paths": 20},
}
COUNTS = [2, 1, 6, 14, 19, 11, 3, 2]
WELL = {  # one mode, which is constant in space, with a forcing in time
    "seed": 1,
    "spde": {
        "domain": {"length": 1, "boundary": "neumann"},
        "diffusivity": 0,
        "reaction": "2 * (u - u^3) + sin(2 * t)",
        "noise": {"kind": "white", "sigma": 0.6},
        "initial": -0.8,
        "initial_noise": {"kind": "white", "sigma": 0.3},
    },
    "grid": {"modes": 1, "horizon": 4, "dt": 0.1},
    "observation": {
        "operator": {"kind": "points", "at": [0.5]},
        "times": [(i + 1) / 2 for i in range(8)],
        "likelihood": "poisson(6 * exp(u))",
        "values": COUNTS,
    },
    "output": {"paths": 20},
}


def rod_answer():
    model = cosine_model(2, 4, 8, 0.25, 0.05, 0.5, lambda x: 0.5 * np.cos(x), 0.4)
    data = dict(zip(STEPS, VALUES, strict=True))
    return kalman_filter(*model, np.zeros(4), 12, cosines_at(2, 4, AT), np.array([0.1, 0, 0.2]), data)


def well_answer(amplitude=lambda t, u: 1 + 0 * u):
    likelihoods = {5 * i + 5: lambda x, y=y: stats.poisson.pmf(y, 6 * np.exp(x)) for i, y in enumerate(COUNTS)}
    return one_mode_filter(
        lambda n, x: x + 0.1 * (2 * (x - x**3) + np.sin(0.2 * n)),
        lambda n, x: 0.6 * 0.1**0.5 * amplitude(n / 10, x),
        stats.norm(-0.8, 0.3),
        likelihoods,
        40,
    )


def assert_filtered(result, log_evidence, mean, sd):
    """The least number of ancestors understates the effective draws."""
    assert summary(result)["trusted"]
    assert abs(result.attrs["log_evidence"] - log_evidence) < LIMIT * result.attrs["log_evidence_se"] + 1e-9
    error = LIMIT * sd / np.sqrt(result["filtering/ancestors"].min()) + 1e-9
    assert (np.abs(result["summary/mean"] - mean) < error).all() and (np.abs(result["summary/sd"] - sd) < error).all()


@pytest.mark.parametrize(
    ("lag", "guiding", "backend"),
    [(0, "auto", "numba"), (2, "auto", "numba"), (1, "discrete", "numba"), (1, "auto", "numpy")],
)
def test_a_linear_model_with_exact_and_missing_values_matches_the_kalman_filter(lag, guiding, backend):
    result = sample("filter", ROD, {"backend": backend}, sampler__filter__lag=lag, sampler__guiding=guiding)
    log_evidence, filtered, predicted = rod_answer()
    e, L = cosines_at(2, 4, result["summary/x"]), cosines_at(2, 4, AT)
    sd = np.sqrt([np.diag(e @ P @ e.T).clip(0) for _, P in filtered])
    assert_filtered(result, log_evidence, np.array([e @ m for m, _ in filtered]), sd)

    mean = np.array([L @ predicted[n][0] for n in STEPS])
    sd = np.sqrt([np.diag(L @ predicted[n][1] @ L.T) + np.array([0.1, 0, 0.2]) ** 2 for n in STEPS])
    present, error = ~np.isnan(VALUES), LIMIT / np.sqrt(result["filtering/ancestors"].min())
    with np.errstate(all="ignore"):
        z, score = ((VALUES - mean) / sd)[present], stats.norm.logpdf(VALUES, mean, sd)[present]
    assert (np.abs(result["predictive/residual"][present] - z) < error * (1 + np.abs(z))).all()
    assert (np.abs(result["predictive/log_score"][present] - score) < error * (1 + z**2)).all()
    assert (np.abs(result["predictive/high"] - mean - 1.645 * sd)[present] < 2 * error * sd[present]).all()


@pytest.mark.parametrize("lag", [0, 2])
def test_counts_of_a_double_well_match_quadrature(lag):
    log_evidence, mean, sd = well_answer()
    assert_filtered(sample("filter", WELL, sampler__filter__lag=lag), log_evidence, mean[:, None], sd[:, None])


def test_noise_with_an_amplitude_matches_quadrature():
    log_evidence, mean, sd = well_answer(lambda t, u: 1 + 0.3 * np.sin(u + 3 * t))
    result = sample("filter", WELL, spde__noise__amplitude="1 + 0.3 * sin(u + 3 * t)")
    assert_filtered(result, log_evidence, mean[:, None], sd[:, None])


@pytest.mark.parametrize(
    "overrides",
    [
        {"base": TWO_FIELDS, "spde__parameters": {"D": 0.1, "λ": 0.2}, "grid__scheme": "second-order"},
        {
            "spde__reaction": None,
            "observation__operator": {"kind": "projection", "modes": 2},
            "observation__noise_sd": [0, 0.2],
        },
    ],
    ids=["held end", "diagonal guide"],
)
def test_the_evidence_of_a_linear_model_is_that_of_one_backward_pass(overrides):
    values = [[0.1, 0.2], [0.3, None], [None, None], [0.2, -0.1], [0.4, 0.1]]
    base = changed(**overrides, observation__times=[1 / 6, 1 / 3, 0.5, 0.75, 1], observation__values=values)
    result = sample("filter", base, sampler__filter__lag=1, output__paths=0)
    error = result.attrs["log_evidence"] - sample("guide", base, sampler__guide__draws=30).attrs["log_evidence"]
    assert abs(error) < LIMIT * result.attrs["log_evidence_se"] < 0.5


def test_tempering_keeps_the_answer(monkeypatch):
    monkeypatch.setattr("spdebridge_cli.samplers.filtering.filter.KEPT_SHARE", 0.97)
    result, (log_evidence, mean, sd) = sample("filter", WELL, sampler__filter__lag=1), well_answer()
    assert result["filtering/stages"].max() > 2
    assert_filtered(result, log_evidence, mean[:, None], sd[:, None])


def test_a_collapse_is_reported_with_its_time():
    values = [[0.1, None, -0.2], [0.9, 0.2, -0.1], [30, None, -0.4], [-20, 0.5, 0.1], [1, 1, 0], [1, 1, 0]]
    report = summary(sample("filter", ROD, observation__values=values, sampler__filter={"particles": 100, "lag": 0}))
    assert not report["trusted"] and "t = 0.75" in report["verdict"]
    assert any("bands are too narrow" in warning for warning in report["warnings"])


def test_an_impossible_value_is_named():
    with pytest.raises(RunError, match=r"t = 0\.5.*impossible"):
        sample("filter", WELL, observation__likelihood="poisson(max(u - 50, 0))", sampler__filter__particles=20)


@pytest.mark.slow
@pytest.mark.parametrize("lag", [0, 2])
@pytest.mark.parametrize(("base", "exact"), [(ROD, rod_answer), (WELL, well_answer)])
def test_the_errors_are_the_scatter_over_seeds(base, exact, lag):
    base = changed(base, sampler__filter={"particles": 300, "lag": lag})
    results = [sample("filter", base, seed=seed).attrs for seed in range(50)]
    values, errors = np.array([[own["log_evidence"], own["log_evidence_se"]] for own in results]).T
    scatter, reported = np.sqrt(np.mean((values - exact()[0]) ** 2)), np.sqrt(np.mean(errors**2))
    print(f"scatter {scatter:.4f}, reported {reported:.4f}")
    assert 1 / 1.5 < scatter / reported < 1.5
