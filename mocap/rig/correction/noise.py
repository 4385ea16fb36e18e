"""The noise model of a detector: a linear mixed model, whose errors are correlated.

A keypoint's error is the sum of white noise, an error that its joint keeps for one interval of the
take, and a bias that its joint keeps throughout. Their sizes, and the correlation between
neighbouring joints, are measured in the residuals. In each view the whole skeleton also has a
shift in each interval, and a lasting shift and scale. Outliers are weighted down by Cauchy's loss.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from calib import arrays
from mocap.rig.correction.fit import MIN_NOISE, Fit, camera_medians

# These are the standard deviations of what a real detector's joints share. The lasting shift is a
# fraction of the person's size, and is followed by the relative scale and stretch.
SKELETON_SIGMAS = np.array([0.003, 0.003, 0.01, 0.005])
INTERVAL_SHIFT = 0.4  # The shift in one interval is this multiple of a keypoint's error.
# A real detector's slow and lasting errors reach this fraction of the person's size.
_REAL_CORRELATED_ERROR = 0.005

# An interval lasts as long as a detector repeats an error, within limits that bound the time.
_INTERVAL_SECONDS, _MIN_INTERVALS, _MAX_INTERVALS = 0.5, 6, 12
_MAX_CAMERA_INTERVALS, _FEWEST_INTERVALS = 60, 3  # A large rig has fewer intervals.
_CAUCHY_SCALE = 2.0  # An error of this many times the median has half the weight.
_MIN_SHARES = (0.15, 0.02, 0.02)  # The white, slow and lasting parts have at least these shares.
_WHITE_INFLATION = 1.5  # Within an interval too, consecutive errors are somewhat correlated.
_MAX_CORRELATION = 0.7  # The correlation between neighbouring joints is capped here.
_MIN_RELATIVE_NOISE = 0.8  # No camera is taken to be more exact than this times the typical one.


@dataclass(frozen=True, eq=False)
class Runs:
    """A sample's people in G runs of up to F detections. A run is one person in one interval."""

    starts: np.ndarray  # int [C] each interval's first frame
    intervals: np.ndarray  # int [G] the interval of each run
    members: np.ndarray  # int [G, F] each run's people in the sample; -1 for padding

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """Arrange values [N, ...] as [G, F, ...], padded with zeros."""
        arranged = values[self.members]
        arranged[self.members < 0] = 0
        return arranged


@dataclass(frozen=True, eq=False)
class KeypointErrors:
    """The size of a fit's keypoint errors, and the variances of their parts relative to it."""

    sigmas: np.ndarray  # [V] as a fraction of the person's size
    weights: np.ndarray  # [N, V, J] the square roots of the robust weights; 0 where unseen
    white: float
    slow: float
    bias: float

    @property
    def roughness(self) -> float:
        """0 to 1: the correlated errors over a real detector's. The shared ones scale with it."""
        correlated = np.median(self.sigmas) * np.sqrt(self.slow + self.bias)
        return min(float(correlated) / _REAL_CORRELATED_ERROR, 1.0)


def find_runs(fit: Fit) -> Runs:
    """Within an interval, people are told apart by their order along the axis of most spread."""
    starts, rows = _interval_starts(fit), fit.sample.rows
    centres = arrays.median(fit.points, axis=1, empty=0)
    along = centres[:, centres.std(0).argmax() if len(centres) else 0]
    keys = _intervals(fit, starts) + len(starts) * _ranks(rows, along)
    keys, runs = np.unique(keys, return_inverse=True)
    slots = _ranks(runs, rows)
    members = np.full((len(keys), slots.max(initial=0) + 1), -1)
    members[runs, slots] = np.arange(len(runs))
    return Runs(starts, keys % len(starts), members)


def measure_errors(fit: Fit, runs: Runs) -> KeypointErrors:
    """Estimate the noise from the residuals, less each interval's shift of the image."""
    residuals, intervals = fit.residuals.copy(), _intervals(fit, runs.starts)
    for interval in np.unique(intervals):
        own = intervals == interval
        shifts = [camera_medians(residuals[own, ..., axis]) for axis in range(2)]
        residuals[own] -= np.column_stack(shifts)[:, None]
    errors = fit.lengths(residuals)
    sigmas = np.fmax(camera_medians(errors), _MIN_RELATIVE_NOISE * typical_error(errors))
    weights = cauchy_weights(errors, sigmas[:, None])
    scaled = runs.arrange(np.nan_to_num(residuals) * (weights / sigmas[:, None])[..., None])
    white, slow, bias = _variance_shares(scaled, runs.arrange(weights > 0))
    # Errors that pass along a chain of joints inform as little as larger independent ones do.
    correlation = _neighbour_correlation(scaled.sum(1), fit.points)
    inflation = (1 + correlation) / (1 - correlation)
    return KeypointErrors(
        sigmas, weights, _WHITE_INFLATION * white, inflation * slow, inflation * bias
    )


def typical_error(errors: np.ndarray) -> float:
    return max(float(arrays.median(errors.ravel(), empty=0)), MIN_NOISE)


def cauchy_weights(errors: np.ndarray, sigmas: np.ndarray | float) -> np.ndarray:
    """The square roots of the weights of Cauchy's loss; 0 for NaN."""
    return np.nan_to_num(1 / np.hypot(1, errors / (_CAUCHY_SCALE * sigmas)))


def _intervals(fit: Fit, starts: np.ndarray) -> np.ndarray:
    """int [N] the interval of each of the sample's people."""
    return np.searchsorted(starts, fit.sample.frames[fit.sample.rows], "right") - 1


def _interval_starts(fit: Fit) -> np.ndarray:
    """Intervals with equally many sampled frames. Each step of a camera starts another."""
    sample = fit.sample
    if not len(sample.frames):
        return np.zeros(1, np.int64)
    count = np.clip(round(np.ptp(sample.times) / _INTERVAL_SECONDS), _MIN_INTERVALS, _MAX_INTERVALS)
    count = min(count, max(_MAX_CAMERA_INTERVALS // len(fit.estimate.given), _FEWEST_INTERVALS))
    starts = sample.frames[np.arange(count) * len(sample.frames) // count]
    return np.unique([*starts, *(step.frame for step in fit.estimate.steps)])


def _ranks(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """int [N] each value's rank within its group."""
    order, ranks = np.lexsort((values, groups)), np.empty(len(groups), np.int64)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks


def _variance_shares(residuals: np.ndarray, seen: np.ndarray) -> tuple[float, float, float]:
    """The white, slow and lasting shares of residuals [G, F, V, J, 2], by the method of moments.

    A joint's residuals are multiplied in pairs: each by itself, within a run, and across runs.
    """

    def products(values: np.ndarray) -> np.ndarray:
        totals = [np.sum(sums**2) for sums in (values, values.sum(1), values.sum((0, 1)))]
        return np.diff(totals, prepend=0)

    variance, within, across = products(residuals) / products(seen.astype(float)).clip(1)
    shares = np.array([variance - within, within - across, across]) / max(variance, 1e-12)
    white, slow, bias = shares.clip(_MIN_SHARES, 1).tolist()
    return white, slow, bias


def _neighbour_correlation(residuals: np.ndarray, points: np.ndarray) -> float:
    """The correlation of each joint's residuals [G, V, J, 2] with those of the nearest joint."""
    poses = arrays.subsample(points, _MAX_INTERVALS)
    distances = arrays.median(np.linalg.norm(poses[:, :, None] - poses[:, None], axis=-1), axis=0)
    np.fill_diagonal(distances, np.inf)
    covariance = (residuals * residuals[:, :, distances.argmin(1)]).sum()
    return float(np.clip(covariance / ((residuals**2).sum() + 1e-12), 0, _MAX_CORRELATION))
