"""Framing of the views: image sizes, and virtual cameras that fit points into their image."""

from __future__ import annotations

import math

import numpy as np

from calib.arrays import subsample
from calib.camera import Camera
from mocap.data import Floor
from mocap.viz.playback import Playback

ELEVATION_DEGREES = 16
MARGIN = 0.3  # metres around the joints
_SAMPLED_FRAMES = 12
_TURNS = np.arange(-180, 180, 10)  # degrees from the preferred direction that are tried
# A view's cost is the logarithm of its distance, plus these for a half turn from the preferred
# direction, for any turn at all, and for one person hiding another.
_TURN_COST, _MIN_GAIN, _OVERLAP_COST = 0.25, 0.2, 1.0
_BODY_WIDTH = 0.6  # metres


def image_size(camera: Camera) -> tuple[int, int]:
    """Width and height in pixels; where the calibration has none, twice the principal point."""
    width, height = camera.size or np.maximum(2 * np.abs(camera.matrix[:2, 2]), camera.focal / 4)
    return max(round(width), 2), max(round(height), 2)


def view_axes(azimuth_degrees: float) -> np.ndarray:
    """Rows [3, 3]: right, down and forward of a level camera that looks from this direction."""
    azimuth, elevation = math.radians(azimuth_degrees), math.radians(ELEVATION_DEGREES)
    towards_camera = np.array([math.cos(azimuth), math.sin(azimuth), math.tan(elevation)])
    forward = -towards_camera * math.cos(elevation)
    right = np.array([-math.sin(azimuth), math.cos(azimuth), 0])
    return np.stack([right, np.cross(forward, right), forward])


def fit_view(points: np.ndarray, tangents: np.ndarray, margin: float = MARGIN) -> np.ndarray:
    """The nearest position [3] from which a camera sees all the points, in the middle of its image.

    The points [N, 3] and the result are in the camera's axes. `tangents` [2] are those of half the
    horizontal and the vertical field of view, and `margin` is kept clear around every point.
    """
    spread = points[:, 2:] * tangents
    high = np.nanmax(points[:, :2] - spread, axis=0) + margin
    low = np.nanmin(points[:, :2] + spread, axis=0) - margin
    return np.array([*(low + high) / 2, ((low - high) / (2 * tangents)).min()])


def sample_poses(playback: Playback, floor: Floor) -> list[np.ndarray]:
    """Everybody's joints [P, K, 3] in floor coordinates, in some frames from all over the take."""
    frames = (playback.at(int(frame)) for frame in subsample(playback.frames, _SAMPLED_FRAMES))
    return [floor.from_world(np.array([p.pose.positions for p in own])) for own in frames if own]


def choose_azimuth(poses: list[np.ndarray], tangents: np.ndarray, preferred: float) -> float:
    """The direction in degrees from which people appear largest without hiding each other."""

    def cost(people: np.ndarray) -> float:
        centres = np.nanmean(people, axis=1) - fit_view(people.reshape(-1, 3), tangents)
        depths, bearings = centres[:, 2], centres[:, 0] / centres[:, 2]
        gaps = np.abs(bearings - bearings[:, None]) * np.minimum(depths, depths[:, None])
        overlap = np.triu(np.maximum(1 - gaps / _BODY_WIDTH, 0), 1).max()
        return float(np.log(depths).mean() + _OVERLAP_COST * overlap)

    costs = _MIN_GAIN * (_TURNS != 0) + _TURN_COST * np.abs(_TURNS) / 180
    for people in poses:
        costs += [cost(people @ view_axes(preferred + turn).T) / len(poses) for turn in _TURNS]
    return preferred + float(_TURNS[costs.argmin()])
