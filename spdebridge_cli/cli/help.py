"""Prints help without Python's types, which newer releases of typer print beside flags and arguments."""

from typing import Any

from typer.core import TyperCommand, TyperGroup


def _without_types(parameters: list[Any]) -> list[Any]:
    for parameter in parameters:
        shown = None if parameter.param_type_name == "argument" or parameter.is_flag else parameter.metavar
        parameter.display_type_rich = lambda ctx, shown=shown: shown
    return parameters


class PlainCommand(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types(super().get_params(ctx))


class PlainGroup(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types(super().get_params(ctx))
