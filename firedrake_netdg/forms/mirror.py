"""Copies of users' Functions and Constants, so that a form changes only when we look at them.

Each copy has a version, which counts its changes. Assembled matrices are cached by those versions,
and a failed step restores the copies along with the state.
"""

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
    """Shows expressions in terms of copies, which take their originals' values at each `update`."""

    def __init__(self) -> None:
        self._images: dict[Leaf, Leaf] = {}
        # By image: the bytes of its values, and how often they have changed.
        self._values: dict[Leaf, list[bytes]] = {}
        self._versions: dict[Leaf, int] = {}

    @no_annotations
    def __call__(self, expression: Expr) -> Expr:
        """The expression, in terms of the copies."""
        found = leaves(expression)
        for leaf in found:
            if leaf not in self._images:
                self._images[leaf] = image = self._new_image(leaf)
                self._values[image], self._versions[image] = _as_bytes(leaf), 0
        copies = {leaf: self._images[leaf] for leaf in found if self._images[leaf] is not leaf}
        return ufl.replace(expression, copies) if copies else expression

    def _new_image(self, leaf: Leaf) -> Leaf:
        if isinstance(leaf, fd.Constant):
            return fd.Constant(leaf.dat.data_ro.reshape(leaf.ufl_shape).copy())
        return leaf.copy(deepcopy=True)

    def _write(self, image: Leaf, values: list[bytes]) -> None:
        for dat, own in zip(image.dat, values, strict=True):
            dat.data[...] = np.frombuffer(own, dat.dtype).reshape(dat.data_ro.shape)

    def _take(self, image: Leaf, values: list[bytes]) -> None:
        self._write(image, values)
        self._values[image] = values
        self._versions[image] += 1

    def update(self, comm: Comm) -> None:
        """Take over the originals' present values."""
        now = [(image, _as_bytes(leaf)) for leaf, image in self._images.items()]
        differs = np.array([values != self._values[image] for image, values in now])
        for index in np.flatnonzero(total(comm, differs)):
            self._take(*now[index])

    def saved(self) -> list[tuple[Leaf, int, list[bytes]]]:
        return [(image, version, self._values[image]) for image, version in self._versions.items()]

    def restore(self, saved: list[tuple[Leaf, int, list[bytes]]]) -> None:
        for image, version, values in saved:
            if self._versions[image] != version:
                self._take(image, values)

    def version(self, images: Iterable[Leaf] | None = None) -> int:
        """A number that grows whenever one of some copies, or of all, is updated."""
        if images is None:
            return sum(self._versions.values())
        return sum(self._versions.get(image, 0) for image in images)

    def image(self, leaf: Leaf) -> Leaf | None:
        """What stands for an original in the expressions, if any of them has it."""
        return self._images.get(leaf)

    def originals(self, expression: Expr) -> Expr:
        """An expression or a form of the copies, in terms of the originals again."""
        return ufl.replace(expression, {image: leaf for leaf, image in self._images.items()})


class Window(Mirror):
    """Leaves expressions as they are, and only counts the changes of what they hold."""

    def _new_image(self, leaf: Leaf) -> Leaf:
        return leaf

    def _write(self, image: Leaf, values: list[bytes]) -> None:
        pass


def _as_bytes(leaf: Leaf) -> list[bytes]:
    return [dat.data_ro.tobytes() for dat in leaf.dat]


def frozen(expression: Expr) -> Expr:
    """The expression as it is now. Later changes pass it by."""
    return Mirror()(expression)
