"""Likelihoods, covariates, labels and censored cells: what is read, what is stored, and what is refused."""

import re
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy import special, stats
from support import built, changed, problem_of
from tabled import SENSORS, UNPLACED, checked, experiment_of, listed, tabled

from spdebridge_cli import InputError
from spdebridge_cli.discretisation.cautions import cautions_of
from spdebridge_cli.discretisation.links import possible_link_advice

HEAD = "time,x,value,Hours,plot\n"
ROWS = HEAD + "1,0.2,3,2,B\n1,0.6,0,4,A\n2,0.6,4,8,B\n"
EFFORT = {"covariates": {"effort": "Hours"}}
OFFSETS = {"offset": {"prior": "normal(0, tau)", "by": "plot"}, "tau": "halfnormal(1)"}


def keys(likelihood, **more):
    return UNPLACED | {"observation__noise_sd": None, "observation__likelihood": likelihood} | more


def test_a_formula_has_each_rows_covariates_place_time_and_label():
    text = "poisson(effort * exp(u + offset + x * t))"
    problem = built(experiment_of(ROWS, EFFORT, **keys(text, spde__parameters=OFFSETS)).spec)
    unknowns, observation = problem.prior, problem.observation
    assert unknowns.names == ["tau", "offset[A]", "offset[B]"]
    values = unknowns.values(np.array([0.3, 1.0, -2.0]))
    np.testing.assert_allclose(values[1:], [values[0], -2 * values[0]])
    path = np.random.default_rng(0).standard_normal((17, 4))
    found = observation.distribution.log_density(
        observation.values, observation.readings(path), unknowns.by_symbol(values)
    )
    mean = [[2, 4], [1, 8]] * np.exp(observation.of(path) + values[[[2, 1], [0, 2]]] + [[0.2, 0.6], [0.4, 1.2]])
    np.testing.assert_allclose(found, stats.poisson(mean).logpmf([[3, 0], [np.nan, 4]]))


def test_a_wide_table_has_censored_cells_covariates_and_a_label_for_each_sensor():
    gains = {"gain": {"prior": "lognormal(0, 1)", "by": "sensor"}}
    more = keys("normal(gain * u, s)", spde__parameters=gains, observation__operator=SENSORS["observation"]["operator"])
    spec = experiment_of("time,up,s,down\n1,<0.5,2,3\n2,NA,4,≥ 7\n", {"covariates": {"s": "s"}}, **more).spec
    readings = spec.observation.readings
    assert listed(readings.values) == [[0.5, 3], [None, 7]]
    assert readings.censored.tolist() == [[-1, 0], [0, 1]]
    assert listed(readings.covariates["s"]) == [[2, 2], [None, 4]]
    assert built(spec).prior.names == ["gain[up]", "gain[down]"]


def test_a_column_may_give_labels_beside_its_other_role_and_numbers_sort_as_such():
    years = {"a": {"prior": "normal(0, 1)", "by": "Hours"}, "b": {"prior": "normal(0, 1)", "by": "time"}}
    text = ROWS.replace(",2,B", ",10,B")
    unknowns = built(experiment_of(text, **keys("normal(u + a + b, 1)", spde__parameters=years)).spec).prior
    assert unknowns.names == ["a[4]", "a[8]", "a[10]", "b[1]", "b[2]"]
    assert [unknowns.priors[group.start].axis for group in unknowns.groups] == ["Hours", "b_label"]


def test_a_covariate_or_a_label_may_be_missing_where_its_formula_does_not_hold():
    text = "time,x,value,Hours,plot,field\n1,0.2,3,2,B,nests\n1,0.2,-0.4,,,u\n"
    likelihood = {"nests": "poisson(effort * exp(u + offset))", "u": "normal(u, 1)"}
    spec = experiment_of(text, EFFORT | {"field": "field"}, **keys(likelihood, spde__parameters=OFFSETS)).spec
    problem = built(spec)
    assert problem.prior.names == ["tau", "offset[B]"]
    assert [part.family for part in problem.observation.likelihood.parts] == ["poisson", "normal"]


@pytest.mark.parametrize(
    ("row", "likelihood", "message"),
    [
        ("2,0.2,-1,1,A", "poisson(effort * exp(u))", r"data.csv:5: column 'value': -1 is not possible under poisson"),
        ("2,0.2,1.5,1,A", "neg_binomial(effort * exp(u), 2)", r"data.csv:5: column 'value': 1.5 .* a whole number"),
        ("2,0.2,3,2,A", "binomial(effort, inv_logit(u))", r"data.csv:2: .* 3 successes .* 2 trials"),
        ("2,0.2,1,2.5,A", "binomial(2 * effort + 0.5, inv_logit(u))", r"data.csv:2: column 'Hours': the n .* not 4.5"),
        ("2,0.2,1,1,A", "lognormal(u, effort)", r"data.csv:3: column 'value': 0 is not possible .* <0.2"),
        ("2,0.2,1,,A", "poisson(effort * exp(u))", r"data.csv:5: column 'Hours': the covariate is missing"),
        ("2,0.2,1,0,A", "normal(u, effort)", r"data.csv:5: column 'Hours': the sd .* above 0, not 0"),
        ("2,0.2,>3,1,A", "poisson(effort * exp(u))", r"data.csv:5: .* poisson takes no censored values"),
        ("2,0.2,<LOD,1,A", "normal(u, effort)", r"data.csv:5: .* write the limit as a number"),
        ("2,0.2,1,<1,A", "normal(u, effort)", r"data.csv:5: column 'Hours': .* only an observed value can be censored"),
        ("", "poison(effort * u)", r"observation.likelihood: .* did you mean poisson\(mean\)"),
        ("", "normal(u * effort)", r"write normal\(mean, sd\)"),
        ("", "normal(u, effort) + 1", "stands alone"),
        ("", "normal(u * effort, -1)", "must be above 0, not -1"),
        ("", "poisson(effort)", "does not read the field"),
        ("", "poisson(area * u)", "needs a name in observation.values.covariates"),
        ("", "binomial(u, effort)", "must be known"),
        ("", {"u": "poisson(effort * u)"}, "name the column .* observation.values.field"),
        ("2,0.2,1,0,A", "poisson(effort * exp(u))", r"data.csv:5: column 'Hours': with effort = 0, the value 1 is imp"),
    ],
)
def test_a_value_or_a_formula_that_cannot_be_is_refused_with_its_place(row, likelihood, message):
    with pytest.raises(InputError, match=message):
        experiment_of(ROWS + row, EFFORT, **keys(likelihood))


def by(**more):
    return {"spde__parameters": {"offset": OFFSETS["offset"] | {"prior": "normal(0, 1)"} | more}}


@pytest.mark.parametrize(
    ("command", "overrides", "message"),
    [
        ("bridge", {"observation__noise_sd": 1}, "noise_sd: cannot stand beside `likelihood`"),
        ("bridge", {"observation__values__sd": "Hours"}, "write `covariates: {sd: Hours}`"),
        ("bridge", {"observation__values__covariates": {"u": "Hours"}}, "name is taken"),
        ("bridge", by(), "has `by`, but observation.likelihood does not use it"),
        ("bridge", by(prior="3"), "`by` needs a prior"),
        ("bridge", by(prior="normal(0"), "put quotes around the prior"),
        ("bridge", by(each=1), "needs just `prior`"),
        ("bridge", {"spde__parameters": {"a": {"prior": "normal(0, 1)"}}}, "write the prior by itself"),
        ("bridge", by(by="plots") | {"observation__likelihood": "normal(u + offset, 1)"}, "did you mean `by: plot`"),
        ("bridge", by() | {"observation__likelihood": "normal(u, offset)"}, "the prior of offset allows other values"),
        (
            "bridge",
            by() | {"observation__likelihood": "normal(u + offset, 1)", "spde__reaction": "offset"},
            "only in obs",
        ),
        ("bridge", {"sampler__guiding": "continuous"}, "`guiding: continuous` cannot take a likelihood"),
        (
            "bridge",
            {"observation__likelihood": "poisson(u - 50)", "spde__noise__sigma": 0},
            "use a link: .* exp\\(u\\)",
        ),
        ("cpm", {}, "`cpm` cannot take a likelihood"),
        ("reject-sample", {}, "`reject-sample` cannot take a likelihood"),
    ],
)
def test_keys_that_do_not_go_with_a_likelihood(cli, command, overrides, message):
    Path("e.yaml").write_text(yaml.safe_dump(tabled(ROWS, **keys("poisson(exp(u))") | overrides)))
    code, _, err = cli(command, "e.yaml", "--workers", 1)
    assert code and re.search(message, " ".join(err.split())), err


def test_a_censored_cell_needs_noise():
    with pytest.raises(InputError, match="noise_sd: is 0, but the table has censored cells"):
        experiment_of(ROWS + "2,0.2,<1,1,A", **keys(None))


def test_listed_values_are_checked_too():
    with pytest.raises(InputError, match=r"value 2 at time 4: 0.5 is not possible under poisson"):
        checked(
            changed(
                SENSORS,
                observation__noise_sd=None,
                observation__likelihood="poisson(exp(u))",
                observation__values=[1, 0.5],
            )
        )


def test_check_advises_a_link_only_where_paths_leave_the_range(cli):
    for start, is_advised in [(0.2, True), (50, False)]:
        Path("e.yaml").write_text(yaml.safe_dump(tabled(ROWS, **keys("poisson(u)", spde__initial=start))))
        code, out, err = cli("check", "e.yaml")
        assert (code, "use a link" in " ".join((out + err).split())) == (0, is_advised)


def test_the_new_functions_yield_to_older_names():
    mine = {"spde__parameters": {"inv_logit": 2}, "spde__tables": {"softplus": {"x": [0, 9], "value": [1, 1]}}}
    assert problem_of(spde__initial="inv_logit * softplus(x)", **mine).model.x0 == pytest.approx(
        problem_of(spde__initial=2).model.x0
    )
    level = special.expit(0.3) * np.log1p(np.exp(-2))
    assert problem_of(spde__initial="inv_logit(0.3) * softplus(-2)").model.x0 == pytest.approx(
        problem_of(spde__initial=level.item()).model.x0
    )


@pytest.mark.parametrize(
    ("row", "mean"), [("2,0.2,0,0,A", "effort * exp(u)"), ("2,0.2,1,0,A", "effort * exp(u) + 0.1")]
)
def test_no_effort_is_fine_where_the_value_stays_possible(row, mean):
    assert experiment_of(ROWS + row, EFFORT, **keys(f"poisson({mean})")).spec.observation.readings.values.size


@pytest.mark.parametrize(("unit", "factor"), [(1, 100), (1000, 100_000), (0.001, 0.1)])
def test_the_advised_link_suits_the_size_of_the_data(unit, factor):
    """The least field that they show is 4.5 / 8, over the unit."""
    problem = built(experiment_of(ROWS, EFFORT, **keys(f"poisson({unit} * effort * u)")).spec)
    assert f"softplus({factor} * u) / {factor} " in possible_link_advice(problem.observation, {})


def test_labels_are_in_counting_order_and_lookalikes_draw_a_warning():
    text = HEAD + "1,0.2,3,2,T10\n1,0.6,0,4,T2\n2,0.6,4,8,t 2\n"
    spec = experiment_of(text, **keys("normal(u + offset, 1)", spde__parameters=OFFSETS)).spec
    discrete = built(spec)
    assert discrete.prior.groups[0].labels == ("T2", "T10", "t 2")
    (caution,) = cautions_of(discrete)
    assert "'T2' and 't 2' count as two labels" in str(caution)


@pytest.mark.parametrize(
    ("text", "more"),
    [
        ("neg_binomial_2(effort * exp(u), 3)", {}),
        ("neg_binomial(effort * exp(u), neg_binomial_2)", {"spde__parameters": {"neg_binomial_2": 3}}),
        ("neg_binomial_2(effort * exp(u), neg_binomial_2)", {"spde__parameters": {"neg_binomial_2": 3}}),
        (
            "neg_binomial_2(effort * exp(u), neg_binomial_2(t))",
            {"spde__tables": {"neg_binomial_2": {"file": "phi.csv"}}},
        ),
    ],
)
def test_stans_name_for_the_negative_binomial_is_accepted_and_stays_free_for_other_uses(text, more):
    Path("phi.csv").write_text("time,value\n0,3\n9,3\n")
    observation = built(experiment_of(ROWS, EFFORT, **keys(text, **more)).spec).observation
    found = observation.distribution.log_density(observation.values, observation.readings(np.zeros((17, 4))), {})
    np.testing.assert_allclose(
        found, stats.nbinom(3, 3 / (3 + np.array([[2, 4], [1, 8]]))).logpmf([[3, 0], [np.nan, 4]])
    )


@pytest.mark.parametrize("likelihood", ["gamma(2, effort * exp(-u))", "lognormal(u, effort)"])
def test_nobody_is_told_to_drop_a_true_zero(likelihood):
    with pytest.raises(InputError, match=r"0 is not possible .* keep it.* true zero") as refusal:
        experiment_of(ROWS, EFFORT, **keys(likelihood))
    assert "NA" not in str(refusal.value)
