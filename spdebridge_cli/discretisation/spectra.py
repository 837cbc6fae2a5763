"""The decay and the noise of the modes far beyond any grid."""

import math

import numpy as np

from ..engine.arrays import Floats
from ..engine.formulas.expression import Expression, evaluate
from ..engine.model import Model
from ..engine.scheme import coefficients
from ..problem.equation import Equation
from .discrete import Discrete
from .model import decay_of


def far_values(tree: Expression, discrete: Discrete, count: int) -> Floats:
    """Evaluate a formula in j and omega for the first so many modes, at the medians of the priors."""
    j, omega = np.arange(1.0, count + 1), discrete.model.basis.far_omega(count)
    return evaluate(tree, j=j, omega=omega, **discrete.prior.typical)


def far_spectra(equation: Equation, discrete: Discrete, count: int) -> tuple[Floats, Floats]:
    """Return a_j and q_j. A diffusivity that varies counts with its mean at the start."""
    diffusivity, model, typical = equation.diffusivity.tree, discrete.model, discrete.prior.typical
    if equation.diffusion_varies:
        values = evaluate(diffusivity, **model.local_values(0, model.at(typical).x0), **typical)
        diffusivity = float(values.mean().clip(1e-300))
    return far_values(decay_of(equation, diffusivity).tree, discrete, count), far_values(
        equation.noise.tree, discrete, count
    )


def final_variances(a: Floats, q: Floats, model: Model) -> Floats:
    """Return those at the horizon, without F: like q_j / 2 a_j for large a_j, and meaningful for a_j <= 0 too."""
    return coefficients("exponential", a, q, model.duration).s ** 2


def tail_power(terms: Floats) -> float:
    """Return p such that the terms fall like j^-p, from the sums over the last two octaves."""
    n = len(terms)
    earlier, later = terms[n // 4 : n // 2].sum(), terms[n // 2 :].sum()
    return math.inf if later == 0 else 1 + float(np.log2(earlier / later))
