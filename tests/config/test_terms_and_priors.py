"""Mistakes with priors, tables, ends and fields; and that what is right can be stored, layered and run again."""

from pathlib import Path

import jsonschema
import numpy as np
import pytest
import yaml
from support import assert_same_arrays, built, changed, sample

from spdebridge_cli import InputError, load
from spdebridge_cli.config.experiment import load_experiment
from spdebridge_cli.config.specs.schema import json_schema

ONE = """
seed: 1
spde:
  parameters:
    a: uniform(0.1, 0.4)
  tables: {f: {time: [0, 0.5, 1], value: [0, 1, 3]}, g: {x: [0, 2], value: [1, 2]}}
  domain: {length: 2, boundary: neumann}
  diffusivity: 0.1
  reaction: -a * u
  noise: {kind: white, sigma: 0.3}
grid: {modes: 4, points: 9, horizon: 1, steps: 8}
observation: {operator: {kind: points, at: [0.3, 1.2]}, noise_sd: 0.1}
"""
TWO = """
seed: 1
spde:
  parameters:
    spread: halfnormal(0.5)
    λ: normal(1, spread)
    rate: λ / 2
  tables: {top: {time: [-1, 2], value: [0, 1]}}
  domain:
    origin: -1
    length: 2
    boundary: {left: {value: {u: top(t - 0.5) * λ}}, right: {inflow: {v: u - v}}}
  fields:
    u:
      diffusivity: 0.1 + 0.01 * v^2
      flux: rate * u / 9
      reaction: -v_x / 9
      noise: {kind: matern, sigma0: 1, rho: 1 + spread, nu: 1}
      initial: {modes: [λ, 0.5]}
      initial_noise: {kind: white, sigma: spread}
    v: {damping: rate, coupling: {kernel: exp(-r * spread)}, initial: exp(-(x - rate)^2)}
grid: {modes: 4, points: 9, horizon: 1, steps: 8}
observation:
  operator: {kind: points, field: v, at: [-0.3, 1]}
  times: [0, 1]
  noise_sd: [0.1, 0.1 + spread]
  truth: {λ: 1.2}
sampler: {chains: 1, bridge: {warmup: 5, draws: 5}}
"""
PRIOR, END = "spde.parameters.a", "spde.domain.boundary"
HELD = f"{END}={{left: {{value: 1}}, right: neumann}}"


def loaded(text, *assignments):
    Path("model.yaml").write_text(text, encoding="utf-8")
    return load_experiment("model.yaml", assignments)


def refusal(cli, text, *assignments, command="check"):
    Path("model.yaml").write_text(text, encoding="utf-8")
    outcome = cli(command, "model.yaml", *(part for each in assignments for part in ("--set", each)))
    assert outcome.code == 2
    assert "model.yaml" in outcome.err
    return " ".join(outcome.err.split())


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        ("normal(0)", "has 1 argument(s); write normal(mean, sd)"),
        ("halfnormal(0,5)", "with decimal points"),
        ("normal(0, -1)", "the sd in normal(mean, sd) must be above 0"),
        ("loguniform(0, 1)", "must be above 0"),
        ("uniform(2, 1)", "needs a below b"),
        ("log_normal(0, 1)", "did you mean lognormal("),
        ("dlnorm(0, 1)", "did you mean lognormal("),
        ("cauchy(0, 1)", "the priors are normal("),
        ("lognormal(1000, 1)", "too large"),
        ("2 * normal(0, 1)", "a prior stands alone"),
        ("normal(mean=0, sd=1)", "is written as normal(mean, sd)"),
        ("~ half-normal(1)", "is written as halfnormal(sd)"),
        ("{prior: gamma, shape: 1}", "is written as gamma(shape, rate)"),
        ("gamma(b, 1)", "a shape in gamma(shape, rate) cannot be unknown"),
        ("normal(0, b)", "the prior of b allows the sd in normal(mean, sd) to be negative"),
    ],
)
def test_a_bad_prior(cli, prior, words):
    message = refusal(cli, ONE, f"{PRIOR}={prior}", "spde.parameters.b=normal(1, 1)")
    assert f"{PRIOR}: " in message
    assert words in message


@pytest.mark.parametrize(
    "mapping",
    [
        "{a: normal(0, 1)}",
        "{a: lognormal(log(2), 0.5), b: 1}",
        "{a: normal(0, 1), b: uniform(0, 1)}",
        "{a: normal(0, sqrt(b)), b: 2}",
    ],
)
def test_a_prior_that_is_split_at_its_comma(cli, mapping):
    message = refusal(cli, ONE, f"spde.parameters={mapping}")
    assert "inside { } a comma ends the value" in message
    assert "duplicate" not in message


@pytest.mark.parametrize(
    "assignment",
    [
        "spde.domain.length=2 + a",
        "spde.domain.origin=a",
        "spde.tables.f.value=[a, 1, 2]",
        "grid.horizon=1 + a",
        "grid.steps=a",
        "observation.times=[a]",
        "observation.values=[a, 1]",
        "observation.operator.at=[a]",
        "observation.operator={kind: averages, weights: [a * x]}",
        "sampler.bridge.centring=a",
    ],
)
def test_an_unknown_where_none_may_stand(cli, assignment):
    message = refusal(cli, ONE, assignment)
    assert assignment.partition("=")[0] in message
    cure = f"an unknown cannot stand here; give a number, or fix it with --set {PRIOR}=VALUE"
    assert ("a rescaling serves" if assignment.startswith(("spde.domain.length", "grid.horizon")) else cure) in message


@pytest.mark.parametrize("prior", ["normal(1, 0.01)", "uniform(-0.001, 5)"])
@pytest.mark.parametrize(
    "assignment",
    [
        "spde.noise.sigma=a",
        "spde.noise={kind: matern, sigma0: 1, rho: a, nu: 1}",
        "spde.initial_noise={kind: spectrum, variance: a / j}",
        "observation.noise_sd=[0.1, 2 * a]",
    ],
)
def test_a_prior_that_allows_a_negative_variance(cli, prior, assignment):
    assert "the prior of a allows" in refusal(cli, ONE, f"{PRIOR}={prior}", assignment)


def test_a_variance_that_is_0_only_at_the_median_can_be_observed_exactly(cli):
    Path("model.yaml").write_text(ONE.replace("uniform(0.1, 0.4)", "normal(0, 1)").replace("sigma: 0.3", "sigma: a^2"))
    assert cli("check", "model.yaml", "--set", "observation.noise_sd=0").code == 0


@pytest.mark.parametrize(
    ("command", "assignment"),
    [
        *((command, "observation.noise_sd=0") for command in ("guide", "cpm", "reject-sample")),
        ("bridge", "sampler.bridge.method=pcn"),
        ("bridge", "sampler.guiding=continuous"),
    ],
)
def test_what_cannot_take_unknowns_says_how_to_fix_them(cli, command, assignment):
    assert f"cannot take unknowns; fix them with --set {PRIOR}=VALUE" in refusal(cli, ONE, assignment, command=command)
    short = ["bridge.warmup=1", "bridge.draws=1", "cpm={warmup: 1, draws: 1}", "reject.draws=9", "guide.draws=9"]
    settings = [assignment, f"{PRIOR}=0.2", *(f"sampler.{each}" for each in short)]
    assert cli(command, "model.yaml", *(part for each in settings for part in ("--set", each))).code == 0


@pytest.mark.parametrize(
    ("assignments", "words"),
    [
        (["observation.truth={a: 0.5}"], "lies outside its prior"),
        (["spde.parameters.b=2 * a", "observation.truth={b: 1}"], "is not used, since b has no prior"),
        (
            ["observation.values=[0, 1]", "observation.truth={a: 0.2}"],
            "is not used, since the values are not simulated",
        ),
    ],
)
def test_a_truth_that_cannot_be_meant_draws_a_warning(assignments, words):
    (warning,) = loaded(ONE, *assignments).warnings()
    assert words in warning


def test_an_unknown_that_nothing_uses_draws_a_warning(cli):
    def warnings(text, *assignments):
        Path("model.yaml").write_text(text, encoding="utf-8")
        return cli("check", "model.yaml", *(part for each in assignments for part in ("--set", each))).err

    assert "does not use it" not in warnings(TWO)
    assert "does not use it" not in warnings(ONE, "spde.reaction=0", "observation.noise_sd=a")
    assert f"{PRIOR}: has a prior, but the model does not use it" in warnings(ONE, "spde.reaction=0")


def test_check_says_what_holds_at_the_boundary(cli):
    loaded(TWO)
    shown = " ".join(cli("check", "model.yaml").out.split())
    assert "left end held at top(t - 0.5) * λ for u, and else 0 right end an inflow of u - v for v" in shown
    loaded(ONE)
    assert "boundary held at 0" in " ".join(cli("check", "model.yaml", "--set", f"{END}=null").out.split())


def test_a_truth_is_used_and_the_rest_is_drawn():
    experiment = loaded(ONE, "spde.parameters.b=normal(a, 1e-3)", "observation.truth={a: 0.4}")
    assert not experiment.warnings()
    assert built(experiment.spec).truth.unknowns == pytest.approx([0.4, 0.4], abs=0.005)


@pytest.mark.parametrize(
    ("assignment", "reading"),
    [
        ("spde.reaction=f(t + 0.2)", "f(1.075)"),
        ("spde.reaction=f(3)", "f(3)"),
        ("spde.reaction=f(t - a)", "narrow the prior of a"),
        ("spde.reaction=f(g(x))", "f(1.94"),
        ("spde.reaction=where(u > 2, f(t - 0.2), 0)", "f(-0.2)"),
        ("spde.reaction=sqrt(u - 2) * f(t - 0.2)", "f(-0.2)"),
        ("spde.flux=u * g(x + 1)", "g(2.99"),
        ("spde.diffusivity=f(2 * t)", "f(1.75)"),
        ("spde.initial=g(2 * x)", "g(4)"),
        ("spde.coupling.kernel=f(r)", "f(1.77"),
        ("spde.noise={kind: spectrum, variance: f(omega)}", "f(4.71"),
        ("observation.operator={kind: averages, weights: [f(x)]}", "f(2)"),
        (f"{END}={{left: {{value: f(t + 0.1)}}, right: neumann}}", "f(1.1)"),
        (f"{END}={{left: {{inflow: f(t + 0.5)}}, right: neumann}}", "f(1.375)"),
    ],
)
def test_a_table_that_is_read_beyond_its_rows(cli, assignment, reading):
    message = refusal(cli, ONE, assignment)
    assert assignment.partition("=")[0] in message
    assert reading in message
    assert "but that table runs from 0 to" in message


@pytest.mark.parametrize("reaction", ["where(t > a, f(t - a), 0)", "f(max(t - a, 0))"])
def test_a_reading_that_is_ruled_out_is_fine(reaction):
    truth = built(loaded(ONE, f"spde.reaction={reaction}", "spde.noise.sigma=0").spec).truth
    lagged = np.interp(np.arange(8) / 8 - truth.unknowns, [0, 0.5, 1], [0, 1, 3])
    assert truth.path[-1, 0] / np.sqrt(2) == pytest.approx(lagged.mean(), rel=0.005)  # a switch splits its step


@pytest.mark.parametrize(
    ("text", "assignments", "words"),
    [
        (ONE, ["observation.truth={A: 1}"], "truth.A: is not in spde.parameters; did you mean 'a'?"),
        (ONE, ["spde.parameters.time=normal(0, 1)"], "give this unknown another name"),
        (ONE, ["spde.noise.sigma=halfnormal(1)"], "a prior stands alone"),
        (ONE, ["spde.advection=1"], "`flux: c * u`"),
        (ONE, ["spde.flux=[u, u]"], "needs one formula on an interval"),
        (ONE, ["spde.reaction=u_xx"], "second derivatives come from"),
        (ONE, ["spde.diffusivity=x - 1"], "is negative in places"),
        (ONE, ["spde.diffusivity=u", "spde.initial=x - 1"], "is negative in places"),
        (ONE, ["spde.damping=f(0.3)"], "cannot read the table f"),
        (ONE, ["spde.tables.sin={x: [0, 1], value: [1, 2]}"], "this name is taken"),
        (ONE, ["spde.tables.T₀={x: [0, 1], value: [1, 2]}"], "would read this name as 'T0'"),
        (ONE, [f"{END}=robin"], "{inflow: h * (outside - u)}"),
        (ONE, [f"{END}=sticky"], "{inflow: 2 * (1 - u)}"),
        (ONE, [f"{END}={{left: 1, right: neumann}}"], "{value: FORMULA}"),
        (ONE, [f"{END}={{left: {{value: 1}}}}"], "right: is required"),
        (ONE, [f"{END}={{left: {{value: 1, inflow: 1}}, right: neumann}}"], "give either"),
        (ONE, [HELD, f"{END}.left.value=u"], "unknown name 'u'"),
        (ONE, [HELD, f"{END}.left.value=1 / t"], "infinite or undefined at some grid time"),
        (ONE, [HELD, "spde.decay=j^2"], "write it in omega"),
        (ONE, [HELD, "spde.decay=1 / omega"], "at omega = 0"),
        (ONE, [HELD, "observation={operator: {kind: points, at: [0]}}"], "cannot be observed exactly"),
        (ONE, [HELD, "spde.domain.length=[1, 2]", "grid={modes: [2, 2], horizon: 1, dt: 1}"], "need an interval"),
        (TWO, ["spde.diffusivity=1"], "move it under spde.fields.u"),
        (TWO, ["spde.fields.x={}"], "this name is taken"),
        (TWO, ["spde.fields.u_x={}"], "this name is taken"),
        (TWO, ["spde.fields.v.reaction=w"], "unknown name 'w'"),
        (TWO, ["spde.fields.v.boundary=neumann"], "it belongs under `spde.domain`"),
        (TWO, ["spde.fields.v.advection=1"], "`flux: c * u`"),
        (TWO, [f"{END}.left.value.w=1"], "value.w: is not a field"),
        (TWO, ["observation.operator.field=null"], "needs `field`"),
        (TWO, ["observation.operator.field=w"], "'w' is not a field"),
    ],
    ids=lambda value: "" if value in (ONE, TWO) else None,
)
def test_other_mistakes(cli, text, assignments, words):
    assert words in refusal(cli, text, *assignments)


def test_the_schema_takes_every_key_and_the_stored_experiment_runs_again():
    first = sample("bridge", yaml.safe_load(TWO))
    for text in (ONE, TWO, first.attrs["config"]):
        jsonschema.validate(yaml.safe_load(text), json_schema())
    assert_same_arrays(first.path, sample("bridge", yaml.safe_load(first.attrs["config"])).path)


def test_layers_merge_fields_and_ends():
    Path("base.yaml").write_text(TWO, encoding="utf-8")
    layer = "extends: base.yaml\nspde:\n  fields: {v: {decay: omega}, w: {damping: 2}}\n  domain: {boundary: %s}"
    spde = loaded(layer % "{left: {value: {v: 3}}, right: {value: 1}}", "spde.fields.u.flux=null").spec.spde
    assert (spde.fields["v"].damping, spde.fields["v"].decay, spde.fields["w"].damping) == (None, "omega", 2)
    assert (spde.fields["u"].flux, spde.fields["u"].reaction) == (None, "-v_x / 9")
    assert spde.domain.boundary.left.value == {"u": "top(t - 0.5) * λ", "v": "3"}
    assert spde.domain.boundary.right.model_dump() == {"value": "1"}
    assert loaded(TWO, f"{END}.left.inflow=2").spec.spde.domain.kind == "neumann"


@pytest.mark.parametrize(
    ("name", "terms"),
    [
        *((name, {"diffusivity": "{}", "damping": "2 * {}", "reaction": 0, "initial": 1}) for name in ("t", "x", "u")),
        ("u", {"coupling": {"kernel": "{}"}, "reaction": 0}),
        *((name, {"reaction": "{} * (u - 1)"}) for name in ("u_x", "y", "beta", "gamma", "normal")),
    ],
)
def test_a_parameter_keeps_a_name_that_has_gained_another_meaning(name, terms):
    def path(name):
        own = yaml.safe_load(yaml.safe_dump(terms).replace("{}", name))
        stored = load(changed(spde=changed()["spde"] | own | {"parameters": {name: 0.3, "twice": f"{name} * (1 + 1)"}}))
        return sample("forward", yaml.safe_load(stored.to_yaml()), sampler__forward__draws=1)["paths/modes"]

    np.testing.assert_array_equal(path(name), path("plain"))


def test_a_known_spectrum_with_a_negative_variance_is_refused():
    with pytest.raises(InputError, match="the variance of mode 3 is negative"):
        sample("forward", spde__noise={"kind": "spectrum", "variance": "2.5 - j"})
