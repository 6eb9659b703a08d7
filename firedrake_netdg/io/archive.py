"""A network and its refinement as bytes, for checkpoints: NumPy's .npz, with no pickles."""

import io
import json
from dataclasses import asdict
from typing import Any

import numpy as np

from ..errors import NetworkError, printable
from ..network.conditions import Dirichlet, Inflow, Robin
from ..network.network import Network
from ..network.refinement import Refinement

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


def pack(network: Network, fine: Refinement) -> bytes:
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

    stand_in = [] if fine.stand_in is None else [fine.stand_in]
    index = encode(
        {
            "network": {name: getattr(network, name) for name in _ARGUMENTS},
            "domains": network.domain_labels,
            "bcs": [(type(bc).__name__, asdict(bc)) for bc in network.bcs],
            "repairs": network.repairs,
            "fine": (fine.points, fine.cells, fine.parent, fine.steps, *stand_in),
            "notes": {"units": network.units, "reading": network.reading},
            "near_misses": network.near_misses,
        }
    )
    buffer = io.BytesIO()
    np.savez(buffer, *arrays, index=np.frombuffer(json.dumps(index).encode(), dtype=np.uint8))
    return buffer.getvalue()


def unpack(data: bytes) -> tuple[Network, Refinement]:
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

    stored = decode(json.loads(arrays["index"].tobytes()))
    bcs = [_CONDITIONS[kind](**fields) for kind, fields in stored["bcs"]]
    network = Network(**stored["network"], domains=stored["domains"], bcs=bcs)
    network.repairs, network.near_misses = stored["repairs"], stored.get("near_misses", ())
    vars(network).update(stored.get("notes", {}))  # release 0.1 stored none
    return network, Refinement(*stored["fine"])
