"""The JSON Schema of the experiment file."""

from typing import Any

from .experiment import ExperimentSpec


def json_schema() -> dict[str, Any]:
    """For editors. No section is required, since a file may inherit it."""

    def loosen(node: Any) -> Any:
        if isinstance(node, dict):
            return {{"oneOf": "anyOf"}.get(k, k): loosen(v) for k, v in node.items() if k != "required"}
        return [loosen(item) for item in node] if isinstance(node, list) else node

    schema: dict[str, Any] = loosen(ExperimentSpec.model_json_schema())
    schema["properties"]["extends"] = {"type": "string", "description": "A file whose keys this one overrides"}
    standalone = {"if": {"required": ["extends"]}, "else": {"required": ["spde", "grid"]}}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema, **standalone}
