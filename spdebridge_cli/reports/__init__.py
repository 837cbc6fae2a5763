"""Puts a result into words and tables."""
