"""From positions as the user writes them to those of the model, and back."""

import math
from typing import NamedTuple

import numpy as np

from .arrays import Floats

EQUATOR_KM, ECCENTRICITY_SQUARED = 6378.137, 0.00669438  # of WGS 84


class Chart(NamedTuple):
    """The equirectangular projection from degrees to kilometres about a centre. Without a centre it changes nothing."""

    centre: tuple[float, float] | None = None  # longitude and latitude

    @property
    def scale(self) -> Floats:
        """Return the length of a unit along each axis."""
        if self.centre is None:
            return np.ones(1)
        latitude = math.radians(self.centre[1])
        squeeze = 1 - ECCENTRICITY_SQUARED * math.sin(latitude) ** 2
        radii = np.array([math.cos(latitude), (1 - ECCENTRICITY_SQUARED) / squeeze]) * EQUATOR_KM / squeeze**0.5
        return np.asarray(np.radians(radii))

    def to_model(self, positions: Floats) -> Floats:  # (..., d) both
        """A longitude may be off by whole turns."""
        return positions if self.centre is None else ((positions - self.centre + 180) % 360 - 180) * self.scale

    def to_user(self, positions: Floats) -> Floats:
        return positions if self.centre is None else positions / self.scale + self.centre


PLAIN = Chart()
