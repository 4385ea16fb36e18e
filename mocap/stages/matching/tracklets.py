"""Tracklets: confirming the tracker's tracks, triangulating them, and cutting them where in doubt.

A tracklet is an unbroken piece of one person's track. Someone who is lost, or who leaves and comes
back, has several, which `linking` joins.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from calib.arrays import median, subsample
from mocap.geometry.vectors import length
from mocap.rows import Rows, RowWriter, blocks, read_rows
from mocap.stages.matching.inputs import MatchInput
from mocap.stages.matching.joint_set import PARTS
from mocap.stages.matching.labels import Labels, read_sightings
from mocap.stages.matching.pairing import score_pairing

# Stricter confirmation drops more false tracks, and more people who are barely seen.
_MIN_SIZE, _MAX_SIZE = 0.2, 1.5  # Sizes relative to an adult's range from a newborn's to a giant's.
_MIN_MEAN_SCORE = 0.3  # Each independent measurement of the body needs this epipolar score.
# Rays that cross by chance near the cameras make a small body, so an infant needs a higher score
# and a longer track by this factor.
_TODDLER_SIZE, _INFANT_FACTOR = 0.4, 2.0
# A brief track must also be detected by a share of the cameras that cover it, or by enough of them.
_MIN_DETECTED_SHARE, _ENOUGH_VIEWS = 0.45, 2.5
_BRIEF = 2.0  # seconds
_FULL_MIN_SECONDS = 0.4  # A lower `min_seconds` shortens _BRIEF in proportion.

# A track can pass to another person only where it has no 3D pose, or where its pose jumps.
_MIN_INTERRUPTION = 0.08  # seconds
_JUMP_METRES, _JUMP_SIGMAS = 0.08, 2.0  # A jump exceeds the usual step by the sum of these two.
_MIN_PIECE = 0.4  # A tracklet with fewer seconds of 3D poses says too little of who it is.
_MIN_JOINTS = 3  # A pose with fewer triangulated joints is unknown.
_SAMPLE_POSES = 100
_MAX_DROPOUT = 0.15  # After this many seconds unseen, one camera cannot say whom it sees.


def confirm_tracks(histories: np.ndarray, body: np.ndarray, min_seconds: float) -> np.ndarray:
    """Return bool [labels]: the tracks that last, have a human size, and that views agree on."""
    seconds, bone_time = np.maximum(histories["multiview_time"], 1e-9), histories["bone_time"]
    adult = (body["adult_length"] * bone_time).sum(1)
    size = ((histories["bone_length"] * bone_time).sum(1) + 1e-9) / (adult + 1e-9)
    views, coverage = histories["views_sum"], histories["coverage_sum"]
    seldom_detected = (views < _MIN_DETECTED_SHARE * coverage) & (views < _ENOUGH_VIEWS * seconds)
    strictness = np.where(size < _TODDLER_SIZE, _INFANT_FACTOR, 1.0)
    min_score = strictness * _MIN_MEAN_SCORE * body["joints"] * body["joint_weight"]
    return (
        (histories["multiview_time"] > np.maximum(strictness * min_seconds - 1e-6, 0))
        & (histories["score_sum"] / seconds > min_score)
        & (size > _MIN_SIZE)
        & (size < _MAX_SIZE)
        & ~(seldom_detected & (seconds < _BRIEF * min(min_seconds / _FULL_MIN_SECONDS, 1)))
    )


@dataclass(frozen=True, eq=False)
class PosedTrack:
    """One of the tracker's tracks, triangulated in the N rows in which a camera sees it."""

    rows: np.ndarray  # int [N] of the take
    times: np.ndarray  # [N] seconds
    numbers: np.ndarray  # int16 [N, V] as in `Sightings`
    votes: (
        np.ndarray
    )  # [N, PARTS] from 1 if every view gave the part these sides, to -1 if none did
    pairing: np.ndarray  # [N, PARTS] from `score_pairing`
    posed: np.ndarray  # bool [N] enough joints are triangulated
    points: Rows  # float32 [N, joints, 3] metres; NaN = unknown
    variance: Rows  # float32 [N, joints] m^2


@dataclass(frozen=True, eq=False)
class Tracklet:
    """The rows `part` of the track with this label."""

    label: int
    track: PosedTrack
    part: slice
    seconds: float  # in which it has a 3D pose

    @property
    def posed_rows(self) -> np.ndarray:
        return self.part.start + np.flatnonzero(self.track.posed[self.part])

    @property
    def sample(self) -> tuple[np.ndarray, np.ndarray]:
        """The points and the variances of evenly spaced poses."""
        rows = subsample(self.posed_rows, _SAMPLE_POSES)
        return read_rows(self.track.points, rows), read_rows(self.track.variance, rows)


def triangulate_tracks(
    take: MatchInput, labels: Labels, count: int, advance: Callable[[int], None]
) -> list[PosedTrack]:
    """Triangulate the joints that matching compares, for each of `count` labels."""
    joints = len(take.joints.names)
    small: list[list[tuple[np.ndarray, ...]]] = [[] for _ in range(count)]
    points = [RowWriter((joints, 3), "f4") for _ in range(count)]
    variance = [RowWriter((joints,), "f4") for _ in range(count)]
    for seen in read_sightings(take, labels, True, advance):
        poses = take.triangulate(seen.keypoints)
        points[seen.label].append(poses.points)
        variance[seen.label].append(poses.variance)
        swapped = (seen.swaps[..., None] >> np.arange(PARTS) & 1).sum(axis=1)
        votes = 1 - 2 * swapped / (seen.numbers >= 0).sum(axis=1, keepdims=True)
        posed = np.isfinite(poses.variance).sum(axis=1) >= min(_MIN_JOINTS, joints)
        times = take.frames[seen.rows] / take.detections.fps
        sides = votes.astype("f4"), score_pairing(take, seen, poses)
        small[seen.label].append((seen.rows, times, seen.numbers, *sides, posed))
    tracks = []
    for label, parts in enumerate(small):
        rows, times, numbers, votes, pairing, posed = map(np.concatenate, zip(*parts, strict=True))
        stored = points[label].finish(), variance[label].finish()
        tracks.append(PosedTrack(rows, times, numbers, votes, pairing, posed, *stored))
    return tracks


def _measure_jumps(
    track: PosedTrack, rows: np.ndarray, opposite: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield by blocks how far each pose in `rows` is from the one before, beyond the noise."""
    for block in blocks(len(rows) - 1):
        own = rows[block.start : block.stop + 1]
        points, variance = read_rows(track.points, own), read_rows(track.variance, own)
        # The midpoint of a left and a right joint does not move when the sides are swapped.
        steps = length(np.diff(points + points[:, opposite], axis=0)) / 2
        sigma = np.sqrt((variance[1:] + variance[:-1]) / 2)
        yield median(steps - _JUMP_SIGMAS * sigma, empty=0.0)


def _find_cuts(track: PosedTrack, take: MatchInput) -> list[int]:
    rows, opposite = np.flatnonzero(track.posed), take.body[0]["opposite"][: track.points.shape[1]]
    least = max(round(_MIN_PIECE / take.period), 2)
    if len(rows) < 2 * least:
        return []
    jumps = np.concatenate(list(_measure_jumps(track, rows, opposite)))
    usual = median(np.lib.stride_tricks.sliding_window_view(np.pad(jumps, 2, "edge"), 5))
    gaps = np.diff(track.times[rows]) - take.period
    strength = np.maximum((jumps - np.maximum(usual, 0)) / _JUMP_METRES, gaps / _MIN_INTERRUPTION)
    # The clearest breaks are taken first. Each keeps others at a tracklet's length.
    allowed, cuts = np.zeros(len(rows), bool), []
    allowed[least : len(rows) - least + 1] = True
    for pose in sorted(1 + np.flatnonzero(strength > 1), key=lambda pose: -strength[pose - 1]):
        if allowed[pose]:
            allowed[pose - least + 1 : pose + least] = False
            cuts.append(int(rows[pose]))
    return sorted(cuts)


def _find_ends(track: PosedTrack, period: float) -> tuple[int, int]:
    """The track's start and stop, less brief sightings by one camera that a gap parts from it."""
    posed, count = np.flatnonzero(track.posed), len(track.rows)
    if not len(posed):
        return 0, count
    breaks = 1 + np.flatnonzero(np.diff(track.times) - period > _MAX_DROPOUT)
    start, stop = (
        breaks[breaks <= posed[0]].max(initial=0),
        breaks[breaks > posed[-1]].min(initial=count),
    )
    return (
        int(start) if start * period < _BRIEF else 0,
        int(stop) if (count - stop) * period < _BRIEF else count,
    )


def cut_track(label: int, track: PosedTrack, take: MatchInput) -> Iterator[Tracklet]:
    """Cut a track into tracklets, wherever it may have passed to another person."""
    first, last = _find_ends(track, take.period)
    for start, stop in pairwise([first, *_find_cuts(track, take), last]):
        seconds = track.posed[start:stop].sum() * take.period
        yield Tracklet(label, track, slice(start, stop), seconds)
