"""Accurate integrals of formulas, and what a grid misses of them."""
