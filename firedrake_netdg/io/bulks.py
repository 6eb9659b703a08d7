"""From a file's elements of several dimensions to a bulk, with the network in it."""

from dataclasses import replace

import numpy as np

from ..errors import NetworkError, counted
from ..network.bulk import Bulk
from ..network.network import Network
from ..network.topology import Topology
from .elements import Elements, as_network, group_masks, group_tags, inner_elements, require_sound
from .source import Source


def as_bulk(source: Source, elements: Elements) -> Bulk:
    top = int(elements.dimensions.max(initial=0))
    if top < 2:
        raise NetworkError("it holds no triangles or tetrahedra. Use read(), and Bulk.around.")
    require_sound(elements)
    chosen, points = np.flatnonzero(elements.dimensions == top), elements.points
    if top == 3 and (others := (elements.sizes[chosen] != 4).sum()):
        raise NetworkError(f"it holds {counted(others, 'volume cell')} other than tetrahedra.")
    if top == 2 and np.ptp(points[:, 2:], axis=0).sum() > 1e-9 * np.ptp(points, axis=0).max():
        raise NetworkError(
            "its faces do not lie in one plane z = constant, and it has no volume cells. "
            "If they are fractures, use read()."
        )
    cells, parent = elements.simplices(chosen)
    data = {name: values[parent] for name, values in elements.cell_data.items()}
    data |= group_masks(source, elements, parent, data.get(elements.domains or ""))
    tags = group_tags(source, elements, Topology(cells, len(points)), top - 1)
    network = _network(source, elements, top)
    if network is not None and top == 2:
        flat = network.points[:, :2], network.cells, np.arange(len(network.cells))
        network = network.derive(*flat, box=network.box[:, :2])
    domains = data.get(elements.domains or "")
    return Bulk(
        points[:, :top], cells, domains, data, elements.point_data, tags=tags, network=network
    )


def _network(source: Source, elements: Elements, top: int) -> Network | None:
    """The fractures if there are any, or else the lines."""
    inside = {
        dimension: inner_elements(elements, chosen, top)
        for dimension in range(top - 1, 0, -1)
        if (chosen := np.flatnonzero(elements.dimensions == dimension)).size
    }
    present = [dimension for dimension, chosen in inside.items() if chosen.size]
    if not present and source.group is None and source.dimension is None:
        return None
    if len(present) > 1 and source.group is None and source.dimension is None:
        source.warn(
            f"took the inner faces as the network, and left out {counted(len(inside[1]), 'line')}."
            " dimension=1 takes the lines, and dimension=2 confirms the faces."
        )
    dimension = source.dimension or (present[0] if source.group is None else None)
    network = as_network(
        replace(source, dimension=dimension or (1 if top == 2 else None)), elements
    )
    assert isinstance(network, Network)  # only a file without cells round them has loose polygons
    return network
