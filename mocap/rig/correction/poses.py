"""Which cameras to correct: backward elimination, and cross-validation on held-out frames.

A detector's bias can be fitted too, and a small gain in error can move the people by centimetres.
So a rig is corrected only for a clear gain, and only such a gain may move the people.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from calib import rotations
from calib.camera import Camera, Rig
from mocap.rig.correction.adjustment import Fit, adjust, evaluate
from mocap.rig.correction.estimate import GEOMETRY, ROTATION, Estimate

# A clear gain leaves at most this share of some camera's error. Tuned on real keypoints: sound
# rigs (Shelf, Campus, ZJU) keep 0.67 or more, and the treadmill's moved camera keeps 0.45.
_MAX_REMAINDER = 0.6
_MAX_FURTHER_REMAINDER = 0.8  # chosen: the same for positions and focal lengths, after rotations
_MIN_REMOVED = 0.005  # of a person's size, in quadrature; chosen, below any detector's noise
_MIN_COST_SHARE = 0.2  # of one camera's cost: what correcting a further camera must gain; chosen
_BLOCKS = 6  # of consecutive frames, which go to two folds in turn; chosen


def fit_poses(fit: Fit, views: list[int]) -> tuple[Fit, tuple[Camera, ...]]:
    """The simplest correction that no other clearly beats: none, rotations, or whole cameras.

    `fit` has every camera adjusted, and its clocks are kept. Returns the new fit, and
    its cameras in the given world frame.
    """
    free = np.zeros(fit.estimate.values.shape, bool)
    best = given = adjust(fit.estimate.with_values(np.s_[:, GEOMETRY], 0), fit.sample, free)
    best_free, remainder = free, _MAX_REMAINDER
    if _is_lower(fit.camera_errors, given.camera_errors, remainder):
        least = _held_out_errors(given, free)
        for candidate, kept in _candidates(fit, given, views):
            errors = _held_out_errors(candidate, kept)
            simpler = kept.sum() < best_free.sum() and np.nansum(errors - least) < 0
            if simpler or _is_lower(errors, least, remainder):
                best, best_free, least, remainder = candidate, kept, errors, _MAX_FURTHER_REMAINDER
    cameras = tuple(map(best.estimate.camera, range(len(free))))
    if best is given or len(views) - best_free.any(1).sum() >= 2:  # two cameras hold the frame
        return best, cameras
    anchor = best
    for estimate, kept in list(_eliminate_cameras(best, best_free))[1:]:
        smaller = adjust(estimate, fit.sample, kept)
        if _is_lower(best.camera_errors, smaller.camera_errors, _MAX_REMAINDER):
            break
        anchor = smaller
    if anchor is best:
        return best, cameras
    moved = _align(cameras, best.points, anchor.points)
    return best, tuple(moved[v] if v in views else camera for v, camera in enumerate(cameras))


def _candidates(fit: Fit, given: Fit, views: list[int]) -> Iterator[tuple[Fit, np.ndarray]]:
    """Corrections with their free parameters: rotations, one whole camera, and whole cameras."""

    def select(chosen: list[int], part: slice) -> np.ndarray:
        free = np.zeros(fit.estimate.values.shape, bool)
        free[chosen, part] = True
        return free

    def refit(start: Fit, free: np.ndarray) -> tuple[Fit, np.ndarray]:
        return adjust(start.solve(free, given.estimate.values)[0], fit.sample, free), free

    rotated, free = refit(fit, select(views, ROTATION))
    yield refit(rotated, next(_eliminate_cameras(rotated, free))[1])
    if len(views) > 2:
        worst = max(views, key=lambda v: given.solve(select([v], GEOMETRY))[1])
        yield refit(given, select([worst], GEOMETRY))
    yield refit(fit, next(_eliminate_cameras(fit, select(views, GEOMETRY)))[1])


def _eliminate_cameras(fit: Fit, free: np.ndarray) -> Iterator[tuple[Estimate, np.ndarray]]:
    """Ever fewer free cameras, the one that matters least going first, down to one.

    The first result already lacks the cameras that hardly matter.
    """
    limit, fixed = _MIN_COST_SHARE * fit.costs.sum() / free.any(1).sum(), fit.estimate.values.copy()
    fixed[:, GEOMETRY] = 0
    estimate, gain = fit.solve(free, fixed)
    while len(views := np.flatnonzero(free.any(1))) > 1:
        fewer = [free & (np.arange(len(free)) != v)[:, None] for v in views]
        trials = [fit.solve(trial, fixed) for trial in fewer]
        least = int(np.argmax([left for _, left in trials]))
        if gain - trials[least][1] > limit:
            yield estimate, free
        (estimate, gain), free = trials[least], fewer[least]
    yield estimate, free


def _held_out_errors(fit: Fit, free: np.ndarray) -> np.ndarray:
    """[V] each camera's median error, where each half of the frames is fitted by the other."""
    count = len(fit.sample.frames)
    first, errors = np.arange(count) * _BLOCKS // count % 2 == 0, []
    for fold in (first, ~first):
        trained = adjust(fit.estimate, fit.sample.select(fold), free).estimate
        errors.append(evaluate(trained, fit.sample.select(~fold)).errors)
    return replace(fit, errors=np.concatenate(errors)).camera_errors


def _is_lower(errors: np.ndarray, before: np.ndarray, remainder: float) -> bool:
    lower = (errors < remainder * before) & (before**2 - errors**2 > _MIN_REMOVED**2)
    return bool(lower.any() and np.nansum(errors - before) < 0)


def _align(
    cameras: tuple[Camera, ...], points: np.ndarray, targets: np.ndarray
) -> tuple[Camera, ...]:
    """The cameras after the rigid motion that takes the points to the targets (Kabsch)."""
    known = np.isfinite(points + targets).all(-1)
    points, targets = points[known], targets[known]
    distances = np.linalg.norm(points - targets, axis=-1)
    inliers = distances <= 3 * np.median(distances)
    points, targets = points[inliers], targets[inliers]
    rotation = rotations.nearest((targets - targets.mean(0)).T @ (points - points.mean(0)))
    shift = targets.mean(0) - rotation @ points.mean(0)
    return Rig(cameras).transformed(1.0, rotation, shift).cameras
