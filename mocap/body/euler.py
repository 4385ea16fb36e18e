"""Cardan angles of a ball joint that stay continuous over time, also through gimbal lock."""

from __future__ import annotations

import numpy as np

# Of the squared angles, per second, against radians of extra travel. It brings a joint back to
# the smaller of its two sets of angles when it next passes near gimbal lock.
_SIZE_WEIGHT = 0.5
_LOWEST = np.radians([-135, -270, -180])  # where the ranges of an arm's angles start


def euler_angles(rotations: np.ndarray, order: str) -> np.ndarray:
    """[T, 3] radians about three different moving axes, such as "ZXY". NaN stays NaN."""
    i, j, k = ("XYZ".index(letter) for letter in order)
    sign = 1 if (j - i) % 3 == 1 else -1
    first = np.arctan2(-sign * rotations[:, j, k], rotations[:, k, k])
    middle = np.arcsin(np.clip(sign * rotations[:, i, k], -1, 1))
    # The last angle comes from what the first leaves, so that it also holds at gimbal lock.
    row = np.cos(first)[:, None] * rotations[:, j] + sign * np.sin(first)[:, None] * rotations[:, k]
    return np.column_stack([first, middle, np.arctan2(sign * row[:, i], row[:, j])])


def continuous_angles(
    angles: np.ndarray, times: np.ndarray, start: np.ndarray | None, wraps: bool
) -> np.ndarray:
    """Choose in each frame between the two sets of angles [T, 3] that give the same rotation.

    The Viterbi algorithm finds the sequence along which the joint travels least, so the set
    changes only near gimbal lock. The angles continue from `start` [3]. Unless the joint `wraps`,
    as an arm does, they also count whole turns, and only the middle one has a preferred size.
    """
    rows = np.flatnonzero(np.isfinite(angles).all(axis=1))
    if not len(rows):
        return angles
    own = angles[rows]
    sets = np.stack([own, own * [1, -1, 1] + [np.pi, -np.pi, np.pi]], axis=1)
    if wraps:
        sets = (sets - _LOWEST) % (2 * np.pi) + _LOWEST
    size = (sets**2).sum(axis=2) if wraps else _wrapped(sets[..., 1]) ** 2
    seconds = np.diff(times[rows], prepend=times[rows[0]] - 1.0)
    first = sets[0] if start is None else np.stack([start, start])
    before = np.concatenate([first[None], sets[:-1]])[:, :, None]
    step = sets[:, None] - before if wraps else _wrapped(sets[:, None] - before)
    # At gimbal lock the outer angles turn about one axis, so they can cancel each other.
    travel = np.abs(step[..., 1]) + np.abs(step[..., 0] * np.cos(before[..., 1]))
    travel += np.abs(step[..., 0]) / 10 + np.abs(step[..., 2]) / 10
    choice = _viterbi(travel + _SIZE_WEIGHT * (size * np.minimum(seconds, 1)[:, None])[:, None])
    chosen = sets[np.arange(len(rows)), choice]
    if not wraps:
        origin = _wrapped(chosen[0]) if start is None else start
        chosen = np.unwrap(np.vstack([origin, chosen]), axis=0)[1:]
    result = np.full_like(angles, np.nan)
    result[rows] = chosen
    return result


def _wrapped(angles: np.ndarray) -> np.ndarray:
    return (angles + np.pi) % (2 * np.pi) - np.pi


def _viterbi(costs: np.ndarray) -> list[int]:
    """The cheapest sequence of two states, for the costs [T, 2, 2] from each state to each."""
    total, came_from = (0.0, 0.0), []
    for from_first, from_second in costs.tolist():
        ways = [(total[0] + from_first[to], total[1] + from_second[to]) for to in (0, 1)]
        came_from.append([int(second < first) for first, second in ways])
        total = min(ways[0]), min(ways[1])
    path = [int(total[1] < total[0])]
    for origins in reversed(came_from[1:]):
        path.append(origins[path[-1]])
    return path[::-1]
