"""The check of fit, from a table to the warning."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml
from scipy import special
from support import ROOT, changed, sample

from spdebridge_cli import summary

pytestmark = pytest.mark.usefixtures("unchecked_grid")

PLACES = [0.1, 0.3, 0.5, 0.7, 0.9]
ROD = {
    "seed": 1,
    "spde": {
        "parameters": {"sigma": 0.05, "error": 0.05},
        "domain": {"length": 1, "boundary": "neumann"},
        "diffusivity": 0.02,
        "reaction": "3 * exp(-((x - 0.3) / 0.2)^2) - u",
        "noise": {"kind": "white", "sigma": "sigma"},
    },
    "grid": {"modes": 10, "start": "2024-05-01", "unit": "day", "horizon": 3, "steps": 24, "scheme": "exponential"},
    "observation": {"operator": {"kind": "points", "at": PLACES}, "noise_sd": "error"},
    "sampler": {"chains": 2, "bridge": {"warmup": 100, "draws": 50, "tempering": "none"}},
}
VAGUE = {"sigma": "lognormal(log(0.1), 1)", "error": "lognormal(log(0.05), 1)"}
TIMES = np.arange(1, 25) / 8


@pytest.fixture
def values():
    return sample("forward", ROD, observation__times=TIMES.tolist(), sampler__forward__draws=1)["observed_data/y"]


def misfit_warning(facts):
    (warning,) = (text for text in facts["warnings"] if " misfit: " in text)
    return warning


def with_table(values, **overrides):
    header = "time,a,[red]b,c,d,e"
    np.savetxt("rod.csv", np.column_stack([TIMES, values]), delimiter=",", header=header, comments="")
    return changed(ROD, observation__values={"file": "rod.csv"}, **overrides)


@pytest.mark.parametrize("overrides", [{}, {"spde__parameters": VAGUE}, {"output__paths": 0}])
def test_swapped_columns_draw_the_warning_and_the_right_ones_do_not(values, overrides):
    clean = summary(sample("bridge", with_table(values, **overrides)))
    assert (clean["fit"]["agrees"], clean["fit"]["values"], clean["fit"]["failed"]) == (True, 120, [])
    assert (clean["fit"]["grade"], clean["fit"]["share"]) == ("none", 0)
    assert not any("misfit" in warning for warning in clean["warnings"])
    fit = summary(sample("bridge", with_table(values[:, [0, 3, 2, 1, 4]], **overrides)))["fit"]
    assert (fit["agrees"], fit["grade"], fit["pattern"]) == (False, "severe", "sensor offsets")
    assert {worst["sensor"] for worst in fit["worst_sensors"][:2]} == {"[red]b (x = 0.3)", "d (x = 0.7)"}


def test_a_field_that_follows_any_data_shows_the_misfit_in_its_innovations(values):
    supple = {"sigma": 0.3, "error": 0.001}
    fit = summary(sample("bridge", with_table(values[:, ::-1], spde__parameters=supple)))["fit"]
    assert "mean innovation by sensor" in fit["failed"]
    assert not any("residual" in test for test in fit["failed"])


def test_an_outlier_is_named_in_the_table_on_stderr_and_in_json(cli, values):
    values[9, 1] += 0.8
    Path("rod.yaml").write_text(yaml.safe_dump(with_table(values)))
    outcome = cli("bridge", "rod.yaml", "-o", "a.h5", "-j", 1)
    assert "%), worst at [red]b (x = 0.3) and at 2024-05-02 06:00" in " ".join(outcome.out.split())
    assert "Furthest value: [red]b (x = 0.3), at 2024-05-02 06:00, by +" in outcome.err
    assert "u(t=2024-05-0" in outcome.out
    facts = json.loads(cli("summary", "a.h5", "--json").out)
    assert misfit_warning(facts) in outcome.err
    assert facts["fit"]["worst_times"][0]["time"] == facts["fit"]["largest"]["time"] == "2024-05-02 06:00"


@pytest.mark.parametrize(
    ("fault", "grade", "advice"),
    [
        (lambda y: y + 0.4 * np.outer(TIMES == 1.5, [0, 0, 1, 0, 0]), "Slight", "Check those values"),
        (
            lambda y: y + np.outer(np.sin(2 * TIMES), [0.3, -0.3, 0.3, -0.3, 0.3]),
            "Moderate",
            "Something that changes slowly",
        ),
        (lambda y: y + np.outer((-1) ** np.arange(24), [0.5] * 5), "Severe", "changes with time"),
    ],
)
def test_the_warning_leads_with_a_grade_and_its_advice_suits_the_pattern(values, fault, grade, advice):
    facts = summary(sample("bridge", with_table(fault(values))))
    assert misfit_warning(facts).startswith(f"{grade} misfit: {int(100 * facts['fit']['share'])}% of")
    assert advice in misfit_warning(facts)


def test_an_overstated_noise_is_named(values):
    facts = summary(sample("bridge", with_table(values, spde__parameters__error=0.5)))
    assert "closer to the field than their noise" in misfit_warning(facts)


def test_exact_data_and_older_results_have_no_check():
    assert summary(sample("bridge"))["fit"] is None
    assert summary(ROOT / "tests/fixtures/0.1.0/bridge.h5")["fit"] is None


def test_many_good_values_do_not_hide_the_misfit_of_another_quantity(values):
    """One sensor of `rare` reads 3 sd too high. Its rows are a minute off the grid."""
    rows = [
        f"{t},{x},{y},usual" for t, own in zip(TIMES, values, strict=True) for x, y in zip(PLACES, own, strict=True)
    ]
    rows += [f"{t - 1 / 1440},0.5,{y + 0.15},rare" for t, y in zip(TIMES[::2], values[::2, 2], strict=True)]
    Path("long.csv").write_text("\n".join(["time,x,value,kind", *rows]))
    observation = {
        "operator": {"kind": "points"},
        "likelihood": dict.fromkeys(["usual", "rare"], "normal(u, error)"),
        "values": {"file": "long.csv", "field": "kind"},
    }
    facts = summary(sample("bridge", ROD, observation=observation))
    assert "misfit: for rare, " in misfit_warning(facts) and facts["fit"]["share"] > 0.7
    assert facts["fit"]["largest"]["time"].endswith(":59")


def step_survey(axes, diffusivity):
    """A step that has spread with a diffusivity of 0.002, read once at random places, with an unknown error."""
    rng = np.random.default_rng(0)
    places = rng.random((80, axes))
    values = (1 + special.erf((places[:, 0] - 0.5) / np.sqrt(4 * 0.002))) / 2 + 0.02 * rng.standard_normal(80)
    return {
        "seed": 1,
        "spde": {
            "parameters": {"error": "halfnormal(0.5)"},
            "domain": {"length": [1, 1] if axes == 2 else 1, "boundary": "neumann"},
            "diffusivity": diffusivity,
            "initial": "where(x < 0.5, 0, 1)",
            "noise": {"kind": "white", "sigma": 0},
        },
        "grid": {"modes": [24, 2] if axes == 2 else 96, "horizon": 1, "steps": 2, "scheme": "exponential"},
        "observation": {
            "operator": {"kind": "points", "at": places.squeeze().tolist()},
            "noise_sd": "error",
            "values": values.tolist(),
        },
        "sampler": ROD["sampler"],
    }


@pytest.mark.parametrize("axes", [1, 2])
def test_one_survey_shows_a_wrong_diffusivity_that_an_unknown_error_would_absorb(axes):
    assert summary(sample("bridge", step_survey(axes, 0.002)))["fit"]["agrees"]
    result = sample("bridge", step_survey(axes, 0.028))
    fit = summary(result)["fit"]
    assert (fit["agrees"], fit["pattern"]) == (False, "spatial pattern")
    assert "spatial autocorrelation residual" in fit["failed"]
    with h5py.File(result.path, "r+") as file:  # as an older release wrote it
        del file["fit/residual_spatial_autocorrelation"]
    assert summary(result)["fit"]["pattern"] == "spatial pattern"


def test_one_profile_shows_a_misfit_in_the_innovations_if_the_field_follows_the_data():
    """The model lacks the step, so its white noise must make one."""
    experiment = changed(step_survey(1, 0.0001), spde__initial=0.5, spde__noise__sigma=0.05)
    assert "spatial autocorrelation innovation" in summary(sample("bridge", experiment))["fit"]["failed"]


def scattered_counts(likelihood, change, **settings):
    """A still field at 0, and counts about a mean of 50."""
    observation = {"operator": ROD["observation"]["operator"], "times": TIMES.tolist(), "likelihood": likelihood}
    values = change(np.random.default_rng(0).standard_normal((24, 5))).round().tolist()
    still = {"spde__reaction": 0, "spde__parameters__sigma": 0.001} | settings
    return misfit_warning(summary(sample("bridge", ROD, observation=observation | {"values": values}, **still)))


def wide(z):
    return 50 + 22 * z.clip(-2, 2)


def spiked(z):
    return 50 + 7 * z + 70 * (z == z.max())


@pytest.mark.parametrize(
    ("likelihood", "change", "advice", "not_advice"),
    [
        ("normal(50 + u, 7)", wide, "Raise the sd", "neg_binomial"),
        ("lognormal(log(50) + u, 0.2)", lambda z: 50 * np.exp(0.5 * z), "Raise the sd of log", "neg_binomial"),
        ("gamma(20, 0.4 * exp(-u))", wide, "Lower the shape", "neg_binomial"),
        ("neg_binomial_2(50 * exp(u), 200)", wide, "Lower phi", "such as neg_binomial"),
        ("poisson(50 * exp(u))", wide, "Use neg_binomial", "give each its own"),
        ("poisson(50 * exp(u))", spiked, "use neg_binomial", "student_t"),
        ("poisson(50 * exp(u))", lambda z: 50 + z, "raw counts", "Lower"),
    ],
)
def test_the_advice_suits_the_family(likelihood, change, advice, not_advice):
    warning = scattered_counts(likelihood, change)
    assert advice in warning and not_advice not in warning


def test_a_spread_that_is_unknown_already_gets_advice_that_can_be_followed():
    held_low = {"spde__parameters__spread": "uniform(5, 7)"}
    warning = scattered_counts("normal(50 + u, spread)", wide, **held_low)
    assert "If it is unknown already, check its prior." in warning and "give each its own" in warning


def test_one_sensor_shares_nothing_with_others(values):
    rng = np.random.default_rng(0)
    replicates = values[:, [2]] + 0.3 * rng.standard_normal((24, 1)) + 0.05 * rng.standard_normal((24, 3))
    table = np.column_stack([TIMES, np.full(24, 0.5), replicates])
    np.savetxt("one.csv", table, delimiter=",", header="time,x,a,b,c", comments="")
    observation = {"operator": {"kind": "points"}, "values": {"file": "one.csv", "x": "x", "value": [*"abc"]}}
    facts = summary(sample("bridge", ROD, observation=observation | {"noise_sd": 0.05}, spde__parameters__sigma=0.005))
    assert facts["fit"]["pattern"] == "time offsets" and "sensors" not in misfit_warning(facts)


def test_the_table_shows_no_share_that_contradicts_its_grade(cli, values):
    result = sample("bridge", with_table(values + np.outer(np.sin(2 * TIMES), [0.3, -0.3, 0.3, -0.3, 0.3])))
    assert summary(result)["fit"]["share"] > 0.5
    table = " ".join(cli("summary", result.path).out.split())
    assert "moderate misfit (the field still follows the data closely)" in table


@pytest.mark.parametrize(("by", "name"), [("Station", "[b]Weir (x = 0.3)"), ("Batch", "x = 0.3")])
def test_a_sensor_is_named_by_a_label_that_is_its_own(values, by, name):
    values[9, 1] += 0.8
    stations = [*zip(PLACES, ["Spring", "[b]Weir", "Mill", "Ford", "Mouth"], "AABBB", strict=True)]
    rows = [f"{t},{x},{values[i, k]},{s},{b}" for i, t in enumerate(TIMES) for k, (x, s, b) in enumerate(stations)]
    Path("long.csv").write_text("\n".join(["time,x,value,Station,Batch", *rows]))
    observation = {"operator": {"kind": "points"}, "values": {"file": "long.csv"}}
    observation["likelihood"] = "normal(u + offset, error)"
    offset = {"prior": "normal(0, 0.01)", "by": by}
    fit = summary(sample("bridge", ROD, observation=observation, spde__parameters__offset=offset))["fit"]
    assert fit["largest"]["sensor"] == fit["worst_sensors"][0]["sensor"] == name
