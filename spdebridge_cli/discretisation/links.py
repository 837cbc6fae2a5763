"""Arguments of a likelihood that the field can take out of their range, and the links that would prevent it."""

from collections.abc import Iterator, Mapping

import numpy as np

from ..config.faults import Caution
from ..config.formulas.likelihood import form
from ..engine.arrays import Floats
from ..engine.families import FAMILIES, PROBABILITY, REAL, outside
from ..engine.formulas.expression import variables
from ..engine.guides.guide import no_guide
from ..engine.guides.pseudo_data import as_field
from ..engine.model import Model
from ..engine.observation import Observation
from ..engine.reference.engine import NumpyEngine

TRIAL_PATHS = 8  # unconditioned paths on which the arguments are checked
LEAST_SOFTPLUS_ARGUMENT = 20  # at the smallest reading; from here on softplus is all but the identity
_PROBED_FIELD_VALUES = (0.3, -0.3, 30.0, -30.0, 1e9, -1e9)


def _softened(u: str, observation: Observation, unknowns: Mapping[str, float]) -> str:
    """Return the text of a softplus of the field, which is above 0 and equals it for all readings in the data."""
    sizes = as_field(observation, np.zeros(observation.rows.shape[1]), unknowns)
    sizes = sizes[(sizes > 0) & (observation.values != 0)]
    factor = f"{10.0 ** np.ceil(np.log10(LEAST_SOFTPLUS_ARGUMENT / (sizes.min() if sizes.size else 1))):g}"
    return f"softplus({factor} * {u}) / {factor}"


def _advice(observation: Observation, readings: Mapping[str, Floats], unknowns: Mapping[str, float]) -> str | None:
    """Return advice on the first argument that these readings take out of its range, or None if there is none."""
    distribution = observation.distribution
    for part in distribution.parts:
        for argument, (name, allowed) in zip(part.arguments, FAMILIES[part.family].arguments.items(), strict=True):
            for u in sorted(variables(argument) & distribution.fields.keys())[:1]:
                (found,) = distribution.evaluated([argument], readings, unknowns)
                if not (part.chosen & outside(found, allowed) & (found != 0) & ~np.isinf(found)).any():
                    continue
                subject, soft = f"the {name} in {form(part.family)}", _softened(u, observation, unknowns)
                if allowed == REAL:
                    return f"{subject} is undefined; keep it defined, as in log({soft})"
                link = "inv_logit" if allowed == PROBABILITY else "exp"
                soft = f"min({soft}, 1 - 1e-9)" if allowed == PROBABILITY else soft
                return (
                    f"{subject} must be {allowed}, but noise or too few modes take it beyond; use a link:"
                    f" write {soft} for {u}, or put {u} on another scale, with {link}({u})"
                )
    return None


def link_advice(observation: Observation, paths: Floats, unknowns: Mapping[str, float]) -> str | None:
    """Return advice on a link if an argument leaves its range on any of these paths, and else None."""
    if observation.likelihood is None or not np.isfinite(paths).all():
        return None
    return _advice(observation, observation.readings(paths), unknowns)


def possible_link_advice(observation: Observation, unknowns: Mapping[str, float]) -> str | None:
    """Return advice on a link if some values of the fields would take an argument out of its range, and else None."""
    if observation.likelihood is None:
        return None
    fields = [*observation.likelihood.fields]
    probes = np.concatenate([np.ones((1, len(fields))), 1 - 2 * np.eye(len(fields))])[..., None] * _PROBED_FIELD_VALUES
    return _advice(observation, {name: probes[:, i].reshape(-1, 1, 1) for i, name in enumerate(fields)}, unknowns)


def link_cautions(model: Model, observation: Observation, typical: Mapping[str, float]) -> Iterator[Caution]:
    """Warn if an argument does leave its range on a few unconditioned paths."""
    if possible_link_advice(observation, typical):
        engine = NumpyEngine(model := model.at(typical), no_guide(model))
        survives = engine.sweep_batch(np.random.default_rng(0).standard_normal((TRIAL_PATHS, *model.shape))) > -np.inf
        if survives.any() and (advice := link_advice(observation, engine.path()[survives], typical)):
            trouble = "Such paths get no posterior mass, and proposals that reach one are rejected"
            yield Caution("observation.likelihood", f"on some trial paths {advice}. {trouble}")
