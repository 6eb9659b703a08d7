"""Matrices and vectors of the two layouts, from the same UFL forms."""

from .. import release  # noqa: F401
