"""Quality metrics of a take: coverage, accuracy, bone lengths and reprojection error.

The take is read in blocks, and only as much is kept as the page can show.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.arrays import median
from mocap.analysis.verdict import accuracy
from mocap.data import Floor, Matches, Motion, Source, Track
from mocap.rows import blocks
from mocap.skeleton import LIMB_BONES, both_sides
from mocap.viz.playback import PoseRows, StickFigure, frames_with_people, was_cleaned
from mocap.world.floor import find_floor, longest_tracks
from mocap.world.vertical import UpEstimate, estimate_up

# Chosen to keep the page legible and under 10 MB, however long and crowded the take is.
MAX_LISTED, MAX_DETAILED = 40, 10  # people with a timeline, and with a section of their own
_MAX_COLUMNS = 800  # of a timeline image
_SAMPLE_ROWS = 600  # of a track, for its bone lengths and its overview
_CLOSE_UPS, _CLOSE_UP_ROWS = 3, 240
_DISTANCE_STRIDE = 8  # within that sample, for the people's distance from a camera

# A jump is a step of the hips that exceeds both. Chosen: above keypoint noise, and above a sprint.
_JUMP_METRES, _JUMP_SPEED = 0.5, 13.0  # m, m/s
_MIN_LENGTH_SAMPLES = 5  # chosen: fewer give no meaningful variation
# A joint that is known in a smaller share of a person's frames is out of view, if enough others
# are in view. Chosen.
_MIN_KNOWN_SHARE, _MIN_JOINTS_IN_VIEW = 0.1, 4
_SEEN = 1  # the column of CameraMetrics.seen


@dataclass(frozen=True)
class FrameRange:
    """A range of frame numbers, both ends included, divided into the columns of a timeline."""

    first: int
    last: int

    @property
    def length(self) -> int:
        return self.last - self.first + 1

    @property
    def columns(self) -> int:
        return min(self.length, _MAX_COLUMNS)

    def sum_by_column(self, frames: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Sum counts [N, ...] of increasing frames [N] into [columns, ...]."""
        total = np.zeros((self.columns, *counts.shape[1:]), np.int64)
        if len(frames):
            columns = (frames - self.first) * self.columns // self.length
            starts = np.flatnonzero(np.diff(columns, prepend=-1))
            total[columns[starts]] = np.add.reduceat(counts, starts, dtype=np.int64)
        return total


@dataclass(frozen=True)
class LengthStats:
    """A bone's length over time, in metres."""

    median: float
    low: float  # the 5th percentile
    high: float  # the 95th
    variation: float  # the standard deviation over the mean


@dataclass(frozen=True, eq=False)
class BoneMetrics:
    """A bone between two joints, with its length before and after cleaning."""

    start: str
    end: str
    before: LengthStats | None
    after: LengthStats


@dataclass(frozen=True, eq=False)
class PersonDetail:
    """The data for a person's own section of the page."""

    states: np.ndarray  # int [the person's columns, K, 3] frames of each Source
    sample: PoseRows  # evenly spaced rows
    stride: int  # between them
    close_ups: list[PoseRows]  # every row of the least measured intervals, where stride > 1


@dataclass(frozen=True, eq=False)
class PersonMetrics:
    """The metrics of one person."""

    name: str
    index: int  # their index in Motion.people
    span: FrameRange
    present: int  # frames with a known joint
    counts: np.ndarray  # int [3] limb joints of each Source, in those frames
    unseen: list[str]  # the limb joints that are out of view
    shares_in_view: np.ndarray  # [3] of the other limb joints, by Source
    presence: np.ndarray | None  # int [the take's columns, 3] the same over time; None if unlisted
    longest_absence: FrameRange | None  # the longest absence between the first frame and the last
    jumps: list[int]  # frames in which the hips move implausibly fast
    bones: list[BoneMetrics]
    leg_length: float  # metres from hip to ankle; NaN if unknown
    trunk_lean: float  # degrees between the trunk and up, the median; NaN if unknown
    uncertainty: float  # metres, the median over generated joints; NaN if unknown
    errors: accuracy.ErrorEstimates
    floor_variation: float  # metres; NaN if unknown
    detail: PersonDetail | None

    @property
    def shares(self) -> np.ndarray:
        """[3] by Source."""
        return self.counts / max(self.counts.sum(), 1)

    @property
    def variation(self) -> float:
        return _mean([bone.after.variation for bone in self.bones])

    @property
    def variation_before(self) -> float:
        return _mean([bone.before.variation for bone in self.bones if bone.before])


@dataclass(frozen=True, eq=False)
class CameraMetrics:
    """How well one camera agrees with the motion."""

    name: str
    pixels: float  # the median reprojection error; NaN if unknown
    metres: float  # the same, at the people's distance
    distance: float  # metres to the people; NaN if unknown
    seen: np.ndarray | None  # int [the take's columns, 2] tracked people that it misses and sees
    suspect: str | None  # why matching's leave-one-camera-out check flagged it

    @property
    def seen_share(self) -> float:
        if self.seen is None or not self.seen.any():
            return math.nan
        return float(self.seen[:, _SEEN].sum() / self.seen.sum())


@dataclass(frozen=True, eq=False)
class TakeMetrics:
    """All that the verdict and the page are made from."""

    motion: Motion
    figure: StickFigure
    floor: Floor
    frames: np.ndarray  # int64 every frame of the take
    span: FrameRange
    people: list[PersonMetrics]  # those with a known joint
    cameras: list[CameraMetrics]

    @property
    def cleaned(self) -> bool:
        return was_cleaned(self.motion)

    @cached_property
    def up(self) -> UpEstimate | None:
        """What the cameras and the people say on the up direction; None without either."""
        poses = [person.detail.sample.positions for person in self.people if person.detail]
        if self.motion.rig is None or not poses:
            return None
        bodies = dict(zip(self.figure.names, np.concatenate(poses).swapaxes(0, 1), strict=True))
        return estimate_up(bodies, rig=self.motion.rig)

    @property
    def shares(self) -> np.ndarray:
        """[3] of everybody's limb joints, by Source."""
        counts = sum((person.counts for person in self.people), np.zeros(3))
        return counts / max(counts.sum(), 1)


@dataclass(frozen=True, eq=False)
class _Scan:
    """What is kept from reading a track once, in blocks."""

    states: np.ndarray  # as in PersonDetail
    sample: PoseRows  # every `stride`th row
    covariance: np.ndarray | None  # [N, K, 3, 3] of that sample
    counts: np.ndarray  # int [T, 3] limb joints of each Source; 0 where the person is absent
    hips: np.ndarray  # [T, 3] their middle
    lowest: np.ndarray  # [T] the lowest joint's height; NaN unless both ankles are known
    measured: np.ndarray  # bool [T, K]


def measure_take(motion: Motion, matches: Matches | None = None) -> TakeMetrics:
    """Measure the motion. The `matches` that it was made from add how much each camera sees."""
    frames = frames_with_people(motion)
    if matches is not None:
        frames = np.union1d(frames, matches.frames)
    span = FrameRange(int(frames[0]), int(frames[-1])) if len(frames) else FrameRange(0, 0)
    figure = StickFigure.from_joint_names(motion.joint_names)
    metrics = TakeMetrics(motion, figure, find_floor(motion), frames, span, people=[], cameras=[])
    listed, detailed = longest_tracks(motion, MAX_LISTED), longest_tracks(motion, MAX_DETAILED)
    for index, name in enumerate(motion.people):
        if person := _measure_person(metrics, name, index, name in listed, name in detailed):
            metrics.people.append(person)
    metrics.cameras.extend(_measure_cameras(metrics, matches))
    return metrics


def _measure_person(
    metrics: TakeMetrics, name: str, index: int, listed: bool, detailed: bool
) -> PersonMetrics | None:
    track, figure = metrics.motion.people[name], metrics.figure
    if not len(track.frames):
        return None
    span = FrameRange(int(track.frames[0]), int(track.frames[-1]))
    stride = math.ceil(len(track.frames) / _SAMPLE_ROWS)
    scan, times = (
        _scan_track(track, metrics, span, stride),
        (track.frames - span.first) / metrics.motion.fps,
    )
    counts, sample, present = scan.counts, scan.sample, scan.counts.any(axis=1)
    if not present.any():
        return None
    unseen, shares_in_view = _split_by_view(scan.states.sum(0), int(present.sum()), figure)
    gaps = accuracy.time_to_measurement(scan.measured, times, times[::stride])
    bones = _measure_bones(sample, figure)
    uncertainty = sample.uncertainty[sample.source == Source.GENERATED]
    close_ups = _choose_close_ups(track, figure, counts) if detailed and stride > 1 else []
    return PersonMetrics(
        name=name,
        index=index,
        span=span,
        present=int(present.sum()),
        counts=counts.sum(axis=0, dtype=np.int64),
        unseen=unseen,
        shares_in_view=shares_in_view,
        presence=metrics.span.sum_by_column(track.frames, counts) if listed else None,
        longest_absence=_longest_absence(track.frames[present], metrics.frames),
        jumps=_find_jumps(track.frames, scan.hips, metrics.motion.fps),
        bones=bones,
        leg_length=2 * _mean([b.after.median for b in bones if b.end.endswith(("knee", "ankle"))]),
        trunk_lean=_measure_lean(sample, figure, metrics.floor.axes[2]),
        uncertainty=_median(uncertainty),
        errors=accuracy.estimate_errors(sample, scan.covariance, gaps, figure),
        floor_variation=accuracy.floor_variation(scan.lowest, times),
        detail=PersonDetail(scan.states, sample, stride, close_ups) if detailed else None,
    )


def _scan_track(track: Track, metrics: TakeMetrics, span: FrameRange, stride: int) -> _Scan:
    figure = metrics.figure
    states = np.zeros((span.columns, len(figure.names), len(Source)), np.int64)
    by_row, sample, covariance = [], [], []
    for block in blocks(len(track.frames)):
        poses = PoseRows.read(track, block, figure)
        state = poses.source[..., None] == np.arange(len(Source))
        states += span.sum_by_column(poses.frames, state)
        counts = state[:, figure.limbs].sum(axis=1, dtype=np.int16)
        counts *= poses.source.any(axis=1, keepdims=True)
        hips, ankles = (midpoint(poses.positions, figure, part) for part in ("hip", "ankle"))
        lowest = np.fmin.reduce(poses.positions @ metrics.motion.up.astype("f4"), axis=1)
        lowest[np.isnan(ankles[:, 0])] = np.nan
        by_row.append((counts, hips, lowest, np.isfinite(poses.before[..., 0])))
        sampled = np.arange(block.start, block.stop) % stride == 0
        sample.append(poses[sampled])
        if track.covariance is not None:
            covariance.append(track.covariance[block][sampled][:, figure.joints])
    joined = np.concatenate(covariance) if covariance else None
    return _Scan(
        states, PoseRows.join(sample), joined, *map(np.concatenate, zip(*by_row, strict=True))
    )


def _split_by_view(
    states: np.ndarray, present: int, figure: StickFigure
) -> tuple[list[str], np.ndarray]:
    """The limb joints that are out of view, and the others' shares, from their frames [K, 3]."""
    limbs = np.array(figure.limbs)
    known = states[limbs].sum(axis=1) - states[limbs, Source.MISSING]
    in_view = known >= _MIN_KNOWN_SHARE * present
    in_view |= in_view.sum() < _MIN_JOINTS_IN_VIEW
    shares = states[limbs[in_view]].mean(axis=0) / present
    shares[Source.MISSING] = 1 - known[in_view].mean() / present
    return [figure.names[joint] for joint in limbs[~in_view]], shares


def midpoint(positions: np.ndarray, figure: StickFigure, part: str) -> np.ndarray:
    """[..., 3] between a left and a right joint of positions [..., K, 3]; NaN without both."""
    pair = figure.indices(both_sides(part))
    if len(pair) < 2:
        return np.full((*positions.shape[:-2], 3), np.nan, positions.dtype)
    return positions[..., pair, :].mean(axis=-2)


def _longest_absence(present: np.ndarray, frames: np.ndarray) -> FrameRange | None:
    """The longest gap in `present`. Frames that the take itself lacks do not count."""
    rows = np.searchsorted(frames, present)
    steps = np.diff(rows)
    if not (steps > 1).any():
        return None
    at = int(steps.argmax())
    return FrameRange(int(frames[rows[at] + 1]), int(frames[rows[at + 1] - 1]))


def _find_jumps(frames: np.ndarray, hips: np.ndarray, fps: float) -> list[int]:
    known = np.isfinite(hips).all(axis=1)
    frames, metres = frames[known], np.linalg.norm(np.diff(hips[known], axis=0), axis=1)
    too_far = metres > np.maximum(_JUMP_METRES, _JUMP_SPEED * np.diff(frames) / fps)
    return frames[1:][too_far].tolist()


def _measure_bones(sample: PoseRows, figure: StickFigure) -> list[BoneMetrics]:
    bones = []
    for start, end in LIMB_BONES:
        ends = figure.indices((start, end))
        if len(ends) == 2 and (after := _measure_length(sample.positions[:, ends])):
            bones.append(BoneMetrics(start, end, _measure_length(sample.before[:, ends]), after))
    return bones


def _measure_length(ends: np.ndarray) -> LengthStats | None:
    lengths = np.linalg.norm(ends[:, 0].astype(float) - ends[:, 1], axis=-1)
    lengths = lengths[np.isfinite(lengths) & (lengths > 0)]
    if len(lengths) < _MIN_LENGTH_SAMPLES:
        return None
    median, low, high = np.quantile(lengths, [0.5, 0.05, 0.95]).tolist()
    return LengthStats(median, low, high, float(lengths.std() / lengths.mean()))


def _measure_lean(sample: PoseRows, figure: StickFigure, up: np.ndarray) -> float:
    trunk = midpoint(sample.positions, figure, "shoulder") - midpoint(
        sample.positions, figure, "hip"
    )
    return _median(np.degrees(np.arctan2(np.linalg.norm(np.cross(trunk, up), axis=1), trunk @ up)))


def _choose_close_ups(track: Track, figure: StickFigure, counts: np.ndarray) -> list[PoseRows]:
    """The intervals with the most unmeasured limb joints; on a tie, with the person present."""
    unmeasured = counts[:, Source.MISSING].astype(np.int64) + counts[:, Source.GENERATED]
    weights = np.minimum(np.arange(_CLOSE_UP_ROWS), np.arange(_CLOSE_UP_ROWS)[::-1]) + 1
    score = np.convolve(unmeasured * _CLOSE_UP_ROWS + counts.any(axis=1), weights, "valid")
    starts: list[int] = []
    while len(starts) < _CLOSE_UPS and score.max() > 0:
        starts.append(start := int(score.argmax()))
        score[max(start - _CLOSE_UP_ROWS + 1, 0) : start + _CLOSE_UP_ROWS] = 0
    return [PoseRows.read(track, slice(start, start + _CLOSE_UP_ROWS), figure) for start in starts]


def _measure_cameras(metrics: TakeMetrics, matches: Matches | None) -> list[CameraMetrics]:
    rig, stats = metrics.motion.rig, metrics.motion.stats
    if rig is None:
        return []
    samples = [
        p.detail.sample.positions[::_DISTANCE_STRIDE].reshape(-1, 3)
        for p in metrics.people
        if p.detail
    ]
    points = np.concatenate([np.empty((0, 3)), *samples])
    seen = (
        _count_seen(matches, metrics.span) if matches and matches.rig.names == rig.names else None
    )
    cameras = []
    for view, camera in enumerate(rig.cameras):
        pixels = stats.get("reprojection_px", {}).get(camera.name)
        pixels = math.nan if pixels is None else float(pixels)
        distance = _median(np.linalg.norm(points - camera.centre, axis=1))
        cameras.append(
            CameraMetrics(
                name=camera.name,
                pixels=pixels,
                metres=pixels * distance / camera.focal,
                distance=distance,
                seen=None if seen is None else seen[:, view],
                suspect=stats.get("suspect_cameras", {}).get(camera.name),
            )
        )
    return cameras


def _count_seen(matches: Matches, span: FrameRange) -> np.ndarray:
    """int [columns, V, 2]: of the people that some camera sees, those that each misses and sees."""
    seen = np.zeros((span.columns, len(matches.rig.cameras), 2), np.int64)
    for person in matches.people.values():
        for block in blocks(len(person.frames)):
            sees = person.detection[block] >= 0
            misses = ~sees & sees.any(axis=1, keepdims=True)
            seen += span.sum_by_column(person.frames[block], np.stack([misses, sees], axis=-1))
    return seen


def _mean(values: list[float]) -> float:
    return sum(values) / len(values) if values else math.nan


def _median(values: np.ndarray) -> float:
    return float(median(values, empty=math.nan))
