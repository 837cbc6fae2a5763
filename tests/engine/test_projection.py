"""Projections against closed forms. Mode k of the unit interval with Neumann ends is sqrt(2) cos(k pi x)."""

import numpy as np
import pytest
from scipy.special import j1

from spdebridge_cli.config.formulas.parser import parse
from spdebridge_cli.engine.bases.fourier import fourier_basis
from spdebridge_cli.engine.bases.trigonometric import Axis
from spdebridge_cli.engine.formulas.expression import evaluate

AXIS = Axis("neumann", 1, 7, 7)
LINE, SQUARE = fourier_basis((AXIS,)), fourier_basis((AXIS, AXIS))
K = np.pi * np.arange(7)
RADIAL = np.hypot.outer(K, K)
PLACES = [0.5, 0.25 + 3e-6, *np.random.default_rng(0).uniform(0.1, 0.9, 2).tolist()]


def at(x):
    return np.where(K > 0, np.sqrt(2), 1) * np.cos(K * x)


def box(x, w):
    return at(x) * np.sinc(K * w / (2 * np.pi))


def bell(x, w):
    return at(x) * np.exp(-((K * w) ** 2) / 4)


def disc(x, y, radius):
    z = np.maximum(RADIAL * radius, 1e-30)
    return np.outer(at(x), at(y)) * 2 * j1(z) / z


ONE = box(0.5, 1)
# Each has mass 1, its centre at c and the width w.
SPIKES = {
    "(abs(x - c) < w / 2) / w": box,
    "where(c - w / 2 <= x <= c + w / 2, 1 / w, 0)": box,
    "(heaviside(x - c + w / 2) - heaviside(x - c - w / 2)) / w": box,
    "(floor((x - c) / w + 0.5) == 0) / w": box,
    "max(0, 1 - abs(x - c) / w) / w": lambda c, w: at(c) * np.sinc(K * w / (2 * np.pi)) ** 2,
    "exp(-((x - c) / w)^2) / (w * sqrt(pi))": bell,
    "e^(-(x - c) * (x - c) / w^2) / (w * sqrt(pi))": bell,
    "exp(-abs(x - c) / w) / (2 * w)": lambda c, w: at(c) / (1 + (K * w) ** 2),
    "sech((x - c) / w) / (pi * w)": lambda c, w: at(c) / np.cosh(np.pi * K * w / 2),
    "(erf((x - c) / w + 1) - erf((x - c) / w - 1)) / (4 * w)": lambda c, w: bell(c, w) * np.sinc(K * w / np.pi),
}


def assert_projects(text, basis, exact, within=1e-10, **parameters):
    found = basis.project(parse(text, "xy", parameters))
    np.testing.assert_allclose(found.modes, exact.ravel()[basis.order], rtol=0, atol=within)
    assert found.accurate


@pytest.mark.parametrize("text", SPIKES)
def test_a_spike_is_found_anywhere_alone_or_on_a_background(text):
    for c in PLACES:
        for w in (2e-3, 1e-5):
            exact = SPIKES[text](c, w)
            assert_projects(text, LINE, exact, c=c, w=w)
            background = 3 * (np.pi == K) / np.sqrt(2)
            assert_projects(f"3 * cos(pi * x) + 1e-7 * ({text})", LINE, background + 1e-7 * exact, c=c, w=w)


def test_many_spikes_and_one_beside_a_jump():
    comb = sum(box(c, 1e-5) for c in (np.arange(200) + 0.5) / 200) / 200
    assert_projects("(abs(200 * x - floor(200 * x) - 0.5) < 1e-3) / 2e-3", LINE, comb)
    assert_projects(
        "(x < 0.3) + exp(-((x - 0.3002) / 1e-5)^2) / (1e-5 * sqrt(pi))", LINE, 0.3 * box(0.15, 0.3) + bell(0.3002, 1e-5)
    )


def test_kinks_that_fall_exactly_where_boxes_are_split():
    text, c, w = "max(0, 1 - abs(x - c) / w) / w", 0.5 + 2**-7, 2**-17
    assert_projects(text, LINE, SPIKES[text](c, w), c=c, w=w)
    found = SQUARE.project(parse("abs(x - y)", "xy"))
    assert (found.modes[0], found.accurate) == (pytest.approx(1 / 3, abs=1e-12), True)


def test_a_logarithmic_pole_inside_is_integrated():
    found = LINE.project(parse("log(abs(x - 0.3))", "x"))
    assert (found.modes[0], found.accurate) == (
        pytest.approx(0.3 * np.log(0.3) + 0.7 * np.log(0.7) - 1, abs=1e-10),
        True,
    )


def test_a_box_at_an_end_and_on_a_shifted_interval():
    assert_projects("(x < 1e-12) * 1e12", LINE, at(0))
    shifted = fourier_basis((Axis("neumann", 1, 7, 7, origin=-3.5),))
    assert_projects("(abs(x + 3.2) < 5e-5) * 1e4", shifted, box(0.3, 1e-4))


BELL = "exp(-((x - {})^2 + (y - {})^2) / w^2) / (pi * w^2)"
SHAPES = {
    "(abs(x - a) < w / 2 and abs(y - b) < w / 2) / w^2": lambda a, b, w: np.outer(box(a, w), box(b, w)),
    "(max(abs(x - a), abs(y - b)) < w / 2) / w^2": lambda a, b, w: np.outer(box(a, w), box(b, w)),
    "(abs(x - a) < w / 2) / w": lambda a, b, w: np.outer(box(a, w), ONE),
    "(abs(y - b) < w / 2) / w": lambda a, b, w: np.outer(ONE, box(b, w)),
    f"1 + {BELL.format('a', 'b')} - {BELL.format(0.7, 0.2)}": lambda a, b, w: (
        np.outer(ONE, ONE) + np.outer(bell(a, w), bell(b, w)) - np.outer(bell(0.7, w), bell(0.2, w))
    ),
    "((x - a)^2 + (y - b)^2 < w^2) / (pi * w^2)": disc,
}


@pytest.mark.parametrize("text", SHAPES)
@pytest.mark.parametrize(("a", "b", "w"), [(0.5, 0.5, 0.01), (0.3137, 0.7719, 1e-5)])
def test_a_small_shape_on_a_rectangle(text, a, b, w):
    assert_projects(text, SQUARE, SHAPES[text](a, b, w), within=2e-10, a=a, b=b, w=w)


def test_a_small_disc_beside_the_edge_of_a_large_one():
    text = "((x - 0.5)^2 + (y - 0.5)^2 < 0.09) / 0.09 + ((x - 0.741)^2 + (y - 0.681)^2 < 1e-10) / 1e-10"
    assert_projects(text, SQUARE, np.pi * (disc(0.5, 0.5, 0.3) + disc(0.741, 0.681, 1e-5)), within=1e-9)


@pytest.mark.parametrize(
    ("text", "area"),
    [
        ("y < 2 * x", 0.75),
        ("abs(x - y) < 1e-5", 2e-5 - 1e-10),
        ("abs(sqrt((x - 0.31)^2 + (y - 0.62)^2) - 0.2) < 1e-5", 8e-6 * np.pi),
        ("((x + y - 1) / 0.3)^2 + ((x - y - 0.1) / 0.01)^2 < 1", 0.0015 * np.pi),
        ("x^2 + y^2 < x", np.pi / 8),
        ("y > 0.7 and y - 0.7 < x - 0.3 and y - 0.7 < 0.3002 - x", 1e-8),
    ],
)
def test_slanted_and_curved_edges(text, area):
    found = SQUARE.project(parse(text, "xy"))
    assert found.modes[0] == pytest.approx(area, rel=1e-9, abs=0)
    assert found.accurate


def test_a_tiny_slanted_triangle_is_not_taken_for_part_of_a_curve():
    p, q = "((x - 0.4964) + (y - 0.6763)) / 1.3e-4", "((y - 0.6763) - (x - 0.4964)) / 2e-5"
    found = SQUARE.project(parse(f"(x < y) + ({p} > 0) * ({q} > 0) * ({p} + {q} < 1) / 6.5e-10", "xy"))
    assert found.modes[0] == pytest.approx(1.5, abs=1e-8)


@pytest.mark.parametrize(
    ("text", "basis"),
    [
        ("abs(x - 0.7) < 1e-12", LINE),
        ("abs(x - 0.7) < 1e-20", LINE),
        ("1 / x", LINE),
        ("exp(-(x^2 - 0.6 * x + 0.09) / 1e-16)", LINE),
        ("(x - 0.3)^2 + (y - 0.6)^2 < 1e-28", SQUARE),
    ],
)
def test_what_floats_cannot_resolve_is_not_called_accurate(text, basis):
    assert not basis.project(parse(text, "xy")).accurate


def test_one_rule_serves_several_formulas_and_knows_what_it_misses():
    expressions = [parse(f"exp(-((x - {c}) / 0.01)^2) / (0.01 * sqrt(pi))", "x") for c in (0.3, 0.8)]
    rule = LINE.rule(expressions, 1e-12)
    for expression, c in zip(expressions, (0.3, 0.8), strict=True):
        np.testing.assert_allclose(rule.integrals(evaluate(rule.on_nodes(expression))), bell(c, 0.01), atol=1e-10)
    assert rule.error(parse("abs(x - 0.6) < 5e-5", "x")) > 0.5


def test_a_loose_rule_is_small_and_serves_formulas_that_it_has_not_seen():
    def draw(rng):
        c, w = rng.uniform(0.4, 0.6), rng.uniform(0.03, 0.08)
        return parse("exp(-((x - c) / w)^2) / (w * sqrt(pi))", "x", {"c": c, "w": w}), bell(c, w)

    rng = np.random.default_rng(0)
    rule = LINE.rule([draw(rng)[0] for _ in range(16)], 1e-5)
    assert len(rule.nodes[0]) <= 128
    for expression, exact in (draw(rng) for _ in range(50)):
        np.testing.assert_allclose(rule.integrals(evaluate(rule.on_nodes(expression))), exact, atol=1e-4)


def test_a_rule_on_a_rectangle_keeps_to_its_size():
    round_one = parse("((x - 0.4)^2 + (y - 0.6)^2 < 0.09) / (0.09 * pi)", "xy")
    rule = SQUARE.rule([round_one], 1e-12)
    assert max(map(len, rule.nodes)) <= 256
    missed = np.abs(
        rule.integrals(evaluate(rule.on_nodes(round_one))) - disc(0.4, 0.6, 0.3).ravel()[SQUARE.order]
    ).max()
    assert rule.error(round_one) == pytest.approx(missed / 2, rel=1e-5)
    assert missed < 0.01
