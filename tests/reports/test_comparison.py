import json
import math
from pathlib import Path

import pytest
from support import ROOT, finish, problem_of, sample

from spdebridge_cli import InputError, Result
from spdebridge_cli.commands import report_of
from spdebridge_cli.reports.comparison import compare


def compared(*results):
    return compare([(result, report_of(result)) for result in results])


def test_results_are_ranked_with_their_differences():
    worse, better = (sample("guide", spde__reaction=source) for source in (-3, 0.5))
    code, out, _ = finish("compare", worse.path, better.path, "--json")
    found = json.loads(out)
    first, second = found["results"]
    assert code == 0 and [first["output"], second["output"]] == [str(better.path), str(worse.path)]
    assert second["difference"] == worse.attrs["log_evidence"] - better.attrs["log_evidence"]
    assert second["difference_se"] == math.hypot(first["log_evidence_se"], second["log_evidence_se"])
    assert f"prefer {better.path}" in found["verdict"] and "priors" in found["reminder"]
    assert compared(worse, better).table()[2][0] == str(worse.path)


def test_one_model_twice_is_a_tie_and_an_untrusted_run_is_named():
    few = sample("guide", sampler__guide__draws=30)
    found = compared(sample("guide", seed=2), few)
    assert found.verdict.startswith("Not reliable") and "prefer" not in found.verdict
    assert any(str(few.path) in warning for warning in found.warnings)


def test_other_data_and_results_without_evidence_are_refused():
    first = sample("guide")
    assert compared(first, sample("guide", grid__steps=24, grid__modes=3)).entries
    for other, message in [
        (sample("guide", observation__values=[0.6, -0.21]), "other values"),
        (sample("guide", observation__values=[0.6, None]), "has 1 values"),
        (sample("guide", observation__times=[0.5]), "other times"),
        (sample("forward"), "holds no evidence"),
        (sample("bridge", sampler__bridge={"warmup": 10, "draws": 10}), "evidence=full"),
    ]:
        with pytest.raises(InputError, match=message):
            compared(first, other)


def surveyed(likelihood, command="guide"):
    """Both quantities have the same values at the same places."""
    rows = [f"1,{x},{value},{kind}" for kind in "ab" for x, value in ((0.5, 1), (1.5, 2))] + ["1,1,3,b"]
    Path("survey.csv").write_text("\n".join(["time,x,value,kind", *rows]))
    observation = {"operator": {"kind": "points"}, "values": {"file": "survey.csv", "field": "kind"}}
    if isinstance(likelihood, float):
        return sample(command, observation=observation | {"values": {"file": "survey.csv"}, "noise_sd": likelihood})
    return sample(command, observation=observation | {"likelihood": likelihood})


COUNTS, REALS = "poisson(exp(u))", "gamma(2, exp(-u))"


@pytest.mark.parametrize(
    ("one", "other", "differing"),
    [
        (COUNTS, "normal(exp(u), 0.05)", 5),
        (0.5, "Binomial(4, inv_logit(u))", 5),
        ({"a": COUNTS, "b": REALS}, REALS, 2),
        ({"a": COUNTS, "b": REALS}, {"a": REALS, "b": COUNTS}, 5),
        ({"a": COUNTS, "b": REALS}, {"b": "student_t(4, u, 1)", "a": "neg_binomial(exp(u), 3)"}, 0),
        (0.5, "lognormal(u, 1)", 0),
    ],
)
def test_a_probability_is_never_ranked_against_a_density(one, other, differing):
    results = surveyed(one), surveyed(other, "filter")
    if not differing:
        assert len(compared(*results).entries) == 2
        return
    for order in (results, results[::-1]):
        with pytest.raises(InputError, match=f"observation.likelihood: .* cannot be ranked.* {differing} of 5 values"):
            compared(*order)


@pytest.mark.parametrize("release", ["0.1.0", "format2"])
def test_results_of_older_formats_hold_densities(release):
    old = Result(ROOT / "tests/fixtures" / release / "guide.h5")
    assert len(compared(old, old).entries) == 2


FRONT = {
    "seed": 1,
    "spde": {
        "parameters": {"D": "lognormal(log(0.1), 0.7)", "growth": "lognormal(0, 0.5)"},
        "domain": {"length": 4, "boundary": "neumann"},
        "reaction": "growth * u * (1 - abs(u))",
        "noise": {"kind": "spectrum", "variance": "1e-4 / (1 + omega^2)"},
        "initial": "(1 - tanh(3 * (x - 1))) / 2",
    },
    "grid": {"modes": 16, "points": 32, "horizon": 3, "steps": 30, "scheme": "exponential"},
    "observation": {
        "operator": {"kind": "points", "at": [0.25 * i for i in range(1, 16)]},
        "times": [1, 2, 3],
        "noise_sd": 0.01,
    },
    "sampler": {"chains": 2, "bridge": {"warmup": 200, "draws": 500, "evidence": "full"}},
}
DIFFUSIVITIES = {"Fisher-KPP": "D", "porous Fisher": "D * max(u, 0)"}


@pytest.mark.slow
@pytest.mark.parametrize("true", DIFFUSIVITIES)
def test_the_equation_that_made_the_data_is_preferred(true):
    truth = {"spde__diffusivity": DIFFUSIVITIES[true], "observation__truth": {"D": 0.1, "growth": 1}}
    values = problem_of(FRONT, **truth).observation.values.tolist()
    fits = {
        n: sample("bridge", FRONT, spde__diffusivity=D, observation__values=values) for n, D in DIFFUSIVITIES.items()
    }
    best, other = compared(*fits.values()).entries
    print(f"{true}: {other.difference:.2f} +- {other.difference_se:.2f}")
    assert best.output == str(fits[true].path) and other.difference < -3
