"""Neurolucida and HDF5 morphologies, through MorphIO."""

import re

import numpy as np

from ...errors import NetworkError, counted, printable
from ...network.geometry import norms
from ...network.network import Network
from ..source import Source
from .swc import SOMA, neuron


def read_morphology(source: Source) -> Network:
    """The soma becomes one node at its centre, to which every neurite is joined, as in SWC."""
    try:
        import morphio
    except ImportError:
        raise NetworkError(
            "this format needs MorphIO. Install it with: pip install morphio"
        ) from None
    complaints = morphio.WarningHandlerCollector()
    try:
        if source.path.read_bytes()[:4] == b"\x89HDF":
            cell = morphio.Morphology(str(source.path), warning_handler=complaints)
        else:
            depths = np.cumsum(
                [1 if mark == "(" else -1 for mark in re.findall("[()]", source.text)]
            )
            if depths.max(initial=0) > 2000:  # MorphIO recurses
                raise NetworkError("its brackets are nested more than 2,000 deep.")
            cell = morphio.Morphology(source.text, "asc", warning_handler=complaints)
    except (morphio.MorphioError, RuntimeError, ValueError, IndexError) as error:
        if isinstance(error, NetworkError):
            raise
        cause = " ".join(re.sub(r"\x1b\[[0-9;]*m|\$STRING\$:", "", str(error)).split())
        ending = " Is the file cut short?" * ("end of file" in cause.lower())
        raise NetworkError(f"MorphIO cannot read it: {printable(cause, 300)}{ending}") from None
    if not len(cell.points):
        raise NetworkError("it holds no neurites, but at most a soma and markers.")
    if cell.markers:
        source.note(f"left out {counted(len(cell.markers), 'marker')}")

    offsets, points = np.array(cell.section_offsets, dtype=int), cell.points.astype(float)
    radius, kind = cell.diameters / 2.0, np.repeat(cell.section_types, np.diff(offsets))
    parent = np.arange(len(points)) - 1
    parent[offsets[:-1]] = -1
    for section, children in cell.connectivity.items():
        if section >= 0:
            parent[offsets[children]] = offsets[section + 1] - 1
    # A section starts with a copy of its parent's last point.
    first = offsets[:-1][parent[offsets[:-1]] >= 0]
    copies = first[(points[first] == points[parent[first]]).all(axis=1)]
    stand_in = np.arange(len(points))
    for copy in copies:
        stand_in[copy] = stand_in[parent[copy]]
    kept = stand_in == np.arange(len(points))
    parent = np.where(parent < 0, -1, (np.cumsum(kept) - 1)[stand_in[parent]])[kept]
    points, radius, kind = points[kept], radius[kept].astype(float), kind[kept]
    if len(outline := cell.soma.points.astype(float)):
        centre = outline.mean(axis=0)
        size = max(norms(outline - centre).mean(), cell.soma.diameters.mean() / 2)
        points, radius, kind = np.vstack([centre, points]), np.r_[size, radius], np.r_[SOMA, kind]
        parent = np.r_[-1, parent + 1]
        source.note("the soma is one node at its centre, joined to each neurite")
    labels = 1 + np.arange(len(points))
    return neuron(source, points, parent, radius, kind.astype(int), labels, "µm")
