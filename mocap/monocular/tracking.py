"""Tracking in one view: who is who from frame to frame, and which side is which."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from calib.arrays import extent, median
from mmdm import body
from mocap.data import MatchedPerson, View, split_landmarks
from mocap.geometry.vectors import length
from mocap.monocular.sighting import body_keypoints, shows_person
from mocap.rows import RowWriter, blocks, read_rows
from mocap.stages.matching.hungarian import solve_assignment
from mocap.stages.matching.joint_set import SWAP_ALL, SWAP_LEGS, swap_orders
from mocap.stages.matching.settings import MatchSettings
from mocap.stages.matching.summary import Ambiguity

# Distances are fractions of a person's extent in the image.
_POSE_SIGMA, _SPEED_SIGMA = 0.08, 0.35  # of a prediction: at once, and for each second more
_SIZE_SIGMA, _GROWTH_SIGMA = 0.12, 0.2  # the same for the log of the extent
_GATE = 9.0  # A detection whose negative log likelihood is greater starts a new track.
_VELOCITY_SECONDS = 0.25  # the time constant of a track's velocity
_MAX_ABSENCE = 3.0  # seconds. Somebody who is gone for longer returns as a new person.
_MAX_COASTING = 1.0  # seconds for which an unseen person is taken to keep their velocity
_ESTABLISHED_SECONDS, _YOUNG_COST = 0.3, 2.0  # A younger track has a weaker claim on a detection.

_CLOSE_CALL = np.log(10)  # Two tracks are confused if exchanging them is a tenth as likely.
# Somebody whose joints never move by this much may be a picture, and is this much less prominent.
_MIN_MOTION, _STILL_PROMINENCE = 0.1, 0.3

_SWAPS = (0, SWAP_LEGS, SWAP_ALL)
_SWAP_COST = 1.5  # a second, for overruling the detector; a jump of the joints costs its length
_SWAP_CHANGE_COST = 0.02


@dataclass(eq=False)
class ImageTrack:
    """One person's place in the image."""

    pose: np.ndarray  # [19, 2] pixels, when last seen
    time: float
    velocity: np.ndarray = field(default_factory=lambda: np.zeros(2))
    seconds: float = 0.0  # seen in all
    extents: float = 0.0  # the sum of its sizes in the image
    has_moved: bool = False

    def __post_init__(self) -> None:
        self._first_pose = self.pose

    @property
    def prominence(self) -> float:
        return self.extents * (1 if self.has_moved else _STILL_PROMINENCE)

    def costs(self, poses: np.ndarray, time: float) -> np.ndarray:
        """[N] the negative log likelihood that each of the poses [N, 19, 2] continues the track."""
        elapsed, size = time - self.time, max(float(extent(self.pose)), 1.0)
        expected = self.pose + self.velocity * min(elapsed, _MAX_COASTING)
        errors = np.fmin(length(poses - expected), length(poses[:, body.MIRROR] - expected))
        sigma = _POSE_SIGMA + _SPEED_SIGMA * elapsed
        shared = 0 * (poses + expected)
        with np.errstate(divide="ignore", invalid="ignore"):
            growth = np.log(extent(poses + shared) / extent(expected + shared))
        costs = (median(errors) / size / sigma) ** 2 / 2 + 2 * np.log(sigma / _POSE_SIGMA)
        costs += (growth / (_SIZE_SIGMA + _GROWTH_SIGMA * elapsed)) ** 2 / 2
        return np.nan_to_num(costs, nan=np.inf) + _YOUNG_COST * (
            self.seconds < _ESTABLISHED_SECONDS
        )

    def add(self, pose: np.ndarray, time: float, period: float) -> None:
        if (elapsed := time - self.time) > 0:
            step = median((pose - self.pose)[body.TORSO], axis=0, empty=0.0) / elapsed
            share = max(1 - np.exp(-elapsed / _VELOCITY_SECONDS), min(period / self.seconds, 1))
            self.velocity += share * (step - self.velocity)
        self.pose, self.time = pose, time
        self.seconds += period
        self.extents += float(extent(pose))
        if not self.has_moved:
            self.has_moved = (
                length(pose - self._first_pose) > _MIN_MOTION * extent(pose)
            ).sum() > 1

    def lasts(self, time: float) -> bool:
        return time - self.time <= _MAX_ABSENCE


class Tracker:
    """Continues each track with the likeliest detection, by the Hungarian algorithm."""

    def __init__(self) -> None:
        self.active: list[ImageTrack] = []
        # The last step's pairs of tracks that could nearly as well have had each other's poses.
        self.confused: list[tuple[ImageTrack, ImageTrack]] = []

    def step(self, time: float, poses: np.ndarray, period: float) -> list[ImageTrack]:
        """The track of each of a frame's poses [N, 19, 2]. The frame counts as `period` seconds."""
        self.active = active = [track for track in self.active if track.lasts(time)]
        gains = np.reshape(
            [_GATE - track.costs(poses, time) for track in active], (len(active), len(poses))
        )
        columns = dict(solve_assignment(gains))
        owners = {column: active[row] for row, column in columns.items()}
        # Entry (a, b) is what track a gains from the pose that track b got.
        table = np.zeros((len(active), len(active)))
        table[:, list(columns)] = gains[:, list(columns.values())].clip(0)
        losses = table.diagonal() - table
        is_close = np.triu((losses + losses.T < _CLOSE_CALL) & (table + table.T > 0), 1)
        self.confused = [(active[a], active[b]) for a, b in np.argwhere(is_close)]
        for column, pose in enumerate(poses):
            if column not in owners:
                owners[column] = ImageTrack(pose, time)
                active.append(owners[column])
            owners[column].add(pose, time, period)
        return [owners[column] for column in range(len(poses))]


@dataclass(frozen=True, eq=False)
class Tracking:
    """A view's people, the most prominent first. Ambiguities name them by their index."""

    people: list[MatchedPerson]
    prominence: np.ndarray  # [P]
    ambiguities: tuple[Ambiguity, ...]


def track_people(view: View, names: Sequence[str], fps: float, settings: MatchSettings) -> Tracking:
    """Sort a view's detections into people."""
    period = float(median(np.diff(view.frames), empty=1.0)) / fps
    tracker, found = Tracker(), defaultdict[ImageTrack, list[int]](list)
    confusions = defaultdict[tuple[ImageTrack, ImageTrack], list[int]](list)
    for frame, indices, poses in _read_frames(view, names):
        tracks = tracker.step(frame / fps, poses, period)
        for index, track in zip(indices.tolist(), tracks, strict=True):
            found[track].append(index)
        for confused in tracker.confused:
            confusions[confused].append(frame)
    shortest = min(settings.min_seconds, len(view.frames) * period / 2)
    kept = {track: own for track, own in found.items() if track.seconds >= shortest}
    groups = _join_tracks(kept, settings.people or len(kept))
    labels = {track: str(label) for label, group in enumerate(groups) for track in group}
    joined = (np.sort(np.concatenate([found[track] for track in group])) for group in groups)
    people = [_gather(view, names, fps, indices, settings.mend_swaps) for indices in joined]
    ambiguities = [
        Ambiguity(pair, int(run[0]), int(run[-1]))
        for tracks, frames in confusions.items()
        if len(pair := tuple(sorted({labels[each] for each in tracks if each in labels}))) > 1
        for run in np.split(frames, np.flatnonzero(np.diff(frames) > _MAX_COASTING * fps) + 1)
    ]
    # Somebody who returns after an absence may be another one of the take's people.
    for label, person in enumerate(people if len(people) > 1 else ()):
        seen = person.frames[person.detection[:][:, 0] >= 0].tolist()
        absences = ((a, b) for a, b in pairwise(seen) if b - a > _MAX_COASTING * fps)
        ambiguities += [Ambiguity((str(label),), *ends) for ends in absences]
    prominence = np.array([sum(track.prominence for track in group) for group in groups])
    return Tracking(people, prominence, tuple(sorted(ambiguities, key=lambda each: each.first)))


def _join_tracks(found: dict[ImageTrack, list[int]], count: int) -> list[list[ImageTrack]]:
    """The tracks of at most `count` people, the most prominent first.

    While there are too many, a track joins the first person who is absent throughout it.
    """
    groups: list[list[ImageTrack]] = []
    for done, track in enumerate(sorted(found, key=lambda track: -track.prominence)):
        first, last = found[track][0], found[track][-1]
        absent = (g for g in groups if all(found[t][-1] < first or last < found[t][0] for t in g))
        if len(groups) + len(found) - done > count and (group := next(absent, None)):
            group.append(track)
        elif len(groups) < count:
            groups.append([track])
    return sorted(groups, key=lambda group: -sum(track.prominence for track in group))


def _read_frames(view: View, names: Sequence[str]) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """The number of each frame that shows somebody, with their indices [N] and poses [N, 19, 2]."""
    for block in blocks(len(view.frames)):
        first = view.starts[block.start]
        keypoints = body_keypoints(view.keypoints[first : view.starts[block.stop]], names)
        is_usable = shows_person(keypoints)
        for row in range(block.start, block.stop):
            own = np.arange(view.starts[row], view.starts[row + 1]) - first
            if len(own := own[is_usable[own]]):
                yield int(view.frames[row]), first + own, keypoints[own, :, :2].astype(float)


def _gather(
    view: View, names: Sequence[str], fps: float, indices: np.ndarray, mend_swaps: bool
) -> MatchedPerson:
    """The person with these detections, in every frame from their first to their last."""
    rows = np.searchsorted(view.starts, indices, "right") - 1
    swaps = np.zeros(len(rows), int)
    if mend_swaps:
        swaps = _find_swaps(view, names, indices, view.frames[rows] / fps)
    frames = view.frames[rows[0] : rows[-1] + 1]
    numbers = np.full((len(frames), 1), -1, np.int16)
    numbers[rows - rows[0], 0] = indices - view.starts[rows]
    writer, orders = RowWriter((1, *view.landmarks.shape[1:]), np.float32), swap_orders(names)
    for block in blocks(len(frames)):
        own = slice(*np.searchsorted(rows - rows[0], [block.start, block.stop]))
        landmarks = np.full((block.stop - block.start, *writer.shape[1:]), np.nan, np.float32)
        landmarks[..., 2] = 0
        found = read_rows(view.landmarks, indices[own])
        mended = np.take_along_axis(found, orders[swaps[own], :, None], axis=1)
        landmarks[rows[own] - rows[0] - block.start, 0] = mended
        writer.append(landmarks)
    return MatchedPerson(frames, numbers, *split_landmarks(writer.finish()))


def _find_swaps(
    view: View, names: Sequence[str], indices: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """int [N] the swap that makes each detection continue the one before, by Viterbi's method."""
    orders, count = swap_orders(body.JOINTS)[list(_SWAPS)], len(_SWAPS)
    overruling = _SWAP_COST * np.sign(_SWAPS)
    best, origins = np.zeros(count), np.zeros((len(indices), count), np.uint8)
    for block in blocks(len(indices) - 1):
        rows = slice(block.start, block.stop + 1)
        pixels = body_keypoints(read_rows(view.keypoints, indices[rows]), names)[..., :2]
        poses = pixels[:, orders]
        jumps = (
            length(poses[1:, None] - poses[:-1, :, None]) / extent(pixels[1:])[:, None, None, None]
        )
        # A joint counts only if it is known under every swap, so that none gains by hiding it.
        jumps = np.nansum(jumps + 0 * jumps.sum(axis=(1, 2), keepdims=True), axis=-1)
        costs = jumps + _SWAP_CHANGE_COST * (1 - np.eye(count))
        costs += np.diff(times[rows])[:, None, None] * overruling
        for row, step in enumerate(costs, block.start + 1):
            options = best[:, None] + step
            origins[row], best = options.argmin(axis=0), options.min(axis=0)
    states = np.full(len(indices), best.argmin())
    for row in range(len(indices) - 1, 0, -1):
        states[row - 1] = origins[row, states[row]]
    return np.array(_SWAPS)[states]
