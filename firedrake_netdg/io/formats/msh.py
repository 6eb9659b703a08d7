"""Gmsh's formats 2, 4.0 and 4.1, as text or binary.

meshio loses tags and second groups. Gmsh's own reader is an optional extra here, sorts elements
by entity, and runs a file that does not start like a mesh as a script.
"""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...errors import printable
from ...network.labels import find_labels, repeated_labels
from ...network.topology import ragged_range
from ..elements import Elements
from ..headers import require_plausible_counts
from ..source import Source
from ..text import FileError

#: The dimension and the number of nodes of each first-order type.
_TYPES = {15: (0, 1), 1: (1, 2), 2: (2, 3), 3: (2, 4), 4: (3, 4), 5: (3, 8), 6: (3, 6), 7: (3, 5)}
_COUNTS = re.compile(rb"(?m)^\$(?:Nodes|ParametricNodes|Elements)\s+([0-9]+)(?: +([0-9]+))?")
_HEADING = re.compile(rb"(?m)^[ \t]*\$(\w+)[ \t\r]*\n")


class Section:
    """The numbers between $Name and $EndName, to be taken in turn."""

    def __init__(
        self, path: Path, name: str, line: int, body: bytes, layout: dict[str, str]
    ) -> None:
        self.name, self._path, self._line, self._body = name, path, line, body
        self._layout, self._at = layout, 0
        self._numbers: np.ndarray | None = None

    def error(self, cause: str) -> FileError:
        return FileError.at(self._path, self._line, f"in ${self.name}, {cause}")

    def line(self) -> str:
        """The next line with something on it, which is text in binary files too."""
        match = re.compile(rb"\s*([^\n]*)\n?").match(self._body, self._at)
        assert match
        self._at = match.end()
        return match[1].decode(errors="replace").strip()

    def count(self) -> int:
        if not re.fullmatch("[0-9]{1,10}", text := self.line()) or int(text) > len(self._body):
            raise self.error(f"expected a count of what follows, but found '{printable(text)}'.")
        return int(text)

    def take(self, count: int, kinds: str) -> np.ndarray:
        """Rows with an int, a size or a double for each "i", "n" or "d" in `kinds`."""
        if self._layout:
            record = np.dtype([("", self._layout[kind]) for kind in kinds])
            self._require(count * record.itemsize, len(self._body))
            rows = np.frombuffer(self._body, record, count, self._at)
            self._at += rows.nbytes
            return np.column_stack([rows[name] for name in record.names or ()]).astype(float)
        numbers = self.numbers()
        self._require(count * len(kinds), len(numbers))
        self._at += count * len(kinds)
        return numbers[self._at - count * len(kinds) : self._at].reshape(count, len(kinds))

    def integers(self, count: int, kinds: str) -> np.ndarray:
        return self.as_integers(self.take(count, kinds))

    def as_integers(self, values: np.ndarray) -> np.ndarray:
        if not ((np.abs(values) < 2**53) & (values == np.rint(values))).all():
            raise self.error("a tag or a count is no whole number.")
        return values.astype(np.int64)

    def head(self, kinds: str) -> list[int]:
        """Take one row of integers, such as a block's header."""
        return self.integers(1, kinds)[0].tolist()

    def numbers(self) -> np.ndarray:
        if self._numbers is None:
            try:
                with warnings.catch_warnings(action="error"):
                    self._numbers = np.fromstring(self._body[self._at :] + b" 0", sep=" ")[:-1]
            except (ValueError, DeprecationWarning):
                raise self.error("an entry is not a number.") from None
            self._at = 0
        return self._numbers

    def _require(self, amount: int, available: int) -> None:
        if not 0 <= amount <= available - self._at:
            raise self.error("there are fewer entries than its counts announce.")

    def require_end(self) -> None:
        rest = (
            self._body[self._at :].strip() if self._numbers is None else self._numbers[self._at :]
        )
        if len(rest):
            raise self.error("there are more entries than its counts announce.")

    def shape(self, kind: int) -> tuple[int, int]:
        if kind not in _TYPES:
            raise self.error(f"type {kind} is no first-order element. Mesh with -order 1.")
        return _TYPES[kind]


def read_msh(source: Source) -> Elements:
    data = source.path.read_bytes()
    if not re.search(rb"\$MeshFormat\s+\S+\s+1\s", data[:4000]):
        data = source.text.encode()
    require_plausible_counts(source.path, data, _COUNTS)
    return _Reader(source, data + b"\n").elements()


class _Reader:
    def __init__(self, source: Source, data: bytes) -> None:
        self._source, self._layout, self._version = source, dict[str, str](), 0.0
        self._names: dict[tuple[int, int], str] = {}
        self._entities: dict[tuple[int, int], list[int]] = {}
        self._nodes: list[np.ndarray] = []
        # Rows of tag, dimension, size, entity and first group, and the nodes of all.
        self._rows: list[np.ndarray] = []
        self._corners: list[np.ndarray] = []
        self._data: dict[str, dict[str, list[np.ndarray]]] = defaultdict(dict)
        self._times: dict[tuple[str, str], str] = {}
        readers = {
            "MeshFormat": self._format,
            "PhysicalNames": self._physical_names,
            "Entities": self._read_entities,
            "Nodes": self._read_nodes,
            "ParametricNodes": self._read_parametric_nodes,
            "Elements": self._read_elements,
            "NodeData": self._read_data,
            "ElementData": self._read_data,
        }
        for section in self._sections(data):
            if section.name in readers and (self._version or section.name == "MeshFormat"):
                readers[section.name](section)
            elif section.name == "PartitionedEntities":
                raise section.error("the mesh is partitioned. Save it without partitions.")
            elif section.name == "ElementNodeData":
                source.warn("left out an $ElementNodeData. Save it by element or by node.")
        if not (self._nodes and self._rows):
            raise FileError(f"{source.path}: a Gmsh mesh needs $MeshFormat, $Nodes and $Elements.")

    def _sections(self, data: bytes) -> Iterator[Section]:
        path, at, line = self._source.path, 0, 1
        while match := _HEADING.search(data, at):
            name, end = match[1].decode(), data.find(b"$End" + match[1], match.end())
            line += data.count(b"\n", at, match.end())
            if end < 0:
                is_last = not _HEADING.search(data, match.end())
                line = data.rstrip().count(b"\n") + 1 if is_last else line - 1
                ending = " Is the file cut short?" * is_last
                raise FileError.at(path, line, f"no $End closes ${name}.{ending}")
            yield Section(path, name, line, data[match.end() : end], self._layout)
            line, at = line + data.count(b"\n", match.end(), end), end + 4

    def _format(self, section: Section) -> None:
        match = re.fullmatch(r"(2(?:\.[0-2])?|4(?:\.[01])?)\s+([01])\s+([48])", section.line())
        if not match:
            raise section.error("the version is not 2, 4 or 4.1. Save it again with Gmsh.")
        self._version = float(match[1])
        if match[2] == "1":
            self._layout.update(i="<i4")
            order = "<" if section.head("i") == [1] else ">"
            self._layout.update(i=f"{order}i4", n=f"{order}u{match[3]}", d=f"{order}f8")

    def _physical_names(self, section: Section) -> None:
        for _ in range(section.count()):
            if not (match := re.fullmatch(r'([0-3])\s+(-?[0-9]+)\s+"?(.*?)"?', section.line())):
                raise section.error("each name needs its dimension and its number before it.")
            self._names[int(match[1]), int(match[2])] = match[3]

    def _read_entities(self, section: Section) -> None:
        for dimension, count in enumerate(section.head("nnnn")):
            for _ in range(count):
                (tag,) = section.head("i")
                section.take(3 if not dimension and self._version > 4 else 6, "d")
                groups = section.integers(section.head("n")[0], "i")[:, 0]
                self._entities[dimension, tag] = np.abs(groups).tolist()
                if dimension:
                    section.take(section.head("n")[0], "i")

    def _read_nodes(self, section: Section) -> None:
        if self._version < 4:
            self._nodes.append(section.take(section.count(), "iddd"))
        else:
            for _ in range(self._block_count(section)):
                dimension, _, is_parametric, count = self._block(section)
                extra = "d" * (dimension * bool(is_parametric))
                if self._version > 4:
                    rows = np.hstack([section.take(count, "n"), section.take(count, "ddd" + extra)])
                else:
                    rows = section.take(count, "iddd" + extra)
                self._nodes.append(rows[:, :4])
        section.require_end()

    def _read_parametric_nodes(self, section: Section) -> None:
        """Read format 2's nodes that end in one parameter on a curve, and two on a surface."""
        rows = np.empty((section.count(), 4))
        for row in rows:
            *row[:], dimension, _ = section.take(1, "idddii")[0]
            if dimension in (1, 2):
                section.take(int(dimension), "d")
        self._nodes.append(rows)
        section.require_end()

    def _block_count(self, section: Section) -> int:
        """Read the header of format 4's nodes or elements, and return their number of blocks."""
        return section.head("nnnn" if self._version > 4 else "nn")[0]

    def _block(self, section: Section) -> tuple[int, int, int, int]:
        """A block's dimension, entity, kind and count."""
        first, second, kind, count = section.head("iiin")
        dimension, entity = (first, second) if self._version > 4 else (second, first)
        if not 0 <= dimension <= 3:
            raise section.error(f"a block has the dimension {dimension}.")
        return dimension, entity, kind, count

    def _read_elements(self, section: Section) -> None:
        if self._version >= 4:
            for _ in range(self._block_count(section)):
                _, entity, kind, count = self._block(section)
                shape = section.shape(kind)
                rows = section.integers(count, ("n" if self._version > 4 else "i") * (1 + shape[1]))
                group = (self._entities.get((shape[0], entity)) or [0])[0]
                self._rows.append(np.insert(rows[:, :1], [1] * 4, [*shape, entity, group], axis=1))
                self._corners.append(rows[:, 1:].ravel())
            section.require_end()
        else:
            self._read_elements_of_format_2(section)

    def _read_elements_of_format_2(self, section: Section) -> None:
        count = section.count()
        numbers = self._flat_elements(section, count)

        values, starts, at = numbers.tolist(), [], 0
        while at + 2 < len(values) and values[at + 2] >= 0:  # each row says how long it is
            starts.append(at)
            at += 3 + values[at + 2] + section.shape(values[at + 1])[1]
        if at != len(values) or len(starts) != count:
            raise section.error(f"the entries do not make the {count:,} elements announced.")
        first = np.array(starts, dtype=int)
        kinds, kind_of_row = np.unique(numbers[first + 1], return_inverse=True)
        shapes = np.array([_TYPES[kind] for kind in kinds.tolist()]).reshape(-1, 2)
        dimensions, size = shapes[kind_of_row].T
        tags, padded = numbers[first + 2], np.append(numbers, [0, 0])
        groups, entities = (np.where(tags > k, padded[first + 3 + k], 0) for k in (0, 1))
        self._rows.append(np.column_stack([numbers[first], dimensions, size, entities, groups]))
        row, step = ragged_range(size)
        self._corners.append(numbers[(first + 3 + tags)[row] + step])

    def _flat_elements(self, section: Section, count: int) -> np.ndarray:
        """Format 2's elements as its text has them: tag, type, number of tags, tags, nodes."""
        if not self._layout:
            return section.as_integers(section.numbers())
        parts = [np.empty(0, dtype=np.int64)]
        while count > 0:
            kind, following, tags = section.head("iii")
            width = 1 + tags + section.shape(kind)[1]
            if following < 1 or tags < 0:
                raise section.error("a block has no elements.")
            rows = section.integers(following * width, "i").reshape(following, width)
            parts.append(np.insert(rows, [1, 1], [kind, tags], axis=1).ravel())
            count -= following
        return np.concatenate(parts)

    def _read_data(self, section: Section) -> None:
        texts, times, integers = (
            [section.line() for _ in range(section.count())] for _ in range(3)
        )
        if (
            not texts
            or len(integers) < 3
            or not all(n.isdecimal() and n.isascii() for n in integers[:3])
        ):
            raise section.error("expected a name, a step, the components and the count.")
        name, width = texts[0].strip('"'), int(integers[1])
        if not 0 < width < 100:
            raise section.error(f"{printable(name)} has {width} components.")
        rows = section.take(int(integers[2]), "i" + "d" * width)
        section.as_integers(rows[:, 0])
        parts = self._data[section.name].setdefault(name, [])
        if self._times.setdefault((section.name, name), integers[0]) != integers[0] or (
            parts and parts[0].shape[1] != rows.shape[1]
        ):
            self._times[section.name, name] = integers[0]
            parts.clear()
            self._source.note(f"the last step of {printable(name)!r}")
        parts.append(rows)

    def _by_tag(self, kind: str, tags: np.ndarray, place: np.ndarray) -> dict[str, np.ndarray]:
        """Data at the `place` of each tag, and NaN where it has none."""
        data = {}
        self._source.require_room(len(self._data[kind]), len(tags))
        for name, parts in self._data[kind].items():
            rows = np.concatenate(parts)
            found = find_labels(tags, rows[:, 0].astype(np.int64))
            if (found < 0).any():
                self._source.warn(
                    f"{(found < 0).sum():,} values of {printable(name)} belong to nothing."
                )
            values = np.full((place.max(initial=-1) + 1, rows.shape[1] - 1), np.nan)
            values[place[found[found >= 0]]] = rows[found >= 0, 1:]
            data[name] = values[:, 0] if values.shape[1] == 1 else values
        return data

    def elements(self) -> Elements:
        path, nodes = self._source.path, np.concatenate(self._nodes)
        if not (np.abs(nodes[:, 0]) < 2**53).all() or (nodes[:, 0] % 1).any():
            raise FileError(f"{path}: a node's tag is no whole number.")
        node_tags, corners = nodes[:, 0].astype(np.int64), np.concatenate(self._corners)
        tags, dimensions, sizes, entities, groups = np.concatenate(self._rows).T
        if (again := repeated_labels(node_tags)).size:
            raise FileError(f"{path}: node {node_tags[again[0]]} is listed a second time.")
        positions = find_labels(node_tags, corners)
        if (positions < 0).any():
            raise FileError(
                f"{path}: an element refers to the missing node {corners[positions.argmin()]}."
            )
        place = np.arange(len(tags))
        if self._version < 4:
            place = _first_copies(sizes, positions, np.column_stack([dimensions, entities]), groups)
        kept, place = np.unique(place, return_inverse=True)
        data = {"geometrical": entities[kept]} | self._by_tag("ElementData", tags, place)
        if groups.any() or self._version < 4:
            data["physical"] = groups[kept]
        return Elements(
            nodes[:, 1:],
            dimensions[kept],
            sizes[kept],
            positions[np.repeat(np.isin(np.arange(len(tags)), kept), sizes)],
            self._by_tag("NodeData", node_tags, np.arange(len(nodes))),
            data,
            self._groups(place, dimensions, entities if self._version >= 4 else groups),
            self._names,
            domains="physical",
        )

    def _groups(
        self, place: np.ndarray, dimensions: np.ndarray, keys: np.ndarray
    ) -> dict[tuple[int, int], np.ndarray]:
        """List each physical group's elements. `keys` are entities, or groups in format 2."""
        members = defaultdict(list)
        order = np.lexsort((keys, dimensions))
        breaks = np.flatnonzero(np.diff(keys[order]) | np.diff(dimensions[order])) + 1
        for rows in np.split(order, breaks) if len(order) else ():
            key = int(dimensions[rows[0]]), int(keys[rows[0]])
            for number in (
                self._entities.get(key, ()) if self._version >= 4 else filter(None, key[1:])
            ):
                members[key[0], number].append(place[rows])
        return {key: np.unique(np.concatenate(parts)) for key, parts in members.items()}


def _first_copies(
    sizes: np.ndarray, nodes: np.ndarray, kinds: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Return the first copy of each element, as format 2 repeats it for each of its groups.

    A repeat within one group is meant, and stays an element of its own.
    """
    table = np.full((len(sizes), sizes.max(initial=0)), -1)
    table[ragged_range(sizes)] = nodes
    table = np.hstack([np.sort(table, axis=1), kinds])
    element = _distinct_row_ids(table)
    in_group = _distinct_row_ids(np.column_stack([element, groups]))
    rank = np.empty(len(sizes), dtype=int)
    rank[np.argsort(in_group, kind="stable")] = ragged_range(np.bincount(in_group))[1]
    copies = _distinct_row_ids(np.column_stack([element, rank]))
    return np.unique(copies, return_index=True)[1][copies]


def _distinct_row_ids(table: np.ndarray) -> np.ndarray:
    """Number the rows so that equal rows, and only those, share a number."""
    order = np.lexsort(table.T)
    numbers = np.empty(len(table), dtype=int)
    numbers[order] = np.cumsum(np.r_[0, np.diff(table[order], axis=0).any(axis=1)])[: len(table)]
    return numbers
