"""The decay and the noise of the modes far beyond any grid."""

import math
from dataclasses import replace

import numpy as np

from ...engine.arrays import Floats
from ...engine.bases.basis import Basis
from ...engine.formulas.expression import Expression, evaluate
from ...engine.model import Model
from ...engine.scheme import coefficients
from .equation import Equation
from .model import decay_of


def _wave_numbers(basis: Basis, count: int) -> Floats:
    if len(basis.axes) == 1:
        return replace(basis.plain_axes[0], modes=count).omega
    return np.sqrt(4 * np.pi * np.arange(1, count + 1) / basis.volume)  # Weyl's law


def far_values(tree: Expression, model: Model, count: int) -> Floats:
    """Of a formula in j and omega, at the medians of the priors."""
    j, omega = np.arange(1.0, count + 1), _wave_numbers(model.basis, count)
    return evaluate(tree, j=j, omega=omega, **model.unknowns.typical)


def far_spectra(equation: Equation, model: Model, count: int) -> tuple[Floats, Floats]:
    """a_j and q_j. A diffusivity that varies counts with its mean at the start."""
    diffusivity = equation.diffusivity.tree
    if equation.diffusion_varies:
        values = evaluate(diffusivity, **model.local_values(0, model.typical.x0), **model.unknowns.typical)
        diffusivity = float(values.mean().clip(1e-300))
    return far_values(decay_of(equation, diffusivity).tree, model, count), far_values(equation.noise.tree, model, count)


def final_variances(a: Floats, q: Floats, model: Model) -> Floats:
    """At the horizon, without F: like q_j / 2 a_j for large a_j, and meaningful for a_j <= 0 too."""
    return coefficients("exponential", a, q, model.horizon - model.start).s ** 2


def tail_power(terms: Floats) -> float:
    """p such that the terms fall like j^-p, from the sums over the last two octaves."""
    n = len(terms)
    earlier, later = terms[n // 4 : n // 2].sum(), terms[n // 2 :].sum()
    return math.inf if later == 0 else 1 + float(np.log2(earlier / later))
