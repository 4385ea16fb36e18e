"""The body's coordinates under their clinical names, as the CSV and the gait report give them."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from mocap.body.landmarks import STANDING_TILT_DEGREES
from mocap.body.model import PELVIS_POSITION, SUFFIX, without_side
from mocap.data import Shape
from mocap.geometry.vectors import axis_angle_rotation

# For a limb's coordinate, the angle's name and its sign. Any other keeps its name and its sign.
CLINICAL_NAMES = {
    "hip_adduction": ("hip_abduction", -1),
    "knee_angle": ("knee_flexion", 1),
    "ankle_angle": ("ankle_dorsiflexion", 1),
    "subtalar_angle": ("foot_inversion", 1),
    "arm_flex": ("shoulder_flexion", 1),
    "arm_add": ("shoulder_abduction", -1),
    "arm_rot": ("shoulder_rotation", 1),
    "elbow_flex": ("elbow_flexion", 1),
    "pro_sup": ("forearm_pronation", 1),
    "wrist_flex": ("wrist_flexion", 1),
    "wrist_dev": ("wrist_deviation", 1),
}
_SIDE_OF_SUFFIX = {suffix: side for side, suffix in SUFFIX.items()}
_FORWARD, _UP, _RIGHT = np.eye(3)


def joint_angles(coordinates: Mapping[str, np.ndarray], shape: Shape) -> dict[str, np.ndarray]:
    """Each angle [T] in degrees, such as "left_knee_flexion", from `Body.coordinates`."""
    angles = {}
    for coordinate, degrees in coordinates.items():
        kind = without_side(coordinate)
        if kind != coordinate:
            name, sign = CLINICAL_NAMES.get(kind, (kind, 1))
            angles[f"{_SIDE_OF_SUFFIX[coordinate.removeprefix(kind)]}_{name}"] = sign * degrees
        elif coordinate not in PELVIS_POSITION:
            angles[coordinate] = degrees
    # Where the pelvis's spines had markers, tilt counts from their line, as in a gait laboratory.
    tilt_zero = STANDING_TILT_DEGREES if "left_asis" in shape.markers else 0.0
    angles["pelvis_anterior_tilt"] = tilt_zero - coordinates["pelvis_tilt"]
    radians = {name: np.radians(degrees) for name, degrees in coordinates.items()}
    for side, suffix in SUFFIX.items():
        angles[f"{side}_hip_flexion"] = tilt_zero + coordinates[f"hip_flexion{suffix}"]
        cosine = np.cos(radians[f"arm_flex{suffix}"]) * np.cos(radians[f"arm_add{suffix}"])
        angles[f"{side}_shoulder_elevation"] = np.degrees(np.arccos(cosine))
    forward, up, right = _trunk_direction(radians).T
    angles["trunk_flexion"] = np.degrees(np.arctan2(forward, up))
    angles["trunk_side_lean"] = np.degrees(np.arcsin(np.clip(-right, -1, 1)))
    angles["trunk_rotation"] = coordinates["lumbar_rotation"]
    return angles


def _trunk_direction(radians: Mapping[str, np.ndarray]) -> np.ndarray:
    """[T, 3] the trunk's long axis, in level axes that face where the pelvis does."""
    return (
        axis_angle_rotation(_FORWARD, radians["pelvis_list"])
        @ axis_angle_rotation(_RIGHT, radians["pelvis_tilt"] + radians["lumbar_extension"])
        @ axis_angle_rotation(_FORWARD, radians["lumbar_bending"])
        @ _UP
    )
