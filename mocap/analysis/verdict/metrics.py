"""What the verdict measures of a take: coverage, accuracy, bone lengths and reprojection error.

The take is read in blocks, and a few numbers are kept of each frame.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.arrays import median, subsample
from mocap.analysis.verdict import accuracy
from mocap.analysis.verdict.intervals import Interval
from mocap.analysis.verdict.limbs import Limbs
from mocap.data import Motion, Source, Track
from mocap.geometry.vectors import length
from mocap.rows import blocks, sample_rows
from mocap.stages.matching.summary import COVERAGE
from mocap.stages.triangulation.reprojection import REPROJECTION_PIXELS
from mocap.world.vertical import UpEstimate, estimate_up

_SAMPLE_ROWS = 600  # This many rows of a track give its bone lengths and its posture.
_SAMPLE_PEOPLE = 10  # The most prominent people give up, and the distances to the cameras.
_MAX_SHIFT = 1000.0  # This many metres fit a 16-bit number.
_MIN_LENGTH_SAMPLES = 5  # Fewer lengths give no meaningful variation.
# A joint is out of view if it is known in a smaller share of the frames, and enough others are not.
_MIN_KNOWN_SHARE, _MIN_JOINTS_IN_VIEW = 0.1, 4
# A bystander has less than this share of the observations of the person who has the most,
# and is there without a subject for less than this time and this share of the take.
_BYSTANDER_SHARE, _MIN_ALONE_SECONDS, _MIN_ALONE_SHARE = 0.6, 2.0, 0.15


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
class PersonMetrics:
    """The metrics of one person. T counts the frames in which one of their limb joints is known."""

    name: str
    index: int  # in Motion.people
    frames: np.ndarray  # int64 [T]
    missing: np.ndarray  # [T] the share of the limb joints in view that are missing
    generated: np.ndarray  # [T] and the share that are generated
    errors: np.ndarray  # float16 [T, 3] metres, from `accuracy.estimate_errors`
    hips: np.ndarray  # [T, 3] their midpoint, or NaN
    shifts: np.ndarray  # float16 [T] metres, from `Limbs.shifts`
    lowest: np.ndarray  # [T] the height of the lowest joint; NaN unless both ankles are known
    observations: int  # of a limb joint by a camera, in all frames
    unseen: list[str]  # the limb joints that are out of view
    bones: list[BoneMetrics]
    trunk_lean: float  # the median degrees between the trunk and up; NaN if unknown

    @property
    def span(self) -> Interval:
        return Interval.spanning(self.frames)

    @cached_property
    def step(self) -> int:
        """The usual difference of two frame numbers, which is 2 if every other frame was kept."""
        return int(median(np.diff(self.frames), empty=1))

    @cached_property
    def mean_errors(self) -> np.ndarray:
        """[3] metres, by each kind of evidence; 0 where there is none."""
        count = np.maximum((~np.isnan(self.errors)).sum(axis=0), 1)
        return np.nansum(self.errors, axis=0, dtype=float) / count

    @property
    def error(self) -> float:
        """The estimate of the limb joints' mean error, in metres."""
        return float(self.mean_errors.max())

    @property
    def leg_length(self) -> float:
        """Metres from the hip to the ankle; NaN if unknown."""
        return 2 * _mean([b.after.median for b in self.bones if b.end.endswith(("knee", "ankle"))])

    @property
    def variation(self) -> float:
        return _mean([bone.after.variation for bone in self.bones])

    @property
    def variation_before(self) -> float:
        return _mean([bone.before.variation for bone in self.bones if bone.before])


@dataclass(frozen=True, eq=False)
class CameraMetrics:
    """How well one camera agrees with the motion. An unknown value is NaN."""

    name: str
    pixels: float  # the median reprojection error
    metres: float  # the same, at the people's distance
    distance: float  # metres to the people
    seen_share: float  # of the frames in which some camera sees a person


@dataclass(frozen=True, eq=False)
class TakeMetrics:
    """All that the verdict is made from."""

    motion: Motion
    people: list[PersonMetrics]  # those with a known limb joint
    cameras: list[CameraMetrics]
    up: UpEstimate | None  # what the cameras and the people suggest; None without either

    @cached_property
    def span(self) -> Interval:
        """From the first frame with somebody in it to the last."""
        first = min((person.span.first for person in self.people), default=0)
        return Interval(first, max((person.span.last for person in self.people), default=0))

    @cached_property
    def bystanders(self) -> set[str]:
        """Those who are seen far less than the main subject, and never have the scene for long."""
        if self.motion.settings.get("match", {}).get("people"):  # The user asked for these people.
            return set()
        people = sorted(self.people, key=lambda person: -person.observations)
        bystanders, occupied = set(), np.zeros(0, np.int64)
        limit = min(_MIN_ALONE_SECONDS * self.motion.fps, _MIN_ALONE_SHARE * self.span.length)
        for person in people:
            minor = person.observations < _BYSTANDER_SHARE * people[0].observations
            frames_alone = np.setdiff1d(person.frames, occupied, assume_unique=True)
            if minor and len(frames_alone) * person.step < limit:
                bystanders.add(person.name)
            else:
                occupied = np.concatenate([occupied, frames_alone])
        return bystanders


def measure_take(motion: Motion) -> TakeMetrics:
    """Measure the motion. A person's metrics depend on their own track alone."""
    measured = (_measure_person(motion, name, index) for index, name in enumerate(motion.people))
    people = [person for person in measured if person]
    if motion.rig is None:
        return TakeMetrics(motion, people, [], None)
    prominent = sorted(people, key=lambda person: -person.observations)[:_SAMPLE_PEOPLE]
    samples = [sample_rows(motion.people[p.name].positions, _SAMPLE_ROWS) for p in prominent]
    poses = np.concatenate([np.empty((0, len(motion.joint_names), 3), np.float32), *samples])
    bodies = dict(zip(motion.joint_names, poses.swapaxes(0, 1), strict=True))
    up = estimate_up(bodies, rig=motion.rig) if people else None
    return TakeMetrics(motion, people, _measure_cameras(motion, poses), up)


def _measure_person(motion: Motion, name: str, index: int) -> PersonMetrics | None:
    track = motion.people[name]
    rows = subsample(np.arange(len(track.frames)), _SAMPLE_ROWS)
    sample = Limbs.read(track, motion.joint_names, rows)
    usual_lengths = median(sample.bone_lengths(sample.measured), axis=0, empty=np.nan)
    parts = [_scan(motion, track, block, usual_lengths) for block in blocks(len(track.frames))]
    if not any(len(part[0]) for part in parts):
        return None
    columns = map(np.concatenate, zip(*parts, strict=True))
    frames, source, views, errors, hips, shifts, lowest = columns
    in_view = (source != Source.MISSING).mean(axis=0) >= _MIN_KNOWN_SHARE
    if in_view.sum() < _MIN_JOINTS_IN_VIEW:
        in_view[:] = True
    return PersonMetrics(
        name=name,
        index=index,
        frames=track.frames if len(frames) == len(track.frames) else frames,
        missing=(source[:, in_view] == Source.MISSING).mean(axis=1, dtype=np.float32),
        generated=(source[:, in_view] == Source.GENERATED).mean(axis=1, dtype=np.float32),
        errors=errors,
        hips=hips,
        shifts=shifts,
        lowest=lowest,
        observations=int(views.sum()),
        unseen=[joint for joint, seen in zip(sample.names, in_view, strict=True) if not seen],
        bones=_measure_bones(sample),
        trunk_lean=_measure_lean(sample, motion.up),
    )


def _scan(
    motion: Motion, track: Track, block: slice, usual_lengths: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The frame, sources, views, errors, hips, shift and lowest height of each row with limbs."""
    margin = math.ceil(accuracy.CONTEXT * motion.fps)
    rows = np.arange(max(block.start - margin, 0), min(block.stop + margin, len(track.frames)))
    limbs = Limbs.read(track, motion.joint_names, rows)
    lowest = np.fmin.reduce(track.positions[rows[0] : rows[-1] + 1] @ motion.up, axis=1)
    lowest[np.isnan(limbs.midpoint("ankle")[:, 0])] = np.nan
    values = (
        limbs.frames,
        limbs.source,
        limbs.views.sum(axis=1, dtype=np.int32),
        accuracy.estimate_errors(limbs, usual_lengths, motion.fps),
        limbs.midpoint("hip"),
        limbs.shifts().clip(max=_MAX_SHIFT).astype(np.float16),
        lowest.astype(np.float32),
    )
    present = limbs.source.any(axis=1) & (rows >= block.start) & (rows < block.stop)
    return tuple(array[present] for array in values)


def _measure_bones(sample: Limbs) -> list[BoneMetrics]:
    before = map(_length_stats, sample.bone_lengths(sample.measured).T)
    after = map(_length_stats, sample.bone_lengths(sample.positions).T)
    bones = zip(sample.bones, before, after, strict=True)
    return [BoneMetrics(*ends, old, new) for ends, old, new in bones if new]


def _length_stats(lengths: np.ndarray) -> LengthStats | None:
    lengths = np.sort(lengths[np.isfinite(lengths) & (lengths > 0)])
    if len(lengths) < _MIN_LENGTH_SAMPLES:
        return None
    ranks = np.array([0.5, 0.05, 0.95]) * (len(lengths) - 1)
    middle, low, high = np.interp(ranks, np.arange(len(lengths)), lengths).tolist()
    return LengthStats(middle, low, high, float(lengths.std() / lengths.mean()))


def _measure_lean(sample: Limbs, up: np.ndarray) -> float:
    trunk = sample.midpoint("shoulder") - sample.midpoint("hip")
    return _median(np.degrees(np.arctan2(length(np.cross(trunk, up)), trunk @ up)))


def _measure_cameras(motion: Motion, poses: np.ndarray) -> list[CameraMetrics]:
    errors, coverage = motion.stat(REPROJECTION_PIXELS) or {}, motion.stat(COVERAGE) or {}
    points = subsample(poses, _SAMPLE_ROWS).reshape(-1, 3)
    cameras = []
    for camera in motion.rig.cameras if motion.rig else ():
        pixels = errors.get(camera.name, math.nan)  # A camera that sees nobody has no error.
        distance = _median(length(points - camera.centre))
        cameras.append(
            CameraMetrics(
                name=camera.name,
                pixels=pixels,
                metres=pixels * distance / camera.focal,
                distance=distance,
                seen_share=coverage.get(camera.name, math.nan),
            )
        )
    return cameras


def _mean(values: list[float]) -> float:
    return sum(values) / len(values) if values else math.nan


def _median(values: np.ndarray) -> float:
    return float(median(values, empty=math.nan))
