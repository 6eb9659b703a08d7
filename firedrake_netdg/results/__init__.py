"""What a solve returns, and the files and pictures that it makes."""

from .. import release  # noqa: F401
