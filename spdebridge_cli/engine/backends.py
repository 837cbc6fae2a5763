"""The choice of back end."""

from .guides.guide import Frame, Guide
from .likelihood import Likelihood
from .model import Model
from .priors import NO_UNKNOWNS, Unknowns
from .protocol import Engine
from .reference.engine import NumpyEngine


def build_engine(
    backend: str,
    model: Model,
    guide: Guide,
    likelihood: Likelihood | None = None,
    prior: Unknowns = NO_UNKNOWNS,
    frame: Frame | None = None,
) -> Engine:
    if backend == "numpy":
        return NumpyEngine(model, guide, likelihood, prior, frame)
    from .compiled.engine import CompiledEngine  # importing numba takes a while

    return CompiledEngine(model, guide, likelihood, prior, frame)
