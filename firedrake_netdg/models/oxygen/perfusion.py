"""The blood that carries oxygen: a solved flow, or that which a file gives."""

import re
from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from ...errors import NetworkError, Remedy, listing, printable, warn
from ...forms.coefficients import as_numbers
from ...io.units import ratio
from ...mesh.network_mesh import NetworkMesh
from ...network.labels import find_labels, label_array
from ...network.laws import STAGNANT, are_secombs
from ...network.network import Network
from ...results.solution import Solution
from ..blood.flow import NANOLITRE, BloodFlow

_LITRES = {
    f"{prefix}l": ("mm", size)
    for prefix, size in zip("pnµum", [1e-6, 1e-3, 1, 1, 1e3], strict=True)
}


Blood: TypeAlias = BloodFlow | Solution | NetworkMesh


class Perfusion(NamedTuple):
    """By segment: the flow, in cubed lengths for each second, and the haematocrit.

    `is_open` says for each node whether blood may enter or leave there.
    """

    mesh: NetworkMesh
    flows: np.ndarray
    haematocrits: np.ndarray
    is_open: np.ndarray

    @classmethod
    def of(cls, blood: Blood) -> "Perfusion":
        mesh = mesh_of(blood)
        network, is_open = mesh.network, np.zeros(len(mesh.network.points), dtype=bool)
        data = mesh.comm.bcast(network.cell_data)
        haematocrits = data.get("haematocrit", data.get("hematocrit"))
        if isinstance(blood, BloodFlow | Solution):
            solved = blood if isinstance(blood, Solution) else blood.solve()
            flows, facets = solved.edge_flows, [solved.fluxes.open_facets]
            haematocrits = getattr(solved, "haematocrit", haematocrits)
        else:
            flows, topology = data.get("flow"), mesh.fine.topology
            facets = [topology.boundary, *mesh.places.of_conditions(network.bcs)]
        if flows is None or haematocrits is None or not np.any(flows):
            raise NetworkError(
                "Oxygen needs blood that flows: a BloodFlow, or a NetworkMesh with the cell data "
                "'flow' and 'hematocrit'."
            )
        flows, haematocrits = (
            as_numbers(flows, "The flow"),
            as_numbers(haematocrits, "The haematocrit"),
        )
        if (bad := np.flatnonzero((haematocrits < 0) | (haematocrits >= 1))).size:
            raise NetworkError(f"The haematocrit is no fraction in {network.describe_cells(bad)}.")
        is_open[mesh.fine.topology.facets[np.concatenate(facets), 0]] = True
        flows = flows * (np.abs(flows) > STAGNANT * np.abs(flows).max())
        perfusion = cls(
            mesh,
            flows * _unit_of_flow(network, is_given=blood is mesh),
            haematocrits,
            is_open,
        )
        perfusion.warn_if_unbalanced()
        return perfusion

    def supplied(self, along: np.ndarray) -> np.ndarray:
        """What each node must be given, for these flows along the segments."""
        start, end = self.mesh.network.cells.T
        return np.bincount(start, along, len(self.is_open)) - np.bincount(
            end, along, len(self.is_open)
        )

    def warn_if_unbalanced(self) -> None:
        for name, along in (("blood", self.flows), ("red cells", self.flows * self.haematocrits)):
            net = np.abs(self.supplied(along))
            lost, entering = net * ~self.is_open, net[self.is_open].sum() / 2
            if lost.sum() > 0.02 * entering:
                worst = self.mesh.network.describe_nodes(np.argsort(-lost)[:1])
                warn(
                    f"The flows of {name} fail to balance by {lost.sum() / (entering or 1):.0%} "
                    f"of what enters, above all at {worst}, and so will the oxygen.",
                    Remedy("Solve them with BloodFlow.", "Solve them with --blood."),
                )
                return

    def inlets(self, given: float | Mapping[Hashable, float] | None) -> np.ndarray:
        """The PO2 of the blood that enters at each node, and NaN where none does."""
        network = self.mesh.network
        values = np.array(network.point_data.get("po2", np.full(len(self.is_open), np.nan)), float)
        if isinstance(given, Mapping):
            nodes = find_labels(network.node_labels, label_array(list(given)))
            if unknown := [name for name, node in zip(given, nodes, strict=True) if node < 0]:
                raise NetworkError(f"inlet names no node in {listing(unknown)}.")
            if (inner := nodes[~self.is_open[nodes]]).size:
                raise NetworkError(
                    f"No blood can enter at {network.describe_nodes(inner)}, in inlet."
                )
            values[nodes] = [float(value) for value in given.values()]
        elif given is not None:
            values[:] = float(given)
        enters = self.is_open & (self.supplied(self.flows) > 1e-9 * np.abs(self.flows).max())
        if (bare := np.flatnonzero(enters & ~((values >= 0) & (values < 3000)))).size:
            raise NetworkError(
                f"Blood enters at {network.describe_nodes(bare)} without a PO2 from 0 to 3,000. "
                "Give inlet= in mmHg, of which one is 133.3 Pa."
            )
        if not enters.any():
            raise NetworkError("No blood enters the network. Check the signs of its flows.")
        return np.where(enters, values, np.nan)


def _unit_of_flow(network: Network, is_given: bool) -> float:
    """In cubed lengths for each second."""
    if are_secombs(network.units):
        return NANOLITRE / 60
    if not is_given or (unit := network.units.get("flow")) is None:
        return 1.0
    volume, _, time = unit.replace(" ", "").partition("/")
    side, times = _LITRES.get(volume.lower(), (re.sub(r"(³|\^?3)$", "", volume), 1))
    length = None if side == volume else ratio(side, network.units.get("length", "m"))
    if length is None or time not in ("s", "min"):
        raise NetworkError(
            f"{printable(unit)!r} is no known unit of flow. Give one such as 'nl/min' or 'm³/s'."
        )
    return times * length**3 / (60 if time == "min" else 1)


def mesh_of(blood: object) -> NetworkMesh:
    mesh = blood.mesh if isinstance(blood, BloodFlow | Solution) else blood
    if not isinstance(mesh, NetworkMesh) or cast(Network, mesh.given).dimension != 1:
        raise NetworkError(
            "Oxygen takes a BloodFlow or its solution, or the NetworkMesh of vessels with given "
            "flows."
        )
    if mesh.fine.stand_in is not None:
        raise NetworkError("Segments of zero length hold no blood. Use network.collapse().")
    return mesh
