"""Unknown functions, from the file to the figures."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import xarray
import yaml
from support import LIMIT, assert_same_arrays, changed, mean_and_error, sample

import spdebridge_cli as sb
from spdebridge_cli.config.specs.spde import parameters_of
from spdebridge_cli.engine.formulas.expression import evaluate
from spdebridge_cli.errors import InputError

AT, TIMES, NOISE = np.array([0.1, 0.25, 0.3, 0.45]), np.array([0.5, 1.0]), 0.05
VALUES = np.array([[0.5, 0.2, 0.1, -0.3], [0.9, 0.35, 0.3, -0.5]])
SOURCE = {"prior": "normal(0.3, 1)", "over": [0, 1], "scale": 0.3}
# Each value is the time times the function at its sensor, and nothing else.
PLAIN = {
    "seed": 1,
    "spde": {"domain": {"length": 1, "boundary": "neumann"}, "damping": 0, "reaction": 1, "functions": {"f": SOURCE}},
    "grid": {"modes": 1, "horizon": 1, "steps": 2},
    "observation": {
        "operator": {"kind": "points", "at": AT.tolist()},
        "times": TIMES.tolist(),
        "likelihood": f"normal(u * f(x), {NOISE})",
        "values": VALUES.tolist(),
    },
}
SHORT = {"chains": 2, "bridge": {"warmup": 30, "draws": 20}}


def matern(distance):
    r = 5**0.5 * np.abs(distance)
    return (1 + r + r**2 / 3) * np.exp(-r)


def regression(grid, scale=0.3):
    """Return the mean and the sd of the function on the grid, and the log evidence."""
    design = np.kron(TIMES[:, None], np.eye(len(AT)))
    covariance = design @ matern((AT - AT[:, None]) / scale) @ design.T + NOISE**2 * np.eye(VALUES.size)
    across, gap = matern((grid[:, None] - AT) / scale) @ design.T, VALUES.ravel() - 0.3 * design.sum(axis=1)
    gain = np.linalg.solve(covariance, np.column_stack([gap, across.T]))
    log_evidence = -(gap @ gain[:, 0] + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
    return 0.3 + across @ gain[:, 0], np.sqrt(1 - np.sum(across * gain[:, 1:].T, axis=1)), log_evidence


def assert_near(draws, mean, sd):
    z = (draws - mean) / sd
    estimate, error = mean_and_error(np.concatenate([z, z**2 - 1], axis=-1))
    assert np.abs(estimate / error).max() < LIMIT + 0.7


@pytest.mark.parametrize(
    ("over", "scale", "lengths"),
    [
        ([2, 5], 0.4, [0.4]),
        ([-1, 1], 30, [30]),
        ([0, 1], "l", [0.1]),
        ([0, 1], "l", [2.5]),
        ([[0, 2], [5, 6]], 0.9, [0.9, 0.9]),
        ([[0, 1], [0, 400]], ["l", 150], [0.6, 150]),
    ],
)
def test_the_prior_has_the_matern_covariance(over, scale, lengths):
    function = {"prior": "normal(0, 2)", "over": over, "scale": scale, "coefficients": 500 if lengths[1:] else 90}
    spde = PLAIN["spde"] | {"parameters": {"l": "lognormal(log(0.5), 0.7)"}, "functions": {"f": function}}
    function = parameters_of(sb.load(changed(PLAIN, spde=spde, observation=None)).spec.spde).functions["f"]
    sds = np.array([evaluate(prior.arguments[1], **{"@l": lengths[0]}) for prior in function.priors])
    places = np.stack(np.meshgrid(*function.grids, indexing="ij"), axis=-1).reshape(-1, len(lengths))[::7] / lengths
    root = sds[:, None] * function.matrix[:, ::7]
    np.testing.assert_allclose(root.T @ root / 4, matern(np.linalg.norm(places - places[:, None], axis=2)), atol=0.004)


def test_the_posterior_is_that_of_a_gaussian_process_and_the_run_says_where_it_has_learned():
    result = sample("bridge", PLAIN, spde__parameters={"edge": "f(1)", "beyond": "f(7)"})
    mean, sd, log_evidence = regression(grid := result["posterior/f.argument"])
    assert_near(result["posterior/f"][..., ::10], mean[::10], sd[::10])
    assert abs(result.attrs["log_evidence"] - log_evidence) < LIMIT * result.attrs["log_evidence_se"] + 0.03
    np.testing.assert_allclose(result["derived/beyond"], result["posterior/f"][..., -1], atol=1e-12)
    facts = sb.summary(result)
    assert facts["converged"] and not facts["warnings"]
    assert facts["parameters"] == facts["labelled"] == {}
    np.testing.assert_allclose(facts["functions"]["f"]["width_over_prior"], sd, atol=0.1)
    assert len(result["diagnostics/rhat"]) > len(grid) + facts["functions"]["f"]["coefficients"]


@pytest.mark.slow
def test_an_unknown_scale_matches_quadrature():
    overrides = {"spde__parameters": {"l": "lognormal(log(0.4), 0.5)"}, "spde__functions__f__scale": "l"}
    result, logs = sample("bridge", PLAIN, **overrides), np.log(0.4) + np.linspace(-2.5, 2.5, 101)
    means, sds, log_evidences = map(np.array, zip(*(regression(np.array([0.6]), l) for l in np.exp(logs)), strict=True))  # noqa: E741
    weights = np.exp(log_evidences - 2 * (logs - np.log(0.4)) ** 2)
    mean = np.average(np.c_[logs, means], 0, weights)
    sd = np.sqrt(np.average(np.c_[logs**2, means**2 + sds**2], 0, weights) - mean**2)
    at = np.abs(result["posterior/f.argument"] - 0.6).argmin()
    assert result["posterior/f.argument"][at] == pytest.approx(0.6, abs=0.003)
    assert_near(np.dstack([np.log(result["posterior/l"]), result["posterior/f"][..., at]]), mean, sd)


def test_too_few_coefficients_overrule_the_verdict_and_the_count_that_is_named_does():
    facts = sb.summary(few := sample("bridge", PLAIN, spde__functions__f__coefficients=7))
    assert few.attrs["mixed"] and not facts["trusted"]
    count = int(facts["verdict"].split("coefficients to ")[1].split(",")[0])
    assert sb.summary(sample("bridge", PLAIN, spde__functions__f__coefficients=count))["functions"]["f"]["shift"] < 0.3


def test_a_field_that_leaves_the_range_is_noticed():
    def outside(over):
        function = SOURCE | {"over": over}
        result = sample(
            "bridge", PLAIN, spde__functions__f=function, observation__likelihood="normal(f(u), 1)", sampler=SHORT
        )
        assert "functions/f/visited_argument" in result
        return [warning for warning in sb.summary(result)["warnings"] if "`over`" in warning]

    assert not outside([0, 1])
    (warning,) = outside([0, 0.7])
    assert "lies above `over` in 25%" in warning and "widen spde.functions.f.over" in warning


def test_all_that_follows_a_fit_takes_functions(cli, unchecked_grid):
    surface = {"prior": "lognormal(0, 0.3)", "over": [[0, 1], [0, 1]], "scale": 2}
    own = {"spde": {"functions": {"g": surface}, "reaction": "g(x, t) - f(u) * u"}}
    data = changed(PLAIN, sampler=SHORT, experiments={"a": own, "b": own, "c": {}}, spde__parameters={"mid": "f(0.5)"})
    Path("a.yaml").write_text(yaml.safe_dump(data))
    facts = json.loads(cli("bridge", "a.yaml", "-o", "a.h5", "--json", "-j", 1).out)
    assert [*facts["functions"]] == ["f", "g[a]", "g[b]"] and [*facts["derived"]] == ["mid"]
    with xarray.open_dataset("a.h5", group="posterior") as opened:
        assert opened["g[a]"].dims == ("chain", "draw", "g[a].first", "g[a].second")
    for output, flags in (("a.h5", ["--resume"]), ("b.h5", [])):
        assert cli("bridge", "a.yaml", "-o", output, "--set", "sampler.bridge.draws=30", "-j", 1, *flags).code == 0
    np.testing.assert_array_equal(*(sb.Result(name)["posterior/f"] for name in ("a.h5", "b.h5")))
    Path("stored.yaml").write_text(sb.Result("b.h5").attrs["config"], encoding="utf-8")
    assert cli("bridge", "stored.yaml", "-o", "c.h5", "-j", 1).code == 0
    assert_same_arrays("b.h5", "c.h5")
    rows = [*csv.DictReader(cli("export", "a.h5", "--functions", "-o", "-").out.splitlines())]
    assert float(rows[3]["mean"]) == pytest.approx(sb.Result("a.h5")["posterior/f"][..., 3].mean())
    assert cli("plot", "a.h5", "--only", "functions").out.strip().endswith("a.functions.png")
    Path("new.csv").write_text("experiment,time,x\nc,2,0.5\n")
    assert cli("predict", "a.h5", "--at", "new.csv", "-o", "new.h5").code == 0
    middles = sb.Result("a.h5")["derived/mid"][:, sb.Result("a.h5")["experiments/c/paths/draw"]]
    np.testing.assert_allclose(sb.Result("new.h5")["predictions/expected"][..., 0], 2 * middles)
    assert "would need a new fit" in cli("predict", "a.h5", "--set", "spde.functions.f.scale=1", "-f").err


def test_forward_draws_the_prior_and_a_simulation_has_its_truth(cli):
    prior = sample("forward", PLAIN, spde__functions__f__prior="lognormal(1, 0.5)")
    assert_near(np.log(prior["prior/f"][..., ::20]), 1, 0.5)
    result = sample("bridge", PLAIN, observation__values="simulate", sampler=SHORT)
    truth = np.interp(AT, result["functions/f/f.argument"], result["functions/f/truth"])
    assert np.abs(result["observed_data/y"] - np.outer(TIMES, truth)).max() < LIMIT * NOISE
    assert cli("report", result.path, "-o", "a.html").code == 0
    assert "Gaussian process" in Path("a.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"spde__functions__f__prior": "gamma(2, 1)"}, r"f.prior: needs normal\(mean, sd\) or lognormal"),
        ({"spde__functions__f__prior": "normal(0, -1)"}, "f.prior: the sd in normal"),
        ({"spde__functions__f__over": [1, 0]}, "f.over: is empty"),
        ({"spde__functions__f__over": 1}, r"f.over: give \[a, b\]"),
        ({"spde__functions__f__scale": None}, "f.scale: is required"),
        ({"spde__functions__f__scale": [1, 2]}, "f.scale: needs one number"),
        ({"spde__functions__f__scale": 1e-4}, "f.scale: is so short beside `over`.*check its unit"),
        (
            {"spde__functions__f__scale": "l", "spde__parameters": {"l": "normal(1, 1)"}},
            "f.scale: the prior of l allows",
        ),
        ({"spde__functions__f__scale": "l", "spde__parameters": {"l": "exp(f(1))"}}, "defined in a circle"),
        ({"spde__reaction": "f(x, t)"}, "spde.reaction: .*f takes one argument"),
        ({"spde__reaction": "f"}, r"is a function; write f\(...\)"),
        ({"spde__functions__exp": SOURCE}, "functions.exp: this name is taken"),
        ({"spde__functions__time": SOURCE}, "results have an array or axis named 'time'"),
        ({"spde__parameters": {"f": 1}}, "functions.f: this name is taken"),
        ({"grid__start": "f(0)"}, "grid.start: f has a prior, and an unknown cannot stand here; give a number$"),
        ({"observation__values": "simulate", "observation__truth": {"f": 1}}, "truth.f: is a function"),
        ({"experiments": {"a": {}, "b": {"spde": {"functions": {"f": {"scale": 1}}}}}}, "is shared, but differs"),
    ],
)
def test_bad_functions_are_refused(overrides, message):
    with pytest.raises(InputError, match=message):
        sb.load(changed(PLAIN, **overrides))


@pytest.mark.parametrize("command", ["guide", "filter"])
def test_commands_that_need_values_say_so(command):
    with pytest.raises(InputError, match=r"spde.functions.f: is unknown, and .* as a table"):
        sample(command, PLAIN)
