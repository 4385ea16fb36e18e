"""Gaussian observations of a window of motion, in information form, and a method's estimate.

Every method of completion and refinement takes `Evidence` and returns an `WindowEstimate`. T counts
frames and J joints.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mmdm import body

# The kinds of observation, from the least informative to the most.
UNOBSERVED, RAY, MASKED, MEASURED = range(4)

# The shipped weights were trained with these.
MIN_NOISE = 0.002  # metres; no observation counts as more exact than this
_MASKED_VARIANCE_FACTOR = 4.0  # a masked measurement is kept, with its variance inflated
_DEPTH_SIGMA_FROM_JOINTS = 3.0  # metres along a ray: wide, so that the motion decides the depth
_DEPTH_SIGMA_FROM_SIZE = 1.0  # metres along a ray, where apparent size is the only cue to depth
_MIN_DEPTH = 0.2  # metres; a ray whose joint would be nearer to the camera is dropped
_DEPTH_BONES = body.indices("shoulder", "knee", "ankle", "elbow")  # mostly vertical bones
_FORESHORTENING = 0.97  # the share of its length that a well-seen bone shows to the camera
_MAX_GAP_SECONDS = 3.0  # longer times without a measurement are all reported as this

_NEVER = -1000  # a frame so far before the window that the time since then is over the maximum
# Derived, for white Gaussian noise of unit variance:
_FOURTH_DIFFERENCE_VARIANCE = 70  # 1 + 16 + 36 + 16 + 1
_MEDIAN_ABSOLUTE_VALUE = 0.6745


@dataclass(frozen=True)
class Evidence:
    """One observation for each joint and frame, in metres with Z up.

    An unobserved joint has a point and a precision of zero.
    """

    point: np.ndarray  # [T, J, 3] the measurement, or a point on the ray
    precision: np.ndarray  # [T, J, 3, 3] 1/m^2, the inverse covariance
    kind: np.ndarray  # uint8 [T, J] UNOBSERVED, RAY, MASKED or MEASURED

    @classmethod
    def from_points(
        cls, positions: np.ndarray, precision: np.ndarray, mask: np.ndarray
    ) -> Evidence:
        """Build from positions [T, J, 3] (NaN = unknown), their precisions and the mask [T, J]."""
        known = np.isfinite(positions[..., 0] + positions[..., 1] + positions[..., 2])
        kind = (known * np.where(mask, MASKED, MEASURED)).astype(np.uint8)
        point = np.array(positions, np.float64)
        precision = precision * np.where(mask, 1 / _MASKED_VARIANCE_FACTOR, 1.0)[..., None, None]
        point[~known], precision[~known] = 0, 0
        return cls(point, precision, kind)

    def with_rays(
        self, origin: np.ndarray, direction: np.ndarray, noise: np.ndarray, lengths: np.ndarray
    ) -> Evidence:
        """Add camera rays [T, J, 3] for unobserved joints. `noise` [T, J] is in radians, or NaN.

        A ray becomes a Gaussian that is narrow across it and long along it. It is centred at the
        depth of the person's triangulated joints or, in a frame with none, at the depth at which
        the bones have their `lengths` [J].
        """
        rays = np.isfinite(noise) & (self.kind == UNOBSERVED)
        if not rays.any():
            return self
        triangulated = self.kind > RAY
        count = triangulated.sum(1)
        centroid = np.einsum("tj,tjc->tc", triangulated, self.point) / np.maximum(count, 1)[:, None]
        frame, _ = np.nonzero(rays)
        start, along = origin[rays], direction[rays]
        depth = np.einsum("nc,nc->n", centroid[frame] - start, along)
        monocular = count[frame] == 0
        if monocular.any():
            by_size = _depth_from_size(np.where(rays[..., None], direction, np.nan), lengths)
            depth = np.where(monocular, by_size[frame], depth)
        usable = depth > _MIN_DEPTH
        rays[rays] = usable
        start, along, depth, monocular = (a[usable] for a in (start, along, depth, monocular))
        outer = along[:, :, None] * along[:, None, :]
        sigma_across = np.maximum(noise[rays] * depth, MIN_NOISE)[:, None, None]
        sigma_along = np.where(monocular, _DEPTH_SIGMA_FROM_SIZE, _DEPTH_SIGMA_FROM_JOINTS)
        sigma_along = sigma_along[:, None, None]
        point, precision, kind = self.point.copy(), self.precision.copy(), self.kind.copy()
        point[rays] = start + depth[:, None] * along
        precision[rays] = (np.eye(3) - outer) / sigma_across**2 + outer / sigma_along**2
        kind[rays] = RAY
        return Evidence(point, precision, kind)

    def scale(self, factor: float) -> Evidence:
        """Multiply all lengths by `factor`."""
        return Evidence(self.point * factor, self.precision / factor**2, self.kind)

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> Evidence:
        """Apply `function`, which pads or rearranges the frames, to each array."""
        return Evidence(function(self.point), function(self.precision), function(self.kind))

    def time_to_measurement(self, rate: float) -> np.ndarray:
        """[2, T, J] seconds since each joint's last 3D measurement, and until its next one."""
        seen, index = self.kind > RAY, np.arange(len(self.kind))[:, None]
        since = index - np.maximum.accumulate(np.where(seen, index, _NEVER), axis=0)
        until = index - np.maximum.accumulate(np.where(seen[::-1], index, _NEVER), axis=0)
        return np.minimum(np.stack([since, until[::-1]]) / rate, _MAX_GAP_SECONDS)


@dataclass(frozen=True)
class WindowEstimate:
    """A method's result for one window."""

    positions: np.ndarray  # [T, J, 3] metres
    scale: np.ndarray  # [T, J] metres: the expected error
    deviation: np.ndarray | None = None  # [T, J] metres: half the radius of 90% confidence


def _depth_from_size(direction: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """[T] the depth at which rays [T, J, 3] span the bones; NaN where under two bones are seen."""
    default = body.bone_lengths(body.REST_POSE) * body.body_size(lengths)
    lengths = np.where(lengths > 0, lengths, default)
    angles = np.maximum(body.bone_lengths(direction)[:, _DEPTH_BONES], 1e-4)
    # A foreshortened bone only ever seems further away, so take the lower tercile, not the median.
    depths = np.sort(lengths[_DEPTH_BONES] / angles, axis=1)
    count = np.isfinite(depths).sum(1)
    tercile = depths[np.arange(len(depths)), count // 3]
    return np.where(count >= 2, _FORESHORTENING * tercile, np.nan)


def estimate_jitter(positions: np.ndarray) -> float:
    """The standard deviation of white noise on positions [T, J, 3], in metres; NaN if unknown.

    It is estimated from the median absolute fourth difference, which smooth motion hardly affects.
    """
    differences = np.abs(np.diff(positions, 4, axis=0))
    differences = differences[differences > 0]  # neither unknown nor constant
    if not differences.size:
        return float("nan")
    unit_median = _MEDIAN_ABSOLUTE_VALUE * _FOURTH_DIFFERENCE_VARIANCE**0.5
    return float(np.median(differences)) / unit_median
