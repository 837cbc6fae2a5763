"""Enumerated values, which may be written in any letter case."""

from typing import Any, Literal, get_args, get_origin


def _choices(annotation: Any) -> list[Any]:
    """Return the values of every `Literal` in a type annotation."""
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in _choices(part)]


def as_declared(value: Any, annotation: Any) -> Any:
    """Return the choice of this type that the value spells in any letter case, or else the value itself."""
    if isinstance(value, str) and value.lower() in _choices(annotation):
        return value.lower()
    return value
