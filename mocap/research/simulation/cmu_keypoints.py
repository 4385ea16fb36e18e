"""Detector-style keypoints on a BVH skeleton, as virtual markers at random offsets.

A skeleton has no face or heel points, and detectors put the hips and shoulders elsewhere.
"""

from __future__ import annotations

import numpy as np

from mocap.geometry.vectors import axis_angle_rotation, orthonormal_frame, rotate_inverse, unit
from mocap.io.motion.bvh import Bvh
from mocap.io.motion.import_3d import CMU_UNIT
from mocap.skeleton import BODY_JOINTS, SIDES

_Y_UP_TO_Z_UP = [2, 0, 1]
# The ranges of the left side's offsets, in metres in each bone's rest frame: x to the left, y up,
# z forward. They span different people and different detectors' conventions.
_EAR = ([0.06, -0.005, -0.035], [0.09, 0.09, 0.025])
_NOSE = ([0, -0.03, 0.08], [0, 0.04, 0.125])  # from the midpoint of the ears
_SHOULDER = ([-0.035, -0.03, -0.015], [0.015, 0.025, 0.015])
_HIP = ([-0.015, -0.02, -0.025], [0.03, 0.06, 0.015])
_HEEL = ([-0.01, -0.07, -0.07], [0.01, -0.03, -0.03])
_TOE = ([-0.03, -0.04, 0.02], [0.0, 0.0, 0.07])
_WRIST = (0.04, 0.08)  # along the forearm
_FOOT_PITCH = np.radians(22)  # The line from the ankle to the toe meets the sole at this angle.
# The bones that start at each joint, under the two common naming conventions.
_PARTS = ("shoulder", "elbow", "wrist", "hip", "knee", "ankle", "big_toe")
_JOINT_STYLE = ("Shoulder", "Elbow", "Wrist", "Hip", "Knee", "Ankle", "Toe")
_BONE_STYLE = ("Arm", "ForeArm", "Hand", "UpLeg", "Leg", "Foot", "ToeBase")


def body_points(bvh: Bvh, rng: np.random.Generator) -> np.ndarray:
    """float32 [T, 19, 3] BODY_JOINTS of a CMU clip in metres, Z up. Offsets are drawn once."""
    positions, rotations = bvh.forward()
    positions = positions * CMU_UNIT

    def attach(joint: str, offset: np.ndarray, frame: str | None = None) -> np.ndarray:
        rotation = rotations[:, bvh.names.index(frame or joint)]
        return positions[:, bvh.names.index(joint)] + rotation @ offset

    ear, nose, shoulder, hip, heel, toe = _draw_offsets(rng)
    points = {"nose": attach("Head", nose)}
    for side, outward in zip(SIDES, (1, -1), strict=True):
        prefix, flip = side.title(), np.array([outward, 1, 1])
        splay = _leg_splay(bvh.offsets[bvh.names.index(f"{prefix}Foot")])
        points |= {
            f"{side}_ear": attach("Head", ear * flip),
            f"{side}_shoulder": attach(f"{prefix}Arm", shoulder * flip, "Spine1"),
            f"{side}_elbow": attach(f"{prefix}ForeArm", np.zeros(3)),
            f"{side}_wrist": attach(
                f"{prefix}Hand", np.array([rng.uniform(*_WRIST), 0, 0]) * flip, f"{prefix}ForeArm"
            ),
            f"{side}_hip": attach(f"{prefix}UpLeg", hip * flip, "Hips"),
            f"{side}_knee": attach(f"{prefix}Leg", np.zeros(3)),
            f"{side}_ankle": attach(f"{prefix}Foot", np.zeros(3)),
            f"{side}_heel": attach(f"{prefix}Foot", splay @ (heel * flip)),
            f"{side}_big_toe": attach(f"{prefix}ToeBase", splay @ (toe * flip), f"{prefix}Foot"),
        }
    return _stack(points)


def humanoid_points(bvh: Bvh, metres: float, rng: np.random.Generator) -> np.ndarray:
    """The same for a Y-up skeleton whose bones have any rest axes, in units of `metres`."""
    positions, rotations = bvh.forward()
    positions = positions * metres
    names = _JOINT_STYLE if "LeftElbow" in bvh.names else _BONE_STYLE
    bone = {
        f"{side}_{part}": bvh.names.index(side.title() + name)
        for side in SIDES
        for part, name in zip(_PARTS, names, strict=True)
    }
    points = {name: positions[:, index] for name, index in bone.items()}
    shoulders, hips = (points[f"left_{p}"] - points[f"right_{p}"] for p in ("shoulder", "hip"))
    trunk = np.mean([points[f"{side}_shoulder"] - points[f"{side}_hip"] for side in SIDES], axis=0)
    chest, pelvis = orthonormal_frame(shoulders, trunk), orthonormal_frame(hips, trunk)

    neck, crown = bvh.names.index("Head"), unit(bvh.end_sites["Head"])
    left = rotate_inverse(rotations[:, neck], shoulders).mean(0)
    head = rotations[:, neck] @ orthonormal_frame(left - (left @ crown) * crown, crown)

    ear, nose, shoulder, hip, heel, toe = _draw_offsets(rng)
    points["nose"] = positions[:, neck] + head @ nose
    for side, outward in zip(SIDES, (1, -1), strict=True):
        flip, ankle = np.array([outward, 1, 1]), points[f"{side}_ankle"]
        foot, ahead = rotations[:, bone[f"{side}_ankle"]], bvh.offsets[bone[f"{side}_big_toe"]]
        left = np.cross(rotate_inverse(foot, points[f"{side}_knee"] - ankle).mean(0), ahead)
        foot = foot @ orthonormal_frame(left, np.cross(ahead, left))
        foot = foot @ axis_angle_rotation(np.eye(3)[0], -_FOOT_PITCH)
        points |= {
            f"{side}_ear": positions[:, neck] + head @ (ear * flip),
            f"{side}_shoulder": points[f"{side}_shoulder"] + chest @ (shoulder * flip),
            f"{side}_hip": points[f"{side}_hip"] + pelvis @ (hip * flip),
            f"{side}_heel": ankle + foot @ (heel * flip),
            f"{side}_big_toe": points[f"{side}_big_toe"] + foot @ (toe * flip),
        }
    return _stack(points)


def _draw_offsets(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """The offsets of the left ear, the nose, and the left shoulder, hip, heel and toe."""
    ear = rng.uniform(*_EAR)
    nose = ear * [0, 1, 1] + rng.uniform(*_NOSE)
    return ear, nose, *(rng.uniform(*bounds) for bounds in (_SHOULDER, _HIP, _HEEL, _TOE))


def _stack(points: dict[str, np.ndarray]) -> np.ndarray:
    stacked = np.stack([points[name] for name in BODY_JOINTS], axis=1)
    return np.ascontiguousarray(stacked[..., _Y_UP_TO_Z_UP], np.float32)


def _leg_splay(shin: np.ndarray) -> np.ndarray:
    """[3, 3] from upright axes to those of a leg, which the rest pose spreads sideways."""
    angle = np.arctan2(shin[0], -shin[1])
    cos, sin = np.cos(angle), np.sin(angle)
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
