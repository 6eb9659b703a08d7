"""Discontinuous Galerkin methods for PDEs on networks of segments and planes."""

import lazy_loader

__version__ = "0.3.0"

# The names of __init__.pyi load on first use, so reading files never waits for Firedrake.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
