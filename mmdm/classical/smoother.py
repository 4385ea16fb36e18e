"""A Kalman smoother for 3D points, solved for each joint as banded least squares by LDL^T."""

from __future__ import annotations

import numpy as np

from mmdm.compiling import compiled

_BAND = 6  # two frames of three coordinates
# An unobserved point returns to zero in this many seconds. A shorter time bounds the error
# in a long gap, and discards the last known position sooner.
_REVERSION_TIME = 0.8
_RIDGE = 1e-6  # keeps the system regular where there is no reversion and no observation


def smooth(
    targets: np.ndarray,
    precision: np.ndarray,
    rate: float,
    process_noise: np.ndarray | float,
    time_constant: float,
    mean_reverting: bool = True,
) -> np.ndarray:
    """Find the most probable paths [T, J, 3], given `targets` with `precision` [T, J, 3, 3].

    A precision (1/m^2) of rank two is a ray, and one of zero is a gap. A point's velocity is driven
    by white noise of density `process_noise` (m^2/s^3, one value or [J]), and decays with
    `time_constant` in seconds. If `mean_reverting`, its position also decays towards zero.
    """
    position_cost = _REVERSION_TIME**-4 if mean_reverting else _RIDGE
    costs = np.array([position_cost / rate, rate / time_constant**2, rate**3])
    prior_weight = 1 / np.broadcast_to(process_noise, targets.shape[1])
    return _solve(
        np.ascontiguousarray(targets, np.float64),
        np.ascontiguousarray(precision, np.float64),
        costs,
        prior_weight,
    )


@compiled()
def _prior_bands(frames: int, costs: np.ndarray) -> np.ndarray:
    """[T, 3] the lower bands of the prior: `costs` of position, first and second differences."""
    position, velocity, acceleration = costs[0], costs[1], costs[2]
    bands = np.zeros((frames, 3))
    for t in range(frames):
        bands[t, 0] += position
        if t >= 1:
            bands[t - 1, 0] += velocity
            bands[t, 0] += velocity
            bands[t, 1] -= velocity
        if t >= 2:
            bands[t - 2, 0] += acceleration
            bands[t - 1, 0] += 4 * acceleration
            bands[t, 0] += acceleration
            bands[t - 1, 1] -= 2 * acceleration
            bands[t, 1] -= 2 * acceleration
            bands[t, 2] += acceleration
    return bands


@compiled()
def _solve(
    targets: np.ndarray, precision: np.ndarray, costs: np.ndarray, prior_weight: np.ndarray
) -> np.ndarray:
    """Solve the normal equations. The joints are the innermost loop, so that it vectorises."""
    frames, joints = targets.shape[:2]
    size = 3 * frames
    bands = _prior_bands(frames, costs)
    matrix = np.zeros((size, _BAND + 1, joints))  # [i, k] is row i, column i - k
    x = np.zeros((size, joints))
    for t in range(frames):
        for a in range(3):
            for j in range(joints):
                for b in range(3):
                    x[3 * t + a, j] += precision[t, j, a, b] * targets[t, j, b]
                    matrix[3 * t + a, 3 * b, j] += bands[t, b] * prior_weight[j]
                    if b <= a:
                        matrix[3 * t + a, a - b, j] += precision[t, j, a, b]
    factor = np.empty(joints)
    for i in range(size):
        for k in range(1, min(_BAND, size - 1 - i) + 1):
            for j in range(joints):
                factor[j] = matrix[i + k, k, j] / matrix[i, 0, j]
                x[i + k, j] -= factor[j] * x[i, j]
            for m in range(1, k + 1):
                for j in range(joints):
                    matrix[i + k, k - m, j] -= factor[j] * matrix[i + m, m, j]
    out = np.empty((frames, joints, 3))
    for i in range(size - 1, -1, -1):
        for k in range(1, min(_BAND, size - 1 - i) + 1):
            for j in range(joints):
                x[i, j] -= matrix[i + k, k, j] * x[i + k, j]
        for j in range(joints):
            x[i, j] /= matrix[i, 0, j]
            out[i // 3, j, i % 3] = x[i, j]
    return out
