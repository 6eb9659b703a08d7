"""Copies of users' Functions and Constants, so that a form changes only when we look."""

from collections.abc import Iterable
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from mpi4py.MPI import Comm
from pyadjoint import no_annotations
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from ..mesh.internals import constants_in
from ..parallel import total

Leaf: TypeAlias = fd.Function | fd.Constant


def leaves(expression: Expr | ufl.Form) -> list[Leaf]:
    return [*extract_coefficients(expression), *constants_in(expression)]


class Mirror:
    def __init__(self) -> None:
        self._copies: dict[Leaf, Leaf] = {}
        self._versions: dict[Leaf, int] = {}

    @no_annotations
    def __call__(self, expression: Expr) -> Expr:
        """The expression, in terms of the copies."""
        found = leaves(expression)
        for leaf in found:
            if leaf not in self._copies:
                self._copies[leaf] = copy = _copy(leaf)
                self._versions[copy] = 0
        return ufl.replace(expression, {f: self._copies[f] for f in found}) if found else expression

    def update(self, comm: Comm) -> None:
        """Take over the originals' present values."""
        pairs = [
            (copy, source, target)
            for leaf, copy in self._copies.items()
            for source, target in zip(leaf.dat, copy.dat, strict=True)
        ]
        differs = [a.data_ro.tobytes() != b.data_ro.tobytes() for _, a, b in pairs]
        for index in np.flatnonzero(total(comm, np.array(differs))):
            copy, source, target = pairs[index]
            target.data[...] = source.data_ro.reshape(target.data_ro.shape)
            self._versions[copy] += 1

    def version(self, copies: Iterable[Leaf] | None = None) -> int:
        """A number that grows whenever one of some copies, or of all, is updated."""
        return sum(self._versions.get(c, 0) for c in (self._versions if copies is None else copies))

    def image(self, leaf: Leaf) -> Leaf | None:
        """What stands for an original in the expressions, if any of them has it."""
        return self._copies.get(leaf)

    def originals(self, expression: Expr) -> Expr:
        """An expression or a form of the copies, in terms of the originals again."""
        return ufl.replace(expression, {copy: leaf for leaf, copy in self._copies.items()})


class Window(Mirror):
    """Leaves expressions as they are, and only counts the changes of what they hold."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: dict[Leaf, bytes] = {}

    def __call__(self, expression: Expr) -> Expr:
        for leaf in leaves(expression):
            self._copies[leaf], self._versions[leaf] = leaf, self._versions.get(leaf, 0)
        return expression

    def update(self, comm: Comm) -> None:
        now = {leaf: b"".join(d.data_ro.tobytes() for d in leaf.dat) for leaf in self._copies}
        differs = total(comm, np.array([now[leaf] != self._seen.get(leaf) for leaf in now]))
        for leaf, is_new in zip(now, differs, strict=True):
            self._versions[leaf] += bool(is_new)
        self._seen = now


def _copy(leaf: Leaf) -> Leaf:
    if isinstance(leaf, fd.Constant):
        return fd.Constant(leaf.dat.data_ro.reshape(leaf.ufl_shape).copy())
    return leaf.copy(deepcopy=True)


def frozen(expression: Expr) -> Expr:
    """The expression as it is now. Later changes pass it by."""
    return Mirror()(expression)
