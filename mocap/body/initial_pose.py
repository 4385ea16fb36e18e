"""A first guess of each pose, in closed form from the directions of the segments."""

from __future__ import annotations

import numpy as np

from mocap.body.euler import continuous_angles, euler_angles
from mocap.body.landmarks import Joints
from mocap.body.model import (
    ARM_ANGLES,
    HIP_ANGLES,
    LUMBAR_ANGLES,
    NECK_ANGLES,
    PELVIS_POSITION,
    SUFFIX,
)
from mocap.body.tree import Tree
from mocap.geometry.vectors import angle_between, rotate, rotate_inverse, shortest_arc, unit

_FORWARD, _UP, _RIGHT = np.eye(3)
_ROOT = ("pelvis_rotation", "pelvis_list", "pelvis_tilt")
_STRAIGHT = np.sin(np.radians(20))  # a smaller bend says little about a limb's twist
_BEYOND_EXTENSION = np.radians(-120)  # a hip that seems further back is flexed past 180 degrees
_WIDE_ABDUCTION = np.radians(-60)
_LUMBAR_SHARE = 0.3  # of the flexion between the trunk and the thighs


def segment_axes(up: np.ndarray, forward: np.ndarray) -> np.ndarray:
    """Axes as columns [..., 3, 3]: Y along `up`, and X as near to `forward` as that allows."""
    y = unit(up)
    z = unit(np.cross(forward, y))
    return np.stack([np.cross(y, z), y, z], axis=-1)


def guess_poses(
    tree: Tree, joints: Joints, times: np.ndarray, previous: np.ndarray | None = None
) -> np.ndarray:
    """Poses [T, Q] for joints in ground axes. Gaps are interpolated, and the rest is at rest.

    `previous` [Q] is the pose at or just before the first frame, from which the angles continue.
    """
    poses = np.full((len(times), len(tree.coordinates)), np.nan)

    def set_ball(names: tuple[str, ...], angles: np.ndarray, is_arm: bool = True) -> None:
        columns = tree.columns(names)
        start = None if previous is None else previous[columns]
        poses[:, columns] = continuous_angles(angles, times, start, is_arm)

    pelvis, torso = _pelvis_axes(joints), _torso_axes(joints)
    pelvis = np.where(np.isnan(pelvis), torso, pelvis)
    torso = np.where(np.isnan(torso), pelvis, torso)
    set_ball(_ROOT, euler_angles(pelvis, "YXZ"), is_arm=False)
    poses[:, tree.columns(PELVIS_POSITION)] = _pelvis_origin(tree, joints, pelvis)
    poses[:, tree.columns(LUMBAR_ANGLES)] = euler_angles(pelvis.mT @ torso, "ZXY")
    face = joints["nose"] - joints.middle("ear")
    head = segment_axes(np.cross(joints.across("ear"), face), face)
    poses[:, tree.columns(NECK_ANGLES)] = euler_angles(torso.mT @ head, "ZXY")
    for side, suffix in SUFFIX.items():
        sign = 1 if side == "right" else -1
        hip, knee, ankle = (joints[f"{side}_{part}"] for part in ("hip", "knee", "ankle"))
        toes = joints[f"{side}_big_toe"] - ankle
        knee = np.where(np.isnan(knee), _plausible_knee(tree, hip, ankle, pelvis), knee)
        thigh = _limb_axes(pelvis, hip - knee, knee - ankle, toes)
        names = (*HIP_ANGLES, "knee_angle")
        *ball, hinge = tree.columns(tuple(name + suffix for name in names))
        poses[:, ball] = euler_angles(thigh, "ZXY") * [1, sign, sign]
        poses[poses[:, ball[0]] < _BEYOND_EXTENSION, ball[0]] += 2 * np.pi
        # Near gimbal lock, flexion and rotation are interpolated from before and after.
        poses[np.ix_(poses[:, ball[1]] < _WIDE_ABDUCTION, ball[::2])] = np.nan
        poses[:, hinge] = angle_between(knee - hip, ankle - knee)
        shoulder, elbow, wrist = (joints[f"{side}_{p}"] for p in ("shoulder", "elbow", "wrist"))
        arm = _limb_axes(torso, shoulder - elbow, wrist - elbow, np.full_like(wrist, np.nan))
        shoulder_angles = tuple(name + suffix for name in ARM_ANGLES)
        set_ball(shoulder_angles, euler_angles(arm, "ZXY") * [1, sign, sign])
        bend = angle_between(elbow - shoulder, wrist - elbow)
        poses[:, tree.coordinates.index(f"elbow_flex{suffix}")] = bend
    poses = np.clip(poses, tree.lower, tree.upper)
    if previous is not None:
        poses[0] = np.where(np.isnan(poses[0]), previous, poses[0])
    return _interpolate_gaps(poses, times, tree.rest)


def _axes_from_right(right: np.ndarray, up: np.ndarray) -> np.ndarray:
    forward = np.cross(up, right)
    return segment_axes(np.cross(right, forward), forward)


def _pelvis_axes(joints: Joints) -> np.ndarray:
    """[T, 3, 3] from its markers, or else between the trunk and the thighs, or else upright."""
    right = joints.across("hip")
    back = np.where(np.isnan(joints["sacrum"]), joints.middle("psis"), joints["sacrum"])
    trunk = unit(joints.middle("shoulder") - joints.middle("hip"))
    thighs = unit(joints.middle("hip") - joints.middle("knee"))
    up = np.cross(right, joints.middle("asis") - back)
    for fallback in (trunk + _LUMBAR_SHARE * thighs, trunk, _UP):
        up = np.where(np.isnan(up), fallback, up)
    return _axes_from_right(right, up)


def _torso_axes(joints: Joints) -> np.ndarray:
    trunk = joints.middle("shoulder") - joints.middle("hip")
    up, right = np.where(np.isnan(trunk), _UP, trunk), joints.across("shoulder")
    return segment_axes(up, np.cross(up, right))


def _pelvis_origin(tree: Tree, joints: Joints, pelvis: np.ndarray) -> np.ndarray:
    """[T, 3] from the hips, or else from the shoulders."""
    origins = tree.forward(np.zeros((1, len(tree.coordinates)))).origins[0]
    origin = np.full((len(joints), 3), np.nan)
    for part, segment in (("shoulder", "humerus_r"), ("hip", "femur_r")):
        found = joints.middle(part) - rotate(pelvis, origins[tree.names.index(segment)] * [1, 1, 0])
        origin = np.where(np.isnan(found), origin, found)
    return origin


def _plausible_knee(
    tree: Tree, hip: np.ndarray, ankle: np.ndarray, pelvis: np.ndarray
) -> np.ndarray:
    """[T, 3] where a knee that bends forwards would be, for a leg that has no point on it."""
    bone = abs(tree.segments[tree.names.index("tibia_r")].before[1, 3])
    half = (ankle - hip) / 2
    reach = np.sqrt(np.maximum(bone**2 - (half**2).sum(axis=1, keepdims=True), 0))
    return hip + half + reach * unit(np.cross(pelvis[..., 2], half))


def _limb_axes(
    parent: np.ndarray, up: np.ndarray, forward: np.ndarray, tip: np.ndarray
) -> np.ndarray:
    """[T, 3, 3] of a thigh or an upper arm along `up`, in its parent's axes.

    Its twist follows `forward`, the next segment's direction. Where the limb is straight, it
    follows the direction `tip` of the foot, or else there is none.
    """
    swing = shortest_arc(_UP, rotate_inverse(parent, up))
    to_limb = (parent @ swing).mT
    straight = np.nan_to_num(unit(rotate(to_limb, tip))) + _FORWARD / 2
    hint = np.nan_to_num(unit(rotate(to_limb, forward))) + _STRAIGHT * straight
    return segment_axes(swing @ _UP, rotate(swing, hint))


def _interpolate_gaps(poses: np.ndarray, times: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    is_known = np.isfinite(poses)
    for column in np.flatnonzero(is_known.any(axis=0) & ~is_known.all(axis=0)):
        rows = is_known[:, column]
        poses[:, column] = np.interp(times, times[rows], poses[rows, column])
    return np.where(np.isnan(poses), otherwise, poses)
