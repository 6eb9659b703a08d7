"""Networks as plain NumPy arrays. Nothing here imports Firedrake."""
