"""BlazePose landmarks of one person: their confidence, and distances between poses and regions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mocap.io.layouts import LAYOUTS
from mocap.skeleton import LIMB_JOINTS, both_sides, mirror_order
from mocap.stages.detection.interface import XY

# All landmarks are kept but the corners of the eyes and the mouth.
LANDMARKS = (0, 2, 5, 7, 8, *range(11, 33))
JOINT_NAMES = tuple(LAYOUTS["blazepose33"][number] for number in LANDMARKS)
MAIN_JOINTS = [JOINT_NAMES.index(name) for name in ("nose", "left_ear", "right_ear", *LIMB_JOINTS)]
MIRROR = mirror_order(JOINT_NAMES)
_HIPS, _SHOULDERS = (
    [JOINT_NAMES.index(name) for name in both_sides(part)] for part in ("hip", "shoulder")
)

# Tuned (see the package's docstring).
_MIN_JOINTS = 6  # A pose with fewer main joints in the image loses quality in proportion.
_SAME_PERSON_DISTANCE = 0.12  # Two poses within this many radii are of one person.
_PEAK_RANGE = (0.2, 0.95)  # These heatmap peaks map to confidence 0 and 1.
_PEAK_POWER = 4  # In a consensus, an estimate weighs as this power of its heatmap's peak.
_CONSENSUS_SIGMA = 0.12  # Estimates agree within a Gaussian of this many radii.

# These make a region from points resemble one that the network predicts.
_RADIUS_PER_EXTENT = 1.14  # The extent is the distance from the mid-hip to the farthest main joint.
_MIN_RADIUS_PER_TRUNK = 1.7


@dataclass(frozen=True, eq=False)
class ImagePerson:
    """A person's landmarks and region in one image."""

    points: np.ndarray  # [J, 2] pixels; NaN = unknown
    region: np.ndarray


@dataclass(frozen=True, eq=False)
class ImagePose(ImagePerson):
    """The landmark network's estimate for one crop. Its region is where to crop next."""

    inside: np.ndarray  # bool [J] whether the landmark is in the image
    visible: np.ndarray  # [J] the network's probability that it is in the crop and not hidden
    peak: np.ndarray  # [J] the maximum of its heatmap nearby, 0..1
    relative: np.ndarray  # [J, 3] the network's own 3D pose, as in View

    @cached_property
    def quality(self) -> float:
        """The main joints' mean heatmap peak, 0..1.

        The network's own person score is not used, because it is near 1 for false positives too.
        """
        peaks = self.peak[MAIN_JOINTS][self.inside[MAIN_JOINTS]]
        return float(peaks.sum()) / max(len(peaks), _MIN_JOINTS)

    @property
    def confidence(self) -> np.ndarray:
        """[J] 0..1. The peak predicts a landmark's error far better than its visibility does."""
        scaled_peak = np.interp(self.peak, _PEAK_RANGE, (0, 1))
        return scaled_peak * np.sqrt(self.visible) * self.inside


def consensus(poses: Sequence[ImagePose]) -> ImagePose:
    """Combine the poses from several crops of one person, joint by joint.

    A joint is the weighted mean of the estimates near the best supported one, so an estimate that
    lies on another limb does not count. The region is that of the first crop.
    """
    if len(poses) == 1:
        return poses[0]
    points = np.array([pose.points for pose in poses])
    weights = np.array([pose.peak for pose in poses]) ** _PEAK_POWER + 1e-12
    distances = np.linalg.norm(points[:, None] - points, axis=-1) / region_radius(poses[0].region)
    support = weights * np.exp(-((distances / _CONSENSUS_SIGMA) ** 2) / 2)  # [of, by, J]
    shares = support[support.sum(1).argmax(0), :, np.arange(len(JOINT_NAMES))]
    shares /= shares.sum(1, keepdims=True)

    def mean(name: str) -> np.ndarray:
        return np.einsum("jn,nj...->j...", shares, [getattr(pose, name) for pose in poses])

    values = (mean(name) for name in ("visible", "peak", "relative"))
    return ImagePose(mean("points"), poses[0].region, mean("inside") > 0.5, *values)


def body_from_points(points: np.ndarray) -> ImagePerson | None:
    """The body with these points [J, 2] and a region fitted to them; None without a trunk."""
    ends = points[[_HIPS, _SHOULDERS]]
    if not np.isfinite(ends).all(2).any(1).all():
        return None
    hip, shoulder = np.nanmean(ends, 1)
    trunk = float(np.hypot(*(shoulder - hip)))
    if trunk < 1:  # pixel: too short to give a direction
        return None
    extent = np.nanmax(np.hypot(*(points[MAIN_JOINTS] - hip).T))
    size = max(_RADIUS_PER_EXTENT * extent, _MIN_RADIUS_PER_TRUNK * trunk)
    return ImagePerson(points, np.array([hip, hip + (shoulder - hip) * size / trunk]))


def to_landmarks(points: np.ndarray, joint_names: Sequence[str]) -> np.ndarray:
    """Any skeleton's pixels in BlazePose's order, in which bodies are measured; NaN if absent."""
    columns = [joint_names.index(name) if name in joint_names else -1 for name in JOINT_NAMES]
    return np.vstack([points[:, XY], (np.nan, np.nan)])[columns]


def fit_body(points: np.ndarray, joint_names: Sequence[str]) -> ImagePerson | None:
    """`body_from_points` for any skeleton."""
    return body_from_points(to_landmarks(points, joint_names))


def region_radius(region: np.ndarray) -> float:
    """The radius of the region's circle in pixels."""
    return float(np.hypot(*(region[1] - region[0])))


def region_distance(region: np.ndarray, other: np.ndarray) -> float:
    """The larger displacement of the two points, in radii of the first region."""
    return float(np.hypot(*(region - other).T).max()) / max(region_radius(region), 1.0)


def pose_distance(points: np.ndarray, other: np.ndarray) -> float:
    """The main joints' median distance in pixels, ignoring left-right swaps; [J, 2] each."""
    labellings = (other, other[MIRROR])
    distances = np.fmin(
        *(np.hypot(*(points - labelling)[MAIN_JOINTS].T) for labelling in labellings)
    )
    distances = np.sort(distances[np.isfinite(distances)])
    return float(distances[len(distances) // 2]) if len(distances) else np.inf


def is_same_person(pose: ImagePerson, other: ImagePerson) -> bool:
    size = max(region_radius(pose.region), region_radius(other.region))
    return pose_distance(pose.points, other.points) < _SAME_PERSON_DISTANCE * size
