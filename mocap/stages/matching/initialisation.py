"""Track initialisation: Hungarian epipolar matching of free detections, then greedy grouping."""

from __future__ import annotations

import math

import numpy as np

from mocap.geometry.algebra import (
    ZERO,
    Record,
    Vector,
    add_scaled,
    distance,
    subroutine,
    subtract,
    vector,
)
from mocap.geometry.observations import NOISE
from mocap.stages.matching.hungarian import ROW_OF_COLUMN, assign
from mocap.stages.matching.likelihoods import closest_approach, score_epipolar
from mocap.stages.matching.state import Workspace

# Stricter values start fewer false tracks, and start the real ones later.
_MIN_SCORE = 1.5  # A pair of detections needs this score to start a track.
_FULL_MEASUREMENTS = 4  # A body with fewer independent measurements needs less in proportion.
_REASSIGNMENT_PENALTY = 1.0  # This is the cost of taking an established track's only view.
_MIN_DEPTH = 0.2  # metres
_ONE_SIDED_WEIGHT = 0.3  # A joint whose opposite is unseen lies off the centre, so it weighs less.

# The prior on the logarithm of a person's size over an adult's is Gaussian above 0. It has a heavy
# tail below, for children and for bodies that are seen end on.
_SIZE_SIGMA = 0.18
_SMALL_SIZE_TAIL = 0.4
_FORESHORTENING = 0.92  # a bone's typical apparent length over its true one
_SIZE_PRIOR_LENGTH = 0.1  # metres added to both sizes, so that few bones give a ratio near 1


@subroutine
def triangulate_root(cameras: np.ndarray, body: Record, a: Record, b: Record) -> Vector:
    """Return the weighted mean of two detections' shared joints in 3D; NaN behind a camera."""
    first, second = vector(cameras[a.camera].centre), vector(cameras[b.camera].centre)
    baseline, root, total = subtract(second, first), ZERO, 0.0
    for j in range(body.joints):
        opposite = body.opposite[j]
        if a.point[j, NOISE] > 0 and b.point[j, NOISE] > 0:
            ray_a, ray_b = vector(a.ray[j]), vector(b.ray[j])
            square, depth_a, depth_b, sine2 = closest_approach(baseline, ray_a, ray_b)
            if depth_a > _MIN_DEPTH and depth_b > _MIN_DEPTH:
                weight = sine2 / (square + body.clutter_sigma**2)
                both_sides = a.point[opposite, NOISE] > 0 and b.point[opposite, NOISE] > 0
                weight *= 1.0 if both_sides else _ONE_SIDED_WEIGHT
                root = add_scaled(root, weight / 2, add_scaled(first, depth_a, ray_a))
                root = add_scaled(root, weight / 2, add_scaled(second, depth_b, ray_b))
                total = total + weight
    return add_scaled(ZERO, 1.0 / total, root)


@subroutine
def _score_size(camera: Record, body: Record, detection: Record, root: Vector) -> float:
    """Return the log prior, 0 or less, of the detection's size for a person at `root`."""
    depth, apparent, expected = distance(root, vector(camera.centre)), 0.0, 0.0
    if detection.track_depth > 0:
        change = math.log(depth / detection.track_depth)
        return -_REASSIGNMENT_PENALTY - 0.5 * (change / _SIZE_SIGMA) ** 2
    for bone in range(body.bones):
        a, b = body.ends[bone, 0], body.ends[bone, 1]
        if detection.point[a, NOISE] > 0 and detection.point[b, NOISE] > 0:
            apparent += depth * distance(vector(detection.ray[a]), vector(detection.ray[b]))
            expected += _FORESHORTENING * body.adult_length[bone]
    size = math.log((apparent + _SIZE_PRIOR_LENGTH) / (expected + _SIZE_PRIOR_LENGTH))
    if size < 0:
        return -_SMALL_SIZE_TAIL * math.log(1.0 + (size / _SIZE_SIGMA) ** 2)
    return -0.5 * (size / _SIZE_SIGMA) ** 2


@subroutine
def _end_of_view(detections: np.ndarray, free: np.ndarray, start: int, count: int) -> int:
    """The index in free[:count] after the last detection of the same view as free[start]."""
    stop = start
    while stop < count and detections[free[stop]].camera == detections[free[start]].camera:
        stop += 1
    return stop


@subroutine
def score_pairs(
    cameras: np.ndarray, body: Record, detections: np.ndarray, count: int, work: Workspace
) -> None:
    """Fill `work.pair_scores` for work.free[:count], which is in the order of the views.

    The Hungarian algorithm solves each pair of views. The pairs that it leaves out score 0.
    """
    free, pairs = work.free, work.pair_scores
    first: int = np.int64(0)  # type: ignore[assignment]  # a literal 0 would compile twice
    while first < count:
        middle = _end_of_view(detections, free, first, count)
        for i in range(first, middle):
            for j in range(first, count):
                pairs[i, j] = pairs[j, i] = 0.0
        start = middle
        while start < count:
            stop = _end_of_view(detections, free, start, count)
            for i in range(first, middle):
                for j in range(start, stop):
                    a, b = detections[free[i]], detections[free[j]]
                    score = score_epipolar(cameras, body, a, b, work.part_scores)
                    if score > 0:
                        root = triangulate_root(cameras, body, a, b)
                        score += _score_size(cameras[a.camera], body, a, root)
                        score += _score_size(cameras[b.camera], body, b, root)
                    work.gain[i - first, j - start] = score
            assign(work.gain, middle - first, stop - start, work.duals, work.links)
            for j in range(start, stop):
                if work.links[ROW_OF_COLUMN, j - start] >= 0:
                    i = first + work.links[ROW_OF_COLUMN, j - start]
                    pairs[i, j] = pairs[j, i] = work.gain[i - first, j - start]
            start = stop
        first = middle


@subroutine
def assign_best_group(
    body: Record, track: Record, detections: np.ndarray, count: int, work: Workspace
) -> bool:
    """Give a new track the best-supported pair, and the detections that match both of the two.

    They are removed from `work.pair_scores`. Return False if no pair scores enough.
    """
    pairs, best, a, b = work.pair_scores, 0.0, -1, -1
    for i in range(count):
        for j in range(i):
            if pairs[i, j] > 0:
                share = min(body.joints * body.joint_weight / _FULL_MEASUREMENTS, 1.0)
                score = pairs[i, j] - _MIN_SCORE * share
                for k in range(count):
                    score += min(pairs[i, k], pairs[j, k])
                if score > best:
                    best, a, b = score, i, j
    if a < 0:
        return False
    for k in range(count):
        if k == a or k == b or min(pairs[a, k], pairs[b, k]) > 0:  # noqa: SIM109
            view = detections[work.free[k]].camera
            track.assigned[view], track.score[view] = work.free[k], 0.0
            detections[work.free[k]].swap = 0
            for i in range(count):
                track.score[view] += pairs[k, i]
    for k in range(count):
        if track.assigned[detections[work.free[k]].camera] == work.free[k]:
            for i in range(count):
                pairs[k, i] = pairs[i, k] = 0.0
    return True
