"""Writes and reads the result file. The writer of each array stands beside its reader."""
