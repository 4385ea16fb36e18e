"""Estimates of a person's joint error in each frame, without ground truth.

Two cameras can agree and be wrong. So beside the triangulation's covariance there are two estimates
that do not rest on the cameras' agreement: from the bone lengths, and from the motion prior.
"""

from __future__ import annotations

import numpy as np

from mocap.analysis.verdict.limbs import Limbs
from mocap.geometry.vectors import length

# The evidence behind each column of `estimate_errors`.
EVIDENCE = (
    "the cameras' geometry and noise, and the gaps",
    "the bones' changing lengths before cleaning",
    "how far refinement had to move them",
)

_ERROR_PER_SIGMA = 0.9  # A Gaussian's mean error is 0.8 to 0.92 times its root mean square.
# These were tuned on the seeds below 1050 of `python -m benchmarks.verdict`.
_ERROR_PER_RADIUS = 0.75  # A Gaussian's mean error is 0.64 times its 90% radius.
_ERROR_PER_BONE_CHANGE = 2.0
_ERROR_PER_CORRECTION = 1.5
# A generated joint with no radius has an error that grows with the time to the nearest measurement.
_GAP_ERROR, _GAP_GROWTH = 0.03, 0.25  # m, m/s
_MAX_JOINT_ERROR = 0.3  # m
# A measurement that is further away than this many seconds changes no estimate.
CONTEXT = (_MAX_JOINT_ERROR - _GAP_ERROR) / _GAP_GROWTH


def estimate_errors(limbs: Limbs, bone_lengths: np.ndarray, fps: float) -> np.ndarray:
    """Return [T, 3] metres: the mean over the limb joints by each kind of `EVIDENCE`, or NaN.

    `bone_lengths` [B] are the person's usual ones.
    """
    gaps = _time_to_measurement(np.isfinite(limbs.measured[..., 0]), limbs.frames / fps)
    measured = _ERROR_PER_SIGMA * limbs.sigma
    errors = np.where(np.isnan(limbs.sigma), _ERROR_PER_RADIUS * limbs.radius, measured)
    errors = np.where(np.isnan(errors), _GAP_ERROR + _GAP_GROWTH * gaps, errors)
    known = np.isfinite(limbs.positions[..., 0]) & limbs.triangulated
    bone_changes = np.abs(limbs.bone_lengths(limbs.measured) - bone_lengths)
    estimates = (
        _mean(np.where(known, errors, np.nan)),
        _ERROR_PER_BONE_CHANGE * _mean(bone_changes),
        _ERROR_PER_CORRECTION * _mean(length(limbs.positions - limbs.measured)),
    )
    return np.stack(estimates, axis=1, dtype=np.float16)


def _time_to_measurement(measured: np.ndarray, times: np.ndarray) -> np.ndarray:
    """[T, K] seconds to the nearest true row of bool [T, K]; infinite if there is none."""
    times = times[:, None]
    before = np.maximum.accumulate(np.where(measured, times, -np.inf))
    after = np.minimum.accumulate(np.where(measured, times, np.inf)[::-1])[::-1]
    return np.minimum(times - before, after - times)


def _mean(errors: np.ndarray) -> np.ndarray:
    """[T] the mean of the known errors [T, K], with a cap so that no one joint dominates."""
    total = np.nansum(np.minimum(errors, _MAX_JOINT_ERROR), axis=1)
    with np.errstate(invalid="ignore"):
        return total / (~np.isnan(errors)).sum(axis=1)
