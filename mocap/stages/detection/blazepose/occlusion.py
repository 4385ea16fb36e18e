"""Occlusion between people, from silhouettes drawn around their skeletons.

The landmark network blends two people who share a crop, so neighbours are masked out of it. It is
also confident of joints that it cannot see, so those behind a nearer person are down-weighted.
"""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np

from mocap.skeleton import bones, both_sides
from mocap.stages.detection.blazepose.pose import (
    JOINT_NAMES,
    MAIN_JOINTS,
    ImagePerson,
    ImagePose,
    region_radius,
)
from mocap.stages.detection.interface import CONFIDENCE, UNSEEN, XY

_BONES = np.array(bones(JOINT_NAMES))
_TRUNK = [JOINT_NAMES.index(name) for name in both_sides("shoulder", "hip")]
_HEAD = [JOINT_NAMES.index(name) for name in ("nose", *both_sides("ear"))]
_ANKLES = [JOINT_NAMES.index(name) for name in both_sides("ankle")]

# Tuned (see the package's docstring).
# A neighbour's limbs are masked this many radii wide, to allow for errors in the pose.
_MASK_LIMB_WIDTH = 0.24
_OCCLUDER_LIMB_WIDTH = 0.1  # A real limb is about this many radii wide.
_HEAD_RADIUS = 0.85  # The head's radius is this many limb widths.
_OCCLUDED_WEIGHT = 0.3  # This scales the confidence of a joint behind another person.
_MOSTLY_OCCLUDED = 0.8  # With this share of the main joints occluded, the rest are unreliable too.
_MIN_FOOT_OFFSET = 0.05  # A nearer person's feet are lower in the image by this many radii.
_MIN_NEARER_SIZE = 0.9  # A nearer person's radius is at least this share of the farther one's.

# Tuned on `boxing`. A child in front of an adult is as small, but fits better.
# A false pose is at most this share of the size of the person on whom it lies.
_FRAGMENT_SIZE = 0.6
_FRAGMENT_QUALITY = 0.75

# Occlusion is looked up in a mask of this side in pixels and in radii, which holds the body.
_MAP_SIDE, _MAP_RADII = 128, 3
_MAX_OVERHANG = 4  # Coordinates are clipped at this many mask sides, to fit OpenCV's integers.


def mask_neighbours(
    crop: np.ndarray, to_crop: np.ndarray, target: ImagePerson, others: Sequence[ImagePerson]
) -> None:
    """Fill the others' silhouettes, except where they overlap the target's, with the mean colour.

    `to_crop` is the affine map [2, 3] from the image to the crop, which is changed in place.
    """
    mask = np.zeros(crop.shape[:2], np.uint8)
    for other in others:
        draw_silhouette(mask, to_crop, other, _MASK_LIMB_WIDTH, 1)
    if mask.any():
        draw_silhouette(mask, to_crop, target, _MASK_LIMB_WIDTH, 0)
        crop[mask > 0] = cv2.mean(crop)[:3]


def occluded_joints(body: ImagePerson, others: Sequence[ImagePerson]) -> np.ndarray:
    """bool [J]: the joints that are covered by a person who clearly stands in front."""
    occluders = [other for other in others if _is_in_front(other, body)]
    return _lie_on(body, occluders, _OCCLUDER_LIMB_WIDTH)


def lies_on_others(body: ImagePerson, others: Sequence[ImagePerson]) -> bool:
    """Whether most of a body's known points are on or close to the others' silhouettes."""
    known = np.isfinite(body.points).all(1)
    return bool(_lie_on(body, others, _MASK_LIMB_WIDTH)[known].mean() >= _MOSTLY_OCCLUDED)


def is_spurious(pose: ImagePose, others: Sequence[ImagePerson]) -> bool:
    """Whether a pose is mostly hidden, or is a weak fit of a whole body to another's limb."""
    size = region_radius(pose.region)
    hosts = [other for other in others if size < _FRAGMENT_SIZE * region_radius(other.region)]
    return is_mostly_occluded(pose, others) or (
        pose.quality < _FRAGMENT_QUALITY and lies_on_others(pose, hosts)
    )


def is_mostly_occluded(body: ImagePerson, others: Sequence[ImagePerson]) -> bool:
    return bool(occluded_joints(body, others)[MAIN_JOINTS].mean() >= _MOSTLY_OCCLUDED)


def to_keypoints(poses: Sequence[ImagePose], others: Sequence[ImagePerson] = ()) -> np.ndarray:
    """float32 [P, J, 3] as in View, with less confidence for occluded joints."""
    rows = np.empty((len(poses), len(JOINT_NAMES), 3), np.float32)
    for row, pose in zip(rows, poses, strict=True):
        weight = np.where(occluded_joints(pose, [*poses, *others]), _OCCLUDED_WEIGHT, 1.0)
        row[:, XY], row[:, CONFIDENCE] = pose.points, pose.confidence * weight
        row[row[:, CONFIDENCE] <= 0] = UNSEEN
    return rows


def _lie_on(body: ImagePerson, others: Sequence[ImagePerson], width: float) -> np.ndarray:
    """bool: for each of the body's points, whether it is within one of the others' silhouettes."""
    if not others:
        return np.zeros(len(body.points), bool)
    scale = _MAP_SIDE / _MAP_RADII / region_radius(body.region)
    to_map = np.column_stack([np.eye(2) * scale, _MAP_SIDE / 2 - body.region[0] * scale])
    mask = np.zeros((_MAP_SIDE, _MAP_SIDE), np.uint8)
    for other in others:
        draw_silhouette(mask, to_map, other, width, 1)
    x, y = np.nan_to_num(body.points * scale + to_map[:, 2]).clip(0, _MAP_SIDE - 1).astype(int).T
    return mask[y, x] > 0


def _is_in_front(body: ImagePerson, other: ImagePerson) -> bool:
    """Of two people on one floor, the nearer has the lower feet and is seldom the smaller."""
    size = region_radius(other.region)
    down = (other.region[0] - other.region[1]) / size
    feet = [np.fmax.reduce(b.points[_ANKLES] @ down) for b in (body, other)]
    is_lower = feet[0] - feet[1] > _MIN_FOOT_OFFSET * size
    return bool(is_lower and region_radius(body.region) > _MIN_NEARER_SIZE * size)


def draw_silhouette(
    mask: np.ndarray, to_mask: np.ndarray, body: ImagePerson, width: float, value: int
) -> None:
    """Draw a body with limbs `width` radii wide. `to_mask` is the affine map from the image."""
    known = np.isfinite(body.points).all(1)
    points = np.nan_to_num(body.points @ to_mask[:, :2].T + to_mask[:, 2])
    overhang = _MAX_OVERHANG * len(mask)
    points = points.clip(-overhang, len(mask) + overhang).astype(np.int32)
    size = min(region_radius(body.region) * float(np.hypot(*to_mask[0, :2])), overhang)
    limbs = list(points[_BONES[known[_BONES].all(1)]])
    cv2.polylines(mask, limbs, False, (value,), max(1, round(width * size)))
    if known[_TRUNK].all():
        cv2.fillConvexPoly(mask, cv2.convexHull(points[_TRUNK]), (value,))
    if known[_HEAD].any():
        centre = points[_HEAD][known[_HEAD]].mean(0).astype(int).tolist()
        cv2.circle(mask, centre, round(_HEAD_RADIUS * width * size), (value,), cv2.FILLED)
