"""The result of a calibration: the rig, and each camera's error and uncertainty."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calib.camera import Rig

# The grid has this many cells each way, so that a board's corners leave no gaps.
_COVERAGE_CELLS = 8


@dataclass(frozen=True)
class CameraQuality:
    """How well one camera is determined."""

    name: str
    images: int  # in which the board or a matched person was used
    error: float  # reprojection error in pixels: the RMS for a board, the median for people
    coverage: float  # the fraction of the image that the points reach
    focal_sigma: float  # relative; 0 where the intrinsics were given
    rotation_sigma: float  # degrees, relative to the first camera

    @property
    def focal_margin(self) -> float:
        """Half the width of the focal length's 95% interval, relative."""
        return 2 * self.focal_sigma


@dataclass(frozen=True, eq=False)
class Calibration:
    """A new rig, the quality of its cameras in the same order, and warnings."""

    rig: Rig
    quality: tuple[CameraQuality, ...]
    notes: tuple[str, ...] = ()


def image_coverage(pixels: np.ndarray, size: Sequence[float] | None) -> float:
    """The fraction of a grid over the image that holds any of the points [..., 2]."""
    points = pixels[np.isfinite(pixels).all(-1)]
    if size is None:
        return float("nan")
    occupied = (points / size * _COVERAGE_CELLS).astype(int).clip(0, _COVERAGE_CELLS - 1)
    return len(np.unique(occupied, axis=0)) / _COVERAGE_CELLS**2
