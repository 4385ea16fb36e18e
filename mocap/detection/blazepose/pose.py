"""One person as the landmark network sees them, and how far to believe it.

A region is float64 [2, 2] in pixels: the mid-hip, and a point beyond the head on the circle
around the mid-hip that holds the whole body.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mocap.formats.layouts import LAYOUTS
from mocap.skeleton import LIMB_JOINTS, mirror_order

# All landmarks are kept but the corners of the eyes and the mouth.
LANDMARKS = (0, 2, 5, 7, 8, *range(11, 33))
JOINT_NAMES = tuple(LAYOUTS["blazepose33"][number] for number in LANDMARKS)
MAIN = [JOINT_NAMES.index(name) for name in ("nose", "left_ear", "right_ear", *LIMB_JOINTS)]

_FEWEST_JOINTS = 6  # of the main ones, in the picture
_SAME_PERSON = 0.12  # of the radius: the median distance of two poses of one person


@dataclass(frozen=True, eq=False)
class Pose:
    """What the landmark network says of one crop."""

    points: np.ndarray  # [J, 2] pixels
    inside: np.ndarray  # bool [J] in the picture
    visible: np.ndarray  # [J] the network's probability that it is in the crop and not hidden
    peak: np.ndarray  # [J] the heatmap's height near it, 0..1
    score: float  # the network's probability that the crop shows a person
    region: np.ndarray  # where to crop next

    @cached_property
    def quality(self) -> float:
        """The main joints' mean heatmap peak: low for ghosts, which `score` takes for people."""
        peaks = self.peak[MAIN][self.inside[MAIN]]
        return float(peaks.sum()) / max(len(peaks), _FEWEST_JOINTS) if self.score >= 0.5 else 0.0

    def keypoints(self) -> np.ndarray:
        """float32 [J, 3] as in View."""
        rows = np.column_stack([self.points, self.peak * self.visible]).astype(np.float32)
        rows[~self.inside] = (np.nan, np.nan, 0)
        return rows


def radius(region: np.ndarray) -> float:
    """Pixels."""
    return float(np.hypot(*(region[1] - region[0])))


def shift(region: np.ndarray, other: np.ndarray) -> float:
    """How far the other region's points lie from this one's, in radii."""
    return float(np.hypot(*(region - other).T).max()) / max(radius(region), 1.0)


def distance(points: np.ndarray, other: np.ndarray) -> float:
    """The main joints' median distance in pixels, whichever side is called left; [J, 2] each."""
    twins = (other, other[mirror_order(JOINT_NAMES)])
    gaps = np.fmin(*(np.hypot(*(points - twin)[MAIN].T) for twin in twins))
    return float(np.nanmedian(gaps)) if np.isfinite(gaps).any() else np.inf


def same_person(pose: Pose, other: Pose) -> bool:
    size = max(radius(pose.region), radius(other.region))
    return distance(pose.points, other.points) < _SAME_PERSON * size
