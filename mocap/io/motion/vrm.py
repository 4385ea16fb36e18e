"""The humanoid maps of VRM 0.x, VRM 1.0 and VRM Animation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mocap.io.motion.character import HUMANOID

# VRM 0.x has Unity's names. VRM 1.0 renamed the thumb's first two bones.
_VERSION_0 = {bone: bone[0].lower() + bone[1:] for bone in HUMANOID}
VRM_NAMES = {
    bone: name.replace("ThumbProximal", "ThumbMetacarpal").replace(
        "ThumbIntermediate", "ThumbProximal"
    )
    for bone, name in _VERSION_0.items()
}


def read_humanoid(extensions: Mapping[str, Any]) -> dict[str, int]:
    """Each humanoid bone's node, from a document's extensions; empty if it is no VRM."""
    if "VRMC_vrm" in extensions:
        listed = extensions["VRMC_vrm"]["humanoid"]["humanBones"]
        names, nodes = VRM_NAMES, {name: entry["node"] for name, entry in listed.items()}
    else:
        listed = extensions.get("VRM", {}).get("humanoid", {}).get("humanBones", [])
        names, nodes = _VERSION_0, {entry["bone"]: entry.get("node", -1) for entry in listed}
    return {bone: nodes[name] for bone, name in names.items() if nodes.get(name, -1) >= 0}


def animation_extension(bones: Mapping[str, int]) -> dict[str, Any]:
    """The extensions of a VRMA file whose humanoid bones are these nodes."""
    listed = {VRM_NAMES[bone]: {"node": node} for bone, node in bones.items()}
    return {"VRMC_vrm_animation": {"specVersion": "1.0", "humanoid": {"humanBones": listed}}}
