import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spdebridge_cli.config.formulas.parser import parse
from spdebridge_cli.config.formulas.spelling import FormulaError
from spdebridge_cli.engine.formulas.derivative import slope
from spdebridge_cli.engine.formulas.expression import evaluate
from spdebridge_cli.engine.formulas.operations import FUNCTIONS

PARAMETERS = {"lambda": 2.0, "gamma": 3.0, "beta": 5.0, "E": 7.0, "η": 11.0}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-u^2", -4),
        ("u**-1", 0.5),
        ("2^u^3", 256),
        ("8 / u / u - 1 - 1", 0),
        ("u³ − 2×u⁻¹", 7),
        ("lambda * gamma + beta * E + η", 52),
        ("1_000 + 010 + 1e-1 + .5", 1010.6),
        ("e⁻ᵘ + 2ᵘ⁺¹", math.exp(-2) + 8),
        ("u⁽¹⁺²⁾ * log₂(𝑢)", 8),
        ("（u＋１）", 3),
        ("0.1 + 0.2 <= 0.3 and floor(0.3 / 0.1) == 3 and not sin(pi) > 0", 1),
        ("2 * π - ln(e)", 2 * math.pi - 1),
        ("1 < u <= 2 and not u == 3", 1),
        ("u > 3 or u != 2", 0),
        ("1 if u < 0 else 2 if u < 1 else 3", 3),
        ("piecewise(u < 0, 1, u < 3, 2, 3)", 2),
        ("where(u > 0, u, sqrt(-u))", 2),
        ("max(1, u, 0) + min(u, -1) + abs(-u) + ceil(u / 3) + heaviside(u)", 5),
    ],
)
def test_meaning(text, value):
    assert evaluate(parse(text, ["u"], PARAMETERS), u=2.0) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("2u", "2*u"),
        ("u(1 - u)", "u*("),
        ("0,5 * u", "decimals with a point"),
        ("gama * u", "did you mean 'gamma'"),
        ("sine(u)", "did you mean 'sin'"),
        ("sin u", "is a function"),
        ("sin(u, u)", "takes 1"),
        ("(u", "')' should be"),
        ("9^9^9", "too large"),
        ("u + 1/0", "undefined"),
        ("(" * 99 + "u" + ")" * 99, "limit of 30"),
        ("u+" * 400 + "u", "limit of 2000"),
        ("(0 < " * 25 + "u" + " < 1)" * 25, "limit on a formula's size"),
        ("__import__('os').system('true')", "unknown function"),
        ("e⁻²ᵘ", "operator is missing"),
        ("1½ * u", "no safe plain form"),
        ("2₁ * u", "no safe plain form"),
        ("u₋₁", "no safe plain form"),
        ("2① + u", "no safe plain form"),
        ("u_xx", "second derivatives"),
        ("normal(0, 1) * u", "a prior stands alone"),
        ("u.real", "found '.'"),
    ],
)
def test_refusals_give_a_hint(text, hint):
    with pytest.raises(FormulaError) as error:
        parse(text, ["u"], PARAMETERS)
    assert hint in str(error.value)


PIECES = [*"u()+-*/^,<>=.e³ _0129", "**", "sin", "where", "max", " if ", " else ", " and ", " not ", "1e308", "π"]


@settings(max_examples=1000)
@given(st.text() | st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_text_gives_a_formula_or_a_clear_error(text):
    try:
        expression = parse(text, ["u"])
    except FormulaError as error:
        assert str(error).startswith("in ")
    else:
        assert evaluate(slope(expression), u=np.ones(3)).shape == evaluate(expression, u=np.ones(3)).shape == (3,)


FORMULAS = st.recursive(
    st.sampled_from(["u", "u", "x", "0.7", "2"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*/^"), inner)
        | st.builds("{}({})".format, st.sampled_from(list(FUNCTIONS)), inner)
        | st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner)
        | st.builds("where(u < 0.6, {}, {})".format, inner, inner)
    ),
    max_leaves=6,
)


@settings(max_examples=300)
@given(FORMULAS)
def test_slopes_match_finite_differences(text):
    try:
        expression = parse(f"u + {text}", ["u", "x"])
    except FormulaError:
        return  # an undefined constant
    u = np.array([0.31, 0.83, -0.47])
    with np.errstate(all="ignore"):
        coarse, fine = (
            np.diff([evaluate(expression, u=u + d, x=0.4) for d in (-h, h)], axis=0)[0] / (2 * h) for h in (1e-5, 1e-6)
        )
        exact = evaluate(slope(expression), u=u, x=0.4)
        smooth = (np.abs(coarse - fine) < 1e-6) & (np.abs(evaluate(expression, u=u, x=0.4)) < 1e3)
    np.testing.assert_allclose(exact[smooth], fine[smooth], rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    "term", ["sqrt(max(u, 0))", "sqrt(u * (u > 0))", "sqrt(u + abs(u))", "max(u, 0)^0.3 * u", "asin(min(1, 3 + u))"]
)
def test_a_term_that_is_flat_does_not_spoil_the_slope_of_the_rest(term):
    u = np.array([-0.5, -1.5])
    np.testing.assert_allclose(evaluate(slope(parse(f"u - u^3 + 0.1 * {term}", ["u"])), u=u), 1 - 3 * u**2)


def test_a_formula_as_long_as_allowed_can_be_differentiated_and_sent_to_a_worker():
    expression = parse("+".join(["u*u"] * 124), ["u"])
    assert evaluate(pickle.loads(pickle.dumps(slope(expression))), u=0.5) == 124
