"""Cameras that were bumped during a take, by change-point detection on their rotation.

A score test over the sampled frames proposes a camera and a time. The frames around that time,
most of which were not fitted to, then give the exact frame and show whether the change is sudden.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from calib import arrays
from mocap.rig.correction.adjustment import Fit, adjust, evaluate
from mocap.rig.correction.clocks import free_parameters
from mocap.rig.correction.estimate import GEOMETRY, PARAMETERS, ROTATION, Bump, Estimate
from mocap.rig.correction.sample import THRESHOLD, Sampler, ideal_pose

# All chosen: lower limits find smaller bumps, and take more of a detector's errors for one.
_MIN_SIDE = 3  # sampled frames before and after a bump
_MIN_EXPLAINED = 0.4  # of the camera's cost on the shorter side
_MIN_JUMP = 0.012  # of a person's size
_MIN_CONTRAST = 1.6  # the error with the wrong rotation over that with the right one, on each side
_NEAR_SAMPLES, _NEAR_FRAMES = 3, 48  # the interval that is searched, and the frames read at a time
_ALIKE = 0.06  # of a person's size: the error of two poses that differ only by a shift
_DAMPING = 1e-4  # of the trace: the rotation that a few frames leave open stays small
_CLEARLY_LOWER = 0.75  # an error that decides which of two cameras was bumped


def find_bump(sampler: Sampler, fit: Fit) -> Fit | None:
    """The fit with one more bump, if there is one."""
    found = [
        (fitted, located)
        for v, row in _propose(sampler, fit)
        if (fitted := _fit_bump(sampler, fit, v, row))
        and (located := _locate(sampler, fitted, row))
    ]
    if not found:
        return None
    # Either of two cameras can explain a bump, but with the wrong one the people jump.
    errors = np.array([np.nanmean(fitted.camera_errors) for fitted, _ in found])
    likely = [
        near
        for (_, near), e in zip(found, errors, strict=True)
        if _CLEARLY_LOWER * e <= errors.min()
    ]
    estimate = min(likely, key=_roughness).estimate
    return adjust(estimate, fit.sample, free_parameters(sampler, estimate))


def recover_camera(sampler: Sampler, fit: Fit, v: int) -> Estimate | None:
    """Rotate a camera that has lost the people whom the others see, for all or part of the take.

    Each pairing of such a person with one of its detections votes for a shift of the image.
    """
    estimate = replace(fit.estimate.with_values(np.s_[:, GEOMETRY], 0), bumps=())
    without = replace(estimate, ignored=estimate.ignored | {v})
    sample = sampler.sample(without, fit.sample.frames)
    plane = sampler.read(estimate, v, sample.times)
    projected = ideal_pose(estimate, v).project(evaluate(without, sample).points)
    shifts = plane[sample.rows] - projected[:, None]  # [N, P, J, 2]
    votes, size = arrays.median(shifts, axis=2, empty=np.nan), arrays.extent(projected)[:, None]
    alike = arrays.median(np.linalg.norm(shifts - votes[:, :, None], axis=-1)) < _ALIKE * size
    in_place = alike & (np.linalg.norm(votes, axis=-1) < THRESHOLD / 2 * size)
    seen, found = (np.bincount(sample.rows, x.any(1), len(plane)) > 0 for x in (alike, in_place))
    lost = seen & ~found
    if lost.sum() < _MIN_SIDE:
        return None
    n, p = np.nonzero(alike & lost[sample.rows, None])
    close = np.linalg.norm(votes[n, p, None] - votes[n, p], axis=-1) < THRESHOLD * size[n]
    x, y = np.median(votes[n, p][close[close.sum(1).argmax()]], axis=0)
    rotation = np.array([-y, x, 0])
    # The run of frames from the start, or to the end, in which it is lost most.
    runs = np.append(0, np.cumsum(2.0 * lost - seen))
    if runs.max() < runs[-1] - runs.min():
        row = int(runs.argmin())
    else:
        row = int(runs.argmax())
        estimate = estimate.with_values((v, ROTATION), rotation)
        if seen[row:].sum() < _MIN_SIDE:
            return estimate
        rotation = -rotation
    bump = Bump(v, int(sample.frames[row]), rotation)
    estimate = replace(estimate, bumps=(*estimate.bumps, bump))
    free = free_parameters(sampler, estimate)
    located = _locate(sampler, adjust(estimate, sampler.sample(estimate, sample.frames), free), row)
    return located.estimate if located else None


def _propose(sampler: Sampler, fit: Fit) -> list[tuple[int, int]]:
    """The camera, or both of two, that gains most from a second rotation, and from which row."""
    views, proposals = sampler.active(fit.estimate), []
    for v in views:
        own = slice(v * PARAMETERS, v * PARAMETERS + 3)
        seen = np.cumsum(fit.costs[:, v] > 0)
        rows = np.flatnonzero((seen >= _MIN_SIDE) & (seen <= seen[-1:] - _MIN_SIDE))
        if not len(rows):
            continue
        hessians, gradients, costs = (
            np.stack([total[rows], total[-1] - total[rows]])  # before and after each split
            for values in (fit.hessians[:, own, own], fit.gradients[:, own], fit.costs[:, v])
            for total in [np.cumsum(values, 0)]
        )
        hessians += _DAMPING * np.einsum("...ii", hessians)[..., None, None] * np.eye(3)
        steps = np.linalg.solve(hessians, gradients[..., None])[..., 0]
        gains = (steps * gradients).sum((0, 2))
        best = int(gains.argmax())
        if gains[best] > _MIN_EXPLAINED * costs[:, best].min():
            proposals.append((gains[best], v, int(rows[best]) + 1))
    return [(v, row) for _, v, row in sorted(proposals)[-2 if len(views) == 2 else -1 :]]


def _fit_bump(sampler: Sampler, fit: Fit, v: int, row: int) -> Fit | None:
    bump = Bump(v, int(fit.sample.frames[row]), np.zeros(3))
    estimate = replace(fit.estimate, bumps=(*fit.estimate.bumps, bump))
    fitted = adjust(estimate, fit.sample, free_parameters(sampler, estimate))
    tilt, pan, roll = fitted.estimate.bumps[-1].rotation
    size = float(arrays.median(fit.sample.sizes[:, v]))
    return fitted if np.linalg.norm([tilt / size, pan / size, roll / 2]) > _MIN_JUMP else None


def _locate(sampler: Sampler, fit: Fit, row: int) -> Fit | None:
    """Move the last bump to its frame. Returns the fit on the frames near it; None if gradual."""
    estimate, sampled = fit.estimate, fit.sample.frames
    near = sampled[max(row - _NEAR_SAMPLES, 0) : row + _NEAR_SAMPLES]
    shared, view = sampler.shared_frames(estimate), estimate.bumps[-1].view
    between = shared[(shared >= near[0]) & (shared <= near[-1])]
    while len(frames := arrays.subsample(between, _NEAR_FRAMES)) > 1:
        before, after = (
            _frame_errors(evaluate(trial, sampler.sample(trial, frames)), view)
            for trial in (_with_frame(estimate, frames[-1] + 1), _with_frame(estimate, frames[0]))
        )
        ratios = np.log((after + 1e-9) / (before + 1e-9))  # positive before the bump
        ratios[before == after] = np.nan  # the camera has no match either way
        split = int(np.nancumsum(ratios)[:-1].argmax()) + 1
        sides = (arrays.median(side, empty=0) for side in (ratios[:split], -ratios[split:]))
        if min(map(float, sides)) < np.log(_MIN_CONTRAST):
            break
        estimate = _with_frame(estimate, frames[split])
        if len(frames) == len(between):
            return evaluate(estimate, sampler.sample(estimate, frames))
        # Narrow the interval, but keep frames in which the camera has a match on both sides.
        known = np.flatnonzero(np.isfinite(ratios))
        low = frames[known[known < split][-_NEAR_SAMPLES:][0]]
        high = frames[known[known >= split][:_NEAR_SAMPLES][-1]]
        if (low, high) == (between[0], between[-1]):
            return evaluate(estimate, sampler.sample(estimate, frames))
        between = between[(between >= low) & (between <= high)]
    return None


def _with_frame(estimate: Estimate, frame: int) -> Estimate:
    *others, last = estimate.bumps
    return replace(estimate, bumps=(*others, replace(last, frame=int(frame))))


def _frame_errors(fit: Fit, v: int) -> np.ndarray:
    """[T] a camera's median error in each frame, or the threshold where it has no match."""
    rows, errors = fit.sample.rows, fit.errors[:, v]
    frames = range(len(fit.sample.frames))
    return np.fmin([arrays.median(errors[rows == t].ravel()) for t in frames], THRESHOLD)


def _roughness(fit: Fit) -> float:
    """The sum of the squared distances by which the people move from frame to frame."""
    rows = fit.sample.rows
    later, earlier = np.nonzero(rows[:, None] == rows + 1)
    moves = arrays.median(np.linalg.norm(fit.points[later] - fit.points[earlier], axis=-1))
    least = np.full(len(fit.sample.frames), np.inf)
    np.minimum.at(least, rows[later], moves)
    return float((least[np.isfinite(least)] ** 2).sum())
