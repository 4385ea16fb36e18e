"""The body model of matching: the joints that it compares, their bones, and left-right swaps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mocap.errors import MocapError
from mocap.geometry.observations import KEYPOINT_CONFIDENCE
from mocap.skeleton import (
    ADULT_LENGTHS,
    LIMB_JOINTS,
    LONG_SEGMENTS,
    SIDES,
    both_sides,
    mirror_name,
    mirror_order,
)

MAX_JOINTS = 16
MAX_BONES = 10

# A detector swaps left and right in whole parts of the body. A swap is a bit mask of those parts.
PARTS = 3
UPPER, HIPS, LEGS = range(PARTS)
SWAP_UPPER, SWAP_HIPS, SWAP_LEGS = 1 << UPPER, 1 << HIPS, 1 << LEGS
SWAP_ALL = SWAP_UPPER | SWAP_HIPS | SWAP_LEGS

# A JointSet for compiled code. The first `joints` and `bones` entries of its arrays are in use.
BODY = np.dtype(
    [
        ("joints", "i8"),
        ("opposite", "i8", MAX_JOINTS),  # the same joint on the other side
        ("side", "f8", MAX_JOINTS),  # 1 left, -1 right, 0 neither
        ("part", "i8", MAX_JOINTS),
        ("speed", "f8", MAX_JOINTS),  # m/s, typically, relative to the root
        ("nose", "i8"),  # -1 for none
        ("bones", "i8"),
        ("ends", "i8", (MAX_BONES, 2)),  # left and right alternate, and the trunk comes first
        ("adult_length", "f8", MAX_BONES),  # metres
        ("upright", "u1", MAX_BONES),  # mostly vertical, so its length in an image gives the depth
        ("joint_weight", "f8"),  # a joint's share of one independent measurement
        ("clutter_sigma", "f8"),  # metres by which another person's joint is typically off
    ]
)

_CORE = ("nose", *both_sides("ear"), *LIMB_JOINTS)
_LEG_WORDS = {"knee", "ankle", "heel", "toe", "foot"}
_BONES = {ends: ADULT_LENGTHS[name] for name, ends in LONG_SEGMENTS.items()}  # metres
# Higher speeds follow faster limbs, but tell people apart less well by their pose.
_LIMB_SPEEDS = {"elbow": 0.9, "wrist": 1.5, "knee": 0.9, "ankle": 1.4}  # m/s
_TRUNK_SPEED = 0.5
# The errors of a body's joints are correlated, so all of them together count as this many.
_INDEPENDENT_MEASUREMENTS = 4.5
_MIN_CORE_JOINTS = 6  # With fewer, the layout is not taken for a known human one.


def _part_of(name: str) -> int:
    words = set(name.split("_"))
    return LEGS if words & _LEG_WORDS else HIPS if "hip" in words else UPPER


def swap_orders(names: Sequence[str]) -> np.ndarray:
    """int [8, J]: for each swap, the order of joints that undoes it."""
    bits = np.array([1 << _part_of(name) for name in names])
    swaps = np.arange(SWAP_ALL + 1)[:, None]
    return np.where(swaps & bits, mirror_order(names), np.arange(len(names)))


@dataclass(frozen=True, eq=False)
class JointSet:
    """The joints that matching compares: some of the detector's, or only the mid-hip."""

    names: tuple[str, ...]
    sources: np.ndarray  # int: their indices among the detector's joints, or those of the two hips

    @classmethod
    def choose(cls, names: Sequence[str], cost: str = "body") -> JointSet:
        if cost == "mid-hip":
            hips = both_sides("hip")
            if not set(hips) <= set(names):
                raise MocapError("These keypoints have no hips. Match them with the cost 'body'.")
            return cls(("mid_hip",), np.array([names.index(hip) for hip in hips]))
        used = [name for name in _CORE if name in names]
        if len(used) < _MIN_CORE_JOINTS:  # take joints from all over the layout
            for name in names[:: max(len(names) // MAX_JOINTS, 1)]:
                new = [n for n in dict.fromkeys([name, mirror_name(name)]) if n in names]
                if name not in used and len(used) + len(new) <= MAX_JOINTS:
                    used += new
        return cls(tuple(used), np.array([names.index(name) for name in used]))

    def select(self, keypoints: np.ndarray) -> np.ndarray:
        """Reduce the detector's keypoints [..., J, 3] to [..., joints, 3]."""
        if len(self.sources) == len(self.names):
            return keypoints.take(self.sources, axis=-2)
        hips = keypoints[..., self.sources, :]
        middle = hips.mean(axis=-2, keepdims=True)
        middle[..., 0, KEYPOINT_CONFIDENCE] = hips[..., KEYPOINT_CONFIDENCE].min(axis=-1)
        return middle

    def to_record(self, clutter_sigma: float) -> np.ndarray:
        """Return BODY [1]."""
        records, names, count = np.zeros(1, BODY), self.names, len(self.names)
        body, words = records[0], [name.split("_") for name in names]
        body["joints"], body["joint_weight"] = count, min(_INDEPENDENT_MEASUREMENTS / count, 1.0)
        body["clutter_sigma"] = clutter_sigma
        body["nose"] = names.index("nose") if "nose" in names else -1
        body["opposite"][:count] = mirror_order(names)
        body["side"][:count] = [("left" in own) - ("right" in own) for own in words]
        body["part"][:count] = [_part_of(name) for name in names]
        body["speed"][:count] = [_LIMB_SPEEDS.get(own[-1], _TRUNK_SPEED) for own in words]
        for joints, length in _BONES.items():
            for ends in ([f"{side}_{joint}" for joint in joints] for side in SIDES):
                if set(ends) <= set(names):
                    bone = body["bones"]
                    body["ends"][bone] = [names.index(end) for end in ends]
                    body["adult_length"][bone], body["upright"][bone] = (
                        length,
                        "elbow" not in joints,
                    )
                    body["bones"] += 1
        return records
