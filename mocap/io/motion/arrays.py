"""3D joints in a NumPy file, as FreeMoCap saves them: [frames, joints, 3], with no frame rate."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

import numpy as np

from mocap.geometry.vectors import Z_UP
from mocap.io.layouts import LAYOUTS
from mocap.io.limits import MAX_FRAMES, MAX_JOINTS, check_limit
from mocap.io.motion import freemocap
from mocap.io.motion.tables import MIN_JOINTS, is_point_table, read_point_names
from mocap.io.motion.trajectories import Trajectories
from mocap.io.parsing import explain_parse_errors

_HOLISTIC_POINTS = (543, 553)  # The body's 33 come first, then the hands and the face.


def is_joint_array(path: Path) -> bool:
    with suppress(OSError, ValueError):
        return _open_array(path).shape[1] >= MIN_JOINTS
    return False


def read_joint_array(path: Path) -> Trajectories:
    """The joints are named by a table of the same name, or else by their number."""
    with explain_parse_errors(path, "an array of 3D joints"):
        points, table = _open_array(path), path.with_suffix(".csv")
        check_limit(path, len(points), MAX_FRAMES, "frames")
        check_limit(path, points.shape[1], MAX_JOINTS, "joints")
    if points.shape[1] in _HOLISTIC_POINTS:
        points = points[:, : len(LAYOUTS["blazepose33"])]
    count = points.shape[1]
    named = [read_point_names(table)] if table.is_file() and is_point_table(table) else []
    named += [LAYOUTS["blazepose33"], tuple(map(str, range(count)))]
    return Trajectories(
        labels=next(names for names in named if len(names) == count),
        frames=np.arange(len(points)),
        positions=points,
        fps=None,
        unit=freemocap.stated_unit(path),
        up=Z_UP,
    )


def _open_array(path: Path) -> np.ndarray:
    """Map [T, J, 3] numbers into memory. Objects cannot be mapped, so nothing is unpickled."""
    points = np.lib.format.open_memmap(path, mode="r")
    if points.ndim != 3 or points.shape[2] != 3 or points.dtype.kind not in "fiu":
        raise ValueError(f"it has the shape {points.shape}, not [frames, joints, 3]")
    return points
