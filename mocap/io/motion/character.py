"""Rigged characters and their animation, as animation files hold them.

Axes are glTF's: Y is up, and a character usually faces +Z, with +X to its left. In array shapes, N
counts a file's nodes, and V a mesh's vertices.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mocap.rows import Rows

NO_PARENT = -1
SIDES = ("Left", "Right")
FINGERS = ("Thumb", "Index", "Middle", "Ring", "Little")
PHALANGES = ("Proximal", "Intermediate", "Distal")
SPINE = ("Spine", "Chest", "UpperChest")
ARM = ("Shoulder", "UpperArm", "LowerArm", "Hand")
LEG = ("UpperLeg", "LowerLeg", "Foot", "Toes")
ROOT = "Root"  # a bone on the floor under the hips, which a game engine moves the character by


def _humanoid_parents() -> Iterator[tuple[str, str]]:
    chains = [["", "Hips", *SPINE, "Neck", "Head"]]
    for side in SIDES:
        chains.append(["UpperChest", *(side + part for part in ARM)])
        chains += [[f"{side}Hand", *(side + f + part for part in PHALANGES)] for f in FINGERS]
    chains += [["Hips", *(side + part for part in LEG)] for side in SIDES]
    for chain in chains:
        yield from zip(chain[1:], chain, strict=False)


# Each humanoid bone's parent, in depth-first order. The names are Unity's, which VMC also uses.
HUMANOID = dict(_humanoid_parents())


def is_finger(bone: str) -> bool:
    return bone.endswith(PHALANGES)


@dataclass(frozen=True, eq=False)
class Armature:
    """A hierarchy of nodes, each with its transform from its parent at rest."""

    names: tuple[str, ...]  # [N]
    parents: np.ndarray  # int [N]
    translations: np.ndarray  # [N, 3] metres
    rotations: np.ndarray  # [N, 3, 3]
    scales: np.ndarray  # [N, 3]
    tips: dict[int, np.ndarray] = field(default_factory=dict)  # [3] where a last bone ends

    def children(self, node: int) -> list[int]:
        return np.flatnonzero(self.parents == node).tolist()

    def ancestors(self, node: int) -> list[int]:
        """The nodes above this one, from its parent up."""
        found = []
        while self.parents[node] != NO_PARENT:
            node = int(self.parents[node])
            found.append(node)
        return found

    @cached_property
    def order(self) -> list[int]:
        """The nodes with parents before their children. Nodes in a cycle are left out."""
        order = self.children(NO_PARENT)
        for node in order:
            order += self.children(node)
        return order

    @cached_property
    def rest(self) -> np.ndarray:
        """[N, 4, 4] each node's transform to the scene at rest."""
        return self._to_scene(self.translations[None], self.rotations[None])[0]

    def posed(self, clip: Clip, rows: slice = slice(None)) -> np.ndarray:
        """[T, N, 4, 4] each node's transform to the scene at these keys of a clip."""
        keys = clip.rotations[rows]
        rotations = np.tile(self.rotations, (len(keys), 1, 1, 1))
        translations = np.tile(self.translations, (len(keys), 1, 1))
        rotations[:, clip.turned], translations[:, clip.moved] = keys, clip.translations[rows]
        return self._to_scene(translations, rotations)

    def _to_scene(self, translations: np.ndarray, rotations: np.ndarray) -> np.ndarray:
        transforms = np.tile(np.eye(4), (*translations.shape[:2], 1, 1))
        transforms[..., :3, :3] = rotations * self.scales[:, None]
        transforms[..., :3, 3] = translations
        for node in self.order:
            if self.parents[node] != NO_PARENT:
                transforms[:, node] = transforms[:, self.parents[node]] @ transforms[:, node]
        return transforms


@dataclass(frozen=True, eq=False)
class SkinnedMesh:
    """A triangle mesh in the scene's axes, in the armature's rest pose."""

    vertices: np.ndarray  # [V, 3] metres
    triangles: np.ndarray  # int [M, 3] anticlockwise from outside
    nodes: np.ndarray  # int [V, 4] the nodes that move each vertex
    weights: np.ndarray  # [V, 4]

    @cached_property
    def normals(self) -> np.ndarray:
        """[V, 3] of unit length: the mean of the adjoining faces', weighted by area."""
        a, b, c = self.vertices[self.triangles.T]
        normals = np.zeros_like(self.vertices)
        np.add.at(normals, self.triangles, np.cross(b - a, c - a)[:, None])
        return normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def deformed(self, rest: np.ndarray, posed: np.ndarray) -> np.ndarray:
        """The vertices [V, 3] when the nodes' transforms [N, 4, 4] go from `rest` to `posed`."""
        moves = (posed @ np.linalg.pinv(rest))[:, :3]
        blended = np.einsum("vk,vkij->vij", self.weights, moves[self.nodes])
        return np.einsum("vij,vj->vi", blended[..., :3], self.vertices) + blended[..., 3]


@dataclass(frozen=True, eq=False)
class Character:
    armature: Armature
    bones: dict[str, int]  # the node of each humanoid bone that it has, and perhaps of ROOT
    mesh: SkinnedMesh


@dataclass(frozen=True, eq=False)
class Clip:
    """Keys at a constant rate, for some nodes of an armature. The others stay at rest."""

    rate: float  # keys per second
    start: int  # the first key's number on a timeline that starts at 0
    turned: list[int]  # [R] the nodes that have rotations
    rotations: Rows  # float32 [T, R, 3, 3] relative to the parents
    moved: list[int]  # [M] the nodes that have translations
    translations: Rows  # float32 [T, M, 3] relative to the parents
    is_present: np.ndarray  # bool [T]: false during a long absence of the person

    def __len__(self) -> int:
        return len(self.rotations)

    @property
    def times(self) -> np.ndarray:
        """[T] seconds on the timeline."""
        return (self.start + np.arange(len(self))) / self.rate


@dataclass(frozen=True, eq=False)
class Figure:
    """One person, as a character of our own making in motion. Every node has rotations."""

    name: str
    colour: tuple[int, int, int]  # sRGB from 0 to 255
    character: Character
    clip: Clip
