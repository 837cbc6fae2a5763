import numpy as np
import pytest

from spdebridge_cli.config.formulas.parser import parse
from spdebridge_cli.engine.bases.fourier import fourier_basis
from spdebridge_cli.engine.bases.trigonometric import Axis
from spdebridge_cli.engine.formulas.expression import evaluate
from spdebridge_cli.engine.formulas.operations import FUNCTIONS
from spdebridge_cli.engine.integrals.bounds import RULES, Bounds, bounds, tabulated

FORMULAS = [
    *(f"{name}(x)" for name in FUNCTIONS),
    *(f"x {sign} y" for sign in ("+", "-", "*", "/", "^", "<", "<=", ">", ">=")),
    *(f"x^{power}" for power in (0, 1, 2, 3, 0.5, -1, -2, -3, -1.5, 101)),
    "x * x",
    "x * (1 - x) - (x + y)^2 / 3 + y * sin(x) * (2 - sin(x))",
    "1 / x - (1 / x)^2",
    "2^x",
    "x^floor(y)",
    "min(x, y)",
    "max(x, y)",
    "floor(x) == floor(y)",
    "where(floor(x), y, -x)",
    "x < 1 and not y < 0 or x > 3",
    "1 / (1 + exp(300 * x))",
    "(x > 0) * exp(-1 / x)",
]


@pytest.mark.parametrize("text", FORMULAS)
def test_bounds_hold_every_value(text):
    rng = np.random.default_rng(0)
    low = np.round(rng.normal(0, 3, (2, 500)), 1)
    high = low + 10 ** rng.uniform(-3, 1.3, low.shape)
    expression = parse(text, "xy")
    found = bounds(expression, {"x": Bounds(low[0], high[0]), "y": Bounds(low[1], high[1])})
    x, y = low[:, None] + (high - low)[:, None] * rng.uniform(size=(2, 100, 500))
    values = evaluate(expression, x=x, y=y)
    slack = 1e-12 * np.abs(np.nan_to_num(values))
    defined = np.isfinite(values)
    assert defined.sum() > 5000
    assert ((found.low - slack <= values) & (values <= found.high + slack))[defined].all()
    assert (np.isfinite(found.low) & np.isfinite(found.high)).mean() > 0.4


@pytest.mark.parametrize(
    ("text", "switching", "narrow"),
    [
        ("sin(3 * x) + exp(-x^2) / (1 + x)", False, False),
        ("0.3 < x < 0.30001", True, False),
        ("1000 * x + 1e-9 * exp(-((x - 0.3) / 1e-5)^2)", False, True),
        ("where(x < 2, x, exp(-((x - 0.3) / 1e-5)^2))", False, False),
        ("(x > 2) * abs(x - 0.3)", False, False),
    ],
)
def test_only_what_reaches_the_value_is_flagged(text, switching, narrow):
    found = bounds(parse(text, "x"), {"x": Bounds(np.zeros(1), np.ones(1))})
    assert (bool(found.switching), bool(found.narrow)) == (switching, narrow)


def test_an_operation_without_a_rule_is_integrated_but_not_vouched_for(monkeypatch):
    monkeypatch.delitem(RULES, "sinh")
    found = fourier_basis([Axis("neumann", 1, 1, 1)]).project(parse("sinh(x)", "x"))
    assert found.modes[0] == pytest.approx(np.cosh(1) - 1, abs=1e-12)
    assert not found.accurate


def test_a_table_is_bounded_and_switches_at_its_knots():
    knots, values = np.array([0, 1, 1.001, 1.002, 3]), np.array([0, 1, 9, 1, 2])
    found = tabulated(Bounds(np.array([0.25, 0.5]), np.array([0.75, 2.5])), knots, values)
    np.testing.assert_array_equal([found.low, found.high, found.switching > 0], [[0.25, 0], [0.75, 9], [False, True]])


def test_the_longest_sum_that_a_file_may_hold():
    found = bounds(parse("x" + " + x - x" * 124, "x"), {"x": Bounds(np.zeros(1), np.ones(1))})
    np.testing.assert_allclose([found.low, found.high], [[0], [1]], atol=1e-12)
