"""The radial eigenfunctions of the Laplacian on a disc or a ball."""

import numpy as np

from ..arrays import Floats


def surface(dimension: int, radius: Floats) -> Floats:
    """Return that of the sphere with this radius. A place on an interval counts as 1."""
    return np.asarray((1.0, 2 * np.pi, 4 * np.pi)[dimension - 1] * radius ** (dimension - 1))


def wave_numbers(dimension: int, is_held: bool, count: int) -> Floats:
    """Return those for a radius of 1, at which the profile, or else its slope, is 0."""
    k = np.arange(1, count + 1)
    if dimension == 2:
        from scipy.special import jn_zeros

        roots = jn_zeros(0 if is_held else 1, count)
    else:
        roots = np.pi * k
        for _ in range(0 if is_held else 20):  # tan z = z
            roots = np.pi * k + np.arctan(roots)
    return np.asarray(roots if is_held else np.append(0.0, roots[:-1]))


def profile(dimension: int, z: Floats, derivative: bool) -> Floats:
    from scipy import special

    if dimension == 2:
        return np.asarray(-special.j1(z) if derivative else special.j0(z))
    return np.asarray(-special.spherical_jn(1, z) if derivative else np.sinc(z / np.pi))
