"""The cameras' clocks: a global search over lags, and the rounding of the result."""

from __future__ import annotations

import numpy as np

from calib.epipolar import essential_matrix
from mocap.rig.correction.estimate import CLOCK, OFFSET, Estimate
from mocap.rig.correction.sample import Sampler
from mocap.rig.sync.epipolar_costs import detection_costs
from mocap.rig.sync.offsets import DEFAULT_MAX_OFFSET
from mocap.rig.sync.pairwise import SEARCH_RATE, camera_pairs, combine_pairs, score_lags

# The search compares this many detections in all, and at least this many for a pair of cameras.
_SEARCH_SAMPLES, _MIN_SAMPLES = 120, 12
_MIN_FRAMES = 0.2  # A clock that is off by fewer frames is left, since interpolation blurs.
_SLIGHT_SECONDS = 0.04  # Over this time, a joint moves nearly in a straight line.
_WHOLE_FRAME = 0.1  # An offset that is this near to a whole frame is rounded.


def search_offsets(
    sampler: Sampler, estimate: Estimate, centred: bool = False
) -> tuple[Estimate, np.ndarray] | None:
    """The offsets of least epipolar error, and their certainty [V]; None if they are as given."""
    step = max(1, int(sampler.fps / SEARCH_RATE)) / sampler.fps
    start, stop = sampler.busiest
    times = np.arange(start, stop + step / 2, step)
    reach = int(min(DEFAULT_MAX_OFFSET / step, len(times))) + 1
    lags, views = np.arange(-reach, reach + 1), sampler.active(estimate)
    points = [sampler.read(estimate, v, times) for v in views]
    pairs, scores = camera_pairs(len(views)), {}
    samples = max(_SEARCH_SAMPLES // len(pairs), _MIN_SAMPLES)
    for a, b in pairs:
        essential = essential_matrix(estimate.camera(views[a]), estimate.camera(views[b]))
        costs = detection_costs(points[a], points[b], essential, lags, samples, centred)
        scores[a, b] = score_lags(costs)
    found, margins = combine_pairs(scores, len(views), step)
    if np.abs(found).max() <= 1:
        return None
    certainty = np.ones(len(sampler.views))
    certainty[views] = margins
    offsets = estimate.values[views, OFFSET] + found * step
    return estimate.with_values((views, OFFSET), offsets), certainty


def drop_slight_changes(estimate: Estimate, times: np.ndarray) -> Estimate:
    """The estimate without the drifts and the changes of offset that are slight at these times."""
    offsets, drifts = estimate.values[:, CLOCK].T.copy()
    slight = np.abs(drifts) * np.ptp(times) < 2 * _SLIGHT_SECONDS
    offsets[slight] -= drifts[slight] * times.mean()
    drifts[slight] = 0
    slight &= np.abs(offsets - estimate.given_offsets) < _SLIGHT_SECONDS
    offsets[slight] = estimate.given_offsets[slight]
    return estimate.with_values(np.s_[:, CLOCK], np.column_stack([offsets, drifts]))


def round_clocks(estimate: Estimate, seconds: float, fps: float) -> Estimate:
    """Drop the changes that are too small to matter in a take of this length."""
    offsets, drifts = estimate.values[:, CLOCK].T.copy()
    drifts[np.abs(drifts) * seconds * fps < 2 * _MIN_FRAMES] = 0
    whole = (offsets * fps).round() / fps
    offsets = np.where(
        (np.abs(offsets - whole) * fps < _WHOLE_FRAME) & (drifts == 0), whole, offsets
    )
    unchanged = np.abs(offsets - estimate.given_offsets) * fps < _MIN_FRAMES
    offsets[unchanged] = estimate.given_offsets[unchanged]
    return estimate.with_values(np.s_[:, CLOCK], np.column_stack([offsets, drifts]))
