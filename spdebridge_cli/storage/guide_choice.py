"""Records which guide a run took."""

import json
from typing import Any

from ..engine.guides.linearisation import nonlinear_terms
from ..engine.target import Target
from ..samplers.guide_choice import Choice


def write_choice(file: Any, target: Target, choice: Choice | None) -> None:
    """Write the choice of the guide, which a run that was stopped early may not have made."""
    if choice is not None and target.parts[0].observation is not None:
        drifts = [part.model.drift for part in target.parts]
        is_zero = all(term.linear for drift in drifts for term in drift.terms)
        form = "nonlinear" if any(map(nonlinear_terms, drifts)) else "zero" if is_zero else "affine"
        file.attrs.update(guiding=choice.kind(target), guide_spreads=json.dumps(choice.spreads), drift=form)
