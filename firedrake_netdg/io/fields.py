"""The names that programs give to coordinates, lengths and radii, and the units in those names."""

import re

import numpy as np

from ..errors import NetworkError, listing, printable
from ..network import geometry
from ..network.network import Network
from .source import Source
from .tables import key
from .units import ratio, split_unit, unit_that_is

Data = dict[str, np.ndarray]

AXIS_KEYS = [
    [pattern.format(axis) for pattern in ("{}", "pos{}", "{}pos", "coord{}", "{}coord")]
    for axis in "xyz"
]

#: Each quantity's other names, best first.
_ALIASES = {
    "length": ["length", "curvedlength", "channellength"],
    "radius": [
        *("radius", "radii", "avgradiusavg", "meanradius", "avgradius"),
        *("maximuminscribedsphereradius", "diameter", "diam", "radiusavg", "radiusmean"),
        *("eqradius", "throatradius", "throatinscribedradius", "avgdiameter", "meandiameter"),
        *("diameteravg", "throatdiameter", "throatinscribeddiameter"),
    ],
    "aperture": ["aperture", "hydraulicaperture"],
}
QUANTITIES = (*_ALIASES, "diameter")


def find_column(source: Source, data: Data, quantity: str, *last_resort: str) -> str | None:
    """The name that a quantity has in some data: the one given as `columns`, or else an alias."""
    numeric = [n for n, values in data.items() if is_column(values)]
    by_key = {key(name): name for name in reversed(numeric)}
    for role in [quantity, "diameter"][: 1 + (quantity == "radius")]:
        if role in source.roles:
            wanted = source.roles[role]
            return wanted if wanted in numeric else by_key.get(key(wanted))
    if quantity in numeric:
        return quantity
    return next((by_key[k] for k in (*_ALIASES[quantity], *last_resort) if k in by_key), None)


def other_names(data: Data, quantity: str) -> list[str]:
    """The columns of numbers from which a reader may have taken a quantity."""
    return [
        name
        for name, values in data.items()
        if isinstance(name, str) and name != quantity and key(name) in _ALIASES[quantity]
        if is_column(values)
    ]


def is_column(values: object) -> bool:
    return np.ndim(values) == 1 and np.asarray(values).dtype.kind in "fiu"  # type: ignore[arg-type]


def converted(source: Source, data: Data, name: str, quantity: str, unit: str | None) -> np.ndarray:
    """A column as a quantity, in the coordinates' unit."""
    is_diameter = "diameter" in source.roles or (
        "diam" in key(name) and "radius" not in source.roles
    )
    factor = 0.5 if quantity == "radius" and is_diameter else 1.0
    note = f"{quantity} from {printable(name)!r}" + ", halved" * (factor < 1)
    own = split_unit(name)[1]
    if (scale := ratio(own, unit)) is None:
        source.warn(
            f"the {quantity} is in {printable(own)} and the coordinates are in {printable(unit)}, "
            "which cannot be converted. It is used as it is, so give both in one unit."
        )
    elif quantity == "aperture" and unit is None and own not in (None, "m"):
        source.warn(
            f"the aperture is in {printable(own)}, but the coordinates state no unit, so it is "
            "used as it is. If they are in another, say which, as in unit='m' (--unit m)."
        )
    elif scale != 1:
        note += f", brought to {unit}"
    source.note(note)
    return data[name] * (factor * (scale or 1))


def in_one_unit(source: Source, columns: Data) -> tuple[np.ndarray, str | None]:
    """Columns of coordinates as a table, in the first unit that their names state."""
    stated = [split_unit(name)[1] for name in columns]
    unit = next(filter(None, stated), None)
    scales = [ratio(own, unit) for own in stated]
    if None in scales:
        raise NetworkError(
            f"the coordinates {listing(columns)} differ in their units. Convert them."
        )
    if set(scales) != {1}:
        source.note(f"coordinates brought to {unit}")
    return np.column_stack(list(columns.values())) * np.array(scales), unit


def require_roles_found(source: Source, *tables: Data) -> None:
    for role in set(source.roles) & set(QUANTITIES):
        quantity = "radius" if role == "diameter" else role
        if all(find_column(source, data, quantity) is None for data in tables):
            known = listing([name for data in tables for name in data], most=30) or "none"
            raise NetworkError(
                f"there are no numbers called {source.roles[role]!r} to take as the {role}. "
                f"The data is: {known}."
            )


def standardised(
    source: Source, network: Network, whole: np.ndarray | None = None, *radius_names: str
) -> Network:
    """Add "radius", "length" and "aperture" where the network's data has them by other names.

    Parameters
    ----------
    whole
        Where cells are pieces of longer edges, those that have an edge's length as their own.
    radius_names
        More names for the radius, in this format only.
    """
    cells, points = network.cell_data, network.point_data
    require_roles_found(source, cells, points)
    for data in (cells, points):
        _add_short_names(data)
    if stated := source.length_unit(network.units.get("length")):
        network.units["length"] = stated
    length = find_column(source, cells, "length") if network.dimension == 1 else None
    if length and "length" not in network.units and (whole is None or whole.all()):
        length = _infer_unit(source, network, length)
    unit = network.units.get("length")
    if length and whole is not None and not whole.any():
        cells["edge_length"] = cells.pop("length", cells[length])
        source.note("length from the points of each polyline")
    elif length:
        cells["length"] = values = converted(source, cells, length, "length", unit)
        if whole is not None and not whole.all():
            cells["edge_length"], cells["length"] = values, np.where(whole, values, np.nan)
            source.note("length from the points of each edge that has more than two")
    for quantity, more in [("radius", radius_names), ("aperture", ())]:
        on_cells, on_points = (find_column(source, d, quantity, *more) for d in (cells, points))
        if on_points:
            points[quantity] = converted(source, points, on_points, quantity, unit)
        if on_cells:
            cells[quantity] = converted(source, cells, on_cells, quantity, unit)
        elif on_points and quantity == "radius":  # a negative one stands for none
            cells["radius"] = np.where(points["radius"] < 0, np.nan, points["radius"])[
                network.cells
            ].mean(axis=1)
        if (name := on_cells or on_points) and not unit and (own := split_unit(name)[1]):
            source.note(f"the coordinates state no unit, and are taken to be in {printable(own)}")
            network.units["length"] = unit = own
    return network


def _infer_unit(source: Source, network: Network, length: str) -> str | None:
    """Take the coordinates' unit from lengths that state theirs. Gives the column still to use."""
    unit, chords = split_unit(length)[1], geometry.measures(network.points[network.cells])
    usable = (chords > 0) & (network.cell_data[length] > 0) & np.isfinite(network.cell_data[length])
    if unit is None or not usable.any():
        return length
    stretch = np.median(network.cell_data[length][usable] / chords[usable])
    times = float(f"1e{np.floor(np.log10(1.05 * stretch)):.0f}")
    if found := unit if times == 1 else unit_that_is(times, unit):
        network.units["length"] = found
        source.note(f"the coordinates are in {printable(found)}, to judge by {printable(length)!r}")
    # Lengths that only repeat the distances would add their rounding as curvature.
    return None if found != unit and found and abs(stretch / times - 1) < 1e-3 else length


def _add_short_names(data: Data) -> None:
    """OpenPNM's "network | net_01 | labels | pore.left" or "... | pore | left" is "pore.left"."""
    for name in list(data):
        if match := re.search(r"(?:\| ?|\w\.)((?:pore|throat)(?:\.[^|]+| \| .+))$", name):
            data.setdefault(match[1].replace(" | ", "."), data[name])
