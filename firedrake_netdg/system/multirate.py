"""Matrix diffusion as a multirate mass transfer between a fracture and immobile zones.

Each of the part's unknowns c has a set of zones behind it. Zone j has the concentration mⱼ, with

    mⱼ′ = λⱼ (c − mⱼ) − decay mⱼ,

and holds bⱼ mⱼ for each unit of the fracture's area. `MatrixDiffusion.modes` chooses the rates λⱼ
and the capacities bⱼ. The zones are linear, so each stage eliminates them and adds no unknown.
"""

from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from ..assembly.matrices import scaled, times
from ..caching import Cached, Same, derived
from ..forms.coefficients import at_centres, sample
from ..network.matrix import MatrixDiffusion
from ..parallel import extremes
from .form_parts import SolutePart
from .part import Coupling


class ImmobileZones(NamedTuple):
    """The state of the rock.

    Attributes
    ----------
    rates, capacities
        λ and b of each zone.
    contents
        A row for each zone, and last the *background*: what all would hold if nothing were
        exchanged. The other rows are differences from it, as endless rock holds an endless amount.
    """

    rates: np.ndarray
    capacities: np.ndarray
    contents: np.ndarray


class _Elimination(NamedTuple):
    """By zone and row: 1 / (1 / step + decay + λ), and that times b λ.

    By row: what the rock takes up for each unit of c, and the fraction of the background kept.
    """

    inverses: np.ndarray
    weights: np.ndarray
    uptake: np.ndarray
    kept: np.ndarray


class MultirateTransfer(Coupling):
    """Its `zones` must be given or started before it is used."""

    zones: ImmobileZones
    has_state = True

    def __init__(self, part: SolutePart, rock: MatrixDiffusion, decay: Expr) -> None:
        self.parts, self._part, self.rock, self._decay = [part], part, rock, decay
        self._area_matrix = part.layout.matrix(lambda u, v: u * v * fd.dx)
        self._areas = self._area_matrix.getRowSum().array_r.copy()
        self._inverse_step = 0.0
        self._modes = Cached[tuple[np.ndarray, np.ndarray]]()
        self._eliminations = Cached[_Elimination]()
        # For each stage of this step: the inverse of its step, and the contents after and before.
        self._stages: list[tuple[float, np.ndarray, np.ndarray]] = []

    def start_at(self, values: np.ndarray) -> None:
        """Bring all of the rock to these values, with zones that suit the present apertures."""
        mesh = self._part.mesh
        apertures = extremes(mesh.comm, sample(mesh, self._part.storage))
        rates, capacities = self._modes.get(apertures, lambda: self.rock.modes(*apertures))
        contents = np.zeros((len(rates) + 1, len(values)))
        contents[-1] = values
        self.zones = ImmobileZones(rates, capacities, contents)

    def begin_stage(self, stage_step: float) -> None:
        self._inverse_step = 1 / stage_step
        if not self._inverse_step:  # a steady state does not depend on the contents
            self.start_at(np.zeros(len(self._areas)))
            self._stages = []

    def follow(self, inverse_step: float) -> None:
        versions = self._part.version, self._inverse_step, self.zones.rates.tobytes()
        self._elimination = self._eliminations.get(versions, self._eliminate)
        self.version = self._eliminations.version

    @derived(lambda self: self._part.version)
    def _decays(self) -> np.ndarray:
        """By row, or one value if all rows have it."""
        part = self._part
        own = part.unknowns.by_row(at_centres(part.mesh, self._decay + fd.Constant(0)))
        return own[:1] if own.size and not np.ptp(own) else own

    def _eliminate(self) -> _Elimination:
        rates, capacities = self.zones.rates[:, None], self.zones.capacities[:, None]
        fading = self._inverse_step + self._decays
        inverses = 1 / (fading + rates)
        weights = capacities * rates * inverses
        uptake = np.broadcast_to(fading * weights.sum(axis=0), self._areas.shape)
        kept = self._inverse_step / np.where(fading, fading, 1)
        return _Elimination(inverses, weights, uptake, kept)

    @derived(lambda self: self.version)
    def matrix(self) -> PETSc.Mat:  # type: ignore[override]
        return scaled(self._area_matrix, self._elimination.uptake)

    @derived(lambda self: (self.version, Same(self.zones)))
    def _release(self) -> np.ndarray:
        """What the zones give back in this stage, for each unit of area."""
        contents, (_, weights, uptake, kept) = self.zones.contents, self._elimination
        is_uniform = weights.shape[1] == 1
        held = weights[:, 0] @ contents[:-1] if is_uniform else (weights * contents[:-1]).sum(0)
        return self._inverse_step * held + uptake * kept * contents[-1]

    def losses(self, with_rest: bool = True) -> np.ndarray:
        taken = with_rest * self._elimination.uptake * self.rests()
        return times(self._area_matrix, taken - self._release)

    def end_stage(self) -> None:
        (rates, _, old), (inverses, _, _, kept) = self.zones, self._elimination
        new = np.empty_like(old)
        new[-1] = kept * old[-1]
        if not self._inverse_step:  # with no decay, all of the rock comes to the fracture's value
            new[-1] = self.rests() * (self._decays == 0)
        np.multiply(rates[:, None] * inverses, self.rests() - new[-1], out=new[:-1])
        new[:-1] += self._inverse_step * inverses * old[:-1]
        self._stages.append((self._inverse_step, new, old))
        self.zones = self.zones._replace(contents=new)

    def extrapolate(self, weights: np.ndarray) -> None:
        self._stages, contents = self._stages[-len(weights) :], self.zones.contents
        for weight, (inverse_step, new, old) in zip(weights, self._stages, strict=True):
            if weight:
                contents = contents + weight * inverse_step * (new - old)
        self.zones = self.zones._replace(contents=contents)

    def error_load(self, weights: np.ndarray) -> np.ndarray:
        stages = zip(weights, self._stages, strict=True)
        errors = sum(
            weight * inverse_step * (new - old) for weight, (inverse_step, new, old) in stages
        )
        self._errors = self._inverse_step * (errors[:-1] + errors[-1])
        return times(self._area_matrix, (self._elimination.weights * self._errors).sum(axis=0))

    def own_error(self, errors: np.ndarray) -> float:
        damped = self._elimination.inverses * (self.zones.rates[:, None] * errors + self._errors)
        return np.abs(damped).max(initial=0)

    def saved(self) -> ImmobileZones:
        return self.zones

    def restore(self, saved: ImmobileZones) -> None:
        self.zones = saved

    def held(self) -> np.ndarray:
        """The solute in the rock, by owned row. The background of endless rock does not count."""
        _, capacities, contents = self.zones
        background = 0 if self.rock.depth is None else capacities.sum()
        return self._areas * (np.append(capacities, background) @ contents)

    def decaying(self) -> np.ndarray | float:
        return self._decays * self.held() if self._decays.any() else 0.0

    @property
    def capacity(self) -> float:
        return self._area_matrix.getRowSum().sum() * self.zones.capacities.sum()
