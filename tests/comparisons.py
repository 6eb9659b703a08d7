"""Comparisons that mean the same in every system of units."""

import pytest


def approx(expected, rel=None, abs=None, nan_ok=False):
    """As pytest's, but with no absolute tolerance unless one is given.

    pytest's own accepts any error below 1e-12, which is larger than many a flow in SI units.
    """
    if abs is None:
        rel, abs = 1e-6 if rel is None else rel, 0
    return pytest.approx(expected, rel=rel, abs=abs, nan_ok=nan_ok)
