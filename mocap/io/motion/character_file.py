"""A user's rigged character in a GLB or VRM file: reading it, and writing it again with a clip."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from scipy.spatial.transform import Rotation

from mocap.errors import MocapError
from mocap.io.motion.character import NO_PARENT, Armature, Character, Clip, SkinnedMesh
from mocap.io.motion.character_bones import find_bones
from mocap.io.motion.gltf import GltfWriter, Json, parse_glb, read_accessor
from mocap.io.motion.vrm import read_humanoid

_MAX_BYTES, _MAX_NODES = 2**30, 10_000
_TRIANGLES = 4  # a primitive's mode
_REMEDY = "Export it again as GLB or VRM, with its textures inside."


@dataclass(frozen=True, eq=False)
class CharacterFile:
    path: Path
    character: Character
    document: Json
    buffer: bytes

    @property
    def suffix(self) -> str:
        return ".vrm" if self.path.suffix.lower() == ".vrm" else ".glb"

    @property
    def animations(self) -> list[str]:
        """The names of the animations that the file has already."""
        return [animation.get("name", "") for animation in self.document.get("animations", [])]

    @property
    def clip_name(self) -> str:
        names = ("Take" if number == 1 else f"Take {number}" for number in count(1))
        return next(name for name in names if name not in self.animations)

    def write(self, clip: Clip, file: BinaryIO) -> None:
        """Write the file as it was, with the clip after its own animations."""
        writer, armature = GltfWriter(deepcopy(self.document), self.buffer), self.character.armature
        for index in clip.turned:
            node = writer.document["nodes"][index]
            if node.pop("matrix", None):  # glTF forbids a matrix on a node that is animated
                node["translation"] = armature.translations[index].tolist()
                node["rotation"] = (
                    Rotation.from_matrix(armature.rotations[index]).as_quat().tolist()
                )
                node["scale"] = armature.scales[index].tolist()
        writer.add_animation(self.clip_name)
        writer.add_clip(clip)
        writer.write(file)


def read_character(
    path: Path | str, mapping: Path | str | Mapping[str, Any] | None = None
) -> CharacterFile:
    """Read a character, and find its humanoid bones. A `mapping` names some or all of them."""
    path = Path(path)
    if not path.is_file():
        raise MocapError(f"The character {path} is not a file. Check its path.")
    if path.stat().st_size > _MAX_BYTES:
        raise MocapError(f"{path} is over 1 GB, the limit for a character. Check that it is one.")
    try:
        document, buffer = parse_glb(path.read_bytes())
        _require_one_file(document)
        armature = _read_armature(document.get("nodes", []))
        mesh = _read_mesh(document, buffer, armature)
        joints = {joint for skin in document.get("skins", []) for joint in skin["joints"]}
        stated = read_humanoid(document.get("extensions", {}))
        if not {*joints, *stated.values()} <= set(armature.order):
            raise ValueError("it names a bone that does not exist")
    except (ValueError, OSError) as error:
        raise MocapError(f"{path} cannot be read as a character: {error}. {_REMEDY}") from error
    except (LookupError, TypeError, AttributeError, RecursionError) as error:
        raise MocapError(f"{path} is not valid glTF ({error!r}). {_REMEDY}") from error
    # Control bones often share their names with the bones that move the mesh, so those come first.
    weighted = set(mesh.nodes[mesh.weights > 0].tolist())
    ranked = sorted(armature.order, key=lambda node: (node not in joints, node not in weighted))
    bones = find_bones(armature, ranked, stated, mapping, path)
    return CharacterFile(path, Character(armature, bones, mesh), document, buffer)


def _require_one_file(document: Json) -> None:
    for image in document.get("images", []):
        if not image.get("uri", "data:").startswith("data:"):
            raise ValueError(f"it needs the separate file {image['uri']}")
    if any("uri" in buffer for buffer in document.get("buffers", [])):
        raise ValueError("its data is outside its binary chunk")


def _read_armature(nodes: list[Json]) -> Armature:
    if not 0 < len(nodes) <= _MAX_NODES:
        raise ValueError(f"it has {len(nodes):,} nodes, and must have 1 to {_MAX_NODES:,}")
    parents = np.full(len(nodes), NO_PARENT)
    for index, node in enumerate(nodes):
        parents[node.get("children", [])] = index
    names = tuple(str(node.get("name", f"node {index}")) for index, node in enumerate(nodes))
    translations, rotations, scales = map(np.array, zip(*map(_read_transform, nodes), strict=True))
    armature = Armature(names, parents, translations, rotations, scales)
    if len(armature.order) < len(nodes):
        raise ValueError("a node is its own ancestor")
    if not np.isfinite(armature.rest).all():
        raise ValueError("a node's transform is not a number")
    return armature


def _read_transform(node: Json) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A node's translation [3], rotation [3, 3] and scales [3]."""
    if "matrix" in node:
        matrix = np.array(node["matrix"], float).reshape(4, 4).T
        linear = matrix[:3, :3]
        scales = np.copysign(np.linalg.norm(linear, axis=0), np.linalg.det(linear))
        return matrix[:3, 3], linear / scales if scales.all() else np.eye(3), scales
    return (
        np.array(node.get("translation", (0, 0, 0)), float).reshape(3),
        Rotation.from_quat(node.get("rotation", (0, 0, 0, 1))).as_matrix(),
        np.array(node.get("scale", (1, 1, 1)), float).reshape(3),
    )


def _read_mesh(document: Json, buffer: bytes, armature: Armature) -> SkinnedMesh:
    """All the meshes as one, in the rest pose. Compressed ones are left out."""
    parts = list(_read_primitives(document, buffer, armature))
    starts = np.cumsum([0, *(len(part.vertices) for part in parts)])
    triangles = (part.triangles + start for part, start in zip(parts, starts, strict=False))
    return SkinnedMesh(
        np.vstack([np.zeros((0, 3)), *(part.vertices for part in parts)]),
        np.vstack([np.zeros((0, 3), int), *triangles]),
        np.vstack([np.zeros((0, 4), int), *(part.nodes for part in parts)]),
        np.vstack([np.zeros((0, 4)), *(part.weights for part in parts)]),
    )


def _read_primitives(document: Json, buffer: bytes, armature: Armature) -> Iterator[SkinnedMesh]:
    def read(owner: Json, key: str) -> np.ndarray | None:
        return read_accessor(document, buffer, owner[key]) if key in owner else None

    for index, node in enumerate(document["nodes"]):
        skin = document["skins"][node["skin"]] if "skin" in node else {"joints": [index]}
        joints, inverse_bind = np.array(skin["joints"]), read(skin, "inverseBindMatrices")
        posed = armature.rest[joints]
        if inverse_bind is not None:
            posed = posed @ inverse_bind[: len(joints)].reshape(-1, 4, 4).mT
        for primitive in document["meshes"][node["mesh"]]["primitives"] if "mesh" in node else ():
            attributes = primitive["attributes"]
            vertices, indices = read(attributes, "POSITION"), read(primitive, "indices")
            if vertices is None or primitive.get("mode", _TRIANGLES) != _TRIANGLES:
                continue
            slots, weights = read(attributes, "JOINTS_0"), read(attributes, "WEIGHTS_0")
            if slots is None or weights is None or "skin" not in node:
                slots, weights = np.zeros((len(vertices), 4), int), np.eye(4)[[0] * len(vertices)]
            corners = np.arange(len(vertices)) if indices is None else indices.astype(int)
            # A vertex may have more than the four weights that are read.
            weights = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-9)
            bound = SkinnedMesh(vertices, corners.reshape(-1, 3), slots, weights)
            at_rest = bound.deformed(np.eye(4), posed)
            yield SkinnedMesh(at_rest, bound.triangles, joints[slots], weights)
