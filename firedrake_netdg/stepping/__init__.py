"""Time steps: the step that all models take, the loop over steps, and the limiters."""

from .. import release  # noqa: F401
