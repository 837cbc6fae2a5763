"""`spde.domain`"""

from typing import TYPE_CHECKING, Literal

from pydantic import Field

from ...engine.spacing import sum_as_written
from .kinds import Positive, Real, Spec, one_or_many

if TYPE_CHECKING:
    Lengths = float | tuple[float, float]
    Corner = float | tuple[float, float]
else:
    Lengths = one_or_many(Positive, tuple[Positive, Positive])
    Corner = one_or_many(Real, tuple[Real, Real])


class Domain(Spec):
    length: Lengths = Field(description="A number for an interval, [a, b] for a rectangle")
    origin: Corner = Field(default=0.0, description="The lower end; [x0, y0] on a rectangle")
    boundary: Literal["dirichlet", "neumann", "periodic"] = "dirichlet"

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
