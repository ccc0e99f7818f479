"""Formulas, adducts and structures, with their masses."""
