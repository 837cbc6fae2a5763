"""The kernels of a gradient sampler in two halves, which two processes can compile at once."""

import numpy as np

from ..bases.fourier import Interval
from ..bases.trigonometric import Axis
from ..drift import Drift, Port, Term
from ..guides.data import guide_data
from ..guides.guide import Approximation, GuideFamily, no_guide
from ..model import Model
from ..noise import draw_seeds, stream
from ..observation import Observation
from ..priors import NO_UNKNOWNS
from ..space import Space
from . import sweeps
from .cache import awaits_compiling
from .engine import CompiledEngine


def is_first_use() -> bool:
    return awaits_compiling(sweeps.gradient)


def _any_model() -> Model:
    """One compilation serves all."""
    drift = Drift(Space(Interval(Axis("neumann", 1.0, 2, 2))), {"u": Port()}, (Term("u", Port()),))
    return Model(drift, 1.0, 1.0, 0.0, None, times=np.array([0.0, 1.0]), scheme="exponential")


def compile_sweep() -> None:
    """Compile a sweep, and also the guide's backward pass, which evens out the halves."""
    engine, one = CompiledEngine(model := _any_model(), no_guide(model)), np.ones((1, 1))
    engine.sweep(engine.normals(draw_seeds(stream(0))))
    observation = Observation(np.ones((1, 2)), np.array([1]), np.array([[0]]), one, one)
    GuideFamily(model, NO_UNKNOWNS, guide_data(observation), Approximation(), backend="numba")


def compile_gradient() -> None:
    engine = CompiledEngine(model := _any_model(), no_guide(model))
    engine.bound_gradient()
    engine.kick_and_move(np.zeros(engine.size), np.zeros(engine.size), np.zeros(engine.size), 0.0, 0.0)
