"""Which side of a track is its left, decided over the whole track by the Viterbi algorithm.

The tracker makes the views of a frame agree with each other. If most of them have left and right
swapped, they then agree on the wrong sides. The hidden state here is the swap that mends this. It
is judged by the detector's labels, by anatomy, and by continuity: no body turns round in a frame.
All scores are log likelihood ratios.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mocap.geometry.vectors import unit
from mocap.rows import blocks
from mocap.skeleton import both_sides
from mocap.stages.matching.inputs import MatchInput
from mocap.stages.matching.joint_set import HIPS, LEGS, PARTS, SWAP_ALL, UPPER
from mocap.stages.matching.likelihoods import IMPOSSIBLE
from mocap.stages.matching.tracklets import PosedTrack

# For each state and part: 1 if the part keeps its sides, and -1 if they are swapped.
_SIGNS = 1 - 2 * (np.arange(SWAP_ALL + 1)[:, None] >> np.arange(PARTS) & 1)

# A second of evidence counts this much, if a cue is clear or if all views agree on a part's sides.
_ANATOMY_RATE, _VOTE_RATE = 3.0, 2.0
_CLEAR_METRES = 0.08  # An anatomical cue is clear from this distance on.
_CROSSED_KNEES_WEIGHT = 0.5  # Knees do cross, so that cue must not outweigh views that all agree.
_CHANGE_COST = 2.0  # This is the prior cost of changing one part's state.
_MAX_PAIR_SCORE = 4.0  # The continuity of one pair of joints counts at most this much.
_SPEED_FACTOR = 4.0  # A pair of joints may change at this multiple of a joint's typical speed.
_MEMORY = 0.5  # An earlier pose says nothing after this many seconds.


def _anatomy(points: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """[N, 8] how well each state fits the anatomy of poses [N, J, 3]. A clear cue gives 1 or -1."""
    unknown = np.full((len(points), 3), np.nan, points.dtype)
    joint = dict(zip(names, points.swapaxes(0, 1), strict=True))

    def middle_and_left(part: str) -> tuple[np.ndarray, np.ndarray]:
        left, right = (joint.get(name, unknown) for name in both_sides(part))
        return (left + right) / 2, left - right

    def cue(offset: np.ndarray, direction: np.ndarray, signs: np.ndarray) -> np.ndarray:
        along = np.einsum("ni,ni->n", offset, unit(direction)) / _CLEAR_METRES
        return np.nan_to_num(np.clip(along, -1, 1))[:, None] * signs

    (neck, shoulders), (pelvis, hips) = middle_and_left("shoulder"), middle_and_left("hip")
    (knee, knees), (ankle, _) = middle_and_left("knee"), middle_and_left("ankle")
    ear, _ = middle_and_left("ear")
    face = joint.get("nose", unknown) - np.where(np.isnan(ear), neck, ear)
    spine = np.where(np.isnan(pelvis), ear - neck, neck - pelvis)
    upper, hip, legs = _SIGNS[:, UPPER], _SIGNS[:, HIPS], _SIGNS[:, LEGS]
    # The face points forwards, the knees bend forwards, and the trunk and the knees do not cross.
    return (
        cue(face, np.cross(shoulders, spine), upper)
        + cue(knee - ankle, np.cross(hips, pelvis - ankle), hip)
        + cue(shoulders, hips, upper * hip)
        + _CROSSED_KNEES_WEIGHT * cue(knees, hips, hip * legs)
    )


def _continuity(
    points: np.ndarray, variance: np.ndarray, times: np.ndarray, body: np.void
) -> np.ndarray:
    """[N, PARTS] the score that each part has the same sides as when it was last seen."""
    left = np.flatnonzero(body["side"] > 0)
    right = body["opposite"][left]
    across, variance = points[:, left] - points[:, right], variance[:, left] + variance[:, right]
    rows, pairs = np.arange(len(points))[:, None], np.arange(len(left))
    latest = np.maximum.accumulate(np.where(np.isfinite(variance), rows, 0))
    previous = np.concatenate([latest[:1], latest[:-1]])
    elapsed = times[:, None] - times[previous]
    spread = (
        variance + variance[previous, pairs] + (_SPEED_FACTOR * body["speed"][left] * elapsed) ** 2
    )
    # A swap negates the vector across a pair, so two Gaussians' log ratio is a dot product.
    scores = 2 * np.einsum("npi,npi->np", across, across[previous, pairs]) / spread
    scores = np.where((elapsed > 0) & (elapsed < _MEMORY), np.nan_to_num(scores), 0)
    return np.clip(scores, -_MAX_PAIR_SCORE, _MAX_PAIR_SCORE) @ np.eye(PARTS)[body["part"][left]]


def _viterbi(scores: np.ndarray, change_costs: np.ndarray) -> np.ndarray:
    """The best states [S], given their scores [S, 8] and the costs of changes [S, PARTS]."""
    changed = _SIGNS[:, None] != _SIGNS
    best, origins = scores[0], []
    for score, costs in zip(scores[1:], change_costs[1:], strict=True):
        options = best - changed @ costs
        origins.append(options.argmax(axis=1))
        best = score + options.max(axis=1)
    states = [int(best.argmax())]
    for origin in reversed(origins):
        states.append(int(origin[states[-1]]))
    return np.array(states[::-1], np.uint8)


def find_swaps(track: PosedTrack, take: MatchInput) -> np.ndarray:
    """Return uint8 [N]: the parts whose sides must be swapped in all views of each row."""
    scores, costs, starts = [], [], []
    margin = int(_MEMORY / take.period) + 1
    for block in blocks(len(track.rows)):
        wide = slice(max(block.start - margin, 0), block.stop)
        points, own = track.points[wide], slice(block.start - wide.start, None)
        continuity = _continuity(points, track.variance[wide], track.times[wide], take.body[0])[own]
        # One dissenting view shows that the detector is unsure, so the votes are squared.
        votes = track.votes[block] * np.abs(track.votes[block]) @ _SIGNS.T
        rates = _ANATOMY_RATE * _anatomy(points[own], take.joints.names) + _VOTE_RATE * votes
        # To save time, the state changes only where continuity does not speak against it.
        breaks = np.union1d(0, np.flatnonzero((continuity <= 0).any(axis=1)))
        scores.append(np.add.reduceat(rates * take.period / 2, breaks))
        costs.append(_CHANGE_COST + continuity[breaks])
        if block.start and (continuity[0] > 0).all():  # The block continues the last run.
            costs[-1][0] = -IMPOSSIBLE
        starts.append(block.start + breaks)
    states = _viterbi(np.concatenate(scores), np.concatenate(costs))
    return np.repeat(states, np.diff(np.concatenate(starts), append=len(track.rows)))
