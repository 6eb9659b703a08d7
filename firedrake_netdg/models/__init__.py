"""The problems that users solve, and their solutions."""

from .. import release  # noqa: F401
