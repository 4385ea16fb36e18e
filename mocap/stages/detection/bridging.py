"""Cubic Hermite interpolation (Bessel) of people's keypoints between a camera's key frames."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from calib import arrays
from mocap.data import View
from mocap.rows import RowWriter, blocks
from mocap.stages.detection.interface import CONFIDENCE, XY

# Between key frames, a person moves at most this share of their size, as a sprinter does.
_MAX_MOTION = 0.5


@dataclass(frozen=True, eq=False)
class Key:
    """The people in one key frame."""

    time: float
    people: np.ndarray  # [P, J, 3]


@dataclass(frozen=True, eq=False)
class Span:
    """The time between two key frames. The keys before and after them give the tangents."""

    before: Key | None
    start: Key
    end: Key
    after: Key | None

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The indices, at the start and at the end, of the N people who are in both."""
        return link(self.start.people, self.end.people)

    def at(self, times: np.ndarray) -> np.ndarray:
        """float32 [T, N, J, 3]. A joint that is unseen at either end is unseen throughout."""
        first, last = self.ends
        s = ((times - self.start.time) / (self.end.time - self.start.time))[:, None, None, None]
        people = first + s * (last - first)
        people[..., XY] += s * (1 - s) * ((1 - s) * self.bends[0] - s * self.bends[1])
        people[..., CONFIDENCE] *= np.isfinite(people[..., 0])
        return people.astype(np.float32)

    @cached_property
    def ends(self) -> np.ndarray:
        """[2, N, J, 3] the people at the start and at the end."""
        return np.array([self.start.people[self.pairs[0]], self.end.people[self.pairs[1]]])

    @cached_property
    def bends(self) -> np.ndarray:
        """[2, N, J, 2] each end's tangent less the chord, in pixels; 0 where it is unknown.

        The tangent is that of the parabola through the end and the key frames on both sides of it.
        """
        first, last = self.ends[..., XY]
        duration, bends = self.end.time - self.start.time, np.zeros((2, *first.shape))
        for end, (outer, key) in enumerate(((self.before, self.start), (self.after, self.end))):
            if outer is not None:
                own, theirs = link(self.ends[end], outer.people)
                step = outer.time - key.time
                slope = (outer.people[theirs][..., XY] - self.ends[end, own][..., XY]) / step
                share = duration / (duration + abs(step))
                bends[end, own] = share * (slope * duration - (last - first)[own])
        return np.where(np.isfinite(bends), bends, 0)


def link(people: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pair the people of two frames, nearest first. Returns their indices in each."""
    moves = np.linalg.norm(people[:, None, :, XY] - others[None, :, :, XY], axis=-1)
    costs = arrays.median(moves) / np.fmax(arrays.extent(people[..., XY]), 1)[:, None]
    pairs = []
    while costs.size and costs.min() < _MAX_MOTION:
        own, theirs = np.unravel_index(costs.argmin(), costs.shape)
        costs[own] = costs[:, theirs] = np.inf
        pairs.append((own, theirs))
    own_indices, their_indices = np.array(sorted(pairs), int).reshape(-1, 2).T
    return own_indices, their_indices


def bridge(view: View) -> View:
    """Replace the people of the view's bridged frames by those interpolated from its key frames."""
    if view.bridged is None or not view.bridged.any():
        return view
    times = view.frames if view.times is None else view.times
    counts, writer = np.zeros_like(view.counts), RowWriter(view.landmarks.shape[1:], np.float32)
    rows = np.flatnonzero(~view.bridged)
    keys = chain(_read_keys(view, rows, times), [None, None])
    before, start, end = None, next(keys), next(keys)
    for row, next_row, after in zip(rows, np.append(rows[1:], 0), keys, strict=True):
        assert start is not None
        counts[row] = len(start.people)
        people = start.people
        if end is not None and next_row > row + 1:
            between = Span(before, start, end, after).at(times[row + 1 : next_row])
            counts[row + 1 : next_row] = between.shape[1]
            people = np.concatenate([people, *between])
        writer.append(people)
        before, start, end = start, end, after
    return replace(view, counts=counts).with_landmarks(writer.finish())


def _read_keys(view: View, rows: np.ndarray, times: np.ndarray) -> Iterator[Key]:
    for block in blocks(len(rows)):
        own = rows[block]
        offset = view.starts[own[0]]
        keypoints = view.landmarks[offset : view.starts[own[-1] + 1]]
        for row in own:
            first, last = view.starts[row : row + 2] - offset
            yield Key(float(times[row]), keypoints[first:last])
