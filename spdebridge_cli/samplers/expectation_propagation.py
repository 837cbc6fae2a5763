"""Pseudo-observations that suit the whole posterior, by expectation propagation.

Each value is matched to a prediction that has seen the other data but not the value itself. Paths under a guide that
leaves out every other value give that prediction for half of them at once, and keep each one's neighbours in.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import Floats
from ..engine.guides.guide import Approximation
from ..engine.guides.linearisation import linearise
from ..engine.guides.matching import matched_to
from ..engine.guides.pseudo_data import PseudoData
from ..engine.target import Target


def _halves(is_noisy: NDArray[np.bool_]) -> list[NDArray[np.bool_]]:
    """Return the values to leave out in each turn: the black squares of a chessboard of times and sensors, then the
    white ones, and the black ones again, since an outlier among the white may have misled them.
    """
    is_black = ((np.cumsum(is_noisy.any(axis=1))[:, None] + np.cumsum(is_noisy, axis=1)) % 2 == 0)[is_noisy]
    return [is_black, ~is_black, is_black] if len(is_black) > 1 else [np.ones(1, dtype=bool)]


def with_matched_data(
    target: Target, near: Approximation, draw_paths: Callable[[Approximation], Floats], relinearises: bool
) -> Approximation:
    """Return the approximation with matched pseudo-observations, and with F linearised on the way if that is wanted.

    If it has none yet, the values are first matched all together, to paths that have seen none of them.
    """
    observation, unknowns = target.observation, target.prior.at(near.z)
    assert observation is not None
    silent, turns = PseudoData.silent(observation), _halves(observation.is_noisy)
    if near.pseudo_data is None and len(turns) > 1:
        turns.insert(0, np.ones_like(turns[0]))
    pseudo = near.pseudo_data or silent
    for left_out in turns:
        paths = draw_paths(replace(near, pseudo_data=pseudo.updated(left_out, silent)))
        if len(paths) > 1:
            pseudo = pseudo.updated(left_out, matched_to(observation, paths, unknowns))
            linearisation = linearise(target.model.at(unknowns), paths) if relinearises else near.linearisation
            near = replace(near, pseudo_data=pseudo, linearisation=linearisation)
    return near
