import numpy as np
import pytest

from spdebridge_cli.engine.bases.fourier import fourier_basis
from spdebridge_cli.engine.bases.trigonometric import Axis, fewest_points
from spdebridge_cli.engine.compiled.simd import padded, zeros
from spdebridge_cli.engine.compiled.transforms import plan_transform, to_grid, to_modes


@pytest.mark.parametrize("boundary", ["dirichlet", "closed", "neumann", "periodic"])
def test_the_transform_is_the_matrix_at_every_size(boundary):
    rng, closed = np.random.default_rng(0), boundary == "closed"
    for modes in [*range(1, 36), 64, 100, 101, 255, 256, 700]:
        for spare in (0, 1, 2, 3, 7, modes):
            points = fewest_points(boundary, modes) + 2 * closed + spare
            axis = Axis("dirichlet" if closed else boundary, 2.5, modes, points, closed=closed)
            plan, (shape, slot, _) = plan_transform(fourier_basis((axis,)), derivatives=True)
            for variant, matrix in enumerate([axis.matrix, axis.derivative_matrix]):
                x, u = rng.normal(size=(1, modes)), zeros(*shape)
                close = {
                    "rtol": 0,
                    "atol": 1e-13 * (modes + points) * np.abs(matrix).max() + 1e-12,
                    "err_msg": str(axis),
                }
                to_modes(plan, variant, u + np.nan, zeros(1, modes))  # a failed path leaves no trace
                to_grid(plan, variant, padded(x), u)
                np.testing.assert_allclose(u.flat[slot], x[0] @ matrix, **close)
                u[:], out = np.nan, zeros(1, modes)
                u.flat[slot] = values = rng.normal(size=points)
                to_modes(plan, variant, u, out)
                np.testing.assert_allclose(out, padded((matrix @ values)[None]), **close)
