"""Text and YAML files, and the layers of an experiment."""
