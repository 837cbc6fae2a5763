"""Draws figures from result files. They use no pyplot, so they need no display."""
