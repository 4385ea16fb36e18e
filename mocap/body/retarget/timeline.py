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
    rows: np.ndarray  # int [K] the row at or before each
    fractions: np.ndarray  # [K] of the way to the next row
    gaps: np.ndarray  # int [K] the number of frames that the track lacks between those two rows

    def __getitem__(self, part: slice) -> Samples:
        return Samples(self.keys[part], self.rows[part], self.fractions[part], self.gaps[part])

    def read(self, values: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The rows before and after each key. For a key on a row, both are that row."""
        both = np.stack([self.rows, self.rows + (self.fractions > 0)])
        rows, places = np.unique(both, return_inverse=True)
        before, after = read_rows(values, rows)[places.reshape(both.shape)]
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

    def samples(self, frames: np.ndarray, across_gaps: bool = True) -> Samples:
        """The keys from a track's first frame to its last, also those outside the timeline."""
        runs = (
            [frames] if across_gaps else np.split(frames, np.flatnonzero(np.diff(frames) > 1) + 1)
        )
        ends = ((math.ceil(self._key(run[0])), math.floor(self._key(run[-1]))) for run in runs)
        keys = np.concatenate([np.arange(first, last + 1) for first, last in ends])
        times = (self.first + keys * (self.fps / self.rate)).round(_DECIMALS)
        places = np.interp(times, frames, np.arange(len(frames)))
        rows = places.astype(int)
        lacking = np.diff(frames, append=frames[-1] + 1)[rows] - 1
        return Samples(keys, rows, places - rows, np.where(places > rows, lacking, 0))

    def within(self, keys: np.ndarray) -> slice:
        """The part of increasing keys that lies on the timeline."""
        return slice(*np.searchsorted(keys, [0, math.floor(self._key(self.last)) + 1]).tolist())

    def _key(self, frame: int) -> float:
        return round(float(frame - self.first) * self.rate / self.fps, _DECIMALS)
