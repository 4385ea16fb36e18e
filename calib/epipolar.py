"""Two-view geometry: the eight-point algorithm, the Sampson distance, and matching people by it.

Points are [..., N, 2], of about unit size, and NaN where unseen. Leading axes are batches.
"""

from __future__ import annotations

import numpy as np

from calib import arrays, rotations
from calib.camera import Camera

MIN_JOINTS = 6  # With fewer shared joints, two different people fit too easily.


def homogeneous(points: np.ndarray) -> np.ndarray:
    return np.concatenate([points, np.ones_like(points[..., :1])], -1)


def essential_matrix(a: Camera, b: Camera) -> np.ndarray:
    """[3, 3] E, such that x_b^T E x_a = 0 in normalised image coordinates."""
    rotation = b.rotation @ a.rotation.T
    return rotations.cross_matrix(b.translation - rotation @ a.translation) @ rotation


def sampson_distances(fundamental: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """[..., N] the distance of each correspondence from b^T F a = 0, to first order."""
    return np.abs(sampson_residuals(fundamental, a, b))


def sampson_residuals(fundamental: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """[..., N] Sampson distances with their sign."""
    a, b = homogeneous(a), homogeneous(b)
    line_b, line_a = a @ np.swapaxes(fundamental, -1, -2), b @ fundamental
    norm2 = line_b[..., 0] ** 2 + line_b[..., 1] ** 2 + line_a[..., 0] ** 2 + line_a[..., 1] ** 2
    return np.einsum("...i,...i", line_b, b) / np.sqrt(norm2 + 1e-30)


def fit_fundamental(
    a: np.ndarray, b: np.ndarray, noise: np.ndarray | float, iterations: int = 3
) -> np.ndarray:
    """[..., 3, 3] by the normalised eight-point algorithm, iteratively reweighted.

    `noise`, broadcast to [..., N], is the distance at which a correspondence has half its weight.
    Rank 2 is not enforced.
    """
    a, b = np.broadcast_arrays(a, b)
    valid = np.isfinite(a[..., 0]) & np.isfinite(b[..., 0])
    (transform_a, unit_a), (transform_b, unit_b) = _normalise(a, valid), _normalise(b, valid)
    design = (unit_b[..., None] * unit_a[..., None, :]).reshape(*valid.shape, 9)
    weights = valid.astype(float)
    for remaining in reversed(range(iterations)):
        moments = np.swapaxes(design * weights[..., None], -1, -2) @ design
        null_vector = np.linalg.eigh(moments)[1][..., 0].reshape(*valid.shape[:-1], 3, 3)
        fundamental = np.swapaxes(transform_b, -1, -2) @ null_vector @ transform_a
        if remaining:
            weights = np.nan_to_num(1 / (1 + (sampson_distances(fundamental, a, b) / noise) ** 2))
    return fundamental


def _normalise(points: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Hartley normalisation: the transform [..., 3, 3], and the homogeneous points after it."""
    count = np.maximum(valid.sum(-1), 1)[..., None]
    points = np.where(valid[..., None], points, 0)
    mean = points.sum(-2) / count
    centred = (points - mean[..., None, :]) * valid[..., None]
    scale = 1 / np.sqrt((centred**2).sum((-2, -1))[..., None] / count + 1e-12)
    matrix = np.zeros((*valid.shape[:-1], 3, 3))
    matrix[..., [0, 1], [0, 1]], matrix[..., :2, 2], matrix[..., 2, 2] = scale, -mean * scale, 1
    return matrix, homogeneous(centred * scale[..., None])


def match_people(
    fundamental: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    threshold: float,
    min_joints: int = MIN_JOINTS,
) -> tuple[np.ndarray, ...]:
    """Match two cameras' people [T, P, J, 2] and [T, Q, J, 2] as mutual nearest neighbours.

    The cost is the median Sampson distance of at least `min_joints` shared joints, over the size of
    the smaller detection. Returns each match's frame, index in `a`, index in `b` and cost, as [N].
    """
    distances = sampson_distances(fundamental, a[:, :, None], b[:, None])
    size = np.fmin(arrays.extent(a)[:, :, None], arrays.extent(b)[:, None])
    costs = np.fmin(arrays.median(distances, min_joints) / (size + 1e-12), np.inf)
    matches = arrays.mutual_best(costs, threshold)
    return (*matches, costs[matches])
