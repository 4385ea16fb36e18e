"""The times at which an export has keys, and where those fall among a track's frames."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mocap.rows import Rows, read_rows

_DECIMALS = 6  # of a frame; a key that is nearer than this to a frame is on it


@dataclass(frozen=True, eq=False)
class Samples:
    """K keys, each on a row of a track or between two."""

    keys: np.ndarray  # int [K] their numbers on the timeline
    rows: np.ndarray  # int [K, 2] the rows before and after each, or twice the one that it is on
    fractions: np.ndarray  # [K] of the way from the one to the other
    gaps: np.ndarray  # int [K] the length in frames of the gap that it lies in, or 0

    def __getitem__(self, part: slice) -> Samples:
        return Samples(self.keys[part], self.rows[part], self.fractions[part], self.gaps[part])

    def read(self, values: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The values in the rows before and after each key."""
        rows, places = np.unique(self.rows, return_inverse=True)
        before, after = read_rows(values, rows)[places.reshape(self.rows.shape).T]
        return before, after

    def interpolate(self, values: Rows, period: float | None = None) -> np.ndarray:
        """Linear interpolation at each key. Values with a `period` go the shorter way round."""
        before, after = self.read(values)
        step = after - before
        if period is not None:
            step = (step + period / 2) % period - period / 2
        return before + (self.fractions * step.T).T.astype(values.dtype)


@dataclass(frozen=True)
class Timeline:
    """Keys at `rate` per second, from the take's frame `first`, which is key 0, to `last`."""

    first: int
    last: int
    fps: float  # of the take
    rate: float

    def on_frames(self, frames: np.ndarray) -> Samples:
        """The keys among a track's consecutive frames, also those outside the timeline."""
        runs = np.split(frames, np.flatnonzero(np.diff(frames) > 1) + 1)
        keys = np.concatenate([self._keys(run[0], run[-1]) for run in runs])
        return self._locate(keys, frames, np.arange(len(frames)))

    def across_gaps(self, frames: np.ndarray, known: np.ndarray) -> Samples:
        """Every key from a track's first frame to its last, placed among its `known` rows."""
        return self._locate(self._keys(frames[0], frames[-1]), frames, known)

    def within(self, keys: np.ndarray) -> slice:
        """The part of increasing keys that lies on the timeline."""
        return slice(*np.searchsorted(keys, [0, math.floor(self._key(self.last)) + 1]).tolist())

    def _locate(self, keys: np.ndarray, frames: np.ndarray, known: np.ndarray) -> Samples:
        times = (self.first + keys * (self.fps / self.rate)).round(_DECIMALS)
        places = np.interp(times, frames[known], np.arange(len(known)))
        rows = known[np.column_stack([np.floor(places), np.ceil(places)]).astype(int)]
        lacking = np.diff(frames[known], prepend=frames[0] - 1, append=frames[-1] + 1) - 1
        is_on_row = times == frames[rows[:, 0]]
        gaps = np.where(is_on_row, 0, lacking[np.searchsorted(frames[known], times)])
        return Samples(keys, rows, places % 1, gaps)

    def _keys(self, first: int, last: int) -> np.ndarray:
        return np.arange(math.ceil(self._key(first)), math.floor(self._key(last)) + 1)

    def _key(self, frame: int) -> float:
        return round(float(frame - self.first) * self.rate / self.fps, _DECIMALS)
