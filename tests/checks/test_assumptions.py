import json

import pytest
from support import ROOT, written

TRACE, RATE, BOUNDED, LIPSCHITZ, WHITENED = range(5)


def checked(cli, file):
    outcome = cli("check", file, "--json")
    assert outcome.code == 0
    found = json.loads(outcome.out)
    return found | {"statuses": [finding["status"] for finding in found["assumptions"]]}


def test_a_field_without_noise_is_named_in_a_whole_sentence(cli):
    fields = {"u": {"diffusivity": 1, "noise": {"kind": "white", "sigma": 1}}, "s": {"diffusivity": 1}}
    found = checked(cli, written(spde={"domain": {"length": 1}, "fields": fields}, observation=None))
    assert "the terms of s vanish" in found["assumptions"][TRACE]["reason"]


def test_the_papers_examples(cli):
    allen_cahn = checked(cli, ROOT / "configs/allen_cahn.yaml")
    assert allen_cahn["statuses"] == ["holds", "holds", "fails", "fails", "fails"]
    assert "runnable, but outside" in allen_cahn["verdict"]
    assert not allen_cahn["warnings"]
    assert set(checked(cli, ROOT / "configs/michaelis_menten.yaml")["statuses"]) == {"holds"}
    assert set(checked(cli, ROOT / "configs/amari.yaml")["statuses"]) == {"holds"}


@pytest.mark.parametrize(
    ("overrides", "assumption", "status"),
    [
        ({"spde__domain__length": [2, 1], "grid__modes": [2, 2], "grid__points": None}, TRACE, "fails"),
        ({"spde__diffusivity": 0}, TRACE, "fails"),
        ({"spde__domain__boundary": "neumann"}, TRACE, "holds"),
        ({"observation__operator": {"kind": "points", "at": [0.5, 1]}}, RATE, "undecided"),
        ({"spde__reaction": "x * sin(u)"}, BOUNDED, "holds"),
        ({"spde__reaction": "log(1 + u^2)"}, BOUNDED, "fails"),
        ({"spde__reaction": "1 / (u - 0.3)"}, BOUNDED, "fails"),
        ({"spde__reaction": "asin(u)"}, BOUNDED, "undecided"),
        ({"spde__reaction": "abs(u)"}, LIPSCHITZ, "holds"),
        ({"spde__reaction": "tanh(40 * u)"}, LIPSCHITZ, "holds"),
        ({"spde__reaction": "u > 0.3"}, LIPSCHITZ, "fails"),
        ({"spde__reaction": "sqrt(abs(u))"}, LIPSCHITZ, "fails"),
        ({"spde__reaction": "sin(u)", "spde__noise": {"kind": "spectrum", "variance": "1 / j"}}, WHITENED, "fails"),
    ],
)
def test_known_cases(cli, overrides, assumption, status):
    assert checked(cli, written(**overrides))["statuses"][assumption] == status


@pytest.mark.parametrize("term", [{"spde__reaction": "-40 * u"}, {"spde__coupling": {"kernel": -30}}])
def test_an_unstable_step_is_flagged_before_and_after_a_run(cli, term):
    file = written(**{"spde__reaction": 0} | term)
    assert "too long for the reaction" in cli("check", file).err
    run = cli("forward", file, "--strict")
    assert run.code == 3
    assert "may be blowing up" in run.err


def test_a_model_that_cannot_run_is_not_called_runnable(cli):
    assert "a trial path failed" in checked(cli, written(spde__reaction="log(u)"))["verdict"]


@pytest.mark.parametrize(
    ("overrides", "key", "status"),
    [
        ({"spde__reaction": "sin(u_x)"}, "spde.reaction", "fails"),
        ({"spde__flux": "sin(u)"}, "spde.flux", "fails"),
        ({"spde__diffusivity": "0.1 + x / 9"}, "spde.diffusivity", "fails"),
        ({"spde__domain__boundary": {"left": {"inflow": 1}, "right": "neumann"}}, "boundary.left.inflow", "fails"),
        ({"spde__domain__boundary": {"left": "neumann", "right": {"value": "t"}}}, "boundary.right.value", "undecided"),
    ],
)
def test_terms_outside_the_theorem_are_named(cli, overrides, key, status):
    found = checked(cli, written(**{"spde__reaction": "sin(u)"} | overrides))
    assert found["statuses"][5:] == [status]
    assert key in found["assumptions"][5]["reason"]
    assert "inside the paper's theorem." not in found["verdict"].replace("not known to be inside", "")


def test_several_fields_are_judged_each_by_itself(cli, unchecked_grid):
    noise = {"kind": "white", "sigma": 1}
    fields = {"u": {"diffusivity": "D", "reaction": "sin(v)", "noise": noise}, "v": {"damping": 1, "reaction": "u^2"}}
    spde = {"parameters": {"D": "lognormal(0, 1)"}, "domain": {"length": 2}, "fields": fields}
    bounded = checked(cli, written(spde=spde, observation=None))["assumptions"][1]
    assert (bounded["status"], bounded["reason"]) == ("fails", "the reaction of v grows without bound")
