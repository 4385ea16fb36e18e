"""What the reprojection errors of a sample of poses say about each camera."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from calib.camera import Rig
from mocap.triangulation.optics import Noise, camera_records, observe_all
from mocap.triangulation.points import fit_joints

FINEST = 0.002  # metres at the person: no keypoint is trusted further
_LIMIT = 4.0  # standard deviations
_CAP = 9.0  # a squared residual counts for no more than this
_INERTIA = 30.0  # residuals' worth of belief in the noise as it stands


def reprojection_errors(
    rig: Rig, keypoints: np.ndarray, points: np.ndarray, least: float
) -> np.ndarray:
    """Pixels [N, V, J] between keypoints [N, V, J, 3] and points [N, J, 3], outliers included."""
    images = np.stack([camera.project(points) for camera in rig.cameras], axis=1)
    errors = np.linalg.norm(images - keypoints[..., :2], axis=-1)
    return np.where(keypoints[..., 2] >= least, errors, np.nan)


def _misfit(
    cameras: np.ndarray, seen: np.ndarray, points: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """[N, J, V] each: squared residuals in standard deviations, and what they should be."""
    axes = np.stack([cameras["right"], cameras["down"], cameras["forward"]], axis=1)
    local = np.einsum("vab,njvb->njva", axes, points[:, :, None] - cameras["centre"])
    depth, reach = local[..., 2], np.linalg.norm(local, axis=-1)
    counted = (seen[..., 2] > 0) & (depth > 0)
    with np.errstate(all="ignore"):
        weight = 2 / seen[..., 2] ** 2 / (depth**2 + cameras["usual_distance"] ** 2)
        squares = ((local[..., :2] - seen[..., :2] * local[..., 2:]) ** 2).sum(-1) * weight
    # A fit leans towards each view that it uses, by that view's leverage.
    weight = np.where(used, weight, 0)
    rays = np.nan_to_num((points[:, :, None] - cameras["centre"]) / reach[..., None])
    normal = (weight.sum(-1)[..., None, None] + 1e-6) * np.eye(3)
    covariance = np.linalg.inv(normal - np.swapaxes(rays * weight[..., None], -1, -2) @ rays)
    spread = np.trace(covariance, axis1=-2, axis2=-1)[..., None]
    leverage = weight * (spread - (rays @ covariance * rays).sum(-1))
    return np.where(counted, np.minimum(squares, _CAP), 0), np.where(counted, 2 - leverage, 0)


def measure_noise(rig: Rig, noise: Noise, keypoints: np.ndarray, least: float) -> Noise:
    """Improve a first guess of the noise from matched poses [N, V, J, 3] (variance components)."""
    seen = observe_all(rig, noise, keypoints, least)
    finest = FINEST / noise.distance * [camera.focal for camera in rig.cameras]
    cameras = camera_records(rig, noise)
    for _ in range(3):
        fits, used = fit_joints(cameras, seen, _LIMIT)
        squares, expected = _misfit(cameras, seen, fits["point"], used)
        views = (squares.sum((0, 1)) + _INERTIA) / (expected.sum((0, 1)) + _INERTIA)
        joints = ((squares / views).sum((0, 2)) + _INERTIA) / (expected.sum((0, 2)) + _INERTIA)
        factors = np.clip(noise.joints * np.sqrt(joints), 0.5, 2.0)
        pixels = np.maximum(noise.pixels * np.sqrt(views), finest)
        seen[..., 2] *= (factors / noise.joints)[:, None] * pixels / noise.pixels
        noise = replace(noise, pixels=pixels, joints=factors)
    return noise
