"""A calibration that was just made, with the figures to judge it by."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calib.camera import Rig


@dataclass(frozen=True)
class Quality:
    """How well one camera is determined."""

    name: str
    pictures: int  # in which the board or a matched person was used
    error: float  # pixels: the root mean square for a board, the median for people
    coverage: float  # the share of the picture that the points reach
    focal_sigma: float  # relative; 0 where the lens was given
    turn_sigma: float  # degrees, against the other cameras


@dataclass(frozen=True, eq=False)
class Calibration:
    rig: Rig
    quality: tuple[Quality, ...]
    notes: tuple[str, ...] = ()


def coverage(pixels: np.ndarray, size: Sequence[float] | None, cells: int = 8) -> float:
    """The share of a grid over the picture that holds any of the points [..., 2]."""
    points = pixels[np.isfinite(pixels).all(-1)]
    if size is None:
        return float("nan")
    hit = (points / size * cells).astype(int).clip(0, cells - 1)
    return len(np.unique(hit, axis=0)) / cells**2
