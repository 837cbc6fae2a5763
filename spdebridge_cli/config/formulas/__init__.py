"""Formulas in users' text."""
