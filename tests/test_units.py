"""No answer depends on the unit of a field. Powers of two change no digit, so whole runs can be compared."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import changed, problem_of, sample

from spdebridge_cli import summary
from spdebridge_cli.engine.guides.guide import Approximation, affine_model
from spdebridge_cli.samplers.chain import Chain, advance, next_stage
from spdebridge_cli.samplers.warmup.patterns import MOST_DISAGREEMENT
from spdebridge_cli.samplers.warmup.stage import Tempering
from spdebridge_cli.samplers.warmup.stages import Bridges

UNITS = [2.0**-60, 2.0**60]


def white(sigma):
    return {"kind": "white", "sigma": sigma}


def two_fields(unit, reaction="u - u^3 - v / N"):
    fields = {
        "u": {"diffusivity": 0.1, "initial": 0.5, "reaction": reaction, "noise": white(0.5)},
        "v": {"diffusivity": 0.2, "initial": "3 * N", "reaction": "N * u", "noise": white("0.3 * N")},
    }
    return changed(
        spde={"parameters": {"N": unit}, "domain": {"length": 2, "boundary": "neumann"}, "fields": fields},
        observation={"operator": {"kind": "points", "field": "u", "at": [0.3, 1.1]}, "noise_sd": 0.1},
        observation__values=[0.6, -0.2],
    )


def both_observed(unit, moving=False):
    """With an unknown, and a table in which the two fields take turns."""
    rows = [(t, 0.1 + i / 9 * moving, "uv"[i % 2], 1 + i % 3 / 5) for i, t in enumerate(np.arange(1, 13) / 12)]
    lines = [f"{t},{x},{f},{y * (unit if f == 'v' else 1)},{0.2 * (unit if f == 'v' else 1)}" for t, x, f, y in rows]
    Path("both.csv").write_text("\n".join(["t,x,kind,y,sd", *lines]), encoding="utf-8")
    values = {"file": "both.csv", "time": "t", "x": "x", "field": "kind", "value": "y", "sd": "sd"}
    return changed(
        two_fields(unit, "k * u - u^3 - v / N"),
        spde__parameters__k="normal(1, 10)",
        observation={"operator": {"kind": "points"}, "values": values},
    )


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("experiment", [two_fields, both_observed])
def test_a_run_is_the_same_in_any_unit(experiment, unit):
    plain, scaled = (sample("bridge", experiment(own), sampler__chains=2) for own in (1.0, unit))
    fields = plain["probes/field"] == b"v"
    rescaled = scaled["posterior/field"] / np.where(fields, unit, 1)
    np.testing.assert_allclose(rescaled, plain["posterior/field"], rtol=1e-4, atol=1e-6)
    for name in ("diagnostics/pinned", "field_diagnostics/rhat", "field_diagnostics/ess"):
        np.testing.assert_allclose(scaled[name], plain[name], rtol=1e-3, err_msg=name)
    assert scaled.attrs["stiffness"] == pytest.approx(plain.attrs["stiffness"], rel=1e-3)
    assert summary(scaled)["fit"]["rms"] == pytest.approx(summary(plain)["fit"]["rms"], rel=1e-3)


def test_posterior_modes_are_noticed_beside_a_huge_field():
    wells = {"reaction": "3 * (u - u^3)", "initial": {"modes": [0.06]}, "noise": white(0.36)}
    experiment = changed(
        spde={"domain": {"length": 2}, "fields": {"u": wells, "n": {"initial": {"modes": [1e12]}}}},
        grid={"modes": 1, "horizon": 9, "steps": 72},
        observation={"operator": {"kind": "projection", "field": "u", "modes": 1}, "values": [0]},
    )
    problem = problem_of(experiment)
    method = Bridges(problem.target(), 200, 4, tempering=Tempering())
    plan, chains = None, [Chain(np.random.default_rng(i).bit_generator.state) for i in range(4)]
    while plan is None or plan.disagreement is None:
        if plan:
            chains = [advance(method, plan, chain, plan.end, (), np.inf).chain for chain in chains]
        plan, states, _ = next_stage(method, plan, [chain.state for chain in chains], np.random.default_rng(4))
        chains = [replace(chain, state=state) for chain, state in zip(chains, states, strict=True)]
    assert plan.disagreement > MOST_DISAGREEMENT


def test_the_noise_of_a_reading_is_not_lost_beside_huge_ones():
    observation = problem_of(both_observed(UNITS[1], moving=True)).observation
    assert observation.moves
    assert observation.noise_sd.all()


def test_no_link_between_fields_is_too_small_for_the_guide():
    fields = {"u": {"reaction": "1e-20 * v", "noise": white(1)}, "v": {"damping": 1, "noise": white(1e20)}}
    problem = problem_of(two_fields(1.0), spde__fields=fields)
    assert affine_model(problem.model, problem.prior, Approximation({})).diagonals is None
