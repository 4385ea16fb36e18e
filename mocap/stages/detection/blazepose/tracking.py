"""Multi-person tracking with BlazePose in one camera, by propagating each person's region.

Each person is cropped where constant velocity predicts them. The last frame of each chunk is
searched for new people, who are then tracked backwards to the chunk's start.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, fields, replace

import numpy as np

from mocap.errors import MocapError
from mocap.io.downloads import fetch
from mocap.io.video.planes import Image
from mocap.io.video.reading import Frame
from mocap.stages.detection.blazepose.change import has_changed, update_changes
from mocap.stages.detection.blazepose.networks import (
    HEAVY_WEIGHTS,
    WEIGHTS,
    BlazePoseNetworks,
    load_landmarker,
)
from mocap.stages.detection.blazepose.occlusion import is_spurious, to_keypoints
from mocap.stages.detection.blazepose.pose import (
    JOINT_NAMES,
    ImagePerson,
    ImagePose,
    body_from_points,
    is_same_person,
    region_distance,
    region_radius,
)
from mocap.stages.detection.blazepose.search import (
    TILE_SIDES,
    UP_DIRECTIONS,
    estimate_with_retries,
    find_people,
    make_tiles,
    nearest_orientation,
)
from mocap.stages.detection.interface import XY, State
from mocap.stages.detection.openvino_library import core

# Tuned (see the package's docstring).
MIN_QUALITY = 0.42  # A person is tracked while their pose has this quality.
_REACQUIRE_QUALITY = 0.52  # Someone who was missed is tracked again from this quality.
_MAX_QUALITY_DROP = 0.12  # If the quality drops by more between frames, other crops are tried.

# These trade time against how soon a person is found.
_MAX_MISSED_FRAMES = 10  # For so long, a missed person is looked for where they last were.
_SEARCH_PERIODS = (1, 2, 6)  # Each pyramid level's tiles are spread over this many chunks.
_IDLE_SEARCH_PERIOD = 4  # While `people` persons are tracked, one in this many chunks is searched.
_COARSE_LEVELS = 2  # Those searches, and those in other orientations, use this many levels.
_SWEEP_PERIOD = 8  # Where nothing moves, one in this many chunks is searched.
_BYSTANDER_SIZE = 0.7  # Anyone under this share of the size of the `people` largest is dropped.
_MAX_STEP = 30  # No motion is predicted across more frames, as between unrelated images.


@dataclass(frozen=True, eq=False)
class TrackedPerson(ImagePerson):
    """A tracked person's latest pose."""

    quality: float
    number: int  # of its frame
    velocity: np.ndarray  # [2] of the mid-hip, in pixels a frame
    missed: int = 0  # key frames since then

    def predict(self, number: int) -> TrackedPerson:
        """Move on to another frame at constant velocity."""
        step = number - self.number
        shift = self.velocity * (step if abs(step) <= _MAX_STEP else 0)
        return replace(self, points=self.points + shift, region=self.region + shift)


_TRACKLET_FIELDS = [field.name for field in fields(TrackedPerson)]


def _fetch_heavy_model() -> None:
    try:
        fetch(HEAVY_WEIGHTS)
    except MocapError as error:
        hint = 'The less accurate `quality="fast"` runs without this model.'
        raise MocapError(f"{error}\n{hint}") from error


class BlazePose:
    """The default Detector. `people` limits it to about that many, the largest in the image.

    The search always uses the full landmark network. Tracking uses the heavy one if `heavy` is set.
    `thorough` adds test-time augmentation, and searches everywhere in every chunk. Without
    `sweeps`, once someone is tracked, the search for others skips the parts of the image in which
    nothing moves.
    """

    joint_names = JOINT_NAMES

    def __init__(
        self,
        people: int | None = None,
        *,
        heavy: bool = False,
        thorough: bool = False,
        sweeps: bool = True,
    ) -> None:
        self._people, self._thorough, self._sweeps = people, thorough, sweeps
        fetch(WEIGHTS)  # Ctrl-C can stop a download only on this thread.
        if heavy:
            _fetch_heavy_model()
        core()  # starts OpenVINO, which two threads must not do at once
        with ThreadPoolExecutor(1) as pool:
            networks = pool.submit(BlazePoseNetworks)
            landmarker = load_landmarker(heavy=True) if heavy else None
        self._networks = networks.result()
        self._landmarker = replace(landmarker or self._networks.landmarker, augment=thorough)

    def __call__(self, frames: Iterable[Frame], state: State) -> tuple[list[np.ndarray], State]:
        tracklets = _from_state(state)
        history: list[tuple[Frame, list[ImagePose]]] = []
        changes = state
        for frame in frames:
            if not (state or history):
                found = self._full_search(frame.pixels)
                tracklets = [_start_tracklet(pose, frame) for pose in found]
                changes = update_changes(frame.pixels, found, {})
            poses, tracklets = self._track(frame, tracklets, [])
            history.append((frame, poses))
            frame.release()
        orientations = np.array([nearest_orientation(pose.region) for pose in poses], int)
        votes = state.get("votes", 0) + np.bincount(orientations, minlength=len(UP_DIRECTIONS))
        chunk = int(state.get("chunk", 0))
        changes = update_changes(frame.pixels, poses, changes)
        if state or len(history) > 1:
            is_settled = bool(poses) and len(poses) == len(tracklets) and not self._thorough
            tiles = self._tiles_to_search(
                frame.pixels, poses, chunk, int(votes.argmax()), changes if is_settled else None
            )
            new = self._search(frame.pixels, tiles, poses)
            min_radius = self._bystander_radius([*poses, *new])
            new = [pose for pose in new if region_radius(pose.region) >= min_radius]
            tracklets = self._track_backwards(new, history) + tracklets
        min_radius = self._bystander_radius(poses)
        tracklets = [t for t in tracklets if region_radius(t.region) >= min_radius]
        return [_to_rows(poses) for _, poses in history], changes | {
            **_to_state(tracklets),
            "votes": votes,  # for the camera's orientation
            "chunk": np.array(chunk + 1),
        }

    def follow(self, frame: Frame, state: State) -> tuple[np.ndarray, State]:
        """Track the known people into one frame, without the search for new ones."""
        poses, tracklets = self._track(frame, _from_state(state), [])
        return _to_rows(poses), state | _to_state(tracklets)

    def redetect(
        self, frame: Frame, expected: np.ndarray, wanted: Sequence[int]
    ) -> list[np.ndarray | None]:
        """Crop at the regions that follow the joints, or else at regions fitted to the joints."""
        joints, regions = np.split(expected.astype(float), [len(JOINT_NAMES)], axis=1)
        fitted = (
            map(ImagePerson, joints, regions) if regions.size else map(body_from_points, joints)
        )
        bodies = {index: body for index, body in enumerate(fitted) if body is not None}
        requests = {
            index: (bodies[index], [body for i, body in bodies.items() if i != index])
            for index in wanted
            if index in bodies
        }
        poses = estimate_with_retries(
            self._landmarker, frame.pixels, list(requests.values()), [MIN_QUALITY] * len(requests)
        )
        found = {
            index: _to_rows([pose], others)[0, : expected.shape[1]]
            for (index, (_, others)), pose in zip(requests.items(), poses, strict=True)
            if pose.quality >= MIN_QUALITY and not any(is_same_person(pose, o) for o in others)
        }
        return [found.get(index) for index in wanted]

    def _track(
        self, frame: Frame, tracklets: Sequence[TrackedPerson], assigned: Sequence[ImagePose]
    ) -> tuple[list[ImagePose], list[TrackedPerson]]:
        """Advance the tracklets to a frame in which the `assigned` poses are already taken.

        If two tracklets converge on one person, the one that was predicted better keeps them.
        """
        predicted = [tracklet.predict(frame.number) for tracklet in tracklets]
        present = [*assigned, *(body for body in predicted if not body.missed)]
        requests = [(own, [body for body in present if body is not own]) for own in predicted]
        target_quality = [
            0 if tracklet.missed else max(tracklet.quality - _MAX_QUALITY_DROP, MIN_QUALITY)
            for tracklet in tracklets
        ]
        poses = estimate_with_retries(self._landmarker, frame.pixels, requests, target_quality)
        order = sorted(
            range(len(poses)),
            key=lambda i: (
                predicted[i].missed,
                region_distance(predicted[i].region, poses[i].region),
            ),
        )
        kept: list[ImagePose] = []
        found, missed = [], []
        for i in order:
            tracklet, pose = tracklets[i], poses[i]
            if (
                pose.quality >= (_REACQUIRE_QUALITY if tracklet.missed else MIN_QUALITY)
                and not any(is_same_person(pose, other) for other in (*assigned, *kept))
                and not is_spurious(pose, requests[i][1])
            ):
                kept.append(pose)
                found.append(_continue_tracklet(tracklet, pose, frame))
            elif tracklet.missed < _MAX_MISSED_FRAMES:
                missed.append(replace(tracklet, velocity=np.zeros(2), missed=tracklet.missed + 1))
        return kept, found + missed

    def _track_backwards(
        self, new: Sequence[ImagePose], history: Sequence[tuple[Frame, list[ImagePose]]]
    ) -> list[TrackedPerson]:
        """Add the last frame's new people to the poses of every frame. Returns their tracklets."""
        tracklets = [_start_tracklet(pose, history[-1][0]) for pose in new]
        latest = None
        for frame, poses in reversed(history):
            if not tracklets:
                break
            found, tracklets = self._track(frame, tracklets, poses)
            poses += found
            latest = tracklets if latest is None else latest
            frame.release()
        return latest or []

    def _search(
        self, image: Image, tiles: list[np.ndarray], known: list[ImagePose]
    ) -> list[ImagePose]:
        is_heavy = self._landmarker.network is not self._networks.landmarker.network
        return find_people(
            self._networks, image, tiles, known, self._landmarker if is_heavy else None
        )

    def _full_search(self, image: Image) -> list[ImagePose]:
        """Search from large tiles to small, and in other orientations if nobody is upright."""
        found: list[ImagePose] = []
        orientation = 0
        for level in range(len(TILE_SIDES)):
            found += self._search(image, make_tiles(image, level, orientation), found)
            if not found and level == _COARSE_LEVELS - 1:
                rotated = [
                    tile
                    for other in range(1, len(UP_DIRECTIONS))
                    for coarse in range(_COARSE_LEVELS)
                    for tile in make_tiles(image, coarse, other)
                ]
                found = self._search(image, rotated, [])
            if self._has_everyone(found) or (
                found and level == _COARSE_LEVELS - 1 and not self._sweeps
            ):
                break
            if found:
                orientation = nearest_orientation(max(found, key=lambda pose: pose.quality).region)
        min_radius = self._bystander_radius(found)
        return [pose for pose in found if region_radius(pose.region) >= min_radius]

    def _tiles_to_search(
        self,
        image: Image,
        known: list[ImagePose],
        chunk: int,
        orientation: int,
        changes: State | None,
    ) -> list[np.ndarray]:
        """This chunk's share of the tiles, and the whole image in one other orientation.

        With `changes`, only the tiles in which something has moved, except in a periodic sweep.
        """
        levels = range(len(TILE_SIDES))
        if self._has_everyone(known):
            turn, rest = divmod(chunk + 1, _IDLE_SEARCH_PERIOD)
            return (
                [] if rest else _share_of_tiles(image, levels[:_COARSE_LEVELS], turn, orientation)
            )
        sweep, rest = divmod(chunk + 1, _SWEEP_PERIOD)
        tiles = _share_of_tiles(image, levels, chunk, orientation, changes)
        if changes and not (chunk or self._sweeps):  # in place of the first search's finest level
            finest = make_tiles(image, levels[-1], orientation)
            tiles += [tile for tile in finest if has_changed(image, tile, changes, 1)]
        if changes and self._sweeps and not rest:
            tiles += _share_of_tiles(image, levels, sweep, orientation)
        return tiles

    def _has_everyone(self, poses: Sequence[ImagePose]) -> bool:
        return self._people is not None and len(poses) >= self._people

    def _bystander_radius(self, poses: Sequence[ImagePose]) -> float:
        """The radius below which a person is a bystander."""
        if self._people is None or not self._has_everyone(poses):
            return 0.0
        return _BYSTANDER_SIZE * sorted(region_radius(pose.region) for pose in poses)[-self._people]


def _share_of_tiles(
    image: Image, levels: range, turn: int, orientation: int, changes: State | None = None
) -> list[np.ndarray]:
    other = (orientation + 1 + turn % (len(UP_DIRECTIONS) - 1)) % len(UP_DIRECTIONS)
    return [
        tile
        for level, up in [*((level, orientation) for level in levels), (0, other)]
        for period in [_SEARCH_PERIODS[level]]
        for tile in make_tiles(image, level, up)[turn % period :: period]
        if changes is None or has_changed(image, tile, changes, period)
    ]


def _from_state(state: State) -> list[TrackedPerson]:
    columns = (state.get(name, ()) for name in _TRACKLET_FIELDS)
    return [TrackedPerson(*values) for values in zip(*columns, strict=True)]


def _to_state(tracklets: Sequence[TrackedPerson]) -> State:
    return {name: np.array([getattr(t, name) for t in tracklets]) for name in _TRACKLET_FIELDS}


def _start_tracklet(pose: ImagePose, frame: Frame) -> TrackedPerson:
    return TrackedPerson(pose.points, pose.region, pose.quality, frame.number, np.zeros(2))


def _continue_tracklet(tracklet: TrackedPerson, pose: ImagePose, frame: Frame) -> TrackedPerson:
    step, velocity = frame.number - tracklet.number, np.zeros(2)
    if step and not tracklet.missed:
        velocity = (pose.region[0] - tracklet.region[0]) / step
    return TrackedPerson(pose.points, pose.region, pose.quality, frame.number, velocity)


def _to_rows(poses: Sequence[ImagePose], others: Sequence[ImagePerson] = ()) -> np.ndarray:
    """float32 [P, J + 2, 6]: the landmarks, and then the region with confidence 0."""
    regions = np.zeros((len(poses), 2, 6), np.float32)
    relative = np.reshape([pose.relative for pose in poses], (-1, len(JOINT_NAMES), 3))
    landmarks = np.concatenate([to_keypoints(poses, others), relative], axis=2, dtype=np.float32)
    regions[..., XY] = np.reshape([pose.region for pose in poses], (-1, 2, 2))
    return np.concatenate([landmarks, regions], axis=1)
