"""Neurolucida and HDF5 morphologies, through MorphIO."""

import re
from typing import TYPE_CHECKING

import numpy as np

from ...errors import MissingExtra, NetworkError, counted, printable
from ...network.geometry import norms
from ...network.network import Network
from ...network.repair import coincident
from ...network.topology import ragged_range
from ..headers import require_plausible_dataset
from ..source import Source
from .swc import SOMA, neuron

if TYPE_CHECKING:
    from morphio.vasculature import Vasculature

_SAMPLE = re.compile(r"\(" + r"\s*([-+.0-9][-+.0-9eE]*+)" * 3 + r"[^()]*\)")


def read_morphology(source: Source) -> Network:
    """The soma becomes one node at its centre, to which every neurite is joined, as in SWC."""
    try:
        import morphio
        import morphio.vasculature
    except ImportError:
        raise MissingExtra.of("this format", "MorphIO") from None
    complaints = morphio.WarningHandlerCollector()
    try:
        if source.path.read_bytes()[:4] == b"\x89HDF":
            if _is_vasculature(source):
                return _vessels(source, morphio.vasculature.Vasculature(str(source.path)))
            cell = morphio.Morphology(str(source.path), warning_handler=complaints)
        else:
            depths = np.cumsum(
                [1 if mark == "(" else -1 for mark in re.findall("[()]", source.text)]
            )
            if depths.max(initial=0) > 2000:  # MorphIO recurses
                raise NetworkError("its brackets are nested more than 2,000 deep.")
            cell = morphio.Morphology(_with_one_soma(source), "asc", warning_handler=complaints)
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


def _is_vasculature(source: Source) -> bool:
    """Tell whether an HDF5 file holds vessels.

    This also refuses arrays that are too large for MorphIO to allocate.
    """
    import h5py

    with h5py.File(source.path, "r") as file:
        file.visititems(lambda _, item: require_plausible_dataset(item))
        return "connectivity" in file


def _vessels(source: Source, vessels: "Vasculature") -> Network:
    """Sections are polylines, each with its own copy of the nodes at its ends."""
    if source.soma:
        raise NetworkError("it holds vessels, so leave out soma= (--soma).")
    points, offsets = vessels.points.astype(float), np.array(vessels.section_offsets, dtype=int)
    radius, section = vessels.diameters.astype(float) / 2, ragged_range(np.diff(offsets))[0]
    ends = np.column_stack([offsets[:-1], offsets[1:] - 1])
    node = np.arange(len(points))
    node[ends.ravel()] = ends.ravel()[coincident(points[ends.ravel()], 0)]
    before, after = ends[np.array(vessels.section_connectivity, dtype=int).reshape(-1, 2).T]
    apart = ~(node[before][:, :, None] == node[after][:, None]).any(axis=(1, 2))
    if apart.any():
        source.note(f"{counted(apart.sum(), 'segment')} added between sections that do not touch")
    first = np.flatnonzero(section[1:] == section[:-1])
    pairs = np.column_stack([np.r_[first, before[apart, 1]], np.r_[first + 1, after[apart, 0]]])
    used, cells = np.unique(node[pairs], return_inverse=True)
    source.note("a vasculature, with the radius from the mean of each segment's two samples")
    own = section[pairs[:, 1]]
    kinds = np.array(vessels.section_types, dtype=int)[own]
    return Network(
        points[used],
        cells.reshape(-1, 2),
        cell_data={"radius": radius[pairs].mean(axis=1), "type": kinds, "section": own},
        units={"length": "µm"},
    )


def _with_one_soma(source: Source) -> str:
    """Return the file's text with all contours of the soma merged into the first.

    Neurolucida may outline a soma in each focal plane, and MorphIO takes one outline.
    """
    text = source.text
    bare = re.sub(r'"[^"\n]*"|;.*', lambda match: " " * len(match[0]), text)
    outlines, depth, start = [], 0, 0
    for mark in re.finditer("[()]", bare):
        start = start if depth else mark.start()
        depth += 1 if mark[0] == "(" else -1
        if not depth and re.search(r"(?i)\(\s*CellBody\s*\)", bare[start : mark.end()]):
            outlines.append((start, mark.end()))
    samples = [list(_SAMPLE.finditer(bare, *span)) for span in outlines]
    if len(samples) < 2 or not all(samples):
        return text
    rings = [np.array([match.groups() for match in ring], dtype=float) for ring in samples]
    centres = np.array([ring[:, :2].mean(axis=0) for ring in rings])
    if np.ptp(centres, axis=0).max() > 2 * max(np.ptp(ring, axis=0).max() for ring in rings):
        raise NetworkError("it outlines several cell bodies. Export one neuron to a file.")
    source.note(f"the soma is a stack of {len(outlines)} contours")
    for start, end in outlines[:0:-1]:
        text = text[:start] + "\n" * text.count("\n", start, end) + text[end:]
    close = outlines[0][1] - 1
    more = " ".join(" ".join(match[0].split()) for ring in samples[1:] for match in ring)
    return text[:close] + more + text[close:]
