"""Footskate cleanup: contacts of the heel, the toe and the ankle are found and held in place.

1. A contact is a stretch in which a point is slow and stays near its mean. The floor plays no
   part, so a foot on a platform is held, and one on a treadmill or in flight is not. The limits
   are wider where the detector lets a foot drift in most of its steps.
2. The point is held at that mean, and the correction fades out before and after the contact.
3. The foot is made rigid again by moving the points that are not held, so it rolls and pivots
   about those that are. Inverse kinematics then fits the legs to the held ankles.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from scipy.ndimage import distance_transform_edt

from calib.arrays import median
from mocap.geometry.vectors import length, ramp, unit
from mocap.kinematics.filters import hann_filter
from mocap.kinematics.inverse_kinematics import length_error
from mocap.kinematics.skeleton_model import FOOT_PARTS

# Tuned on CMU `val` and ACCAD `Male1` with `python -m benchmarks.foot_locking --split val`.
_SPEED_RADIUS = 0.1  # seconds, of the window in which the speed is averaged
_CONTACT = (0.07, 0.011)  # its greatest speed in m/s, and deviation from its mean in metres
_MIN_SECONDS = 0.09  # of a contact
_FADE_SECONDS = 0.1
# Tuned on `opencap-walk`, where the detector's planted feet drift at 10 to 20 cm/s.
_SKATE = (0.3, 0.05)  # in place of _CONTACT, during a stance in which the whole foot drifts
_MIN_SKATE_SPEED = 0.08  # m/s; steps of simulated walks reach 0.06
_STANCE = (0.3, 1.5)  # seconds: the shortest and the longest of a step
# Chosen.
_MAX_SOLE_SLOPE = np.sin(np.radians(15))  # a steeper foot may be pivoting on its ball
_MAX_STANCE_LIFT = 0.08  # metres above the other foot
_SCALES = 5  # a stretch that drifts is searched again, each time at half the speed
_HELD_INVERSE_MASSES = np.array([1e-4, 0.02, 0.02])  # of FOOT_PARTS; a free point's is 1
_RIGID_ITERATIONS = 4


def lock_feet(
    feet: np.ndarray, lengths: Sequence[float], up: np.ndarray, fps: float
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Hold the contacts of both feet.

    Args:
        feet: [2, T, FOOT_PARTS, 3] metres on consecutive frames; NaN for a part that is never seen.
        lengths: Metres from each ankle to its big toe.
        up: [3] the unit vector that points up.
        fps: Frames per second.

    Returns:
        For each foot its corrected points, and how firmly [T] any of them is held, from 0 to 1.
    """
    skates = _find_skates(feet, up, fps)
    return [_lock_foot(*foot, fps) for foot in zip(feet, lengths, skates, strict=True)]


def _lock_foot(
    points: np.ndarray, foot_length: float, skates: list[slice], fps: float
) -> tuple[np.ndarray, np.ndarray]:
    held, weights = points.astype(np.float64), np.zeros(points.shape[:2])
    for part in range(len(FOOT_PARTS)):
        held[:, part], weights[:, part] = _hold(held[:, part], skates, fps)
    inverse_masses = _HELD_INVERSE_MASSES**weights
    sizes = {
        (a, b): float(median(length(points[:, a] - points[:, b]), empty=np.nan))
        for a, b in combinations(range(len(FOOT_PARTS)), 2)
    }
    del sizes[0, 2]
    sizes[0, 2] = foot_length  # last, so that the skeleton's own bone comes out exact
    for _ in range(_RIGID_ITERATIONS):
        for (a, b), size in sizes.items():
            error = length_error(held[:, b] - held[:, a], size)
            share = inverse_masses[:, [a]] / inverse_masses[:, [a, b]].sum(axis=1, keepdims=True)
            held[:, a] += share * error
            held[:, b] -= (1 - share) * error
    return held.astype(np.float32), weights.max(axis=1)


def _speed(path: np.ndarray, fps: float, scale: int = 0) -> np.ndarray:
    """m/s [T, ...] of points [T, ..., 3], averaged over a window that doubles with each scale."""
    if len(path) < 2:
        return np.zeros(path.shape[:-1])
    return length(np.gradient(hann_filter(path, _SPEED_RADIUS * fps * 2**scale), axis=0)) * fps


def _stretches(flags: np.ndarray, min_frames: float) -> list[slice]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    return [slice(a, b) for a, b in edges if b - a >= max(round(min_frames), 2)]


def _find_skates(feet: np.ndarray, up: np.ndarray, fps: float) -> list[list[slice]]:
    """Each foot's steps in which it is flat but nowhere still, if that is true of most steps.

    It is then the detector's drift. A few such steps are real slides, and are kept.
    """
    skates, count = [], 0
    for foot, other in zip(feet, feet[::-1], strict=True):
        slowest, lift = np.fmin.reduce(_speed(foot, fps), axis=1), (foot - other)[:, 0] @ up
        stances = _stretches((slowest < _SKATE[0]) & ~(lift > _MAX_STANCE_LIFT), _STANCE[0] * fps)
        steps = [stance for stance in stances if stance.stop - stance.start < _STANCE[1] * fps]
        slope = np.abs(unit(foot[:, 2] - foot[:, 1]) @ up)  # of the sole; NaN without a heel
        flat = [step for step in steps if not np.median(slope[step]) > _MAX_SOLE_SLOPE]
        skates.append([step for step in flat if np.median(slowest[step]) > _MIN_SKATE_SPEED])
        count += len(steps)
    return skates if sum(map(len, skates)) > max(count / 2, 1) else [[], []]


def _find_contacts(
    path: np.ndarray, within: slice, limits: tuple[float, float], fps: float, scale: int = 0
) -> Iterator[slice]:
    """Yield the stretches in which a point [T, 3] keeps to `limits` of speed and deviation."""
    slow = _speed(path[within], fps, scale) < limits[0] / 2**scale
    for found in _stretches(slow, _MIN_SECONDS * fps):
        stretch = slice(within.start + found.start, within.start + found.stop)
        smooth = hann_filter(path[stretch], _SPEED_RADIUS * fps)
        if length(smooth - smooth.mean(axis=0)).max() < limits[1]:
            yield stretch
        elif scale + 1 < _SCALES:
            yield from _find_contacts(path, stretch, limits, fps, scale + 1)


def _hold(path: np.ndarray, skates: list[slice], fps: float) -> tuple[np.ndarray, np.ndarray]:
    """The path [T, 3] with its contacts held, and the weight [T] of the correction."""
    correction, in_contact = np.zeros_like(path), np.zeros(len(path), bool)
    for within, limits in [(slice(0, len(path)), _CONTACT), *((part, _SKATE) for part in skates)]:
        in_contact[within] = False
        for contact in _find_contacts(path, within, limits, fps):
            correction[contact] = path[contact].mean(axis=0) - path[contact]
            in_contact[contact] = True
    if not in_contact.any():
        return path, np.zeros(len(path))
    seconds = distance_transform_edt(~in_contact) / fps
    weights = np.cos(np.pi / 2 * ramp(seconds, 0, _FADE_SECONDS)) ** 2
    rows = np.flatnonzero(in_contact)
    bridged = [np.interp(np.arange(len(path)), rows, axis) for axis in correction[rows].T]
    return path + weights[:, None] * np.column_stack(bridged), weights
