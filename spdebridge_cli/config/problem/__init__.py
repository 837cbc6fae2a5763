"""From resolved specs to the engine's arrays."""
