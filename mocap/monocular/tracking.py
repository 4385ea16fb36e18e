"""Tracking in one view: who is who from frame to frame, and which side is which."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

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

# Distances are fractions of a person's extent in the image.
_POSE_SIGMA, _SPEED_SIGMA = 0.08, 0.35  # of a prediction: at once, and for each second more
_SIZE_SIGMA, _GROWTH_SIGMA = 0.12, 0.2  # the same for the log of the extent
_GATE = 9.0  # A detection whose negative log likelihood is greater starts a new track.
_VELOCITY_SECONDS = 0.25  # the time constant of a track's velocity
_MAX_ABSENCE = 3.0  # seconds. Somebody who is gone for longer returns as a new person.
_MAX_COASTING = 1.0  # seconds for which an unseen person is taken to keep their velocity
_ESTABLISHED_SECONDS, _YOUNG_COST = 0.3, 2.0  # A younger track has a weaker claim on a detection.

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
    prominence: float = 0.0  # the sum of its sizes in the image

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
        self.prominence += float(extent(pose))

    def lasts(self, time: float) -> bool:
        return time - self.time <= _MAX_ABSENCE


class Tracker:
    """Continues each track with the likeliest detection, by the Hungarian algorithm."""

    def __init__(self) -> None:
        self.active: list[ImageTrack] = []

    def step(self, time: float, poses: np.ndarray, period: float) -> list[ImageTrack]:
        """The track of each of a frame's poses [N, 19, 2]. The frame counts as `period` seconds."""
        self.active = active = [track for track in self.active if track.lasts(time)]
        gains = np.reshape(
            [_GATE - track.costs(poses, time) for track in active], (len(active), len(poses))
        )
        owners = {column: active[row] for row, column in solve_assignment(gains)}
        for column, pose in enumerate(poses):
            if column not in owners:
                owners[column] = ImageTrack(pose, time)
                active.append(owners[column])
            owners[column].add(pose, time, period)
        return [owners[column] for column in range(len(poses))]


def track_people(
    view: View, names: Sequence[str], fps: float, settings: MatchSettings
) -> list[MatchedPerson]:
    """Sort a view's detections into people, the most prominent first."""
    period = float(median(np.diff(view.frames), empty=1.0)) / fps
    tracker, found = Tracker(), defaultdict[ImageTrack, list[int]](list)
    for time, indices, poses in _read_frames(view, names, fps):
        for index, track in zip(indices.tolist(), tracker.step(time, poses, period), strict=True):
            found[track].append(index)
    shortest = min(settings.min_seconds, len(view.frames) * period / 2)
    kept = sorted((t for t in found if t.seconds >= shortest), key=lambda t: -t.prominence)
    return [
        _gather(view, names, fps, np.array(found[track]), settings.mend_swaps)
        for track in kept[: settings.people]
    ]


def _read_frames(
    view: View, names: Sequence[str], fps: float
) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
    """The time of each frame that shows somebody, with their indices [N] and poses [N, 19, 2]."""
    for block in blocks(len(view.frames)):
        first = view.starts[block.start]
        keypoints = body_keypoints(view.keypoints[first : view.starts[block.stop]], names)
        is_usable = shows_person(keypoints)
        for row in range(block.start, block.stop):
            own = np.arange(view.starts[row], view.starts[row + 1]) - first
            if len(own := own[is_usable[own]]):
                yield view.frames[row] / fps, first + own, keypoints[own, :, :2].astype(float)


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
