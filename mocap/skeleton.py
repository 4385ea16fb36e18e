"""The human skeleton: joint names, bones, left-right symmetry and typical proportions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

SIDES = ("left", "right")


def both_sides(*parts: str) -> tuple[str, ...]:
    """Return (left_a, right_a, left_b, right_b, ...) for the parts a, b, ..."""
    return tuple(f"{side}_{part}" for part in parts for side in SIDES)


LIMB_JOINTS = both_sides("shoulder", "elbow", "wrist", "hip", "knee", "ankle")
FOOT_PARTS = ("ankle", "heel", "big_toe")
# The joints that the motion model knows, and that the simulator moves.
BODY_JOINTS = ("nose", *both_sides("ear"), *LIMB_JOINTS, *both_sides("heel", "big_toe"))
# The 21 points of each hand, in the order of MediaPipe and COCO-WholeBody. A finger's points are
# numbered from its base to its tip.
FINGERS = ("thumb", "forefinger", "middle_finger", "ring_finger", "pinky_finger")
HAND_PARTS = ("hand_root", *(f"{finger}{i}" for finger in FINGERS for i in range(1, 5)))
FINGER_JOINTS = tuple(f"{side}_{part}" for side in SIDES for part in HAND_PARTS)

# Metres between the keypoints of an adult of ADULT_HEIGHT. The five long segments
# suit detectors' keypoints, and sum to the same share of the height as Drillis and Contini's.
ADULT_HEIGHT = 1.70
ADULT_LENGTHS = {
    "trunk": 0.52,
    "thigh": 0.42,
    "shank": 0.41,
    "upper_arm": 0.29,
    "forearm": 0.25,
    "half_shoulders": 0.18,
    "half_hips": 0.10,
    "neck": 0.19,  # from the mid-shoulder to the mid-ear
    "crown": 0.12,  # from the mid-ear to the top of the head
    "foot": 0.165,  # from the ankle to the big toe
}
# Metres above the floor, of the same adult standing.
ADULT_LEVELS = {"ear": 1.584, "shoulder": 1.394, "ankle": 0.071, "heel": 0.026, "big_toe": 0.02}
LONG_SEGMENTS = {
    "trunk": ("shoulder", "hip"),
    "thigh": ("hip", "knee"),
    "shank": ("knee", "ankle"),
    "upper_arm": ("shoulder", "elbow"),
    "forearm": ("elbow", "wrist"),
}

_LIMB_PARENTS = {"elbow": "shoulder", "wrist": "elbow", "knee": "hip", "ankle": "knee"}
LIMB_BONES = tuple(
    (f"{side}_{parent}", f"{side}_{child}")
    for child, parent in _LIMB_PARENTS.items()
    for side in SIDES
)

_SIDED_PARENTS = _LIMB_PARENTS | {
    "shoulder": "hip",
    "heel": "ankle",
    "big_toe": "ankle",
    "small_toe": "ankle",
    "thumb": "wrist",
    "index": "wrist",
    "pinky": "wrist",
    "hand_root": "wrist",
    **{f"{finger}1": "hand_root" for finger in FINGERS},
    **{f"{finger}{i + 1}": f"{finger}{i}" for finger in FINGERS for i in (1, 2, 3)},
}
_EXTRA_BONES = (
    both_sides("shoulder"),
    both_sides("hip"),
    *(("nose", ear) for ear in both_sides("ear")),
    *zip(both_sides("ear"), both_sides("shoulder"), strict=True),
    *zip(both_sides("heel"), both_sides("big_toe"), strict=True),
)


def has_fingers(names: Sequence[str]) -> bool:
    return not set(FINGER_JOINTS).isdisjoint(names)


def mirror_name(name: str) -> str:
    """Return the name of the same joint on the other side of the body."""
    other = {"left": "right", "right": "left"}
    return "_".join(other.get(word, word) for word in name.split("_"))


def mirror_order(names: Sequence[str]) -> np.ndarray:
    """Return the permutation, int [J], that swaps left and right. Unpaired joints stay."""
    index = {name: i for i, name in enumerate(names)}
    return np.array([index.get(mirror_name(name), i) for i, name in enumerate(names)])


def bones(names: Sequence[str]) -> list[tuple[int, int]]:
    """Return the index pairs of the joints to draw a line between."""
    index = {name: i for i, name in enumerate(names)}
    sided = [(f"{s}_{p}", f"{s}_{c}") for c, p in _SIDED_PARENTS.items() for s in SIDES]
    pairs = [*sided, *_EXTRA_BONES]
    return [(index[a], index[b]) for a, b in pairs if a in index and b in index]
