"""Vector algebra and rotation matrices, batched over leading axes. NaN in gives NaN out."""

from __future__ import annotations

import numpy as np

Y_UP = (0.0, 1.0, 0.0)
Z_UP = (0.0, 0.0, 1.0)
_EPSILON = 1e-9  # a shorter vector has no direction


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)


def length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(dot(vectors, vectors))


def unit(vectors: np.ndarray) -> np.ndarray:
    """Normalise vectors [..., 3]; NaN where there is no direction."""
    size = length(vectors)[..., None]
    return vectors / np.where(size > _EPSILON, size, np.nan)


def angle_between(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The angle [...] between vectors [..., 3], from 0 to pi radians."""
    a, b = unit(a), unit(b)
    return np.arctan2(length(np.cross(a, b)), dot(a, b))


def rotate(rotations: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """R v for rotations [..., 3, 3] and vectors [..., 3]."""
    return np.einsum("...ij,...j->...i", rotations, vectors)


def rotate_inverse(rotations: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """R^T v: the vectors' coordinates in the rotated axes."""
    return np.einsum("...ji,...j->...i", rotations, vectors)


def orthonormal_frame(left: np.ndarray, up: np.ndarray) -> np.ndarray:
    """Axes as columns [..., 3, 3]: X along `left`, and Y as near to `up` as that allows."""
    x = unit(left)
    z = unit(np.cross(x, up))
    return np.stack([x, np.cross(z, x), z], axis=-1)


def axis_angle_rotation(axis: np.ndarray, angle: np.ndarray | float) -> np.ndarray:
    """Rodrigues' formula: rotations [..., 3, 3] by `angle` [...] radians about a unit `axis`."""
    cross = np.cross(np.eye(3), axis)
    angle = np.asarray(angle)[..., None, None]
    return np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * (cross @ cross)


def shortest_arc(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The smallest rotations [..., 3, 3] from the directions `start` to `end` [..., 3]."""
    start, end = unit(start), unit(end)
    opposite = dot(start, end) < _EPSILON - 1
    perpendicular = unit(np.cross(start, np.eye(3)[np.argmin(np.abs(start), axis=-1)]))
    bisector = np.where(opposite[..., None], perpendicular, unit(start + end))
    # Half a turn about `start`, then half a turn about the direction midway to `end`.
    return _half_turn(bisector) @ _half_turn(start)


def _half_turn(axis: np.ndarray) -> np.ndarray:
    return 2 * axis[..., :, None] * axis[..., None, :] - np.eye(3)


def align_up(up: np.ndarray, target: tuple[float, ...]) -> np.ndarray:
    """The smallest rotation [3, 3] that takes `up` to `target`. It never mirrors."""
    return shortest_arc(np.asarray(up, np.float64), np.array(target)).round(15) + 0.0


def ramp(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """0 up to `low` and for NaN, 1 from `high` on, and linear between."""
    return np.clip(np.nan_to_num((values - low) / (high - low)), 0.0, 1.0)
