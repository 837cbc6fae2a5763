import numpy as np
import pytest
from support import LIMIT, changed, problem_of, sample

from spdebridge_cli.diagnostics.innovations import innovations

NOISE = {"kind": "spectrum", "variance": "s^2 / j^2"}
PAIR = changed(
    spde={
        "parameters": {"s": "lognormal(-1, 0.5)", "c": "normal(0, 0.3)"},
        "domain": {"length": 2, "boundary": {"left": {"value": {"u": "sin(3 * t)"}}, "right": "neumann"}},
        "fields": {
            "v": {"damping": 1, "reaction": "u"},
            "u": {"diffusivity": 0.1, "reaction": "u - u^3 - v", "flux": "c * u", "noise": NOISE},
        },
    },
    spde__fields__u__initial_noise={"kind": "white", "sigma": 0.3},
    observation={"operator": {"kind": "points", "field": "u", "at": [0.5, 0.6, 1.7]}, "noise_sd": 0.1},
    observation__times=[0, 0.25, 1],
    sampler__forward__draws=300,
    output__paths=300,
)


def of_forward_paths(data):
    """Without data, a forward path is a posterior draw."""
    result, problem = sample("forward", data), problem_of(data)
    model, paths = problem.model, result["paths/modes"][0]
    unknowns = np.transpose([result[f"prior/{name}"][0] for name in problem.prior.names] or np.empty((0, len(paths))))
    draws = [(x.reshape(len(x), -1), problem.prior.by_symbol(own)) for x, own in zip(paths, unknowns, strict=True)]
    return innovations(
        model, problem.prior.typical, problem.observation, np.isfinite(problem.observation.values), draws
    )


@pytest.mark.parametrize("scheme", ["semi-implicit", "exponential"])
def test_they_are_independent_standard_normals(scheme):
    z = of_forward_paths(changed(PAIR, grid__scheme=scheme)).reshape(300, 9)
    assert np.abs(z.mean(axis=0)).max() < LIMIT / np.sqrt(300)
    assert (np.abs(z.T @ z / 300 - np.eye(9)) < LIMIT * np.sqrt((1 + np.eye(9)) / 300)).all()


@pytest.mark.parametrize(
    ("overrides", "found"),
    [
        ({"observation__operator__at": [0, 1]}, [[False, True]] * 3),  # no noise reaches a held end
        ({"observation__operator__field": "v"}, [[False] * 3] * 3),
        ({"observation__operator__at": [0.2, 0.6, 1, 1.4, 1.8]}, [[False] * 5] * 3),  # more than the modes
        ({"spde__fields__u__initial_noise": None}, [[False] * 3, [True] * 3, [True] * 3]),
    ],
)
def test_there_are_none_without_noise_of_their_own(overrides, found):
    z = of_forward_paths(changed(PAIR, sampler__forward__draws=2, **overrides))
    assert np.isfinite(z).tolist() == [found] * 2


def test_round_off_is_not_taken_for_noise():
    observation = {"operator": {"kind": "projection", "modes": 4}, "noise_sd": 0.1}
    faint = {"kind": "spectrum", "variance": "10^(-20 * j)"}
    assert not (np.abs(of_forward_paths(changed(spde__noise=faint, observation=observation))) > 6).any()
