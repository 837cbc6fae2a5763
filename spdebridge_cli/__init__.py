"""Sample stochastic PDEs conditioned on observations.

The names in `__all__` are the whole public interface; the subpackages are private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import InputError, RunError, SpdebridgeError
from .version import __version__

if TYPE_CHECKING:
    from .api import field_at, load, predict, report, run, summary
    from .storage.result import Result

__all__ = ["InputError", "Result", "RunError", "SpdebridgeError", "__version__", "load", "run", "summary"]
__all__ += ["field_at", "predict", "report"]


def __getattr__(name: str) -> Any:
    # On demand, since the command line imports this package too, and must start quickly.
    if name in __all__:
        return getattr(importlib.import_module(".api", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
