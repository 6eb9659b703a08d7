"""Whether the rock's cells are thin enough for the boundary layer at the fractures.

Diffusion reaches the depth δ = √(κ / q) into the rock, where q is the reaction, plus the storage
over the time that the uptake has had. Elements cannot fill less than a layer ℓ of the first cell,
so where ℓ is not small against δ the rock takes up too much. All of this is collective.
"""

from collections.abc import Callable, Sequence, Set
from functools import cache

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..caching import Cached
from ..errors import warn
from ..forms.coefficients import is_zero, sample
from ..network import geometry
from ..parallel import gathered, total
from ..results.solution import Solution
from ..system.contribution import Step
from ..system.form_parts import FormPart, SolutePart
from ..system.fracture_wall import FractureWall
from ..system.part import Part
from .range_check import RangeCheck

#: The largest ℓ / δ. It is half of this where the rock destroys over nine tenths of the solute, as
#: the excess then compounds along the way.
THICKEST = 0.5
#: The part of all that the fractures carry which may enter thicker cells.
TOLERATED = 0.1
#: The part of all the solute that such cells may hold, however little of the flow they take.
MOST_HELD = 0.5


class BoundaryLayer:
    """The cells of rock on each side of this rank's fractures, with their coefficients."""

    def __init__(
        self, wall: FractureWall, rock_part: FormPart, storage: Expr | None, reacts: bool
    ) -> None:
        self._reacts = reacts
        kappa, reaction = rock_part.forms.kappa, _uptake(rock_part)
        self._wall, samples = wall, wall.samples
        self._side, rock = samples.sides(), samples.bulk.given
        first = np.flatnonzero(np.diff(self._side, prepend=-1))

        def by_side(coefficient: Expr | None) -> np.ndarray:
            if coefficient is None or is_zero(coefficient):
                return np.zeros(len(first))
            return samples.in_bulk(sample(samples.bulk, coefficient).mean(axis=1))[first]

        self._cells, self._areas = samples.cells[first], self.sums(samples.measures)
        self._kappa, self._reaction, self._storage = map(by_side, (kappa, reaction, storage))
        if self._kappa.ndim > 1:
            normals = geometry.normals(rock.points[rock.topology.facets[wall.sides.own()[1]]])
            self._kappa = np.einsum("sx,sxy,sy->s", normals, self._kappa, normals)
        d, unknowns = rock.dimension, rock_part.unknowns
        volumes = geometry.measures(rock.points[rock.cells[samples.bulk_cells[first]]])
        self._heights, p = d * volumes / self._areas, unknowns.lowest_degree
        # The least ∫ u² over a cell for u = 1 on its face; and the same for a chain of cells.
        self._layers = self._heights / (
            np.sqrt(3) * p * (p + 1) if unknowns.is_continuous else (p + 1) * (p + d)
        )

    def sums(self, by_sample: np.ndarray) -> np.ndarray:
        return np.bincount(self._side, by_sample).astype(float)

    def finding(
        self,
        uptake: np.ndarray,
        ages: np.ndarray | float,
        losses: Callable[[], tuple[float, float]],
        held: Callable[[], np.ndarray | float] = lambda: 0.0,
    ) -> str | None:
        """In words, if the cells are too thick.

        `losses` are the fractures' outflow and storage. `held` is what the rock has taken up on
        each side, as a fraction of all the solute in rock and fractures.
        """
        network = self._wall.samples.network
        loss = self._reaction.clip(min=0) + self._storage / ages
        depths = np.sqrt(self._kappa / np.where(loss, loss, np.inf))
        # Behind a tight wall it does not matter how far the rock is filled.
        walls = self.sums(self._wall.conductances) / self._areas
        counted = uptake * (loss > 0) * (walls > TOLERATED * np.sqrt(self._kappa * loss))
        in_thick = counted * (self._layers > THICKEST * depths)
        decays = self._reaction > self._storage / ages
        in_decaying = counted * decays * (self._layers > THICKEST / 2 * depths)
        sums = np.array([in_thick.sum(), in_decaying.sum(), uptake.sum()])
        thick, decaying, taken = total(network.comm, sums)
        if not max(thick, decaying) > TOLERATED * taken:  # spares the measuring
            return None
        leaving, stored = losses()
        # Storage that the wall itself draws on is no other loss.
        share, limit = thick / (leaving + max(stored, taken)), THICKEST
        if self._reacts and thick > TOLERATED * taken:
            effect = "the species that it reacts with are made of that"
        elif share > TOLERATED:
            effect = f"{share:.0%} of what the fractures carry enters such cells"
        elif 1e-9 * taken < leaving < TOLERATED * decaying:
            effect = f"only {leaving / (leaving + taken):.2g} of the solute outlasts the decay"
            in_thick, limit = in_decaying, THICKEST / 2
        elif (share := total(network.comm, np.sum(held() * (in_thick > 0))).item()) > MOST_HELD:
            effect = f"{min(share, 1):.0%} of the solute's mass is in such cells"
        else:
            return None
        cells = network.partition.parents[self._cells]
        facts = np.column_stack([in_thick, cells, depths, self._heights, self._layers])
        facts = gathered(network.comm, facts[np.argsort(in_thick)[-1:]])
        _, cell, depth, height, layer = facts[facts[:, 0].argmax()]
        thickness = limit / 2 * depth * height / layer  # with a factor of two to spare
        ratio = f", or {height / depth:.3g} times that" if depth else ""
        remedy = (
            f"Make the cells at the fractures about {thickness:.2g} thick, as h_fractures= does"
            if depth
            else "Give the rock a positive diffusion"
        )
        return (
            f"diffusion reaches about {depth:.2g} into the rock, but the cells beside "
            f"{network.given.describe_cells(np.array([int(cell)]))} are {height:.2g} thick{ratio}. "
            f"Such cells take up too much, and {effect}. {remedy}, or set exchange=0 and give "
            "the fractures' Transport matrix=MatrixDiffusion(...)."
        )


def _uptake(part: FormPart) -> Expr:
    """The reaction, or the slope of what stands for it if that depends on the unknown."""
    if (sink := part.sink()) is None:
        return part.forms.reaction
    u = ufl.variable(part.function)
    return ufl.diff(ufl.replace(sink, {part.function: u}), u)


class DepthCheck(RangeCheck[FractureWall]):
    """Checks each solve of a Coupled. It follows the steps, and warns of them once."""

    def __init__(self) -> None:
        self._layer = Cached[BoundaryLayer]()
        self._taken = self._most_taken = np.zeros(1)
        self._elapsed, self._has_warned = 0.0, False
        self._finding: str | None = None

    def after_solve(
        self, wall: FractureWall, results: Sequence[Solution], reacting: Set[Part]
    ) -> None:
        """In a steady problem, a reaction sets the depth."""
        rock, (_, fractures) = wall.bulk, results
        if isinstance(rock, FormPart) and not is_zero(_uptake(rock)):
            layer = BoundaryLayer(wall, rock, None, rock in reacting)
            uptake, fluxes = np.abs(layer.sums(wall.rates())), fractures.stored().fluxes
            if finding := layer.finding(
                uptake, np.inf, lambda: (fluxes.leaving() if fluxes else 0, 0)
            ):
                warn(f"Against its reaction, {finding}")

    def after_step(
        self,
        wall: FractureWall,
        passed: np.ndarray,
        leaving: Callable[[], float],
        step: Step,
    ) -> None:
        """Within a run, a step counts at once only if solute leaves, as the curve then shows it."""
        rock, fractures, time, dt = wall.bulk, wall.network, step.end, step.dt
        if self._has_warned or not isinstance(rock, FormPart):
            return
        layer = self._layer.get(
            (wall, rock, rock.version, rock.sink() is None or rock.data_version),
            lambda: BoundaryLayer(wall, rock, rock.storage, rock in step.reacting),
        )
        passed, self._elapsed = layer.sums(passed), self._elapsed + dt
        self._taken = self._taken + passed
        self._most_taken = np.maximum(self._most_taken, np.abs(self._taken))
        uptake, self._finding = np.abs(passed) / dt, None
        # What a half-space has taken, over its present rate, is twice the time that it has had.
        ages = np.clip(self._most_taken / (uptake + 1e-300), dt, 2 * self._elapsed)

        @cache
        def losses() -> tuple[float, float]:
            if fractures.rate is None:  # the tableau does not end on a stage
                return leaving(), 0.0
            return leaving(), total(rock.mesh.comm, np.abs(fractures.storing()).sum()).item()

        def held() -> np.ndarray | float:
            if not isinstance(rock, SolutePart):  # a pressure has no true zero
                return 0.0
            masses = [abs((part.mass @ part.state.values()).sum()) for part in wall.parts]
            kept = np.minimum(1, masses[0] / (total(rock.mesh.comm, self._taken.sum()) or np.inf))
            return kept * self._taken / (sum(masses) or np.inf)

        if finding := layer.finding(uptake, ages, losses, held):
            self._finding = f"At t = {time:.3g}, {finding}"
            is_in_curve = step.is_reported or isinstance(fractures, SolutePart)
            leaves = is_in_curve and losses()[0] > 0.01 * total(rock.mesh.comm, uptake.sum())
            if leaves or not self._is_running:
                self._warn()

    def _end_run(self) -> None:
        self._warn()

    def _warn(self) -> None:
        if self._finding and not self._has_warned:
            self._has_warned = True
            warn(self._finding)
