"""Checks that a problem is within the range of the method. They only warn."""

from .. import release  # noqa: F401
