"""Euler angles of an animation: an order that avoids gimbal lock, and unwrapping over time."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from itertools import permutations

import numpy as np
from scipy.spatial.transform import Rotation

from mocap.rows import Rows, blocks

EulerOrder = tuple[int, ...]  # three axes; the rotation is their product from left to right

_DEFAULT_ORDER = (2, 0, 1)  # Z X Y, the most common in BVH files
_NEAR_GIMBAL_LOCK = np.sin(np.radians(60))  # of the middle Euler angle; the lock is at 90 degrees
_GIMBAL_COST_POLE = 1.001  # just above a sine's maximum, so that a frame costs at most 1,000


def choose_euler_orders(rotations: Rows) -> list[EulerOrder]:
    """Give each bone Z X Y or, if that nears gimbal lock, the order that best avoids it."""
    # In the order (i, j, k), entry [i, k] is the sine of the middle angle, up to its sign.
    worst, cost = np.zeros((2, *rotations.shape[1:]))
    for part in blocks(len(rotations)):
        sines = np.abs(rotations[part])
        worst = np.maximum(worst, sines.max(axis=0))
        cost += (1 / (_GIMBAL_COST_POLE - sines)).sum(axis=0, dtype=np.float64)
    return [
        _DEFAULT_ORDER
        if peak[_DEFAULT_ORDER[::2]] < _NEAR_GIMBAL_LOCK
        else min((score[order[::2]], order) for order in permutations(range(3)))[1]
        for peak, score in zip(worst, cost, strict=True)
    ]


def continuous_euler_angles(
    rotations: Rows, orders: list[EulerOrder]
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield blocks of rotations [T, B, 3, 3] as degrees [T, B, 3], in each bone's order."""
    last = None
    for part in blocks(len(rotations)):
        block = rotations[part].astype(np.float64)
        angles = np.stack([euler_angles(block[:, i], o) for i, o in enumerate(orders)], axis=1)
        angles = _unwrap_euler(angles, angles[0] if last is None else last)
        last = angles[-1]
        yield part, np.degrees(angles)


def euler_angles(rotations: np.ndarray, order: EulerOrder) -> np.ndarray:
    """Euler angles [T, 3] in radians of rotations [T, 3, 3]."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Gimbal lock")  # any of the solutions will do
        return Rotation.from_matrix(rotations).as_euler("".join("XYZ"[axis] for axis in order))


def _unwrap_euler(angles: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Choose equivalent Euler angles [T, B, 3] that are nearest to those of the frame before."""
    angles = np.concatenate([last[None], angles])
    equivalent = np.pi + angles * [1, -1, 1]

    def distance(later: np.ndarray) -> np.ndarray:
        return np.abs((later[1:] - angles[:-1] + np.pi) % (2 * np.pi) - np.pi).sum(axis=-1)

    switched = np.cumsum(distance(equivalent) < distance(angles), axis=0) % 2 == 1
    angles[1:][switched] = equivalent[1:][switched]
    return np.unwrap(angles, axis=0)[1:]
