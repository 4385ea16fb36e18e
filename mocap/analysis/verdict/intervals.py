"""Intervals of frame numbers, and how to find those in which a signal is high."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Interval:
    """The frame numbers `first` to `last`, both included."""

    first: int
    last: int

    @classmethod
    def spanning(cls, frames: np.ndarray) -> Interval:
        return cls(int(frames[0]), int(frames[-1]))

    @property
    def length(self) -> int:
        return self.last - self.first + 1

    def __str__(self) -> str:
        return f"{self.first} to {self.last}" if self.length > 1 else str(self.first)


def _moving_mean(values: np.ndarray, frames: np.ndarray, width: float) -> np.ndarray:
    """The mean of the known values [T] in a window of `width` frames around each; NaN for none."""
    known = ~np.isnan(values)
    start = np.searchsorted(frames, frames - width / 2, side="left")
    stop = np.searchsorted(frames, frames + width / 2, side="right")
    sums = np.append(0, np.cumsum(np.where(known, values, 0), dtype=float))
    counts = np.append(0, np.cumsum(known))
    with np.errstate(invalid="ignore"):
        return (sums[stop] - sums[start]) / (counts[stop] - counts[start])


def intervals_above(
    values: np.ndarray, frames: np.ndarray, limit: float, join: float = 0
) -> list[Interval]:
    """The runs of values [T] above `limit`, the one with the greatest total excess first.

    Runs that are at most `join` frames apart count as one.
    """
    above = values > limit
    edges = np.flatnonzero(np.diff(above, prepend=False, append=False))
    gaps = 1 + 2 * np.flatnonzero(frames[edges[2::2]] - frames[edges[1:-1:2]] <= join)
    starts, stops = np.delete(edges, [gaps, gaps + 1]).reshape(-1, 2).T
    excess = np.add.reduceat(np.where(above, values - limit, 0), starts)
    order = np.argsort(-excess, kind="stable")
    return [Interval.spanning(frames[starts[run] : stops[run]]) for run in order]


def lasting_intervals_above(
    values: np.ndarray, frames: np.ndarray, limit: float, width: float
) -> list[Interval]:
    """As `intervals_above` for the moving mean over `width` frames, trimmed to the high values."""
    high, intervals = frames[values > limit], []
    for run in intervals_above(_moving_mean(values, frames, width), frames, limit, width / 2):
        start, stop = np.searchsorted(high, [run.first, run.last + 1])
        if start < stop:
            intervals.append(Interval.spanning(high[start:stop]))
    return intervals
