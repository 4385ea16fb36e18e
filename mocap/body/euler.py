"""Cardan angles of a ball joint that stay continuous over time, also through gimbal lock."""

from __future__ import annotations

import numpy as np

# The costs of a sequence of angles. A change of set 20 degrees from gimbal lock costs about as
# much as a whole turn. The squared angles' cost per second brings a joint back to its usual set.
_TRAVEL_COST, _TURN_COST, _SIZE_COST = 4.0, 5.0, 0.1
_WHOLE_TURN = 1.5 * np.pi  # a larger step is one. A change of set is about half a turn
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
    angles: np.ndarray, times: np.ndarray, start: np.ndarray | None, is_arm: bool
) -> np.ndarray:
    """Choose in each frame between the two sets of angles [T, 3] that give the same rotation.

    The Viterbi algorithm finds the sequence along which the joint travels least, so the set
    changes only near gimbal lock, where the solver smooths it.
    The angles continue from `start` [3], and count whole turns. An
    arm prefers all three to be small, and the pelvis only the middle one.
    """
    rows = np.flatnonzero(np.isfinite(angles).all(axis=1))
    if not len(rows):
        return angles
    in_range = in_arm_range if is_arm else _wrapped
    own = angles[rows]
    sets = in_range(np.stack([own, own * [1, -1, 1] + np.pi], axis=1))
    size = (sets**2).sum(axis=2) if is_arm else sets[..., 1] ** 2
    seconds = np.minimum(np.diff(times[rows], prepend=-np.inf), 1)
    first = sets[0] if start is None else in_range(np.stack([start, start]))
    before = np.concatenate([first[None], sets[:-1]])[:, :, None]
    step = sets[:, None] - before
    # At gimbal lock the outer angles turn about one axis, so their changes can cancel.
    travel = _wrapped(step[..., 1]) ** 2 + (_wrapped(step[..., 0]) * np.cos(before[..., 1])) ** 2
    costs = _TRAVEL_COST * travel + _SIZE_COST * (size * seconds[:, None])[:, None]
    if is_arm:
        costs += _TURN_COST * (np.abs(step[..., 0]) > _WHOLE_TURN)
    choice = _viterbi(costs)
    chosen = sets[np.arange(len(rows)), choice]
    origin = chosen[0] if start is None else start
    change = np.diff(chosen, axis=0, prepend=[in_range(origin)])
    change = np.where(np.abs(change) > _WHOLE_TURN, _wrapped(change), change)
    # Near gimbal lock the last angle has to follow the first, however far that swings.
    following = change[:, 0] * np.sin(chosen[:, 1]) * (-1 if is_arm else 1)
    change[:, 2] = following + _wrapped(change[:, 2] - following)
    result = np.full_like(angles, np.nan)
    result[rows] = origin + np.cumsum(change, axis=0)
    return result


def in_arm_range(angles: np.ndarray) -> np.ndarray:
    """An arm's angles [..., 3] without their whole turns."""
    return (angles - _LOWEST) % (2 * np.pi) + _LOWEST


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
