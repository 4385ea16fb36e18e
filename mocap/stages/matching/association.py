"""Data association in one frame: the Hungarian algorithm in each view, then left-right swaps."""

from __future__ import annotations

import numpy as np

from mocap.geometry.algebra import Record, add_scaled, cross, dot, subroutine, subtract, vector
from mocap.stages.matching.hungarian import ROW_OF_COLUMN, assign
from mocap.stages.matching.joint_set import PARTS, UPPER
from mocap.stages.matching.likelihoods import (
    IMPOSSIBLE,
    add_epipolar,
    add_temporal,
    choose_swap,
    clear_scores,
    project_track,
    score_epipolar,
)
from mocap.stages.matching.state import Workspace

# To save time, the epipolar score is computed only where it could change the assignment.
_MAX_PARTNERS = 3  # A detection is compared with this many of a track's other views.
_GATE = -8.0  # A lower temporal score rules a detection out.
_DECISIVE_MARGIN = 8.0  # A temporal score that leads every alternative by this much is accepted.
_MAX_SWEEPS = 4  # over the views
_CONFLICT_WEIGHT = 2.0  # This scales a negative epipolar score against a better-scoring view.

# Each view has one vote on whether a track's own sides are swapped. A quicker change corrects a
# wrong start sooner, but follows a detector's brief mistakes.
_DECISIVE_VOTES = 2  # A majority of this many acts at once.
_VOTE_SECONDS = 0.15  # A majority of one has to last this long.
_YOUNG_UPDATES = 3  # A track with fewer updates follows any majority at once.
_ANATOMY_VOTE = 0.5
_SINGLE_VIEW_VOTE = 0.25


@subroutine
def _select_partners(track: Record, views: int, excluded: int, partners: np.ndarray) -> int:
    """Fill `partners` with the track's best-scoring views other than `excluded`, and count them."""
    count = 0
    for v in range(views):
        if v != excluded and track.assigned[v] >= 0:
            slot = count
            while slot > 0 and track.score[partners[slot - 1]] < track.score[v]:
                partners[slot] = partners[slot - 1]
                slot -= 1
            partners[slot] = v
            count = min(count + 1, _MAX_PARTNERS)
    return count


@subroutine
def score_predictions(
    cameras: np.ndarray,
    body: Record,
    tracks: np.ndarray,
    detections: np.ndarray,
    bounds: np.ndarray,
    work: Workspace,
) -> None:
    """Fill `work.track_scores` and `work.track_swaps` for every track and unlocked detection."""
    for k in range(len(tracks)):
        track = tracks[k]
        for v in range(len(cameras)):
            projected = False
            for d in range(bounds[v], bounds[v + 1]):
                score = IMPOSSIBLE
                if track.assigned[v] < 0 and not detections[d].locked:
                    if not projected:
                        project_track(cameras[v], body, track, work.projection)
                        projected = True
                    clear_scores(work.part_scores)
                    score = add_temporal(
                        cameras[v], body, track, work.projection, detections[d], work.part_scores
                    )
                    pose_score, swap = choose_swap(work.part_scores, np.int64(track.last_swap[v]))
                    score, work.track_swaps[k, d - bounds[0]] = score + pose_score, swap
                work.track_scores[k, d - bounds[0]] = score


@subroutine
def _score_other_views(
    cameras: np.ndarray,
    body: Record,
    track: Record,
    detections: np.ndarray,
    d: int,
    temporal: float,
    work: Workspace,
) -> float:
    """Return the epipolar score of detection d against the track's detections in other views.

    A conflict counts only against the detection with the lower temporal score.
    """
    count, total = _select_partners(track, len(cameras), detections[d].camera, work.partners), 0.0
    for p in range(count):
        v = work.partners[p]
        other = detections[track.assigned[v]]
        score = score_epipolar(cameras, body, detections[d], other, work.part_scores)
        total += (
            score if score > 0 else _CONFLICT_WEIGHT * score if track.score[v] >= temporal else 0.0
        )
    return total / np.sqrt(max(count, 1))


@subroutine
def _is_ambiguous(
    scores: np.ndarray, tracks: int, bounds: np.ndarray, v: int, k: int, d: int
) -> bool:
    """Whether the other views could change the decision on track k and detection d of view v."""
    own, alternative = scores[k, d - bounds[0]], IMPOSSIBLE
    if own < _GATE:
        return False
    for other in range(tracks):
        alternative = max(alternative, scores[other, d - bounds[0]] if other != k else IMPOSSIBLE)
    for other in range(bounds[v], bounds[v + 1]):
        alternative = max(alternative, scores[k, other - bounds[0]] if other != d else IMPOSSIBLE)
    return (
        own - max(alternative, 0.0) < _DECISIVE_MARGIN and alternative - own < 2 * _DECISIVE_MARGIN
    )


@subroutine
def assign_views(
    cameras: np.ndarray,
    body: Record,
    tracks: np.ndarray,
    detections: np.ndarray,
    bounds: np.ndarray,
    work: Workspace,
) -> None:
    """Assign each view's detections to the tracks.

    The first sweep over the views uses the temporal scores alone. Later sweeps add the epipolar
    scores, start with the lowest-scoring view, and end when nothing changes.
    """
    views, scores = len(cameras), work.track_scores
    order, totals = work.view_order, work.view_scores
    for v in range(views):
        order[v] = v
    for sweep in range(_MAX_SWEEPS):
        changed = False
        for rank in range(views):
            v = order[rank]
            first, count = bounds[v], bounds[v + 1] - bounds[v]
            for k in range(len(tracks)):
                for i in range(count):
                    d = first + i
                    gain = scores[k, d - bounds[0]]
                    if sweep > 0 and _is_ambiguous(scores, len(tracks), bounds, v, k, d):
                        gain += _score_other_views(
                            cameras, body, tracks[k], detections, d, gain, work
                        )
                    work.gain[i, k] = gain
            assign(work.gain, count, len(tracks), work.duals, work.links)
            totals[v] = 0.0
            for k in range(len(tracks)):
                track, row = tracks[k], work.links[ROW_OF_COLUMN, k]
                d = first + row if row >= 0 else -1
                if track.assigned[v] < 0 or not detections[track.assigned[v]].locked:
                    changed |= track.assigned[v] != d
                    track.assigned[v] = d
                    if d >= 0:
                        track.score[v] = scores[k, d - bounds[0]]
                        detections[d].swap = work.track_swaps[k, d - bounds[0]]
                        totals[v] += track.score[v]
        if sweep > 0 and not changed:
            break
        for i in range(1, views):
            while i > 0 and totals[order[i - 1]] > totals[order[i]]:
                order[i - 1], order[i] = order[i], order[i - 1]
                i -= 1


@subroutine
def resolve_swaps(
    cameras: np.ndarray, body: Record, track: Record, detections: np.ndarray, work: Workspace
) -> None:
    """Choose each detection's swap with the other views too, unless the prediction is decisive."""
    for _ in range(1 if track.updates > 0 else 2):
        for v in range(len(cameras)):
            if track.assigned[v] < 0 or detections[track.assigned[v]].locked:
                continue
            detection = detections[track.assigned[v]]
            if track.updates > 0 and detection.swap == 0 and track.score[v] > _DECISIVE_MARGIN:
                continue
            clear_scores(work.part_scores)
            if track.updates > 0:
                project_track(cameras[v], body, track, work.projection)
                add_temporal(cameras[v], body, track, work.projection, detection, work.part_scores)
            count = _select_partners(track, len(cameras), v, work.partners)
            for p in range(count):
                other = detections[track.assigned[work.partners[p]]]
                if count > 1 or track.score[other.camera] >= track.score[v]:
                    add_epipolar(cameras, body, detection, other, other.swap, work.part_scores)
            detection.swap = choose_swap(work.part_scores, np.int64(track.last_swap[v]))[1]


@subroutine
def _handedness(body: Record, track: Record, part: int) -> float:
    """1 if the part's left lies on the body's left, -1 if on its right, 0 if that is unclear.

    The upper body is judged by the direction of the nose, and the other parts by the upper body.
    """
    own = upper = neck = (0.0, 0.0, 0.0)
    for j in range(body.joints):
        if body.side[j] > 0 and track.inliers[j] >= 2 and track.inliers[body.opposite[j]] >= 2:
            across = subtract(vector(track.pose[j]), vector(track.pose[body.opposite[j]]))
            own = add_scaled(own, 1.0 if body.part[j] == part else 0.0, across)
            upper = add_scaled(upper, 1.0 if body.part[j] == UPPER else 0.0, across)
    if part > UPPER:
        return np.sign(dot(own, upper))
    if body.nose < 0 or body.bones < 2 or track.inliers[body.nose] < 2:
        return 0.0
    spine = (0.0, 0.0, 0.0)
    for bone in range(2):  # the two sides of the trunk
        shoulder = vector(track.pose[body.ends[bone, 0]])
        neck = add_scaled(neck, 0.5, shoulder)
        spine = add_scaled(spine, 1.0, subtract(shoulder, vector(track.pose[body.ends[bone, 1]])))
    return np.sign(dot(cross(upper, spine), subtract(vector(track.pose[body.nose]), neck)))


@subroutine
def vote_on_sides(
    body: Record, track: Record, detections: np.ndarray, views: int, dt: float
) -> None:
    """Swap the sides of each part of the track that most views contradict.

    Anatomy breaks a tie, and overrules a majority if one view still agrees with the track.
    """
    for part in range(PARTS):
        votes = 0.0
        for v in range(views):
            if track.assigned[v] >= 0:
                detection = detections[track.assigned[v]]
                if detection.locked:
                    return
                votes += 1.0 if detection.swap >> part & 1 else -1.0
        if votes == 0:
            votes = -_ANATOMY_VOTE * _handedness(body, track, part)
        elif track.views == 1:
            votes *= _SINGLE_VIEW_VOTE
        elif 0 < votes < track.views and _handedness(body, track, part) > 0:
            votes = -_ANATOMY_VOTE
        track.swap_votes[part] = max(track.swap_votes[part] + votes * dt, 0.0)
        if (
            votes >= _DECISIVE_VOTES
            or track.swap_votes[part] > _VOTE_SECONDS
            or (votes > 0 and track.updates < _YOUNG_UPDATES)
        ):
            track.swap_votes[part] = 0.0
            for v in range(views):
                if track.assigned[v] >= 0:
                    detections[track.assigned[v]].swap ^= 1 << part
            pose, cov = track.pose, track.joint_cov
            for j in range(body.joints):
                opposite = body.opposite[j]
                if body.part[j] == part and j < opposite:
                    for i in range(6):
                        cov[j, i], cov[opposite, i] = cov[opposite, i], cov[j, i]
                    for i in range(3):
                        pose[j, i], pose[opposite, i] = pose[opposite, i], pose[j, i]
