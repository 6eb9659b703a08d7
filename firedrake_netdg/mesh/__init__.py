"""Firedrake meshes of a network, and its interface facet maps."""

from contextlib import suppress

from .. import release  # noqa: F401

# isort: split
import firedrake  # noqa: F401  (it starts PETSc with the command line's options)

from . import safeguards

safeguards.install()

# Irksome can only be imported before UFL has processed a form. If that has already happened,
# all else still works, and time stepping gives Irksome's own explanation.
with suppress(Exception):
    import irksome  # noqa: F401
