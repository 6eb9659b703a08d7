"""Matrices and vectors of the two layouts, from the same UFL forms."""
