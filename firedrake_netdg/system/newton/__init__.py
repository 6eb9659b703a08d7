"""Newton's method: the problem that SNES sees, a convergence test, and a retry policy."""
