"""Blood flow, with a viscosity that depends on the vessel and on its red cells."""

from collections.abc import Hashable, Iterable, Mapping

import firedrake as fd
import numpy as np

from ...aliases import SolverParameters
from ...errors import NetworkError, counted, listing, printable, warn
from ...forms.boundary import as_conditions, as_numbers
from ...io.units import ratio
from ...mesh.network_mesh import NetworkMesh
from ...network.conditions import Condition, Dirichlet, Robin
from ...network.labels import find_labels, label_array
from ...network.laws import are_secombs, poiseuille
from ...network.network import Network
from ...parallel import on_root
from ...results.solution import Solution
from ...system.anchoring import floating_components
from ..diffusion import Diffusion
from ..inputs import Model
from . import rheology
from .red_cells import PACKED, Circuit, balanced_haematocrits

#: NetFlow's, for the rat: in cP, and in fl.
PLASMA_VISCOSITY, CELL_VOLUME = 1.0466, 55.0
USUAL_HAEMATOCRIT = 0.45
#: In µm³.
NANOLITRE = 1e6


class BloodSolution(Solution):
    """The pressure, as a Solution.

    Attributes
    ----------
    haematocrit, viscosity : arrays by segment
        The discharge haematocrit, which is 0 where nothing flows, and the apparent viscosity.
    problem : Diffusion
        The linear problem with these viscosities.
    """

    haematocrit: np.ndarray
    viscosity: np.ndarray
    problem: Diffusion


class BloodFlow(Model):
    """Poiseuille flow with the viscosity of Pries and Secomb, and red cells parted at branches.

    A Secomb file has its own units. Other networks have Pa and s, and lengths in
    ``network.units["length"]``, or else in metres. Every `solve` reads the arguments anew.

    Parameters
    ----------
    mesh
        Of segments with the data "radius".
    bcs
        Conditions with numbers for values. By default, the network's own.
    haematocrit
        That of the blood which enters: a number, or a dict by node. By default it is the nodes'
        data "hematocrit", or else 0.45.
    phase_separation
        If false, red cells part as the blood does.
    law
        "in vivo" or "in vitro".
    plasma_viscosity, cell_volume
        In the network's units. The defaults are the rat's, 1.0466 cP and 55 µm³.
    mean
        As for `Diffusion`. With the network's own conditions, the default is 0.
    """

    def __init__(
        self,
        mesh: NetworkMesh,
        bcs: Iterable[Condition] | None = None,
        haematocrit: float | Mapping[Hashable, float] | None = None,
        phase_separation: bool = True,
        law: str = "in vivo",
        plasma_viscosity: float | None = None,
        cell_volume: float | None = None,
        *,
        mean: float | None = None,
    ) -> None:
        super().__init__(mesh)
        if not isinstance(mesh, NetworkMesh) or mesh.network.dimension != 1:
            raise NetworkError("BloodFlow needs the NetworkMesh of a network of segments.")
        self._network = mesh.network
        self.bcs, self.haematocrit, self.phase_separation = bcs, haematocrit, phase_separation
        self.law, self.plasma_viscosity, self.cell_volume = law, plasma_viscosity, cell_volume
        self.mean = mean

    def solve(
        self, solver_parameters: SolverParameters = None, options_prefix: str | None = None
    ) -> BloodSolution:
        """Raises ``firedrake.ConvergenceError`` if the haematocrits do not settle.

        The arguments are for the last solve, of the pressure on the mesh.
        """
        mesh, network = self.mesh, self._network
        mesh.require_unmoved("BloodFlow")
        if mesh.fine.stand_in is not None:
            raise NetworkError("Segments of zero length hold no blood. Use network.collapse().")
        radii, micron = radii_of(network), micron_in(network)
        plasma, scaled = self._constants(2 * radii / micron, micron)

        def viscosity(haematocrit: np.ndarray) -> np.ndarray:
            return plasma * rheology.relative_viscosity(scaled, haematocrit, self.law)

        def kappa(haematocrit: np.ndarray) -> np.ndarray:
            return np.asarray(poiseuille(radii, viscosity(haematocrit), units=network.units))

        bcs = as_conditions(network.bcs if self.bcs is None else self.bcs)
        mean = 0.0 if self.mean is None and self.bcs is None and bcs else self.mean
        problem = Diffusion(mesh, kappa=kappa(0 * radii), bcs=bcs, mean=mean)
        floating = floating_components(problem.discretised().forms, allowed=mean is not None)
        circuit = Circuit(
            network.cells, 2 * radii / micron, self._entering(), *self._at_nodes(bcs, floating)
        )
        lengths = network.measures
        haematocrit, unsettled = on_root(
            mesh.comm,
            lambda: balanced_haematocrits(
                circuit, lambda h: kappa(h) / lengths, self.phase_separation
            ),
        )
        if (unsettled != 0).any() or haematocrit.max() > PACKED:
            worst = np.argsort(-(unsettled if unsettled.any() else haematocrit))[:3]
            raise fd.ConvergenceError(
                f"The haematocrits {'did not settle' if unsettled.any() else 'reach 1'}, above all "
                f"in {network.describe_cells(worst)}. Check the diameters there and the "
                "haematocrit that enters, or pass phase_separation=False."
            )
        problem.kappa = kappa(haematocrit)
        solution = BloodSolution(*problem.solve(solver_parameters, options_prefix).stored())
        solution.problem = problem
        solution.fluxes.volume = NANOLITRE if are_secombs(network.units) else 1.0
        solution.add_results(haematocrit=haematocrit, viscosity=viscosity(haematocrit))
        return solution

    def _constants(self, diameters: np.ndarray, micron: float) -> tuple[float, np.ndarray]:
        """The plasma's viscosity, and the diameters as the law takes them."""
        if self.law not in rheology.LAWS:
            raise NetworkError(f"There is no law {self.law!r}. Use 'in vivo' or 'in vitro'.")
        centipoise = 1.0 if are_secombs(self._network.units) else 1e-3
        plasma = PLASMA_VISCOSITY * centipoise
        plasma = plasma if self.plasma_viscosity is None else self.plasma_viscosity
        volume = CELL_VOLUME if self.cell_volume is None else self.cell_volume / micron**3
        if not (0.1 < plasma / centipoise < 100 and 5 < volume < 20_000):
            raise NetworkError(
                f"Plasma of {plasma / centipoise:.3g} cP with red cells of {volume:.3g} fl is no "
                f"blood. In this network's units, 1 cP is {centipoise:g} and 1 fl is {micron**3:g}."
            )
        scaled = rheology.as_human(diameters, volume)
        if self.law == "in vivo" and (narrow := np.flatnonzero(scaled < rheology.NARROWEST)).size:
            warn(
                f"The law in vivo is singular in {counted(narrow.size, 'vessel')} of about 1 µm or "
                f"less, so it is held at a value that all but closes them: "
                f"{self._network.describe_cells(narrow)}. Raise their radii (--min-radius)."
            )
        return plasma, scaled

    def _at_nodes(self, bcs: list[Condition], floating: np.ndarray) -> tuple[np.ndarray, ...]:
        """Pressures, inflows and leaks, with pressures taken from one of those given."""
        network, mesh = self._network, self.mesh
        pressures = np.full(len(network.points), np.nan)
        inflows, leaks, outside = np.zeros((3, len(pressures)))
        for bc, facets in zip(bcs, mesh.places.of_conditions(bcs), strict=True):
            nodes, name = mesh.fine.topology.facets[facets, 0], "In BloodFlow, a condition"
            values = _numbers(bc.value, name)
            if isinstance(bc, Dirichlet):
                pressures[nodes] = values
            elif isinstance(bc, Robin):
                leaks[nodes], outside[nodes] = _numbers(bc.coefficient, name), values
            else:
                np.add.at(inflows, nodes, values)
        level = np.append(pressures[~np.isnan(pressures)], [*outside[leaks > 0], 0])[0]
        first_cells = np.unique(network.topology.components, return_index=True)[1]
        pressures[network.cells[first_cells[floating], 0]] = level
        pressures[np.setdiff1d(np.arange(len(pressures)), network.cells)] = level
        return pressures - level, inflows + leaks * (outside - level), leaks

    def _entering(self) -> np.ndarray:
        network, given = self._network, self.haematocrit
        own = network.point_data.get("hematocrit", network.point_data.get("haematocrit", np.nan))
        values = np.full(len(network.points), USUAL_HAEMATOCRIT)
        values = np.where(np.isnan(own), values, own)
        if isinstance(given, Mapping):
            nodes = find_labels(network.node_labels, label_array(list(given)))
            if (nodes < 0).any():
                unknown = [name for name, node in zip(given, nodes, strict=True) if node < 0]
                raise NetworkError(f"haematocrit names no node in {listing(unknown)}.")
            values[nodes] = _numbers(list(given.values()), "haematocrit")
        elif given is not None:
            values[:] = _numbers(given, "haematocrit").item()
        if (bad := np.flatnonzero((values < 0) | (values >= PACKED))).size:
            raise NetworkError(
                f"The haematocrit is {values[bad[0]]:g} at {network.describe_nodes(bad[:1])}. "
                f"Give a fraction from 0 to below {PACKED}."
            )
        return values


def _numbers(value: object, name: str) -> np.ndarray:
    if isinstance(value, fd.Constant):
        return np.array(float(value))
    if np.asarray(value).dtype.kind not in "fiu":
        raise NetworkError(f"{name} must be numbers or a Constant, not {type(value).__name__}.")
    return as_numbers(value, name)


def radii_of(network: Network) -> np.ndarray:
    if "radius" in network.cell_data:
        radii = np.asarray(network.cell_data["radius"], dtype=float)
    elif "radius" in network.point_data:
        radii = np.asarray(network.point_data["radius"], dtype=float)[network.cells].mean(axis=1)
    else:
        raise NetworkError("Blood needs the data 'radius'. Set network.cell_data['radius'].")
    if (bad := np.flatnonzero(~(radii > 0) | np.isinf(radii))).size:
        raise NetworkError(
            f"The radius is not a positive number in {network.describe_cells(bad)}. Correct it."
        )
    return radii


def micron_in(network: Network) -> float:
    """A µm in the network's unit of length."""
    unit = network.units.get("length", "m")
    micron = ratio("µm", unit)
    remedy = "The laws need the real size: set network.units['length'] to 'µm', 'mm', 'cm' or 'm'."
    if micron is None:
        raise NetworkError(f"{printable(unit)!r} is no known unit of length. {remedy}")
    if not 0.5 < (typical := 2 * np.median(radii_of(network)) / micron) < 50_000:
        raise NetworkError(
            f"With lengths in {unit}, the vessels are typically {typical:.3g} µm wide. {remedy}"
        )
    return micron
