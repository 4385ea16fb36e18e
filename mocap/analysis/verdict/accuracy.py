"""Estimates of a track's mean joint error without ground truth, and of its contact with the floor.

Two cameras can agree and be wrong. So beside the triangulation's covariance there are two estimates
that do not rest on the cameras' agreement: from the bone lengths, and from the motion prior.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from calib.arrays import median
from mocap.geometry.vectors import length
from mocap.skeleton import LIMB_BONES
from mocap.viz.playback import PoseRows, StickFigure

# Tuned on the seeds below 1050 of `python -m benchmarks.verdict`.
_ERROR_PER_RADIUS = 0.75  # of a generated joint's 90% radius; 0.64 for a Gaussian
# Where the method gives no radius: metres, plus m/s of the time to the nearest measurement.
_GAP_ERROR, _GAP_GROWTH = 0.03, 0.25
_MAX_JOINT_ERROR = 0.3  # metres
_ERROR_PER_BONE_CHANGE = 2.0
_ERROR_PER_CORRECTION = 1.5  # 2 is typical; less leaves room for a prior that corrects more
# Chosen: in this time somebody who jumps or runs touches the floor.
_CONTACT_SECONDS, _CONTACT_QUANTILES = 1.0, (0.1, 0.9)


@dataclass(frozen=True)
class ErrorEstimates:
    """A person's mean limb-joint error in metres, by three kinds of evidence; NaN if unknown."""

    from_cameras: float  # the covariances, and the lengths of the gaps
    from_bones: float  # how much the measured bones change their length
    from_prior: float  # how far refinement moves the measured joints

    @property
    def largest(self) -> float:
        return float(np.fmax.reduce(list(vars(self).values())))


def estimate_errors(
    sample: PoseRows, covariance: np.ndarray | None, gaps: np.ndarray, figure: StickFigure
) -> ErrorEstimates:
    """Estimate from N rows, their covariances [N, K, 3, 3], and `time_to_measurement` [N, K]."""
    limbs, from_cameras = figure.limbs, math.nan
    if covariance is not None:
        sigma = np.sqrt(np.einsum("nkii->nk", covariance))
        errors = np.where(np.isnan(sigma), _ERROR_PER_RADIUS * sample.uncertainty, sigma)
        errors = np.where(np.isnan(errors), _GAP_ERROR + _GAP_GROWTH * gaps, errors)
        known = np.isfinite(sample.positions[..., 0])
        from_cameras = _mean(np.where(known, errors, np.nan)[:, limbs])
    ends = [pair for bone in LIMB_BONES if len(pair := figure.indices(bone)) == 2]
    start, end = np.array(ends, int).reshape(-1, 2).T
    lengths = length(sample.before[:, start] - sample.before[:, end])
    return ErrorEstimates(
        from_cameras,
        _ERROR_PER_BONE_CHANGE * _mean(np.abs(lengths - median(lengths, axis=0))),
        _ERROR_PER_CORRECTION * _mean(length(sample.positions - sample.before)[:, limbs]),
    )


def time_to_measurement(measured: np.ndarray, times: np.ndarray, at: np.ndarray) -> np.ndarray:
    """[N, K] seconds from the times `at` to the nearest true row of bool [T, K]; inf for none."""
    gaps = []
    for joint in measured.T:
        known = np.concatenate([[-np.inf], times[joint], [np.inf]])
        after = np.searchsorted(known, at)
        gaps.append(np.minimum(at - known[after - 1], known[after] - at))
    return np.stack(gaps, axis=1)


def floor_variation(lowest: np.ndarray, times: np.ndarray) -> float:
    """Metres by which the floor's height varies, from the lowest joint's heights [T] or NaN."""
    known = np.isfinite(lowest)
    lowest, times = lowest[known], times[known]
    _, starts, counts = np.unique(times // _CONTACT_SECONDS, return_index=True, return_counts=True)
    if len(starts) < 2:
        return math.nan
    levels = np.minimum.reduceat(lowest, starts)[2 * counts > counts.max()]
    return float(np.ptp(np.quantile(levels, _CONTACT_QUANTILES)))


def _mean(errors: np.ndarray) -> float:
    known = errors[~np.isnan(errors)]
    return float(np.minimum(known, _MAX_JOINT_ERROR).mean()) if len(known) else math.nan
