"""Synthetic cameras: a look-at camera, and a ring of them."""

from __future__ import annotations

import numpy as np

from calib.camera import Camera, Rig

UP = (0.0, 0.0, 1.0)
# The ring is irregular, like cameras that are set up by hand.
_ANGLE_OFFSET = (-0.2, 0.2)  # of the spacing between neighbours
_RADIUS_FACTOR = (0.95, 1.1)
_HEIGHT = (1.4, 2.8)  # metres
_TARGET, _TARGET_SIGMA = (0, 0, 0.9), 0.05  # metres
_FOCAL = (900, 1100)  # pixels
_K1, _K2 = (-0.08, 0.0), 0.01  # radial distortion


def look_at_camera(
    name: str,
    centre: np.ndarray,
    target: np.ndarray,
    focal: float = 1000.0,
    size: tuple[int, int] = (1280, 960),
    distortion: tuple[float, ...] = (0.0,) * 5,
) -> Camera:
    """A level camera at `centre` that looks at `target`, in a world with Z up."""
    forward = (target - centre) / np.linalg.norm(target - centre)
    right = np.cross(forward, UP)
    right /= np.linalg.norm(right)
    rotation = np.stack([right, np.cross(forward, right), forward])
    matrix = np.array([[focal, 0, size[0] / 2], [0, focal, size[1] / 2], [0, 0, 1]])
    return Camera(name, matrix, np.array(distortion, float), rotation, -rotation @ centre, size)


def ring_rig(cameras: int, radius: float, rng: np.random.Generator) -> Rig:
    """Cameras about `radius` metres from the origin, unevenly placed, with slight distortion."""
    slots = 4 if cameras == 2 else cameras  # two stand at a right angle
    ring = []
    for i in range(cameras):
        angle = 2 * np.pi * (i + rng.uniform(*_ANGLE_OFFSET)) / slots
        centre = np.array([np.cos(angle), np.sin(angle), 0]) * radius * rng.uniform(*_RADIUS_FACTOR)
        centre[2] = rng.uniform(*_HEIGHT)
        target = rng.normal(_TARGET, _TARGET_SIGMA)
        focal, distortion = rng.uniform(*_FOCAL), (rng.uniform(*_K1), _K2, 0.0, 0.0, 0.0)
        ring.append(look_at_camera(f"cam{i + 1}", centre, target, focal, distortion=distortion))
    return Rig(tuple(ring), metric=True, up=np.array(UP))
