"""Answers that know their error: bounds on a flux, and refinement until they are close."""

from .. import release  # noqa: F401
