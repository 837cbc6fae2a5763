"""A diffusivity that varies, split into a constant in the linear part and a rest in F.

The step is stable for any dt while the true diffusivity stays below twice the constant, and it is most accurate when
the two are close. So the constant is the largest diffusivity on a trial path.
"""

from collections import Counter
from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from ...engine.arrays import Floats
from ...engine.formulas.expression import Expression, Program, call, evaluate, substitute, variables
from ...engine.model import Model
from ...engine.noise import draw_seeds, normals, stream
from ..faults import Fault
from ..formulas.parameters import Parameters
from .equation import Equation

MOST_STATES, MOST_PLACES, PRIOR_DRAWS = 50, 4, 30


def placeholder(equation: Equation) -> str:
    return f"diffusivity of {equation.name}"


def _local_values(model: Model, n: int, x: Floats) -> dict[str, Floats]:
    fields = model.space.synthesise(x).reshape(len(model.space.fields), -1)
    t = np.full(model.basis.points, model.times[n])
    return {"t": t, **model.basis.coordinates, **dict(zip(model.space.fields, fields, strict=True))}


@np.errstate(all="ignore")
def _trial_states(model: Model, varying: Sequence[Equation], typical: dict[str, float]) -> list[dict[str, Floats]]:
    """Some steps of one path, on which each constant rises with the largest diffusivity so far."""
    program, step = Program(equation.diffusivity.tree for equation in varying), Program(model.step_formulas)
    known = model.at(typical)
    x, every = known.x0, max(1, model.steps // MOST_STATES)
    if not any(variables(equation.diffusivity.tree) & {*model.space.fields} for equation in varying):
        return [_local_values(model, n, x) for n in {*range(0, model.steps, every), model.steps - 1}]
    seeds = draw_seeds(stream(0))
    largest, states = np.zeros(len(varying)), []
    for n, w in enumerate(normals(seeds, (model.steps, model.space.size))):
        local = _local_values(model, n, x)
        if n % every == 0:
            states.append(local)
        peaks = np.array([np.max(values) for values in program(local | typical)])
        if n == 0 or (peaks > largest).any():
            largest = np.maximum(largest, 1.1 * peaks)
            constants = dict(zip(map(placeholder, varying), largest, strict=True))
            E, Phi, s = step(constants | typical)
        x = E * x + Phi * known.drift.value(n, x, constants)[0] + s * w
        if not np.isfinite(x).all():
            return states[:1]
    return states


def _largest(equation: Equation, cloud: dict[str, Floats], draws: list[dict[str, float]]) -> Expression:
    """The diffusivity at those of the places where it is most often largest, as a formula in the unknowns."""
    key, tree = equation.diffusivity
    tables = [evaluate(tree, **cloud, **values) for values in draws]
    if not np.isfinite(tables[0]).all() or tables[0].max() <= 0:
        raise Fault(key, "must be finite everywhere, and above 0 somewhere; change it, or the initial state")
    winners = Counter(int(np.nan_to_num(table).argmax()) for table in tables).most_common(MOST_PLACES)

    def at(place: int) -> Expression:
        values: dict[str, Expression] = {name: float(column[place]) for name, column in cloud.items()}
        # Rounded, so that the model does not depend on the round-off of the trial path.
        fields = {name: float(f"{cloud[name][place]:.2e}") for name in cloud.keys() - {"x", "y", "t"}}
        return substitute(tree, values | fields)

    return reduce(partial(call, "max"), dict.fromkeys(at(place) for place, _ in winners))


def implicit_diffusivities(model: Model, equations: Sequence[Equation], parameters: Parameters) -> list[Expression]:
    """`model` has a `placeholder` for each constant that is sought."""
    unknowns, varying = parameters.unknowns, [equation for equation in equations if equation.diffusion_varies]
    free = [unknowns.median, *unknowns.sample[: PRIOR_DRAWS if unknowns else 0]]
    draws = [unknowns.by_symbol(unknowns.values(z)) for z in free]
    states = _trial_states(model, varying, draws[0])
    cloud = {name: np.concatenate([state[name] for state in states]) for name in states[0]}
    return [_largest(own, cloud, draws) if own.diffusion_varies else own.diffusivity.tree for own in equations]
