"""Which coordinates the known points show. The others have no value."""

from __future__ import annotations

import numpy as np

from mocap.body.landmarks import Joints
from mocap.body.model import LUMBAR_ANGLES, NECK_ANGLES, PELVIS_POSITION, SUFFIX
from mocap.body.tree import Tree
from mocap.skeleton import FINGERS, both_sides


def observed_coordinates(tree: Tree, joints: Joints) -> np.ndarray:
    """bool [T, Q]: true where the segments on both sides of a joint are located by points."""
    hips, shoulders = joints.has(*both_sides("hip")), joints.has(*both_sides("shoulder"))
    pelvis_back = joints.has("sacrum") | joints.has(*both_sides("psis"))
    face = sum(joints.has(name).astype(int) for name in ("nose", *both_sides("ear", "eye")))
    shown = {
        **dict.fromkeys((*PELVIS_POSITION, "pelvis_list", "pelvis_rotation"), hips),
        "pelvis_tilt": hips & (shoulders | pelvis_back & joints.has(*both_sides("asis"))),
        **dict.fromkeys(LUMBAR_ANGLES, hips & shoulders),
        **dict.fromkeys(NECK_ANGLES, shoulders & (face >= 3)),
    }
    for side, suffix in SUFFIX.items():
        own = _limb_coordinates(joints, side, hips, shoulders)
        shown |= {name + suffix: frames for name, frames in own.items()}
    never = np.zeros(len(joints), bool)
    return np.column_stack([shown.get(name, never) for name in tree.coordinates])


def _limb_coordinates(
    joints: Joints, side: str, hips: np.ndarray, shoulders: np.ndarray
) -> dict[str, np.ndarray]:
    def has(*parts: str) -> np.ndarray:
        return joints.has(*(f"{side}_{part}" for part in parts))

    palm = has("index", "pinky") | has("forefinger1", "pinky_finger1")
    hand = has("shoulder", "elbow", "wrist") & palm
    shown = {
        **dict.fromkeys(("hip_flexion", "hip_adduction"), hips & has("knee")),
        "hip_rotation": hips & has("knee", "ankle"),
        "knee_angle": has("hip", "knee", "ankle"),
        "ankle_angle": has("knee", "ankle", "big_toe"),
        "subtalar_angle": has("knee", "ankle", "heel", "big_toe"),
        **dict.fromkeys(("girdle_protraction", "girdle_elevation"), hips & shoulders),
        **dict.fromkeys(("arm_flex", "arm_add"), shoulders & has("elbow")),
        "arm_rot": shoulders & has("elbow", "wrist"),
        "elbow_flex": has("shoulder", "elbow", "wrist"),
        **dict.fromkeys(("pro_sup", "wrist_flex", "wrist_dev"), hand),
    }
    for finger in FINGERS:
        for number in (1, 2, 3):
            bone = has(f"{finger}{number}", f"{finger}{number + 1}")
            shown[f"{finger}{number}_flex"] = palm & bone
        shown[f"{finger}1_abd"] = shown[f"{finger}1_flex"]
    return shown
