"""The experiment file, key by key. The docstrings and descriptions feed `spdebridge schema`."""
