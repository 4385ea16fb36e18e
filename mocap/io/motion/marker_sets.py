"""Marker sets: which of a file's points are skin markers, joint centres or a program's by-products.

The names are those of Vicon, Qualisys, Motive, Xsens, Helen Hayes, HBM, OpenSim and the CMU
database. Where a name may mean a centre or a skin marker, the distances between the points decide.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mocap.io.joint_names import (
    LabelIndex,
    MappingTable,
    bone_name_notes,
    index_labels,
    spelling,
    standard_names,
)
from mocap.io.motion.joint_centres import (
    JOINTS,
    Columns,
    Landmarks,
    Method,
    are_hip_centres,
    choose_methods,
    estimate_joints,
    starts_thighs,
)
from mocap.io.motion.trajectories import Trajectories
from mocap.rows import RowWriter, blocks, sample_rows
from mocap.skeleton import SIDES

# For each landmark its spellings, best first, in lower case and without side or separators.
_SKIN_MARKERS = {
    "asis": "asis asi ias sias fwt waistfront",
    "psis": "psis psi ips sips bwt waistback",
    "sacrum": "sacr sacrum sacral vsacral vsac s2 waistback",
    "trochanter": "gtro gtr troc trochanter greatertrochanter ftc hip",
    "lateral_knee": "kne lek lfc fle kneelat kneelateral latknee lateralknee kneeout "
    "kneelatepicondyle knee",
    "medial_knee": "knm kni mek mfc fme kneemed kneemedial medknee medialknee mknee mkne kneein "
    "kneemedepicondyle",
    "knee_wand": "thi thigh lthi thighfrontlow",
    "lateral_ankle": "ank lm lmal fal anklelat anklelateral latankle lateralankle ankleout "
    "latmalleolus ankle",
    "medial_ankle": "med ani mm mmal mma tam anklemed anklemedial medankle medialankle mankle mank "
    "anklein medmalleolus",
    "ankle_wand": "tib shank lsha",
    "heel": "heel hee hel calc cal fcc heelback heelfoot",
    "metatarsal": "metatarsal mt2 fm2 smh forefoot2",
    "first_metatarsal": "mt1 fm1 fmh forefoot1 toemed toein forefootin firstmetatarsal",
    "toe": "toe",  # Plug-in Gait's is on a metatarsal head, and others' on the tip.
    "big_toe": "bigtoe toetip dp1",
    "small_toe": "smalltoe mt5 5meta toelat vmh fm5 forefoot5 forefootout toeout fifthmetatarsal",
    "acromion": "sho acr acromion acromium shouldertop tsh sae caj shoulder",
    "lateral_elbow": "elb lee lel hle elbowlat elbowlateral lelbow elbowout armlatepicondyle elbow",
    "medial_elbow": "mee mel iel hme elbowmed elbowmedial melbow elbowin armmedepicondyle",
    "lateral_wrist": "wra iwr lw rsp faradius wristlat wristradius lwrist wristin radialstyloid "
    "wristtop wrist",
    "medial_wrist": "wrb owr mw usp faulna wristmed wristulna mwrist wristout ulnarstyloid",
}
# Centres that a laboratory's software computed. FEP to RAO are ends of Plug-in Gait's bones.
_CENTRES = {
    "hip": "hjc hipjc fep hjcreg",
    "knee": "kjc kneejc feo",
    "ankle": "ajc anklejc tio",
    "shoulder": "sjc shoulderjc hup",
    "elbow": "ejc elbowjc huo",
    "wrist": "wjc wristjc rao",
}
# Both sides of any other spelling show that a file holds skin markers.
_JOINT_WORDS = {*JOINTS, "heel", "bigtoe", "toe", "smalltoe", "thigh", "shank"}
_FACE_JOINTS = {"nose", "left_eye", "right_eye"}

# Programs store these among the points, though they are not places on a body.
_MODEL_OUTPUT = re.compile(
    r".*(angles?|forces?|moments?|powers?|grf)\d*|cent(re|er)ofmass.*|(cop|com)\d*", re.I
)
# Plug-in Gait gives each bone an origin and three axis points, and CGM2 adds construction points.
_CONSTRUCTION_POINT = re.compile(
    r"(HED|PEL|TRX|[LR](CL|FE|FO|HN|HU|RA|TI|TO))[OALP]"
    r"|mid(ASIS|HJC|Top|Bottom|Front|FH|BH)|OT|HC|[LR](VWM|MWP|CVM|HO)|[A-Z]+_[XYZ]"
)
_SAMPLE_FRAMES = 500


def pelvis_markers(names: Sequence[str]) -> dict[str, str]:
    """Find the skin markers on the pelvis among a motion's joint names.

    The keys are those of "left_asis", "right_asis", "left_psis", "right_psis" and "sacrum" that
    the motion has.
    """
    columns = _find_columns(index_labels(names), _SKIN_MARKERS)
    wanted = {f"{side}_{spine}": (side, spine) for spine in ("asis", "psis") for side in SIDES}
    keys = {**wanted, "sacrum": (None, "sacrum")}
    return {title: names[columns[key]] for title, key in keys.items() if key in columns}


def add_joint_centres(file: Trajectories, table: MappingTable, where: object) -> Trajectories:
    """Put each marker set's joints before its skin markers, and drop its computed points.

    The joints and the points that `table` names are left as they are.
    """
    if file.hierarchy:
        return file
    file = replace(file, notes=(*file.notes, *bone_name_notes(file.labels, where)))
    mapped = {_spelling(name) for joint, labels in table.items() for name in (joint, *labels)}
    outputs = [_MODEL_OUTPUT.fullmatch(_spelling(label)) for label in file.labels]
    if any(outputs) and not all(outputs):
        kept = [i for i, n in enumerate(file.labels) if not outputs[i] or _spelling(n) in mapped]
        file = file.select(kept)
    for prefix in reversed(_subject_prefixes(file)):
        file = _add_subject(file, prefix, mapped, where)
    return file


def _spelling(label: str) -> str:
    return spelling(label.rpartition(":")[2])


def _subject_prefixes(file: Trajectories) -> list[str]:
    """The prefix of each marker set among the labels: such as "Ann:" or "Ann_", or else ""."""
    sample = sample_rows(file.positions, _SAMPLE_FRAMES)
    starts = (label[: (label.rfind(":") + 1) or (label.find("_") + 1)] for label in file.labels)
    for prefixes in (filter(None, dict.fromkeys(starts)), [""]):
        found = [p for p in prefixes if _is_marker_set(_own_labels(file.labels, p), sample)]
        if found:
            return found
    return []


def _own_labels(labels: Sequence[str], prefix: str) -> list[str]:
    return [label.removeprefix(prefix) if label.startswith(prefix) else "" for label in labels]


def _is_marker_set(labels: Sequence[str], sample: np.ndarray) -> bool:
    """Whether points have the names of skin markers, or are called hips but cannot be centres."""
    indices = index_labels(labels)
    words = set(" ".join(_SKIN_MARKERS.values()).split()) - _JOINT_WORDS | {"feo"}
    if any(all((side, word) in indices for side in SIDES) for word in words):
        return True
    if ("left", "hip") not in indices or not _FACE_JOINTS.isdisjoint(standard_names(labels)):
        return False  # A pose detector's keypoints are never skin markers.
    return not are_hip_centres(
        Landmarks(sample, _find_columns(indices, _SKIN_MARKERS)), "trochanter"
    )


def _find_columns(
    indices: LabelIndex, spellings: dict[str, str]
) -> dict[tuple[str | None, str], int]:
    """The index of each landmark's best spelling, by side and landmark."""
    return {
        (side, landmark): indices[side, word]
        for landmark, words in spellings.items()
        for side in (*SIDES, None)
        for word in reversed(words.split())
        if (side, word) in indices
    }


def _identify(labels: Sequence[str], sample: np.ndarray) -> Columns:
    """The landmarks among the points that are ever seen.

    LHip, LKnee and their like are all centres, as in our own exports, if the hips can be.
    """
    is_seen = (np.isfinite(sample).all(axis=-1) & sample.any(axis=-1)).any(axis=0)
    indices = index_labels(
        [label if seen else "" for label, seen in zip(labels, is_seen, strict=True)]
    )
    centres = {f"{joint}_centre": words for joint, words in _CENTRES.items()}
    columns = _find_columns(indices, _SKIN_MARKERS | centres | {"hip": "hip"})
    landmarks = Landmarks(sample, columns)
    if all((side, "hip") in columns for side in SIDES) and are_hip_centres(landmarks, "hip"):
        centres = {f"{joint}_centre": f"{joint} {words}" for joint, words in _CENTRES.items()}
        skin = {key: index for key, index in indices.items() if key[1] not in JOINTS}
        return _find_columns(skin, _SKIN_MARKERS) | _find_columns(indices, centres)
    if not starts_thighs(landmarks, "trochanter"):
        return {key: index for key, index in columns.items() if key[1] != "trochanter"}
    return columns


def _add_subject(file: Trajectories, prefix: str, mapped: set[str], where: object) -> Trajectories:
    labels, points = _own_labels(file.labels, prefix), sample_rows(file.positions, _SAMPLE_FRAMES)
    columns = _identify(labels, points)
    sample = Landmarks(points, columns)
    plan, implausible = choose_methods(sample)
    added = [name for name in plan if _spelling(name) not in mapped]
    sources = [_same_point(sample.joints[name], points) for name in added]
    names = standard_names(labels)
    spare = _computed_points(labels)
    spare |= {i for name, i in zip(added, sources, strict=True) if i >= 0 and names[i] == name}
    kept = [i for i, label in enumerate(labels) if i not in spare or _spelling(label) in mapped]
    positions = RowWriter((len(added) + len(kept), 3), np.float32)
    generated = RowWriter(positions.shape[1:2], bool)
    for part in blocks(len(file.frames)):
        block = file.positions[part]
        joints = estimate_joints(Landmarks(block, columns, sample), plan)
        positions.append(np.hstack([*(joints[name][:, None] for name in added), block[:, kept]]))
        if file.generated is not None:
            flags = np.pad(file.generated[part], ((0, 0), (0, 1)))  # The last column is all false.
            generated.append(flags[:, sources + kept])
    # A marker that is named as a joint must not become the joint that could not be found.
    unfound = {f"{side}_{joint}" for side in SIDES for joint in JOINTS} - set(plan)
    misnamed = [i for i in kept if names[i] in unfound and _spelling(labels[i]) not in mapped]
    return replace(
        file,
        labels=(
            *(prefix + name for name in added),
            *(file.labels[i] + (" marker" if i in misnamed else "") for i in kept),
        ),
        positions=positions.finish(),
        generated=None if file.generated is None else generated.finish(),
        notes=(*file.notes, *_describe({n: plan[n][0] for n in added}, implausible, where)),
    )


def _same_point(joint: np.ndarray, points: np.ndarray) -> int:
    """The index among `points` [T, P, 3] of the one that is `joint` [T, 3]; -1 if there is none."""
    seen = np.isfinite(joint).all(axis=-1)
    equal = (points[seen] == joint[seen, None]).all(axis=(0, 2))
    return int(np.argmax(equal)) if equal.any() else -1


def _computed_points(labels: Sequence[str]) -> set[int]:
    """The indices of a program's joint centres and construction points."""
    centres = set(" ".join(_CENTRES.values()).split())
    found = {i for (side, word), i in index_labels(labels).items() if side and word in centres}
    return found | {i for i, label in enumerate(labels) if _CONSTRUCTION_POINT.fullmatch(label)}


def _describe(methods: dict[str, Method], implausible: list[str], where: object) -> list[str]:
    titles = {name: method.title for name, method in methods.items()}
    groups: dict[str, list[str]] = {}
    for name, title in titles.items():
        side, _, part = name.partition("_")
        both = all(titles.get(f"{s}_{part}") == title for s in SIDES)
        if part in JOINTS and (side == "left" or not both):
            groups.setdefault(title, []).append(f"{part}s" if both else f"{side} {part}")
    sources = "".join(f" {', '.join(p).capitalize()}: {title}." for title, p in groups.items())
    notes = [f"{where} holds skin markers.{sources} `mapping=` overrides this."]
    if implausible:
        notes.append(
            f"{where}: {', '.join(implausible)} would give this body impossible proportions, and "
            "are left out. Check the markers' labels, or name the right ones with `mapping=`."
        )
    return notes
