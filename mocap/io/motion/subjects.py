"""Several subjects in one file, told apart by the prefixes of their markers' names."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from mocap.io.joint_names import standard_names
from mocap.io.motion.trajectories import Trajectories
from mocap.skeleton import LIMB_JOINTS

# A prop or a cluster of markers has fewer than a person.
_MIN_LIMB_JOINTS = 4
_MIN_SHARED_MARKERS = 8


def split_subjects(file: Trajectories, path: Path) -> list[Trajectories]:
    """The points of each person in a file."""
    subjects = _find_subjects(file.labels, file.hierarchy)
    if not subjects:
        return [file]
    others = len(file.labels) - sum(map(len, subjects.values()))
    left_out = f" Points that belong to none of them are left out: {others}." if others else ""
    note = f"{path} holds several people, in this order: {', '.join(subjects)}.{left_out}"
    return [
        replace(file.select(list(labels)), labels=tuple(labels.values()), notes=(*file.notes, note))
        for labels in subjects.values()
    ]


def _find_subjects(labels: Sequence[str], hierarchy: bool) -> dict[str, dict[int, str]]:
    """Each subject's labels without the prefix, by their index; empty for fewer than two subjects.

    The prefix is that of A:LKNE or A_LKnee. A subject has limb joints or, with a colon, the same
    markers as another.
    """
    for separator in ":_":
        groups: dict[str, dict[int, str]] = defaultdict(dict)
        for i, label in enumerate(labels):
            prefix, found, rest = (
                label.rpartition(":") if separator == ":" else label.partition("_")
            )
            if found:
                groups[prefix][i] = rest
        uses = Counter(name for group in groups.values() for name in set(group.values()))
        subjects = {}
        for prefix, group in groups.items():
            names = list(group.values())
            joints = set(standard_names(names, hierarchy=hierarchy)).intersection(LIMB_JOINTS)
            shared = sum(uses[name] > 1 for name in names) if separator == ":" else 0
            if len(joints) >= _MIN_LIMB_JOINTS or shared >= _MIN_SHARED_MARKERS:
                subjects[prefix] = group
        if len(subjects) > 1:
            return subjects
    return {}
