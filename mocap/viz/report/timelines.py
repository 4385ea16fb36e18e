"""What the page shows of each person and camera over time, reduced to the columns of its images."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mocap.analysis.verdict.intervals import Interval
from mocap.analysis.verdict.metrics import PersonMetrics, TakeMetrics
from mocap.data import Matches, Source, Track
from mocap.rows import blocks
from mocap.viz.playback import PoseRows, StickFigure
from mocap.world.floor import longest_tracks

# These keep the page legible and under 10 MB, however long and crowded the take is.
_MAX_LISTED, _MAX_DETAILED = 40, 10  # people with a timeline, and with a section of their own
_MAX_COLUMNS = 800
_SAMPLE_ROWS = 600
_CLOSE_UPS, _CLOSE_UP_ROWS = 3, 240


@dataclass(frozen=True, eq=False)
class PersonDetail:
    """The data for a person's own section of the page."""

    states: np.ndarray  # int [the person's columns, K, 3] frames of each Source
    sample: PoseRows  # evenly spaced rows
    stride: int  # between them
    close_ups: list[PoseRows]  # every row of the least measured intervals, where stride > 1

    @property
    def uncertainty(self) -> float:
        """The median radius of the generated joints, in metres; NaN if unknown."""
        radii = self.sample.uncertainty[self.sample.source == Source.GENERATED]
        radii = radii[np.isfinite(radii)]
        return float(np.median(radii)) if len(radii) else math.nan


@dataclass(frozen=True, eq=False)
class PersonTimeline:
    """One person's joints over time."""

    metrics: PersonMetrics
    counts: np.ndarray  # int [3] joints of each Source; those of an absence are missing
    presence: np.ndarray | None  # int [the take's columns, 3] limb joints; None if unlisted
    detail: PersonDetail | None


def count_by_column(span: Interval, frames: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Sum counts [N, ...] of increasing frames [N] into [columns, ...], ignoring those outside."""
    totals = np.cumsum(counts, axis=0, dtype=np.int32)
    totals = np.concatenate([np.zeros((1, *counts.shape[1:]), np.int32), totals])
    return np.diff(totals[np.searchsorted(frames, _column_edges(span))], axis=0)


def _column_edges(span: Interval) -> np.ndarray:
    """int [columns + 1]: the first frame of each column, and the frame after the last."""
    columns = min(span.length, _MAX_COLUMNS)
    return span.first + (np.arange(columns + 1) * span.length + columns - 1) // columns


def _count_omitted(span: Interval, frames: np.ndarray, step: int) -> np.ndarray:
    """int [columns]: the frames that a track has no row for, between its first and its last."""
    omitted = np.maximum(np.rint(np.diff(frames) / step) - 1, 0)
    gaps = np.flatnonzero(omitted)
    ends = np.column_stack([frames[gaps] + 1, frames[gaps + 1]]).ravel()
    after = np.cumsum(omitted[gaps])
    totals = np.column_stack([after - omitted[gaps], after]).ravel()
    at_edges = np.interp(_column_edges(span), np.append(frames[0], ends), np.append(0, totals))
    return np.diff(np.rint(at_edges)).astype(np.int64)


def read_people(take: TakeMetrics, figure: StickFigure) -> list[PersonTimeline]:
    listed, detailed = (longest_tracks(take.motion, n) for n in (_MAX_LISTED, _MAX_DETAILED))
    return [
        _read_person(p, take, figure, p.name in listed, p.name in detailed) for p in take.people
    ]


def _read_person(
    person: PersonMetrics, take: TakeMetrics, figure: StickFigure, listed: bool, detailed: bool
) -> PersonTimeline:
    track = take.motion.people[person.name]
    span, stride = person.span, math.ceil(len(track.frames) / _SAMPLE_ROWS)
    omitted = _count_omitted(span, track.frames, person.step)
    states = np.zeros((len(omitted), len(figure.names), len(Source)), np.int64)
    states[..., Source.MISSING] = omitted[:, None]
    samples, limb_counts = [], []
    for block in blocks(len(track.frames)):
        poses = PoseRows.read(track, block, figure)
        state = poses.source[..., None] == np.arange(len(Source))
        states += count_by_column(span, poses.frames, state)
        limb_counts.append(state[:, figure.limbs].sum(axis=1, dtype=np.int16))
        samples.append(poses[np.arange(block.start, block.stop) % stride == 0])
    counts, presence, detail = np.concatenate(limb_counts), None, None
    if listed:
        presence = count_by_column(take.span, track.frames, counts)
    if detailed:
        close_ups = _choose_close_ups(track, figure, counts) if stride > 1 else []
        detail = PersonDetail(states, PoseRows.join(samples), stride, close_ups)
    return PersonTimeline(person, states.sum(axis=(0, 1)), presence, detail)


def _choose_close_ups(track: Track, figure: StickFigure, counts: np.ndarray) -> list[PoseRows]:
    """The intervals with the most unmeasured limb joints while the person is present."""
    present = counts[:, Source.MISSING] < len(figure.limbs)
    unmeasured = len(figure.limbs) - counts[:, Source.MEASURED].astype(np.int64)
    weights = np.minimum(np.arange(_CLOSE_UP_ROWS), np.arange(_CLOSE_UP_ROWS)[::-1]) + 1
    score = np.convolve(np.where(present, unmeasured * _CLOSE_UP_ROWS + 1, 0), weights, "valid")
    starts: list[int] = []
    while len(starts) < _CLOSE_UPS and score.max() > 0:
        start = int(score.argmax())
        starts.append(start)
        score[max(start - _CLOSE_UP_ROWS + 1, 0) : start + _CLOSE_UP_ROWS] = 0
    return [PoseRows.read(track, slice(start, start + _CLOSE_UP_ROWS), figure) for start in starts]


def read_cameras(matches: Matches, span: Interval) -> dict[str, np.ndarray]:
    """By camera, int [columns, 2]: the people that another camera sees and it misses, and sees."""
    seen = np.zeros((len(_column_edges(span)) - 1, len(matches.rig.cameras), 2), np.int64)
    for person in matches.people.values():
        for block in blocks(len(person.frames)):
            sees = person.detection[block] >= 0
            misses = ~sees & sees.any(axis=1, keepdims=True)
            seen += count_by_column(span, person.frames[block], np.stack([misses, sees], axis=-1))
    return dict(zip(matches.rig.names, seen.swapaxes(0, 1), strict=True))
