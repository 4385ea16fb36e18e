"""Each camera's reprojection error. Importing this loads no compiled code."""

from __future__ import annotations

import numpy as np

from calib.camera import Rig
from mocap.data import Stat

# By camera: the median distance from its keypoints to the projected joints, outliers included.
# A camera that sees nobody is left out.
REPROJECTION_PIXELS = Stat("reprojection_px", dict[str, float])


def measure_reprojection(
    rig: Rig, keypoints: np.ndarray, points: np.ndarray, min_confidence: float
) -> dict[str, float]:
    """Return the value of `REPROJECTION_PIXELS` for keypoints [N, V, J, 3] of points [N, J, 3]."""
    medians = {}
    for camera, own in zip(rig.cameras, keypoints.swapaxes(0, 1), strict=True):
        pixels, confidence = own[..., :2], own[..., 2]
        errors = np.linalg.norm(camera.project(points) - pixels, axis=-1)
        errors = errors[np.isfinite(errors) & (confidence >= min_confidence)]
        if len(errors):
            medians[camera.name] = round(float(np.median(errors)), 3)
    return medians
