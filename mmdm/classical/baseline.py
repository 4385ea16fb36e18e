"""Robust two-pass Kalman smoothing of a window, relative to the moving and turning body.

The first pass smooths each joint in world coordinates. It gives the outlier weights and the body's
centre, heading and mean pose. The second pass smooths each joint's offset from that mean pose, so
an unobserved joint moves with the body. The result is the `classical` method, and the baseline that
the prior's network corrects.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mmdm import body
from mmdm.classical.smoother import smooth
from mmdm.evidence import MASKED, MEASURED, RAY, UNOBSERVED, Evidence

# The shipped weights were trained on this baseline, so changing a constant means training again.
# The second pass. Both lie in the range that `benchmarks.tune_classical` finds on CMU `val`.
PROCESS_NOISE = 3.0  # m^2/s^3, of an ankle
TIME_CONSTANT = 0.16  # seconds in which a joint's velocity decays

# In the first pass every joint also has the whole body's motion.
_WORLD_PROCESS_NOISE = 1.5 * (0.3 + body.MOBILITY)
_WORLD_TIME_CONSTANT = 0.4
_OUTLIER_SIGMAS, _OUTLIER_METRES = 4.0, 0.04  # a residual past both has half its weight or less
# How much each observation counts towards the body's centre, heading and mean pose.
KIND_WEIGHT = np.zeros(4)
KIND_WEIGHT[[UNOBSERVED, RAY, MASKED, MEASURED]] = 0.0, 0.1, 0.3, 1.0
_CENTRE_WEIGHT = np.where(
    np.isin(np.arange(len(body.JOINTS)), body.TORSO), 1.0, 0.02 / body.MOBILITY
)
_LEFT_RIGHT_PAIRS = body.indices("shoulder", "hip", "knee", "elbow", "ear").reshape(-1, 2)
_PAIR_WEIGHT = np.where(np.isin(_LEFT_RIGHT_PAIRS[:, 0], body.TORSO), 1.0, 0.1)
_FALLBACK_WEIGHT = 1e-3  # of smoothed joints, which carry the centre where nothing is observed
_HEADING_SIGMA = 0.13  # seconds, of the kernel that smooths the heading
_HEADING_TAIL = 0.01  # the height of that kernel's tails, which bridge gaps
_SUDDEN_TURN, _TURN_REACH = 8.0, 0.4  # rad/s, and the seconds to each side over which it is spread
_WELL_SEEN_PAIRS = 1.0  # With less weight of left-right pairs than this, the heading is unsure.


@dataclass(frozen=True)
class Baseline:
    """A window's classical estimate, and the body frame."""

    positions: np.ndarray  # [T, J, 3] metres
    mean_pose: np.ndarray  # [T, J, 3] the person's mean pose at each frame's centre and heading
    centre: np.ndarray  # [T, 3]
    heading: np.ndarray  # complex [T], unit: the horizontal direction in which the body faces
    inlier_weight: np.ndarray  # [T, J] in (0, 1]; low for outliers


def rotate_by_heading(vectors: np.ndarray, heading: np.ndarray) -> np.ndarray:
    """Rotate vectors [..., T, J, 3] about z by the angles of the complex `heading` [..., T]."""
    cos, sin = heading.real[..., None], heading.imag[..., None]
    x, y = vectors[..., 0], vectors[..., 1]
    x, y = cos * x - sin * y, sin * x + cos * y
    return np.stack([x, y, np.broadcast_to(vectors[..., 2], x.shape)], axis=-1)


def estimate(
    evidence: Evidence,
    rate: float,
    process_noise: float = PROCESS_NOISE,
    time_constant: float = TIME_CONSTANT,
) -> Baseline:
    """Fill and smooth a window at `rate` frames a second, for a body of the reference size."""
    weight = KIND_WEIGHT[evidence.kind]
    origin = np.einsum("tj,tjc->c", weight, evidence.point) / max(weight.sum(), 1e-9)
    world = origin + smooth(
        evidence.point - origin,
        evidence.precision,
        rate,
        _WORLD_PROCESS_NOISE,
        _WORLD_TIME_CONSTANT,
        mean_reverting=False,
    )
    inlier_weight = _inlier_weight(evidence, world)
    weight = weight * inlier_weight
    centre, heading = _estimate_centre(world, weight), _estimate_heading(world, weight, rate)
    local = rotate_by_heading(world - centre[:, None], heading.conj())
    mean_pose = centre[:, None] + rotate_by_heading(_mean_pose(local, weight), heading)
    precision = evidence.precision * inlier_weight[..., None, None]
    offsets = smooth(
        evidence.point - mean_pose, precision, rate, process_noise * body.MOBILITY, time_constant
    )
    return Baseline(mean_pose + offsets, mean_pose, centre, heading, inlier_weight)


def _inlier_weight(evidence: Evidence, paths: np.ndarray) -> np.ndarray:
    """[T, J] a robust weight that is low where a residual is large both in sigmas and in metres."""
    residual = evidence.point - paths
    gradient = np.einsum("tjab,tjb->tja", evidence.precision, residual)
    in_sigmas = np.einsum("tja,tja->tj", gradient, residual) / _OUTLIER_SIGMAS**2
    in_metres = np.einsum("tja,tja->tj", residual, residual) / _OUTLIER_METRES**2
    return 1 / (1 + np.minimum(in_sigmas, in_metres) ** 2)


def _estimate_centre(paths: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """[T, 3] the integral of the joints' mean velocity. A centroid would jump at each occlusion."""
    in_both_frames = np.minimum(weight[1:], weight[:-1])
    share = _CENTRE_WEIGHT * (in_both_frames + _FALLBACK_WEIGHT * weight.mean(0)) + 1e-12
    steps = np.einsum("tj,tjc->tc", share / share.sum(1, keepdims=True), np.diff(paths, axis=0))
    path = np.concatenate([np.zeros((1, 3)), np.cumsum(steps, axis=0)])
    share = _CENTRE_WEIGHT * weight + 1e-12
    return path + np.einsum("tj,tjc->c", share / share.sum(), paths - path[:, None])


@lru_cache(maxsize=8)
def _heading_kernel(frames: int, sigma: int) -> np.ndarray:
    """[T, T] a Gaussian kernel with heavy tails."""
    lag = (np.arange(frames)[:, None] - np.arange(frames)) / sigma
    return np.exp(-0.5 * lag**2) + _HEADING_TAIL / (1 + lag**2) ** 1.5


def _estimate_heading(paths: np.ndarray, weight: np.ndarray, rate: float) -> np.ndarray:
    """complex [T] the direction at right angles to the body's smoothed right-to-left axis."""
    left, right = _LEFT_RIGHT_PAIRS.T
    share = _PAIR_WEIGHT * np.minimum(weight[:, left], weight[:, right])
    leftward = np.einsum("tp,tpc->tc", share, paths[:, left] - paths[:, right])
    leftward = _heading_kernel(len(paths), max(round(_HEADING_SIGMA * rate), 1)) @ leftward
    yaw = np.unwrap(np.arctan2(-leftward[:, 0], leftward[:, 1]))
    return np.exp(1j * _spread_turns(yaw, share.sum(1) < _WELL_SEEN_PAIRS, rate))


def _spread_turns(yaw: np.ndarray, unsure: np.ndarray, rate: float) -> np.ndarray:
    """Spread a sudden turn over the `unsure` frames around it.

    The mean of two opposite headings flips from one to the other within a frame.
    """
    sudden = np.flatnonzero((np.abs(np.diff(yaw)) * rate > _SUDDEN_TURN) & unsure[1:] & unsure[:-1])
    if not len(sudden):
        return yaw
    frames = np.arange(len(yaw))
    free = unsure & (np.abs(frames[:, None] - sudden).min(1) < _TURN_REACH * rate)
    free[[0, -1]] = False
    return np.interp(frames, frames[~free], yaw[~free])


def _mean_pose(local: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """[J, 3] the weighted mean of poses [T, J, 3] in the body frame.

    A joint that is never observed keeps its rest offset from its parent, the head or the body.
    """
    total = weight.sum(0)
    seen = total > 0
    mean = np.einsum("tj,tjc->jc", weight, local) / np.maximum(total, 1e-12)[:, None]
    shift = mean - body.REST_POSE
    share = _CENTRE_WEIGHT * seen + 1e-12
    shift[~seen] = share @ shift / share.sum()
    if seen[body.HEAD].any():
        shift[body.HEAD[~seen[body.HEAD]]] = shift[body.HEAD[seen[body.HEAD]]].mean(0)
    for joint in body.RIGID[~seen[body.RIGID]]:
        shift[joint] = shift[body.PARENTS[joint]]
    return body.REST_POSE + shift
