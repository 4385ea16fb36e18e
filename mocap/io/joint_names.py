"""Joint name mapping: other tools' labels to our names, and ours to Pose2Sim's marker names.

Labels are recognised by tables of common spellings. A user's mapping table overrides those.
"""

from __future__ import annotations

import difflib
import json
import re
import tomllib
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from calib.text import read_text
from mocap.errors import MocapError
from mocap.io.layouts import LAYOUTS
from mocap.io.limits import MAX_RECORD_BYTES, check_limit
from mocap.skeleton import LIMB_JOINTS, SIDES, both_sides

MappingTable = dict[str, list[str]]  # joint name -> the labels of the points whose mean it is
LabelIndex = dict[tuple[str | None, str], int]  # (side, body part) -> the label's index

_EXAMPLE = 'Write one line per joint, such as right_knee = "RKNE" or right_knee = ["RKNE", "RKNM"].'
_SIDE_WORDS = {"l": "left", "left": "left", "r": "right", "right": "right"}
_RIG_PREFIX = re.compile(
    r"^(mixamorig\d*|bip\d+|character\d+|cc_base|def|org|q(?=_))[\s_.-]*", re.I
)
_VENDOR_PREFIX = re.compile("^[pj]_")  # Xsens writes pRightToe and jRightKnee.
_WORD_START = re.compile(r"[\W_]+|(?<=[a-z0-9])(?=[A-Z])")
_HEADER_WORD = re.compile("(joint|marker|(key)?point|landmark|name|label|source|target|from|to)s?")
# A node may be called "Bone.001", so the first two headings must be these words alone.
_BONE_HEADER_WORDS = {"bone", "node", "humanoid", "character", "rig"}

# For each joint its spellings, best first, in lower case and without separators.
_CENTRAL_JOINTS = {
    "nose": "nose",
    "neck": "neck upperneck",
    "mid_hip": "midhip hipcenter hipcentre chip hips hip pelvis",
    "head_top": "headtop headtopend head",
}
_SIDED_JOINTS = {
    "shoulder": "shoulder shldr sjc",
    "elbow": "elbow ejc",
    "wrist": "wrist wjc",
    "hip": "hip hjc",
    "knee": "knee kjc",
    "ankle": "ankle ajc",
    "heel": "heel",
    "big_toe": "bigtoe footindex toe toes",
    "small_toe": "smalltoe",
    "eye": "eye",
    "ear": "ear",
    "thumb": "thumb",
    "index": "index",
    "pinky": "pinky",
}
# Animation rigs name a joint after the bone that starts there. In a marker set the same words
# mean the middle of that bone, so they count only in a hierarchy, or where they name a whole
# limb and nothing is called a knee, an elbow or one of _SKIN_MARKERS.
_BONE_NAMES = {
    "knee": "shin calf lowerleg lowleg shank leg",
    "hip": "upleg upperleg thigh leg",
    "ankle": "ankle foot",
    "big_toe": "toebase ball toe0",
    "elbow": "forearm lowerarm lowarm",
    "shoulder": "upperarm uparm arm",
    "wrist": "wrist hand",
}
_SKIN_MARKERS = "kne lek lfc kneelat elb lee lel elbowlat asi asis"
_LIMBS = (("hip", "knee", "ankle", "big_toe"), ("shoulder", "elbow", "wrist"))
_KNOWN_JOINTS = sorted({*both_sides("metatarsal"), *chain.from_iterable(LAYOUTS.values())})
_MISSPELLING = 0.82  # A name this similar to a known one, by difflib's ratio, is a typing error.
_CENTRAL_MARKERS = {"mid_hip": "Hip", "head_top": "Head", "neck": "Neck", "nose": "Nose"}


def snake_case(label: str) -> str:
    """RBigToe, R.BigToe and r-big-toe all become r_big_toe."""
    label = unicodedata.normalize("NFC", label)
    spaced = re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", label)
    return re.sub(r"[\W_]+", "_", spaced).strip("_").lower()


def spelling(label: str) -> str:
    """A label without its case and separators."""
    return snake_case(label).replace("_", "")


def standard_names(
    labels: Sequence[str], *, hierarchy: bool = False, taken: Iterable[str] = ()
) -> tuple[str, ...]:
    """Give each label a distinct name: ours for a known joint, else the label in snake case.

    `hierarchy` says that the labels are an animation rig's. No label gets a name in `taken`.
    """
    bare = _strip_shared_prefix(_strip_prefixes(labels), hierarchy)
    found = _recognise_joints(bare, hierarchy)
    used = set(taken)
    found = {i: name for i, name in found.items() if name not in used}
    used |= {
        *found.values(),
        *_CENTRAL_JOINTS,
        *(f"{s}_{part}" for s in SIDES for part in _SIDED_JOINTS),
    }
    names = []
    for i, label in enumerate(bare):
        name = found.get(i)
        if name is None:
            name = _make_unique(_fallback_name(label) or f"point_{i + 1}", used)
            used.add(name)
        names.append(name)
    return tuple(names)


def marker_names(joint_names: Sequence[str]) -> list[str]:
    """Pose2Sim's names (RShoulder, LBigToe, Hip, Head); other joints keep theirs."""
    markers = _CENTRAL_MARKERS | {
        f"{side}_{part}": side[0].upper() + part.title().replace("_", "")
        for side in SIDES
        for part in _SIDED_JOINTS
    }
    names: list[str] = []
    for name in joint_names:
        names.append(_make_unique(markers.get(name) or snake_case(name) or "point", set(names)))
    return names


def _strip_prefixes(labels: Sequence[str]) -> list[str]:
    """Drop 'Subject:' and 'mixamorig:'."""
    return [_RIG_PREFIX.sub("", label.rpartition(":")[2].strip()) for label in labels]


def _strip_shared_prefix(labels: list[str], hierarchy: bool) -> list[str]:
    """Drop a prefix that most labels share, such as m_avg_, if more joints are known without."""
    starts = Counter(label[: m.end()] for label in labels for m in _WORD_START.finditer(label[:64]))
    shared = [start for start, count in starts.items() if 2 * count > len(labels) > 1]
    options = [labels, *([label.removeprefix(start) for label in labels] for start in shared)]
    return max(options, key=lambda option: len(_recognise_joints(option, hierarchy)))


def _split_side(label: str) -> list[tuple[str | None, str]]:
    """List every way to split a label into a side (None for no side) and a body part."""
    words = _VENDOR_PREFIX.sub("", snake_case(label)).split("_")
    joined = "".join(words)
    splits: list[tuple[str | None, str]] = [(None, joined)]
    splits += [(s, joined[len(w) :]) for w, s in _SIDE_WORDS.items() if joined.startswith(w)]
    if words[-1] in _SIDE_WORDS:
        splits.append((_SIDE_WORDS[words[-1]], "".join(words[:-1])))
    if len(words) == 3 and words[1] in _SIDE_WORDS:  # as in WaistLFront
        splits.append((_SIDE_WORDS[words[1]], words[0] + words[2]))
    return splits


def index_labels(labels: Sequence[str]) -> LabelIndex:
    """Index the labels by side and body part: R.Knee is ("right", "knee") and (None, "rknee")."""
    indices: LabelIndex = {}
    for i, label in enumerate(_strip_prefixes(labels)):
        for split in _split_side(label):
            indices.setdefault(split, i)
    return indices


def _bone_names(indices: LabelIndex) -> dict[str, str]:
    """The part of _BONE_NAMES that applies to points with no hierarchy."""

    def has(words: str) -> bool:
        return any((side, word) in indices for side in SIDES for word in words.split())

    if has(f"{_SIDED_JOINTS['knee']} {_SIDED_JOINTS['elbow']} {_SKIN_MARKERS}"):
        return {}
    named = {part for part, words in _BONE_NAMES.items() if has(f"{words} {_SIDED_JOINTS[part]}")}
    limbs = [limb for limb in _LIMBS if named.issuperset(limb[:3])]
    return {part: words for part, words in _BONE_NAMES.items() if any(part in b for b in limbs)}


def bone_name_notes(labels: Sequence[str], where: object) -> list[str]:
    """Warn if points with no hierarchy are taken for joints by the names of bones."""
    if not _bone_names(index_labels(labels)):
        return []
    found = _recognise_joints(labels, hierarchy=False)
    roots = [f"{labels[i]} as {n}" for i, n in found.items() if n.endswith(("_hip", "_shoulder"))]
    return [
        f"{where} names its points after bones, as an animation rig does, so each is taken for "
        f"the joint where its bone starts: {', '.join(roots)} and so on. If they are skin "
        "markers, name the joints with `mapping=`."
    ]


def _recognise_joints(labels: Sequence[str], hierarchy: bool) -> dict[int, str]:
    """Our name for each label that is a known joint, by the label's index."""
    indices = index_labels(labels)
    bones = _BONE_NAMES if hierarchy else _bone_names(indices)
    wanted: list[tuple[str | None, str, str]] = [(None, *pair) for pair in _CENTRAL_JOINTS.items()]
    for table in (bones, _SIDED_JOINTS):
        wanted += [(s, f"{s}_{part}", words) for s in SIDES for part, words in table.items()]
    found: dict[int, str] = {}
    for side, name, words in wanted:
        for word in words.split():
            index = indices.get((side, word))
            if index is None or (bones and word == "head"):  # a rig's Head is the skull's base
                continue
            if index not in found and name not in found.values():
                found[index] = name
    return found


def _fallback_name(label: str) -> str:
    """Name an unrecognised label so that it cannot pass for one of our joints."""
    name = snake_case(label)
    for side, part in _split_side(label):
        if side and part == "shoulder":  # a rig's Shoulder is the collar bone
            return f"{side}_collar"
    return "skull_base" if name == "head" else name  # Pose2Sim's marker Head is the top


def _make_unique(name: str, used: set[str]) -> str:
    candidates = (name if n == 1 else f"{name}_{n}" for n in range(1, len(used) + 2))
    return next(candidate for candidate in candidates if candidate not in used)


@dataclass(frozen=True)
class JointMap:
    """How a file's points become joints."""

    names: tuple[str, ...]
    points: tuple[tuple[int, ...], ...]  # for each joint, the points whose mean it is

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """Map points [N, P, 3] to joints [N, J, 3]."""
        joints = block[:, [points[0] for points in self.points]]
        for joint, points in enumerate(self.points):
            if len(points) > 1:
                joints[:, joint] = block[:, list(points)].mean(axis=1)
        return joints


def read_mapping(mapping: Path | str | Mapping[str, Any] | None) -> MappingTable:
    """Read a user's mapping from a TOML, JSON or CSV file, or validate one given as a dict."""
    if mapping is None:
        return {}
    table = mapping if isinstance(mapping, Mapping) else _parse_mapping_file(Path(mapping))
    while isinstance(table, Mapping) and [isinstance(v, Mapping) for v in table.values()] == [True]:
        (table,) = table.values()  # all of it under one heading
    if not isinstance(table, Mapping) or not table:
        raise MocapError(f"{mapping} holds no joint mapping. {_EXAMPLE}")
    lists = {key: v if isinstance(v, list | tuple) else [v] for key, v in table.items()}
    for key, values in lists.items():
        if not values or not all(isinstance(value, str | int) for value in values):
            raise MocapError(f"{mapping}: the entry {key!r} is not a name or names. {_EXAMPLE}")
    return {str(key).strip(): [str(v).strip() for v in values] for key, values in lists.items()}


def map_joints(
    labels: Sequence[str], table: MappingTable, where: object, *, hierarchy: bool = False
) -> JointMap:
    """Name a file's points: by the user's table first, then by the common spellings."""
    if _is_reversed(table, labels):
        table = {values[0]: [key] for key, values in table.items()}
    mapped = {
        _mapped_name(joint): tuple(_find_label(label, labels, where) for label in sources)
        for joint, sources in table.items()
    }
    renamed = {points[0]: joint for joint, points in mapped.items() if len(points) == 1}
    standard = standard_names(labels, hierarchy=hierarchy, taken=mapped)
    joints = {renamed.get(i, name): (i,) for i, name in enumerate(standard)} | mapped
    return JointMap(tuple(joints), tuple(joints.values()))


def missing_joint_notes(names: Sequence[str], where: object) -> list[str]:
    """Warn if any of the twelve limb joints is not among `names`."""
    missing = [name for name in LIMB_JOINTS if name not in names]
    if not missing:
        return []
    if len(missing) < len(LIMB_JOINTS):
        return [
            f"{where} has no {', '.join(missing)}, so the results that need those are left out. "
            "If it has them under other names, give `mapping=`."
        ]
    return [
        f"{where} has no known limb joint: its points may be skin markers or not a person's "
        "joints. They are imported, but the motion model, BVH, GLB and joint angles need the limb "
        "joints. Name those with `mapping=`."
    ]


def _parse_mapping_file(path: Path) -> Any:
    if not path.is_file():
        raise MocapError(f"The joint mapping {path} is not a file. Check its path.")
    check_limit(path, path.stat().st_size, MAX_RECORD_BYTES, "bytes")
    text = re.sub(r"\Asep=.\n", "", read_text(path))  # Excel's hint
    try:
        if text.lstrip().startswith("{"):
            return json.loads(text)
        if "=" in text:
            return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise MocapError(f"{path} cannot be read: {error}. {_EXAMPLE}") from error
    rows = [[cell.strip(' "') for cell in re.split("[,;\t]", line)] for line in text.splitlines()]
    rows = [row for row in rows if any(row) and not row[0].startswith("#")]
    start = next((i for i, row in enumerate(rows) if any(row[1:])), 0)  # after any title
    if rows and _is_header(rows[start]):
        rows = rows[start + 1 :]
    return {row[0]: list(filter(None, row[1:])) for row in rows}


def _is_header(cells: list[str]) -> bool:
    words = snake_case(" ".join(cells)).split("_")
    is_entry = any(map(str.isdigit, cells)) or _recognise_joints(cells, False)
    is_of_bones = set(snake_case(" ".join(cells[:2])).split("_")) <= _BONE_HEADER_WORDS
    return is_of_bones or (any(map(_HEADER_WORD.fullmatch, words)) and not is_entry)


def _is_reversed(table: MappingTable, labels: Sequence[str]) -> bool:
    """Whether the table reads better as `point = joint` than as `joint = point`."""
    if any(len(values) > 1 for values in table.values()):
        return False
    points = {spelling(label.rpartition(":")[2]) for label in labels}

    def score(joints: Iterable[str], sources: Iterable[str]) -> int:
        known = sum(snake_case(joint) in _KNOWN_JOINTS for joint in joints)
        return known + sum(spelling(source.rpartition(":")[2]) in points for source in sources)

    values = [sources[0] for sources in table.values()]
    return score(values, table) > score(table, values)


def _mapped_name(joint: str) -> str:
    """Our name for a mapping's joint. A new one is allowed, unless it looks mistyped."""
    name = snake_case(joint)
    if name in _KNOWN_JOINTS:
        return name
    if recognised := _recognise_joints([joint], hierarchy=False):
        return recognised[0]
    if near := difflib.get_close_matches(name, _KNOWN_JOINTS, 1, _MISSPELLING):
        raise MocapError(
            f"The joint mapping names {joint!r}, which is no known joint. Write {near[0]} if that "
            "is meant, or else give the point a more distinct name."
        )
    return name


def _find_label(label: str, labels: Sequence[str], where: object) -> int:
    if label in labels:
        return labels.index(label)
    bare = [other.rpartition(":")[2] for other in labels]
    for names, form in ((bare, snake_case), (bare, spelling), (labels, spelling)):
        forms = [form(name) for name in names]
        if forms.count(form(label)) == 1:
            return forms.index(form(label))
    raise MocapError(
        f"The joint mapping names {label!r}, which {where} does not have. "
        f"Choose from: {', '.join(labels[:150])}."
    )
