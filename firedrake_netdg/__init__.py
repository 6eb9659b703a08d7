"""Discontinuous Galerkin methods for PDEs on networks of segments and planes."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that reading and checking files never waits for Firedrake.
_HOMES = {
    "errors": ["NetworkError", "NetworkWarning"],
    "network.network": ["Network"],
    "network.conditions": ["Dirichlet", "Inflow", "Robin"],
    "network.generators": [
        "cube_network",
        "edge_network",
        "l_shaped_network",
        "plane_network",
        "vessel_tree",
    ],
    "network.selection": ["Side"],
    "network.laws": ["cubic_law", "poiseuille"],
    "io.reading": ["read"],
    "mesh.network_mesh": ["NetworkMesh"],
    "forms.operators": ["flux_average", "jump"],
    "forms.scheme": ["InteriorPenalty"],
    "forms.diffusion": ["interior_penalty"],
    "forms.norms": ["dg_norm"],
    "solvers.two_level": ["TwoLevelPC"],
    "models.diffusion": ["Diffusion"],
    "results.solution": ["Solution", "load"],
    "models.enrichment": ["enrich"],
    "models.permeability": ["equivalent_permeability"],
    "models.transient": ["TransientDiffusion"],
    "models.transport": ["Transport"],
    "results.breakthrough": ["Breakthrough"],
}
_MODULE_OF = {name: module for module, names in _HOMES.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULE_OF[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
