"""Whether κ(u) or a solute changes more within one cell than its polynomial can show."""

import firedrake as fd
import numpy as np

from ..errors import warn
from ..forms.coefficients import cells_where, sample
from ..parallel import largest, total
from ..results.fluxes import Fluxes
from ..system.form_parts import DiffusionPart, FormPart

#: The factor by which κ(u) may vary within a cell, and that by which a solute of degree 1 may fall.
STEEPEST_KAPPA, STEEPEST_FALL = 10, 5


def check_kappa(part: DiffusionPart, time: float | None = None) -> bool:
    """Warn if the unknown makes κ vary too much within a cell, and return whether it does."""
    penalties, mesh = part.forms.penalties, part.mesh
    if not penalties.follows_unknown:
        return False
    if not (worst := largest(mesh.comm, penalties.steepness, 1)) > STEEPEST_KAPPA:
        return False
    cells = cells_where(mesh, penalties.steepness > STEEPEST_KAPPA)
    when = "" if time is None else f" at t = {time:.3g}"
    warn(
        f"The unknown makes κ vary by a factor of {worst:.2g} within one cell{when}, in "
        f"{mesh.given.describe_cells(cells)}. While it does, the cells cannot show the flow, and "
        "u may overshoot. Take a smaller h."
    )
    return True


def check_decay(part: FormPart, c: fd.Function, steady: Fluxes) -> None:
    """The default mesh has one cell for each edge, in which a decay may be all but over."""
    if not (degree := part.forms.degree):
        return
    mesh, limit = part.mesh, STEEPEST_FALL**degree
    taken, values = (-steady.sources).clip(min=0), sample(mesh, c)
    counts = taken > 0.1 * total(mesh.comm, taken[: mesh.partition.owned].sum())
    low, high = values.min(axis=1), values.max(axis=1)
    falls = counts & (low < high / limit) & (high > largest(mesh.comm, np.abs(values)) / 10)
    if (cells := cells_where(mesh, falls)).size:
        left = -largest(mesh.comm, -low[falls] / high[falls], -np.inf)
        warn(
            f"The solute is nearly used up within one cell, in {mesh.given.describe_cells(cells)}: "
            f"its lowest value there is {left:.2g} times its highest. Take a smaller h."
        )
