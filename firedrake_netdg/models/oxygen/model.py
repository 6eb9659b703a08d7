"""The Oxygen model."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import cast

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ...adaptivity.by_two_meshes import solve_by_two_meshes
from ...adaptivity.loop import require_accuracy_for
from ...adaptivity.transfer import Transfer
from ...aliases import Coefficient, SolverParameters
from ...errors import NetworkError, Remedy, warn
from ...forms.coefficients import as_coefficient, as_numbers, as_scalar, require_in_cells, sample
from ...forms.mirror import frozen
from ...forms.scheme import Continuous
from ...mesh.bulk_mesh import BulkMesh
from ...mesh.network_mesh import NetworkMesh
from ...network import geometry
from ...network.grading import widths
from ...parallel import largest
from ...results.oxygen import OxygenSolution
from ...results.solution import Solution
from ...system.contribution import SteadyContribution
from ...system.steady import Outcome
from ..blood.flow import micron_in, radii_of
from ..coupled import Coupled
from ..diffusion import Diffusion
from ..inputs import Adaptive
from .laws import Hill, wall_resistances
from .parts import BloodPart, TissuePart
from .perfusion import Blood, Perfusion, mesh_of

#: Dα in the brain, in µm² for each second and mmHg.
DIFFUSIVITY = 0.06
#: The part of the inlets' PO2 by which the elements may pass the range without a warning.
OVERSHOOT = 0.01


class Oxygen(Adaptive):
    """Steady oxygen in blood and tissue, as PO2 in mmHg. The defaults are those of Secomb's brain.

    Other quantities are in the network's length, in seconds, and in volumes of oxygen. Each
    argument is an attribute too, and every `solve` reads it anew.

    Parameters
    ----------
    blood
        A `BloodFlow` or its solution; or a `NetworkMesh` with the data "flow" and "hematocrit".
    tissue
        A `BulkMesh`, whose boundary is closed.
    inlet
        The PO2 of the blood that enters: a number, or a dict by node. By default the data "po2".
    diffusivity, consumption
        Krogh's Dα, by default 0.06 µm² / (s mmHg), and the demand for each second: coefficients.
    half_consumption
        The PO2 at which the tissue takes up half of its demand.
    p50, hill
        Of Hill's curve.
    wall_resistance
        The drop from the blood to the wall over what a length loses: a number, or one for each
        segment. By default it goes by the diameter.
    capacity
        The volume of oxygen that a volume of saturated red cells holds.
    solubility
        The volume of oxygen that dissolves in a volume of blood, for each mmHg.
    """

    FIXED = dict.fromkeys(["mesh", "tissue"], "Make a new Oxygen.")

    def __init__(
        self,
        blood: Blood,
        tissue: BulkMesh,
        inlet: float | Mapping[Hashable, float] | None = None,
        *,
        diffusivity: Coefficient | None = None,
        consumption: Coefficient = 2.5e-3,
        half_consumption: float = 10.5,
        p50: float = 38.0,
        hill: float = 3.0,
        wall_resistance: Coefficient | None = None,
        capacity: float = 0.5,
        solubility: float = 3.1e-5,
    ) -> None:
        super().__init__(mesh_of(blood))
        if not isinstance(tissue, BulkMesh) or tissue.given.dimension != 3:
            raise NetworkError("The tissue must be a BulkMesh of tetrahedra, as of Bulk.around().")
        self.blood, self.tissue, self.inlet = blood, tissue, inlet
        self.diffusivity, self.consumption = diffusivity, consumption
        self.half_consumption, self.p50, self.hill = half_consumption, p50, hill
        self.wall_resistance, self.capacity, self.solubility = wall_resistance, capacity, solubility
        self._start: fd.Function | None = None

    def solve(
        self,
        solver_parameters: SolverParameters = None,
        options_prefix: str | None = None,
        *,
        accuracy: float | None = None,
        max_cells: int | None = None,
    ) -> OxygenSolution:
        """As `Coupled.solve`. Raises ``firedrake.ConvergenceError`` if Newton's method fails."""
        self._perfusion = Perfusion.of(self.blood)

        def solve(model: Oxygen) -> OxygenSolution:
            return model._solve(solver_parameters, options_prefix, accuracy)  # noqa: SLF001

        if accuracy is not None:
            return solve_by_two_meshes(self, solve, accuracy, max_cells)
        require_accuracy_for(max_cells=max_cells)
        return solve(self)

    def _solve(
        self, parameters: SolverParameters, prefix: str | None, accuracy: float | None
    ) -> OxygenSolution:
        for name in ("half_consumption", "p50", "hill", "capacity", "solubility"):
            if (
                not isinstance(value := getattr(self, name), Real | fd.Constant)
                or not 0 < float(value) < np.inf
            ):
                raise NetworkError(f"{name} is {value!r}. Give a positive number.")
        network, tissue = self._perfusion.mesh.network, self.tissue
        inlets = self._perfusion.inlets(self.inlet)
        micron, radii = micron_in(network), radii_of(network)
        resistances = wall_resistances(2 * radii / micron) / micron**2
        if (given := self.wall_resistance) is not None:
            resistances = as_numbers(
                network.cell_data[given] if isinstance(given, str) else given, "wall_resistance"
            )
            if resistances.shape not in [(), radii.shape] or (resistances < 0).any():
                raise NetworkError(
                    "wall_resistance must be one number, or one for each segment, from 0."
                )
            resistances = resistances.clip(min=1e-9 / micron**2)
        kappa = DIFFUSIVITY * micron**2 if self.diffusivity is None else self.diffusivity
        cells = _Tissue(
            Diffusion(tissue, kappa=kappa, scheme=Continuous()),
            self._demand(),
            float(self.half_consumption),
        )
        _require_plausible(cells.model, micron)
        hill = Hill(*map(float, (self.p50, self.hill, self.capacity, self.solubility)))
        blood = _Blood(
            BloodPart(_cut_to_tissue(self._perfusion.mesh, tissue), self._perfusion, inlets, hill)
        )
        highest = float(np.nanmax(inlets))
        cast(fd.Function, blood.part.function).assign(highest)
        # The uptake is concave, so from below Newton's steps rise to the solution.
        cells.model.u.assign(0 if self._start is None else self._start)
        self._coupled = Coupled(cells, blood, 1 / (2 * np.pi * radii * resistances))
        found = self._coupled.solve(parameters, prefix)
        self._last = found.bulk.u
        for part in (found.bulk, found.network):
            _keep_within(part, highest, accuracy or OVERSHOOT)
        return OxygenSolution(found, cells.demand)

    def _demand(self) -> Expr:
        demand = frozen(as_scalar(self.tissue, self.consumption, "consumption") + fd.Constant(0))
        values = sample(self.tissue, demand)
        usable = (np.isfinite(values) & (values >= 0)).all(axis=1)
        require_in_cells(self.tissue, usable, "consumption is negative or NaN", "Correct it.")
        return demand

    def transfers(self) -> list[Transfer]:
        """The vessels are cut anew for each tissue."""
        return [Transfer(self.tissue)]

    followers = transfers  # its released name

    def transferred(self, transfers: Sequence[Transfer], least_degree: int) -> "Oxygen":
        (transfer,), model = transfers, copy.copy(self)
        vars(model).update(tissue=transfer.new, _start=transfer.function(self._last, "PO2"))
        for name in ("diffusivity", "consumption"):
            setattr(model, name, transfer.coefficient(getattr(self, name), name))
        return model

    def after_solve(self) -> tuple[Expr, float]:
        return self._coupled.after_solve()


class _Tissue:
    def __init__(self, model: Diffusion, demand: Expr, half: float) -> None:
        self.model, self.mesh, self.demand, self._half = model, model.mesh, demand, half

    def share_solve(self) -> SteadyContribution[Solution]:
        part = TissuePart(self.model.discretised(), self.demand, self._half)
        return SteadyContribution(
            parts={part: ""},
            result=lambda found: self.model.solution(found.values[part], found.fluxes[part], found),
        )


class _Blood:
    def __init__(self, part: BloodPart) -> None:
        self.part, self.mesh = part, part.mesh

    def share_solve(self) -> SteadyContribution[Solution]:
        def result(found: Outcome) -> Solution:
            degrees = np.ones(self.mesh.given.num_domains, dtype=int)
            record = degrees, found.iterations, found.description, None
            return Solution(self.mesh, self.part.result(), found.fluxes[self.part], *record)

        return SteadyContribution(parts={self.part: ""}, result=result)


def _cut_to_tissue(vessels: NetworkMesh, tissue: BulkMesh) -> NetworkMesh:
    """With cells no longer than the tissue's that they pass through are wide."""
    vessels.require_unmoved("Oxygen")
    fine, bulk = vessels.fine, tissue.bulk
    while True:
        ends = geometry.in_space(fine.points[fine.cells])
        homes = bulk.finder(np.concatenate([ends[:, 0], ends.mean(axis=1), ends[:, 1]]))[0]
        sizes = np.where(homes < 0, np.inf, widths(bulk.points[bulk.cells[homes]]))
        pieces = np.ceil(geometry.measures(ends) / sizes.reshape(3, -1).min(axis=0) * (1 - 1e-9))
        if pieces.max() <= 1:
            return NetworkMesh.of_cells(vessels.given, fine, vessels.comm)
        fine = fine.split_segments(pieces.clip(1, 8).astype(int))


def _require_plausible(tissue: Diffusion, micron: float) -> None:
    kappa = sample(tissue.mesh, as_coefficient(tissue.mesh, tissue.kappa, "diffusivity", None))
    ratio = largest(tissue.mesh.comm, kappa) / (DIFFUSIVITY * micron**2)
    if not 1e-3 < ratio < 1e3:
        warn(
            f"The diffusivity is {ratio:.2g} times a brain's {DIFFUSIVITY * micron**2:.2g}. It is "
            "Krogh's Dα, in squared lengths of the network for each second and mmHg, and not D.",
            Remedy("Check diffusivity=.", "Check --diffusivity."),
        )


def _keep_within(result: Solution, highest: float, tolerated: float) -> None:
    """The exact PO2 is from 0 to the inlets', so no value is the worse for this."""
    values, result.name = result.u.dat.data, "PO2"
    beyond = largest(result.mesh.comm, np.abs(values - values.clip(0, highest)))
    values[:] = values.clip(0, highest)
    result.u.rename("PO2")
    if beyond > tolerated * highest:
        warn(
            f"The PO2 passed the range from 0 to {highest:.3g} by up to {beyond:.2g} mmHg, and is "
            "cut off there. The cells are too coarse for its fronts.",
            Remedy("Use accuracy=, or a smaller h.", "Use --accuracy, or a smaller --h."),
        )
