"""What earlier releases made of an experiment, where their results do not say."""

from ..config.specs.experiment import ExperimentSpec
from ..engine.formulas.algebra import plus
from ..engine.formulas.expression import variables
from ..engine.formulas.terms import linear_parts
from ..engine.priors import varies
from .equation import Equation, equations_of, reads_of


def former_linear(spec: ExperimentSpec) -> str:
    """Return the `grid.linear` of earlier releases. They stepped nothing exactly but a wind on a periodic domain."""
    equations = equations_of(spec.spde)
    names = reads_of(equations)

    def only_drifts(equation: Equation) -> bool:
        offset, slopes, rest = linear_parts(plus(equation.reaction.tree, *(f.tree for f in equation.flux)), names)
        is_constant = not varies(plus(*slopes.values()))
        reacts = bool(variables(equation.reaction.tree) & {e.name for e in equations})
        return offset == rest == 0 and is_constant and not (reacts or equation.coupling or equation.diffusion_varies)

    return "exact" if spec.spde.domain.kind == "periodic" and all(map(only_drifts, equations)) else "explicit"
