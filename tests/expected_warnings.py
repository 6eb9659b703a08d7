"""The warnings that a block must give, where a test's cases differ in them."""

from contextlib import ExitStack, contextmanager

import pytest

import firedrake_netdg as nd

#: What reading other people's files must warn of.
ON_READING = {
    "porepy_example3_connected.fab": [
        "announces 89 fractures, but the file is whole and holds 82",
        "none of 82 fractures has the property 'transmissivity'",
    ],
    "secomb_tumorlow.dat": ["left out the rows after the 5 boundary nodes"],
    "secomb_angioadapt.dat": ["left out (20|18) segments whose type is none of"],
}

#: For tests of accounts, of solvers and of reuse, which hold however long the steps are.
long_steps = pytest.mark.filterwarnings("ignore:The steps of .* are too long")


@contextmanager
def expecting(patterns):
    """Each pattern must match a warning, and any other warning is still an error."""
    with ExitStack() as stack:
        for pattern in patterns:
            stack.enter_context(pytest.warns(nd.NetworkWarning, match=pattern))
        yield


def read_expecting(path, read=nd.read, **options):
    with expecting(ON_READING.get(path.name, ())):
        return read(path, **options)
