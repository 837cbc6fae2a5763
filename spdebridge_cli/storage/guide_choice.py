"""Records which guide a run took."""

import json
from typing import Any

from ..engine.guides.linearisation import nonlinear_terms
from ..engine.target import Target
from ..samplers.guide_choice import Choice


def write_choice(file: Any, target: Target, choice: Choice | None) -> None:
    """Writes the choice of the guide, which a run that was stopped early may not have made."""
    if choice is not None and target.observation is not None:
        drift = target.model.drift
        form = (
            "nonlinear" if nonlinear_terms(drift) else "zero" if all(term.linear for term in drift.terms) else "affine"
        )
        file.attrs.update(guiding=choice.kind(target), guide_spreads=json.dumps(choice.spreads), drift=form)
