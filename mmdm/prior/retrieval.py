"""Nearest-neighbour retrieval of a person's own poses, with dynamic time warping.

For each frame of a window and each limb, it finds the moments of the same take at which the body
moved most alike and that limb was measured. In a repeated movement these are the other cycles.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mmdm import body
from mmdm.classical.baseline import rotate_by_heading
from mmdm.compiling import compiled

# The shipped weights were trained with these constants. The network learns how far to
# trust a match from its distance.
_CONTEXT_TIME = 0.35  # seconds before and after a frame that count in its distance
_EXCLUSION_TIME = 0.35  # seconds around a frame in which it has no match, lest it find itself
_WARP_PENALTY = 1.15  # on the accumulated distance, for skipping or repeating a frame
_UNKNOWN = 0.06**2  # m^2: the distance to a frame that is excluded, or past the take's ends
_DISTANCE_FLOOR = 0.01**2  # m^2: matches that are closer than this are equally good
_OTHER_HALF = 0.25  # the weight of the arms in a leg's distance, and the reverse
NO_MATCH = 0.3  # metres: the distance that is reported where a limb was never measured

_LEFT, _RIGHT = body.TORSO.reshape(-1, 2).T
_COMPARED = body.indices("shoulder", "elbow", "wrist", "knee", "ankle")
# For the arms and then the legs: the joints that must be measured, and those that are retrieved.
_HALVES = (
    (body.indices("elbow", "wrist"), body.indices("ear", "shoulder", "elbow", "wrist")),
    (body.indices("knee", "ankle"), body.indices("hip", "knee", "ankle", "heel", "big_toe")),
)


@dataclass(frozen=True)
class Exemplars:
    """A person's poses about their mid-hip, turned to face along x, at the model's rate."""

    poses: np.ndarray  # float32 [N, J, 3] metres
    measured: np.ndarray  # bool [N, J]
    times: np.ndarray  # [N] seconds

    @classmethod
    def from_positions(
        cls, positions: np.ndarray, measured: np.ndarray, times: np.ndarray
    ) -> Exemplars:
        """From consecutive smoothed positions [N, J, 3] without gaps."""
        origin, heading = _body_frame(positions)
        return cls(
            rotate_by_heading(positions - origin, heading.conj()).astype(np.float32),
            measured,
            times,
        )

    @classmethod
    def concatenate(cls, parts: Sequence[Exemplars]) -> Exemplars:
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def mirror(self) -> Exemplars:
        """Exchange left and right: one side's cycle is a guide to the other's."""
        return Exemplars(body.mirror(self.poses), self.measured[:, body.MIRROR], self.times)


def retrieve(
    positions: np.ndarray, weight: np.ndarray, times: np.ndarray, exemplars: Exemplars
) -> tuple[np.ndarray, np.ndarray]:
    """The matches [T, J, 3] of a window's positions, placed on them, and their distances [T, J].

    `weight` [T, J] says how well each position is known. A joint with no match stays where it is.
    """
    origin, heading = _body_frame(positions)
    poses = rotate_by_heading(positions - origin, heading.conj()).astype(np.float32)
    query, stored = poses[:, _COMPARED], exemplars.poses[:, _COMPARED]
    keys = np.concatenate([stored.reshape(len(stored), -1), np.square(stored).sum(-1)], axis=1)
    excluded = np.abs(times[:, None] - exemplars.times) < _EXCLUSION_TIME
    decay = np.exp(-(times[1] - times[0]) / _CONTEXT_TIME)
    distance = np.full(weight.shape, NO_MATCH)
    found = poses.copy()
    for required, retrieved in _HALVES:
        share = np.where(np.isin(_COMPARED, required), 1.0, _OTHER_HALF)
        w = (weight[:, _COMPARED] * share).astype(np.float32)
        weighted = w[..., None] * query
        cost = np.concatenate([-2 * weighted.reshape(len(w), -1), w], axis=1) @ keys.T
        cost = _accumulate(cost, (weighted * query).sum((1, 2)), w.sum(1), excluded, decay)
        for side in range(2):
            joints = retrieved[side::2]
            usable = np.logical_and.reduce(exemplars.measured[:, required[side::2]], axis=1)
            kernel, nearest = _inverse_distance_weights(cost, usable, excluded)
            rows = np.flatnonzero(np.isfinite(nearest))[:, None]
            mean = kernel @ exemplars.poses[:, joints].reshape(len(usable), -1)
            found[rows, joints] = mean.reshape(len(mean), -1, 3)[rows[:, 0]]
            distance[rows, joints] = np.minimum(np.sqrt(nearest[rows]), NO_MATCH)
    return origin + rotate_by_heading(found, heading), distance


def _body_frame(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mid-hip [T, 1, 3] and the heading, as unit complex numbers [T]."""
    leftward = (positions[:, _LEFT] - positions[:, _RIGHT]).sum(1)
    heading = np.exp(1j * np.arctan2(-leftward[:, 0], leftward[:, 1]))
    return positions[:, body.HIPS].mean(1, keepdims=True), heading


@compiled(fastmath=True)
def _accumulate(
    cost: np.ndarray, offset: np.ndarray, weight: np.ndarray, excluded: np.ndarray, decay: float
) -> np.ndarray:
    """[T, N] mean squared distances along the best warping path through each pair of frames.

    A frame's own weighted distance is `cost` [T, N] plus `offset` [T], and its weights sum to
    `weight` [T]. Frames further along the path count less, by `decay` each.
    """
    frames, count = cost.shape
    fading, penalty = np.float32(decay), np.float32(_WARP_PENALTY)
    total, total_weight = np.zeros((frames, count), np.float32), np.zeros(frames, np.float32)
    own, last = np.empty(count, np.float32), np.empty(count + 4, np.float32)
    for forwards in (True, False):
        last[:], last_weight = 0, 0.0
        for step in range(frames):
            t = step if forwards else frames - 1 - step
            unknown = np.float32(_UNKNOWN * weight[t])
            level = last[1:] if forwards else last[3:]
            skipped, repeated = last if forwards else last[4:], last[2:]
            for n in range(count):
                warped = penalty * min(skipped[n], repeated[n])
                here = unknown if excluded[t, n] else cost[t, n] + offset[t]
                own[n] = here + fading * min(level[n], warped)
                total[t, n] += own[n]
            last_weight = weight[t] + decay * last_weight
            total_weight[t] += last_weight
            last[2:-2] = own
            last[:2] = last[-2:] = _UNKNOWN * last_weight
    for t in range(frames):
        known = total_weight[t] > 1e-6
        scale = np.float32(1 / total_weight[t] if known else 0)
        floor = np.float32(_DISTANCE_FLOOR if known else NO_MATCH**2)
        for n in range(count):
            total[t, n] = max(total[t, n], np.float32(0)) * scale + floor
    return total


@compiled(fastmath={"reassoc", "nsz", "arcp"})
def _inverse_distance_weights(
    cost: np.ndarray, usable: np.ndarray, excluded: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Weights [T, N] that fall with the cost's sixth power, and the least cost [T], or inf."""
    frames, count = cost.shape
    kernel, nearest = np.zeros((frames, count), np.float32), np.full(frames, np.inf)
    for t in range(frames):
        row, best, total = kernel[t], np.float32(0), np.float32(0)
        for n in range(count):
            row[n] = np.float32(usable[n] & ~excluded[t, n]) / cost[t, n]
        for n in range(count):
            best = max(best, row[n])
        if best > 0:
            for n in range(count):
                ratio = row[n] / best
                cube = ratio * ratio * ratio
                row[n] = cube * cube if ratio > 0.1 else 0  # the rest would be denormal numbers
                total += row[n]
            for n in range(count):
                row[n] /= total
            nearest[t] = 1 / best
    return kernel, nearest
