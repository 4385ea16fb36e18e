"""Variance component estimation: the keypoint noise, from the residuals of triangulation.

A group of observations (a camera, a joint, a level of confidence or one detection) has its variance
multiplied by its sum of squared residuals over its redundancy, which is what that sum would be if
the noise were right.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mocap.geometry.algebra import (
    add_diagonal,
    add_outer,
    diagonal,
    dot,
    inverse,
    kernel,
    matvec,
    trace,
    vector,
)
from mocap.geometry.observations import (
    CONFIDENCE,
    KNOTS,
    NOISE,
    KeypointNoise,
    MeasurementModel,
    X,
    Y,
    back_project,
)
from mocap.geometry.point_fit import INLIER_SIGMAS, RIDGE, fit_joints, squared_residual

_SQUARES, _REDUNDANCY = range(2)  # the first axis of `sums`

# These keep the estimate stable on few residuals, and make it slower to follow the data.
_ITERATIONS = 3
_MAX_SQUARE = 9.0  # A residual counts for three standard deviations at most.
_PRIOR_RESIDUALS = 30.0  # The current estimate weighs as much as this many residuals.
_DETECTION_PRIOR_RESIDUALS = 12.0  # So does the belief that a detection is as good as the rest.
_JOINT_FACTORS = 0.5, 2.0  # the least and the most
_CURVE_FACTORS = 0.4, 2.5
_MIN_NOISE = 0.002  # metres at the person
# A fit that trusts one camera lowers that camera's residuals further. Without this floor, a share
# of the median camera's noise, the estimate collapses onto the best camera.
_MIN_RELATIVE_NOISE = 0.9


@kernel
def _fill_residuals(
    cameras: np.ndarray,
    observations: np.ndarray,
    fits: np.ndarray,
    inliers: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Fill `sums` [2, N, J, V] with the squared normalised residuals and their redundancies."""
    for n in range(fits.shape[0]):
        for j in range(fits.shape[1]):
            if fits[n, j].inliers < 2:
                continue
            observed, point, normal = observations[n, j], vector(fits[n, j].point), diagonal(RIDGE)
            for v in range(len(cameras)):
                if inliers[n, j, v]:
                    weight = 1.0 / squared_residual(cameras[v], observed[v], point)[1]
                    ray = back_project(cameras[v], observed[v, X], observed[v, Y])
                    normal = add_outer(add_diagonal(normal, weight), -weight, ray)
            covariance = inverse(normal)
            for v in range(len(cameras)):
                if observed[v, NOISE] > 0:
                    square, variance = squared_residual(cameras[v], observed[v], point)
                    ray = back_project(cameras[v], observed[v, X], observed[v, Y])
                    # An observation has two degrees of freedom, less its leverage on the fit.
                    leverage = (trace(covariance) - dot(ray, matvec(covariance, ray))) / variance
                    sums[_SQUARES, n, j, v] = min(square, _MAX_SQUARE)
                    sums[_REDUNDANCY, n, j, v] = 2.0 - leverage * inliers[n, j, v]


def _fit_with_residuals(
    cameras: np.ndarray, observations: np.ndarray, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    fits, inliers = fit_joints(cameras, observations, limit)
    sums = np.zeros((2, *observations.shape[:3]))
    _fill_residuals(cameras, observations, fits, inliers, sums)
    return fits, sums


def fit_reweighted(
    cameras: np.ndarray, observations: np.ndarray, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Run `fit_joints` after scaling each detection's noise, in place, by its own residuals.

    On a half-hidden or blurred person, a detector is inaccurate in all of the joints at once.
    """
    fits, sums = _fit_with_residuals(cameras, observations, limit)
    squares, redundancy = np.einsum("snjv->snv", sums) + _DETECTION_PRIOR_RESIDUALS
    observations[..., NOISE] *= np.sqrt(squares / redundancy)[:, None]
    return fit_joints(cameras, observations, limit, fits)


def _variance_factors(
    squares: np.ndarray, redundancy: np.ndarray, prior: float = 1.0
) -> np.ndarray:
    return (squares + _PRIOR_RESIDUALS * prior) / (redundancy + _PRIOR_RESIDUALS)


def _update_noise(model: MeasurementModel, keypoints: np.ndarray) -> KeypointNoise:
    """Estimate the factors of the cameras, then of the joints, then of the confidence curve."""
    noise, observations = model.noise, model.observe_poses(keypoints)
    squares, redundancy = _fit_with_residuals(model.cameras, observations, INLIER_SIGMAS)[1]
    overall = float(_variance_factors(squares.sum(), redundancy.sum()))
    views = _variance_factors(squares.sum((0, 1)), redundancy.sum((0, 1)), overall)
    squares /= views
    joints = _variance_factors(squares.sum((0, 2)), redundancy.sum((0, 2)))
    squares /= joints[:, None]
    knots = np.rint(noise.knots(observations[..., CONFIDENCE])).astype(int).ravel()
    curve = _variance_factors(
        np.bincount(knots, squares.ravel(), KNOTS), np.bincount(knots, redundancy.ravel(), KNOTS)
    )
    metres = model.noise_metres * np.sqrt(views)
    metres = np.maximum(metres, max(_MIN_RELATIVE_NOISE * np.median(metres), _MIN_NOISE))
    return replace(
        noise,
        pixels=noise.pixels * metres / model.noise_metres,
        joints=np.clip(noise.joints * np.sqrt(joints), *_JOINT_FACTORS),
        curve=np.clip(noise.curve * np.sqrt(curve), *_CURVE_FACTORS),
    )


def estimate_noise(model: MeasurementModel, keypoints: np.ndarray) -> KeypointNoise:
    """Estimate the noise from matched poses [N, V, J, 3], starting from the model's."""
    for _ in range(_ITERATIONS):
        model = model.with_noise(_update_noise(model, keypoints))
    return model.noise
