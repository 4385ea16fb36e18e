"""Analytic inverse kinematics by swing-twist decomposition: joint positions to rotations.

1. Distance constraints are projected one after another (Gauss-Seidel), which moves the joints
   slightly, to where every bone has its constant length.
2. From the hips outwards, each bone is swung to point at its child.
3. The twist of upper arms and thighs, and the rotation of the head, cannot be observed in every
   frame. They are smoothed over time by normalised convolution. Nothing else uses other frames.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from mocap.geometry.vectors import (
    angle_between,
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
from mocap.kinematics.skeleton_model import (
    BONE_AT_JOINT,
    HEAD_PIVOT_FRACTION,
    OUTWARD_SIGN,
    Joints,
    Skeleton,
    SkeletonMotion,
    joints_by_name,
    measure_skeleton,
    midpoint,
)
from mocap.skeleton import LIMB_BONES, LIMB_JOINTS, SIDES

_X, _Y, _Z = np.eye(3)  # at rest: left, up, forward

# The constants of this module are chosen, not fitted to data.
_CONSTRAINT_ITERATIONS = 12  # more leave less length error, and take longer
_HELD_ITERATIONS = 30  # the error at a held joint has to travel up the whole limb
_NECK_INVERSE_MASS = 4.0  # the other joints' is 1; the neck is not measured, so it moves most
_MID_HIP_INVERSE_MASS = 0.5  # derived: the midpoint of two joints
_MIN_LENGTH = 1e-9  # metres; a shorter bone has no direction

# A direction near the middle of each joint's range of motion, in its parent's axes. The swing
# is singular only opposite it, where the joint cannot reach. An arm's has an outward part too.
_UPPER_ARM_MID_RANGE = 0.5 * (_Z - _Y)  # added to the unit outward direction
_FOREARM_MID_RANGE_OUTWARD = 0.5  # times the outward direction, added to the forward one
_THIGH_MID_RANGE = 0.6 * _Z - _Y
_SHANK_MID_RANGE = -_Z - 0.5 * _Y
_FOOT_MID_RANGE = _Z - 0.8 * _Y

# Each pair is the two ends of a linear ramp in a frame's weight. Stricter ends reject more
# detector noise, and more true motion with it.
_FACE_AREA = (0.002, 0.006)  # m^2, ear to ear times ears to nose: collapsed, plausible
_HEAD_ANGLE_COSINES = np.cos(np.radians([130, 95]))  # from the chest: impossible, possible
_BEND_ANGLES = np.radians([8, 40])  # of an elbow or knee: straight, clearly bent
_TWIST_LIMITS = np.radians([115, 160])  # possible; more likely a hyperextended elbow or knee
_FOOT_TWIST_WEIGHT = 0.15  # of the foot's direction, where a clearly bent knee has 1
_NOSE_PITCH = np.radians(12)  # below the line of sight, as seen from between the ears


def solve_ik(
    positions: np.ndarray,
    joint_names: Sequence[str],
    fps: float,
    skeleton: Skeleton | None = None,
    held: Mapping[str, np.ndarray] | None = None,
) -> SkeletonMotion:
    """Fit a skeleton to consecutive frames [T, J, 3], in metres and any right-handed axes.

    Hips and shoulders must be known. A bone whose end is unknown keeps its rest rotation.
    Without a `skeleton`, the bone lengths are measured from the positions. `held` gives, for
    wrists or ankles, a weight [T] from 0 to 1: at 1 the joint stays, and the limb gives way.
    """
    measured = joints_by_name(positions, joint_names)
    skeleton = skeleton or measure_skeleton(measured)
    joints = measured | _enforce_bone_lengths(measured, skeleton, held or {})
    chain = _KinematicChain(skeleton, joints)
    _solve_spine(chain, joints)
    _solve_head(chain, joints, fps)
    for side in SIDES:
        _solve_arm(chain, joints, side, fps)
        _solve_leg(chain, joints, side, fps)
    rest = np.broadcast_to(np.eye(3), (len(positions), 3, 3))
    rotations = np.stack([chain.local.get(name, rest) for name in skeleton.names], axis=1)
    return SkeletonMotion(skeleton, chain.origins["Hips"], rotations)


class _KinematicChain:
    """The origins and rotations of the bones solved so far. Time is the first axis."""

    def __init__(self, skeleton: Skeleton, joints: Joints) -> None:
        self.skeleton = skeleton
        root = midpoint(joints, "hip")
        across = joints["left_hip"] - joints["right_hip"]
        pelvis = _identity_if_nan(orthonormal_frame(across, joints["neck"] - root))
        self.origins = {"Hips": root}
        self.world = {"Hips": pelvis}
        self.local = {"Hips": pelvis}

    def parent_rotation(self, bone: str) -> np.ndarray:
        return self.world[self._parent(bone)]

    def origin(self, bone: str) -> np.ndarray:
        offset = rotate(self.parent_rotation(bone), self.skeleton.offset(bone))
        return self.origins[self._parent(bone)] + offset

    def set_rotation(self, bone: str, local: np.ndarray) -> None:
        self.origins[bone], self.local[bone] = self.origin(bone), _identity_if_nan(local)
        self.world[bone] = self.parent_rotation(bone) @ self.local[bone]

    def swing(
        self, bone: str, rest: np.ndarray, target: np.ndarray, mid_range: np.ndarray | None = None
    ) -> None:
        """Rotate the bone so that its `rest` direction points at `target`, without twist.

        The rotation goes by way of `mid_range`, and is discontinuous only opposite that.
        """
        mid_range = rest if mid_range is None else mid_range
        direction = rotate_inverse(self.parent_rotation(bone), target - self.origin(bone))
        self.set_rotation(bone, shortest_arc(mid_range, direction) @ shortest_arc(rest, mid_range))

    def twist(self, bone: str, axis: np.ndarray, angle: np.ndarray) -> None:
        self.set_rotation(bone, self.local[bone] @ axis_angle_rotation(axis, angle))

    def _parent(self, bone: str) -> str:
        return self.skeleton.names[self.skeleton.parents[self.skeleton.names.index(bone)]]


def _identity_if_nan(rotations: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(rotations.sum(axis=(-2, -1), keepdims=True)), np.eye(3), rotations)


def _enforce_bone_lengths(
    joints: Joints, skeleton: Skeleton, held: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Move the limb joints and the neck, sharing each bone's length error between its ends."""
    points = {name: joints[name].copy() for name in LIMB_JOINTS}
    points["neck"] = midpoint(joints, "shoulder")
    size = {joint: float(length(skeleton.offset(bone))) for joint, bone in BONE_AT_JOINT.items()}
    constraints = [
        *((start, end, size[end]) for start, end in LIMB_BONES),
        *(("neck", f"{side}_shoulder", size[f"{side}_shoulder"]) for side in SIDES),
        ("left_hip", "right_hip", size["left_hip"] + size["right_hip"]),
    ]
    torso = skeleton.torso_length()
    inverse_masses: dict[str, float | np.ndarray] = dict.fromkeys(LIMB_JOINTS, 1.0)
    inverse_masses["neck"] = _NECK_INVERSE_MASS
    inverse_masses |= {name: 1 - weights[:, None] for name, weights in held.items()}
    for _ in range(_HELD_ITERATIONS if held else _CONSTRAINT_ITERATIONS):
        error = length_error(points["neck"] - midpoint(points, "hip"), torso)
        error /= _NECK_INVERSE_MASS + _MID_HIP_INVERSE_MASS
        points["neck"] -= _NECK_INVERSE_MASS * error
        for side in SIDES:
            points[f"{side}_hip"] += _MID_HIP_INVERSE_MASS * error
        for start, end, rest_length in constraints:
            error = length_error(points[end] - points[start], rest_length)
            error /= inverse_masses[start] + inverse_masses[end]
            points[start] += inverse_masses[start] * error
            points[end] -= inverse_masses[end] * error
    return points


def length_error(bone: np.ndarray, rest_length: float) -> np.ndarray:
    """The part [T, 3] of a bone vector that exceeds its rest length; zero where it is unknown."""
    size = length(bone)[:, None]
    return np.where(
        size > _MIN_LENGTH, bone * (1 - rest_length / np.maximum(size, _MIN_LENGTH)), 0.0
    )


def _solve_spine(chain: _KinematicChain, joints: Joints) -> None:
    """Keep the spine straight, and share the hip-to-shoulder twist among its three joints."""
    chain.swing("Spine", _Y, joints["neck"])
    across = joints["left_shoulder"] - joints["right_shoulder"]
    left, _, forward = unit(rotate_inverse(chain.world["Spine"], across)).T
    twist = np.nan_to_num(np.arctan2(-forward, left))
    # No spine twists past a right angle. Reflecting larger angles keeps bad input continuous.
    third = np.arcsin(np.sin(twist)) / 3
    chain.twist("Spine", _Y, third)
    for bone in ("Spine1", "Spine2"):
        chain.set_rotation(bone, axis_angle_rotation(_Y, third))


def _solve_head(chain: _KinematicChain, joints: Joints, fps: float) -> None:
    """Orient the head by the ears and the nose or, without them, by the top of the head."""
    chest = chain.world["Spine2"]
    head = chest @ _head_rotation(joints, chest, fps)
    skull = chain.skeleton.offset("Head") * (1 / HEAD_PIVOT_FRACTION - 1)
    base = midpoint(joints, "ear") - rotate(head, skull)
    chain.swing("Neck", _Y, np.where(np.isnan(base), joints["head_top"], base))
    local = chain.world["Neck"].swapaxes(-1, -2) @ head
    chain.set_rotation("Head", np.where(np.isnan(base[..., None]), np.eye(3), local))


def _head_rotation(joints: Joints, chest: np.ndarray, fps: float) -> np.ndarray:
    """The rotation [T, 3, 3] relative to the chest. A collapsed or backward face has no weight."""
    across = rotate_inverse(chest, joints["left_ear"] - joints["right_ear"])
    forward = rotate_inverse(chest, joints["nose"] - midpoint(joints, "ear"))
    normal = np.cross(forward, across)
    observed = _identity_if_nan(
        orthonormal_frame(across, normal) @ axis_angle_rotation(_X, -_NOSE_PITCH)
    )
    cosine = (np.trace(observed, axis1=1, axis2=2) - 1) / 2
    weights = ramp(length(normal), *_FACE_AREA) * ramp(cosine, *_HEAD_ANGLE_COSINES)

    def smooth_axis(rest: np.ndarray) -> np.ndarray:
        deviation = observed @ rest - rest  # so that the axis decays to rest where it is unknown
        return rest + smooth_weighted(deviation, weights, fps)

    return _identity_if_nan(orthonormal_frame(smooth_axis(_X), smooth_axis(_Y)))


def _solve_arm(chain: _KinematicChain, joints: Joints, side: str, fps: float) -> None:
    prefix, out = side.title(), OUTWARD_SIGN[side] * _X
    elbow, wrist = joints[f"{side}_elbow"], joints[f"{side}_wrist"]
    chain.swing(f"{prefix}Shoulder", out, joints[f"{side}_shoulder"])
    chain.swing(f"{prefix}Arm", out, elbow, mid_range=out + _UPPER_ARM_MID_RANGE)
    forearm = rotate_inverse(chain.world[f"{prefix}Arm"], wrist - elbow)
    chain.twist(f"{prefix}Arm", out, _limb_twist(out, _Z, forearm, fps))
    chain.swing(f"{prefix}ForeArm", out, wrist, mid_range=_FOREARM_MID_RANGE_OUTWARD * out + _Z)


def _solve_leg(chain: _KinematicChain, joints: Joints, side: str, fps: float) -> None:
    prefix = side.title()
    knee, ankle, toe = (joints[f"{side}_{part}"] for part in ("knee", "ankle", "big_toe"))
    chain.swing(f"{prefix}UpLeg", -_Y, knee, mid_range=_THIGH_MID_RANGE)
    thigh = chain.world[f"{prefix}UpLeg"]
    shank, toe_to_ankle = rotate_inverse(thigh, ankle - knee), rotate_inverse(thigh, ankle - toe)
    twist = _limb_twist(-_Y, -_Z, shank, fps, toe_to_ankle)
    chain.twist(f"{prefix}UpLeg", -_Y, twist)
    chain.swing(f"{prefix}Leg", -_Y, ankle, mid_range=_SHANK_MID_RANGE)
    chain.swing(
        f"{prefix}Foot", chain.skeleton.offset(f"{prefix}ToeBase"), toe, mid_range=_FOOT_MID_RANGE
    )


def _limb_twist(
    axis: np.ndarray,
    flexion: np.ndarray,
    lower: np.ndarray,
    fps: float,
    toe_to_ankle: np.ndarray | None = None,
) -> np.ndarray:
    """The twist [T], in radians, of an upper arm or thigh about its own `axis` [3].

    `flexion` [3] is the direction in which the limb bends at zero twist, and `lower` [T, 3] is
    the forearm or shank. All vectors are in the untwisted upper bone's axes.

    The plane of a bent limb shows the twist. A straight limb has none, so its twist comes from
    nearby frames and, for a leg, from `toe_to_ankle` [T, 3], which points the way the knee bends.
    """
    angle, weight = _observe_twist(axis, flexion, lower)
    if toe_to_ankle is None:
        return smooth_weighted(angle, weight, fps)
    foot_angle, foot_weight = _observe_twist(axis, flexion, toe_to_ankle)
    foot_weight *= _FOOT_TWIST_WEIGHT * (1 - ramp(angle_between(axis, lower), *_BEND_ANGLES))
    total = weight + foot_weight
    mean = (weight * angle + foot_weight * foot_angle) / np.maximum(total, 1e-12)
    return smooth_weighted(mean, total, fps)


def _observe_twist(
    axis: np.ndarray, flexion: np.ndarray, direction: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The angle [T] from `flexion` to `direction` about `axis`, and its weight [T] in [0, 1]."""
    direction = np.nan_to_num(unit(direction))
    along, across = dot(direction, flexion), dot(direction, np.cross(axis, flexion))
    angle = np.arctan2(across, along)
    bend = np.arcsin(np.minimum(np.hypot(along, across), 1.0))
    possible = 1 - ramp(np.abs(angle), *_TWIST_LIMITS)
    return angle, (ramp(bend, *_BEND_ANGLES) * possible) ** 2
