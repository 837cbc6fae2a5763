"""A step that is too long for the explicit terms is noticed, and the count that is named does cure it."""

import json
import re

import numpy as np
import pytest
from support import ROOT, problem_of, written

from spdebridge_cli.checks.trials import stiffness_of_run
from spdebridge_cli.engine.moments import Moments

RING = {"length": 6, "boundary": "periodic"}
QUIET = {"kind": "white", "sigma": 0.02}
WIDE = {"grid__modes": 21, "grid__points": 43, "spde__reaction": 0, "spde__noise": QUIET, "spde__initial": "sin(x)"}
WAVE = {
    "u": {"reaction": "v", "initial": "sin(pi * x / 2)", "noise": QUIET},
    "v": {"flux": "-u_x", "diffusivity": 0.01},
}
TOO_LONG = {
    "a stiff line": {"spde__reaction": "-12 * u"},
    "a cubic that blows up": {"spde__reaction": "-20 * u^3", "spde__initial": "2 * sin(pi * x / 2)"},
    "growth into a stiff well": {"spde__reaction": "30 * (u - u^3)"},
    "a short spell": {"spde__reaction": "where(0.24 < t < 0.33, -30 * u, 0)"},
    "a step out of the domain": {
        "spde__domain__boundary": "neumann",
        "spde__reaction": "20 * (1 - u * sqrt(u))",
        "spde__initial": 2,
        "spde__noise": QUIET,
    },
    "a drift": WIDE | {"spde__domain": RING, "spde__flux": "3 * u", "spde__diffusivity": 0.05},
    "a drift without diffusion": WIDE | {"spde__domain": RING, "spde__reaction": "-u_x", "spde__diffusivity": 0},
    "Burgers": WIDE | {"spde__domain": RING, "spde__flux": "u^2 / 2", "spde__initial": "5 + 3 * sin(pi * x / 3)"},
    "a drift on a rectangle": WIDE
    | {
        "spde__domain": {"length": [2, 2], "boundary": "periodic"},
        "spde__flux": ["2 * u", "-2 * u"],
        "grid__modes": [5, 5],
        "grid__points": None,
    },
    "a Robin end": WIDE | {"spde__domain__boundary": {"left": {"inflow": "9 * (1 - u)"}, "right": "neumann"}},
    "a diffusivity in a flux": WIDE | {"spde__flux": "-0.5 * u_x"},
    "a wave": {"spde": {"domain": {"length": 2}, "fields": WAVE}, "grid__modes": 9, "grid__points": 19},
    "many turns of a cycle": {
        "spde": {
            "domain": {"length": 2},
            "fields": {"u": {"reaction": "5 * v", "noise": QUIET}, "v": {"reaction": "-5 * u", "initial": "x"}},
        }
    },
    "fast exchange": {
        "spde": {
            "domain": {"length": 2},
            "fields": {"u": {"reaction": "20 * v", "noise": QUIET}, "v": {"reaction": "-10 * u", "initial": "x"}},
        }
    },
}


def said(cli, command, file, *more):
    """All warnings and errors."""
    outcome = cli(command, file, *more, *(["--force", "--quiet"] if command != "check" else []))
    return " ".join(outcome.err.split())


@pytest.mark.parametrize("name", TOO_LONG)
def test_the_count_that_is_named_does(cli, name, unchecked_grid):
    file = written(observation=None, sampler__forward__draws=50, **TOO_LONG[name])
    for command in ("check", "forward"):
        (steps,) = re.findall(r"step is too long.*`grid.steps: (\d+)` would do", said(cli, command, file))
        assert not re.search("too long|error:|unstable", said(cli, command, file, "--set", f"grid.steps={steps}"))
    assert "too long" in said(cli, "forward", file, "--set", f"grid.steps={max(12, int(steps) // 4)}")


def test_a_bridge_without_a_start_names_a_count_too(cli):
    file = written(**TOO_LONG["a cubic that blows up"] | {"spde__reaction": "-60 * u^3"})
    (steps,) = re.findall(r"`grid.steps: (\d+)` would do", said(cli, "bridge", file))
    assert cli("guide", file, "--set", f"grid.steps={steps}").code == 0


def test_a_table_that_ends_at_the_last_step_does_not_spoil_the_advice(cli):
    table = {"f": {"time": [0, 11 / 12], "value": [20, 20]}}
    file = written(**TOO_LONG["a cubic that blows up"] | {"spde__tables": table, "spde__reaction": "-f(t) * u^3"})
    for command in ("check", "forward"):
        assert "would do" in said(cli, command, file)


@pytest.mark.parametrize("reaction", ["sign(u)", "where(u > 0, -3, 1)", "sqrt(max(u, 0))", "abs(u)^0.5 * (u < 1)"])
def test_a_jump_or_a_steep_foot_is_no_stiffness(cli, reaction):
    file = written(spde__reaction=reaction, spde__initial=0, grid__steps=48)
    assert "too long" not in said(cli, "check", file) + said(cli, "forward", file)


def test_one_unstable_draw_of_an_unknown_is_noticed(cli):
    file = written(spde__parameters={"k": "lognormal(0, 1.5)"}, spde__reaction="-k * u")
    assert "the time step is unstable" in said(cli, "forward", file)


def test_check_tries_the_truth_that_is_given(cli):
    settings = {"spde__parameters": {"k": "halfnormal(100)"}, "spde__reaction": "-k * u", "observation__values": None}
    assert re.search(r"with k = 6\d\.\d+, the step is too long", said(cli, "check", written(**settings)))
    assert said(cli, "check", written(**settings, observation__truth={"k": 1})) == ""


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"spde__reaction": "u^2", "spde__initial": 6, "grid__steps": 48}, "with far more steps too"),
        ({"spde__reaction": "log(x - 1)"}, "spde.reaction is infinite or undefined at x = 0.2;"),
        ({"spde__flux": "sqrt(u)", "spde__initial": "x * (2 - x)"}, "spde.flux is infinite or undefined at u = -"),
        (
            {"spde__domain__boundary": {"left": {"inflow": "1 / t"}, "right": "neumann"}},
            "spde.domain.boundary.left.inflow is infinite or undefined at t = 0;",
        ),
        (
            {"spde__tables": {"f": {"x": [-0.5, 0.1], "value": [0, 1]}}, "spde__reaction": "f(u)"},
            "but that table runs from -0.5 to 0.1",
        ),
    ],
)
def test_a_failure_that_more_steps_would_not_cure_is_told_apart(cli, overrides, cause):
    message = said(cli, "forward", written(**overrides))
    assert cause in message
    assert "would do" not in message


@pytest.mark.parametrize("file", sorted(ROOT.glob("configs/*.yaml")), ids=lambda file: file.stem)
def test_no_example_draws_a_warning(cli, file):
    assert json.loads(cli("check", file, "--json").out)["warnings"] == []


def test_steps_that_are_named_keep_the_scheme_of_chosen_ones(cli):
    file = written(observation=None, grid__scheme="second-order", spde__reaction="-20 * sin(u)")
    assert re.search(r"`grid: \{steps: \d+, scheme: second-order\}` would do", said(cli, "check", file))


def test_a_chain_where_the_step_is_too_long_is_noticed():
    problem = problem_of(spde__parameters={"k": "normal(0, 10)"}, spde__reaction="k * u")
    field = Moments.empty(problem.model.steps + 1, problem.model.space.points)
    field.add(0.0, np.ones_like(field.mean))
    calm, stiff = (problem.prior.by_symbol(np.array([k])) for k in (-2.0, -18.0))
    rates = [stiffness_of_run(problem, field, *own, True).rate for own in (([calm], [stiff]), ([calm, stiff], []))]
    assert rates[0] < 0.5 < rates[1] < 2
