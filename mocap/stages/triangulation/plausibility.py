"""Temporal and bone-length priors, which check the joints that few views agree on.

The priors choose among views that disagree and inflate covariances. They never move a point away
from where its views put it.
"""

from __future__ import annotations

import math

import numpy as np

from mocap.geometry.algebra import (
    ZERO,
    Record,
    Vector,
    add_diagonal,
    add_outer,
    distance,
    dot,
    kernel,
    matvec,
    median,
    store,
    subroutine,
    subtract,
    symmetric,
    trace,
    vector,
)
from mocap.geometry.observations import CONFIDENCE, NOISE, X, Y, back_project
from mocap.geometry.point_fit import (
    OUTLIER_DISTANCE,
    SEED_VIEWS,
    fit_inliers,
    score_point,
    select_seed_views,
    triangulate_pair,
)

BONE = np.dtype([("ends", "i8", 2), ("length", "f8"), ("sigma", "f8")])  # metres
_PREDICTION = np.dtype([("point", "f8", 3), ("sigma", "f8")])  # metres; sigma is 0 if there is none
_SORTED = 3  # `scratch` has three rows of coordinates, and from this row on three for sorting

# Tighter priors catch more wrong views, but mistrust more of the fast motion that is real.
WINDOW = 0.3  # seconds of neighbouring frames on either side
_TAPS = 6  # frames read on either side
_MIN_PREDICTION_SIGMA = 0.03  # metres
_LIMB_SPEED = 0.5  # m/s at which a joint may depart from its neighbouring frames
_TOLERANCE = 4.0  # A squared Mahalanobis distance below this inflates no covariance.
_CONFIDENCE_WEIGHT = 2.0  # of a ray's log confidence beside its log prior
_MIN_BONE_SAMPLES = 5
_RELATIVE_BONE_SIGMA, _MIN_BONE_SIGMA = 0.05, 1e-3  # a share of the length, and metres
_IQR_TO_SIGMA = 0.74  # This is 1 / 1.349, as for a normal distribution.


@subroutine
def _predict(
    fits: np.ndarray,
    frames: np.ndarray,
    t: int,
    fps: float,
    scratch: np.ndarray,
    prediction: Record,
) -> None:
    """Predict a joint in row t by the median of its fits [T] in the neighbouring rows."""
    count, nearest, radius = 0, WINDOW, int(WINDOW * fps)
    stride = max((radius + _TAPS - 1) // _TAPS, 1)
    for tap in range(-_TAPS, _TAPS + 1):
        row = t + tap * stride
        inside = tap != 0 and 0 <= row < len(fits) and abs(frames[row] - frames[t]) <= radius
        if inside and fits[row].inliers >= 2:
            for axis in range(3):
                scratch[axis, count] = scratch[axis + _SORTED, count] = fits[row].point[axis]
            count, nearest = count + 1, min(nearest, abs(frames[row] - frames[t]) / fps)
    prediction.sigma = 0.0
    if count >= 2:
        for axis in range(3):
            prediction.point[axis] = median(scratch[axis + _SORTED], count)
        for i in range(count):
            neighbour = scratch[0, i], scratch[1, i], scratch[2, i]
            scratch[_SORTED, i] = distance(neighbour, vector(prediction.point))
        scatter = median(scratch[_SORTED], count)
        prediction.sigma = _MIN_PREDICTION_SIGMA + scatter + _LIMB_SPEED * nearest


@subroutine
def _log_prior(
    point: Vector, ray: Vector, joint: int, pose: np.ndarray, bones: np.ndarray, prediction: Record
) -> float:
    """The log prior of a point, or with a unit `ray`, of the best point on that line through it.

    The distance from the prediction and the errors of the bone lengths have heavy tails.
    """
    total = 0.0
    if prediction.sigma > 0:
        to = subtract(vector(prediction.point), point)
        total -= 2.0 * math.log(1.0 + (dot(to, to) - dot(to, ray) ** 2) / prediction.sigma**2 / 2.0)
    for bone in bones:
        if bone.ends[0] == joint and pose[bone.ends[1]].inliers >= 2:
            other = pose[bone.ends[1]]
            to = subtract(vector(other.point), point)
            excess = math.sqrt(max(dot(to, to) - dot(to, ray) ** 2, 0.0)) - bone.length
            if excess > 0 or dot(ray, ray) == 0:
                variance = bone.sigma**2 + trace(symmetric(other.covariance)) / 3
                total -= math.log(1.0 + excess**2 / variance / 3.0)
    return total


@subroutine
def _choose_ray(
    cameras: np.ndarray,
    observed: np.ndarray,
    joint: int,
    pose: np.ndarray,
    bones: np.ndarray,
    prediction: Record,
) -> int:
    """Return the view whose ray is the most plausible."""
    chosen, best = -1, -np.inf
    for v in range(len(cameras)):
        if observed[v, NOISE] > 0:
            ray = back_project(cameras[v], observed[v, X], observed[v, Y])
            score = _log_prior(vector(cameras[v].centre), ray, joint, pose, bones, prediction)
            score += _CONFIDENCE_WEIGHT * math.log(observed[v, CONFIDENCE])
            if score > best:
                chosen, best = v, score
    return chosen


@subroutine
def _inflate_covariance(
    fit: Record, joint: int, pose: np.ndarray, bones: np.ndarray, prediction: Record
) -> None:
    """Inflate the covariance of a point that fits none of its bones or is far from its prediction.

    Two views cannot detect an error along their epipolar line, but these priors can.
    """
    point, covariance = vector(fit.point), symmetric(fit.covariance)
    excess = np.inf
    for bone in bones:
        if bone.ends[0] == joint and pose[bone.ends[1]].inliers >= 2:
            to = subtract(point, vector(pose[bone.ends[1]].point))
            length = math.sqrt(dot(to, to)) + 1e-9
            variance = bone.sigma**2 + dot(to, matvec(covariance, to)) / length**2
            excess = min(excess, (length - bone.length) ** 2 - _TOLERANCE * variance)
    if 0 < excess < np.inf:
        covariance = add_diagonal(covariance, min(excess, OUTLIER_DISTANCE**2))
    if prediction.sigma > 0:
        jump = subtract(point, vector(prediction.point))
        expected = _TOLERANCE * prediction.sigma**2 + trace(covariance)
        share = 1.0 - expected / (dot(jump, jump) + 1e-12)
        covariance = add_outer(covariance, max(share, 0.0), jump)
    store(fit.covariance, covariance)


@kernel
def _apply_priors(
    cameras: np.ndarray,
    observations: np.ndarray,
    frames: np.ndarray,
    fps: float,
    bones: np.ndarray,
    limit: float,
    initial: np.ndarray,
    work: tuple[np.ndarray, np.ndarray, np.ndarray],
    all_inliers: np.ndarray,
    fits: np.ndarray,
    rays: np.ndarray,
) -> None:
    """The priors read `initial`, a copy of `fits`, so the order of the joints does not matter."""
    seeds, scratch, prediction = work[0], work[1], work[2][0]
    for t in range(fits.shape[0]):
        for j in range(fits.shape[1]):
            fit, observed, inliers = fits[t, j], observations[t, j], all_inliers[t, j]
            pose = initial[t]
            if fit.visible == 0 or fit.inliers > 3 or fit.inliers == fit.visible == 3:
                continue  # there is nothing to choose from, or enough views agree
            _predict(initial[:, j], frames, t, fps, scratch, prediction)
            if fit.inliers < fit.visible and fit.visible > 2:
                point, best = vector(fit.point), -np.inf
                if fit.inliers >= 2:
                    best = score_point(cameras, observed, point)
                    best += _log_prior(point, ZERO, j, pose, bones, prediction)
                for a in range(1, select_seed_views(observed, seeds)):
                    for b in range(a):
                        candidate = triangulate_pair(cameras, observed, seeds[a], seeds[b], inliers)
                        score = score_point(cameras, observed, candidate)
                        score += _log_prior(candidate, ZERO, j, pose, bones, prediction)
                        if score > best:
                            point, best = candidate, score
                fit_inliers(cameras, observed, point, limit, inliers, fit)
            if fit.inliers == 2:
                _inflate_covariance(fit, j, pose, bones, prediction)
            elif fit.inliers == 0:
                rays[t, j] = _choose_ray(cameras, observed, j, pose, bones, prediction)


def apply_priors(
    cameras: np.ndarray,
    observations: np.ndarray,
    frames: np.ndarray,
    fps: float,
    bones: np.ndarray,
    limit: float,
    fits: np.ndarray,
    inliers: np.ndarray,
) -> np.ndarray:
    """Revise `fits` [T, J] and `inliers` [T, J, V] in place.

    Return int16 [T, J]: the most plausible view of each joint that is seen but has no point, or -1.
    """
    rays, frames = np.full(fits.shape, -1, np.int16), np.array(frames, np.int64)
    work = np.zeros(SEED_VIEWS + 1, np.int64), np.zeros((6, 2 * _TAPS)), np.zeros(1, _PREDICTION)
    fps, limit, initial = float(fps), float(limit), fits.copy()
    _apply_priors(
        cameras, observations, frames, fps, bones, limit, initial, work, inliers, fits, rays
    )
    return rays


def measure_bones(points: np.ndarray, pairs: list[tuple[int, int]]) -> np.ndarray:
    """Return BONE records, each in both directions, from some of a person's poses [N, J, 3]."""
    ends = np.array(pairs, int).reshape(-1, 2)
    lengths = np.sort(
        np.linalg.norm(points[:, ends[:, 0]] - points[:, ends[:, 1]], axis=-1), axis=0
    )
    counts = np.isfinite(lengths).sum(0)
    known = np.flatnonzero(counts >= _MIN_BONE_SAMPLES)
    low, middle, high = (lengths[quarter * counts[known] // 4, known] for quarter in (1, 2, 3))
    bones = np.zeros((2, len(known)), BONE)
    bones["ends"], bones["length"] = (ends[known], ends[known, ::-1]), middle
    sigma = np.hypot(_IQR_TO_SIGMA * (high - low), _RELATIVE_BONE_SIGMA * middle)
    bones["sigma"] = sigma + _MIN_BONE_SIGMA
    return bones.ravel()
