"""The kernel of replica exchange leaves its target invariant. It starts from exact draws, made here by rejection."""

import numpy as np
import pytest
from support import LIMIT, problem_of

from spdebridge_cli.engine.guides.guide import Approximation
from spdebridge_cli.samplers.guide_choice import Choice
from spdebridge_cli.samplers.replica_exchange import Ladder, LadderState, Replica
from spdebridge_cli.samplers.sampler import Plan
from spdebridge_cli.samplers.trajectory import leapfrog, point_at

STEPS, DT, START, SIGMA, VALUE, ERROR = 3, 0.5, 0.2, 0.8, 0.5, 0.5
STRENGTHS, STEP_SIZE = np.array([0.2, 0.6, 1]), 0.7  # so long that many trajectories are rejected
RUNS, ITERATIONS = 1500, 4


def exact_paths(strength, rng):
    """With one constant mode on a unit interval, the mode is the field."""
    paths = np.full((20 * RUNS, STEPS + 1), START)
    for n in range(STEPS):
        x = paths[:, n]
        paths[:, n + 1] = x + DT * strength * 3 * np.sin(2 * x) + SIGMA * DT**0.5 * rng.standard_normal(len(x))
    kept = rng.random(len(paths)) < np.exp(-(((paths[:, -1] - VALUE) / ERROR) ** 2) / 2)
    return paths[kept][:RUNS, :, None]


def ladder():
    problem = problem_of(
        spde={"domain": {"length": 1, "boundary": "neumann"}, "damping": 0, "reaction": "3 * sin(2 * u)"},
        spde__initial=START,
        spde__noise={"kind": "white", "sigma": SIGMA},
        grid={"modes": 1, "horizon": STEPS * DT, "steps": STEPS},
        observation={"operator": {"kind": "projection", "modes": 1}, "values": [VALUE], "noise_sd": ERROR},
    )
    target = problem.target()
    return Ladder(target, target.engine(target.guide()), Plan(Choice(Approximation()), 0, strengths=STRENGTHS), None)


def preference(engine, point, velocity):
    """How much likelier a trajectory is to be accepted than its reverse. Rejections would pile up where this is low."""
    ends = (next(leapfrog(engine, point, sign * velocity, STEP_SIZE, [2])) for sign in (1, -1))
    return np.subtract(*(np.exp(-max(end.error, 0)) for end in ends))


def observed(kernel, state):
    """For each level, its path and some functions of its position and velocity."""
    paths, rows = [], []
    for engine, replica in zip(kernel.engines, state.replicas, strict=True):
        point, velocity = point_at(engine, replica.point.w), replica.velocity
        paths.append(path := engine.path()[1:, 0])
        rows.append(
            [
                *path,
                *path**2,
                point.log_weight,
                velocity @ velocity,
                velocity @ point.w,
                preference(engine, point, velocity),
            ]
        )
    return paths, rows


@pytest.fixture(scope="module")
def runs():
    """What is observed before and after the iterations, and how far the chain's draw is from its top replica."""
    kernel, rng, found = ladder(), np.random.default_rng(0), []
    for paths in zip(*(exact_paths(strength, rng) for strength in STRENGTHS), strict=True):
        state = LadderState(None, [], np.full(len(STRENGTHS), STEP_SIZE), swaps=np.zeros((3, len(STRENGTHS) - 1)))
        for engine, path in zip(kernel.engines, paths, strict=True):
            spare, velocity = rng.standard_normal((2, STEPS))
            state.replicas.append(Replica(point_at(engine, engine.position_of(path, np.zeros(0), spare)), velocity))
        before, shown = observed(kernel, state)[1], paths[-1]
        for iteration in range(1, ITERATIONS + 1):
            draw = kernel.step(state, rng, iteration).draw
            shown = draw.path if draw else shown
        ends, after = observed(kernel, state)
        found.append((before, after, np.abs(shown[1:, 0] - ends[-1]).max()))
    assert len(found) == RUNS
    return [np.array(column) for column in zip(*found, strict=True)]


def test_every_level_keeps_its_law(runs):
    before, after, _ = runs
    change = after - before
    assert (change.std(axis=0) > before.std(axis=0)).all(), "a kernel that hardly moves would pass for nothing"
    assert np.abs(change.mean(axis=0) / change.std(axis=0) * RUNS**0.5).max() < LIMIT


def test_the_draw_is_the_path_of_the_top_replica(runs):
    assert runs[2].max() < 1e-12
