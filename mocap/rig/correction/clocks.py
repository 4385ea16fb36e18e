"""The cameras' clocks: a global search over lags, and their refinement with the poses."""

from __future__ import annotations

import numpy as np

from calib.arrays import subsample
from calib.epipolar import essential_matrix
from mocap.rig.correction.adjustment import Fit, adjust
from mocap.rig.correction.estimate import CLOCK, DRIFT, GEOMETRY, OFFSET, Estimate
from mocap.rig.correction.sample import Sample, Sampler
from mocap.rig.sync.epipolar_costs import detection_costs
from mocap.rig.sync.offsets import DEFAULT_MAX_OFFSET
from mocap.rig.sync.pairwise import SEARCH_RATE, camera_pairs, combine_pairs, score_lags

_SEARCH_SAMPLES, _MIN_SAMPLES = 120, 12  # detections in all, and of a pair; chosen for speed
# The refinement; chosen. A drifting clock is followed outwards through windows that grow.
_FIRST_WINDOW, _WINDOW_GROWTH = 30.0, 3  # seconds to either side
_MAX_READINGS = 8
_SETTLED_FRAMES = 0.2  # the sample is read again until no clock moves by more, or by its sigma
# A clock is corrected if it is off by both of these; chosen, so that chance seldom does it.
_CERTAIN_SIGMAS, _MIN_FRAMES = 4.0, 0.2
_BETTER_SIGMAS = 1.5  # chosen: enough to replace an offset that is itself an estimate
_WHOLE_FRAME = 0.1  # nearer than this to a whole frame, an offset is rounded


def search_offsets(
    sampler: Sampler, estimate: Estimate, centred: bool = False
) -> tuple[Estimate, np.ndarray] | None:
    """The offsets of least epipolar error, and their certainty [V]; None if they are as given."""
    step = max(1, int(sampler.fps / SEARCH_RATE)) / sampler.fps
    start, stop = sampler.busiest
    times = np.arange(start, stop + step / 2, step)
    reach = int(min(DEFAULT_MAX_OFFSET / step, len(times))) + 1
    lags, views = np.arange(-reach, reach + 1), sampler.active(estimate)
    points = [sampler.read(estimate, v, times) for v in views]
    pairs, scores = camera_pairs(len(views)), {}
    samples = max(_SEARCH_SAMPLES // len(pairs), _MIN_SAMPLES)
    for a, b in pairs:
        essential = essential_matrix(estimate.camera(views[a]), estimate.camera(views[b]))
        costs = detection_costs(points[a], points[b], essential, lags, samples, centred)
        scores[a, b] = score_lags(costs)
    found, margins = combine_pairs(scores, len(views), step)
    if np.abs(found).max() <= 1:
        return None
    certainty = np.ones(len(sampler.views))
    certainty[views] = margins
    offsets = estimate.values[views, OFFSET] + found * step
    return estimate.with_values((views, OFFSET), offsets), certainty


def free_parameters(sampler: Sampler, estimate: Estimate) -> np.ndarray:
    """bool [V, PARAMETERS]: every pose and focal length, and every clock but the first camera's."""
    free, views = np.zeros(estimate.values.shape, bool), sampler.active(estimate)
    free[views, GEOMETRY] = free[views[1:], CLOCK] = True
    return free


def fit_clocks(sampler: Sampler, estimate: Estimate, threshold: float) -> Fit:
    """Fit the clocks and the poses together, since either can pass for the other."""
    free, window = free_parameters(sampler, estimate), _FIRST_WINDOW
    while True:
        frames = sampler.shared_frames(estimate)
        near = np.abs(sampler.times(frames) - np.mean(sampler.busiest)) <= window
        fit = _settle(sampler, estimate, subsample(frames[near], sampler.size), free, threshold)
        if near.all():
            return fit
        estimate, window = fit.estimate, window * _WINDOW_GROWTH


def _settle(
    sampler: Sampler, estimate: Estimate, frames: np.ndarray, free: np.ndarray, threshold: float
) -> Fit:
    agreement = -1.0
    for _ in range(_MAX_READINGS):
        fit = adjust(estimate, sampler.sample(estimate, frames, threshold), free)
        change = fit.estimate.values[:, CLOCK] - estimate.values[:, CLOCK]
        estimate, ends = fit.estimate, _end_weights(fit.sample)
        limit = np.maximum(_lag_sigmas(fit, free, ends), _SETTLED_FRAMES / sampler.fps)
        if (np.abs(change @ ends.T) <= limit).all() or fit.agreement.sum() < agreement:
            break
        agreement = fit.agreement.sum()
    return fit


def is_stale(sample: Sample, estimate: Estimate, fps: float) -> bool:
    """Whether the clocks are too far from those of the sample to extrapolate its keypoints."""
    lags = (estimate.values[:, CLOCK] - sample.clocks) @ _end_weights(sample).T
    return bool(np.abs(lags).max() * fps > 2 * _SETTLED_FRAMES)


def _end_weights(sample: Sample) -> np.ndarray:
    """[2, 2] from an offset and a drift to the lags at the sample's start and end."""
    times = sample.times if len(sample.times) else np.zeros(1)
    return np.column_stack([np.ones(2), -times[[0, -1]]])


def _lag_sigmas(fit: Fit, free: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """[V, N] the standard deviations of N weighted sums [N, 2] of each offset and drift."""
    index = np.arange(free.size).reshape(free.shape)[:, CLOCK]
    covariance = fit.covariance(free)[index[:, :, None], index[:, None]]
    return np.sqrt(np.abs(np.einsum("ni,vij,nj->vn", weights, covariance, weights)))


def keep_certain(sampler: Sampler, fit: Fit, start: np.ndarray) -> tuple[Estimate, np.ndarray]:
    """Reset what is not certain: a drift to zero, and an offset to its `start` [V].

    Returns the estimate, and the standard deviation [V] of each offset in seconds.
    """
    free, values = free_parameters(sampler, fit.estimate), fit.estimate.values
    span = float(np.ptp(_end_weights(fit.sample)[:, 1]))
    drift = np.abs(values[:, DRIFT])
    free[:, DRIFT] &= drift > _CERTAIN_SIGMAS * fit.sigmas(free)[:, DRIFT]
    free[:, DRIFT] &= drift * span * sampler.fps > 2 * _MIN_FRAMES
    estimate = fit.solve(free, np.zeros(free.shape))[0]
    sigmas = fit.sigmas(free)[:, OFFSET]
    moved = np.abs(estimate.values[:, OFFSET] - start)
    needed = np.where(start == 0, _CERTAIN_SIGMAS, _BETTER_SIGMAS) * sigmas
    free[:, OFFSET] &= (moved > needed) & (moved * sampler.fps > _MIN_FRAMES)
    fixed = np.zeros(free.shape)
    fixed[:, OFFSET] = start
    estimate = fit.solve(free, fixed)[0]
    frames = estimate.values[:, OFFSET] * sampler.fps
    whole = free[:, OFFSET] & ~free[:, DRIFT] & (np.abs(frames - frames.round()) < _WHOLE_FRAME)
    return estimate.with_values((whole, OFFSET), frames[whole].round() / sampler.fps), sigmas
