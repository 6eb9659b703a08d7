"""Whether the rock's cells can show how little way diffusion gets from a fracture.

A half-space takes up √(κ q) for each area and each unit of u at its face. q is the reaction, plus
the storage over the time that the uptake has had. That is q times the depth δ = √(κ / q). Elements
cannot fill less than a layer ℓ of the first cell, and so take up about q √(δ² + ℓ²).
"""

from collections.abc import Callable, Iterator, Sequence, Set
from contextlib import contextmanager
from functools import cache

import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from ..errors import warn
from ..forms.coefficients import is_zero, sample
from ..network import geometry
from ..parallel import total
from ..results.solution import Solution
from ..system.contribution import Step
from ..system.form_parts import FormPart
from ..system.fracture_wall import FractureWall
from ..system.part import Part

#: The part of all that the fractures carry which the rock may take up in excess.
TOLERATED = 0.1
#: The factor by which that excess may lower what outlasts a decay, as it adds up along the way.
TOLERATED_AT_OUTLETS = 1.25


class Skin:
    """The cells of rock on each side of this rank's fractures, with their coefficients."""

    def __init__(
        self, wall: FractureWall, rock_part: FormPart, storage: Expr | None, reacts: bool
    ) -> None:
        self._reacts = reacts
        kappa, reaction = rock_part.forms.kappa, _uptake(rock_part)
        self._wall, self._rock, samples = wall, rock_part, wall.samples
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

    def excess(
        self,
        uptake: np.ndarray,
        ages: np.ndarray | float,
        losses: Callable[[], tuple[float, float]],
    ) -> str | None:
        """In words, if the rock takes too much. `losses` are the fractures' outflow and storage."""
        loss = self._reaction.clip(min=0) + self._storage / ages
        true = np.sqrt(self._kappa * loss)
        meshed, beta = np.hypot(true, loss * self._layers), self.sums(self._wall.conductances)
        true, meshed = (y * self._areas / (beta + y * self._areas + 1e-300) for y in (true, meshed))
        wrong = uptake * (1 - true / np.where(meshed, meshed, 1)) * (meshed > 0)
        network = self._wall.samples.network
        sums = [wrong.sum(), wrong @ (self._reaction > self._storage / ages), uptake.sum()]
        too_much, decaying, taken = total(network.comm, np.array(sums))
        if not (too_much > TOLERATED * taken or decaying > 0.01 * taken):  # spares the measuring
            return None
        leaving, stored = losses()
        # Storage that the wall itself draws on is no other loss.
        share = too_much / (leaving + max(stored, taken))
        at_outlets = (1 + taken / leaving) ** (decaying / taken) if leaving > 1e-9 * taken else 1
        effect = f"{share:.0%} of what the fractures carry is lost to that"
        if self._reacts:  # a daughter is all made of what the rock has taken
            if too_much <= TOLERATED * taken:
                return None
            effect = "the species that it reacts with may be wrong by as much"
        elif at_outlets > TOLERATED_AT_OUTLETS:
            effect = f"what leaves the fractures is too low by a factor of {at_outlets:.2g} or more"
        elif share <= TOLERATED:
            return None
        depths = np.sqrt(self._kappa / np.where(loss, loss, np.inf))
        facts = wrong, depths, self._heights, network.partition.parents[self._cells]
        worst = [tuple(fact[k] for fact in facts) for k in np.argsort(wrong)[-1:]]
        _, depth, height, cell = max(each for own in network.comm.allgather(worst) for each in own)
        factor = taken / max(taken - too_much, 1e-3 * taken)
        return (
            f"diffusion reaches about {depth:.2g} into the rock, but the cells beside "
            f"{network.given.describe_cells(np.array([cell]))} are {height:.2g} thick. So the rock "
            f"takes up {'over 1,000' if factor > 999 else f'about {factor:.3g}'} times as much as "
            f"it should, and {effect}. Make the cells at the fractures as thin as that depth, or "
            "set exchange=0 and give the fractures' Transport matrix=MatrixDiffusion(...)."
        )


def _uptake(part: FormPart) -> Expr:
    """The reaction, or the slope of what stands for it if that depends on the unknown."""
    if (sink := part.sink()) is None:
        return part.forms.reaction
    u = ufl.variable(part.function)
    return ufl.diff(ufl.replace(sink, {part.function: u}), u)


class DepthWatch:
    """Judges each solve of a Coupled. It follows the steps, and warns of them once."""

    def __init__(self) -> None:
        self._skin: tuple[tuple[object, ...], Skin] | None = None
        self._taken = self._most_taken = np.zeros(1)
        self._elapsed, self._is_running, self._has_warned = 0.0, False, False
        self._finding: str | None = None

    def after_solve(
        self, wall: FractureWall, results: Sequence[Solution], reacting: Set[Part]
    ) -> None:
        """In a steady problem, a reaction sets the depth."""
        rock, (_, fractures) = wall.bulk, results
        if isinstance(rock, FormPart) and not is_zero(_uptake(rock)):
            skin, fluxes = Skin(wall, rock, None, rock in reacting), fractures.stored().fluxes
            uptake = np.abs(skin.sums(wall.rates()))
            if finding := skin.excess(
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
        """`passed` diffused through the wall at each sample, and `leaving` is the fractures'."""
        rock, fractures, time, dt = wall.bulk, wall.network, step.end, step.dt
        if self._has_warned or not isinstance(rock, FormPart):
            return
        made_for = wall, rock, rock.version, rock.sink() is None or rock.data_version
        if self._skin is None or self._skin[0] != made_for:
            self._skin = made_for, Skin(wall, rock, rock.storage, rock in step.reacting)
        passed, self._elapsed = self._skin[1].sums(passed), self._elapsed + dt
        self._taken = self._taken + passed
        self._most_taken = np.maximum(self._most_taken, np.abs(self._taken))
        uptake, self._finding = np.abs(passed) / dt, None
        # What a half-space has taken, over its present rate, is twice the time that it has had.
        ages = np.clip(self._most_taken / (uptake + 1e-300), dt, 2 * self._elapsed)

        @cache
        def losses() -> tuple[float, float]:
            stored = (fractures.mass @ fractures.rate).norm(PETSc.NormType.N1)
            return leaving(), stored

        if finding := self._skin[1].excess(uptake, ages, losses):
            self._finding = f"At t = {time:.3g}, {finding}"
            if not self._is_running or losses()[0] > 0.01 * total(wall.unknowns.comm, uptake.sum()):
                self._warn()

    @contextmanager
    def during_a_run(self) -> Iterator[None]:
        """Early steps then count only if solute leaves, as the user sees just the curve of them."""
        self._is_running = True
        try:
            yield
        finally:
            self._is_running = False
        self._warn()

    def _warn(self) -> None:
        if self._finding and not self._has_warned:
            self._has_warned = True
            warn(self._finding)
