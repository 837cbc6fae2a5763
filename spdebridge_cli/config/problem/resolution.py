"""Warnings where the grid cannot show what the formulas say."""

from ...engine.model import Model
from ..faults import Caution
from ..specs.experiment import ExperimentSpec


def resolution_cautions(spec: ExperimentSpec, model: Model) -> list[Caution]:
    cautions = []
    axes = model.basis.axes
    if any(axis.boundary == "periodic" and axis.modes % 2 == 0 for axis in axes):
        odd = [axis.modes | 1 for axis in axes]
        message = (
            "an even number on a periodic domain leaves the last cosine without its sine, so the result depends on"
            f" position where the equation does not; give {odd if len(odd) == 2 else odd[0]}"
        )
        cautions.append(Caution("grid.modes", message))
    return cautions
