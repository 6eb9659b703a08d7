"""Names for what users may pass. They import nothing heavy."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeVar, Union

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from ufl.core.expr import Expr


class InTime(Protocol):
    """A `Schedule`, which conditions and wells take."""

    def at(self, times: ArrayLike) -> np.ndarray: ...


T = TypeVar("T")
#: A dict by domain or region. Mapping is invariant in its keys, which may be any labels.
ByDomain: TypeAlias = Mapping[Any, T]
#: A number, a tensor, a field's name, an array by cell, UFL on ``mesh.whole``, or a dict by domain.
Coefficient: TypeAlias = Union[str, ArrayLike, "Expr", Mapping[Any, "Coefficient"], InTime]
#: A tag, a side, node labels, a predicate on the coordinates, or None for the boundary.
Where: TypeAlias = Hashable | Iterable[Hashable] | Callable[[np.ndarray], object] | None
#: A preset's name, or a dict of PETSc options.
SolverParameters: TypeAlias = str | Mapping[str, object] | None
FilePath: TypeAlias = str | PathLike[str]
