"""Which joints completion may generate, and where a track's long gaps lie.

A joint is seen if it has a 3D measurement or a camera's ray.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mmdm import body
from mocap.rows import blocks
from mocap.stages.completion.windowing import TrackReader

_LOCATING_JOINTS = 2  # A person is located in a frame in which this many limb joints are measured.
_TRUNK_SECONDS = 0.2  # One camera also shows them, if it sees their whole trunk for this long.
_LONG_GAP = 0.75  # Gaps of this many seconds or more get windows of their own.
# A detector guesses at hidden legs, and now and then it is fairly sure. So a leg's joint counts as
# visible only if, in the seconds nearby, it is measured well for a while or is seen very often.
_NEARBY = 4.0
_MEASURED_SECONDS, _MEASURED_SHARE, _SEEN_SHARE = 0.5, 0.2, 0.4
# In either case that joint of one leg or the other must be clear for a while: its confidence in a
# view is this share of the trunk's. A body hides one of its legs, but furniture hides both.
_CLEAR_SHARE = 0.5
_LEG_PARTS = {"knee": ("knee",), "ankle": ("ankle", "heel", "toe")}  # by the joint that decides
_LIMBS = body.indices("shoulder", "elbow", "wrist", "hip", "knee", "ankle")


@dataclass(frozen=True)
class LongGap:
    """The source's frames `first` to `stop`, in which some of the model's joints are unseen."""

    first: int
    stop: int


def split_by_presence(reader: TrackReader) -> Iterator[tuple[slice, bool]]:
    """All the track's rows as stretches, each with whether the person is present in it."""
    for segment in reader.segments():
        seen = _find_presence(reader, segment)
        edges = segment.start, seen.start, seen.stop, segment.stop
        for start, stop, present in zip(edges, edges[1:], (False, True, False), strict=False):
            if stop > start:
                yield slice(start, stop), present


def _find_presence(reader: TrackReader, segment: slice) -> slice:
    """The segment's rows from the first in which the person is seen to the last.

    That takes a 3D position, or a good while in which one camera sees their trunk. A stray arm at
    the edge of one image does not tell where somebody is, or which way they face.
    """
    located, trunk = [], []
    for rows in _blocks_of(segment):
        measured = np.isfinite(reader.mapping.select(reader.measurements[rows])[:, _LIMBS, 0])
        located.append(measured.sum(1) >= _LOCATING_JOINTS)
        seen = reader.mapping.select(reader.seen(rows), False)
        trunk.append(seen[:, body.TORSO].all(1))
    present = np.concatenate(located)
    one_view = np.concatenate(trunk) & ~present
    runs = np.flatnonzero(np.diff(one_view, prepend=False, append=False)).reshape(-1, 2)
    for start, stop in runs[runs[:, 1] - runs[:, 0] >= _TRUNK_SECONDS * reader.fps]:
        present[start:stop] = True
    found = segment.start + np.flatnonzero(present)
    if not len(found):
        return slice(segment.start, segment.start)
    return slice(int(found[0]), int(found[-1]) + 1)


def find_long_gaps(reader: TrackReader, segment: slice, longest: int) -> list[LongGap]:
    """The long gaps of limb joints, of at most `longest` frames, that are seen at both ends."""
    last_seen, gaps = np.full(len(_LIMBS), np.nan), set()
    for rows in _blocks_of(segment):
        seen, frames = reader.mapping.select(reader.seen(rows), False), reader.track.frames[rows]
        for slot, joint in enumerate(_LIMBS):
            sightings = np.append(last_seen[slot], frames[seen[:, joint]])
            lengths = np.diff(sightings) - 1
            for at in np.flatnonzero((lengths >= _LONG_GAP * reader.fps) & (lengths <= longest)):
                gaps.add((int(sightings[at]) + 1, int(sightings[at + 1])))
            last_seen[slot] = sightings[-1]
    # A gap inside another one is served by that one's windows.
    outer: list[LongGap] = []
    for first, stop in sorted(gaps, key=lambda gap: (gap[0], -gap[1])):
        if not outer or stop > outer[-1].stop:
            outer.append(LongGap(first, stop))
    return outer


def find_fillable(reader: TrackReader, rows: slice, segment: slice, max_gap: float) -> np.ndarray:
    """bool [T, J]: the joint is seen or in a gap of at most `max_gap` s, and is no guessed leg."""
    margin = round(max(max_gap, _NEARBY) * reader.fps) + 1
    around = slice(max(rows.start - margin, segment.start), min(rows.stop + margin, segment.stop))
    seen, frames = reader.seen(around), reader.track.frames[around]
    assert reader.track.mask is not None
    measured = ~reader.track.mask[around]
    head = reader.mapping.modelled[np.isin(reader.mapping.model_index, body.HEAD)]
    for flags in (seen, measured):  # Any point of the head locates the others.
        flags[:, head] = flags[:, head].any(1, keepdims=True)
    allowed = _gap_lengths(seen, frames) <= round(max_gap * reader.fps)
    for joint, parts in _LEG_PARTS.items():
        own = [index for index, name in enumerate(reader.joint_names) if name.endswith(parts)]
        clear = _is_clear(reader, around, joint)
        allowed[:, own] &= _is_visible(seen, measured, clear, frames, reader.fps)[:, own]
    return allowed[rows.start - around.start : rows.stop - around.start]


def _gap_lengths(seen: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """[T, J] the frames of the gap in which each joint is; -1 where it is seen."""
    before = np.maximum.accumulate(np.where(seen, frames[:, None], frames[0] - 1), axis=0)
    after = np.minimum.accumulate(np.where(seen, frames[:, None], frames[-1] + 1)[::-1], axis=0)
    return after[::-1] - before - 1


def _is_clear(reader: TrackReader, rows: slice, joint: str) -> np.ndarray:
    """bool [T]: the detector is fairly sure of the left or the right `joint`."""
    track = reader.track
    if track.confidence is None or track.views is None:
        return np.ones(rows.stop - rows.start, bool)
    in_a_view = reader.mapping.select(track.confidence[rows] / track.views[rows].clip(1), 0)
    trunk = in_a_view[:, body.TORSO].max(1)
    return in_a_view[:, body.indices(joint)].max(1) > _CLEAR_SHARE * trunk


def _is_visible(
    seen: np.ndarray, measured: np.ndarray, clear: np.ndarray, frames: np.ndarray, fps: float
) -> np.ndarray:
    """bool [T, J]: the cameras really see the joint around this frame."""
    reach = _NEARBY * fps
    in_view = _count_nearby(np.max(seen, axis=1, keepdims=True), frames, reach)
    enough = np.minimum(_MEASURED_SECONDS * fps, _MEASURED_SHARE * in_view)
    well_measured = _count_nearby(measured, frames, reach) > enough
    often_seen = _count_nearby(seen, frames, reach) > _SEEN_SHARE * in_view
    return (well_measured | often_seen) & (_count_nearby(clear[:, None], frames, reach) > enough)


def _count_nearby(flags: np.ndarray, frames: np.ndarray, reach: float) -> np.ndarray:
    """[T, J] how many of the `flags` [T, J] are set within `reach` frames."""
    totals = np.cumsum(np.pad(flags, ((1, 0), (0, 0))), axis=0)
    start = np.searchsorted(frames, frames - reach)
    return totals[np.searchsorted(frames, frames + reach, "right")] - totals[start]


def _blocks_of(segment: slice) -> Iterator[slice]:
    for block in blocks(segment.stop - segment.start):
        yield slice(segment.start + block.start, segment.start + block.stop)
