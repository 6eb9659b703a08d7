"""What a run says when shorter steps do not help."""

import firedrake as fd
import numpy as np

from ..errors import NetworkError
from ..parallel import largest
from ..system.part import Part, describe_rows
from ..system.stepper import StepError, Stepper
from .step import Clock


def is_curable(error: Exception, stepper: Stepper | None) -> bool:
    """Whether a step's failure may come from its length, as where Newton's method fails."""
    is_ours = isinstance(error, fd.ConvergenceError | NetworkError)
    return is_ours and stepper is not None and stepper.has_failed


def gave_up(clock: Clock, dt: float, cause: str) -> Exception:
    cause = cause.replace("Take a shorter step, and watch", "Watch it")
    return fd.ConvergenceError(
        f"The run stopped at t = {clock.now:.6g}, where even steps of {dt:.2g} fail. {cause} "
        "The model has the state of its last good step."
    )


def name_of(part: Part) -> str:
    return part.function.name() if part.function is not None else "the unknown"


def _place(part: Part, sizes: np.ndarray) -> str:
    """The cell with the largest of these values by row."""
    return describe_rows(part, sizes >= largest(part.mesh.comm, sizes))


def describe_error(part: Part, error: StepError, stepper: Stepper | None) -> str:
    return (
        f"The error of {name_of(part)} stays above the accuracy, in "
        f"{_place(part, np.abs(error.rows))}."
    ) + (describe_growth(stepper) or " Smooth any jump in its laws, or ask for less accuracy.")


def describe_growth(stepper: Stepper | None) -> str:
    """A sentence on an unknown whose largest size grows ever faster, as before it blows up."""
    for part in stepper.equations.parts if stepper else ():
        if part.function is None or part.rate is None:
            continue
        comm, values = part.mesh.comm, part.state.values().array_r
        size = largest(comm, np.abs(values))
        grows = largest(comm, (values * part.rate.array_r)[np.abs(values) == size]) > 0
        if grows and not stepper.equations.is_linear:  # type: ignore[union-attr]
            peak = size if largest(comm, values) == size else -size
            remedy = (
                " If it cannot be negative, the elements have undershot at a front: write "
                "max_value(u, 0) for u in its laws, or take a smaller h."
            )
            return (
                f" In {_place(part, np.abs(values))}, {name_of(part)} has reached {peak:.3g}, and "
                f"may grow without bound.{remedy * (peak < 0)}"
            )
    return ""
