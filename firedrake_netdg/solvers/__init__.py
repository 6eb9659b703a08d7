"""PETSc presets, the two-level preconditioner, and a solve that checks its answer."""

from .. import release  # noqa: F401
