"""The JSON Schema of the experiment file."""

from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from ..study import LAYERED
from .experiment import ExperimentSpec
from .kinds import LISTED


class _AsRead(GenerateJsonSchema):
    """A schema generator that allows what the validators take in, and not only what they make of it."""

    def literal_schema(self, schema: core_schema.LiteralSchema) -> JsonSchemaValue:
        words = [word for word in schema["expected"] if isinstance(word, str)]
        spellings = ["".join(f"[{c}{c.upper()}]" if c.isalpha() else c for c in word) for word in words]
        return {"anyOf": [super().literal_schema(schema), {"type": "string", "pattern": f"^({'|'.join(spellings)})$"}]}

    def function_before_schema(self, schema: core_schema.BeforeValidatorFunctionSchema) -> JsonSchemaValue:
        inner = super().function_before_schema(schema)
        return (
            {"anyOf": [inner, {"type": ["number", "string"]}]}
            if schema["function"]["function"] is LISTED.func
            else inner
        )


def _loosened(node: Any) -> Any:
    """Return the schema with every key optional, as a file may inherit it, and nullable, as null means the default."""
    if isinstance(node, list):
        return [_loosened(item) for item in node]
    if not isinstance(node, dict):
        return node
    loose = {{"oneOf": "anyOf"}.get(name, name): _loosened(item) for name, item in node.items() if name != "required"}
    for name, key in loose.get("properties", {}).items():
        notes = {note: key.pop(note) for note in ("title", "description", "default") if note in key}
        options = key["anyOf"] if list(key) == ["anyOf"] else [key]
        null = [] if {"type": "null"} in options else [{"type": "null"}]
        loose["properties"][name] = {**notes, "anyOf": options + null}
    return loose


def json_schema() -> dict[str, Any]:
    """Return the schema by which editors complete and check an experiment file."""
    schema: dict[str, Any] = _loosened(ExperimentSpec.model_json_schema(schema_generator=_AsRead))
    schema["properties"]["extends"] = {
        "type": ["string", "null"],
        "description": "A file whose keys this one overrides",
    }
    layer = {"type": ["object", "null"], "properties": {name: schema["properties"][name] for name in LAYERED}}
    schema["properties"]["experiments"] = {
        "type": ["object", "null"],
        "description": "Several experiments by name, each laid over the rest of the file",
        "additionalProperties": layer | {"additionalProperties": False},
    }
    standalone = {
        "if": {"anyOf": [{"required": ["extends"]}, {"required": ["experiments"]}]},
        "else": {"required": ["spde", "grid"]},
    }
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema, **standalone}
