"""Forward kinematics and the markers' Jacobian, compiled with Numba.

A walk from the root carries each frame's pose, and the angular and linear velocity that a unit
rate of each coordinate would give it. A marker's velocities are its Jacobian.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mmdm.compiling import FAST_MATH, compiled


class FlatTree(NamedTuple):
    """A `Tree` as arrays. A counts the axes of all segments, and K the knots of all axes."""

    parents: np.ndarray  # int [B]
    references: np.ndarray  # int [B]
    before: np.ndarray  # [B, 4, 4]
    after: np.ndarray  # [B, 4, 4]
    first_axis: np.ndarray  # int [B + 1]
    directions: np.ndarray  # [A, 3]
    is_rotation: np.ndarray  # bool [A]
    coordinates: np.ndarray  # int [A]
    first_knot: np.ndarray  # int [A + 1]
    knots: np.ndarray  # [K]
    values: np.ndarray  # [K]


@compiled(fastmath=FAST_MATH)
def forward_kinematics(
    tree: FlatTree,
    poses: np.ndarray,
    segments: np.ndarray,
    offsets: np.ndarray,
    column: np.ndarray,
    width: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The arrays of a `Posed`. The Jacobian has `width` columns.

    `column` [Q] gives each coordinate's, or -1.
    """
    count = len(tree.parents)
    rotations, origins = np.empty((len(poses), count, 3, 3)), np.empty((len(poses), count, 3))
    points = np.empty((len(poses), len(segments), 3))
    jacobian = np.empty((len(poses), len(segments), 3, width))
    # One more frame than there are segments, so that the index -1 finds the ground.
    frame, origin = np.zeros((count + 1, 3, 3)), np.zeros((count + 1, 3))
    angular, linear = np.zeros((count + 1, 3, width)), np.zeros((count + 1, 3, width))
    for i in range(3):
        frame[count, i, i] = 1.0
    turn = np.empty((3, 3))
    for t in range(len(poses)):
        for b in range(count):
            parent, reference = tree.parents[b], tree.references[b]
            lever = _rotate(frame[parent], tree.before[b, :3, 3])
            _shift(origin[parent], linear[parent], angular[parent], lever, origin[b], linear[b])
            _multiply(frame[reference], tree.before[b], frame[b])
            for i in range(3):
                for c in range(width):
                    angular[b, i, c] = angular[reference, i, c]
            for a in range(tree.first_axis[b], tree.first_axis[b + 1]):
                amount, slope = _interpolate(tree, a, poses[t, tree.coordinates[a]])
                x, y, z = direction = _rotate(frame[b], tree.directions[a])
                if tree.is_rotation[a]:
                    _rodrigues(tree.directions[a], amount, turn)
                    _multiply(frame[b], turn, frame[b])
                else:
                    lever = (x * amount, y * amount, z * amount)
                    _shift(origin[b], linear[b], angular[b], lever, origin[b], linear[b])
                c = column[tree.coordinates[a]]
                if c >= 0:
                    velocity = angular if tree.is_rotation[a] else linear
                    for i in range(3):
                        velocity[b, i, c] += slope * direction[i]
            lever = _rotate(frame[b], tree.after[b, :3, 3])
            if lever != (0.0, 0.0, 0.0):
                _shift(origin[b], linear[b], angular[b], lever, origin[b], linear[b])
            _multiply(frame[b], tree.after[b], frame[b])
            for i in range(3):
                origins[t, b, i] = origin[b, i]
                for j in range(3):
                    rotations[t, b, i, j] = frame[b, i, j]
        for m, b in enumerate(segments):
            lever = _rotate(frame[b], offsets[m])
            _shift(origin[b], linear[b], angular[b], lever, points[t, m], jacobian[t, m])
    return rotations, origins, points, jacobian


@compiled(fastmath=FAST_MATH, inline="always")
def _interpolate(tree: FlatTree, axis: int, x: float) -> tuple[float, float]:
    """The value and the slope of an axis's curve."""
    low, high = tree.first_knot[axis], tree.first_knot[axis + 1] - 1
    while high - low > 1:
        middle = (low + high) // 2
        if tree.knots[middle] < x:
            low = middle
        else:
            high = middle
    slope = (tree.values[high] - tree.values[low]) / (tree.knots[high] - tree.knots[low])
    return tree.values[low] + slope * (x - tree.knots[low]), slope


@compiled(fastmath=FAST_MATH)
def _rotate(rotation: np.ndarray, v: np.ndarray) -> tuple[float, float, float]:
    return (
        rotation[0, 0] * v[0] + rotation[0, 1] * v[1] + rotation[0, 2] * v[2],
        rotation[1, 0] * v[0] + rotation[1, 1] * v[1] + rotation[1, 2] * v[2],
        rotation[2, 0] * v[0] + rotation[2, 1] * v[1] + rotation[2, 2] * v[2],
    )


@compiled(fastmath=FAST_MATH)
def _multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """The product of two rotations. `out` may be `left`."""
    for i in range(3):
        x, y, z = left[i, 0], left[i, 1], left[i, 2]
        for j in range(3):
            out[i, j] = x * right[0, j] + y * right[1, j] + z * right[2, j]


@compiled(fastmath=FAST_MATH)
def _rodrigues(axis: np.ndarray, angle: float, out: np.ndarray) -> None:
    sine, cosine = np.sin(angle), np.cos(angle)
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        out[i, i] = cosine + (1 - cosine) * axis[i] * axis[i]
        out[i, j] = (1 - cosine) * axis[i] * axis[j] - sine * axis[k]
        out[j, i] = (1 - cosine) * axis[i] * axis[j] + sine * axis[k]


@compiled(fastmath=FAST_MATH)
def _shift(
    origin: np.ndarray,
    linear: np.ndarray,
    angular: np.ndarray,
    lever: tuple[float, float, float],
    point: np.ndarray,
    velocity: np.ndarray,
) -> None:
    """Write the position and the velocities of the point at `lever` from a frame's origin."""
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        point[i] = origin[i] + lever[i]
        along_j, along_k = lever[j], lever[k]
        for c in range(linear.shape[1]):
            velocity[i, c] = linear[i, c] + angular[j, c] * along_k - angular[k, c] * along_j
