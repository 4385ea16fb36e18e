"""The 19-joint kinematic tree of the models: joints, rest pose and distance constraints.

Units are metres; x points forward, y to the left and z up. The tables describe an
average adult. The shipped weights were trained with these joints, this rest pose and these
mobilities, so changing them means training again.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class _Part(NamedTuple):
    parent: str
    position: tuple[float, float, float]  # of the left joint, from the middle of the torso
    mobility: float  # its process noise relative to the body, as a multiple of an ankle's
    mass: float  # its share of the body's: Winter's segment masses, split between their ends


_PARTS = {  # in the order of JOINTS
    "ear": _Part("shoulder", (0.02, 0.07, 0.40), 0.15, 0.04),
    "shoulder": _Part("hip", (0.0, 0.17, 0.23), 0.1, 0.14),
    "elbow": _Part("shoulder", (0.0, 0.23, -0.03), 0.4, 0.019),
    "wrist": _Part("elbow", (0.14, 0.21, -0.18), 1.2, 0.015),
    "hip": _Part("hip", (0.0, 0.10, -0.23), 0.1, 0.181),
    "knee": _Part("hip", (0.06, 0.10, -0.65), 0.5, 0.07),
    "ankle": _Part("knee", (-0.04, 0.09, -1.06), 1.0, 0.035),
    "heel": _Part("ankle", (-0.10, 0.08, -1.09), 1.2, 0.0),
    "big_toe": _Part("ankle", (0.11, 0.10, -1.13), 1.2, 0.0),
}
_NOSE = _Part("left_ear", (0.12, 0.0, 0.38), 0.2, 0.0)
_SIDED = [(side, part) for part in _PARTS for side in ("left", "right")]

JOINTS = ("nose", *(f"{side}_{part}" for side, part in _SIDED))
PARENTS = np.array(
    [JOINTS.index(_NOSE.parent)]
    + [JOINTS.index(f"{side}_{_PARTS[part].parent}") for side, part in _SIDED]
)
# [19] each joint's counterpart on the other side
MIRROR = np.array([0] + [i + (2 if side == "left" else 0) for i, (side, _) in enumerate(_SIDED)])
FLIP_Y = np.array([1, -1, 1], np.float32)
REST_POSE = np.array(
    [_NOSE.position]
    + [np.multiply(_PARTS[part].position, 1 if side == "left" else FLIP_Y) for side, part in _SIDED]
)
MOBILITY = np.array([_NOSE.mobility] + [_PARTS[part].mobility for _, part in _SIDED])
MASS = np.array([_NOSE.mass] + [_PARTS[part].mass for _, part in _SIDED])
GRAVITY = 9.81  # m/s^2


def indices(*parts: str, side: str = "") -> np.ndarray:
    """The indices of the joints whose names end with one of `parts`, in the order of JOINTS."""
    return np.flatnonzero([name.endswith(parts) and name.startswith(side) for name in JOINTS])


HEAD = indices("nose", "ear")
TORSO = indices("shoulder", "hip")
HIPS = indices("hip")
FEET = indices("ankle", "heel", "big_toe")
RIGID = indices("elbow", "wrist", "knee", "ankle", "heel", "big_toe")  # fixed distance to parent

# Distance constraints, each with its tolerance in metres. Smaller tolerances
# hold the shape better, and resist real shrugging, bending and twisting.
_BONE_TOLERANCE = 0.008
_HEAD_AND_TRUNK_TOLERANCES = {
    ("left_ear", "right_ear"): 0.015,
    ("nose", "left_ear"): 0.015,
    ("nose", "right_ear"): 0.015,
    ("left_shoulder", "right_shoulder"): 0.03,
    ("left_hip", "right_hip"): 0.015,
    ("left_shoulder", "left_hip"): 0.05,
    ("right_shoulder", "right_hip"): 0.05,
    ("left_ear", "left_shoulder"): 0.06,
    ("right_ear", "right_shoulder"): 0.06,
}
# [L, 2] the constrained pairs of joints: first the rigid bones, then the head and the trunk.
LINKS = np.array(
    [
        *zip(RIGID, PARENTS[RIGID], strict=True),
        *([*map(JOINTS.index, pair)] for pair in _HEAD_AND_TRUNK_TOLERANCES),
    ]
)
LINK_TOLERANCES = np.array([_BONE_TOLERANCE] * len(RIGID) + [*_HEAD_AND_TRUNK_TOLERANCES.values()])

# The reference body, to which every person is scaled: each joint's distance from its parent.
_REFERENCE = {"shoulder": 0.49, "elbow": 0.29, "wrist": 0.245, "knee": 0.42, "ankle": 0.43}
_REFERENCE_JOINTS = indices(*_REFERENCE)
_REFERENCE_LENGTHS = np.repeat([*_REFERENCE.values()], 2)


def graph_distances() -> np.ndarray:
    """[19, 19] the number of bones between two joints."""
    steps = np.eye(len(JOINTS))
    steps[np.arange(len(JOINTS)), PARENTS] = steps[tuple(HIPS)] = steps[0, HEAD] = 1
    distances = np.where(steps + steps.T > 0, 1 - np.eye(len(JOINTS)), np.inf)
    for joint in range(len(JOINTS)):  # Floyd-Warshall
        distances = np.minimum(distances, distances[:, [joint]] + distances[joint])
    return distances


def mirror(vectors: np.ndarray) -> np.ndarray:
    """Reflect vectors [..., 19, 3] in the sagittal plane, and exchange left and right joints."""
    return vectors[..., MIRROR, :] * FLIP_Y


def bone_lengths(positions: np.ndarray) -> np.ndarray:
    """[..., 19] each joint's distance from its parent, from positions [..., 19, 3]."""
    return np.linalg.norm(positions - positions[..., PARENTS, :], axis=-1)


def link_lengths(positions: np.ndarray) -> np.ndarray:
    """[..., L] the lengths of LINKS, from positions [..., 19, 3]."""
    return np.linalg.norm(positions[..., LINKS[:, 0], :] - positions[..., LINKS[:, 1], :], axis=-1)


def rigid_bone_lengths(links: np.ndarray) -> np.ndarray:
    """[19] the rigid bones' lengths among those of LINKS [L]; NaN for the other joints."""
    lengths = np.full(len(JOINTS), np.nan)
    lengths[RIGID] = links[: len(RIGID)]
    return lengths


def body_size(lengths: np.ndarray) -> float:
    """A person's size relative to the reference body, from bone lengths [19] (NaN = unknown)."""
    own = lengths[_REFERENCE_JOINTS]
    known = own > 0
    return float(own[known].sum() / _REFERENCE_LENGTHS[known].sum()) if known.any() else 1.0
