"""Noise-free equations by finite volumes and a stiff solver. Nothing here imports the package."""

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline


def solve(length, initial, flux, times, at, left, right, reaction=lambda t, x, u: 0, cells=200):
    """u_t = -(flux(t, x, u, u_x))_x + reaction(t, x, u), where u has one row for each field.

    An end is ("value", function of t) or ("inflow", function of t and u). Gives (times, fields, len(at)).
    """
    faces, h = np.linspace(0, length, cells + 1, retstep=True)
    x = (faces[1:] + faces[:-1]) / 2
    start = np.atleast_2d(initial(x))

    def through(end, t, place, near, further, inward):
        kind, function = end
        if kind == "inflow":
            return inward * np.broadcast_to(function(t, 1.5 * near - 0.5 * further), near.shape)
        value = np.broadcast_to(function(t), near.shape)
        return flux(t, place, value, inward * (9 * near - further - 8 * value) / (3 * h))

    def change(t, state):
        u = state.reshape(start.shape)
        fluxes = [
            through(left, t, 0, u[:, :1], u[:, 1:2], 1),
            flux(t, faces[1:-1], (u[:, 1:] + u[:, :-1]) / 2, np.diff(u) / h),
            through(right, t, length, u[:, -1:], u[:, -2:-1], -1),
        ]
        return (reaction(t, x, u) - np.diff(np.hstack(fluxes)) / h).ravel()

    neighbours = sparse.kron(np.ones((len(start),) * 2), sparse.diags([1.0] * 3, [-1, 0, 1], (cells, cells)))
    found = solve_ivp(change, (0, times[-1]), start.ravel(), "BDF", times, rtol=1e-6, jac_sparsity=neighbours)
    return CubicSpline(x, found.y.T.reshape(len(times), *start.shape), axis=-1)(at)
