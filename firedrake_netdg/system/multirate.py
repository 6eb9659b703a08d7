"""ImmobileZones behind each of a part's unknowns, which every stage eliminates."""

from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from ..assembly.matrices import scaled, times
from ..errors import warn
from ..forms.coefficients import at_centres
from .form_parts import SolutePart
from .part import Coupling


class ImmobileZones:
    """Each fills as m' = λ (c - m) - decay m, and holds its capacity times m for each area.

    `contents` has a row for each, and last the *background*: what all would hold if nothing were
    exchanged. The others are differences from that, as endless rock holds an endless amount.
    """

    def __init__(self, rates: np.ndarray, capacities: np.ndarray, is_endless: bool) -> None:
        self.rates, self.capacities = rates[:, None], capacities
        #: The capacity of each row of `contents` that counts in the accounts.
        self.counted = np.append(capacities, 0 if is_endless else capacities.sum())
        self.contents = np.zeros((0, 0))

    def start_at(self, values: np.ndarray) -> None:
        self.contents = np.zeros((len(self.counted), len(values)))
        self.contents[-1] = values


class MultirateTransfer(Coupling):
    def __init__(self, part: SolutePart, reservoirs: ImmobileZones, decay: Expr) -> None:
        self.parts, self._part, self._reservoirs, self._decay = [part], part, reservoirs, decay
        self._areas = part.layout.matrix(lambda u, v: u * v * fd.dx)
        #: The area that each owned unknown stands for.
        self.areas = self._areas.getRowSum().array_r.copy()
        self._inverse_step, self._seen, self._read_for = 0.0, (-1, -1.0), -1
        self._changes: list[tuple[float, np.ndarray, np.ndarray]] = []
        self._decays = np.zeros(1)

    def begin_stage(self, stage_step: float) -> None:
        self._inverse_step = 1 / stage_step
        vars(self).pop("_history", None)

    def follow(self, inverse_step: float) -> None:
        if not inverse_step:
            self.begin_stage(np.inf)
        part, reservoirs = self._part, self._reservoirs
        if self._read_for != part.version:
            if part.reacts_with_others:
                warn(
                    "Species react with each other in the fractures alone, not in their matrix. A "
                    "daughter then lacks all that its parent makes there."
                )
            own = part.unknowns.by_row(at_centres(part.mesh, self._decay + fd.Constant(0)))
            self._decays = own[:1] if own.size and not np.ptp(own) else own
            self._read_for = part.version
        if self._seen != (now := (part.version, self._inverse_step)):
            fading = self._inverse_step + self._decays
            self._slowness = 1 / (fading + reservoirs.rates)
            self._pulls = reservoirs.capacities[:, None] * reservoirs.rates * self._slowness
            self._uptake = fading * self._pulls.sum(axis=0) + 0 * self.areas
            self._kept = self._inverse_step / np.where(fading, fading, 1)
            for name in ("matrix", "_history"):
                vars(self).pop(name, None)
            self._seen, self.version = now, self.version + 1

    @cached_property
    def matrix(self) -> PETSc.Mat:  # type: ignore[override]
        return scaled(self._areas, self._uptake)

    @cached_property
    def _history(self) -> np.ndarray:
        """What the reservoirs give back in this stage, for each area."""
        contents, pulls = self._reservoirs.contents, self._pulls
        held = (
            pulls[:, 0] @ contents[:-1] if pulls.shape[1] == 1 else (pulls * contents[:-1]).sum(0)
        )
        return self._inverse_step * held + self._uptake * self._kept * contents[-1]

    def losses(self, with_rest: bool = True) -> np.ndarray:
        return times(self._areas, with_rest * self._uptake * self.rests() - self._history)

    def end_stage(self) -> None:
        reservoirs, old = self._reservoirs, self._reservoirs.contents
        new = np.empty_like(old)
        new[-1] = self._kept * old[-1]
        if not self._inverse_step:  # with no decay, all of the rock comes to the fracture's value
            new[-1] = self.rests() * (self._decays == 0)
        np.multiply(reservoirs.rates * self._slowness, self.rests() - new[-1], out=new[:-1])
        new[:-1] += self._inverse_step * self._slowness * old[:-1]
        self._changes.append((self._inverse_step, new, old))
        reservoirs.contents = new

    def extrapolate(self, weights: np.ndarray) -> None:
        """By these times the rates of this step's stages."""
        stages = self._changes = self._changes[-len(weights) :]
        for weight, (inverse_step, new, old) in zip(weights, stages, strict=True):
            if weight:
                self._reservoirs.contents = self._reservoirs.contents + weight * inverse_step * (
                    new - old
                )

    def saved(self) -> np.ndarray:
        return self._reservoirs.contents

    def restore(self, saved: np.ndarray) -> None:
        self._reservoirs.contents = saved

    def held(self) -> np.ndarray:
        """By owned row."""
        return self.areas * (self._reservoirs.counted @ self._reservoirs.contents)

    def decaying(self) -> np.ndarray | float:
        return self._decays * self.held() if self._decays.any() else 0.0

    @property
    def capacity(self) -> float:
        return self._areas.getRowSum().sum() * self._reservoirs.capacities.sum()
