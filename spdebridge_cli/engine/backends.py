"""The choice of back end."""

from .reference import Engine


def engine_class(backend: str) -> type[Engine]:
    if backend == "numpy":
        return Engine
    from .compiled.engine import CompiledEngine  # importing numba takes a while

    return CompiledEngine
