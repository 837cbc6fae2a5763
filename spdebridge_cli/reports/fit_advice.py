"""Says what each pattern of misfit is called, and what to do about it under each family of likelihood."""

from typing import NamedTuple

from ..engine.families import FAMILIES

_OR_UNKNOWN = "or make it unknown. If it is unknown already, check its prior."


class _Cures(NamedTuple):
    """Holds the parts of the advice that depend on how the noise of the values is given."""

    more_spread: str = f"Raise the spread of observation.likelihood, {_OR_UNKNOWN}"
    less_spread: str = f"Lower the spread of observation.likelihood, {_OR_UNKNOWN}"
    heavier_tails: str = ""
    noise: str = "observation.likelihood"
    memory: str = ""
    profile: str = ""
    each_sensor: str = " If some sensors are noisier, give each its own."


def _by_argument(name: str, heavier_tails: str, widen: str = "Raise", narrow: str = "Lower") -> _Cures:
    change = f"{name} in observation.likelihood, {_OR_UNKNOWN}"
    return _Cures(f"{widen} {change}", f"{narrow} {change}", heavier_tails)


_STUDENT = " Or give observation.likelihood heavy tails, as with student_t."
_FIXED_SPREAD = "This family has no spread of its own. Check that the values are raw counts, not smoothed or scaled."
_NOISE_SD = _Cures(
    f"Raise observation.noise_sd, {_OR_UNKNOWN}",
    f"Lower observation.noise_sd, {_OR_UNKNOWN}",
    _STUDENT,
    "observation.noise_sd",
)
_BY_FAMILY = {
    "normal": _by_argument("the sd", _STUDENT),
    "student_t": _by_argument("the scale", " Or lower nu in observation.likelihood."),
    "lognormal": _by_argument("the sd of log", ""),
    "gamma": _by_argument("the shape, with the rate in proportion,", "", widen="Lower", narrow="Raise"),
    "neg_binomial": _by_argument("phi", "", widen="Lower", narrow="Raise"),
    "tweedie": _by_argument("phi", ""),
    "beta": _by_argument("a and b in proportion", "", widen="Lower", narrow="Raise"),
    "poisson": _Cures(
        "Use neg_binomial(mean, phi) with an unknown phi, which lets counts scatter more.",
        _FIXED_SPREAD,
        " Or use neg_binomial, which has a longer tail.",
        each_sensor="",
    ),
    "binomial": _Cures(
        "Let p vary from row to row, by adding a parameter with `by` inside its link.", _FIXED_SPREAD, each_sensor=""
    ),
}
_PATTERNS = {  # what was found, and what to do
    ("residual", "outliers"): (
        "single values that lie far from the field",
        "Check those values in the table, and leave out any that are faulty. If they are real, raise grid.modes."
        "{heavier_tails}",
    ),
    ("residual", "offset"): (
        "an offset of all readings from the field",
        "Check the unit and the zero of the readings, the initial state, and the values at the boundary.",
    ),
    ("residual", "sensor offsets"): (
        "steady offsets of single sensors",
        "Check the order of the columns, and each sensor's position and calibration. If those are right, raise"
        " grid.modes, let a coefficient vary with position, or give each sensor an unknown offset with `by: sensor`.",
    ),
    ("residual", "time offsets"): (
        "offsets that all sensors share at certain times",
        "Check the times and their unit, and look for a source or a boundary value that changes with time.",
    ),
    ("residual", "persistence"): (
        "errors that persist from one time to the next",
        "Such readings say less than the model takes them to.{memory} You may also refine the grid, give the equation"
        " more noise, or average the readings over longer times.",
    ),
    ("residual", "spatial pattern"): (
        "errors that neighbouring sensors share",
        "The field has the wrong shape. Check the coefficients, the initial state and the boundary, and make unknown"
        " what you are not sure of. If those are right, raise grid.modes, or give the equation more noise.{profile}",
    ),
    ("residual", "too close"): ("the data lie closer to the field than their noise would let them", "{less_spread}"),
    ("residual", "scatter"): (
        "beyond what {noise} allows",
        "{more_spread}{each_sensor}",
    ),
    ("innovation", "outliers"): (
        "jumps to reach single values",
        "Check those values in the table. If they are real, add the event to the equation as a source.",
    ),
    ("innovation", "offset"): (
        "a steady push in one direction",
        "The equation lacks a source or a loss. Add one to the reaction, with an unknown size.",
    ),
    ("innovation", "sensor offsets"): (
        "a steady push at single sensors",
        "Check the order of the columns, and each sensor's position and calibration. If those are right, add a local"
        " source, or let a coefficient vary with position.",
    ),
    ("innovation", "time offsets"): (
        "a push on the whole field at certain times",
        "Look for a source or a boundary value that changes with time, and add it from a table.",
    ),
    ("innovation", "persistence"): (
        "a push that keeps its direction from one time to the next",
        "Something that changes slowly drives the field. Add it to the equation, or use readings that lie further"
        " apart in time.",
    ),
    ("innovation", "spatial pattern"): (
        "a push that neighbouring sensors share",
        "Check the coefficients, the initial state and the boundary, and make unknown what you are not sure of. If"
        " those are right, give spde.noise a longer range in space.",
    ),
    ("innovation", "scatter"): (
        "beyond what spde.noise allows",
        f"Raise the level of spde.noise, {_OR_UNKNOWN} Check {{noise}} too.",
    ),
}
_OF_ONE_SENSOR = {  # where no two sensors are read together, and so none can share anything
    ("residual", "time offsets"): (
        "offsets that the readings of one time share",
        "Such replicates are not independent, as the model takes them to be. Average them, give the equation more"
        " noise, or look for a source or a boundary value that changes with time.",
    ),
}


def advice(
    kind: str, pattern: str, family: str | None, is_censored: bool, sensors_at_once: int, correlations: str = ""
) -> tuple[str, str]:
    """Return what was found, and what to do. `family` is that of the values to blame, or None under `noise_sd`.

    `correlations` has a letter for each direction, t or x, along which the errors could still be given one.
    """
    cures = _NOISE_SD if family is None else _BY_FAMILY.get(family, _Cures())
    if not is_censored and (family is None or FAMILIES[family].standardised):
        unknown = "with an unknown {}, which widens the intervals as they should be."
        memory = f" Add `correlation: {{time: memory}}` to the observation, {unknown.format('memory')}"
        profile = f" Or add `correlation: {{x: reach}}` to the observation, {unknown.format('reach')}"
        cures = cures._replace(memory=memory * ("t" in correlations), profile=profile * ("x" in correlations))
    if is_censored:  # which no family with heavy tails takes
        cures = cures._replace(heavier_tails="")
    if sensors_at_once == 1:
        cures = cures._replace(each_sensor="")
    found, cure = (_PATTERNS | (_OF_ONE_SENSOR if sensors_at_once == 1 else {}))[kind, pattern]
    return found.format_map(cures._asdict()), cure.format_map(cures._asdict())
