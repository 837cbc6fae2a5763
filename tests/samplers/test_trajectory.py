import numpy as np
import pytest
from support import problem_of

from spdebridge_cli.samplers.chain import chance
from spdebridge_cli.samplers.trajectory import leapfrog, point_at


@pytest.mark.parametrize("backend", ["numba", "numpy"])
def test_a_trajectory_with_unknowns_is_reversible_and_of_second_order(backend):
    problem = problem_of(spde__parameters={"a": "normal(1, 0.3)"}, spde__reaction="a * (u - u^3)")
    target = problem.target(backend=backend)
    engine = target.engine(target.guide())
    w, v = np.random.default_rng(0).standard_normal((2, engine.size))
    start, speed = point_at(engine, w), v.copy()
    *_, end = leapfrog(engine, start, speed, 0.05, [3, 10])
    (back,) = leapfrog(engine, end.point, -speed, 0.05, [10])
    np.testing.assert_allclose(back.point.w, w, atol=1e-10)
    (finer,) = leapfrog(engine, start, v.copy(), 0.025, [20])
    assert end.error / finer.error == pytest.approx(4, rel=0.1)


def test_a_ratio_that_is_not_a_number_is_never_accepted():
    assert [chance(log_ratio) for log_ratio in (np.nan, -np.inf, 3)] == [0, 0, 1]


def test_a_huge_but_finite_error_in_the_energy_is_a_divergence():
    problem = problem_of(spde__reaction="300 * sin(u)")
    target = problem.target()
    engine = target.engine(target.guide())
    w, v = np.random.default_rng(0).standard_normal((2, engine.size))
    (end,) = leapfrog(engine, point_at(engine, w), v, 1.0, [3])
    assert np.isfinite(end.point.log_weight)
    assert end.point.w is not w
    assert end.error == np.inf
