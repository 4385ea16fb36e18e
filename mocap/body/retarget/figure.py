"""Our own characters: a person's proportions, with the bone names and axes of a standard rig."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from mocap.body.retarget.humanoid import FORWARD, LEFT, OUTWARD, UP, Humanoid, split_side
from mocap.body.retarget.mesh import build_mesh
from mocap.geometry.vectors import orthonormal_frame, rotate_inverse, shortest_arc
from mocap.io.motion.character import (
    ARM,
    FINGERS,
    HUMANOID,
    NO_PARENT,
    PHALANGES,
    ROOT,
    Armature,
    Character,
    is_finger,
)

_MIXAMO_NAMES = {
    "Chest": "Spine1",
    "UpperChest": "Spine2",
    "UpperArm": "Arm",
    "LowerArm": "ForeArm",
    "UpperLeg": "UpLeg",
    "LowerLeg": "Leg",
    "Toes": "ToeBase",
    **{
        finger + phalanx: f"Hand{finger.replace('Little', 'Pinky')}{number}"
        for finger in FINGERS
        for number, phalanx in enumerate(PHALANGES, 1)
    },
}
_UNREAL_NAMES = {
    "Hips": "pelvis",
    "Spine": "spine_01",
    "Chest": "spine_02",
    "UpperChest": "spine_03",
    "Neck": "neck_01",
    "Shoulder": "clavicle",
    "UpperLeg": "thigh",
    "LowerLeg": "calf",
    "Toes": "ball",
    **{
        finger + phalanx: f"{finger.replace('Little', 'Pinky').lower()}_0{number}"
        for finger in FINGERS
        for number, phalanx in enumerate(PHALANGES, 1)
    },
}
# A Mixamo clip sets a bone's direction, so its rest pose must be that of Mixamo's characters.
_MIXAMO_FOOT_PITCH = np.radians(37)  # of the line from the ankle to the toes' joint
_MIXAMO_THUMB = np.array([0.77, -0.45, 0.45])  # the left one's direction


def _mixamo_name(bone: str) -> str:
    side, part = split_side(bone)
    return side + _MIXAMO_NAMES.get(part, part)


def _unreal_name(bone: str) -> str:
    side, part = split_side(bone)
    return _UNREAL_NAMES.get(part, part.lower()) + (f"_{side[0].lower()}" if side else "")


def _mixamo_axes(bone: str, along: np.ndarray) -> np.ndarray:
    """Y runs along the bone. Z points down on an arm, up on a foot, and otherwise forward."""
    _, part = split_side(bone)
    z = UP if part in ("Foot", "Toes") else FORWARD
    if part in ARM or is_finger(part):
        z = -UP
    return orthonormal_frame(along, z)[:, [2, 0, 1]]


def _unreal_axes(bone: str, along: np.ndarray) -> np.ndarray:
    """X runs along the bone, and joints bend about Z. The right side's axes are reversed."""
    side, part = split_side(bone)
    x, y = along, -FORWARD
    if part.endswith("Leg") or part == "Foot":
        x = UP
    elif part in ("Toes", "Hand") or (is_finger(part) and not part.startswith("Thumb")):
        y = UP if part == "Toes" else -UP
    return orthonormal_frame(-x, -y) if side == "Right" else orthonormal_frame(x, y)


@dataclass(frozen=True)
class Convention:
    """How a family of rigs names its bones and sets their axes."""

    name: Callable[[str], str]
    # A bone's axes as columns [3, 3], given its direction. None for the world's axes.
    axes: Callable[[str, np.ndarray], np.ndarray] | None = None
    has_root: bool = False


CONVENTIONS = {
    "mixamo": Convention(lambda bone: f"mixamorig:{_mixamo_name(bone)}", _mixamo_axes),
    "unreal": Convention(_unreal_name, _unreal_axes, has_root=True),
}
# BVH cannot turn a bone at rest, so only the names differ.
BVH_CONVENTIONS = {"mixamo": Convention(_mixamo_name), "unreal": Convention(_unreal_name)}
PLAIN = Convention(str)


def build_figure(humanoid: Humanoid, convention: Convention = PLAIN) -> Character:
    """A character of the person's size that stands in a T-pose at the origin."""
    bones, parents = humanoid.rest.bones, humanoid.rest.parents
    starts = dict(zip(bones, humanoid.rest.standing, strict=True))
    tips = {bone: humanoid.tip(bone) for i, bone in enumerate(bones) if i not in parents}
    ends = {bone: starts[bone] + tip for bone, tip in tips.items()}
    if convention.axes is _mixamo_axes:
        _rest_as_mixamo(starts, ends)
    for bone in bones:
        if parent := HUMANOID[bone]:
            ends.setdefault(parent, starts[bone])  # the first child
    for side in OUTWARD:
        ends[f"{side}Hand"] = starts.get(f"{side}MiddleProximal", ends[f"{side}Hand"])
    along = {bone: ends[bone] - starts[bone] for bone in bones} | {"Hips": UP}
    choose_axes = convention.axes or (lambda bone, direction: np.eye(3))
    axes = np.array([choose_axes(bone, along[bone]) for bone in bones])
    leaves = {bones.index(bone): axes[bones.index(bone)].T @ along[bone] for bone in tips}
    positions, mesh = np.array(list(starts.values())), build_mesh(starts, ends, humanoid.rest)
    if convention.has_root:
        bones, parents = (ROOT, *bones), np.array([NO_PARENT, *(parents + 1)])
        axes = np.vstack([[orthonormal_frame(LEFT, -FORWARD)], axes])  # its Z is up
        positions = np.vstack([np.zeros(3), positions])
        leaves = {node + 1: tip for node, tip in leaves.items()}
        mesh = replace(mesh, nodes=np.where(mesh.weights > 0, mesh.nodes + 1, 0))
    armature = _from_world(tuple(map(convention.name, bones)), parents, positions, axes, leaves)
    return Character(armature, {bone: node for node, bone in enumerate(bones)}, mesh)


def _rest_as_mixamo(starts: dict[str, np.ndarray], ends: dict[str, np.ndarray]) -> None:
    """Put the toes' joints on the floor and lower the thumbs, in place."""
    for side, outward in OUTWARD.items():
        x, height, z = starts[f"{side}Foot"]
        starts[f"{side}Toes"] = np.array([x, 0, z + height / np.tan(_MIXAMO_FOOT_PITCH)])
        ends[f"{side}Toes"] = ends[f"{side}Toes"] * [1, 0, 1]
        base, middle, last = (f"{side}Thumb{phalanx}" for phalanx in PHALANGES)
        if base in starts:
            turn = shortest_arc(starts[middle] - starts[base], _MIXAMO_THUMB * [outward[0], 1, 1])
            for points, bone in ((starts, middle), (starts, last), (ends, last)):
                points[bone] = starts[base] + turn @ (points[bone] - starts[base])


def _from_world(
    names: tuple[str, ...],
    parents: np.ndarray,
    positions: np.ndarray,
    axes: np.ndarray,
    tips: Mapping[int, np.ndarray],
) -> Armature:
    """An armature from each node's position [N, 3] and axes [N, 3, 3] in the scene."""
    # A last row stands for the scene, which NO_PARENT then indexes.
    origins = np.vstack([positions, np.zeros(3)])[parents]
    frames = np.vstack([axes, [np.eye(3)]])[parents]
    translations = rotate_inverse(frames, positions - origins)
    return Armature(names, parents, translations, frames.mT @ axes, np.ones_like(origins), {**tips})
