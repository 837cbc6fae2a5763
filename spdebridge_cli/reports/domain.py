"""Puts the domain and its boundary into words. A default or a name can mean what the user did not."""

from collections.abc import Iterator

from ..config.specs.domain import End, HeldEnd, OpenEnd
from ..config.specs.experiment import ExperimentSpec

_NAMED = {
    "dirichlet": "held at 0",
    "neumann": "closed: nothing diffuses or drifts across it",
    "periodic": "periodic",
}


def _condition(end: End) -> str:
    if not isinstance(end, HeldEnd | OpenEnd):
        return _NAMED[end]
    given = end.value if isinstance(end, HeldEnd) else end.inflow
    if isinstance(given, dict):
        given = ", ".join([*(f"{formula} for {name}" for name, formula in given.items()), "and else 0"])
    return f"held at {given}" if isinstance(end, HeldEnd) else f"an inflow of {given}"


def domain_rows(spec: ExperimentSpec) -> Iterator[tuple[str, str]]:
    domain, clock, (start, end) = spec.spde.domain, spec.grid.clock, spec.grid.span
    yield "domain", str(domain)
    if isinstance(domain.boundary, str):
        yield "boundary", _NAMED[domain.boundary]
    names = {"left": "left end", "right": "boundary" if domain.is_radial or domain.is_meshed else "right end"}
    names |= {name: f"where {part.where}" for name, part in domain.parts.items()}
    names |= {"left": "inner surface", "right": "outer surface"} if domain.is_hollow else {}
    yield from ((names[side], _condition(condition)) for side, condition in domain.conditions.items())
    if domain.parts:
        yield "elsewhere", _NAMED["neumann"]
    yield "time", f"{clock.shown(start)} to {clock.shown(end)}"
