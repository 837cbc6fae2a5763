"""`spde.domain`"""

from typing import TYPE_CHECKING, Literal

from pydantic import Field

from .kinds import Positive, Spec, one_or_many

if TYPE_CHECKING:
    Lengths = float | tuple[float, float]
else:
    Lengths = one_or_many(Positive, tuple[Positive, Positive])


class Domain(Spec):
    length: Lengths = Field(description="A number for an interval, [a, b] for a rectangle")
    boundary: Literal["dirichlet", "neumann", "periodic"] = "dirichlet"

    @property
    def lengths(self) -> tuple[float, ...]:
        return self.length if isinstance(self.length, tuple) else (self.length,)
