"""PETSc presets, the two-level preconditioner, and a solve that checks its answer."""
