"""`spde.functions`: unknown functions."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import Field, ValidationError

from ...engine.formulas.algebra import plus
from ...engine.formulas.expression import Expression, evaluate
from ...engine.functions import MOST_COEFFICIENTS, UnknownFunction
from ..faults import Fault
from ..formulas.parameters import Declared, Parameters, read_number, read_prior
from .kinds import Context, Count, PositiveQuantity, Real, Spec, as_tuple, one_of, one_or_many

MOST_CHOSEN = 500  # coefficients; a fit with so many takes about an hour
LEFT_OUT, TOO_ROUGH = 0.002, 0.1  # shares of the prior's variance: in a first guess, and with the most that are chosen


def _form_of_range(value: Any) -> str | None:
    return (
        None
        if not isinstance(value, list | tuple)
        else "two"
        if any(isinstance(end, list | tuple) for end in value)
        else "one"
    )


if TYPE_CHECKING:
    Over = tuple[float, float] | tuple[tuple[float, float], tuple[float, float]]
    Scales = float | str | tuple[float | str, float | str]
else:
    Range = tuple[Real, Real]
    Over = one_of(
        _form_of_range, "give [a, b], or [[a, b], [c, d]] for two arguments", one=Range, two=tuple[Range, Range]
    )
    Scales = one_or_many(PositiveQuantity, tuple[PositiveQuantity, PositiveQuantity])


class FunctionSpec(Spec):
    """An unknown smooth function of one argument, or two"""

    prior: str = Field(description="At every argument: normal(mean, sd) or lognormal(mean of log, sd of log)")
    over: Over = Field(description="The range of each argument; beyond it the function keeps its last value")
    scale: Scales = Field(description="The distance at which the correlation is about a half; or one for each argument")
    coefficients: Annotated[Count, Field(le=MOST_COEFFICIENTS)] | None = Field(
        default=None, description="Default: chosen"
    )


def _likely(scale: Expression, parameters: Parameters) -> tuple[float, float]:
    """Return the range of a scale. Powers of two keep the waves from depending on the draws that it is taken from."""
    if isinstance(scale, float):
        return scale, scale
    draws = evaluate(scale, False, **Parameters(unknowns=parameters.unknowns.ancestors(scale)).probes(4000))
    low, high = np.log2(np.quantile(draws, [0.01, 0.99]).clip(1e-100, 1e100))
    return float(2 ** np.floor(low)), float(2 ** np.ceil(high))


def _function(name: str, spec: FunctionSpec, parameters: Parameters) -> UnknownFunction:
    key, ranges = ("spde", "functions", name), tuple(map(tuple, np.reshape(spec.over, (-1, 2)).tolist()))
    try:
        prior = read_prior(name, spec.prior, parameters)
    except ValueError as error:
        raise Fault((*key, "prior"), str(error)) from None
    if prior is None or prior.family not in ("normal", "lognormal"):
        cure = f"for values between two bounds, write a + (b - a) * inv_logit({name}(x)) in the equation"
        raise Fault((*key, "prior"), f"needs normal(mean, sd) or lognormal(mean of log, sd of log); {cure}")
    if not all(0 < high - low < np.inf for low, high in ranges):
        raise Fault((*key, "over"), "is empty; give the lower end first")
    scales = tuple(read_number(scale, parameters) for scale in as_tuple(spec.scale))
    if len(scales) > len(ranges):
        raise Fault((*key, "scale"), "needs one number, since `over` gives one argument")
    if labelled := parameters.labelled_in(plus(*scales)):
        raise Fault((*key, "scale"), f"uses {labelled}, which has `by`; give it an unknown without that")
    scales *= len(ranges) // len(scales)
    likely = tuple(_likely(scale, parameters) for scale in scales)
    function = UnknownFunction(
        name, prior.family == "lognormal", prior.arguments[0], prior.arguments[1], scales, likely, ranges
    )
    left_out = function.left_out(Parameters(unknowns=parameters.unknowns.ancestors(*scales)).probes())
    if np.median(left_out[:, most := max(MOST_CHOSEN, spec.coefficients or 0)]) > TOO_ROUGH:
        trouble = (
            f"is so short beside `over` that {most:,} coefficients could not follow the function, nor could the grid"
        )
        raise Fault((*key, "scale"), f"{trouble}; check its unit, lengthen it, or narrow `over`")
    needed = int(np.count_nonzero(left_out.mean(axis=0) > LEFT_OUT))
    return replace(function, count=spec.coefficients or min(max(needed, 3), MOST_CHOSEN))


def _read(name: str, given: Any, faults: list[Fault], parameters: Parameters) -> UnknownFunction | None:
    try:
        return _function(name, FunctionSpec.model_validate(given, context=Context(parameters)), parameters)
    except ValidationError:  # which the validation of the whole file reports
        return None
    except Fault as fault:
        faults.append(fault)
        return None


def declared(given: Any, faults: list[Fault]) -> dict[str, Declared]:
    """Return the functions in the raw value of `spde.functions`, for `read_parameters`."""
    return {
        name: Declared(str([*keys.values()] if isinstance(keys, dict) else ""), partial(_read, name, keys, faults))
        for name, keys in (given if isinstance(given, dict) else {}).items()
    }
