"""Fundamental matrices, many at once. Points are [..., N, 2] of about unit size; NaN = unseen."""

from __future__ import annotations

import numpy as np


def homogeneous(points: np.ndarray) -> np.ndarray:
    return np.concatenate([points, np.ones_like(points[..., :1])], -1)


def distances(fundamental: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """[..., N] Sampson's distance of each pair of points from b^T F a = 0."""
    return np.abs(signed_distances(fundamental, a, b))


def signed_distances(fundamental: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    a, b = homogeneous(a), homogeneous(b)
    in_b, in_a = a @ np.swapaxes(fundamental, -1, -2), b @ fundamental
    slope = in_b[..., 0] ** 2 + in_b[..., 1] ** 2 + in_a[..., 0] ** 2 + in_a[..., 1] ** 2
    return np.einsum("...i,...i", in_b, b) / np.sqrt(slope + 1e-30)


def fit(a: np.ndarray, b: np.ndarray, noise: np.ndarray | float, rounds: int = 3) -> np.ndarray:
    """[..., 3, 3] by the normalised eight-point method, reweighted against outliers.

    `noise`, broadcast to [..., N], is the distance at which a pair counts half.
    """
    a, b = np.broadcast_arrays(a, b)
    known = np.isfinite(a[..., 0]) & np.isfinite(b[..., 0])
    (to_a, unit_a), (to_b, unit_b) = _conditioned(a, known), _conditioned(b, known)
    rows = (unit_b[..., None] * unit_a[..., None, :]).reshape(*known.shape, 9)
    weights = known.astype(float)
    for remaining in reversed(range(rounds)):
        moments = np.swapaxes(rows * weights[..., None], -1, -2) @ rows
        least = np.linalg.eigh(moments)[1][..., 0].reshape(*known.shape[:-1], 3, 3)
        fundamental = np.swapaxes(to_b, -1, -2) @ least @ to_a
        if remaining:
            weights = np.nan_to_num(1 / (1 + (distances(fundamental, a, b) / noise) ** 2))
    return fundamental


def _conditioned(points: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The map [..., 3, 3] that centres and scales the points, and the points after it."""
    count = np.maximum(known.sum(-1), 1)[..., None]
    points = np.where(known[..., None], points, 0)
    mean = points.sum(-2) / count
    centred = (points - mean[..., None, :]) * known[..., None]
    scale = 1 / np.sqrt((centred**2).sum((-2, -1))[..., None] / count + 1e-12)
    matrix = np.zeros((*known.shape[:-1], 3, 3))
    matrix[..., [0, 1], [0, 1]], matrix[..., :2, 2], matrix[..., 2, 2] = scale, -mean * scale, 1
    return matrix, homogeneous(centred * scale[..., None])
