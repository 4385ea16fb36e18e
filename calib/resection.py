"""The pose of known points before a camera whose lens is known."""

from __future__ import annotations

from dataclasses import replace

import cv2
import numpy as np

from calib import rotations
from calib.camera import Camera


def resect(camera: Camera, points: np.ndarray, pixels: np.ndarray) -> Camera | None:
    """The camera, posed so that it sees points [N, 3] at pixels [N, 2]; NaN rows are left out."""
    plane = camera.normalise(pixels)
    known = np.isfinite(plane).all(-1) & np.isfinite(points).all(-1)
    if known.sum() < 5:
        return None
    try:
        found, turn, shift = cv2.solvePnP(
            points[known], plane[known], np.eye(3), None, flags=cv2.SOLVEPNP_SQPNP
        )
    except cv2.error:  # the points lie in one spot or on one line
        return None
    if not found or not np.isfinite(shift).all():
        return None
    return replace(camera, rotation=rotations.from_vector(turn.ravel()), translation=shift.ravel())


def blank_camera(
    name: str, size: tuple[int, int], focal: float, *, fisheye: bool = False
) -> Camera:
    """A camera at the origin with a centred, undistorted lens."""
    matrix = np.array([[focal, 0, (size[0] - 1) / 2], [0, focal, (size[1] - 1) / 2], [0, 0, 1.0]])
    return Camera(
        name, matrix, np.zeros(4 if fisheye else 5), np.eye(3), np.zeros(3), size, fisheye
    )


def at_origin(camera: Camera) -> Camera:
    return replace(camera, rotation=np.eye(3), translation=np.zeros(3))
