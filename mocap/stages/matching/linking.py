"""Linking tracklets into people, by their motion and limb lengths, with the Hungarian algorithm.

A score is the log likelihood ratio of "the same person" against "another person". A decision whose
best alternative scores nearly as well is recorded as a close call.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calib.arrays import median
from mocap.geometry.point_fit import covariance_matrices
from mocap.rows import read_rows
from mocap.stages.matching.hungarian import solve_assignment
from mocap.stages.matching.inputs import MatchInput
from mocap.stages.matching.limb_lengths import LENGTHS, measure_lengths, pool_lengths, score_lengths
from mocap.stages.matching.tracklets import Tracklet

# Tracklets are linked in rounds, each above a lower score than the last.
CERTAIN, LIKELY, POSSIBLE = 3.0, 0.0, -5.0
_CLOSE_CALL = np.log(10)  # A decision is close if its odds against the next best are under 10 to 1.
# The motion across a cut scores at least this if a camera followed the person through it, that is,
# if no camera saw them for at most so many seconds.
_FOLLOWED_SCORE, _MAX_UNSEEN = 4.0, 0.1
_BATCH_SECONDS = 2.0  # Tracklets that start within this time are assigned jointly.
_MAX_CANDIDATES = 256  # Only this many of the people who left last may come back.

# A looser model of the motion across a gap makes more links, both right and wrong.
_GAP_SIGMA, _GAP_SIGMA_RATE = 0.12, 0.4  # The prediction's error grows from m by m/s.
_CLUTTER_SIGMA = 2.5  # Another person is typically this many metres away.
_MAX_EXTRAPOLATION = 1.5  # seconds
_MOTION_DECAY_TIME = 8  # The prediction loses its weight over this many seconds.
_REENTRY_TIME = 4  # After this many seconds, a person may come back anywhere within their range.
_MIN_RANGE, _MAX_SPEED = 1, 4.0  # That range grows from m by m/s.
_MAX_OVERLAP = 0.5  # A lost track may go on in one view beside its successor for so many seconds.
_VELOCITY_SECONDS = 0.3  # The velocity at a cut is the mean over this time.
_CUT_COVARIANCE = 0.05**2 * np.eye(3)[np.triu_indices(3)]  # m^2, of the position at a cut

Pair = tuple[int, int]  # a row and a column of scores: somebody who left, and somebody who appears

# The first or last state of a tracklet, or of several that have been linked.
_ENDPOINT = np.dtype(
    [
        ("time", "f8"),  # seconds
        ("multiview", "f8"),  # the first or last time at which two views agree
        ("root", "f8", 3),
        ("velocity", "f8", 3),
        ("covariance", "f8", 6),
    ]
)


@dataclass(frozen=True)
class CloseCall:
    """Tracklets whose links could nearly as well have been others, between two times."""

    tracklets: frozenset[int]
    start: float
    stop: float
    linked: bool  # False if the close alternative was a link that was not made


def _track_end(history: np.ndarray, sign: int) -> tuple:
    """The _ENDPOINT at which a pass lost a track. `sign` is -1 for a backward pass."""
    times = sign * history["last_seen"], sign * history["last_multiview"]
    return *times, history["root"], sign * history["velocity"], history["root_cov"]


def _cut_end(tracklet: Tracklet, end: int) -> tuple:
    """The _ENDPOINT of a tracklet's first 3D pose if `end` is 0, or of its last if that is -1."""
    rows = tracklet.posed_rows
    times = tracklet.track.times[rows]
    near = rows[np.abs(times - times[end]) <= _VELOCITY_SECONDS][[0, -1]]
    points, seconds = read_rows(tracklet.track.points, near), np.ptp(tracklet.track.times[near])
    velocity = median(points[1] - points[0], axis=0, empty=0.0) / max(seconds, 1e-9)
    root = np.nanmean(points[end], axis=0)
    return times[end], times[end], root, velocity, _CUT_COVARIANCE


def _is_followed(before: Tracklet, after: Tracklet, period: float) -> bool:
    """Whether the two are one track, which some camera saw from the one's pose to the other's."""
    if before.label != after.label or before.part.stop != after.part.start:
        return False
    times = after.track.times[before.posed_rows[-1] : after.part.start + 1]
    return bool(np.diff(times).max() - period <= _MAX_UNSEEN)


def _score_motion(last: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Score that someone lost at `last` reappears at `first`; both _ENDPOINT, broadcast."""
    gap = np.maximum(first["time"] - last["time"], 0)
    moved = first["root"] - last["root"]
    velocity = (last["velocity"] + first["velocity"]) / 2
    residual = moved - velocity * np.minimum(gap, _MAX_EXTRAPOLATION)[..., None]
    sigma = np.minimum(_GAP_SIGMA + _GAP_SIGMA_RATE * gap, _CLUTTER_SIGMA)
    covariance = covariance_matrices(last) + covariance_matrices(first)
    covariance = covariance + sigma[..., None, None] ** 2 * np.eye(3)
    square = (residual * np.linalg.solve(covariance, residual[..., None])[..., 0]).sum(-1)
    # People move on a floor, so this is Student's t in two dimensions, with 6 degrees of freedom.
    near = _CLUTTER_SIGMA**2 / np.cbrt(np.linalg.det(covariance)) / (1 + square / 6) ** 4
    in_range = np.linalg.norm(moved, axis=-1) < _MIN_RANGE + _MAX_SPEED * gap
    anywhere = np.where(in_range, np.minimum(gap / _REENTRY_TIME, 1) ** 2, 0)
    score = np.log(np.maximum(near * np.exp(-gap / _MOTION_DECAY_TIME), anywhere) + 1e-12)
    later = (first["multiview"] > last["multiview"]) & (first["time"] > last["time"] - _MAX_OVERLAP)
    return np.where(later, score, -np.inf)


def _close_links(
    score: np.ndarray, unlike: np.ndarray, links: list[Pair]
) -> list[tuple[Pair, set[Pair]]]:
    """The links that are in doubt, each with the pairs that would change without it.

    A link is in doubt if the best assignment without it is nearly as good, or if the limb lengths
    are too `unlike` to confirm it.
    """
    best, close = set(solve_assignment(score)) if links else set(), []
    for link in links:
        without = score.copy()
        without[link] = -np.inf
        alternative = set(solve_assignment(without))
        margin = sum(score[pair] for pair in best) - sum(score[pair] for pair in alternative)
        if margin < _CLOSE_CALL:
            close.append((link, best ^ alternative))
        elif unlike[link]:
            close.append((link, set()))
    return close


def _close_non_links(score: np.ndarray, links: list[Pair]) -> list[tuple[Pair, set[Pair]]]:
    """The pairs of people who were left apart, although they may be one."""
    unlinked = score.copy()
    for i, j in links:
        unlinked[i] = unlinked[:, j] = -np.inf
    return [(pair, set()) for pair in solve_assignment(unlinked + _CLOSE_CALL)]


class TrackletLinker:
    """Tracklets, linked into people. Each person has the index of their first tracklet.

    `forwards` and `backwards` are HISTORY [the tracker's labels], from a pass in each direction.
    """

    def __init__(
        self,
        tracklets: Sequence[Tracklet],
        forwards: np.ndarray,
        backwards: np.ndarray,
        take: MatchInput,
    ) -> None:
        self.person = np.arange(len(tracklets))  # of each tracklet
        self.close_calls: list[CloseCall] = []
        self._first, self._last = np.zeros((2, len(tracklets)), _ENDPOINT)
        self._noise = take.median_noise
        self._lengths = np.zeros(len(tracklets), LENGTHS)
        self._successor = np.full(len(tracklets), -1)  # into which a camera followed the person
        for i, tracklet in enumerate(tracklets):
            label, part = tracklet.label, tracklet.part
            is_first, is_last = part.start == 0, part.stop == len(tracklet.track.rows)
            self._first[i] = _track_end(backwards[label], -1) if is_first else _cut_end(tracklet, 0)
            self._last[i] = _track_end(forwards[label], 1) if is_last else _cut_end(tracklet, -1)
            self._lengths[i] = measure_lengths(tracklet, take)[0]
            if i and _is_followed(tracklets[i - 1], tracklet, take.period):
                self._successor[i - 1] = i

    def people(self) -> np.ndarray:
        """The people's indices, in the order in which two views first agree on them."""
        own = np.flatnonzero(self.person == np.arange(len(self.person)))
        return own[np.argsort(self._first["multiview"][own], kind="stable")]

    def link(self, min_score: float) -> None:
        """Link those who appear to those who have left, where the score exceeds `min_score`."""
        first, last = self._first, self._last
        queue, earlier, start = self.people(), np.zeros(0, int), 0
        while start < len(queue):
            stop, until = start, first["multiview"][queue[start]] + _BATCH_SECONDS
            while stop < len(queue) and first["multiview"][queue[stop]] <= until:
                until, stop = min(until, last["multiview"][queue[stop]]), stop + 1
            stop = max(stop, start + 1)
            new, start = queue[start:stop], stop
            score = _score_motion(last[earlier, None], first[None, new])
            followed = self._successor[earlier, None] == new
            score[followed] = np.maximum(score[followed], _FOLLOWED_SCORE)
            likeness = score_lengths(self._lengths[earlier, None], self._lengths[new], self._noise)
            score += likeness
            links = solve_assignment(score - min_score)
            if min_score >= LIKELY:  # Below that, the user has said how many people there are.
                close = _close_links(score, likeness < np.where(followed, 0, _CLOSE_CALL), links)
                if min_score == LIKELY:
                    close += _close_non_links(score, links)
                self.close_calls += [self._describe(earlier, new, *call, links) for call in close]
            for i, j in links:
                self._merge(earlier[i], new[j])
            earlier = np.append(earlier, new[self.person[new] == new])
            earlier = earlier[np.argsort(last["time"][earlier], kind="stable")][-_MAX_CANDIDATES:]
        self.person = self.person[self.person]

    def _describe(
        self, earlier: np.ndarray, new: np.ndarray, pair: Pair, rivals: set[Pair], links: list[Pair]
    ) -> CloseCall:
        involved = {int(index) for i, j in {pair, *rivals} for index in (earlier[i], new[j])}
        times = self._last["multiview"][earlier[pair[0]]], self._first["multiview"][new[pair[1]]]
        return CloseCall(frozenset(involved), *times, linked=pair in links)

    def _merge(self, person: int, tracklet: int) -> None:
        pool_lengths(self._lengths[person], self._lengths[tracklet])
        self._last[person], self._successor[person] = (
            self._last[tracklet],
            self._successor[tracklet],
        )
        self.person[tracklet] = person
