"""A detection as the network's input, independent of its place, size and roll in the image."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mocap.data import RELATIVE
from mocap.skeleton import (
    ADULT_LENGTHS,
    LIMB_JOINTS,
    LONG_SEGMENTS,
    SIDES,
    bones,
    both_sides,
    mirror_order,
)

# The keypoints that are moved, and then those that only tell of the pose.
MOVED = (*LIMB_JOINTS, *both_sides("heel", "big_toe", "index", "pinky"))
INPUTS = (*MOVED, "nose", *both_sides("ear", "eye", "thumb"))

_HIPS, _SHOULDERS = ([INPUTS.index(name) for name in both_sides(p)] for p in ("hip", "shoulder"))
_BONES = np.array(bones(INPUTS)).T
_LONG_BONES = np.array(
    [[INPUTS.index(f"{s}_{end}") for end in ends] for ends in LONG_SEGMENTS.values() for s in SIDES]
).T
_ADULT_SQUARES = np.repeat([ADULT_LENGTHS[name] ** 2 for name in LONG_SEGMENTS], len(SIDES))


@dataclass(frozen=True, eq=False)
class Features:
    """N detections. Points in an image are complex numbers, so a product turns and scales them."""

    values: np.ndarray  # float32 [N, F]
    to_pixels: np.ndarray  # complex [N] from an upright adult's metres; NaN without a trunk


def describe(landmarks: np.ndarray) -> Features:
    """Describe landmarks [N, INPUTS, 3 or 6].

    Confidences are used only beside a root-relative pose, since other tools define them otherwise.
    """
    is_seen = (landmarks[..., 2] > 0) & np.isfinite(landmarks[..., :2]).all(axis=-1)
    points = np.where(is_seen, landmarks[..., 0] + 1j * landmarks[..., 1], np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):
        hip, shoulder = (
            np.nansum(points[:, pair], axis=1) / is_seen[:, pair].sum(axis=1, dtype=np.float32)
            for pair in (_HIPS, _SHOULDERS)
        )
        squares = np.abs(points[:, _LONG_BONES[0]] - points[:, _LONG_BONES[1]]) ** 2
        size = np.sqrt(np.nansum(squares, axis=1) / (np.isfinite(squares) @ _ADULT_SQUARES))
        roll = (hip - shoulder) / np.abs(hip - shoulder)
        to_pixels = (size * roll).astype(np.complex64)
        flat = _with_bones((points - hip[:, None]) / to_pixels[:, None])
    relative = landmarks[..., RELATIVE]
    if not relative.shape[-1]:
        relative = np.full_like(landmarks, np.nan)
    has_pose = np.isfinite(relative).all(axis=(1, 2))[:, None]
    across = (relative[..., 0] + 1j * relative[..., 1]) * roll.conj()[:, None]
    extra = [landmarks[..., 2], across.real, across.imag, _with_bones(relative[..., 2])]
    values = [flat.real, flat.imag, is_seen, has_pose, np.where(has_pose, np.hstack(extra), 0)]
    return Features(
        np.nan_to_num(np.hstack(values, dtype=np.float32), posinf=0, neginf=0), to_pixels
    )


def mirrored(landmarks: np.ndarray) -> np.ndarray:
    """Landmarks [N, INPUTS, 3 or 6] as they would be in the mirror image."""
    signs = np.array([-1, 1, 1, -1, 1, 1], np.float32)
    return landmarks[:, mirror_order(INPUTS)] * signs[: landmarks.shape[-1]]


def _with_bones(points: np.ndarray) -> np.ndarray:
    return np.hstack([points, points[:, _BONES[1]] - points[:, _BONES[0]]])
