"""Inverse kinematics of the forearm's twist, the wrist and the fingers, within anatomical limits.

At rest the palms face down and the thumbs point forwards. Every angle is smoothed by normalised
convolution, which bridges short gaps and lets a hand that stays unseen return to rest.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from calib.arrays import median
from mocap.geometry.vectors import (
    axis_angle_rotation,
    dot,
    length,
    orthonormal_frame,
    ramp,
    rotate,
    rotate_inverse,
    shortest_arc,
    unit,
)
from mocap.kinematics.filters import smooth_weighted
from mocap.kinematics.skeleton_model import OUTWARD_SIGN, Joints, Skeleton, SkeletonMotion
from mocap.skeleton import FINGER_JOINTS, FINGERS, both_sides

# What is read of a motion: the fingers, and the hand points of the body's own detector.
HAND_IK_JOINTS = (*FINGER_JOINTS, *both_sides("wrist", "index", "pinky"))
_BONE_OF_FINGER = dict(zip(FINGERS, ("Thumb", "Index", "Middle", "Ring", "Pinky"), strict=True))
_X, _Y, _Z = np.eye(3)

# Limits in degrees, chosen a little wider than the usual ranges of motion. Each joint has its
# least and greatest flexion, and its greatest abduction to either side.
_WRIST_LIMITS = (-80, 90, 40)
_FINGER_LIMITS = ((-35, 100, 30), (-5, 110, 0), (-10, 90, 0))
_THUMB_LIMITS = ((-40, 60, 50), (-20, 70, 25), (-30, 90, 0))
_MAX_TWIST = np.radians(110)  # of the forearm, from the pose of a handshake

# The other constants are chosen too. The left thumb's direction at rest, and the way it bends:
_THUMB_REST, _THUMB_FLEXION = np.array([0.75, -0.3, 0.6]), np.array([0.0, -0.5, -0.85])
# Each pair is the two ends of a linear ramp in a frame's weight.
_IMPLAUSIBLE_TWIST = np.radians([130, 170])
_WRIST_COSINES = np.cos(np.radians([130, 100]))  # of the wrist's bend: impossible, possible
_PALM_LENGTH, _PALM_WIDTH = (0.04, 0.16), (0.02, 0.12)  # of the forearm: collapsed, plausible
_BODY_POINT_WEIGHT = 0.3  # of the body detector's hand points, where the knuckles have 1
# An adult's left hand in forearm lengths, for a finger that is never seen: its base and its bones.
_DEFAULT_FINGERS = {
    "thumb": ((0.1, -0.04, 0.1), (0.15, 0.12, 0.1)),
    "forefinger": ((0.36, 0, 0.11), (0.15, 0.09, 0.08)),
    "middle_finger": ((0.36, 0, 0.03), (0.17, 0.1, 0.08)),
    "ring_finger": ((0.34, 0, -0.05), (0.16, 0.1, 0.08)),
    "pinky_finger": ((0.31, 0, -0.12), (0.12, 0.07, 0.07)),
}


def add_fingers(skeleton: Skeleton, joints: Joints) -> Skeleton:
    """Give both hands three bones for each finger, with the median lengths in `joints`."""
    bones = []
    ends = {name: tip for name, tip in skeleton.end_sites.items() if not name.endswith("Hand")}
    for name, parent, offset in zip(
        skeleton.names, skeleton.parents, skeleton.offsets, strict=True
    ):
        bones.append((name, skeleton.names[parent] if parent >= 0 else "", offset))
        if not name.endswith("Hand"):
            continue
        side = name.removesuffix("Hand").lower()
        palm, forearm = _palm_frame(*_knuckle_axes(joints, side), side), length(offset)
        for finger, (base, sizes) in _DEFAULT_FINGERS.items():
            points = _finger_points(joints, side, finger)
            seen = median(
                rotate_inverse(palm, points[0] - _root(joints, side)), axis=0, empty=np.nan
            )
            offsets = [np.where(np.isnan(seen), forearm * _mirror(np.array(base), side), seen)]
            for start, end, size in zip(points, points[1:], sizes, strict=False):
                measured = median(length(end - start), empty=forearm * size)
                offsets.append(measured * _rest_axes(side, finger)[0])
            chain = [name, *(f"{name}{_BONE_OF_FINGER[finger]}{i}" for i in (1, 2, 3))]
            bones += zip(chain[1:], chain, offsets, strict=False)
            ends[chain[-1]] = offsets[-1]
    return Skeleton.from_bones(bones, ends)


def solve_hand(fitted: SkeletonMotion, joints: Joints, side: str, fps: float) -> None:
    """Set one side's forearm twist, wrist and fingers in place, from HAND_IK_JOINTS."""
    names, hand = fitted.skeleton.names, f"{side.title()}Hand"
    _solve_wrist(fitted, joints, side, fps)
    if hand in fitted.skeleton.end_sites:
        return
    palm = _palm_frame(*_knuckle_axes(joints, side), side)
    for finger, bone in _BONE_OF_FINGER.items():
        parent, axes, points = palm, _rest_axes(side, finger), _finger_points(joints, side, finger)
        for i, limits in enumerate(_THUMB_LIMITS if finger == "thumb" else _FINGER_LIMITS):
            angles = _joint_angles(rotate_inverse(parent, points[i + 1] - points[i]), axes, limits)
            smooth = smooth_weighted(np.nan_to_num(angles), np.isfinite(angles[:, 0]) * 1.0, fps)
            fitted.rotations[:, names.index(f"{hand}{bone}{i + 1}")] = _joint_rotation(smooth, axes)
            parent = parent @ _joint_rotation(np.where(np.isnan(angles), smooth, angles), axes)


def _solve_wrist(fitted: SkeletonMotion, joints: Joints, side: str, fps: float) -> None:
    """Swing-twist decomposition: the forearm takes the palm's twist, and the wrist its swing."""
    hand, out = fitted.skeleton.names.index(f"{side.title()}Hand"), OUTWARD_SIGN[side] * _X
    forearm, size = fitted.skeleton.parents[hand], length(fitted.skeleton.offsets[hand])
    along, across = _knuckle_axes(joints, side)
    index, pinky = joints[f"{side}_index"], joints[f"{side}_pinky"]
    coarse = np.isnan(along + across)[:, :1]
    along = np.where(coarse, (index + pinky) / 2 - joints[f"{side}_wrist"], along)
    across = np.where(coarse, index - pinky, across)
    if np.isnan(along).all():
        return
    world = fitted.world()[1][:, forearm]
    direction, across = unit(rotate_inverse(world, along)), rotate_inverse(world, across)
    weights = np.where(coarse[:, 0], _BODY_POINT_WEIGHT, 1.0)
    weights *= ramp(length(along) / size, *_PALM_LENGTH) * ramp(direction @ out, *_WRIST_COSINES)

    _, y, z = rotate_inverse(shortest_arc(out, direction), across).T
    twist = np.nan_to_num(np.arctan2(-y, z))
    plausible = ramp(np.hypot(y, z) / size, *_PALM_WIDTH) * (
        1 - ramp(abs(twist), *_IMPLAUSIBLE_TWIST)
    )
    twist = smooth_weighted(twist.clip(-_MAX_TWIST, _MAX_TWIST), weights * plausible, fps)
    turn = axis_angle_rotation(_X, twist)
    fitted.rotations[:, forearm] = fitted.rotations[:, forearm] @ turn

    direction = out + smooth_weighted(np.nan_to_num(direction - out), weights, fps)
    axes = _rest_axes(side)
    angles = np.nan_to_num(_joint_angles(rotate_inverse(turn, direction), axes, _WRIST_LIMITS))
    fitted.rotations[:, hand] = shortest_arc(out, rotate(_joint_rotation(angles, axes), out))


def _finger_points(joints: Joints, side: str, finger: str) -> list[np.ndarray]:
    return [joints[f"{side}_{finger}{i}"] for i in range(1, 5)]


def _root(joints: Joints, side: str) -> np.ndarray:
    """The hand's own wrist point [T, 3], or the body's where it has none."""
    own = joints[f"{side}_hand_root"]
    return np.where(np.isnan(own), joints[f"{side}_wrist"], own)


def _knuckle_axes(joints: Joints, side: str) -> tuple[np.ndarray, np.ndarray]:
    """The vectors [T, 3] from the wrist to the knuckles, and across these towards the thumb."""
    index, middle, ring, pinky = (joints[f"{side}_{finger}1"] for finger in FINGERS[1:])
    return (index + middle + ring + pinky) / 4 - _root(joints, side), index - pinky


def _palm_frame(along: np.ndarray, across: np.ndarray, side: str) -> np.ndarray:
    """The hand's rotation [T, 3, 3] from its rest pose."""
    left = OUTWARD_SIGN[side] * along
    return orthonormal_frame(left, np.cross(across, left))


def _mirror(vector: np.ndarray, side: str) -> np.ndarray:
    return vector * [OUTWARD_SIGN[side], 1, 1]


def _rest_axes(side: str, finger: str = "") -> np.ndarray:
    """Rows [3, 3]: a bone's direction at rest, the way in which it bends, and the bend's axis."""
    along, flexion = (_THUMB_REST, _THUMB_FLEXION) if finger == "thumb" else (_X, -_Y)
    return orthonormal_frame(_mirror(along, side), _mirror(flexion, side)).T


def _joint_angles(direction: np.ndarray, axes: np.ndarray, limits: Sequence[int]) -> np.ndarray:
    """Flexion and abduction [T, 2] in radians of a bone along `direction` [T, 3], within limits."""
    along, bent, aside = (dot(unit(direction), axis) for axis in axes)
    low, high, sideways = np.radians(limits)
    middle = (low + high) / 2  # the angle wraps opposite this, so it clips to the nearer limit
    flexion = (np.arctan2(bent, along) - middle + np.pi) % (2 * np.pi) - np.pi + middle
    abduction = np.arcsin(aside.clip(-1, 1))
    return np.column_stack([flexion.clip(low, high), abduction.clip(-sideways, sideways)])


def _joint_rotation(angles: np.ndarray, axes: np.ndarray) -> np.ndarray:
    return axis_angle_rotation(axes[2], angles[:, 0]) @ axis_angle_rotation(-axes[1], angles[:, 1])
