import numpy as np
import pytest

from spdebridge_cli.engine.basis import Axis, fewest_points
from spdebridge_cli.engine.compiled.folded import folded_to_grid, folded_to_modes, plan_folded
from spdebridge_cli.engine.compiled.simd import padded, zeros


@pytest.mark.parametrize("boundary", ["dirichlet", "closed", "neumann", "periodic"])
def test_the_folded_transform_is_the_matrix_at_every_size(boundary):
    rng, closed = np.random.default_rng(0), boundary == "closed"
    for modes in [*range(1, 36), 64, 100, 101, 255]:
        for spare in (0, 1, 2, 3, 7, modes):
            points = fewest_points(boundary, modes) + 2 * closed + spare
            axis = Axis("dirichlet" if closed else boundary, 2.5, modes, points, closed=closed)
            plan, slot = plan_folded(axis, variants=2)
            for variant, matrix in enumerate([axis.matrix, axis.derivative_matrix]):
                x, u = rng.normal(size=(1, modes)), zeros(*plan.work.shape)
                close = {"rtol": 0, "atol": 1e-11 * np.abs(matrix).max() + 1e-12, "err_msg": str(axis)}
                folded_to_modes(plan, variant, modes, u + np.nan, zeros(1, modes))  # a failed path leaves no trace
                folded_to_grid(plan, variant, modes, padded(x), u)
                np.testing.assert_allclose(u.flat[slot], x[0] @ matrix, **close)
                u[:], out = np.nan, zeros(1, modes)
                u.flat[slot] = values = rng.normal(size=points)
                folded_to_modes(plan, variant, modes, u, out)
                np.testing.assert_allclose(out, padded((matrix @ values)[None]), **close)
