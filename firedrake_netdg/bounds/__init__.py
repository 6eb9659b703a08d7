"""Bounds on a flux, from a continuous potential and a balanced flow. docs/method.md has why."""
