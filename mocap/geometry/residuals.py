"""What reprojection errors say of the noise: of each camera, joint, confidence and detection."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from calib.camera import Rig
from mocap.geometry.algebra import (
    add_outer,
    diagonal,
    dot,
    inverse,
    kernel,
    times,
    trace,
    vector,
    widen,
)
from mocap.geometry.optics import KNOTS, Noise, Optics, direction
from mocap.geometry.points import fit_joints, miss

FINEST = 0.002  # metres at the person: no keypoint is trusted further
_BEST = 0.9  # of the median camera's noise
_LIMIT = 4.0  # standard deviations
_CAP = 9.0  # a squared residual counts for no more than this
_DETECTION_INERTIA = 12.0  # likewise, in one detection being as good as the rest
_INERTIA = 30.0  # residuals' worth of belief in the noise as it stands


def reprojection_errors(
    rig: Rig, keypoints: np.ndarray, points: np.ndarray, least: float
) -> np.ndarray:
    """Pixels [N, V, J] between keypoints [N, V, J, 3] and points [N, J, 3], outliers included."""
    images = np.stack([camera.project(points) for camera in rig.cameras], axis=1)
    errors = np.linalg.norm(images - keypoints[..., :2], axis=-1)
    return np.where(keypoints[..., 2] >= least, errors, np.nan)


@kernel
def _misfit(
    cameras: np.ndarray,
    observations: np.ndarray,
    fits: np.ndarray,
    used: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Fill `sums` [2, N, J, V]: squared residuals in standard deviations, and what is due."""
    for n in range(fits.shape[0]):
        for j in range(fits.shape[1]):
            if fits[n, j].views < 2:
                continue
            seen, point, normal = observations[n, j], vector(fits[n, j].point), diagonal(1e-9)
            for v in range(len(cameras)):
                if used[n, j, v]:
                    weight = 1.0 / miss(cameras[v], seen[v], point)[1]
                    ray = direction(cameras[v], seen[v, 0], seen[v, 1])
                    normal = add_outer(widen(normal, weight), -weight, ray)
            covariance = inverse(normal)
            for v in range(len(cameras)):
                if seen[v, 2] > 0:
                    square, variance = miss(cameras[v], seen[v], point)
                    ray = direction(cameras[v], seen[v, 0], seen[v, 1])
                    # A fit leans towards each view that it uses, by that view's leverage.
                    leverage = (trace(covariance) - dot(ray, times(covariance, ray))) / variance
                    sums[0, n, j, v] = min(square, _CAP)
                    sums[1, n, j, v] = 2.0 - leverage * used[n, j, v]


def _fit(optics: Optics, seen: np.ndarray, limit: float) -> tuple[np.ndarray, np.ndarray]:
    (fits, used), sums = fit_joints(optics.cameras, seen, limit), np.zeros((2, *seen.shape[:3]))
    _misfit(optics.cameras, seen, fits, used, sums)
    return fits, sums


def fit_weighed(optics: Optics, seen: np.ndarray, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """`fit_joints`, with the noise in `seen` first scaled to how well each whole detection fits.

    A detector that struggles with a person, half hidden or blurred, is off in all of their joints.
    """
    fits, sums = _fit(optics, seen, limit)
    squares, due = np.einsum("snjv->snv", sums) + _DETECTION_INERTIA
    seen[..., 2] *= np.sqrt(squares / due)[:, None]
    return fit_joints(optics.cameras, seen, limit, fits)


def _ratios(squares: np.ndarray, due: np.ndarray, level: float = 1.0) -> np.ndarray:
    return (squares + _INERTIA * level) / (due + _INERTIA)


def _improved(optics: Optics, keypoints: np.ndarray) -> Noise:
    noise, seen = optics.noise, optics.observe_poses(keypoints)
    squares, due = _fit(optics, seen, _LIMIT)[1]
    views = _ratios(squares.sum((0, 1)), due.sum((0, 1)), float(_ratios(squares.sum(), due.sum())))
    squares /= views
    joints = _ratios(squares.sum((0, 2)), due.sum((0, 2)))
    squares /= joints[:, None]
    knots = np.rint(noise.knots(seen[..., 3])).astype(int).ravel()
    by_knot = [np.bincount(knots, sums.ravel(), KNOTS) for sums in (squares, due)]
    curve = _ratios(by_knot[0], by_knot[1])
    metres = optics.metres * np.sqrt(views)
    # A fit that trusts one camera makes that camera look better still, so none may stand out.
    metres = np.maximum(metres, max(_BEST * np.median(metres), FINEST))
    return replace(
        noise,
        pixels=noise.pixels * metres / optics.metres,
        joints=np.clip(noise.joints * np.sqrt(joints), 0.5, 2.0),
        curve=np.clip(noise.curve * np.sqrt(curve), 0.4, 2.5),
    )


def measure_noise(optics: Optics, keypoints: np.ndarray) -> Noise:
    """Improve a first guess of the noise from matched poses [N, V, J, 3] (variance components)."""
    for _ in range(3):
        optics = Optics(optics.rig, _improved(optics, keypoints), optics.least)
    return optics.noise
