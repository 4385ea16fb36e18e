"""3D points as a file gives them, and the axes in which files want them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mocap.rigs.vectors import swing
from mocap.rows import Rows

Y_UP = (0.0, 1.0, 0.0)
Z_UP = (0.0, 0.0, 1.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Points:
    """One file's trajectories, with its own names, unit and axes."""

    labels: tuple[str, ...]  # [J]
    frames: np.ndarray  # int64 [T], increasing
    positions: Rows  # [T, J, 3]; NaN = a gap
    fps: float
    unit: str | None  # as the file states it
    up: tuple[float, ...]  # by the file, or by its format's convention
    hierarchy: bool = False  # the points are a rig's joints, not markers
    generated: Rows | None = None  # bool [T, J]
    notes: tuple[str, ...] = ()


def turn_up(up: np.ndarray, target: tuple[float, ...]) -> np.ndarray:
    """[3, 3] the smallest rotation that takes `up` to `target`. It never mirrors."""
    return swing(np.asarray(up, np.float64), np.array(target)).round(15) + 0.0
