"""Runs a command, with its tasks, workers, checkpoints and resuming."""
