"""The coefficients of a guided step, as formulas in the unknowns. Both back ends evaluate these same formulas.

With m the model's mean for a step and m0 the guide's, a *strength* z and a *centring* lambda, the step aims at

    mean = m0 + (1 - lambda) z (m - m0),    and holds back    lambda z (m - m0),

which the weight then makes up for. The start is a step too: from a state of ones, with the initial mean in `on_x`.
"""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .arrays import Floats
from .formulas.algebra import minus, over, plus, times, where
from .formulas.expression import Expression, Given, call
from .guides.guide import Guide, sd_at
from .model import Model
from .priors import Unknowns
from .scheme import Coefficients, scheme_formulas

Value = TypeVar("Value")


class Step(NamedTuple, Generic[Value]):
    """Each is an array over the state. F0 is the guide's linearised F."""

    on_x: Value  # mean = on_x x + on_F F + on_F0 F0
    on_F: Value
    held_F: Value  # what is held back is held_x x + held_F F + held_F0 F0
    s: Value
    over_s: Value  # 1 / s wherever the guide steers
    pull: Value  # the state moves by pull * A' q
    # Many models need no more than the above.
    on_F0: Value
    held_F0: Value
    held_x: Value
    paper_x: Value  # for the continuous guide, r = b - A paper_x x and p = A paper_F F
    paper_F: Value
    E: Value  # these three are the model's own, for the second-order scheme
    Phi: Value
    late: Value
    c: Value  # the sd at q = 1, for noise with an amplitude
    # The rest are one number each. Variances are relative to the guide's, and the first two to the step's own too.
    process: Value  # the variance of later steps
    error: Value  # the variance of the observations
    over_own: Value  # 1 / the step's own variance

    @property
    def scheme(self) -> Coefficients[Value]:
        return Coefficients(self.E, self.Phi, self.s, self.late)


def _scale(model: Model, prior: Unknowns, guide: Guide) -> list[Expression]:
    """Return the variance of the start and of a step, relative to the guide's, in the modes that it steers most.

    The kind of step that it steers most stands for all.
    """
    ratios: list[Expression] = []
    kind, sds = int(guide.attention[1:].sum(axis=1).argmax()), sd_at(model, prior.at(guide.approximation.z))
    length = model.dt if len(model.kinds.lengths) == 1 else Given(model.kinds.lengths[[kind]])
    step_sd = scheme_formulas(model.scheme, model.decay, model.noise, length).s
    for s, row in ((model.start_sd_formula, 0), (step_sd, 1 + kind)):
        attention, s0 = guide.attention[row], sds[row]
        weight = np.divide(attention, attention.sum() * s0**2, out=np.zeros_like(s0), where=attention > 0)
        ratios.append(call("sum", times(Given(weight), s, s)) if attention.any() else 1.0)
    return ratios


def _share(model: Model, s0: Floats, centring: Floats | float) -> Expression:
    """Return the centring of each entry. F would swamp the innovations of one with little noise, which so gets less."""
    s0 = s0.reshape(len(s0), len(model.space.fields), -1)
    relative = np.divide(s0, s0.max(axis=2, keepdims=True), out=np.zeros_like(s0), where=s0 > 0).reshape(len(s0), -1)
    share = centring * np.minimum(1, 10 * relative)
    return Given(share) if share.any() else 0.0


def step_formulas(
    model: Model, prior: Unknowns, guide: Guide, centring: Floats | float, strength: float
) -> tuple[list[Step[Expression]], Expression]:
    """Return the formulas for the start, those for all other steps, and the term of log Psi that no step accounts for.

    All are in z. Those for the other steps have a row for each kind.
    """
    (E, Phi, s, late), affine = model.step_formulas, guide.affine
    E0, Phi0, share = Given(affine.stages.k.E), Given(affine.stages.k.Phi), _share(model, affine.sd[1:], centring)
    share = 0.0 if model.amplitude else share  # the amplitude would act on what is held back
    stepped, held = times(minus(1.0, share), float(strength)), times(share, float(strength))
    scales = _scale(model, prior, guide) if prior else [1.0, 1.0]
    error = guide.data.noisy.variance_ratio(guide.variance) if prior else 1.0

    def common(kind: int, s: Expression) -> Step[Expression]:
        s0 = affine.sd[1:] if kind else affine.sd[0]
        over_s = 0.0 if guide.continuous else where(Given(s0), over(1.0, s), 0.0)
        ratios = (over(scale, scales[kind]) if scale != scales[kind] else 1.0 for scale in (scales[1], error, 1.0))
        return Step._make([0.0, 0.0, 0.0, s, over_s, Given(s0**2), *[0.0] * 9, *ratios])

    start = common(0, model.start_sd_formula)._replace(on_x=model.initial, on_F=1.0)
    step = common(1, s)._replace(
        on_x=plus(times(stepped, E), times(minus(1.0, stepped), E0)),
        on_F=times(stepped, Phi),
        on_F0=times(minus(1.0, stepped), Phi0),
        held_x=times(held, minus(E, E0)) if prior else 0.0,
        held_F=times(held, Phi),
        held_F0=times(-1.0, held, Phi0),
    )
    if model.drift.stages == 2:
        step = step._replace(E=E, Phi=Phi, late=late)
    if model.amplitude:
        step = step._replace(c=model.unit_sd_formula)
    if guide.continuous:
        step = step._replace(pull=times(Phi, model.noise, E0), paper_x=E0, paper_F=times(model.dt, E0))
    exact = (part.sum() for part in np.split(guide.rows.exact, guide.first[1:2]))
    log_factor = plus(*(times(-count / 2, call("log", scale)) for count, scale in zip(exact, scales, strict=True)))
    log_factor, *found = prior.in_z(log_factor, *start, *step)
    return [Step._make(found[: len(start)]), Step._make(found[len(start) :])], log_factor
