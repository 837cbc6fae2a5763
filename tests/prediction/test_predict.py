"""`predict` and `quantities` against an exact Gaussian law, and their handling of tables."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pond import MEASURED, POND, SD, VALUES, cosines, moments, posterior
from scipy import stats
from support import LIMIT, ROOT, TWO_FIELDS, assert_moments, assert_same_arrays, changed, mean_and_error, sample

import spdebridge_cli as sb
from spdebridge_cli import InputError
from spdebridge_cli.storage.predictions import rows_of

QUANTITIES = {"total": "integral(u)", "tilt": "2 * mean(cos(pi * x) * u) + 0 * feed", "high": "mean(u > 0.5)"}
BRIEF = {"chains": 2, "bridge": {"warmup": 30, "draws": 40, "evidence": "none"}}
pytestmark = pytest.mark.filterwarnings("ignore:Not reliable")


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    return sample("bridge", POND, {"output": tmp_path_factory.mktemp("fit") / "pond.h5"}, quantities=QUANTITIES)


def predicted(result, at=None, overrides=None, **keywords):
    at = pd.DataFrame(at) if isinstance(at, dict) else at
    return sb.predict(result, at, overrides, output="new.h5", force=True, **keywords)


@pytest.mark.parametrize("later", [1, 3])
def test_on_the_grid_between_steps_and_ahead(fit, later):
    t, x = np.array([1, 0.2, 1.6, 1.7, 2, 2.3, 4]), np.array([0.25, 0, 0.6, 0.6, 1, 0.3, 0.3])
    found = predicted(fit, {"time": t, "x": x}, {"spde.parameters.later": later})
    mean, covariance = posterior(t, cosines(x), later=later)
    assert_moments(readings := found["predictions/reading"], mean, np.sqrt(covariance.diagonal()))
    gaps = np.diff(np.eye(len(t)), axis=0)  # the rows of one draw belong to one path
    assert_moments(readings @ gaps.T, gaps @ mean, np.sqrt((gaps @ covariance @ gaps.T).diagonal()))
    assert_moments(found["predictions/y"] - readings, 0 * t, SD + 0 * t)
    times = found["quantities/time"][1:]
    assert_moments(found["quantities/total"][..., 1:], *moments(times, np.eye(3)[[0] * len(times)], later=later))


def test_between_steps_without_noise_is_as_accurate_as_a_step():
    keys = {"spde__noise": None, "spde__parameters__feed": 0, "spde__reaction": "-u^2", "spde__damping": 0}
    result, t = (
        sample("forward", POND, **keys, grid__steps=20, sampler={"forward": {"draws": 1}}),
        np.arange(1000) / 500,
    )
    np.testing.assert_allclose(sb.field_at(result, t, 0.3)[0, 0], 1 / (1 + t), atol=1.5e-3)
    inner = sb.field_at(result, [0, 0.05, 0.1], 0.3)[0, 0]
    assert abs(inner[1] - 1 / 1.05) < abs(inner[[0, 2]].mean() - 1 / 1.05) / 5


def test_quantities_are_kept_for_every_draw(fit):
    times = fit["quantities/time"][1:]
    assert fit["quantities/total"].shape == (2, 1000, 5)
    assert_moments(fit["quantities/tilt"][..., 1:], *moments(times, np.tile([0, 2**0.5, 0], (4, 1))))
    x = (np.arange(200) + 0.5) / 200
    share, error = mean_and_error(fit["quantities/high"][..., -1])
    assert abs(share - stats.norm(*moments(2 + 0 * x, cosines(x))).sf(0.5).mean()) < LIMIT * error
    facts = sb.summary(fit)["quantities"]["total"]
    assert facts["rhat"][0] is None and facts["rhat"][-1] < 1.02 and facts["ess"][-1] > 400


@pytest.mark.parametrize(
    ("domain", "formula", "expected"),
    [
        ({"length": 2}, "maximum(u)", 3),
        ({"length": 2}, "maximum(-u_x) * integral(1)", 2 * np.pi),
        ({"length": 2}, "integral((x < 0.3) * u^2) - integral((x < 0.3) * (u^2 - 1)) + t", 1.3),
        ({"length": 2}, "mean((u - mean(u))^2)", 2),
        ({"length": [2, 3]}, "integral(u^2 * y) + mean(u > 1)", 27.5),
    ],
)
def test_quantities_of_a_known_field(domain, formula, expected):
    spde = {"domain": domain | {"boundary": "neumann"}, "diffusivity": 0, "initial": "1 + 2 * cos(pi * x / 2)"}
    still = {"spde": spde | {"diffusivity": 1e-12}, "grid": {"horizon": 1}, "sampler": {"forward": {"draws": 2}}}
    assert sample("forward", still, quantities={"it": formula})["quantities/it"][0, 1, -1] == pytest.approx(
        expected, 1e-4
    )


def test_quantities_survive_an_extension_and_follow_a_filter():
    data = changed(POND, quantities=QUANTITIES, sampler=BRIEF, output__paths=5)
    whole, options = sample("bridge", data), {"output": Path("later.h5"), "resume": True}
    sample("bridge", data, options, sampler__bridge__draws=20)
    np.testing.assert_array_equal(sample("bridge", data, options)["quantities/high"], whole["quantities/high"])
    filtered = sample("filter", data, spde__parameters__feed=0.3, output__paths=400)
    np.testing.assert_allclose(filtered["quantities/total"], filtered["paths/modes"][..., 0], atol=1e-12)
    ahead = predicted(filtered, {"time": [2, 9], "x": 0.5})["predictions/reading"][0]
    np.testing.assert_allclose(ahead[:, 0], filtered["paths/modes"][0, :, -1] @ cosines([0.5])[0], atol=1e-12)
    assert abs(ahead[:, 1].mean() - 0.6) < 0.01 + LIMIT * ahead[:, 1].std() / 20


def test_scores_and_sums(fit):
    t, x, values = np.array([1.0, 1, 2, 2]), np.array([0.3, 0.6, 0.3, 0.6]), np.array([0.7, 0.5, 0.9, np.nan])
    found = predicted(fit, {"time": t, "x": x, "value": values, "area": [1, 2, 3, 4]}, sum="area")
    (mean, sd), rows = moments(t, cosines(x)), rows_of(found)
    z, sd = (values - mean) / np.hypot(sd, SD), np.hypot(sd, SD)
    np.testing.assert_allclose(rows["error"], mean - values, atol=0.01)
    np.testing.assert_allclose(
        rows["crps"], sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5), atol=0.01
    )
    np.testing.assert_allclose(rows["log_score"][:2], stats.norm.logpdf(z[:2]) - np.log(sd[:2]), atol=0.2)
    np.testing.assert_array_equal(rows["covered"], np.where(np.isnan(z), np.nan, np.abs(z) < 1.645))
    expected = found["predictions/expected"]
    np.testing.assert_allclose(found["sums/sum"], expected @ np.array([[1, 2, 0, 0], [0, 0, 3, 4]]).T)
    assert sb.summary(found)["scores"]["values"] == 3


def test_rows_get_all_times_and_sensors_and_blank_cells_are_the_default():
    fit = sample("bridge", POND, sampler=BRIEF, observation__values=[VALUES[0], [0.8, None, 0.65], VALUES[2]])
    assert [rows_of(predicted(fit))[name].tolist() for name in ("time", "x")] == [[1], [0.45]]
    assert rows_of(predicted(fit, {"x": [0.2, 0.3]}))["time"].tolist() == [0.5, 1, 2] * 2
    assert rows_of(predicted(fit, {"time": [3]}))["x"].tolist() == [0.1, 0.45, 0.8]
    first = shutil.copy(predicted(fit, {"time": [3]}).path, "first.h5")
    assert_same_arrays(first, predicted(fit, {"time": [3]}).path)


def test_covariates_and_labels():
    table = pd.DataFrame(MEASURED, columns=["Year", "X", "Catch"]).assign(Hours=[1, 2, 4] * 3, Boat=[*"aab"] * 3)
    table["Catch"] = (20 * table.Catch * table.Hours).round()
    keys = {"file": table, "time": "Year", "x": "X", "value": "Catch", "covariates": {"effort": "Hours"}}
    labelled = {"tau": "uniform(0.2, 0.4)", "boat": {"prior": "normal(1, tau)", "by": "Boat"}}
    fit = sample(
        "bridge",
        POND,
        spde__parameters=POND["spde"]["parameters"] | labelled | {"level": {"prior": "normal(1, 1)", "by": "Year"}},
        observation={
            "operator": {"kind": "points"},
            "likelihood": "poisson(effort * exp(u + boat + level))",
            "values": keys,
        },
    )
    found = predicted(fit, {"X": [0.3, 0.6, 0.7], "Hours": [3, 5, 1], "Boat": ["b", "new", "new"]})
    draws = fit["paths/draw"]
    effect = np.log(found["predictions/expected"] / np.repeat([3, 5, 1], 3)) - found["predictions/reading"]
    effect -= np.tile(fit["posterior/level"][:, draws], 3)
    np.testing.assert_allclose(effect[..., 0], fit["posterior/boat"][:, draws, 1], atol=1e-9)
    np.testing.assert_allclose(effect[..., 3], effect[..., 8], atol=1e-9)
    assert_moments((effect[..., 3:4] - 1) / fit["posterior/tau"][:, draws, None], np.zeros(1), np.ones(1))
    assert rows_of(predicted(fit, {"Year": [1], "X": [0.8]}))["covariate_effort"].tolist() == [4]
    with pytest.raises(InputError, match="needs Boat, which the fit does not give"):
        predicted(fit, {"X": [0.3], "Hours": [1]})


def test_a_new_place_gets_the_variance_beyond_the_modes():
    rough = changed(POND, spde__noise={"kind": "white", "sigma": 0.3}, spde__parameters__feed=0, output__paths=3000)
    result = sample("forward", rough, grid__subgrid=True, grid__modes=4, sampler={"forward": {"draws": 3000}})
    rates, x = 0.5 + 0.05 * (np.pi * np.arange(4000)) ** 2, np.array([0.45, 0.46])
    variance = (
        0.09 * -np.expm1(-4 * rates) / (2 * rates) @ (np.cos(np.pi * np.outer(np.arange(len(rates)), x)) ** 2 * 2)
    )
    sd = np.sqrt(variance - 0.09 * -np.expm1(-2))
    assert_moments(sb.field_at(result, 2, x), np.exp([-1, -1]), sd)


def test_a_study_keeps_the_order_of_the_table():
    layers = {"calm": {}, "wild": {"spde": {"initial": 5}, "quantities": {"peak": "maximum(u)"}}}
    fit = sample("bridge", POND, sampler=BRIEF, experiments=layers)
    found = predicted(fit, {"tank": ["wild", "calm", "wild"], "time": 0, "x": 0.5})
    np.testing.assert_allclose(found["predictions/reading"][0, 0], [5, 1, 5])
    assert [*sb.summary(found)["quantities"]] == ["peak[wild]"]
    assert sb.field_at(fit, 0, [[0.1], [0.2]], experiment="wild").shape == (2, 40, 2, 1)


@pytest.fixture(scope="module")
def baths(tmp_path_factory):
    """The field is dose * exp(-rate * T * t). An unknown of each experiment stands before the shared ones."""
    rows = "".join(
        f"{T},{t},{dose * np.exp(-0.1 * T * t)}\n" for T, dose in ((1.5, 4), (3, 9)) for t in (0.5, 1, 1.5, 2)
    )
    values = {"text": f"Heat (C),time,value\n{rows}", "experiment": "Heat", "covariates": {"T": "Heat"}}
    parameters = {"dose": {"prior": "normal(5, 5)", "by": "experiment"}, "rate": "normal(0.1, 0.1)"}
    data = {
        "seed": 1,
        "spde": {
            "parameters": parameters,
            "domain": {"length": 1, "boundary": "neumann"},
            "damping": "rate * T",
            "initial": "dose",
        },
        "grid": {"modes": 1, "horizon": 2, "steps": 4, "scheme": "exponential"},
        "observation": {"operator": {"kind": "points", "at": [0.5]}, "noise_sd": 0.001, "values": values},
        "sampler": {"chains": 2, "bridge": {"quick": True}},
    }
    return sample("bridge", data, {"output": tmp_path_factory.mktemp("baths") / "baths.h5"})


@pytest.mark.parametrize(
    ("changes", "exponents"),
    [({}, [-1.2, -0.6]), ({"spde.parameters.T": 5}, [-2, -2]), ({"spde.damping": "2 * rate * T"}, [-2.4, -1.2])],
)
def test_a_study_is_predicted_by_its_own_column_and_under_changes_to_all(baths, changes, exponents):
    found = predicted(baths, {"Heat (C)": [3, 1.5], "time": 4}, changes)["predictions/reading"]
    np.testing.assert_allclose(found.mean(axis=(0, 1)), [9, 4] * np.exp(exponents), rtol=0.005)


@pytest.mark.parametrize(
    ("heat", "changes", "message"),
    [
        (2, {}, "is not in the fit; choose from 1.5, 3, and ask for other inputs with --set"),
        (3, {"spde.parameters.Temp": 2}, "Temp: is not in the model"),
        (3, {"spde.parameters.rate": 2}, "would need a new fit"),
    ],
)
def test_what_a_study_cannot_answer_is_refused(baths, heat, changes, message):
    with pytest.raises(InputError, match=message):
        predicted(baths, {"Heat (C)": [heat], "time": 4}, changes)


def test_any_field_can_be_read():
    fit = sample("bridge", TWO_FIELDS, observation__truth={"D": 0.1})
    found = predicted(fit, {"field": ["u", "η"], "time": [1.37, 0], "x": [0, 1]})
    np.testing.assert_allclose(found["predictions/reading"][1, 3], [9 * 1.37, 0], atol=1e-9)


@pytest.mark.parametrize(
    "path", sorted(Path(ROOT, "tests/fixtures").glob("*/*.h5")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_results_of_earlier_releases_are_predicted_or_say_what_they_lack(cli, path):
    outcome = cli("predict", path, "-o", "new.h5")
    excuses = "has no paths|holds no whole paths|no observation" + "|lacks modes" * (
        sb.Result(path).attrs["format_version"] < 3
    )
    assert outcome.code == 0 or re.search(excuses, outcome.err), outcome.err
    if (
        outcome.code == 0
        and "constant_data/operator" in (old := sb.Result(path))
        and not np.isnan(old["observed_data/y"]).any()
    ):
        last = old["paths/modes"][:, :, np.abs(old["paths/time"] - old["observed_data/time"][-1]).argmin()]
        row = old["constant_data/operator"][-1].ravel()
        np.testing.assert_allclose(
            sb.Result("new.h5")["predictions/reading"][..., -1], last.reshape(*last.shape[:2], -1) @ row, atol=1e-9
        )


@pytest.mark.parametrize(
    ("table", "flags", "message"),
    [
        ("time,x\n1,7", [], r"at.csv:2: this position lies outside the domain"),
        ("time,x\n-1,0.5", [], "--at: has the time -1, but the fit begins at 0"),
        ("time,x\n1e9,0.5", [], "takes 1,999,999,996 steps"),
        ("time,x\n1,\n2,0.5", [], "at.csv:2: x is missing"),
        ("x,value\n0.5,1", [], "each row needs its own time"),
        ("x\n0.5", ["--sum", "area"], "no header with a column named 'area'"),
        ("x\n0.5", ["--set", "observation.noise_sd=1"], "observation: a change to it would need a new fit"),
        ("x\n0.5", ["--set", "spde.parameters.feed=1"], "spde.parameters.feed: .* set the formula that uses it"),
        ("x\n0.5", ["--set", "spde.domain.length=2"], "spde.domain: a change"),
        ("x\n0.5", ["--set", "quantities.a=u"], r"quantities.a: u varies over the domain.* integral\(u\)"),
        ("x\n0.5", ["-o", "at.csv", "-f"], "an input of this command"),
    ],
)
def test_bad_questions(cli, fit, table, flags, message):
    Path("at.csv").write_text(table)
    outcome = cli("predict", fit.path, "--at", "at.csv", "-o", "new.h5", *flags)
    assert outcome.code == 2 and re.search(message, outcome.err), outcome.err
    assert [path.name for path in Path().iterdir()] == ["at.csv"]


def test_tables_and_figures_follow(cli, fit):
    Path("at.csv").write_text("When,x,value\n1,0.2,0.7\n3,0.2,0.6\n")
    facts = json.loads(cli("predict", fit.path, "--at", "{file: at.csv, time: When}", "-o", "new.h5", "--json").out)
    assert facts["rows"] == 2 and facts["scores"]["coverage"] == 1
    cli("predict", fit.path, "--at", "{file: at.csv, time: When}", "-o", "new.csv")
    assert cli("export", "new.h5", "-o", "-").out == Path("new.csv").read_text()
    assert {"time", "mean", "q5", "new_q95", "log_score"} <= {*pd.read_csv("new.csv")}
    assert cli("export", fit.path, "--quantities", "-o", "-").out.startswith("quantity,time,mean,sd,q5")
    assert re.findall(r"new\.(\w+)\.png", cli("plot", "new.h5").out) == ["quantities", "predicted", "scored"]
