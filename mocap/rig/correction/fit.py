"""How well an estimate of the rig fits a sample. Errors are fractions of the person's size."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib import arrays
from calib.people.association import triangulate
from mocap.rig.correction.estimate import CLOCK, Estimate
from mocap.rig.correction.sample import THRESHOLD, Sample

MIN_NOISE = 0.001  # No detector is more exact, and this keeps the weights finite.
_AGREEMENT_SCALE = 0.015  # A detection with this error counts as half confirmed.
# With fewer detections than these, a camera's mean counts the missing ones as unconfirmed. The
# likelihood needs more, since a short overlap at a wrong lag can be fitted by chance.
_MIN_FOR_AGREEMENT, _MIN_FOR_LIKELIHOOD = 12, 24


@dataclass(frozen=True, eq=False)
class Fit:
    """A sample's N people, triangulated with an estimate."""

    estimate: Estimate
    sample: Sample
    points: np.ndarray  # [N, J, 3]
    projected: np.ndarray  # [N, V, J, 2] normalised image coordinates
    depths: np.ndarray  # [N, V, J]
    residuals: np.ndarray  # [N, V, J, 2] NaN where unseen

    def lengths(self, residuals: np.ndarray) -> np.ndarray:
        """[N, V, J] the errors behind residuals: a point seen in m views absorbs 3 of 2m values."""
        views = np.isfinite(residuals[..., 0]).sum(1, keepdims=True).clip(2)
        return np.hypot(residuals[..., 0], residuals[..., 1]) / np.sqrt(1 - 1.5 / views)

    @cached_property
    def errors(self) -> np.ndarray:
        """[N, V, J] NaN where unseen."""
        return self.lengths(self.residuals)

    @cached_property
    def camera_errors(self) -> np.ndarray:
        """[V] each camera's median error; NaN for one that shares nobody."""
        return camera_medians(self.errors)

    @cached_property
    def agreement(self) -> np.ndarray:
        """[V] 0 to 1: a soft share of each camera's people that the other cameras confirm."""
        return self._mean_over_people(
            1 / (1 + (self._medians / _AGREEMENT_SCALE) ** 2), _MIN_FOR_AGREEMENT
        )

    @cached_property
    def log_likelihood(self) -> float:
        """The log likelihood of one error in each camera, over that of unrelated people.

        Each detection has its own scale of error, and the density is inverse to that scale.
        """
        errors = self._medians.clip(MIN_NOISE, THRESHOLD)
        return float(self._mean_over_people(np.log(THRESHOLD / errors), _MIN_FOR_LIKELIHOOD).sum())

    @cached_property
    def unmatched(self) -> np.ndarray:
        """[V] the share of a camera's frames with people in which no other confirms any."""
        matched = np.zeros(self.sample.counts.shape, bool)
        np.logical_or.at(matched, self.sample.rows, np.isfinite(self.sample.sizes))
        shared = self.sample.shared
        return (shared & ~matched).sum(0) / np.maximum(shared.sum(0), 1)

    @cached_property
    def _medians(self) -> np.ndarray:
        return arrays.median(self.errors)

    def _mean_over_people(self, values: np.ndarray, least: int) -> np.ndarray:
        """[V] the mean of values [N, V] over the detections that could have had a match."""
        counts = self.sample.counts
        # Two cameras often agree by chance, so a pair counts less where a third sees somebody.
        possible = np.clip((counts > 0).sum(1) - 1, 1, 2)[self.sample.rows]
        weights = np.clip(np.isfinite(self._medians).sum(1) - 1, 0, possible) / possible
        second_most = np.sort(counts, 1)[:, -2:-1]
        detections = np.minimum(counts, second_most).sum(0)
        return weights @ values / np.maximum(detections, least)


def evaluate(estimate: Estimate, sample: Sample) -> Fit:
    """Triangulate the sample's joints with the estimate.

    A small change of a clock moves each keypoint along its velocity.
    """
    views, times = range(len(estimate.given)), sample.times[sample.rows]
    offsets, drifts = (estimate.values[:, CLOCK] - sample.clocks).T
    plane = sample.plane + sample.velocity * (times[:, None] * drifts - offsets)[..., None, None]
    frames = sample.frames[sample.rows]
    plane = np.stack([estimate.correct(v, frames, plane[:, v]) for v in views], 1)
    cameras = {v: estimate.ideal_camera(v) for v in views}
    points = triangulate(cameras, plane)
    local = np.stack([points @ c.rotation.T + c.translation for c in cameras.values()], 1)
    depths = np.where(local[..., 2] > 0, local[..., 2], np.nan)
    projected = local[..., :2] / depths[..., None]
    residuals = (plane - projected) / sample.sizes[..., None, None]
    return Fit(estimate, sample, points, projected, depths, residuals)


def camera_medians(values: np.ndarray) -> np.ndarray:
    """[V] the medians of the finite values [N, V, ...]; NaN for a camera that has none."""
    by_camera = values.swapaxes(0, 1).reshape(values.shape[1], values[:, 0].size)
    return arrays.median(by_camera, empty=np.nan)
