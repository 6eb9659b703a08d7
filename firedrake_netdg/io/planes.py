"""Coordinates within a vertical or tilted plane, for cross-sections and for traces on a cliff."""

import numpy as np

from ..network import geometry
from .source import Source


def plane_axes(points: np.ndarray) -> np.ndarray:
    """As columns, the strike and the up-dip direction of the plane that fits best."""
    extent = np.ptp(points, axis=0)
    for normal_axis in (2, 1, 0):
        if extent[normal_axis] <= 1e-9 * extent.max():
            return np.delete(np.eye(3), normal_axis, axis=1)
    centred = points - points.mean(axis=0)
    normal = np.linalg.eigh(centred.T @ centred)[1][:, 0]
    if np.hypot(*normal[:2]) < 1e-5:  # level but for its rounding, and so with no strike
        return np.eye(3)[:, :2]
    strike = geometry.perpendicular(normal[None])[0]
    strike *= np.sign(strike[np.abs(strike).argmax()])
    up = np.cross(normal, strike)
    return np.column_stack([strike, up * np.sign(up[2])])


def describe_axes(axes: np.ndarray) -> str:
    names = [
        "xyz"[axis.argmax()] if axis.max() == 1 else geometry.format_point(axis.round(6) + 0.0)
        for axis in axes.T
    ]
    return f"the two coordinates run along the file's {names[0]} and {names[1]}"


def flattened(source: Source, traces: list[np.ndarray]) -> list[np.ndarray]:
    """Traces with heights in plan view, or in their own plane if only that keeps their length."""
    points = np.concatenate(traces)
    plan = [trace[:, :2] for trace in traces]
    if points.shape[1] == 2 or not (np.abs(points) < 1e50).all() or not np.ptp(points[:, 2]):
        return plan
    axes = plane_axes(points)
    steps = np.concatenate([np.diff(trace, axis=0) for trace in traces])
    true, level, own = (geometry.norms(s).sum() for s in (steps, steps[:, :2], steps @ axes))
    if level < 0.9 * true and own > 0.99 * true:
        source.warn(
            f"the traces lie in a steep plane, and are read in it: {describe_axes(axes)}, so "
            "'ymin' is its foot and 'ymax' its top. For a plan view, export them without z."
        )
        return [trace @ axes for trace in traces]
    source.warn(
        "the traces are projected onto the xy-plane, which leaves out their z. Their length is "
        f"then {level:.6g}, and in space {true:.6g}. Export them without z to confirm that."
    )
    return plan
