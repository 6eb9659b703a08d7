"""A network or a bulk as bytes, for checkpoints: NumPy's .npz, with no pickles."""

import io
import json
from dataclasses import asdict
from typing import Any

import numpy as np

from ..errors import NetworkError, printable
from ..network.bulk import Bulk
from ..network.conditions import Dirichlet, Inflow, Robin
from ..network.cutting import WALLS
from ..network.network import Network
from ..network.refinement import Refinement
from ..network.simplices import Simplices

_CONDITIONS = {kind.__name__: kind for kind in (Dirichlet, Inflow, Robin)}
_ARGUMENTS = (
    "points",
    "cells",
    "cell_data",
    "point_data",
    "node_labels",
    "cell_labels",
    "tags",
    "box",
)


_BULK_ATTRIBUTES = (
    *("points", "cells", "cell_data", "point_data", "cell_labels", "domain_labels"),
    *("tags", "units", "reading"),
)


def _network_record(network: Network) -> dict[str, object]:
    return {
        "network": {name: getattr(network, name) for name in _ARGUMENTS},
        "domains": network.domain_labels,
        "bcs": [(type(bc).__name__, asdict(bc)) for bc in network.bcs],
        "repairs": network.repairs,
        "notes": {
            "units": network.units,
            "reading": network.reading,
            "kept_between": network.kept_between,
        },
        "near_misses": network.near_misses,
    }


def to_bytes(record: object) -> bytes:
    """Arrays, numbers and text, in any nest of dicts, lists and tuples."""
    arrays: list[np.ndarray] = []

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.dtype != object:
            arrays.append(value)
            return {"array": len(arrays) - 1}
        if isinstance(value, np.ndarray):
            return {"objects": [encode(item) for item in value.tolist()]}
        if isinstance(value, dict):
            return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
        if isinstance(value, list | tuple):
            return {
                "list" if isinstance(value, list) else "tuple": [encode(item) for item in value]
            }
        value = value.item() if isinstance(value, np.generic) else value
        if value is None or isinstance(value, str | int | float):
            return value
        raise NetworkError(
            f"A checkpoint cannot hold the {type(value).__name__} {printable(value)}. "
            "Use numbers, text or tuples of them as labels and data."
        )

    index, buffer = json.dumps(encode(record)).encode(), io.BytesIO()
    np.savez(buffer, *arrays, index=np.frombuffer(index, dtype=np.uint8))
    return buffer.getvalue()


def pack(given: Simplices, fine: Refinement) -> bytes:
    if isinstance(given, Network):
        stand_in = [] if fine.stand_in is None else [fine.stand_in]
        parts = (fine.points, fine.cells, fine.parent, fine.steps, *stand_in)
        return to_bytes(_network_record(given) | {"fine": parts})
    assert isinstance(given, Bulk)
    record = {name: getattr(given, name) for name in _BULK_ATTRIBUTES}
    return to_bytes({"bulk": record, "inside": given.network and _network_record(given.network)})


def from_bytes(data: bytes) -> Any:
    arrays = np.load(io.BytesIO(data), allow_pickle=False)

    def decode(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        ((kind, content),) = value.items()
        if kind == "array":
            return arrays[f"arr_{content}"]
        if kind == "dict":
            return {decode(key): decode(item) for key, item in content}
        if kind == "objects":
            return np.fromiter(map(decode, content), dtype=object, count=len(content))
        return (list if kind == "list" else tuple)(map(decode, content))

    return decode(json.loads(arrays["index"].tobytes()))


def unpack(data: bytes) -> tuple[Simplices, Refinement]:
    stored = from_bytes(data)
    if "bulk" not in stored:
        return _network(stored), Refinement(*stored["fine"])
    bulk = Bulk(stored["bulk"]["points"], stored["bulk"]["cells"])  # they are cut already
    vars(bulk).update(stored["bulk"], network=stored["inside"] and _network(stored["inside"]))
    if bulk.is_cut:
        walls = bulk.topology.find(bulk.tags[WALLS])
        bulk.topology.boundary = np.setdiff1d(bulk.topology.boundary, walls)
    return bulk, Refinement.identity(bulk)


def _network(stored: dict[str, Any]) -> Network:
    bcs = [_CONDITIONS[kind](**fields) for kind, fields in stored["bcs"]]
    network = Network(**stored["network"], domains=stored["domains"], bcs=bcs)
    network.repairs, network.near_misses = stored["repairs"], stored.get("near_misses", ())
    vars(network).update(stored.get("notes", {}))  # release 0.1 stored none
    return network
