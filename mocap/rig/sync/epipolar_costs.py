"""Robust epipolar error between two cameras' people, as a function of the time lag.

Each cost function gives [S, len(lags)] for S samples of camera a: 0 for a perfect fit, about 1 for
none, and NaN where camera b sees nobody. With a lag of n, step t of camera a is compared with step
t - n of camera b.
"""

from __future__ import annotations

import numpy as np

from calib import arrays, epipolar
from mocap.rig.sync.excerpt import Excerpt
from mocap.rows import blocks

_NOISE = 0.015  # A joint that is off by this fraction of a person's size costs a half.
_MATCH_THRESHOLD = 4 * _NOISE
_MIN_SHARED_JOINTS = 3
_MAX_CHANGE_STEPS = 600  # This bounds the time.
# A tracklet must be long enough for the person to move through space, and short enough for one
# track to last. It is sampled at a few steps, and the person must be tracked in most of them.
_TRACKLET_SECONDS, _TRACKLET_STEPS = 1.6, 9
_MIN_TRACKED_A, _MIN_TRACKED_B = 0.7, 0.75
# A misdetected joint adds at most this fraction of a person's size to the motion.
_MAX_STEP_MOTION = 0.1
# A fitted fundamental matrix absorbs the error of some points, which therefore do not count.
_MIN_FIT_POINTS, _ABSORBED_POINTS = 40, 12
_MAX_BLOCK_VALUES = 500_000  # This bounds the memory.


def detection_costs(
    a: np.ndarray,
    b: np.ndarray,
    fundamental: np.ndarray,
    lags: np.ndarray,
    samples: int,
    centred: bool = False,
) -> np.ndarray:
    """Costs of single detections, for points [L, P, J, 2] whose epipolar geometry is known.

    This is the Sampson distance, with the terms that do not depend on the lag computed once.
    `centred` takes each detection's median off its residuals, which forgives a rotated camera.
    """
    steps, slots = arrays.subsample(np.argwhere(np.isfinite(a[..., 0]).any(-1)), samples).T
    points = epipolar.homogeneous(a[steps, slots])  # [S, J, 3]
    lines = points @ fundamental.T
    norm2_a = (lines[..., :2] ** 2).sum(-1)
    norm2_b = ((epipolar.homogeneous(b) @ fundamental)[..., :2] ** 2).sum(-1)  # [L, Q, J]
    size_a, size_b = arrays.extent(points), arrays.extent(b)
    costs = np.full((len(steps), len(lags)), np.nan)
    for s, step in enumerate(steps):
        inside = np.flatnonzero((step - lags >= 0) & (step - lags < len(b)))
        rows, line = step - lags[inside], lines[s]
        residual = b[rows, ..., 0] * line[:, 0] + b[rows, ..., 1] * line[:, 1] + line[:, 2]
        if centred:
            residual -= arrays.median(residual, empty=0)[..., None]
        scale = _NOISE * (size_a[s] + size_b[rows])[..., None] / 2
        inlier = 1 / (1 + residual**2 / ((norm2_a[s] + norm2_b[rows]) * scale**2 + 1e-30))
        count = np.isfinite(inlier).sum(-1)
        cost = 1 - np.nansum(inlier, -1) / np.maximum(count, epipolar.MIN_JOINTS)
        costs[s, inside] = np.fmin.reduce(np.where(count >= _MIN_SHARED_JOINTS, cost, np.nan), -1)
    return costs


def residual_change_costs(
    a: Excerpt, b: Excerpt, fundamental: np.ndarray, lags: np.ndarray, interval: int
) -> np.ndarray:
    """Costs of the change in a joint's residual over `interval` steps, for lags near the true one.

    A calibration error or a detector's bias leaves a residual that changes slowly. The residual
    itself would trade that against the lag, since people mostly move one way.
    """
    first, last = max(0, lags.max()), len(b.points) + min(0, lags.min()) - interval
    steps = arrays.subsample(np.arange(first, max(first, last)), _MAX_CHANGE_STEPS)
    middle = int(lags[len(lags) // 2])
    t, p, q, _ = epipolar.match_people(
        fundamental, a.points[steps], b.points[steps - middle], _MATCH_THRESHOLD
    )
    t = steps[t]
    a_before, a_after = a.points_after(t, p, 0), a.points_after(t, p, interval)
    size = (arrays.extent(a_before) + arrays.extent(b.points[t - middle, q]))[:, None] / 2

    def change(lag: int) -> np.ndarray:
        b_before, b_after = (b.points_after(t - middle, q, middle - lag + n) for n in (0, interval))
        before = epipolar.sampson_residuals(fundamental, a_before, b_before)
        after = epipolar.sampson_residuals(fundamental, a_after, b_after)
        return ((after - before) / size).ravel()

    return _robust_loss(np.stack([change(lag) for lag in lags], -1))


def select_tracklets(excerpt: Excerpt, rate: float, count: int) -> list[np.ndarray]:
    """The short stretches of one person with the most motion, each as [K, 2] steps and slots."""
    points, tracks = excerpt.points, excerpt.tracks
    span = min(_TRACKLET_SECONDS * rate, len(points) / 3)
    offsets = np.unique(np.linspace(0, span, _TRACKLET_STEPS).round().astype(int))
    candidates = []
    for start in range(0, len(points) - offsets[-1], max(1, offsets[-1] // 2)):
        steps = start + offsets
        for slot, track in enumerate(tracks[steps[len(steps) // 2]]):
            tracked = steps[tracks[steps, slot] == track]
            if track >= 0 and len(tracked) >= max(3, _MIN_TRACKED_A * len(steps)):
                person = points[tracked, slot]
                moves = np.linalg.norm(np.diff(person, axis=0), axis=-1)
                moves = moves / np.median(arrays.extent(person))
                motion: float = np.nansum(np.minimum(moves, _MAX_STEP_MOTION))
                candidates.append((motion, np.column_stack([tracked, np.full(len(tracked), slot)])))
    return [tracklet for _, tracklet in sorted(candidates, key=lambda entry: -entry[0])[:count]]


def tracklet_costs(
    a: Excerpt, tracklets: list[np.ndarray], b: Excerpt, lags: np.ndarray
) -> np.ndarray:
    """Costs of camera a's tracklets, where the epipolar geometry is unknown.

    Only at the true lag does one fundamental matrix fit the whole of a tracklet.
    """
    costs = np.full((len(tracklets), len(lags)), np.nan)
    size_b, length = arrays.extent(b.points), len(b.points)
    for s, tracklet in enumerate(tracklets):
        steps, slots = tracklet.T
        person, middle = a.points[steps, slots], len(steps) // 2  # [K, J, 2]
        rows = steps - lags[:, None]  # [lags, K]
        tracks = np.where(((rows >= 0) & (rows < length))[..., None], b.tracks[rows % length], -1)
        same = (tracks == tracks[:, middle, None]) & (tracks >= 0)  # [lags, K, Q]
        candidates = np.argwhere(same.mean(1) >= _MIN_TRACKED_B)
        block_size = _MAX_BLOCK_VALUES // (9 * person[..., 0].size) + 1  # 9 values a design row
        for block in blocks(len(candidates), block_size):
            lag, slot = candidates[block].T
            index = rows[lag] % length, slot[:, None]
            others = np.where(same[lag, :, slot][..., None, None], b.points[index], np.nan)
            size = size_b[index][:, middle, None, None, None]
            cost = _fit_costs(person / np.median(arrays.extent(person)), others / size)
            np.fmin.at(costs[s], lag, cost)
    return costs


def _fit_costs(person: np.ndarray, others: np.ndarray) -> np.ndarray:
    """[N] for one tracklet [K, J, 2] against others [N, K, J, 2], all in units of their size."""
    a, b = person.reshape(-1, 2), others.reshape(len(others), -1, 2)
    fundamental = epipolar.fit_fundamental(a, b, _NOISE, iterations=2)
    distances = epipolar.sampson_distances(fundamental, a, b)
    count = np.isfinite(distances).sum(-1)
    cost = np.nansum(_robust_loss(distances), -1) / np.maximum(count - _ABSORBED_POINTS, 1)
    return np.where(count >= _MIN_FIT_POINTS, cost, np.nan)


def _robust_loss(residuals: np.ndarray) -> np.ndarray:
    """The Geman-McClure loss, from 0 to 1."""
    return 1 - 1 / (1 + (residuals / _NOISE) ** 2)
