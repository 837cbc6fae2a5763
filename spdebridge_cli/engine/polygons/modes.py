"""The lowest eigenfunctions of the Laplacian on finite elements, and the functions that are added to them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from ..arrays import Floats, Indices

SLICE = 50  # eigenvalues that one run of Lanczos's method finds. Its cost grows with the square of that.
MOST_DENSE = 400  # unknowns, up to which a dense solver is quicker
LEAST_NEWS = 1e-8  # the share of a function's energy beyond the modes, below which it is not added


def solver(matrix: Any) -> Callable[[Floats], Floats]:
    """Return the solver of a symmetric system. Its ordering and its few pivots keep the factors sparse."""
    return splu(matrix, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True}).solve  # type: ignore[no-any-return]


def _generic(size: int) -> Floats:
    return np.asarray(np.cos(np.arange(size) ** 2.0))


def _signed(vectors: Floats) -> Floats:
    """Return the columns with signs that do not depend on the eigensolver."""
    return np.asarray(vectors * np.where(_generic(len(vectors)) @ vectors < 0, -1, 1))


def _of_piece(stiffness: Any, mass: Any, count: int) -> tuple[Floats, Floats]:
    """Return at least so many eigenvalues with their vectors, slice by slice of the spectrum."""
    if (size := mass.shape[0]) <= max(MOST_DENSE, 3 * count):
        return linalg.eigh(stiffness.toarray(), mass.toarray(), subset_by_index=(0, min(count, size) - 1))  # type: ignore[no-any-return]
    values, vectors, floor, wanted = np.zeros(0), list[Floats](), -np.inf, min(SLICE, count + 6)
    shift = -4 * math.pi / mass.sum()  # the mean gap, by Weyl's law
    while len(values) < count:
        inverse = LinearOperator(mass.shape, solver(stiffness - shift * mass), dtype=float)
        found, columns = eigsh(stiffness, wanted, mass.tocsr(), shift, v0=_generic(size), tol=1e-9, OPinv=inverse)
        found, columns = np.sort(found), columns[:, np.argsort(found)]
        if vectors and shift - np.abs(found - shift).max() > floor:  # some may have been skipped
            shift = (shift + floor) / 2
            continue
        last = wanted - 5 + int(np.diff(found[-5:]).argmax())
        new = np.flatnonzero(found[: last + 1] > floor)
        values, floor = np.append(values, found[new]), max(floor, found[last : last + 2].mean())
        vectors.append(columns[:, new])
        shift = floor + 0.35 * np.ptp(found)
    return values, np.hstack(vectors)


def lowest_modes(stiffness: Any, mass: Any, count: int) -> tuple[Floats, Floats]:  # (count,), (size, count)
    """Return the eigenvalues and the orthonormal vectors.

    Each connected piece is solved alone. Within one, the mesh has no symmetry that would let a solver turn two modes.
    """
    pieces, piece = csgraph.connected_components(mass != 0, directed=False)
    values, columns = list[float](), list[tuple[Indices, Floats]]()
    for inside in (np.flatnonzero(piece == i) for i in range(pieces)):
        K, M = (matrix[inside][:, inside].tocsc() for matrix in (stiffness, mass))
        rates, vectors = _of_piece(K, M, min(count, math.ceil(1.3 * count * M.sum() / mass.sum()) + 8))
        if np.abs(K @ np.ones(len(inside))).max() < 1e-9 * K.diagonal().max():  # closed all round, so it keeps its mass
            rates[0], vectors[:, 0] = 0, 1
        vectors = linalg.solve_triangular(linalg.cholesky(vectors.T @ (M @ vectors)), vectors.T, trans="T").T
        values, columns = [*values, *rates], columns + [(inside, vector) for vector in _signed(vectors).T]
    order = np.argsort(np.array(values, np.float32), kind="stable")[:count]  # that of the pieces decides a tie
    modes = np.zeros((len(piece), len(order)))
    for mode, i in zip(modes.T, order, strict=True):
        mode[columns[i][0]] = columns[i][1]
    return np.array(values)[order], modes


def added_modes(stiffness: Any, mass: Any, modes: Floats, trials: Floats) -> tuple[Floats, Floats]:
    """Return the like for what some trial functions, each of unit energy, have beyond the modes."""
    for _ in range(2):
        trials = trials - modes @ (modes.T @ (mass @ trials))
    energies, axes = np.linalg.eigh(trials.T @ (stiffness @ trials))
    trials = trials @ axes[:, energies > LEAST_NEWS] / np.sqrt(energies[energies > LEAST_NEWS])
    trials -= modes @ (modes.T @ (mass @ trials))
    times, axes = np.linalg.eigh(trials.T @ (mass @ trials))
    return 1 / times[::-1], _signed(trials @ axes / np.sqrt(times))[:, ::-1]
