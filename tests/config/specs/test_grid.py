import numpy as np
from support import changed, problem_of

from spdebridge_cli import load


def test_start_and_origin_shift_the_model_and_nothing_else():
    def problem(t0, x0):
        return problem_of(
            spde__domain={"length": 2, "origin": x0},
            spde__initial=f"(x - {x0})^2",
            grid={"modes": 4, "start": t0, "horizon": t0 + 1, "dt": 0.1},
            observation={"operator": {"kind": "points", "at": [x0 + 0.5]}, "times": [t0 + 0.3], "values": [1]},
        )

    plain, shifted = problem(0, 0), problem(130, -5)
    assert shifted.model.times[[0, 3, 10]].tolist() == [130, 130.3, 131]
    assert shifted.model.basis.axes[0].nodes.tolist() == [-4.6, -4.2, -3.8, -3.4]
    assert shifted.observation.steps.tolist() == [3]
    np.testing.assert_allclose(shifted.observation.rows, plain.observation.rows, atol=1e-12)
    np.testing.assert_allclose(shifted.model.initial, plain.model.initial, atol=1e-12)


def test_choices_may_have_any_letter_case():
    def spec(spell):
        return load(
            changed(
                spde__domain__boundary=spell("neumann"),
                spde__noise__kind=spell("white"),
                grid__scheme=spell("semi-implicit"),
                observation__operator__kind=spell("projection"),
                observation__values=spell("simulate"),
                sampler__bridge__method=spell("pcn"),
                sampler__reject__modes=spell("extreme"),
            )
        ).spec

    assert spec(str.title) == spec(str.upper) == spec(str.lower)
