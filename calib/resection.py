"""Camera resection (perspective-n-point) by OpenCV's SQPnP."""

from __future__ import annotations

from dataclasses import replace

import cv2
import numpy as np

from calib import rotations
from calib.camera import Camera

_MIN_POINTS = 5  # Three points give several solutions, and four have little redundancy.


def resect(camera: Camera, points: np.ndarray, pixels: np.ndarray) -> Camera | None:
    """Pose the camera so that it sees points [N, 3] at pixels [N, 2]. Rows with NaN are ignored."""
    plane = camera.normalise(pixels)
    valid = np.isfinite(plane).all(-1) & np.isfinite(points).all(-1)
    if valid.sum() < _MIN_POINTS:
        return None
    try:
        solved, rvec, tvec = cv2.solvePnP(
            points[valid], plane[valid], np.eye(3), None, flags=cv2.SOLVEPNP_SQPNP
        )
    except cv2.error:  # the points coincide or are collinear
        return None
    if not solved or not np.isfinite(tvec).all():
        return None
    return replace(camera, rotation=rotations.from_vector(rvec.ravel()), translation=tvec.ravel())
