"""The data types that pass from one stage to the next.

In array shapes, T counts frames, V cameras and J joints. A frame's time is its number divided by
`fps`. Frame numbers increase and may have gaps. A field of type `Rows` may be on disk, so read it
by slices.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import msgspec
import numpy as np

from calib.camera import Rig
from mocap.errors import MocapError
from mocap.rows import JoinedRows, Rows, RowWriter, blocks

Progress = Callable[[int, int], None]  # called with the work done and the total
Value = TypeVar("Value")

# The columns of a landmark: a keypoint and, if the detector gives one, its root-relative position.
KEYPOINT, RELATIVE = slice(0, 3), slice(3, 6)


class Source(IntEnum):
    """Where a joint's position comes from: the values of `Track.source`.

    Example:
        >>> track = mocap.load("mocap-out/refined.h5").people["0"]
        >>> share_generated = (track.source == mocap.Source.GENERATED).mean()
    """

    MISSING = 0
    MEASURED = 1
    GENERATED = 2


def to_plain(value: Any) -> Any:
    """Convert a typed value to JSON's types. An array becomes a list, with None for NaN."""
    return msgspec.json.decode(msgspec.json.encode(value, enc_hook=lambda array: array.tolist()))


def from_plain(plain: Any, kind: type[Value]) -> Value:
    """Undo `to_plain`; arrays are float64. Raise a ValueError if the value is not of this type."""
    return msgspec.convert(plain, kind, dec_hook=lambda _, numbers: np.array(numbers, float))


@dataclass(frozen=True)
class Stat(Generic[Value]):
    """The name and type of a value that a stage measures, for later stages and for the user.

    The module that measures it declares it, as in `OFFSETS = Stat("offsets", dict[str, float])`.
    The type is made of dataclasses, arrays, containers, numbers and text. Stored files outlive
    the code, so a field that is added to it later needs a default.
    """

    key: str  # in `Result.stats`, which shows the value in JSON's types
    kind: type[Value]


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The fields that the results of all stages share."""

    joint_names: tuple[str, ...]
    fps: float
    settings: dict[str, Any] = field(default_factory=dict)  # by stage; plain JSON values
    stats: dict[str, Any] = field(default_factory=dict)  # use `stat` and `with_stat`
    notes: tuple[str, ...] = ()  # warnings for the user, from this stage and the earlier ones

    def stat(self, stat: Stat[Value]) -> Value | None:
        """Return a value that this stage or an earlier one measured; None if none did."""
        if self.stats.get(stat.key) is None:
            return None
        try:
            return from_plain(self.stats[stat.key], stat.kind)
        except ValueError as error:
            raise MocapError(
                f"The take's stats[{stat.key!r}] is not as mocap wrote it ({error}). Restore it, "
                "or compute the take again with `force=True`."
            ) from None

    def with_stat(self, stat: Stat[Value], value: Value) -> Self:
        """Return the result with this value, which its file and later results then carry."""
        return replace(self, stats={**self.stats, stat.key: to_plain(value)})


@dataclass(frozen=True, eq=False)
class View:
    """One camera's detections: any number of people per frame, in no particular order.

    Args:
        name: The camera's name.
        frames: int64 [T]. The source's frame numbers, including frames with nobody in them.
        counts: int32 [T]. The number of detections in each frame.
        keypoints: float32 [sum(counts), J, 3]. x and y in pixels, and the confidence. An unseen
            keypoint is (NaN, NaN, 0).
        times: float64 [T]. Seconds, if the source has timestamps.
        size: The image's width and height in pixels.
        path: The video or image folder.
        bridged: bool [T]. True where no network saw the frame, so that its keypoints are
            interpolated between key frames. None if the keypoints were imported.
        relative: float32 [sum(counts), J, 3]. BlazePose's own 3D pose, in metres from the mid-hip:
            x to the right, y down, and z along the line of sight. None for other detectors.

    Example:
        >>> view = mocap.load("mocap-out/detections.h5").views[0]
        >>> people_in_first_frame = view.keypoints[view.starts[0] : view.starts[1]]
    """

    name: str
    frames: np.ndarray
    counts: np.ndarray
    keypoints: Rows
    times: np.ndarray | None = None
    size: tuple[int, int] | None = None
    path: str | None = None
    bridged: np.ndarray | None = None
    relative: Rows | None = None

    @property
    def landmarks(self) -> Rows:
        """[sum(counts), J, 3 or 6]: `keypoints`, followed by `relative` if there is one."""
        return _join_landmarks(self.keypoints, self.relative)

    def with_landmarks(self, landmarks: Rows) -> View:
        """Return the view with other `landmarks`."""
        keypoints, relative = split_landmarks(landmarks)
        return replace(self, keypoints=keypoints, relative=relative)

    @cached_property
    def starts(self) -> np.ndarray:
        """int64 [T + 1]: row t's detections are keypoints[starts[t] : starts[t + 1]]."""
        return np.concatenate([[0], np.cumsum(self.counts, dtype=np.int64)])


@dataclass(frozen=True, eq=False, kw_only=True)
class Detections(Result):
    """The 2D keypoints of every camera.

    Args:
        views: A `View` for each camera, in natural name order (cam2 before cam10).
        joint_names, fps, settings, stats, notes: As in `Motion`.

    Example:
        >>> detections = mocap.load("mocap-out/detections.h5")
        >>> people_per_frame = {view.name: view.counts.mean() for view in detections.views}
    """

    views: tuple[View, ...]


@dataclass(frozen=True, eq=False)
class MatchedPerson:
    """One person's 2D keypoints in every camera, from their first frame to their last."""

    frames: np.ndarray  # int64 [T]
    detection: Rows  # int16 [T, V] index among the frame's detections; -1 for none
    keypoints: Rows  # float32 [T, V, J, 3] as in View, with left-right swaps corrected
    relative: Rows | None = None  # float32 [T, V, J, 3] likewise; NaN without a detection

    @property
    def landmarks(self) -> Rows:
        """[T, V, J, 3 or 6]: `keypoints`, followed by `relative` if there is one."""
        return _join_landmarks(self.keypoints, self.relative)


def _join_landmarks(keypoints: Rows, relative: Rows | None) -> Rows:
    return keypoints if relative is None else JoinedRows(keypoints, relative)


def split_landmarks(landmarks: Rows) -> tuple[Rows, Rows | None]:
    """Split landmarks [..., 3 or 6] into keypoints and root-relative positions."""
    if landmarks.shape[-1] == KEYPOINT.stop:
        return landmarks, None
    keypoints, relative = (RowWriter((*landmarks.shape[1:-1], 3), np.float32) for _ in range(2))
    for block in blocks(len(landmarks)):
        rows = landmarks[block]
        keypoints.append(rows[..., KEYPOINT])
        relative.append(rows[..., RELATIVE])
    return keypoints.finish(), relative.finish()


@dataclass(frozen=True, eq=False, kw_only=True)
class Matches(Result):
    """Detections associated across cameras and over time, so that each belongs to a person.

    Args:
        rig: The calibration, in metres and with `up` set. Its cameras are the V axis.
        frames: int64. Every frame number of the take.
        noise: [V]. Each camera's measured keypoint noise, in pixels per coordinate.
        people: For each person ("0", "1", ...) their `frames` [T], `keypoints` [T, V, J, 3] and
            `detection` [T, V], the index among the frame's detections or -1. With BlazePose they
            also have `relative` [T, V, J, 3], as in `View`.
        joint_names, fps, settings, stats, notes: As in `Motion`.

    Example:
        >>> matches = mocap.load("mocap-out/matches.h5")
        >>> cameras_per_frame = (matches.people["0"].detection >= 0).sum(axis=1)
    """

    rig: Rig
    frames: np.ndarray
    noise: np.ndarray
    people: dict[str, MatchedPerson]


@dataclass(frozen=True, eq=False)
class Track:
    """One person's 3D motion. An optional field is None unless a stage has computed it.

    Args:
        frames: int64 [T]. Frame numbers.
        positions: float32 [T, J, 3]. Metres; NaN where unknown.
        source: uint8 [T, J]. A `Source`.
        confidence: float32 [T, J]. The sum of the confidences of the views used.
        error: float32 [T, J]. The triangulation error sigma, in [0, 1]; 1 if missing.
        views: uint8 [T, J]. The number of cameras used; 1 where there is only a ray.
        covariance: float32 [T, J, 3, 3]. The measurement covariance in m^2; NaN if there is none.
        ray_camera: int16 [T, J]. The camera's index if exactly one sees the joint, otherwise -1.
        ray_direction: float32 [T, J, 3]. The unit vector from that camera, in world axes.
        ray_noise: float32 [T, J]. That ray's standard deviation in radians.
        weight: float32 [T, J]. The masking weight.
        mask: bool [T, J]. True for the joints to generate.
        measured: float32 [T, J, 3]. The positions before completion.
        uncertainty: float32 [T, J]. The radius of the 90% confidence sphere, in metres.

    Example:
        >>> motion = mocap.load("mocap-out/refined.h5")
        >>> knee = motion.people["0"].positions[:, motion.joint_names.index("left_knee")]
    """

    frames: np.ndarray
    positions: Rows
    source: Rows
    confidence: Rows | None = None
    error: Rows | None = None
    views: Rows | None = None
    covariance: Rows | None = None
    ray_camera: Rows | None = None
    ray_direction: Rows | None = None
    ray_noise: Rows | None = None
    weight: Rows | None = None
    mask: Rows | None = None
    measured: Rows | None = None
    uncertainty: Rows | None = None

    def arrays(self) -> dict[str, Rows]:
        """Return the fields that are not None, by name, except `frames`."""
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "frames"}
        return {name: rows for name, rows in values.items() if rows is not None}


@dataclass(frozen=True, eq=False)
class Floor:
    """Floor coordinates are metres with Z up, and the origin under the middle of the action."""

    axes: np.ndarray  # [3, 3] the rotation from world axes to floor axes
    origin: np.ndarray  # [3] in the world
    radius: float  # metres from the origin that hold nearly all of the action
    measured: bool = True  # False if no feet were seen, and the people are taken to stand

    def from_world(self, points: np.ndarray) -> np.ndarray:
        return (points - self.origin) @ self.axes.T

    def to_world(self, points: np.ndarray) -> np.ndarray:
        return points @ self.axes + self.origin


@dataclass(frozen=True, eq=False)
class Anchor:
    """Where one joint of one person was in one frame."""

    person: str
    frame: int
    joint: str
    position: np.ndarray  # [3]


@dataclass(frozen=True, eq=False)
class World:
    """Where a take stands in space and time.

    Ground axes are OpenSim's: metres with Y up. They keep the world's origin and heading, and put
    the floor at height 0. A file from a laboratory also keeps its own heights, so that it matches
    its force plates; a raised treadmill is then at `floor_height`.
    """

    floor: Floor
    to_ground: np.ndarray  # [3, 4] the rigid transform from world axes to ground axes
    time_offset: float = 0.0  # seconds on the input's own clock at frame 0
    anchors: tuple[Anchor, ...] = ()  # they show whether the motion has been moved since

    @property
    def floor_height(self) -> float:
        """The height in ground axes of the surface that the people stand on."""
        return float(self.in_ground(self.floor.origin)[1])

    def in_ground(self, points: np.ndarray) -> np.ndarray:
        """Transform points [..., 3] from world axes to ground axes."""
        return points @ self.to_ground[:, :3].T + self.to_ground[:, 3]

    def from_ground(self, points: np.ndarray) -> np.ndarray:
        """Transform points [..., 3] from ground axes to world axes."""
        return (points - self.to_ground[:, 3]) @ self.to_ground[:, :3]


@dataclass(frozen=True, eq=False, kw_only=True)
class Motion(Result):
    """The 3D motion of every person, in the input's own world axes.

    Args:
        stage: "triangulated", "masked", "completed", "refined", "inbetween" or "body".
        up: [3]. The unit vector that points up.
        people: A `Track` for each person ("0", "1", ...).
        rig: The calibration; None for imported motion.
        world: The floor and the clock, from `refined.h5` on. They are estimated again if the
            people are moved.
        joint_names: The names along the J axis.
        fps: Frames per second.
        settings: The settings of each stage so far, as plain JSON values.
        stats: Measurements such as the reprojection error, as plain JSON values.
        notes: Warnings for the user, from this stage and the earlier ones.

    Example:
        >>> motion = mocap.load("mocap-out/refined.h5")
        >>> height_of_joints = motion.people["0"].positions @ motion.up
    """

    stage: str
    up: np.ndarray
    people: dict[str, Track]
    rig: Rig | None = None
    world: World | None = None


@dataclass(frozen=True, eq=False)
class Shape:
    """What is constant about one person's body."""

    scales: dict[str, np.ndarray]  # by segment: [3] its size over the generic model's
    markers: dict[str, tuple[str, np.ndarray]]  # by point: its segment, and [3] metres in it
    height: float  # metres
    mass: float | None = None  # kilograms; None unless the user gave it


@dataclass(frozen=True, eq=False, kw_only=True)
class BodyTrack(Track):
    """One person's fitted body. `positions` are the body's own points, in world axes.

    Args:
        shape: The segments' `scales`, the `markers` on them, the `height` and the `mass`.
        coordinates: float32 [T, Q]. Degrees, or metres for the pelvis's position. NaN where
            nothing observed the coordinate.
        pose: float32 [T, Q]. The same in radians and metres, with a plausible value in place of
            each NaN, for posing the model.
        contacts: float32 [T, 2, 2]. For the left and the right foot's heel and toes, the
            probability that they rest on something.
        belt: float32 [T, 3]. The velocity of a treadmill's belt, in m/s along the ground axes.

    Example:
        >>> person = mocap.load("mocap-out/body.h5").people["0"]
        >>> left_heel_is_down = person.contacts[:, 0, 0] > 0.5
    """

    shape: Shape
    coordinates: Rows
    pose: Rows
    contacts: Rows
    belt: Rows

    def arrays(self) -> dict[str, Rows]:
        return {name: rows for name, rows in super().arrays().items() if name != "shape"}


@dataclass(frozen=True, eq=False, kw_only=True)
class Body(Motion):
    """A `Motion` whose people are articulated bodies, each a `BodyTrack`.

    Args:
        coordinate_names: The names along the Q axis, such as "knee_angle_r".

    Example:
        >>> body = mocap.load("mocap-out/body.h5")
        >>> knee = body.coordinates("0")["knee_angle_r"]
    """

    people: dict[str, BodyTrack]  # type: ignore[assignment]
    world: World = field()  # without the default of `Motion`
    coordinate_names: tuple[str, ...]

    def coordinates(self, person: str, rows: slice = slice(None)) -> dict[str, np.ndarray]:
        """Return each coordinate [T] of a person by name, in degrees or metres."""
        values = self.people[person].coordinates[rows]
        return dict(zip(self.coordinate_names, values.T, strict=True))

    def times(self, person: str) -> np.ndarray:
        """Return the times [T] of a person's frames, in seconds on the input's own clock."""
        return self.people[person].frames / self.fps + self.world.time_offset


def read_dense(track: Track, rows: Rows, part: slice, blank: float = np.nan) -> np.ndarray:
    """Read `part` of a track's rows with one row for every frame, counted from its first.

    Frames that the track lacks are filled with `blank`.
    """
    first = track.frames[0] + part.start
    start, stop = np.searchsorted(track.frames, [first, track.frames[0] + part.stop])
    out = np.full((part.stop - part.start, *rows.shape[1:]), blank, rows.dtype)
    out[track.frames[start:stop] - first] = rows[start:stop]
    return out


def frame_span(track: Track) -> int:
    """The number of frames from the first to the last."""
    return int(track.frames[-1] - track.frames[0]) + 1


def collect(parts: Iterable[Mapping[str, np.ndarray]]) -> dict[str, Any]:
    """Concatenate blocks of named arrays into keyword arguments for `Track` or `replace`."""
    writers: dict[str, RowWriter] = {}
    for part in parts:
        for name, block in part.items():
            if name not in writers:
                writers[name] = RowWriter(block.shape[1:], block.dtype)
            writers[name].append(block)
    return {name: writer.finish() for name, writer in writers.items()}
