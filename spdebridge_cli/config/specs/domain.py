"""`spde.domain`"""

from typing import TYPE_CHECKING, Any, Literal

from pydantic import Field

from ...engine.spacing import sum_as_written
from .kinds import Activation, FormulaInT, Positive, Real, Spec, one_of, one_or_many


def _by_field(value: Any) -> str:
    return "each" if isinstance(value, dict) else "all"


if TYPE_CHECKING:
    Held = str | dict[str, str]
    Inflow = str | dict[str, str]
else:
    Held = one_of(_by_field, all=FormulaInT, each=dict[str, FormulaInT])
    Inflow = one_of(_by_field, all=Activation, each=dict[str, Activation])


class HeldEnd(Spec):
    value: Held = Field(description="In t; with several fields, one formula for all or a mapping by name")


class OpenEnd(Spec):
    inflow: Inflow = Field(description="The total flux into the domain, in t and the local u; or a mapping by name")


def _form_of_end(value: Any) -> str | None:
    if isinstance(value, dict):
        return {("value",): "held", ("inflow",): "open"}.get(tuple(value))
    return "named" if isinstance(value, str) else None


if TYPE_CHECKING:
    End = HeldEnd | OpenEnd | Literal["dirichlet", "neumann"]
else:
    End = one_of(
        _form_of_end,
        "give either {value: FORMULA} or {inflow: FORMULA}, such as -c * u where a current c carries u out;"
        " quote a formula that has a comma",
        held=HeldEnd,
        open=OpenEnd,
        named=Literal["dirichlet", "neumann"],
    )


class Ends(Spec):
    """Each end of an interval by itself"""

    left: End
    right: End


if TYPE_CHECKING:
    Boundary = Literal["dirichlet", "neumann", "periodic"] | Ends
    Lengths = float | tuple[float, float]
    Corner = float | tuple[float, float]
else:
    Boundary = one_of(
        lambda value: "ends" if isinstance(value, dict) else "named",
        named=Literal["dirichlet", "neumann", "periodic"],
        ends=Ends,
    )
    Lengths = one_or_many(Positive, tuple[Positive, Positive])
    Corner = one_or_many(Real, tuple[Real, Real])


class Domain(Spec):
    length: Lengths = Field(description="A number for an interval, [a, b] for a rectangle")
    origin: Corner = Field(default=0.0, description="The lower end; [x0, y0] on a rectangle")
    boundary: Boundary = "dirichlet"

    @property
    def conditions(self) -> dict[str, End]:
        """By end; none for a boundary that is given by one name."""
        return {} if isinstance(self.boundary, str) else {"left": self.boundary.left, "right": self.boundary.right}

    @property
    def kind(self) -> str:
        """The boundary of the modes."""
        if isinstance(self.boundary, str):
            return self.boundary
        held = [isinstance(end, HeldEnd) or end == "dirichlet" for end in self.conditions.values()]
        return "-".join(dict.fromkeys("dirichlet" if is_held else "neumann" for is_held in held))

    @property
    def lengths(self) -> tuple[float, ...]:
        return self.length if isinstance(self.length, tuple) else (self.length,)

    @property
    def origins(self) -> tuple[float, ...]:
        return self.origin if isinstance(self.origin, tuple) else (self.origin,) * len(self.lengths)

    @property
    def ends(self) -> tuple[float, ...]:
        return tuple(map(sum_as_written, self.origins, self.lengths))

    @property
    def as_interval(self) -> str:
        """The cure, if the sides of a rectangle may have been meant as the ends of an interval."""
        low, high = self.lengths[0], self.lengths[-1]
        keys = f"`origin: {low:.12g}` and `length: {high - low:.12g}`"
        return f"for the interval from {low:.12g} to {high:.12g}, give spde.domain {keys}" if low < high else ""
