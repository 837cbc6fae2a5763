from pathlib import Path

import jsonschema
import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, changed, sample

from spdebridge_cli import InputError, SpdebridgeError, load
from spdebridge_cli.config.experiment import load_experiment
from spdebridge_cli.config.specs.schema import json_schema

TEXT = """\
seed: 010
spde:
  parameters: {µ: 2 * eta, eta: 1e-3}
  domain: {length: 2 * pi}
  diffusivity: µ
  reaction: u - u³
  noise: {kind: white, sigma: 1}
grid:
  modes: 8
  horizon: 0.3
  dt: 0.1
observation:
  operator: {kind: points, at: [1, 2]}
  values: [0.5, 1]
sampler:
  forward: {draws: 5e4}
  guide: {draws: 50_000}
"""
MIDDLE = {"operator": {"kind": "points", "at": [1]}}


def read(text=TEXT, *assignments, encoding="utf-8"):
    Path("a.yaml").write_bytes(text.encode(encoding))
    return load_experiment("a.yaml", assignments)


def refusal(text=TEXT, *assignments):
    with pytest.raises(InputError) as error:
        read(text, *assignments)
    return str(error.value)


def test_numbers_mean_what_a_person_means():
    spec = read().spec
    assert (spec.seed, spec.spde.diffusivity, spec.grid.steps) == (10, 0.002, 3)
    assert spec.sampler.forward.draws == spec.sampler.guide.draws == 50_000
    assert read(TEXT, f"seed={2**100 + 1}").spec.seed == 2**100 + 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends(encoding):
    assert read(TEXT.replace("\n", "\r\n"), encoding=encoding).spec == read().spec


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("modes: 8", "modes: true", "a.yaml:9: grid.modes: 'true' is not a finite number"),
        ("modes: 8", "modes: 8.5", "not a whole number"),
        ("modes: 8", "modes: [8, 8]", "one number on an interval"),
        ("modes: 8", "mdoes: 8", "a.yaml:9: grid.mdoes: unknown key; did you mean 'modes'?"),
        ("{kind: white, sigma: 1}", "0", "for no noise write {kind: white, sigma: 0}"),
        ("u - u³", "-du/dx", "write the derivative of u as u_x"),
        ("eta: 1e-3", "eta: 10 km/day", "numbers have no units"),
        ("2 * pi}", "2, shape: ball, boundary: {outflow: u}}", "boundary.outflow: unknown key; an outflow or a Robin"),
        ("2 * pi}", "2, boundary: {left: neumann, right: Robin}}", "'Robin' is not known; an outflow or a Robin"),
        ("2 * pi}", "2, boundary: {left: neumann}}", "boundary.right: is required"),
        ("{kind: points, at: [1, 2]}", "[{kind: points, at: [1, 2]}]", "give each an entry of `observations`"),
        ("values: [0.5, 1]", "noise_sd: {u: 1}", "give observation.likelihood a formula for each"),
        ("sigma: 1", "sigma: .nan", "not a finite number"),
        ("sigma: 1", "sigma: -.inf", "not a finite number"),
        ("sigma: 1", "sigma: 1e999", "not a finite number"),
        ("sigma: 1", "sigma: -1", "spde.noise.sigma: must be greater than or equal to 0"),
        ("sigma: 1", "sigma: 0,5", "decimals with a point"),
        ("white", "whte", "did you mean 'white'?"),
        ("horizon: 0.3", "horizon: 0,3", "decimals with a point"),
        ("horizon: 0.3", "horizon: 1:30", "needs `grid.unit`"),
        ("[0.5, 1]", "[0,5, 1]", "0,5 may have a decimal comma"),
        ("[1, 2]", "[1,2]", "1,2 may have a decimal comma"),
        ("[1, 2]", "[1, 7]", "observation.operator.at[1]: lies outside the domain"),
        ("[0.5, 1]", "[0.5 -1, 1]", "may lack a comma"),
        ("[0.5, 1]", "[NA, 1]", "for a missing value write null"),
        ("[0.5, 1]", "", "observation.values: is empty"),
        ("u - u³", "", "spde.reaction: is empty"),
        ("50_000", "50.000", "thousands separator"),
        ("2 * pi", "[0, 1]", "sides of a rectangle"),
        ("[0.5, 1]", "[0.5]", "needs a list of 2"),
        ("dt: 0.1", "dt: 0.07", "does not divide the horizon 0.3; give `steps: 4`"),
        ("dt: 0.1", "dt: 0.1\n  steps: 4", "disagrees with dt"),
        ("dt: 0.1", "dt: 0.1\n  dt: 0.1", "a.yaml:12: grid.dt: duplicate key, first given at a.yaml:11"),
        ("dt: 0.1", "dt: 0.1\n  scheme: exponental", "did you mean 'exponential'?"),
        ("  modes", "\tmodes", "indent with spaces, not tabs"),
        ("  reaction", "  dt: 1\n  reaction", "it belongs under `grid`"),
        ("eta: 1e-3", "eta: µ", "defined in a circle"),
        ("eta: 1e-3", "eta: 1, u: 2", "both a variable here and a parameter"),
        ("u - u³", "y * u", "unknown name 'y'"),
        ("u - u³", "!!python/object:os.system x", "tags are not supported"),
        ("u - u³", "[" * 5000 + "]" * 5000, "limit of 20 levels"),
        ("u - u³", "&a [*a]", "an alias holds itself"),
        ("guide: {", "bridge: {beta: 0.1, ", "belongs to `method: pcn`"),
        ("seed: 010", "extends: a.yaml", "a loop, a.yaml -> a.yaml"),
        ("seed: 010", "extends: b.yaml", "a.yaml:1: extends: there is no file b.yaml"),
        (TEXT, "# nothing\n", "the file is empty"),
        (TEXT, "#" * 5_000_001, "limit of 5 MB"),
        (
            TEXT,
            "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12)),
            "limit of 500,000",
        ),
    ],
    ids=lambda text: text[:20],
)
def test_bad_input_is_refused_with_place_and_cure(old, new, message):
    assert message in refusal(TEXT.replace(old, new))


def test_all_faults_come_at_once():
    lines = refusal(TEXT.replace("diffusivity", "difusivity").replace("u³", "2u"), "grid.modes=0").splitlines()
    places = [line.rsplit(": ", line.count(": ") - 1)[0] for line in lines]
    assert places == ["a.yaml:5: spde.difusivity", "a.yaml:6: spde.reaction", "a.yaml (--set): grid.modes"]
    between = refusal(TEXT, "grid.dt=0.07", "observation.noise_sd=[1, 2, 3]", "observation.times=[7]")
    assert all(key in between for key in ("grid.dt", "observation.noise_sd", "observation.times"))


def test_extends_merges_and_paths_follow_the_file_that_names_them():
    Path("base").mkdir()
    Path("base/data.csv").write_text("time,a,b\n0.2,3,4\n")
    Path("base/model.yaml").write_text(TEXT.replace("[0.5, 1]", "{file: data.csv}"), encoding="utf-8")
    child = "extends: base/model.yaml\ngrid: {steps: 6}\nspde: {decay: j, noise: {kind: spectrum, variance: 1 / j}}"
    spec = read(child, "spde.parameters.eta=4", "sampler.guide=null").spec
    assert (spec.grid.modes, spec.grid.steps, spec.spde.diffusivity) == (8, 6, None)
    assert spec.spde.noise.model_dump(exclude_none=True) == {"kind": "spectrum", "variance": "1 / j"}
    assert (spec.observation.times, spec.observation.values) == ((0.2,), ((3, 4),))
    assert (spec.spde.parameters["μ"], spec.sampler.guide.draws) == (8, 1000)


def test_a_path_may_start_from_the_home_folder(monkeypatch):
    Path("home").mkdir()
    monkeypatch.setenv("HOME", str(Path("home").absolute()))
    Path("home/data.csv").write_text("time,a,b\n0.2,3,4\n")
    Path("home/base.yaml").write_text(TEXT, encoding="utf-8")
    Path("~draft.csv").write_text("time,a,b\n0.2,5,6\n")
    child = "extends: ~/base.yaml\nobservation: {values: {file: ~/data.csv}}"
    assert read(child).spec.observation.values == ((3, 4),)
    assert read(TEXT, "observation.values={file: ~/data.csv}").spec.observation.values == ((3, 4),)
    assert read(TEXT, "observation.values={file: ~draft.csv}").spec.observation.values == ((5, 6),)
    assert load("~/base.yaml").spec == read().spec


def test_a_later_layer_displaces_the_keys_of_another_form():
    Path("long.csv").write_text("day,x,T\n0.2,1,3\n0.2,2,4\n")
    Path("base.yaml").write_text(
        TEXT.replace("[0.5, 1]", "{file: no.csv, every: 1, columns: [a, b]}"), encoding="utf-8"
    )
    child = "extends: base.yaml\nobservation: {operator: {kind: Points}, values: {file: long.csv, time: day, value: T}}"
    observation = read(child).spec.observation
    assert (observation.operator.at, observation.readings.values.tolist()) == ((1, 2), [[3, 4]])


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/**/*.yaml")), ids=lambda path: path.stem)
def test_examples_fit_the_schema_and_their_resolved_form_reads_back_the_same(path):
    jsonschema.validate(yaml.safe_load(path.read_text()), json_schema())
    experiment = load(path)
    assert read(experiment.to_yaml()).spec == experiment.spec


@pytest.mark.parametrize(
    "overrides",
    [
        {"observation__times": 1, "observation__operator__kind": "Projection", "spde__domain__boundary": "NEUMANN"},
        {"observation": {"operator": {"kind": "points", "at": 1}, "values": "Simulate", "noise_sd": None}},
        {"observation": {"operator": {"kind": "averages", "weights": "x"}, "values": [[None], [1]], "times": [0.5, 1]}},
        {"observation__values": {"text": "time,a,b\n1,2,3", "time": 1, "columns": [2, "b"], "trim": "yes"}},
        {"observation__values": {"text": "time,a,b\n1,2,3", "missing": -9, "header": 1}},
        {"spde__tables": {"air": {"every": 1, "value": [1, None, "pi"]}}, "spde__initial": 0},
        {"grid": {"modes": 4, "start": "2024-01-01", "horizon": 1, "unit": "Day", "steps": "2 * 6", "points": None}},
    ],
)
def test_the_schema_accepts_what_the_reader_accepts(overrides):
    data = changed(**overrides) | {"output": None, "extends": None, "sampler": {"chains": None, "bridge": None}}
    load(data)
    jsonschema.validate(data, json_schema())


def test_the_schema_refuses_an_unknown_key():
    with pytest.raises(jsonschema.ValidationError, match="mdoes"):
        jsonschema.validate(changed(grid__mdoes=3), json_schema())
    with pytest.raises(jsonschema.ValidationError, match="robin"):
        jsonschema.validate(changed(spde__domain__boundary="robin"), json_schema())


def test_the_resolved_form_still_follows_its_parameters():
    assert read(read().to_yaml(), "spde.parameters.μ=5").spec.spde.diffusivity == 5


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"observation__operator": {"kind": "points", "at": [0.5, 0.5]}}, "1, 2 .* repeat"),
        ({"observation__operator": {"kind": "projection", "modes": [2, 2]}}, "1, 2 .* repeat"),
        ({"observation__operator": {"kind": "points", "at": [0.5, 2]}}, r"\(s\) 2 .* boundary"),
        ({"observation__operator": {"kind": "averages", "weights": [1, "sin(8 * pi * x)"]}}, r"\(s\) 2 .* beyond"),
        ({"spde__noise": {"kind": "spectrum", "variance": "j == 2"}, "observation": MIDDLE}, "no noise reaches"),
        ({"spde__noise": {"kind": "spectrum", "variance": "j != 2"}}, r"\(s\) 2 .* without noise"),
        ({"observation": {"operator": {"kind": "points", "at": [0.1, 0.4, 0.9, 1.2, 1.7]}}}, "only 4 modes"),
    ],
)
def test_exact_observations_that_cannot_all_hold_are_named(overrides, message):
    with pytest.raises(InputError, match=f"{message}.*noise_sd"):
        sample("guide", **overrides)
    assert np.isfinite(sample("guide", **overrides, observation__noise_sd=0.1).attrs["log_evidence"])


def test_units_do_not_matter():
    def run(metre, second, volt):
        return sample(
            "bridge",
            spde={
                "domain": {"length": 2 * metre},
                "diffusivity": 0.1 * metre**2 / second,
                "reaction": f"(u - u^3 / {volt**2}) / {second}",
                "noise": {"kind": "white", "sigma": 0.6 * volt * (metre / second) ** 0.5},
                "initial": f"{volt} * (x < {metre})",
            },
            grid={"modes": 4, "horizon": 1.2 * second, "dt": 0.1 * second},
            observation={
                "operator": {"kind": "points", "at": [0.5 * metre, 1.2 * metre]},
                "times": [0.3 * second, 0.9 * second],
                "noise_sd": [0, 0.1 * volt],
            },
            sampler__bridge={"method": "pcn", "beta": 0.5, "warmup": 0, "draws": 200},
        )

    plain, tiny = run(1, 1, 1), run(1e-6, 1e-9, 1e-18)
    np.testing.assert_allclose(tiny["posterior/field"] * 1e18, plain["posterior/field"], atol=1e-9)
    np.testing.assert_allclose(
        tiny["diagnostics/mcse_mean"][:-1] * 1e18, plain["diagnostics/mcse_mean"][:-1], rtol=1e-6
    )


def test_a_mode_that_outgrows_the_implicit_step_is_refused():
    with pytest.raises(InputError, match="more than 30 steps"):
        sample("forward", spde__diffusivity=0, spde__damping=-30)


def keys_of(node, path=()):
    for name, value in node.items():
        yield (*path, name)
        if isinstance(value, dict):
            yield from keys_of(value, (*path, name))


KEYS = [".".join(key) for key in keys_of(load(changed()).spec.model_dump())]
WORDS = st.sampled_from(
    [
        "kind",
        "file",
        "modes",
        "x",
        "u",
        "at",
        "over",
        "points",
        "windows",
        "simulate",
        "j",
        "1e-320",
        "width",
        "2024-01-01",
        "day",
    ]
)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-2, 9) | st.floats() | st.text(max_size=5) | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=5,
)


@settings(max_examples=1000)
@given(st.dictionaries(st.sampled_from(KEYS), VALUES, min_size=1, max_size=2))
def test_any_value_gives_an_experiment_or_a_clear_error(overrides):
    try:
        experiment = load(changed(), overrides)
    except SpdebridgeError as error:
        assert str(error).startswith(("experiment", "--set"))
    else:
        assert read(experiment.to_yaml()).spec == experiment.spec


@settings(max_examples=500)
@given(
    st.integers(0, len(TEXT)),
    st.integers(0, 9),
    st.binary(max_size=4) | st.text(":-,[]{}&*!|'\"#\n\t <?", max_size=4).map(str.encode),
)
def test_any_damage_to_a_file_gives_an_experiment_or_a_clear_error(start, length, noise):
    Path("a.yaml").write_bytes(TEXT.encode()[:start] + noise + TEXT.encode()[start + length :])
    try:
        assert np.diff(load("a.yaml").spec.grid.span) > 0
    except InputError as error:
        assert str(error).startswith("a.yaml")
