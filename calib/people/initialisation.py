"""Initial camera poses by RANSAC with local optimisation, when it is not known who is who.

A hypothesis is drawn by pairing whole people at random: detections of two cameras give a
fundamental matrix, and triangulated bodies with the detections of a further camera give its pose.
The best hypotheses are refitted to their inliers under a shrinking threshold.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import cv2
import numpy as np

from calib import arrays
from calib.camera import Camera, at_origin
from calib.epipolar import fit_fundamental, match_people
from calib.people.association import MultiViewKeypoints, assign_nearest, reprojection_costs
from calib.resection import resect

# These are fractions of a person's size in the image. The reprojection threshold is loose because
# the bodies come from a rig that is still rough, seen through intrinsics that may be a guess.
_KEYPOINT_NOISE = 0.01
_EPIPOLAR_THRESHOLD = 0.025
_REPROJECTION_THRESHOLD = 0.2
# The rounds of local optimisation use these multiples of the thresholds.
_EPIPOLAR_SCHEDULE = (2, 2, 1.5, 1, 1)
_REPROJECTION_SCHEDULE = (1.5, 1, 0.7, 0.5)
# The number of draws trades time against the chance of drawing a correct pairing. It grows with a
# frame's possible pairings, or with its detections.
_DRAWS_PER_PAIRING, _MIN_DRAWS, _MAX_DRAWS = 8, 30, 400
_DRAWS_PER_DETECTION = 40
_SCORED_FRAMES = 24
_REFINED_HYPOTHESES = 4
_MAX_ESSENTIAL_POINTS, _ESSENTIAL_CONFIDENCE = 600, 0.99999
_MIN_MATCHES = 4  # A hypothesis needs twice the two matches that it is fitted to.


@dataclass(frozen=True, eq=False)
class TwoViewFit:
    """The epipolar geometry of two cameras, and the people who are its inliers."""

    fundamental: np.ndarray  # [3, 3]
    a: np.ndarray  # [N, J, 2]
    b: np.ndarray  # [N, J, 2]
    support: float  # a soft count of the inliers


def fit_two_views(a: np.ndarray, b: np.ndarray, rng: np.random.Generator) -> TwoViewFit | None:
    """Find the fundamental matrix that matches most of two cameras' people [T, P, J, 2]."""
    in_a, in_b = (np.isfinite(x[..., 0]).any(-1) for x in (a, b))
    pairings = np.argwhere(in_a[:, :, None] & in_b[:, None])
    frames = np.unique(pairings[:, 0])
    if len(frames) < _MIN_MATCHES:
        return None
    noise = _KEYPOINT_NOISE * float(np.nanmedian(arrays.extent(a)))
    draws = int(np.clip(_DRAWS_PER_PAIRING * (len(pairings) / len(frames)), _MIN_DRAWS, _MAX_DRAWS))
    t, p, q = np.moveaxis(pairings[rng.integers(len(pairings), size=(draws, 2))], -1, 0)
    hypotheses = fit_fundamental(
        a[t, p].reshape(draws, -1, 2), b[t, q].reshape(draws, -1, 2), noise
    )
    scored = arrays.subsample(frames, _SCORED_FRAMES)
    scores = [_support(f, a[scored], b[scored], 2 * _EPIPOLAR_THRESHOLD) for f in hypotheses]
    leading = np.argsort(scores)[-_REFINED_HYPOTHESES:]
    fits = [_refit_fundamental(hypotheses[i], a, b, noise) for i in leading]
    best = max(fits, key=lambda fit: fit.support)
    return best if len(best.a) >= _MIN_MATCHES else None


def _support(fundamental: np.ndarray, a: np.ndarray, b: np.ndarray, threshold: float) -> float:
    *_, costs = match_people(fundamental, a, b, threshold)
    return float((1 - costs / threshold).sum())


def _refit_fundamental(
    fundamental: np.ndarray, a: np.ndarray, b: np.ndarray, noise: float
) -> TwoViewFit:
    for threshold in _EPIPOLAR_THRESHOLD * np.array(_EPIPOLAR_SCHEDULE):
        t, p, q, _ = match_people(fundamental, a, b, threshold)
        if len(t) < 2:
            break
        fundamental = fit_fundamental(a[t, p].reshape(-1, 2), b[t, q].reshape(-1, 2), noise)
    support = _support(fundamental, a, b, _EPIPOLAR_THRESHOLD)
    return TwoViewFit(fundamental, a[t, p], b[t, q], support)


def relative_pose(
    first: Camera, second: Camera, a: np.ndarray, b: np.ndarray
) -> tuple[Camera, Camera] | None:
    """Pose two cameras one unit apart, by the five-point algorithm.

    `a` and `b` [N, J, 2] are matched people in normalised image coordinates.
    """
    threshold = _KEYPOINT_NOISE * float(np.median(arrays.extent(a)))
    valid = np.isfinite(a[..., 0] + b[..., 0])
    a, b = (np.ascontiguousarray(arrays.subsample(x[valid], _MAX_ESSENTIAL_POINTS)) for x in (a, b))
    essential, inliers = cv2.findEssentialMat(
        a, b, np.eye(3), cv2.RANSAC, _ESSENTIAL_CONFIDENCE, threshold
    )
    if essential is None or len(essential) < 3:
        return None
    _, rotation, translation, _ = cv2.recoverPose(essential[:3], a, b, np.eye(3), mask=inliers)
    return at_origin(first), replace(second, rotation=rotation, translation=translation.ravel())


def register_camera(
    keypoints: MultiViewKeypoints,
    v: int,
    camera: Camera,
    frames: np.ndarray,
    bodies: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Camera, np.ndarray] | None:
    """Pose camera `v` against bodies [N, J, 3], and find its detection [N] of each, or -1."""
    pairings = np.argwhere(keypoints.usable[frames, v])  # rows of body and detection
    if len(pairings) < _MIN_MATCHES:
        return None
    scored = arrays.subsample(np.unique(pairings[:, 0]), 2 * _SCORED_FRAMES)

    def fit_pose(n: np.ndarray, p: np.ndarray) -> Camera | None:
        pixels = keypoints.pixels[frames[n], v, p]
        return resect(camera, bodies[n].reshape(-1, 3), pixels.reshape(-1, 2))

    def support(pose: Camera, rows: np.ndarray | slice) -> float:
        costs = reprojection_costs(keypoints, v, pose, frames[rows], bodies[rows])
        return float(np.maximum(1 - costs.min(1) / _REPROJECTION_THRESHOLD, 0).sum())

    def refit(pose: Camera) -> tuple[Camera, np.ndarray]:
        for threshold in _REPROJECTION_THRESHOLD * np.array(_REPROJECTION_SCHEDULE):
            costs = reprojection_costs(keypoints, v, pose, frames, bodies)
            members = assign_nearest(costs, frames, threshold)
            pose = fit_pose(np.flatnonzero(members >= 0), members[members >= 0]) or pose
        return pose, members

    count = int(_DRAWS_PER_DETECTION * (len(pairings) / len(np.unique(pairings[:, 0]))))
    draws = [rng.integers(len(pairings), size=1 + i % 2) for i in range(count)]  # one or two people
    hypotheses = [pose for draw in draws if (pose := fit_pose(*pairings[draw].T))]
    hypotheses.sort(key=lambda pose: support(pose, scored))
    fits = [refit(pose) for pose in hypotheses[-_REFINED_HYPOTHESES:]]
    best = max(fits, key=lambda fit: support(fit[0], slice(None)), default=None)
    return best if best and (best[1] >= 0).sum() >= _MIN_MATCHES else None
