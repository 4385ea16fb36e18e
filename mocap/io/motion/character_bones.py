"""Finds a character's humanoid bones: by the user's mapping, VRM's map, or common names."""

from __future__ import annotations

import re
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from mocap.errors import MocapError
from mocap.io.joint_names import index_labels, read_mapping, snake_case
from mocap.io.motion.character import FINGERS, HUMANOID, PHALANGES, SIDES, SPINE, Armature
from mocap.io.motion.vrm import VRM_NAMES

_LIMBS = (("UpperArm", "LowerArm", "Hand"), ("UpperLeg", "LowerLeg", "Foot"))
REQUIRED = ("Hips", *(side + part for side in SIDES for limb in _LIMBS for part in limb))
# Spellings in lower case, best first. The bones choose in this order, so that a word with two
# meanings, such as "leg" or "shoulder", goes to the bone that has no better name.
_SIDED_NAMES = {
    "LowerLeg": "lowerleg calf shin knee lowleg leglower leg2 leg",
    "UpperLeg": "upperleg upleg thigh thighbend legupper leg1 leg hip",
    "Foot": "ankle foot",
    "Toes": "toes toebase toe ball toe0 toe1 foot",
    "LowerArm": "lowerarm forearm forearmbend elbow lowarm armlower arm2",
    "UpperArm": "upperarm uparm armupper arm arm1 shldrbend shldr shoulder",
    "Hand": "hand wrist",
    "Shoulder": "clavicle collar shoulder",
}
# Rigify numbers the neck and the head as parts of the spine.
_MIDDLE_NAMES = {"Hips": "hips pelvis hip", "Head": "head spine6", "Neck": "neck neck1 necklower"}
_FINGER_NAMES = {"Middle": ("middle", "mid"), "Little": ("little", "pinky")}
_PREFIX = re.compile(r"^(mixamorig\d*|j_bip(_c)?|valvebiped|[mf]_avg|b|bone|jnt|sk)[_.]", re.I)
_LEADING_ZEROS = re.compile(r"(?<!\d)0+(?=\d)")
_NUMBERED = re.compile(r"_\d+$")
_EXAMPLE = 'with one line for each, such as LeftUpperArm = "arm.L"'
_MAX_LISTED = 100
_MIN_LENGTH = 1e-6


def find_bones(
    armature: Armature,
    ranked: list[int],
    stated: dict[str, int],
    mapping: Path | str | Mapping[str, Any] | None,
    where: Path,
) -> dict[str, int]:
    """Each humanoid bone's node. Of nodes with the same name, the first in `ranked` counts.

    Names are tried only if the file has `stated` no bones. The `mapping` overrides both.
    """
    mapped = _read_bone_mapping(mapping, armature, ranked, where)
    labels = [armature.names[node] for node in ranked]
    # Some converters append each node's number to its name.
    spellings = (labels, [_NUMBERED.sub("", label) for label in labels])
    found = stated or max((_by_name(each, ranked) for each in spellings), key=len)
    bones = {bone: node for bone, node in found.items() if node not in mapped.values()} | mapped
    if not stated:
        bones = _by_hierarchy(armature, bones) | bones
    if missing := [bone for bone in REQUIRED if bone not in bones]:
        unused = [armature.names[node] for node in ranked if node not in bones.values()]
        raise MocapError(
            f"{where} has no bone that is known as {', '.join(missing)}. Name them in a file given "
            f"as `mapping=`, {_EXAMPLE}. Its other nodes: {', '.join(unused[:_MAX_LISTED])}."
        )
    _require_lengths(armature, bones, where)
    return {bone: bones[bone] for bone in HUMANOID if bone in bones}


def _by_name(labels: list[str], nodes: list[int]) -> dict[str, int]:
    bare = (_PREFIX.sub("", label.rpartition(":")[2]) for label in labels)
    indices = index_labels([_LEADING_ZEROS.sub("", label) for label in bare])
    wanted: list[tuple[str | None, str, list[str]]]
    wanted = [(None, bone, words.split()) for bone, words in _MIDDLE_NAMES.items()]
    for side in SIDES:
        wanted += [(side.lower(), side + p, words.split()) for p, words in _SIDED_NAMES.items()]
        wanted += [(side.lower(), side + part, words) for part, words in _finger_names().items()]
    bones: dict[str, int] = {}
    for own_side, bone, words in wanted:
        matches = (nodes[indices[own_side, word]] for word in words if (own_side, word) in indices)
        if free := [node for node in matches if node not in bones.values()]:
            bones[bone] = free[0]
    return bones


def _finger_names() -> dict[str, list[str]]:
    names = {}
    for digit, finger in enumerate(FINGERS):
        words = _FINGER_NAMES.get(finger, (finger.lower(),))
        for number, phalanx in enumerate(PHALANGES, 1):
            numbered = [f"{start}{word}{number}" for start in ("", "hand", "f") for word in words]
            vrm = VRM_NAMES[f"Left{finger}{phalanx}"].removeprefix("left").lower()
            biped = f"finger{digit}{number - 1 or ''}"
            names[finger + phalanx] = [*numbered, vrm, (finger + phalanx).lower(), biped]
    return names


def _by_hierarchy(armature: Armature, bones: dict[str, int]) -> dict[str, int]:
    """The trunk's bones, whose names vary most, from where the limbs and the head attach."""

    def junction(*names: str) -> int | None:
        if not bones.keys() >= set(names):
            return None
        first, *others = (armature.ancestors(bones[name]) for name in names)
        return next((node for node in first if all(node in other for other in others)), None)

    hips = bones.get("Hips", junction("LeftUpperLeg", "RightUpperLeg"))
    chest = junction("LeftUpperArm", "RightUpperArm")
    if hips is None or chest is None:
        return {}
    above_hips = [hips, *armature.ancestors(hips)]
    # Some rigs hang the collar bones from the neck, and others from no bone of the spine.
    top = [chest, *armature.ancestors(chest)]
    if "Head" in bones and chest in above_hips:
        top = armature.ancestors(bones["Head"])
    spine = [node for node in reversed(top) if node not in (*above_hips, *bones.values())]
    found = {"Hips": hips}
    if bones.keys().isdisjoint(SPINE):
        picked = np.linspace(0, len(spine) - 1, min(len(spine), len(SPINE))).round().astype(int)
        found |= {bone: spine[index] for bone, index in zip(SPINE, picked, strict=False)}
    if "Head" in bones:
        taken = {*top, *above_hips, *bones.values()}
        if neck := [node for node in armature.ancestors(bones["Head"]) if node not in taken]:
            found["Neck"] = neck[-1]
    return found


def _read_bone_mapping(
    mapping: Path | str | Mapping[str, Any] | None,
    armature: Armature,
    ranked: list[int],
    where: Path,
) -> dict[str, int]:
    def plain(name: str) -> str:
        return snake_case(name).replace("_", "")

    table = {key: values[0] for key, values in read_mapping(mapping).items()}
    known = {plain(bone): bone for bone in HUMANOID}
    if not all(plain(key) in known for key in table) and set(table) <= set(armature.names):
        table = {value: key for key, value in table.items()}  # written as node = bone
    if any("metacarpal" in plain(key) for key in table):
        known = {plain(name): bone for bone, name in VRM_NAMES.items()}
    bones: dict[str, int] = {}
    for key, name in table.items():
        if plain(key) not in known:
            raise MocapError(
                f"{mapping}: {key!r} is no humanoid bone. The nearest names are "
                f"{', '.join(get_close_matches(key, HUMANOID, cutoff=0))}."
            )
        nodes = [node for node in ranked if armature.names[node] == name]
        nodes += [node for node in ranked if armature.names[node].lower() == name.lower()]
        if not nodes:
            raise MocapError(
                f"{mapping} names the node {name!r}, which {where} does not have. The nearest "
                f"names are {', '.join(get_close_matches(name, armature.names, cutoff=0))}."
            )
        if nodes[0] in bones.values():
            raise MocapError(f"{mapping} names the node {name!r} twice. Give it to one bone.")
        bones[known[plain(key)]] = nodes[0]
    return bones


def _require_lengths(armature: Armature, bones: dict[str, int], where: Path) -> None:
    pairs = [(side + a, side + b) for side in SIDES for *ends, b in _LIMBS for a in ends]
    pairs += [(side + limb[0], side + limb[1]) for side in SIDES for limb in _LIMBS]
    for start, end in (*pairs, ("LeftUpperLeg", "RightUpperLeg")):
        first, second = armature.rest[[bones[start], bones[end]], :3, 3]
        if np.linalg.norm(second - first) < _MIN_LENGTH:
            raise MocapError(
                f"In {where}, {start} and {end} are at the same place. Export the character in "
                f"its rest pose, or name other bones in a file given as `mapping=`, {_EXAMPLE}."
            )
    for bone, node in bones.items():
        if not np.linalg.det(armature.rest[node]):
            raise MocapError(f"In {where}, {bone} has a scale of 0. Export it in its rest pose.")
