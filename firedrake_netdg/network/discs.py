"""The constructors from discs, which `Network` and `Bulk` share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Self

from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from ..meshing.sets import FractureSet


class FromDiscs:
    @classmethod
    @abstractmethod
    def from_polygons(
        cls, polygons: Sequence[ArrayLike], h: float | None = None, **options: Any
    ) -> Self: ...

    @classmethod
    def from_ellipses(
        cls,
        centres: ArrayLike,
        radii: ArrayLike,
        normals: ArrayLike,
        h: float | None = None,
        *,
        major_axes: ArrayLike | None = None,
        corners: int | None = None,
        **options: Any,
    ) -> Self:
        """As `from_polygons`, for discs or ellipses. Each becomes a polygon.

        Parameters
        ----------
        centres, normals : (n, 3) arrays
        radii : (n,) or (n, 2) array
            For ellipses, the half axes along `major_axes` and across them.
        major_axes : (n, 3) array
        corners
            So many lie on each ellipse: 16 have 97.4 % of its area, and 32 have 99.4 %. By default
            16 lie just outside it, and keep its area.
        """
        from ..meshing.ellipses import ellipse_polygons

        polygons = ellipse_polygons(centres, radii, normals, major_axes, corners)
        return cls.from_polygons(polygons, h, **options)

    @classmethod
    def from_sets(
        cls,
        sets: Iterable[FractureSet],
        box: ArrayLike,
        h: float | None = None,
        *,
        seed: int = 0,
        corners: int | None = None,
        **options: Any,
    ) -> Self:
        """As `from_ellipses`, for random discs in a box. One `seed` gives one network.

        The cell data are "fracture", "set", "radius" and those of the sets.
        """
        from ..meshing.sets import draw

        polygons, data = draw(sets, box, seed, corners)
        return cls.from_polygons(polygons, h, box=box, data=data, **options)
