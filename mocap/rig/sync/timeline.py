"""Linear interpolation of all cameras' keypoints to one timeline: the first camera's frames.

A camera's offset is what is added to its own times to get the first camera's: a camera that was
started two seconds late has the offset +2. A clock that runs 0.1% fast has the drift 0.001:
when the first camera's shows t, it shows t * (1 + drift) - offset.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from calib import arrays
from calib.names import pair_names
from mocap.data import Detections, Stat, View
from mocap.errors import MocapError
from mocap.rig.keypoint_arrays import dense, rows_at
from mocap.rows import RowWriter, blocks

# What `align` applied, by camera: seconds, and seconds a second.
OFFSETS = Stat("offsets", dict[str, float])
DRIFTS = Stat("drifts", dict[str, float])

_SAME_INSTANT = 0.05  # A frame that is nearer than this many frames is used without interpolation.
_HALF_FRAME = 0.501  # A lone frame reaches this far, with a margin for rounding.
# The first camera's own frames are the timeline if they keep to the nominal rate within these.
_MAX_JITTER = 0.3  # frames
_MAX_RATE_ERROR = 0.005  # This relative error passes 29.97 for 30.
# Keypoints are not interpolated across a gap that exceeds both limits, nor if they move further,
# which suggests another person or swapped joints.
_MAX_GAP_FRAMES, _MAX_GAP_SECONDS = 2.5, 0.15
_MAX_MOTION = 0.3  # This is a fraction of a person's size.
_WARN_COVERAGE = 0.8  # A camera that covers a smaller share of the take's frames gets a warning.
_MAX_OFFSET = 1e6  # seconds
# These bound the memory.
_MAX_BLOCK_VALUES, _MAX_BLOCK_FRAMES = 4_000_000, 512
_MAX_FRAMES = 50_000_000


@dataclass(frozen=True, eq=False)
class Brackets:
    """The rows of a view on either side of each of T instants."""

    near: np.ndarray  # int64 [T] the nearest row; -1 where the camera has none
    far: np.ndarray  # int64 [T] the row on the instant's other side; -1 where none is needed
    weight: np.ndarray  # [T] the far row's weight, 0 to 0.5

    def __getitem__(self, instants: np.ndarray | slice) -> Brackets:
        return Brackets(self.near[instants], self.far[instants], self.weight[instants])


def align(
    detections: Detections,
    offsets: Mapping[str, float] | None = None,
    drifts: Mapping[str, float] | None = None,
) -> Detections:
    """Give all views the same frames, interpolating keypoints between a camera's own frames.

    Detections keep their order within the nearest source frame, which `source_frames` gives.
    """
    shifts = _relative_offsets(detections, offsets)
    frames, brackets, notes = _plan_timeline(detections, shifts, drifts or {})
    views = tuple(
        _resample(view, frames, b) for view, b in zip(detections.views, brackets, strict=True)
    )
    aligned = replace(detections, views=views, notes=detections.notes + notes)
    if offsets:
        aligned = aligned.with_stat(OFFSETS, shifts)
    return aligned.with_stat(DRIFTS, dict(drifts)) if drifts else aligned


def source_frames(
    detections: Detections,
    offsets: Mapping[str, float] | None = None,
    drifts: Mapping[str, float] | None = None,
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The frames [T] that `align` gives, and each camera's own frame numbers [T]; -1 for none."""
    shifts = _relative_offsets(detections, offsets)
    frames, brackets, _ = _plan_timeline(detections, shifts, drifts or {})
    pairs = zip(detections.views, brackets, strict=True)
    return frames, {view.name: np.append(view.frames, -1)[b.near] for view, b in pairs}


def frame_times(view: View, fps: float) -> np.ndarray:
    """[T] seconds on the camera's own clock."""
    return view.frames / fps if view.times is None else np.asarray(view.times, float)


def frame_interval(view: View, fps: float) -> float:
    """The median time in seconds from one of the camera's frames to the next."""
    if view.times is None or len(view.times) < 2:
        return 1 / fps
    return float(np.median(np.diff(view.times) / np.diff(view.frames))) or 1 / fps


def bracket_instants(view: View, fps: float, instants: np.ndarray) -> Brackets:
    """Find the view's rows around these times of its own clock."""
    times, step = frame_times(view, fps), frame_interval(view, fps)
    if not len(times):
        return Brackets(np.full(len(instants), -1), np.full(len(instants), -1), 0 * instants)
    after = np.clip(np.searchsorted(times, instants), 0, len(times) - 1)
    before = np.maximum(after - (times[after] > instants), 0)
    early = instants - times[before] <= times[after] - instants
    near, far = np.where(early, before, after), np.where(early, after, before)
    distance, span = np.abs(times[near] - instants), times[after] - times[before]
    # Timestamps may be far apart where the rate drops; a missing frame number is a real gap.
    adjacent = (view.frames[after] - view.frames[before] == 1) & (span > 0)
    adjacent &= span <= _max_gap(step)
    blend = adjacent & (distance > _SAME_INSTANT * min(step, 1 / fps))
    covered = adjacent | (distance <= _HALF_FRAME * min(step, 1 / fps))
    weight = np.where(blend, distance / np.where(blend, span, 1), 0)
    return Brackets(np.where(covered, near, -1), np.where(blend, far, -1), weight)


def interpolate_keypoints(
    view: View, brackets: Brackets, columns: list[int] | None = None
) -> np.ndarray:
    """[T, P, J, 3] the view's people at the bracketed instants, padded as unseen."""
    near = dense(view, brackets.near, columns)
    if (brackets.far < 0).all():
        return near
    far = dense(view, brackets.far, columns)
    size = arrays.extent(near[..., :2])
    moves = np.linalg.norm(near[:, :, None, :, :2] - far[:, None, :, :, :2], axis=-1)
    t, p, q = arrays.mutual_best(arrays.median(moves), _MAX_MOTION * size[..., None])
    steady = (moves[t, p, q] < _MAX_MOTION * size[t, p, None])[..., None]
    interpolated = near[t, p] + brackets.weight[t, None, None] * (far[t, q] - near[t, p])
    near[t, p] = np.where(steady, interpolated, near[t, p])
    return near


def _max_gap(interval: float) -> float:
    """The longest gap in seconds to interpolate across, for a camera with this frame interval."""
    return max(_MAX_GAP_FRAMES * interval, _MAX_GAP_SECONDS)


def _relative_offsets(
    detections: Detections, offsets: Mapping[str, float] | None
) -> dict[str, float]:
    """Every camera's offset from the first's."""
    names = [view.name for view in detections.views]
    given = dict.fromkeys(names, 0.0)
    for name, partner in pair_names(offsets or {}, names, where="the take").items():
        given[partner] = float((offsets or {})[name])
        if not abs(given[partner]) < _MAX_OFFSET:
            raise MocapError(f"The offset of {name} is {given[partner]}. Give it in seconds.")
    return {name: offset - given[names[0]] for name, offset in given.items()}


def _plan_timeline(
    detections: Detections, shifts: dict[str, float], drifts: Mapping[str, float]
) -> tuple[np.ndarray, list[Brackets], tuple[str, ...]]:
    """The timeline's frame numbers, each view's brackets for them, and warnings."""
    views, fps = detections.views, detections.fps
    nonempty = [view for view in views if len(view.frames)]
    if not nonempty:
        empty: np.ndarray = np.zeros(0, np.int64)
        return empty, [bracket_instants(view, fps, np.zeros(0)) for view in views], ()
    first = nonempty[0]
    start, step, uniform = fit_clock(first, fps)
    start += shifts[first.name]
    rates = {view.name: 1 + drifts.get(view.name, 0.0) for view in views}
    numbers = [
        _candidate_frames(v, fps, start * rates[v.name] - shifts[v.name], step * rates[v.name])
        for v in nonempty
    ]
    frames = np.unique(np.concatenate(numbers))
    frames = frames[frames >= min(0, first.frames[0])]
    instants = start + frames * step
    if uniform:
        rows = rows_at(first, frames)
        instants = np.where(rows < 0, instants, frame_times(first, fps)[rows] + shifts[first.name])
    brackets = [bracket_instants(v, fps, instants * rates[v.name] - shifts[v.name]) for v in views]
    recording = np.sum([b.near >= 0 for b in brackets], axis=0)
    # The take lasts for as long as the first camera, or any two, are recording.
    core = np.flatnonzero((recording >= 2) | (brackets[views.index(first)].near >= 0))
    keep = np.flatnonzero(recording > 0)
    keep = keep[(keep >= core[0]) & (keep <= core[-1])]
    brackets = [b[keep] for b in brackets]
    notes = _timeline_notes(detections, brackets, None if uniform else first.name)
    return frames[keep], brackets, notes


def fit_clock(view: View, fps: float) -> tuple[float, float, bool]:
    """The time of frame 0, the step, and whether the camera's own frames keep to them."""
    times, frames = frame_times(view, fps), view.frames
    step = (times[-1] - times[0]) / (frames[-1] - frames[0]) if len(frames) > 1 else 1 / fps
    jitter = np.abs(times - times[0] - (frames - frames[0]) * step).max()
    uniform = bool(abs(step * fps - 1) < _MAX_RATE_ERROR and jitter <= _MAX_JITTER * step)
    step = step if uniform else 1 / fps
    return float(times[0] - frames[0] * step), float(step), uniform


def _candidate_frames(view: View, fps: float, start: float, step: float) -> np.ndarray:
    """The timeline's frame numbers that this view may have something for."""
    position = (frame_times(view, fps) - start) / step
    max_gap = 0 if view.times is None else _max_gap(frame_interval(view, fps)) / step
    breaks = np.flatnonzero(np.diff(position) > max_gap + 1.5)
    lows, highs = position[np.append(0, breaks + 1)], position[np.append(breaks, -1)]
    if not (highs - lows).sum() < _MAX_FRAMES:
        raise MocapError(
            f"At {fps:g} frames a second, the timestamps of {view.name} span more than "
            f"{_MAX_FRAMES:,} frames. Check `fps=`, or encode the video again."
        )
    runs = [np.arange(np.floor(a), np.ceil(b) + 1) for a, b in zip(lows, highs, strict=True)]
    return np.concatenate(runs).astype(np.int64)


def _timeline_notes(
    detections: Detections, brackets: list[Brackets], irregular: str | None
) -> tuple[str, ...]:
    notes = []
    if irregular:
        notes.append(
            f"The frames of {irregular} do not come evenly at {detections.fps:.5g} a second, so "
            "frame numbers count even steps from its first frame."
        )
    for view, b in zip(detections.views, brackets, strict=True):
        rows = np.flatnonzero(b.near >= 0)
        covered = (rows[-1] - rows[0] + 1) / len(b.near) if len(rows) else 0
        if covered < _WARN_COVERAGE:
            notes.append(
                f"{view.name} covers only {covered:.0%} of the take's {len(b.near)} frames."
            )
    return tuple(notes)


def _resample(view: View, frames: np.ndarray, brackets: Brackets) -> View:
    if view.bridged is not None:
        view = replace(view, bridged=np.append(view.bridged, True)[brackets.near])
    counts = np.append(view.counts, 0)[brackets.near].astype(np.int32)
    same = np.array_equal(brackets.near[brackets.near >= 0], np.arange(len(view.frames)))
    if same and (brackets.far < 0).all():
        return replace(view, frames=frames, counts=counts, times=None)
    writer = RowWriter(view.landmarks.shape[1:], np.float32)
    per_frame = max(1, int(counts.max(initial=0))) ** 2 * view.keypoints.shape[1]
    block_size = max(1, min(_MAX_BLOCK_FRAMES, _MAX_BLOCK_VALUES // per_frame))
    whole = replace(view, keypoints=view.landmarks)
    for block in blocks(len(frames), block_size):
        people = interpolate_keypoints(whole, brackets[block])
        writer.append(people[np.arange(people.shape[1]) < counts[block, None]])
    return replace(view, frames=frames, counts=counts, times=None).with_landmarks(writer.finish())
