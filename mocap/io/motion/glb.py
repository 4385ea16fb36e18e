"""Writers of our own figures as binary glTF: everybody in one GLB, or one person as VRMA."""

from __future__ import annotations

from collections.abc import Sequence
from typing import BinaryIO

import numpy as np
from scipy.spatial.transform import Rotation

from mocap.io.motion.character import NO_PARENT, Armature, Character, Clip, Figure
from mocap.io.motion.gltf import GltfWriter, Json
from mocap.io.motion.trajectories import SOFTWARE
from mocap.io.motion.vrm import animation_extension

_ARRAY_BUFFER, _ELEMENT_ARRAY_BUFFER = 34962, 34963
_SRGB_GAMMA = 2.2  # glTF's colours are linear


def write_glb(figures: Sequence[Figure], file: BinaryIO) -> None:
    """Write each person as a skinned mesh, all in one animation."""
    writer = _new_file()
    end = max(figure.clip.start + len(figure.clip) for figure in figures)
    for figure in figures:
        top = _add_armature(writer, figure.character.armature)
        group = writer.append("nodes", {"name": figure.name, "children": [top]})
        writer.document["scenes"][0]["nodes"] += [group, _add_mesh(writer, figure, top)]
        writer.add_clip(figure.clip, top)
        _add_visibility(writer, top, figure.clip, end)
    writer.write(file)


def write_vrma(character: Character, clip: Clip, file: BinaryIO) -> None:
    """Write a VRM Animation. The character must rest in a T-pose that faces +Z."""
    writer = _new_file()
    writer.document["scenes"][0]["nodes"].append(_add_armature(writer, character.armature))
    extensions = animation_extension(character.bones)
    writer.document.update(extensionsUsed=list(extensions), extensions=extensions)
    writer.add_clip(clip)
    writer.write(file)


def _new_file() -> GltfWriter:
    asset = {"version": "2.0", "generator": SOFTWARE}
    writer = GltfWriter({"asset": asset, "scene": 0, "scenes": [{"nodes": []}], "nodes": []})
    writer.add_animation("Take")
    return writer


def _add_armature(writer: GltfWriter, armature: Armature) -> int:
    """Add the nodes, and return the index of the first, which is the topmost."""
    first = len(writer.document["nodes"])
    quaternions = Rotation.from_matrix(armature.rotations).as_quat()
    for index, name in enumerate(armature.names):
        node: Json = {"name": name, "translation": armature.translations[index].tolist()}
        node["rotation"] = quaternions[index].tolist()
        if children := armature.children(index):
            node["children"] = [first + child for child in children]
        writer.append("nodes", node)
    return first + armature.children(NO_PARENT)[0]


def _add_mesh(writer: GltfWriter, figure: Figure, first_node: int) -> int:
    """Add the skinned mesh, and return its node."""
    mesh, rest = figure.character.mesh, figure.character.armature.rest
    skin = {
        "name": figure.name,
        "joints": list(range(first_node, first_node + len(rest))),
        "inverseBindMatrices": writer.store(np.linalg.inv(rest).mT),  # listed by columns
    }
    colour = (np.divide(figure.colour, 255) ** _SRGB_GAMMA).tolist()
    surface = {"baseColorFactor": [*colour, 1.0], "metallicFactor": 0.0}
    material = {"name": figure.name, "pbrMetallicRoughness": surface}
    primitive = {
        "attributes": {
            "POSITION": writer.store(mesh.vertices, "<f4", _ARRAY_BUFFER),
            "NORMAL": writer.store(mesh.normals, "<f4", _ARRAY_BUFFER),
            "JOINTS_0": writer.store(mesh.nodes, "<u2", _ARRAY_BUFFER),
            "WEIGHTS_0": writer.store(mesh.weights, "<f4", _ARRAY_BUFFER),
        },
        "indices": writer.store(mesh.triangles.ravel(), "<u2", _ELEMENT_ARRAY_BUFFER),
        "material": writer.append("materials", material),
    }
    node = {
        "name": f"{figure.name}_body",
        "mesh": writer.append("meshes", {"name": figure.name, "primitives": [primitive]}),
        "skin": writer.append("skins", skin),
    }
    return writer.append("nodes", node)


def _add_visibility(writer: GltfWriter, node: int, clip: Clip, end: int) -> None:
    """glTF cannot hide a node, so a person who is absent is scaled to zero."""
    is_present = np.pad(clip.is_present, (clip.start, end - clip.start - len(clip)))
    if not is_present.all():
        # A key on both sides of each change keeps it abrupt in tools that always interpolate.
        changes = np.flatnonzero(np.diff(is_present))
        keys = np.unique([0, *changes, *(changes + 1), end - 1])
        scales = np.outer(is_present[keys], np.ones(3))
        writer.add_channel(node, "scale", writer.store(keys / clip.rate), writer.store(scales))
