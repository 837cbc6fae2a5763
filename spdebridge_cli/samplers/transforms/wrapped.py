"""An engine around another one."""

import copy
from typing import Any, Self

from ...engine.arrays import Floats
from ...engine.protocol import Engine


class Wrapped:
    """An `Engine` that leaves to the inner one whatever its subclass does not change."""

    def __init__(self, inner: Engine) -> None:
        self.inner, self.whitened = inner, inner.whitened

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # a copy asks for these before it has an inner engine
            raise AttributeError(name)
        return getattr(self.inner, name)

    def varied(self, centring: Floats | float, strength: float = 1.0) -> Self:
        other = copy.copy(self)
        other.inner = self.inner.varied(centring, strength)
        return other
