"""Particles in a flow."""

from .. import release  # noqa: F401
