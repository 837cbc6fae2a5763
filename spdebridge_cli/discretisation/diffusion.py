"""A diffusivity is never negative. One that varies is split into a constant in the linear part and a rest in F.

The step is stable for any dt while the true diffusivity stays below twice the constant, and it is most accurate when
the two are close. So the constant is the largest diffusivity on a trial path, and over the range of the data.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from ..config.faults import Fault
from ..config.formulas.parameters import Parameters
from ..engine.arrays import Floats, some_of
from ..engine.bases.basis import Basis
from ..engine.formulas.algebra import over
from ..engine.formulas.expression import Expression, Program, bind, call, evaluate, substitute, variables
from ..engine.formulas.terms import factors
from ..engine.model import Model
from ..engine.noise import draw_seeds, normals, stream
from ..engine.priors import PROBES, Unknowns, is_symbol
from ..engine.scheme import Coefficients, Stages
from ..problem.equation import Equation
from ..problem.formula import without_means
from ..problem.problem import Data, Problem

MOST_STATES, MOST_PLACES = 50, 24  # of a trial path, and among those at which the diffusivity is an extreme
MOST_COMPARED = 1000  # states at which each draw from the priors is tried
NEARLY, OUTLIERS, OVERSHOOT = 0.7, 0.01, 0.25  # shares: of the largest diffusivity, of the data, and of the largest
LEAST_MASS = 0.01  # of the priors, on diffusivities of 0 or more

State = dict[str, Floats]  # of `Model.local_values`


def placeholder(equation: Equation) -> str:
    return f"diffusivity of {equation.name}"


def _least(diffusivity: Expression, places: State, probes: State) -> list[Expression]:
    """Return the diffusivity, as a formula in the unknowns, wherever a probe of them makes it least and negative."""
    (table,) = Program([diffusivity])(places | probes)
    lowest = np.unique(table.argmin(axis=1)[table.min(axis=1) < 0])
    lowest = lowest[some_of(len(lowest), MOST_PLACES)]
    return [substitute(diffusivity, {name: float(values[i]) for name, values in places.items()}) for i in lowest]


def truncated_priors(parameters: Parameters, equations: Sequence[Equation], basis: Basis, times: Floats) -> Unknowns:
    """Return the unknowns, without prior mass on a negative diffusivity."""
    unknowns, cure = parameters.unknowns, "to make modes grow on purpose, write a_j as `decay`"
    times = times[some_of(len(times) - 1, MOST_STATES)]
    points = some_of(basis.points, 4 * MOST_STATES)
    places = {name: np.tile(grid[points], len(times)) for name, grid in basis.coordinates.items()}
    places["t"] = times.repeat(len(points))
    for key, tree in (equation.diffusivity for equation in equations):
        if isinstance(tree, float) and tree < 0:
            raise Fault(key, f"is {tree:g}, so diffusion would run backwards; give 0 or more, or, {cure}")
        # Of one that reads a field, only the factors that do not. The field's range is not known here.
        tree = factors(without_means(tree), lambda node: any(e.name in variables(node) for e in equations)).coefficient
        if any(map(is_symbol, variables(tree))) and not unknowns.is_never_negative(tree):
            least = _least(tree, places, parameters.probes(far=True))
            unknowns = replace(unknowns, nonnegative=tuple(dict.fromkeys([*unknowns.nonnegative, *least])))
            if least and unknowns.allows(unknowns.values(parameters.unknowns.sample)).mean() < LEAST_MASS:
                prior = f"the prior of {parameters.names_in(tree)}"
                raise Fault(key, f"is negative under nearly all of {prior}; use a prior such as lognormal, or, {cure}")
    return unknowns


def _relative(model: Model, equation: Equation) -> Expression:
    """Return the diffusivity relative to the profile that the modes follow."""
    tree, profile = equation.diffusivity.tree, model.basis.diffusivity
    return 1.0 if tree == profile else over(tree, profile)


def _peak_steps(model: Model, program: Program, typical: dict[str, float]) -> list[int]:
    """Return the steps at which each diffusivity that does not depend on the fields is largest."""
    x = {name: grid[:: max(1, len(grid) // MOST_STATES)] for name, grid in model.basis.nodes.items()}
    tables = program({"t": model.times[:-1, None], **x, **typical})
    return [int(np.atleast_2d(table).max(axis=1).argmax()) for table in tables]


@np.errstate(all="ignore")
def _trial_states(model: Model, varying: Sequence[Equation], typical: dict[str, float]) -> list[State]:
    """Some steps of one path, on which each constant rises with the largest diffusivity so far."""
    program, step = Program(_relative(model, equation) for equation in varying), Program(model.step_formulas)
    known = model.at(typical)
    x, every = known.x0, max(1, model.steps // MOST_STATES)
    if not any(variables(equation.diffusivity.tree) & {*model.space.fields} for equation in varying):
        steps = {*range(0, model.steps, every), *_peak_steps(model, program, typical), model.steps - 1}
        return [model.local_values(n, x) for n in sorted(steps)]
    first, *innovations = normals(draw_seeds(stream(0)), (model.steps + 1, model.space.size))
    largest, states, x = np.zeros(len(varying)), [], x + known.start_sd * first
    for n, w in enumerate(innovations):
        local = model.local_values(n, x)
        peaks = np.array([np.max(values) for values in program(local | typical)])
        if n % every == 0 or (peaks > largest).any():
            states.append(local)
        if n == 0 or (peaks > largest).any():
            largest = np.maximum(largest, 1.1 * peaks)
            constants = dict(zip(map(placeholder, varying), largest, strict=True))
            shape = len(model.kinds.lengths), model.space.size
            k = Coefficients(*(np.broadcast_to(values, shape) for values in step(constants | typical)))
            stages = Stages(known.drift, k, model.kinds.of_step, constants)
        x = stages.mean(n, x) + stages.at(n).s * w
        if not np.isfinite(x).all():
            return states[:1]
    return states


def _measured_states(state: State, fields: Sequence[str], data: Data) -> list[State]:
    """Return the state with each field at the ends of its measured range. Bridges go there, and trials may not."""
    if data.is_simulated or (sites := data.measurements.sites).centres is None:
        return []
    table, states = data.measurements.records.values, []
    names = np.array(sites.fields or [fields[0]] * len(sites.sensor))[data.measurements.site]
    for name in fields:
        values = table[(names == name) & ~np.isnan(table)]
        ends = np.quantile(values, [OUTLIERS, 1 - OUTLIERS]) if values.size else ()
        states += [state | {name: np.full_like(state[name], end)} for end in ends]
    return states


def _check_sign(equation: Equation, model: Model, states: list[State], typical: dict[str, float]) -> None:
    key, tree = equation.diffusivity
    values = evaluate(tree, **{name: np.array([state[name] for state in states]) for name in states[0]}, **typical)
    if not np.isfinite(values).all() or values.max() <= 0:
        raise Fault(key, "must be finite everywhere, and above 0 somewhere; change it, or the initial state")
    # The modes overshoot at a jump in the initial state, and noise may take a field anywhere.
    is_local = bool(variables(tree) & {*model.space.fields})
    start = evaluate(tree, **model.local_values(0, model.at(typical).x0), **typical)
    lowest = start.min() + OVERSHOOT * max(start.max(), 1e-9 * values.max()) if is_local else values.min()
    if lowest < 0:
        raise Fault(key, "is negative in places, where diffusion would run backwards; keep it at 0 or more, as by max")


def _covering_places(diffusivity: Expression, cloud: State, draws: State) -> list[int]:
    """Return few places, such that for each draw the diffusivity is nearly at its largest in one of them."""
    distinct = np.sort(np.unique(np.column_stack([*cloud.values()]), axis=0, return_index=True)[1]) if cloud else [0]
    known = bind(diffusivity, **{name: column[distinct] for name, column in cloud.items()})
    typical = evaluate(known, False, **{name: column[0] for name, column in draws.items()})
    places = [int(np.nan_to_num(typical, posinf=0).argmax())]
    some = np.union1d(places, some_of(len(distinct), MOST_COMPARED))
    at = {name: column[distinct][some] for name, column in cloud.items()}
    for table in np.atleast_2d(np.nan_to_num(evaluate(diffusivity, False, **at, **draws), posinf=0)):
        if table[some.searchsorted(places)].max() < NEARLY * table.max() and len(places) < MOST_PLACES:
            places.append(int(some[table.argmax()]))
    return [int(distinct[place]) for place in places]


def _largest(diffusivity: Expression, states: list[State], draws: State) -> Expression:
    """Return the largest diffusivity, as a formula in the unknowns."""
    if isinstance(diffusivity := without_means(diffusivity), float):
        return diffusivity
    names = variables(diffusivity) & states[0].keys()
    cloud = {name: np.concatenate([state[name] for state in states]) for name in names}

    def at(place: int) -> Expression:
        values: dict[str, Expression] = {name: float(column[place]) for name, column in cloud.items()}
        # Rounded, so that the model does not depend on the round-off of the trial path.
        fields = {name: float(f"{cloud[name][place]:.2e}") for name in cloud.keys() - {"x", "y", "t"}}
        return substitute(diffusivity, values | fields)

    return reduce(partial(call, "max"), dict.fromkeys(map(at, _covering_places(diffusivity, cloud, draws))))


def implicit_diffusivities(model: Model, unknowns: Unknowns, problem: Problem) -> list[Expression]:
    """`model` has a `placeholder` for each constant that is sought."""
    equations = problem.equations
    varying = [equation for equation in equations if equation.diffusion_varies]
    values = unknowns.values(np.vstack([unknowns.median, unknowns.sample[:PROBES]]))
    draws, typical = dict(zip(unknowns.symbols, values.T[..., None], strict=True)), unknowns.typical
    states = _trial_states(model, varying, typical)
    for equation in varying:
        _check_sign(equation, model, states, typical)
    states += [state for data in problem.data for state in _measured_states(states[-1], model.space.fields, data)]
    trees = [equation.diffusivity.tree for equation in equations]
    return [
        _largest(_relative(model, equation), states, draws) if equation.diffusion_varies else tree
        for equation, tree in zip(equations, trees, strict=True)
    ]
