"""A character as the target of retargeting, whatever its rest pose, bone axes and proportions.

Each bone is first turned from the character's rest pose into the T-pose, and then as the person's
bone is turned from it. The limbs therefore point where the person's do.
"""

from __future__ import annotations

import numpy as np

from mocap.body.retarget.humanoid import (
    FORWARD,
    UP,
    HumanoidPose,
    TPose,
    nearest_parent,
    points_at,
    split_side,
    t_pose_direction,
)
from mocap.geometry.vectors import (
    axis_angle_rotation,
    length,
    orthonormal_frame,
    rotate,
    rotate_inverse,
    shortest_arc,
)
from mocap.io.motion.character import HUMANOID, NO_PARENT, ROOT, SIDES, SPINE, Character, is_finger

# Fractions of the leg's length, from the hip to the ankle.
_SOLE_THICKNESS = 0.006  # vertices that are this near to the lowest one touch the floor
_MAX_ANKLE_HEIGHT = 0.25
_DEFAULT_ANKLE_HEIGHT, _DEFAULT_HEEL, _DEFAULT_TOE = 0.09, 0.06, 0.23  # where no mesh shows them
_TOE_OFF_PITCH = np.radians(25)  # the toe tip is the vertex that is lowest at this pitch


class Target:
    """Poses a character. Of its humanoid bones, it drives those that the `source` has too."""

    def __init__(self, character: Character, source: TPose) -> None:
        self._character, self._armature = character, character.armature
        self._nodes = _with_upper_chest(character.bones)
        self._at = {bone: self._armature.rest[node, :3, 3] for bone, node in self._nodes.items()}
        bones = tuple(bone for bone in source.bones if bone in self._nodes)
        self.columns = [source.bones.index(bone) for bone in bones]  # of the source's bones
        self._facing = self._find_facing()
        to_t_pose: dict[str, np.ndarray] = {"": self._facing}
        starts = self._at | {"": (self._at["LeftUpperLeg"] + self._at["RightUpperLeg"]) / 2}
        offsets = []
        for bone in bones:
            parent = nearest_parent(bone, bones)
            to_t_pose[bone] = self._straighten(bone, to_t_pose[parent])
            offsets.append(to_t_pose[parent] @ (starts[bone] - starts[parent]))
        soles = [self._sole(side, to_t_pose[f"{side}Foot"]) for side in SIDES]
        self.rest = TPose(bones, np.array(offsets), *np.swapaxes(soles, 0, 1))
        self._to_t_pose = np.array([to_t_pose[bone] for bone in bones])
        self._root = [character.bones[ROOT]] if ROOT in character.bones else []
        driven = [*(self._nodes[bone] for bone in bones), *self._root]
        # For each driven node, the index of the nearest one above it in the file's own hierarchy.
        above = {
            node: next(
                (driven.index(a) for a in self._armature.ancestors(node) if a in driven), NO_PARENT
            )
            for node in driven
        }
        self._driven, self._above = driven, above
        self.turned = sorted(driven)
        # A bone that does not hang from its humanoid parent has to be moved to follow it.
        parents = [*self.rest.parents, NO_PARENT]
        self.moved = [
            node
            for node in self.turned
            if above[node] == NO_PARENT or above[node] != parents[driven.index(node)]
        ]

    def keys(self, pose: HumanoidPose) -> tuple[np.ndarray, np.ndarray]:
        """The rotations [T, R, 3, 3] of `turned` and the translations [T, M, 3] of `moved`."""
        armature, count = self._armature, len(pose.centre)
        positions = self.rest.positions(pose)
        # After the humanoid's bones come the root, if any, and the scene, which is index -1.
        turns = np.tile(np.eye(3), (count, len(self._driven) + 1, 1, 1))
        turns[:, : len(self.columns)] = pose.rotations @ self._to_t_pose
        under_hips = [positions[:, :1] * [1, 0, 1]] if self._root else []
        positions = np.hstack([positions, *under_hips, np.zeros((count, 1, 3))])
        at_rest = np.vstack([armature.rest[self._driven, :3, 3], np.zeros(3)])
        rotations, translations = [], []
        for node in self.turned:
            own, above, parent = self._driven.index(node), self._above[node], armature.parents[node]
            inverse = np.eye(4) if parent == NO_PARENT else np.linalg.inv(armature.rest[parent])
            turn = turns[:, above].mT @ turns[:, own]
            linear = inverse[:3, :3] @ turn @ armature.rest[node, :3, :3]
            rotations.append(linear / armature.scales[node])
            if node in self.moved:
                offset = rotate_inverse(turns[:, above], positions[:, own] - positions[:, above])
                translations.append(
                    rotate(inverse[:3, :3], at_rest[above] + offset) + inverse[:3, 3]
                )
        return np.stack(rotations, axis=1), np.stack(translations, axis=1)

    def _find_facing(self) -> np.ndarray:
        """The rotation [3, 3] that makes the character stand along +Y and face +Z."""
        at = self._at
        rising = at["LeftUpperArm"] + at["RightUpperArm"] - at["LeftFoot"] - at["RightFoot"]
        axis = np.argmax(np.abs(rising))
        up = np.eye(3)[axis] * np.sign(rising[axis])
        across = at["LeftUpperLeg"] - at["RightUpperLeg"]
        return orthonormal_frame(across - (across @ up) * up, up).T

    def _straighten(self, bone: str, inherited: np.ndarray) -> np.ndarray:
        """The rotation [3, 3] from a bone's rest to the T-pose, given that of its parent."""
        (side, part), at = split_side(bone), self._at
        if part == "Foot":  # it stands flat at rest, so it is only turned to point forward
            x, _, z = self._facing @ (at.get(f"{side}Toes", at[bone]) - at[bone])
            return axis_angle_rotation(UP, -np.arctan2(x, z) if z > 0 else 0.0) @ self._facing
        direction, end = t_pose_direction(bone), self._end_of(bone)
        if direction is None or end is None or not length(end - at[bone]) > 1e-6:
            return inherited
        turn = shortest_arc(inherited @ (end - at[bone]), direction) @ inherited
        knuckles = [f"{side}{finger}Proximal" for finger in ("Index", "Little")]
        if part == "Hand" and all(name in at for name in knuckles):
            _, y, z = turn @ (at[knuckles[0]] - at[knuckles[1]])
            turn = axis_angle_rotation(np.abs(direction), np.arctan2(y, z)) @ turn
        return turn

    def _end_of(self, bone: str) -> np.ndarray | None:
        """[3] where a bone ends at rest, if the character shows it."""
        if (end := points_at(bone)) in self._at:
            return self._at[str(end)]
        children = self._armature.children(self._nodes[bone])
        return self._armature.rest[children[0], :3, 3] if is_finger(bone) and children else None

    def _sole(self, side: str, to_t_pose: np.ndarray) -> np.ndarray:
        """[2, 3] from the ankle to the back and the front of the sole, in the T-pose."""
        mesh, ankle = self._character.mesh, self._at[f"{side}Foot"]
        leg = length(self._at[f"{side}UpperLeg"] - ankle)
        own = {self._nodes[side + part] for part in ("Foot", "Toes") if side + part in self._nodes}
        below = [n for n in self._armature.order if own & {n, *self._armature.ancestors(n)}]
        is_foot = (np.isin(mesh.nodes, below) * mesh.weights).sum(axis=1) > 0.5
        _, heights, along = ((mesh.vertices[is_foot] - ankle) @ to_t_pose.T).T
        if len(heights):
            depth, front = -heights.min(), np.argmax(along * np.tan(_TOE_OFF_PITCH) - heights)
            back = min(along[heights < _SOLE_THICKNESS * leg - depth].min(), 0)
            return np.array([[0, -depth, back], [0, heights[front], along[front]]])
        depth = (self._facing @ ankle)[1]
        if not 0 < depth < _MAX_ANKLE_HEIGHT * leg:
            depth = _DEFAULT_ANKLE_HEIGHT * leg
        return np.outer([-_DEFAULT_HEEL, _DEFAULT_TOE], leg * FORWARD) - depth * UP


def _with_upper_chest(bones: dict[str, int]) -> dict[str, int]:
    """The humanoid bones. In a spine of fewer than three, the highest turns with the shoulders."""
    highest = next((bone for bone in reversed(SPINE) if bone in bones), None)
    return {SPINE[-1] if b == highest else b: node for b, node in bones.items() if b in HUMANOID}
