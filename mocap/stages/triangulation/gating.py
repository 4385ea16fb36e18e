"""Gating by kinematic reach: a joint cannot be farther from its parent than their bone is long.

The skeleton is walked from the trunk outwards, first over the points, and then over each camera's
rays. Projection only shortens a bone, so the same bound holds across the line of sight.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calib.arrays import median
from mocap.geometry.vectors import length, unit
from mocap.skeleton import ADULT_HEIGHT, ADULT_LENGTHS, LONG_SEGMENTS, SIDES, both_sides
from mocap.world.scale import stature

# The limits are generous, so that only what no body can do is rejected. Metres are for an adult.
_STRETCH, _SLACK = 1.25, 0.12  # A factor on a bone's length allows for build, and metres for noise.
_MIN_SIZE = 0.5  # of an adult: an infant has short limbs for its trunk and head
_TRUNK = both_sides("shoulder", "hip")
_TRUNK_REACH = 0.55  # metres from the median of the trunk's joints
_ANY_REACH = 1.5  # metres from the trunk, or without one from the median of all joints
_LONG_BONES = [(*ends, ADULT_LENGTHS[name]) for name, ends in LONG_SEGMENTS.items()]
_LIMBS = {  # each joint's parent and their distance; parents come first
    f"{side}_{child}": (f"{side}_{parent}", metres)
    for parent, child, metres in _LONG_BONES
    for side in SIDES
    if child != "hip"
}
_EXTREMITIES = (  # the same for the joints whose names match
    ("ankle", 0.25, "heel|toe"),
    ("wrist", 0.2, "hand|thumb|finger|index|pinky"),
    ("shoulder", 0.4, "nose|_ear$|_eye|face"),
)


@dataclass(frozen=True, eq=False)
class Reach:
    """How far each of one person's joints can be from the others."""

    names: tuple[str, ...]
    size: float  # relative to a typical adult

    @classmethod
    def measure(cls, names: Sequence[str], poses: np.ndarray) -> Reach:
        """From some of the person's poses [N, J, 3]."""
        height = stature(dict(zip(names, poses.swapaxes(0, 1), strict=True))) or ADULT_HEIGHT
        return cls(tuple(names), max(height / ADULT_HEIGHT, _MIN_SIZE))

    def exceeded(self, poses: np.ndarray) -> np.ndarray:
        """bool [T, J]: the joints of poses [T, J, 3] that are out of reach. NaN is unknown."""
        trunk = [j for j, name in enumerate(self.names) if name in _TRUNK]
        trunk_centre, centre = _centre(poses[:, trunk]), _centre(poses)
        has_trunk = np.isfinite(trunk_centre[:, 0])
        centre[has_trunk] = trunk_centre[has_trunk]
        far = length(poses - centre[:, None]) > self._limit(_ANY_REACH)
        # For each joint, the nearest accepted point towards the trunk, and how far away it may be.
        anchors: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        root = centre, np.where(has_trunk, _TRUNK_REACH, _ANY_REACH)
        for name, (parent, metres) in _parents(self.names).items():
            anchor, reach = anchors.get(parent, root)
            reach = reach + metres
            if name in self.names:
                j = self.names.index(name)
                distance = length(poses[:, j] - anchor)
                far[:, j] |= distance > self._limit(reach)
                accepted = np.isfinite(distance) & ~far[:, j]
                anchor, reach = np.where(accepted[:, None], poses[:, j], anchor), reach * ~accepted
            anchors[name] = anchor, reach
        return far

    def exceeded_by_rays(
        self, poses: np.ndarray, cameras: np.ndarray, views: np.ndarray, directions: np.ndarray
    ) -> np.ndarray:
        """bool [T, J]: the same for the rays [T, J, 3] of `views` [T, J], which is -1 for none."""
        far = np.zeros(views.shape, bool)
        row, joint = np.nonzero(views >= 0)
        row, view = np.unique([row, views[row, joint]], axis=1)
        origins, own = cameras["centre"][view], views[row] == view[:, None]
        offsets = poses[row] - origins[:, None]
        # The nearest point gives the depth, so that perspective cannot lengthen a bone.
        depth = np.fmin.reduce(length(offsets), axis=1)
        alone = np.isnan(depth)
        depth[alone] = self._depth_from_size(directions[row[alone]], own[alone])
        seen = np.where(own[..., None], directions[row], unit(offsets))
        np.logical_or.at(far, row, own & self.exceeded(seen * depth[:, None, None]))
        return far

    def _limit(self, metres: float | np.ndarray) -> float | np.ndarray:
        return self.size * (_STRETCH * metres + _SLACK)

    def _depth_from_size(self, directions: np.ndarray, own: np.ndarray) -> np.ndarray:
        """[N] the lower quartile of the depths that the bones between rays [N, J, 3] imply."""
        seen = np.where(own[..., None], directions, np.nan)
        rays = dict(zip(self.names, seen.swapaxes(0, 1), strict=True))
        ends = [(f"{s}_{a}", f"{s}_{b}", metres) for a, b, metres in _LONG_BONES for s in SIDES]
        spans = [(rays[a] - rays[b]) / metres for a, b, metres in ends if a in rays and b in rays]
        depths = self.size / (length(np.reshape(spans, (len(spans), len(own), 3))) + 1e-9)
        typical = median(depths, 3, axis=0, empty=np.nan)
        return median(np.where(depths <= typical, depths, np.nan), axis=0, empty=np.nan)


def _centre(poses: np.ndarray) -> np.ndarray:
    """[T, 3] the median of three or more known joints, else NaN."""
    return median(poses, 3, axis=1, empty=np.nan)


def _parents(names: Sequence[str]) -> dict[str, tuple[str, float]]:
    parents = dict.fromkeys(_TRUNK, ("trunk", 0.0)) | _LIMBS
    for parent, metres, pattern in _EXTREMITIES:
        for name in filter(re.compile(pattern).search, names):
            side = name.partition("_")[0]
            if side in SIDES or parent == "shoulder":  # the face is near to either shoulder
                parents[name] = f"{side if side in SIDES else SIDES[0]}_{parent}", metres
    return parents
