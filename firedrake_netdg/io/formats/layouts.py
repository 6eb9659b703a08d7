"""Tell by its values what a table with no known header holds.

The widths of the rows first single out polylines, polygons and ellipses. Other tables have rows of
one width, whose columns are guessed: an id is text or a whole number, an aperture or a radius is
positive and small beside the network, and segments in space share their ends. A doubtful guess
gives a warning, and a table that fits nothing is refused.
"""

import re

import numpy as np

from ...errors import counted, listing
from ...meshing.ellipses import USUAL_CORNERS, ellipse_polygons
from ..polygons import Fractures
from ..source import Source
from ..tables import is_comment, key, require_plain_numbers
from ..text import FileError, Rows, is_number

_TRACE = ["x0", "y0", "x1", "y1"]
_SEGMENT = ["x0", "y0", "z0", "x1", "y1", "z1"]
_ASK = "Say which with format= (--format), or name the columns with columns= (--columns)."
#: A full turn, with room for rounding.
_RADIANS = 2 * np.pi + 1e-2
#: An axis as a word of its own in a column's name, such as "Head x" or "X_tail".
_AXIS = re.compile(r"(?i)(?<![a-z])[xyz](?![a-z])")
_NOT_COORDINATES = re.compile(
    "node|vert|radi|diam|length|flow|press|source|target|pore|throat|edge"
)


def recognised(source: Source, rows: Rows) -> Rows | Fractures:
    """Return the table's fractures, or else its rows under the column names that were guessed."""
    header, may_be_title = _header_above(source, rows)
    if not header:
        return _guessed(source, rows)
    names = listing(filter(None, header), most=12)
    is_other = not may_be_title and any(_NOT_COORDINATES.search(key(name)) for name in header)
    found = None if is_other else _guessed(source, rows)
    if found is None or (not may_be_title and _contradicts(header, source, found)):
        raise rows.error(
            0,
            f"the header above ({names}) names no coordinates that are known, and no two ends of "
            "edges. Say what its columns are, as in columns={'x0': NAME, 'y0': NAME, ...} or "
            "columns={'source': NAME, 'target': NAME} (--columns).",
        )
    source.warn(f"the header ({names}) is not understood, so the values decide. {_ASK}")
    return found


def _contradicts(header: list[str], source: Source, found: Rows | Fractures) -> bool:
    """Whether the axes in a header's names, or its column of row numbers, rule out a guess."""
    axes = [match[0].lower() if (match := _AXIS.search(name)) else "" for name in header]
    if isinstance(found, Rows):
        guess = [name[0] * (name[0] in "xyz") for name in found.fields[0]]
    elif source.format == "ellipses":
        guess = [*"xyz", *[""] * len(header)]
    else:
        guess = list(("xyz" if source.format == "polygons" else "xy") * len(header))
    if not header[0] and guess[0]:
        return True
    return {"x", "y"} <= set(axes) and axes != guess[: len(axes)]


def _guessed(source: Source, rows: Rows) -> Rows | Fractures:
    rows = rows.pick([r for r, row in enumerate(rows.fields) if not is_comment(row[0])])
    if not len(rows):
        raise rows.error(0, "all its rows are comments.")
    require_plain_numbers(rows, list(rows.fields))
    widths = np.array([len(row) for row in rows.fields])
    layout = source.format or _by_shape(source, rows, widths)
    if layout in ("polygons", "ellipses"):
        return _in_space(source, rows)
    if layout == "fracpaq":
        if (odd := np.flatnonzero(widths % 2 | (widths < 4))).size:
            raise rows.error(odd[0], "a trace needs x and y for two points or more.")
        source.format = layout
        return Fractures([rows.numbers(row).reshape(-1, 2) for row in range(len(rows))])
    body = rows[1:] if widths[0] == 4 and len(rows) > 1 and widths[-1] == 5 else rows
    body.require_width(widths[-1], "a row like the last")
    names = _names(source, body, layout)
    source.note(f"columns {', '.join(names)}")
    is_open = names == _TRACE and len(rows) > 1 and not source.format
    if is_open and encloses(rows.numbers(0).reshape(2, 2), rows[1:]):
        raise rows.error(
            0,
            "this row encloses all the others, so it may be a box or a trace. For a box, "
            "start each trace's row with an id; for a trace, pass format='traces'.",
        )
    if body is not rows and names[0] == "id":  # a box, which the traces may leave
        ends = _ends(body)
        box = rows.numbers(0).reshape(2, 2)
        source.format = "traces"
        return Fractures(list(ends), body.labels(0, "id").tolist(), box=box)
    return rows.under(names)


def _header_above(source: Source, rows: Rows) -> tuple[list[str], bool]:
    """The names in a header that is not understood, if any, and whether they may be a title."""
    before = source.text.split("\n", rows.lines[0] - 1)[:-1]
    if source.format or not (above := [line for line in before if line.strip(" #,;\t")]):
        return [], True
    line, width = above[-1].strip(" #,;\t"), len(rows.fields[0])
    names = re.split(r"\s*[,;\t|]\s*", line)
    may_be_title = len(names) == 1 and "_" not in line
    if may_be_title and re.search("[,;\t|]", source.text.split("\n", rows.lines[0])[len(before)]):
        return [], True
    names = line.split() if len(names) == 1 else names
    # pandas and Fiji leave the name of the column of row numbers blank, and R leaves it out.
    starts_blank = above[-1].lstrip(" #")[0] in ",;\t"
    if not may_be_title and len(names) == width - 1 and (starts_blank or " " not in "".join(names)):
        names = ["" if starts_blank else "(row)", *names]
    is_header = sum(map(bool, names)) >= 3 and len(names) == width and not is_number(names[-1])
    return names * is_header, may_be_title


def _by_shape(source: Source, rows: Rows, widths: np.ndarray) -> str | None:
    """Recognise the layouts whose rows may differ in length. Return None for any other."""
    is_csv = source.path.suffix.lower() in (".csv", ".tsv")
    if not is_csv and not (widths % 2).any() and widths.max() > 4:
        corners = [rows.numbers(r) for r in np.flatnonzero(widths > 6)[:20]]
        are_polygons = corners and not (widths % 3).any() and all(map(_is_planar, corners))
        if not are_polygons and (np.ptp(widths) or widths[0] > 6 and not _ellipse_rows(rows).all()):
            return "fracpaq"
    return (
        "polygons" if widths.max() > 7 or (widths[0] == 6 and len(rows) == 1 and is_csv) else None
    )


def _is_planar(numbers: np.ndarray) -> bool:
    corners = numbers[: len(numbers) // 3 * 3].reshape(-1, 3)
    spread = np.linalg.svd(corners - corners.mean(axis=0), compute_uv=False)
    return bool(len(spread) < 3 or spread[2] <= 0.02 * spread[0])


def _names(source: Source, rows: Rows, layout: str | None) -> list[str]:
    """Guess the names of the columns, for rows of one width."""
    width = len(rows.fields[0])
    has_text_ids = not any(is_number(row[0]) for row in rows.fields)
    table = np.column_stack([rows.floats(k, "value") for k in range(has_text_ids, width)])
    first, last = table[:, 0], table[:, -1]
    has_ids = has_text_ids or bool((first == np.rint(first)).all())
    counts_up = has_text_ids or (has_ids and bool(np.isin(np.diff(first), (0, 1)).all()))
    # An aperture or a radius is positive, and far smaller than the network.
    ends_small = (last > 0).all() and last.max() < 0.02 * np.ptp(table[:, 1:-1])
    if layout == "segments":
        if width not in (6, 7, 8) or (width == 7 and has_ids == ends_small):
            raise rows.error(0, f"segments need x0, y0, z0, x1, y1, z1. {_ASK}")
        has_ids = width == 8 or (width == 7 and has_ids)
        return (["id"] * has_ids + _SEGMENT + ["radius"])[:width]
    if width == 3 and has_ids and layout != "traces":
        ids = rows.labels(0, "id")
        if layout or (len(ids) > 1 and (ids[1:] == ids[:-1]).mean() >= 0.5):
            return ["id", "x", "y"]
    elif width == 4:
        if not layout and len(rows) > 2 and (other := _unlike_traces(table, counts_up)):
            source.warn(f"read as traces (x0, y0, x1, y1), but it may be {other}. {_ASK}")
        return _TRACE
    elif width == 5 and (has_ids or ends_small):
        with_id, with_aperture = ["id", *_TRACE], [*_TRACE, "aperture"]
        best = with_id if has_ids and (counts_up or not ends_small) else with_aperture
        if has_ids and ends_small and not has_text_ids:
            second = with_aperture if best is with_id else with_id
            source.warn(
                f"the columns are ambiguous. They were read as {', '.join(best)}, but may be "
                f"{', '.join(second)}. Name them with columns= (--columns)."
            )
        return best
    elif width == 6 and has_ids and (layout or (ends_small and counts_up)):
        return ["id", *_TRACE, "aperture"]
    elif width in (6, 7) and not has_text_ids and not layout:
        for names, start in [(_SEGMENT + ["radius"], 0), (["id"] + _SEGMENT, 1)][: width - 5]:
            ends = table[:, start : start + 6].reshape(-1, 3)
            if len(np.unique(ends, axis=0)) <= 0.8 * len(ends):  # segments share their ends
                source.format = "segments"
                return names[:width]
    fits = {3: "points of traces (id, x, y)", 5: "traces with an id or with an aperture"}
    fits[6] = "segments in space, traces with an id and an aperture, or traces of three points"
    raise rows.error(
        0,
        f"the values do not show what rows of {counted(width, 'number')} hold. They may be "
        f"{fits.get(width, 'segments in space with an id or a radius')}, or something else. {_ASK}",
    )


def _unlike_traces(table: np.ndarray, counts_up: bool) -> str | None:
    """Describe what else four columns look like, if they do not look like traces."""
    pairs = table[:, :2]
    nodes = np.unique(pairs)
    if counts_up and np.diff(table[:, 0]).all():
        return "a table of points (id, x, y, z)"
    are_indices = nodes[0] in (0, 1) and (np.diff(nodes) == 1).all() and len(nodes) > len(table) / 2
    if are_indices and (pairs[:, 0] != pairs[:, 1]).all() and (table[:, 2:] > 0).all():
        return "a table of edges between numbered nodes"
    return None


def _ends(rows: Rows) -> np.ndarray:
    width = len(rows.fields[-1])
    return np.stack([rows.points(width - 4, 2), rows.points(width - 2, 2)], axis=1)


def encloses(box: np.ndarray, traces: Rows) -> bool:
    """Tell whether the ends of all traces lie in a box."""
    ends = _ends(traces)
    return bool(((ends >= box[0]) & (ends <= box[1])).all())


def _ellipse_rows(rows: Rows, turn: float = _RADIANS) -> np.ndarray:
    """Whether each row could be a centre, two half axes, three angles and perhaps a count."""
    fits = np.zeros(len(rows), dtype=bool)
    for row in np.flatnonzero([len(fields) in (8, 9) for fields in rows.fields]).tolist():
        numbers = rows.numbers(row)
        major, minor, *angles = numbers[3:8]
        count = np.append(numbers, USUAL_CORNERS)[8]
        is_count = count >= 4 and count == int(count)
        fits[row] = major >= minor > 0 and np.abs(angles).max() <= turn and is_count
    return fits


def _in_space(source: Source, rows: Rows) -> Fractures:
    """PorePy's polygons and ellipses, perhaps under a box."""
    box = rows.numbers(0).reshape(2, 3) if len(rows.fields[0]) == 6 else None
    rows = rows[box is not None :]
    if not len(rows):
        raise rows.error(0, f"its only row is a box, or one segment in space. {_ASK}")
    widths = np.array([len(row) for row in rows.fields])
    is_ellipse = _ellipse_rows(rows)
    if source.format == "ellipses":
        is_ellipse = np.isin(widths, (8, 9))
    elif source.format or not (is_ellipse.all() and (widths == 9).all()):
        is_ellipse = _ellipse_rows(rows, 360) & (widths == 8)
        if not source.format and _are_in_degrees(source, rows, widths, box):
            is_ellipse[:] = True
    else:  # any nine numbers are also a triangle
        counts = rows.floats(8, "count")
        is_ellipse[:] = counts.min() >= 12 or (
            len(rows) > 2 and not np.ptp(counts) and counts[0] >= 6
        )
        read, other = ("ellipses", "polygons") if is_ellipse[0] else ("triangles", "ellipses")
        doubt = f"rows of nine numbers were read as {read}; format={other!r} reads them as those"
        if len(rows) > 1 and is_ellipse[0]:
            source.note(doubt)
        else:
            source.warn(f"{doubt}.")
    if (bad := np.flatnonzero(~is_ellipse & ((widths % 3 > 0) | (widths < 9)))).size:
        raise rows.error(
            bad[0],
            f"a polygon needs x, y, z for 3 corners or more, not {widths[bad[0]]} numbers. For "
            "ellipses or for a polyline in each row, use format='ellipses' or 'fracpaq'.",
        )
    shapes = [rows.numbers(row) for row in range(len(rows))]
    if is_ellipse.any():
        table = np.array([np.append(shapes[row], np.nan)[:9] for row in np.flatnonzero(is_ellipse)])
        for row, polygon in zip(
            np.flatnonzero(is_ellipse), ellipses(source, table).shapes, strict=True
        ):
            shapes[row] = polygon
    source.format = "ellipses" if is_ellipse.all() else "polygons"
    return Fractures([shape.reshape(-1, 3) for shape in shapes], box=box)


def _are_in_degrees(source: Source, rows: Rows, widths: np.ndarray, box: np.ndarray | None) -> bool:
    """Whether rows that may be triangles are ellipses. Only a box or a shorter row shows it."""
    if not np.isin(widths, (8, 9)).all() or not (widths == 9).any():
        return False
    table = np.array([rows.numbers(row) for row in np.flatnonzero(widths == 9).tolist()])
    counts = table[:, 8]
    fits = (table[:, 3:5] > 0).all() and (np.abs(table[:, 5:8]) <= 360).all()
    if not fits or (counts < 6).any() or (counts % 1).any():
        return False
    are_ellipses = bool((widths == 8).any())
    if box is not None:
        corners = table.reshape(-1, 3, 3)
        inside = ((corners >= box[0]) & (corners <= box[1])).all(axis=2)
        are_ellipses |= bool(inside[:, 0].all() and not inside.all(axis=1).any())
    read, other = ("ellipses", "triangles") if are_ellipses else ("triangles", "PorePy's ellipses")
    source.warn(
        f"rows of nine numbers were read as {read}, but may be {other}. "
        "Say which with format='ellipses' or format='polygons' (--format)."
    )
    return are_ellipses


def ellipses(source: Source, table: np.ndarray, in_degrees: bool = False) -> Fractures:
    """Make polygons of PorePy's ellipses.

    A row holds the centre, two half axes, three angles and perhaps a number of corners. PorePy
    turns the major axis from x about z, and then dips the plane about the strike.
    """
    from scipy.spatial.transform import Rotation

    in_degrees = in_degrees or bool((np.abs(table[:, 5:8]) > _RADIANS).any())
    source.note("the angles are in degrees" if in_degrees else "the angles are in radians")
    turn, strike, dip = (np.radians(table[:, 5:8]) if in_degrees else table[:, 5:8]).T
    stated = table[:, 8] if table.shape[1] > 8 else np.full(len(table), np.nan)
    if (np.abs(table) >= 1e50).any():
        raise FileError(f"{source.path}: an ellipse has a number beyond 1e50.")
    level = np.zeros(len(table))
    tilt = Rotation.from_rotvec(
        dip[:, None] * np.column_stack([np.cos(strike), np.sin(strike), level])
    )
    major = tilt.apply(np.column_stack([np.cos(turn), np.sin(turn), level]))
    source.format = "ellipses"
    if (counts := np.unique(stated[~np.isnan(stated)]).astype(int)).size:
        source.note(f"each ellipse is an inscribed polygon of {listing(counts)} corners")
    if np.isnan(stated).any():
        source.note("an ellipse with no number of corners is a polygon of its area")
    return Fractures(
        ellipse_polygons(table[:, :3], table[:, 3:5], tilt.apply([0, 0, 1]), major, stated)
    )
