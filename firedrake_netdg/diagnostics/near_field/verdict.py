"""From the estimate of the near field's error to the words of a warning."""

from collections.abc import Iterator

import numpy as np

from ...network import geometry
from ...network.simplices import Simplices
from .estimate import Estimate, NearField

#: The relative error from which it warns, and that which the cells that it names would leave.
TOLERATED, AIMED_AT = 0.1, 0.05
REFINEMENTS = 0.5 ** np.arange(0.5, 10.5, 0.5)
CAUSES = {
    "kappa": "κ changes within a cell's width of a vessel, or is not that given as near_field",
    "neighbours": "vessels lie, branch or end within two cells of each other",
    "mean": "the cells are wide against the spacing of the vessels",
    "uptake": "the depth of uptake, √(κ / r), is short against the cells",
    "time": "the exchange changes in less time than diffusion takes to cross a cell",
    "flow": "the tissue's flow crosses a cell faster than diffusion does",
    "outflow": "the fluid that leaves the vessels outruns diffusion",
    "boundary": "the tissue's boundary is within a cell's width of a vessel",
    "pierced": "vessels meet a face that holds u, where the exchange peaks within a cell's width",
    "lumen": "the vessels' lumen consumes, makes or stores as if it were tissue",
    "leak": "the vessels' lumen conducts to a face that holds u, as if it were tissue",
    "cells": "the cells are wider than the ring, as they are flat or near_field is False",
    "still": "the tissue's κ is 0, so the cells take up what could not leave the wall",
}


def verdict(
    near: NearField, network: Simplices, subject: str, mean: float | None, said: set[str]
) -> tuple[str, list[str], float]:
    """A warning and its causes, unless it has none beyond those `said`; and the cells' own error.

    `mean` is the tissue's, in a steady state.
    """
    # A mean that is small against the drop, as in hypoxia, suffers more than the exchange does.
    drop = abs(near.drop())
    scale = np.inf if mean is None or not drop else np.clip(abs(mean), drop / 4, drop)

    def worst_error(error: Estimate) -> float:
        return max(error.size, abs(error.bias) / scale)

    error, sentences = near.with_lumen(TOLERATED), []
    causes = _leading_causes(error) if error.size >= TOLERATED else []
    if causes:
        reasons = "; ".join(CAUSES[cause] for cause in causes)
        sentences.append(f"{subject} is {_in_words(error)} for what drives it: {reasons}.")
    if near.lumen.shortfall >= TOLERATED:
        causes.append("lumen")
        sentences.append(
            f"The rise or fall of the tissue's u is about {100 * near.lumen.shortfall:.0f} % off, "
            f"as {CAUSES['lumen']}."
        )
    if abs(error.bias) >= TOLERATED * scale:
        causes.append("mean")
        side = "high" if error.bias > 0 else "low"
        sentences.append(
            f"The tissue's mean of {mean:.3g} is about {abs(error.bias):.2g} too {side}, as the "
            "cells flatten u round the vessels."
        )
    likely = worst_error(near.estimate())
    if said.issuperset(causes):
        return "", [], likely
    worst = near.rings.take(np.array([error.causes[causes[0]][1]]))
    h = worst.sizes[0]
    point = worst.centres[0].round(1 - int(np.log10(h) // 1)) + 0.0  # never -0
    edge = network.describe_cells(worst.edges)
    sentences.append(f"It is worst at {edge}, near {geometry.format_point(point)}.")
    enough = (r for r in REFINEMENTS if worst_error(near.estimate(r)) < AIMED_AT)
    if "lumen" in causes:
        sentences.append(
            "Multiply the tissue's storage, reaction and source by "
            "firedrake_netdg.network.lumen.tissue_fraction(bulk), on cells of at most "
            f"{near.rings.radii[near.lumen.worst] / 2:.2g} there. In a Transport, keep the decay "
            "and divide the diffusion by it."
        )
    if "leak" in causes:
        sentences.append("No mesh cures what the lumen conducts: move that face further away.")
    if set(causes) - {"lumen", "leak"}:
        sentences.append(_remedy(near, causes, h, enough))
        if "still" not in causes:
            sentences.append(
                "Bulk.around(h_vessels=) grades the cells"
                + ("." if mean is None else ", and solve(accuracy=0.02) does so by itself.")
            )
    return " ".join(sentences), causes, likely


def _leading_causes(error: Estimate) -> list[str]:
    sizes = {cause: size for cause, (size, _) in error.causes.items()}
    largest = max(sizes.values())
    least = min(max(TOLERATED, largest / 5), largest / 1.5)
    return [c for c in sorted(sizes, key=sizes.__getitem__, reverse=True) if sizes[c] >= least]


def _in_words(error: Estimate) -> str:
    if abs(error.net) < 0.7 * error.size:
        return f"about {100 * error.size:.0f} % too large in places and too small in others"
    if error.net > 100:
        return "many times too large"
    if error.net > 1:
        return f"about {1 + error.net:.2g} times too large"
    if error.net > 0:
        return f"about {100 * error.size:.0f} % too large"
    return f"about {100 * min(error.size, 0.99):.0f} % too small"


def _remedy(near: NearField, causes: list[str], h: float, enough: Iterator[float]) -> str:
    if "still" in causes:
        return "Give the tissue a positive diffusion, or set exchange=0."
    if (refined := next(enough, None)) is None:
        return "Use cells as small as the vessels' radius, and check near_field."
    remedy = f"Use cells of about {refined * h:.2g} there, in place of {h:.2g}"
    if not near.is_widened:
        return remedy + ", or near_field=True."
    return remedy + (", or take results only at later times." if causes == ["time"] else ".")
