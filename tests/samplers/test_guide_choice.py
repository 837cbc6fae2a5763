import numpy as np
import pytest
from support import problem_of

from spdebridge_cli.engine.guides.guide import Approximation
from spdebridge_cli.engine.guides.linearisation import linearise
from spdebridge_cli.samplers import guide_choice
from spdebridge_cli.samplers.guide_choice import _misses_mass, choose_guide, try_guide


def target_of(**overrides):
    problem = problem_of(**overrides)
    return problem.target("auto")


@pytest.mark.parametrize(
    ("reaction", "kind", "exact"),
    [
        ("0", "discrete", True),
        ("3 - x * u", "linearised", True),
        ("0.01 * u^3", "discrete", False),
        ("8 - 0.1 * u^3", "linearised", False),
    ],
)
def test_auto_takes_the_linearised_guide_only_where_it_pays(reaction, kind, exact):
    target = target_of(spde__reaction=reaction)
    choice, _ = choose_guide(target, Approximation(), np.random.default_rng(0))
    assert (choice.kind(target), choice.spread == 0) == (kind, exact)


def test_a_linearisation_that_serves_one_of_two_posterior_modes_is_noticed():
    """The data see only the first mode, which the square of the second one feeds. So that one may have either sign."""
    target = target_of(
        spde__reaction="2 * u^2 / (1 + u^2 / 9)",
        spde__initial=0,
        grid={"modes": 2, "points": 9, "horizon": 1, "steps": 12},
        observation={"operator": {"kind": "projection", "modes": 1}, "values": [0.6]},
    )
    rng = np.random.default_rng(0)
    plain = try_guide(target, Approximation(), rng)
    for shift, is_missed in ((0, False), (2, True)):
        linearisation = linearise(target.model, plain.paths + np.array([0, shift]))
        assert _misses_mass(plain, try_guide(target, Approximation(linearisation), rng), rng) == is_missed


def test_a_linearised_guide_that_misses_mass_loses_however_even_its_weights(monkeypatch):
    monkeypatch.setattr(guide_choice, "_misses_mass", lambda *_: True)
    target = target_of(spde__reaction="8 - 0.1 * u^3")
    choice, _ = choose_guide(target, Approximation(), np.random.default_rng(0))
    assert choice.spreads["linearised"] < choice.spreads["discrete"] / 2
    assert choice.kind(target) == "discrete"
