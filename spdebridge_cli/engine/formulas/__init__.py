"""Formulas as trees: their values, arithmetic and derivatives."""
