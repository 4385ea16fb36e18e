"""Multi-object tracking by detection: causal, a frame or a block of frames at a time.

In each frame the tracks are predicted, given detections and updated. This module starts and ends
them, and labels their detections. `Tracker`, at the end, is the entry point.
"""

from __future__ import annotations

import numpy as np

from mocap.geometry.algebra import (
    ZERO,
    Record,
    diagonal,
    distance,
    kernel,
    store,
    subroutine,
    symmetric,
    trace,
    vector,
)
from mocap.geometry.observations import X, Y, project
from mocap.stages.matching.association import (
    assign_views,
    resolve_swaps,
    score_predictions,
    vote_on_sides,
)
from mocap.stages.matching.initialisation import assign_best_group, score_pairs, triangulate_root
from mocap.stages.matching.kalman import (
    MAX_JOINT_SIGMA,
    predict,
    update_bone_lengths,
    update_joints,
    update_root,
)
from mocap.stages.matching.likelihoods import score_epipolar
from mocap.stages.matching.state import HISTORY, TRACK, Workspace

# A track outlives its last detection by at most this many seconds. A longer time bridges more
# occlusions, but lets a false or lost track take another person's detections.
MAX_AGE = 1.0
_MIN_AGE_FRAMES = 2.5  # A new track lives for this many frames.
_AGE_PER_MULTIVIEW_SECOND = 2.0  # It gains this many seconds for each in which two views agree.
_ESTABLISHED_TIME = 0.3  # After this many seconds in two views, a track defends its only detection.
_DRIFT_TIME = 0.3  # After this many seconds in one view, it may lose that detection all the same.

# Looser limits remove more duplicate tracks, but merge people who embrace.
_DUPLICATE_ROOT_DISTANCE = 0.6  # metres
_DUPLICATE_JOINT_DISTANCE = 0.8  # The joints' mean distance is under this times the clutter sigma.
_MAX_JOINT_DISTANCE = 0.4  # One joint adds at most this many metres to that mean.
_MIN_JOINT_VARIANCE = 0.05**2  # This floor, in m^2, keeps the mean's weights even.

_INITIAL_ROOT_VARIANCE = 0.1**2  # m^2
_INITIAL_JOINT_VARIANCE = 1.5 * MAX_JOINT_SIGMA**2
_LOCKED_SCORE = 100.0  # This exceeds any real score.
_SCORED_VIEWS = 4  # A pair that agrees is sought among this many of the most precise views.
_MIN_COVERED_DEPTH = 1.0  # A camera is not expected to detect someone within this many metres.
_SPARE_TRACKS = 16  # There are this many slots beyond one for each detection of a frame.


@subroutine
def _reset(track: Record, views: int, label: int) -> None:
    track.label, track.updates, track.views = label, 0, 0
    track.since_update = track.since_multiview = 0.0
    store(track.velocity, ZERO)
    store(track.swap_votes, ZERO)
    for v in range(views):
        track.assigned[v], track.last_swap[v] = -1, 0


@subroutine
def _rank_detections(track: Record, detections: np.ndarray, views: int) -> None:
    """Set `track.ranked` and `track.views` from `track.assigned`."""
    track.views = 0
    for v in range(views):
        if track.assigned[v] >= 0:
            slot, precision = track.views, detections[track.assigned[v]].precision
            while slot > 0 and detections[track.ranked[slot - 1]].precision < precision:
                track.ranked[slot] = track.ranked[slot - 1]
                slot -= 1
            track.ranked[slot], track.views = track.assigned[v], track.views + 1


@subroutine
def _initialise_state(
    cameras: np.ndarray, body: Record, track: Record, detections: np.ndarray
) -> bool:
    """Put a new track where its two best views intersect. Return False if none do."""
    root = (np.nan, np.nan, np.nan)
    for rank in range(1, track.views):
        if not np.isfinite(root[0]):
            best, other = detections[track.ranked[0]], detections[track.ranked[rank]]
            root = triangulate_root(cameras, body, best, other)
    store(track.root, root)
    store(track.root_cov, diagonal(_INITIAL_ROOT_VARIANCE))
    for j in range(body.joints):
        store(track.pose[j], root)
        store(track.joint_cov[j], diagonal(_INITIAL_JOINT_VARIANCE))
        track.inliers[j] = 0
    return np.isfinite(root[0])


@subroutine
def _assign_labelled(
    tracks: np.ndarray, active: int, detections: np.ndarray, bounds: np.ndarray, views: int
) -> int:
    """Give the detections that an earlier pass labelled to their tracks.

    A track that is not active is started. Return the new number of active tracks.
    """
    for d in range(bounds[0], bounds[views]):
        if detections[d].label >= 0:
            k = 0
            while k < active and tracks[k].label != detections[d].label:
                k += 1
            if k == len(tracks):
                continue
            if k == active:
                _reset(tracks[k], views, detections[d].label)
                active += 1
            v = detections[d].camera
            tracks[k].assigned[v], tracks[k].score[v] = d, _LOCKED_SCORE
    return active


@subroutine
def _are_duplicates(body: Record, a: Record, b: Record) -> bool:
    """Whether two tracks lie closer together than two bodies can."""
    if distance(vector(a.root), vector(b.root)) > _DUPLICATE_ROOT_DISTANCE:
        return False
    gap = total = 0.0
    for j in range(body.joints):
        weight = 1.0 / (
            _MIN_JOINT_VARIANCE
            + trace(symmetric(a.joint_cov[j]))
            + trace(symmetric(b.joint_cov[j]))
        )
        own = vector(a.pose[j])
        nearer = min(
            distance(own, vector(b.pose[j])), distance(own, vector(b.pose[body.opposite[j]]))
        )
        gap, total = gap + weight * min(nearer, _MAX_JOINT_DISTANCE), total + weight
    return gap / total < _DUPLICATE_JOINT_DISTANCE * body.clutter_sigma


@subroutine
def _suppress_duplicates(
    body: Record, tracks: np.ndarray, histories: np.ndarray, views: int
) -> None:
    """Of two tracks on one body, unassign the one with fewer views, or else the younger."""
    for a in tracks:
        for b in tracks:
            stronger = b.views > a.views or (
                b.views == a.views
                and histories[b.label].multiview_time > histories[a.label].multiview_time
            )
            if a.views > 0 and stronger and _are_duplicates(body, a, b):
                a.views = 0
                for v in range(views):
                    a.assigned[v] = -1


@subroutine
def _find_free(
    cameras: np.ndarray,
    tracks: np.ndarray,
    histories: np.ndarray,
    detections: np.ndarray,
    bounds: np.ndarray,
    free: np.ndarray,
) -> int:
    """Fill `free` with the detections that may start a track, and count them.

    A track that has long had one view may have drifted, in depth or to another person. So a new
    track may take that view and end it. `tracklets` decides later whether the two are one person.
    """
    count = 0
    for d in range(bounds[0], bounds[-1]):
        detection = detections[d]
        taken, detection.track_depth = detection.locked, 0.0
        for track in tracks:
            if track.assigned[detection.camera] == d:
                taken |= track.views > 1
                if histories[track.label].multiview_time > _ESTABLISHED_TIME:
                    taken |= track.since_multiview < _DRIFT_TIME
                    centre = vector(cameras[detection.camera].centre)
                    detection.track_depth = distance(vector(track.root), centre)
        if not taken:
            free[count] = d
            count += 1
    return count


@subroutine
def _admit(body: Record, track: Record, others: np.ndarray, detections: np.ndarray) -> bool:
    """End a new track if it duplicates another. Otherwise end those whose only view it took."""
    for other in others:
        if other.views > 1 and other.updates > 0 and _are_duplicates(body, track, other):
            track.updates = 0
            return False
    for other in others:
        if (
            other.views == 1
            and track.assigned[detections[other.ranked[0]].camera] == other.ranked[0]
        ):
            other.updates = 0
    return True


@subroutine
def _record_frame(
    cameras: np.ndarray,
    body: Record,
    track: Record,
    history: Record,
    detections: np.ndarray,
    time: float,
    dt: float,
    work: Workspace,
) -> None:
    """Label the track's detections, and add this frame to its history."""
    for v in range(len(cameras)):
        if track.assigned[v] >= 0:
            detections[track.assigned[v]].label = track.label
            track.last_swap[v] = detections[track.assigned[v]].swap
    score = 0.0
    for rank in range(1, min(track.views, _SCORED_VIEWS)):
        a, b = detections[track.ranked[(rank - 1) // 2]], detections[track.ranked[rank]]
        if score < body.joints * body.joint_weight / 2:  # else an earlier pair agreed well enough
            score = max(score, score_epipolar(cameras, body, a, b, work.part_scores))
    if score > 0:
        history.multiview_time, history.last_multiview = history.multiview_time + dt, time
        history.score_sum += score * dt
        history.views_sum += track.views * dt
        for camera in cameras:
            x, y, depth = project(camera, vector(track.root))
            inside = abs(x) < camera.half_size[X] and abs(y) < camera.half_size[Y]
            history.coverage_sum += dt if depth > _MIN_COVERED_DEPTH and inside else 0.0
        update_bone_lengths(body, track, history, dt)
    history.last_seen = time
    store(history.root, vector(track.root))
    store(history.velocity, vector(track.velocity))
    store(history.root_cov, symmetric(track.root_cov))


@kernel
def _track_block(
    cameras: np.ndarray,
    bodies: np.ndarray,
    detections: np.ndarray,
    all_bounds: np.ndarray,
    times: np.ndarray,
    clock: float,
    period: float,
    initialise: bool,
    tracks: np.ndarray,
    active: int,
    histories: np.ndarray,
    labels: int,
    work: Workspace,
) -> tuple[int, int]:
    """Track through the frames at `times`, which follow `clock`. Return `active` and `labels`.

    The state is tracks[:active] and histories[:labels]. With `initialise` it starts new tracks, so
    `histories` must have room for one more for every two detections.
    """
    body, views = bodies[0], len(cameras)
    for t in range(len(times)):
        bounds, dt, clock = all_bounds[t], times[t] - clock, times[t]
        kept: int = np.int64(0)  # type: ignore[assignment]  # a literal 0 would compile twice
        for k in range(active):
            track = tracks[k]
            multiview_time = histories[track.label].multiview_time
            age = min(
                MAX_AGE, _MIN_AGE_FRAMES * period + _AGE_PER_MULTIVIEW_SECOND * multiview_time
            )
            if track.updates > 0 and track.since_update + dt <= (age if initialise else MAX_AGE):
                predict(body, track, dt)
                for v in range(views):
                    track.assigned[v] = -1
                if kept < k:
                    tracks[kept] = track
                kept += 1
        active = _assign_labelled(tracks, kept, detections, bounds, views)
        predicted = tracks[:kept]
        score_predictions(cameras, body, predicted, detections, bounds, work)
        assign_views(cameras, body, predicted, detections, bounds, work)
        for k in range(active):
            _rank_detections(tracks[k], detections, views)
        if initialise:
            _suppress_duplicates(body, predicted, histories, views)
            count = _find_free(cameras, predicted, histories, detections, bounds, work.free)
            score_pairs(cameras, body, detections, count, work)
            while active < len(tracks):
                _reset(tracks[active], views, labels)
                if not assign_best_group(body, tracks[active], detections, count, work):
                    break
                _rank_detections(tracks[active], detections, views)
                active += 1
        for k in range(active):
            track, new = tracks[k], k >= kept
            if track.views == 0 or (
                new and not _initialise_state(cameras, body, track, detections)
            ):
                continue
            resolve_swaps(cameras, body, track, detections, work)
            vote_on_sides(body, track, detections, views, period)
            if not new:
                update_root(cameras, body, track, histories[track.label], detections)
            update_joints(cameras, body, track, detections)
            if new and initialise:
                if not _admit(body, track, tracks[:k], detections):
                    continue
                track.label, labels = labels, labels + 1
            history = histories[track.label]
            _record_frame(cameras, body, track, history, detections, clock, period, work)
    return active, labels


class Tracker:
    """The tracks that are alive, and the history of every label.

    Without `known` histories it starts tracks. With them it only extends those tracks, over the
    detections that are still free.
    """

    def __init__(self, cameras: np.ndarray, body: np.ndarray, known: np.ndarray | None = None):
        self._cameras, self._body, self._initialise = cameras, body, known is None
        self._histories = np.zeros(0 if known is None else len(known), HISTORY)
        if known is not None:
            self._histories["bone_length"] = known["bone_length"]
            self._histories["bone_time"] = known["bone_time"]
        self._tracks = np.zeros(_SPARE_TRACKS, TRACK)
        self._work = Workspace.allocate(len(cameras), len(self._tracks), 0)
        self._active, self._labels, self._clock = 0, len(self._histories), -np.inf

    @property
    def histories(self) -> np.ndarray:
        """HISTORY [labels]"""
        return self._histories[: self._labels]

    def reserve(self, detections: int) -> None:
        """Make room for frames with this many detections in all views."""
        if detections > len(self._work.free):
            self._tracks = _pad(self._tracks, detections + _SPARE_TRACKS)
            self._work = Workspace.allocate(len(self._cameras), len(self._tracks), detections)

    def advance(
        self, records: np.ndarray, bounds: np.ndarray, times: np.ndarray, period: float
    ) -> None:
        """Set the `label` and `swap` of DETECTION records, which are as in `DetectionBatch`.

        `times` [T] increase, and `period` is the usual time between two of them.
        """
        self.reserve(int((bounds[:, -1] - bounds[:, 0]).max()))
        records["locked"] = records["sparse"] | (records["label"] >= 0)
        needed = self._labels + len(records) // 2 + 1
        if self._initialise and len(self._histories) < needed:
            self._histories = _pad(self._histories, 2 * needed)
        frames = records, bounds, times, self._clock, period
        state = self._tracks, self._active, self._histories, self._labels, self._work
        self._active, self._labels = _track_block(
            self._cameras, self._body, *frames, self._initialise, *state
        )
        self._clock = float(times[-1])

    def forget_ended(self) -> np.ndarray:
        """Drop the histories of the tracks that have ended. Return each new label's old one."""
        tracks = self._tracks[: self._active]
        alive = tracks["updates"] > 0
        old = tracks["label"][alive]
        self._histories, self._labels = self._histories[old], len(old)
        tracks["label"] = 0
        tracks["label"][alive] = np.arange(len(old))
        return old


def _pad(records: np.ndarray, size: int) -> np.ndarray:
    return np.concatenate([records, np.zeros(size - len(records), records.dtype)])
