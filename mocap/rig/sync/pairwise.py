"""Pairwise time offsets: peak picking, and a maximum spanning tree that joins the cameras."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from calib import arrays

Pair = tuple[int, int]

MIN_CERTAINTY = 0.25  # An offset is trusted if the next best scores at most 3/4 of it.
_MAX_FULL_GRAPH = 5  # With more cameras only some pairs are compared, to bound the time.
SEARCH_RATE = 12.0  # At least this many lags are tried for each second of offset.
_SWEEPS = 3  # The coordinate ascent visits each camera this many times.
_PEAK_SECONDS = 0.3  # Lags this near the best one belong to its peak.
_FULL_SCORE = 0.06  # A true offset scores more than this, and still people score less.


@dataclass(frozen=True)
class PairOffset:
    """Camera b's offset less camera a's."""

    a: int
    b: int
    offset: float  # seconds, or searched lags within the keypoint search
    certainty: float  # 0 to 1: by how much this offset beats the best other one
    method: str  # reference, sound, keypoints or none

    @property
    def trusted(self) -> bool:
        return self.certainty >= MIN_CERTAINTY


def camera_pairs(count: int) -> list[tuple[int, int]]:
    """All pairs of a small rig; in a large one, each camera with the first and the next two."""
    pairs = combinations(range(count), 2)
    return [(a, b) for a, b in pairs if count <= _MAX_FULL_GRAPH or a == 0 or b - a <= 2]


def peak_margin(scores: np.ndarray, best: int, width: int) -> float:
    """The lead of `scores[best]` over all scores more than `width` away, as a fraction of it."""
    others = scores[np.abs(np.arange(len(scores)) - best) > width]
    if not len(others) or not scores[best] > 0:
        return 0.0
    return float(np.clip(1 - others.max() / scores[best], 0, 1))


def interpolate_peak(scores: np.ndarray, best: int) -> float:
    """The peak's fractional index, by parabolic interpolation."""
    if not 0 < best < len(scores) - 1:
        return float(best)
    before, at, after = scores[best - 1 : best + 2]
    curvature = 2 * at - before - after
    shift = (after - before) / (2 * curvature) if curvature > 0 else 0
    return best + float(np.clip(shift, -0.5, 0.5))


def chain_offsets(pairs: Sequence[PairOffset]) -> dict[int, PairOffset]:
    """Each reachable camera's offset from camera 0, along the tree of Prim's algorithm.

    Trusted offsets from sound are preferred to all others. A path has its least certain edge's
    certainty.
    """
    edges = [*pairs, *(PairOffset(x.b, x.a, -x.offset, x.certainty, x.method) for x in pairs)]
    reached = {0: PairOffset(0, 0, 0.0, 1.0, "reference")}
    while frontier := [x for x in edges if x.a in reached and x.b not in reached]:
        edge = max(frontier, key=lambda x: (x.method == "sound" and x.trusted, x.certainty))
        start = reached[edge.a]
        certainty = min(start.certainty, edge.certainty)
        reached[edge.b] = PairOffset(0, edge.b, start.offset + edge.offset, certainty, edge.method)
    return reached


def score_lags(costs: np.ndarray) -> np.ndarray:
    """[lags] by how much each lag beats a sample's median cost, on average. Stillness scores 0."""
    costs = costs[np.isfinite(costs).any(1)]
    return np.nansum(arrays.median(costs)[:, None] - costs, 0) / max(len(costs), 1)


def combine_pairs(
    scores: dict[Pair, np.ndarray], count: int, step: float
) -> tuple[np.ndarray, list[float]]:
    """Each camera's offset, in searched lags, at which the pairs score most, and its certainty.

    `step` is the time in seconds from one lag to the next.
    """
    peak_width = max(1, round(_PEAK_SECONDS / step))
    zero = len(next(iter(scores.values()))) // 2  # the index of lag 0
    lags = np.arange(-zero, zero + 1)
    peaks = []
    for (a, b), score in scores.items():
        best = int(score.argmax())
        strength = score[best] * peak_margin(score, best, peak_width)
        peaks.append(PairOffset(a, b, float(lags[best]), strength, "keypoints"))
    offsets = np.array([x.offset for _, x in sorted(chain_offsets(peaks).items())]).astype(int)

    def profile(v: int) -> np.ndarray:
        """[lags] the mean score of camera v's pairs, as that camera alone is shifted."""
        parts = [
            np.interp(offsets[b] - offsets[a] + lags * (1 if b == v else -1), lags, score, 0, 0)
            for (a, b), score in scores.items()
            if v in (a, b)
        ]
        return np.mean(parts, axis=0)

    for v in [*range(count)] * _SWEEPS:
        score = profile(v)
        offsets[v] += lags[score.argmax()] if score.max() > score[zero] else 0
    certainty = [
        peak_margin(score, zero, peak_width) * float(np.clip(score[zero] / _FULL_SCORE, 0, 1))
        for score in map(profile, range(count))
    ]
    return offsets - offsets[0], [min(certainty[0], value) for value in certainty]
