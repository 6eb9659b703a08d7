"""The n-way operators and the terms of the weak forms, in UFL."""

from .. import release  # noqa: F401
