"""Analytic inverse kinematics from 17 keypoints to a skeleton of 22 joints in SMPL's order.

Only the order of the joints is SMPL's; its body model is not used. Z is up. A joint's rotation is
that of its bone in world axes. Column z runs up the bone, and column y is the hinge axis, which
points to the left when the person stands.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import cross

from mmdm.nn.vectors import dot, length, unit

_PAIRS = ("shoulder", "elbow", "wrist", "hip", "knee", "ankle", "big_toe", "ear")
LANDMARKS = (*(f"{side}_{part}" for part in _PAIRS for side in ("left", "right")), "nose")
# Indices into LANDMARKS. The toes and the face may be NaN.
LIMBS, TOES, FACE = slice(0, 12), slice(12, 14), slice(14, 17)
MIRRORED = (*(index ^ 1 for index in range(16)), 16)

JOINTS = (
    "pelvis", "left_hip", "right_hip", "spine1", "left_knee", "right_knee", "spine2",
    "left_ankle", "right_ankle", "spine3", "left_big_toe", "right_big_toe", "neck", "left_collar",
    "right_collar", "head", "left_shoulder", "right_shoulder", "left_elbow", "right_elbow",
    "left_wrist", "right_wrist",
)  # fmt: skip
PARENTS = (-1, 0, 0, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 9, 9, 12, 13, 14, 16, 17, 18, 19)
MIRRORED_JOINTS = (0, 2, 1, 3, 5, 4, 6, 8, 7, 9, 11, 10, 12, 14, 13, 15, 17, 16, 19, 18, 21, 20)
# Indices into JOINTS. A slice holds the left joint and then the right one.
PELVIS, SPINE1, SPINE2, SPINE3, NECK, HEAD = 0, 3, 6, 9, 12, 15
COLLARS = slice(13, 15)
HIPS, KNEES, ANKLES, FOOT_TIPS = slice(1, 3), slice(4, 6), slice(7, 9), slice(10, 12)
SHOULDERS, ELBOWS, WRISTS = slice(16, 18), slice(18, 20), slice(20, 22)
FEET = (7, 8, 10, 11)
# Parents come first, so that a chain can be rebuilt in this order.
LIMB_BONES = (
    (HIPS, KNEES), (KNEES, ANKLES), (ANKLES, FOOT_TIPS), (SHOULDERS, ELBOWS), (ELBOWS, WRISTS),
)  # fmt: skip

# These give a plausible body. The weights were trained with them, so they are fixed.
_STRAIGHT = 0.25  # below this sine of the bend, a limb's hinge axis mostly follows its parent's
_ARM_REST = ((0.5, 0.5, -0.7071), (0.5, -0.5, -0.7071))  # mid-range, far from the singularity
_LEG_REST = ((0.6, 0.0, -0.8),) * 2
_NEUTRAL_TOE = (0.33, 0.0, -0.15)  # from the ankle, in the shin's axes and in shin lengths
_NEUTRAL_HEAD = 0.4  # above the neck, in trunk lengths
_COLLAR_FRACTION = 0.4  # of the way from the neck to the shoulder
_SPINE_FRACTIONS = {SPINE1: 0.25, SPINE2: 0.5, SPINE3: 0.75}  # from the pelvis to the neck


class JointPoses(NamedTuple):
    """The position and rotation of every joint, in world axes."""

    positions: Tensor  # [..., 22, 3] metres
    rotations: Tensor  # [..., 22, 3, 3]


def rotation_from_axes(z: Tensor, y: Tensor) -> Tensor:
    """The rotations [..., 3, 3] whose third column is along `z` and second nearest to `y`."""
    z = unit(z)
    x = unit(cross(y, z))
    return torch.stack([x, cross(z, x), z], dim=-1)


def girdle_rotation(pair: Tensor, up: Tensor) -> Tensor:
    """The rotation [..., 3, 3] whose y axis runs from right to left across `pair` [..., 2, 3]."""
    across = unit(pair[..., 0, :] - pair[..., 1, :])
    return rotation_from_axes(up - dot(up, across) * across, across)


def rotate(rotations: Tensor, vectors: Tensor) -> Tensor:
    """Apply rotations [..., 3, 3] to vectors [..., 3]."""
    return (rotations * vectors[..., None, :]).sum(dim=-1)


def build_poses(landmarks: Tensor) -> JointPoses:
    """Fit the skeleton to LANDMARKS [..., 17, 3]. NaN toes or faces get a neutral pose."""
    shoulders, elbows, wrists, hips, knees, ankles, toes, ears, nose = landmarks.split(2, dim=-2)
    positions = landmarks.new_empty((*landmarks.shape[:-2], len(JOINTS), 3))
    rotations = landmarks.new_empty((*positions.shape, 3))
    for joints, points in zip(
        (SHOULDERS, ELBOWS, WRISTS, HIPS, KNEES, ANKLES),
        (shoulders, elbows, wrists, hips, knees, ankles),
        strict=True,
    ):
        positions[..., joints, :] = points
    poses = JointPoses(positions, rotations)
    _set_trunk(poses)
    _set_limbs(poses, SHOULDERS, ELBOWS, WRISTS, NECK, _ARM_REST, bend=-1)
    _set_limbs(poses, HIPS, KNEES, ANKLES, PELVIS, _LEG_REST, bend=1)
    rotations[..., WRISTS, :, :] = rotations[..., ELBOWS, :, :]
    _set_feet(poses, toes)
    _set_head(poses, ears, nose[..., 0, :])
    return poses


def _set_trunk(poses: JointPoses) -> None:
    positions, rotations = poses
    hips, shoulders = positions[..., HIPS, :], positions[..., SHOULDERS, :]
    pelvis, neck = hips.mean(dim=-2), shoulders.mean(dim=-2)
    trunk = neck - pelvis
    low, high = girdle_rotation(hips, trunk), girdle_rotation(shoulders, trunk)
    positions[..., PELVIS, :], rotations[..., PELVIS, :, :] = pelvis, low
    positions[..., NECK, :], rotations[..., NECK, :, :] = neck, high
    rotations[..., COLLARS, :, :] = high[..., None, :, :]
    positions[..., COLLARS, :] = torch.lerp(neck[..., None, :], shoulders, _COLLAR_FRACTION)
    for joint, fraction in _SPINE_FRACTIONS.items():
        positions[..., joint, :] = pelvis + fraction * trunk
        rotations[..., joint, :, :] = rotation_from_axes(
            trunk, torch.lerp(low[..., 1], high[..., 1], fraction)
        )


def _set_limbs(
    poses: JointPoses, top: slice, middle: slice, end: slice, parent: int, rest: tuple, bend: int
) -> None:
    """Set the rotations of both arms or both legs. `bend` is the sign of the hinge's flexion."""
    positions, rotations = poses
    upper = unit(positions[..., middle, :] - positions[..., top, :])
    lower = unit(positions[..., end, :] - positions[..., middle, :])
    base = rotations[..., parent, None, :, :]
    resting, left = rotate(base, positions.new_tensor(rest)), base[..., 1]
    # The parent's y axis after the swing (shortest rotation) from the rest direction to the bone.
    half = unit(resting + upper)
    swung = left - 2 * dot(half, left) * half + 2 * dot(resting, left) * upper
    hinge = bend * cross(upper, lower) + _STRAIGHT * swung
    rotations[..., top, :, :] = rotation_from_axes(-upper, hinge)
    rotations[..., middle, :, :] = rotation_from_axes(-lower, hinge)


def _set_feet(poses: JointPoses, toes: Tensor) -> None:
    positions, rotations = poses
    ankles, shins = positions[..., ANKLES, :], rotations[..., KNEES, :, :]
    shin_length = length(ankles - positions[..., KNEES, :])
    neutral = ankles + shin_length * rotate(shins, toes.new_tensor(_NEUTRAL_TOE))
    positions[..., FOOT_TIPS, :] = toes = torch.where(toes.isnan(), neutral, toes)
    rotations[..., ANKLES, :, :] = rotation_from_axes(ankles - toes, shins[..., 1])
    rotations[..., FOOT_TIPS, :, :] = rotations[..., ANKLES, :, :]


def _set_head(poses: JointPoses, ears: Tensor, nose: Tensor) -> None:
    positions, rotations = poses
    centre, neck = ears.mean(dim=-2), positions[..., NECK, :]
    absent = (centre + nose).isnan().any(dim=-1, keepdim=True)
    neutral = neck + _NEUTRAL_HEAD * (neck - positions[..., PELVIS, :])
    measured = girdle_rotation(ears, cross(nose - centre, ears[..., 0, :] - ears[..., 1, :]))
    positions[..., HEAD, :] = torch.where(absent, neutral, centre)
    rotations[..., HEAD, :, :] = torch.where(
        absent[..., None], rotations[..., NECK, :, :], measured
    )


def heading(positions: Tensor) -> Tensor:
    """The angle [...] in radians from +X to the direction that the bodies [..., 22, 3] face."""
    pairs = positions[..., HIPS, :] + positions[..., SHOULDERS, :]
    left = pairs[..., 0, :] - pairs[..., 1, :]
    return torch.atan2(-left[..., 0], left[..., 1])
