"""The fitted body as a humanoid: the rotations of standard bones, relative to a T-pose.

In the T-pose the person faces +Z, with +X to their left and +Y up. The limbs are straight, the
palms face down and every rotation is the identity. B counts the bones.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mocap.body.landmarks import LANDMARKS
from mocap.body.model import SUFFIX, finger_bone
from mocap.body.person import tree_of
from mocap.data import Shape
from mocap.geometry.vectors import axis_angle_rotation, length, rotate, shortest_arc, unit
from mocap.io.motion.character import FINGERS, HUMANOID, NO_PARENT, PHALANGES, SIDES, is_finger
from mocap.skeleton import ADULT_HEIGHT, ADULT_LEVELS
from mocap.skeleton import FINGERS as BODY_FINGERS

LEFT, UP, FORWARD = np.eye(3)
OUTWARD = {"Left": LEFT, "Right": -LEFT}
_MIDDLE_SEGMENTS = {
    "Hips": "pelvis",
    "Spine": "lumbar",
    "Chest": "abdomen",
    "UpperChest": "chest",
    "Neck": "neck",
    "Head": "head",
}
_SIDED_SEGMENTS = {
    "Shoulder": "girdle",
    "UpperArm": "humerus",
    "LowerArm": "ulna",
    "Hand": "hand",
    "UpperLeg": "femur",
    "LowerLeg": "tibia",
    "Foot": "calcn",
    "Toes": "calcn",
    **{
        finger + phalanx: f"{segment}{number}"
        for finger, segment in zip(FINGERS, BODY_FINGERS, strict=True)
        for number, phalanx in enumerate(PHALANGES, 1)
    },
}
# The bone at which each straight bone points in the T-pose.
_POINTS_AT = {
    "UpperArm": "LowerArm",
    "LowerArm": "Hand",
    "Hand": "MiddleProximal",
    "UpperLeg": "LowerLeg",
    "LowerLeg": "Foot",
    **{finger + PHALANGES[i]: finger + PHALANGES[i + 1] for finger in FINGERS for i in (0, 1)},
}
# Metres, for a person of ADULT_HEIGHT.
_HIPS_ABOVE_THIGHS = 0.07
_ANKLE_HEIGHTS = (0.065, 0.11)  # the plausible range
_TOE_LENGTH, _HAND_LENGTH, _HEEL_LENGTH = 0.06, 0.16, 0.05
_FOREARM_TWIST = 0.5  # the forearm's share of pronation; the rest is at the wrist


def split_side(bone: str) -> tuple[str, str]:
    """The side and the part, as ("Left", "Foot"). A bone of the trunk has the side ""."""
    side = next((side for side in SIDES if bone.startswith(side)), "")
    return side, bone.removeprefix(side)


def points_at(bone: str) -> str | None:
    """The bone at the far end of a limb's or a finger's bone."""
    side, part = split_side(bone)
    return side + _POINTS_AT[part] if part in _POINTS_AT else None


def t_pose_direction(bone: str) -> np.ndarray | None:
    """[3] where a limb's or a finger's bone points. Other bones keep a character's own shape."""
    side, part = split_side(bone)
    if part.startswith("Thumb"):
        return unit(OUTWARD[side] + FORWARD)
    if part.endswith("Leg"):
        return -UP
    return OUTWARD[side] if part in _POINTS_AT or is_finger(part) else None


@dataclass(frozen=True, eq=False)
class HumanoidPose:
    """A humanoid in T frames."""

    centre: np.ndarray  # [T, 3] the point between the hip joints
    rotations: np.ndarray  # [T, B, 3, 3] in the world, from the T-pose


@dataclass(frozen=True, eq=False)
class TPose:
    """The proportions of a humanoid, in metres."""

    bones: tuple[str, ...]  # [B] of HUMANOID, in its order
    offsets: np.ndarray  # [B, 3] from the parent; for Hips, from the point between the hip joints
    heels: np.ndarray  # [2, 3] from the left and the right ankle to the back of the sole
    toe_tips: np.ndarray  # [2, 3] from each ankle to the front of the sole

    @cached_property
    def parents(self) -> np.ndarray:
        """int [B]."""
        above = (nearest_parent(bone, self.bones) for bone in self.bones)
        return np.array([self.bones.index(name) if name else NO_PARENT for name in above])

    @cached_property
    def standing(self) -> np.ndarray:
        """[B, 3] the bones' positions when the soles are at height 0."""
        identity = np.tile(np.eye(3), (1, len(self.bones), 1, 1))
        (positions,) = self.positions(HumanoidPose(np.zeros((1, 3)), identity))
        soles = positions[self.pair("Foot")] + self.heels
        return positions - soles[:, 1].mean() * UP

    @property
    def hip_height(self) -> float:
        return float(self.standing[self.pair("UpperLeg"), 1].mean())

    def pair(self, part: str) -> list[int]:
        """The indices of the left and the right bone."""
        return [self.bones.index(side + part) for side in SIDES]

    def positions(self, pose: HumanoidPose) -> np.ndarray:
        """[T, B, 3] where each bone starts."""
        positions = rotate(pose.rotations[:, np.maximum(self.parents, 0)], self.offsets)
        positions[:, 0] += pose.centre
        for bone, parent in enumerate(self.parents[1:], 1):
            positions[:, bone] += positions[:, parent]
        return positions

    def local_rotations(self, pose: HumanoidPose) -> np.ndarray:
        """[T, B, 3, 3] relative to the parents. That of Hips is relative to the world."""
        local = pose.rotations.copy()
        local[:, 1:] = pose.rotations[:, self.parents[1:]].mT @ local[:, 1:]
        return local


def nearest_parent(bone: str, present: tuple[str, ...]) -> str:
    """The first bone above this one that a humanoid has; "" for Hips."""
    parent = HUMANOID[bone]
    return parent if not parent or parent in present else nearest_parent(parent, present)


class Humanoid:
    """One person's body as a humanoid. It has fingers if they are wanted and the body has them.

    Example:
        >>> humanoid = Humanoid(track.shape)
        >>> pose = humanoid.pose(track.pose[:10])
        >>> hips, rotations = humanoid.rest.positions(pose)[:, 0], pose.rotations
    """

    def __init__(self, shape: Shape, fingers: bool = True) -> None:
        self._tree, self._shape, self._size = tree_of(shape), shape, shape.height / ADULT_HEIGHT
        fingers = fingers and "thumb1_r" in self._tree.names
        bones = tuple(bone for bone in HUMANOID if fingers or not is_finger(bone))
        self._segments = [self._tree.names.index(_segment(bone)) for bone in bones]
        # In the zero pose every segment has the ground's axes.
        zero = self._tree.forward(np.zeros((1, len(self._tree.coordinates))))
        self._origins = dict(zip(self._tree.names, zero.origins[0], strict=True))
        axes = dict(self._segment_axes(bones))
        self._axes = np.array(list(axes.values()))
        offsets = np.array([self._offset(bone, axes) for bone in bones])
        heels, toe_tips = np.array([self._sole(side) for side in SIDES]).swapaxes(0, 1)
        self.rest = TPose(bones, offsets, heels, toe_tips)
        self._pronations, self._toe_bends = (
            self._tree.columns(tuple(name + suffix for suffix in SUFFIX.values()))
            for name in ("pro_sup", "mtp_angle")
        )

    def pose(self, poses: np.ndarray) -> HumanoidPose:
        """Convert the body's poses [T, Q]. The result is in ground axes."""
        posed, pair = self._tree.forward(poses), self.rest.pair
        rotations = posed.rotations[:, self._segments] @ self._axes
        origins = posed.origins[:, self._segments]
        hips, knees = origins[:, pair("UpperLeg")], origins[:, pair("LowerLeg")]
        # The body's knee glides as it bends, so the thighs are aimed at it.
        thighs = rotations[:, pair("UpperLeg")]
        rotations[:, pair("UpperLeg")] = shortest_arc(-thighs[..., 1], knees - hips) @ thighs
        twist = _FOREARM_TWIST * (posed.poses[:, self._pronations] - np.pi / 2)
        rotations[:, pair("LowerArm")] @= axis_angle_rotation(LEFT, twist)
        rotations[:, pair("Toes")] @= axis_angle_rotation(LEFT, posed.poses[:, self._toe_bends])
        return HumanoidPose(hips.mean(axis=1), rotations)

    def tip(self, bone: str) -> np.ndarray:
        """[3] from a bone that has no child to its far end, in the T-pose."""
        side, part = split_side(bone)
        if bone == "Head":
            return UP * LANDMARKS["head_top"].offset[1] * self._size
        if part == "Toes":
            return FORWARD * _TOE_LENGTH * self._size
        size = length(self._along(bone)) if is_finger(bone) else _HAND_LENGTH * self._size
        return np.asarray(t_pose_direction(side + part)) * size

    def _joint(self, bone: str) -> np.ndarray:
        """[3] where a bone starts in the body's zero pose."""
        side, part = split_side(bone)
        if bone == "Hips":
            return self._hip_centre() + UP * _HIPS_ABOVE_THIGHS * self._size
        if part not in ("Foot", "Toes"):
            return self._origins[_segment(bone)]
        ankle, toes = (self._origins[name + SUFFIX[side.lower()]] for name in ("talus", "toes"))
        drop = self._ankle_height() - ADULT_LEVELS["big_toe"] * self._size
        return ankle if part == "Foot" else ankle + np.array([toes[0] - ankle[0], -drop, 0])

    def _hip_centre(self) -> np.ndarray:
        return (self._origins["femur_l"] + self._origins["femur_r"]) / 2

    def _ankle_height(self) -> float:
        """Metres above the sole, which lies below the foot's points as the floor does."""
        heights = [
            self._origins[f"talus{suffix}"][1]
            - (self._origins[segment] + offset)[1]
            + ADULT_LEVELS[part] * self._size
            for side, suffix in SUFFIX.items()
            for part in ("heel", "big_toe")
            if f"{side}_{part}" in self._shape.markers
            for segment, offset in [self._shape.markers[f"{side}_{part}"]]
        ]
        height = np.mean(heights) / self._size if heights else ADULT_LEVELS["ankle"]
        return float(np.clip(height, *_ANKLE_HEIGHTS) * self._size)

    def _sole(self, side: str) -> tuple[np.ndarray, np.ndarray]:
        ball = (self._joint(f"{side}Toes") - self._joint(f"{side}Foot"))[0]
        below = -self._ankle_height() * UP
        heel, toe = _HEEL_LENGTH * self._size, _TOE_LENGTH * self._size
        return below - heel * FORWARD, below + (ball + toe) * FORWARD

    def _along(self, bone: str) -> np.ndarray:
        """[3] from the start of a limb's or a finger's bone to its end, in its segment's axes."""
        side, part = split_side(bone)
        end, segment = points_at(bone), _segment(bone)
        if end and _segment(end) in self._origins:
            return self._joint(end) - self._joint(bone)
        if part == "Hand":
            return -UP
        right = finger_bone(segment[:-3], 3) * self._shape.scales[segment]
        return right * [1, 1, 1 if side == "Right" else -1]

    def _segment_axes(self, bones: tuple[str, ...]) -> Iterator[tuple[str, np.ndarray]]:
        """For each bone, the rotation [3, 3] from the T-pose's axes to its segment's."""
        upright = axis_angle_rotation(UP, np.pi / 2)
        for bone in bones:
            side, part = split_side(bone)
            axes = upright
            if part.endswith(("Arm", "Hand")) or is_finger(part):
                axes = axes @ shortest_arc(OUTWARD[side], -UP)
            if part == "Hand" or is_finger(part):
                axes = axes @ axis_angle_rotation(LEFT, -np.pi / 2)  # the palm faces forward
            if (direction := t_pose_direction(bone)) is not None:
                axes = shortest_arc(axes @ direction, self._along(bone)) @ axes
            yield bone, axes

    def _offset(self, bone: str, axes: dict[str, np.ndarray]) -> np.ndarray:
        parent = HUMANOID[bone]
        start = self._joint(parent) if parent else self._hip_centre()
        return axes[parent or bone].T @ (self._joint(bone) - start)


def _segment(bone: str) -> str:
    side, part = split_side(bone)
    return _SIDED_SEGMENTS[part] + SUFFIX[side.lower()] if side else _MIDDLE_SEGMENTS[bone]
