"""Time offsets from people's movement, by a search over lags for the least epipolar error.

Every pair of cameras scores every lag. Coordinate ascent finds the offsets that suit all pairs
best, and least squares refines them to a fraction of a frame. Without a calibration, the search
fits a fundamental matrix to each tracklet, and the refinement fits one to the whole excerpt.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from calib import arrays
from calib.camera import Rig
from calib.epipolar import essential_matrix
from calib.people.initialisation import fit_two_views
from mocap.data import Detections, Progress
from mocap.rig.sync.epipolar_costs import (
    detection_costs,
    residual_change_costs,
    select_tracklets,
    tracklet_costs,
)
from mocap.rig.sync.excerpt import Excerpt, make_excerpts
from mocap.rig.sync.pairwise import (
    SEARCH_RATE,
    Pair,
    PairOffset,
    camera_pairs,
    combine_pairs,
    interpolate_peak,
    score_lags,
)

# A camera's samples, with a calibration and without, trade time against certainty.
_SAMPLES, _TRACKLETS = 80, 12
_FIT_STEPS = 60  # A pair's fundamental matrix is fitted to this many steps.
_REFINE_SECONDS = 0.2  # The refinement searches lags of up to this time on either side.
_CHANGE_SECONDS = 0.2  # A residual's change is measured over this interval.
_REGULARISATION = 1e-4  # This keeps a camera that no pair constrains at its coarse offset.
_WHOLE_FRAME = 0.2  # An offset that is this near to a whole frame is rounded.
# Below this cost, a detection has a match in the other camera. Still people, or a camera from
# another take, then get little certainty.
_MATCHED_COST = 0.4
_CHANCE_MATCHED, _FULLY_MATCHED = 0.15, 0.55  # These matched fractions give certainty 0 and 1.
_MIN_SAMPLES = 10  # Fewer samples cannot give the full fraction.


def keypoint_offsets(
    detections: Detections, rig: Rig | None, max_offset: float, progress: Progress | None = None
) -> list[PairOffset]:
    """Each other camera's offset from the first. The rig's cameras are in the views' order."""
    pixels, rate = make_excerpts(detections, max_offset)
    views, pairs = normalise(pixels, rig), camera_pairs(len(pixels))
    stride = max(1, int(rate / SEARCH_RATE))
    max_lag = int(min(max_offset * rate, len(views[0].points)) / stride) + 1
    lags = np.arange(-max_lag, max_lag + 1) * stride
    geometry = {}
    if rig is not None:
        geometry = {(a, b): essential_matrix(rig.cameras[a], rig.cameras[b]) for a, b in pairs}
    tracklets = [] if geometry else [select_tracklets(view, rate, _TRACKLETS) for view in views]
    scores = {}
    for done, (a, b) in enumerate(pairs):
        if geometry:
            costs = detection_costs(
                views[a].points, views[b].points, geometry[a, b], lags, _SAMPLES
            )
        else:
            costs = tracklet_costs(views[a], tracklets[a], views[b], lags)
        scores[a, b] = score_lags(costs)
        if progress:
            progress(done + 1, len(pairs) + 1)
    coarse, certainty = combine_pairs(scores, len(views), stride / rate)
    offsets = coarse * float(stride)
    geometry = geometry or _fit_geometry([view.points for view in views], offsets)
    offsets = _refine_offsets(views, geometry, offsets, rate)
    certainty = np.minimum(certainty, _match_certainty(views, geometry, offsets)).tolist()
    frames = offsets * detections.fps / rate
    frames = np.where(np.abs(frames - frames.round()) < _WHOLE_FRAME, frames.round(), frames)
    seconds = frames / detections.fps
    return [
        PairOffset(0, v, float(seconds[v]), certainty[v], "keypoints") for v in range(1, len(views))
    ]


def normalise(views: list[Excerpt], rig: Rig | None) -> list[Excerpt]:
    """Undistort the points or, without a rig, scale them so that people are one unit in size."""
    if rig is None:
        points = [
            v.points.astype(float) / arrays.median(arrays.extent(v.points).ravel()) for v in views
        ]
    else:
        points = [camera.normalise(v.points) for camera, v in zip(rig.cameras, views, strict=True)]
    return [replace(view, points=p) for view, p in zip(views, points, strict=True)]


def _fit_geometry(points: list[np.ndarray], offsets: np.ndarray) -> dict[Pair, np.ndarray]:
    """A fundamental matrix for each pair that shows the same people at these offsets."""
    geometry, rng = {}, np.random.default_rng(0)
    for a, b in camera_pairs(len(points)):
        lag, length = round(offsets[b] - offsets[a]), len(points[a])
        steps = np.arange(max(0, lag), min(length, length + lag))
        in_a, in_b = (
            np.isfinite(p[..., 0]).any((1, 2)) for p in (points[a][steps], points[b][steps - lag])
        )
        steps = arrays.subsample(steps[in_a & in_b], _FIT_STEPS)
        if fit := fit_two_views(points[a][steps], points[b][steps - lag], rng):
            geometry[a, b] = fit.fundamental
    return geometry


def _refine_offsets(
    views: list[Excerpt], geometry: dict[Pair, np.ndarray], offsets: np.ndarray, rate: float
) -> np.ndarray:
    """Least-squares offsets in steps from each pair's best lag, weighted by its peak's height."""
    radius, interval = (max(2, round(s * rate)) for s in (_REFINE_SECONDS, _CHANGE_SECONDS))
    rows, targets = [_REGULARISATION * np.eye(len(offsets))], [_REGULARISATION * offsets]
    for (a, b), fundamental in geometry.items():
        lags = round(offsets[b] - offsets[a]) + np.arange(-radius, radius + 1)
        costs = residual_change_costs(views[a], views[b], fundamental, lags, interval)
        scores = -costs[np.isfinite(costs).all(1)].sum(0)
        row = np.zeros((1, len(offsets)))
        row[0, [a, b]] = np.sqrt(np.ptp(scores)) * np.array([-1, 1])
        rows.append(row)
        targets.append(row[:, b] * (lags[0] + interpolate_peak(scores, int(scores.argmax()))))
    design, target = np.vstack(rows)[:, 1:], np.concatenate(targets)
    return np.append(0, np.linalg.lstsq(design, target, rcond=None)[0])


def _match_certainty(
    views: list[Excerpt], geometry: dict[Pair, np.ndarray], offsets: np.ndarray
) -> np.ndarray:
    """[V] 0 to 1: whether a camera's people match another's. Unrelated ones have a best lag too."""
    matched = np.zeros(len(views))
    for (a, b), fundamental in geometry.items():
        lag = np.round([offsets[b] - offsets[a]]).astype(int)
        for costs in (
            detection_costs(views[a].points, views[b].points, fundamental, lag, _SAMPLES),
            detection_costs(views[b].points, views[a].points, fundamental.T, -lag, _SAMPLES),
        ):
            fraction = (costs < _MATCHED_COST).sum() / max(np.isfinite(costs).sum(), _MIN_SAMPLES)
            matched[[a, b]] = np.maximum(matched[[a, b]], fraction)
    above_chance = np.minimum(matched, matched[0]) - _CHANCE_MATCHED
    return np.clip(above_chance / (_FULLY_MATCHED - _CHANCE_MATCHED), 0, 1)
