"""Gives the dimensions of a result that stand for space: fields, modes and points."""

import math
from typing import Any

import numpy as np

from ..engine.space import Space
from .result import Result, settings, texts


def _fields(space: Space) -> dict[str, Any]:
    return {"field": np.array(space.fields)} if space.named else {}


def state_axes(space: Space) -> dict[str, Any]:
    return _fields(space) | {"mode": np.arange(space.block) + 1}


def field_axes(space: Space) -> dict[str, Any]:
    return _fields(space) | dict(space.basis.grids)


def place_text(position: float) -> str:
    return f"{position:.4g}" if abs(position) < 1000 else f"{position:.0f}"


def field_names(result: Result) -> list[str] | None:
    """Return the names of the fields, or None unless the experiment has `spde.fields`."""
    return texts(result, "paths/field") if "paths/field" in result else None


def mode_count(result: Result) -> int:
    """Return the number of modes of each field. Any further entries of its state are held ends."""
    modes = settings(result)["grid"]["modes"]
    return math.prod(modes) if isinstance(modes, list) else int(modes)
