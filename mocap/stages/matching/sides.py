"""Which side of a track is its left, decided over the whole track by the Viterbi algorithm.

The tracker makes the views of a frame agree with each other. If most of them have left and right
swapped, they then agree on the wrong sides. The hidden state here is the swap that mends this. It
is judged by the detector's labels, by anatomy, and by continuity: no body turns round in a frame.
All scores are log likelihood ratios.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from mocap.geometry.vectors import length, unit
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
_PAIRING_RATE = 4.0  # The same holds for clear evidence on the pairing of two views.
_WRONG_PAIRING = -1.0  # Two views are clearly paired wrongly below this score.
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
    # A swap negates the vector across a pair. Its change follows Student's t.
    kept, swapped = (length(across - sign * across[previous, pairs]) ** 2 for sign in (1, -1))
    scores = 3 * np.log((3 * spread + swapped) / (3 * spread + kept))
    scores = np.where((elapsed > 0) & (elapsed < _MEMORY), np.nan_to_num(scores), 0)
    return np.clip(scores, -_MAX_PAIR_SCORE, _MAX_PAIR_SCORE) @ np.eye(PARTS)[body["part"][left]]


def _viterbi(scores: np.ndarray, change_costs: np.ndarray) -> np.ndarray:
    """The best states [S], given their scores [S, 8] and the costs of changes [S, PARTS]."""
    changed = _SIGNS[:, None] != _SIGNS
    best, origins = scores[0], np.zeros(scores.shape, np.uint8)
    for step in range(1, len(scores)):
        options = best - changed @ change_costs[step]
        origins[step] = options.argmax(axis=1)
        best = scores[step] + options.max(axis=1)
    states = np.full(len(scores), best.argmax(), np.uint8)
    for step in range(len(scores) - 1, 0, -1):
        states[step - 1] = origins[step, states[step]]
    return states


def _best_states(
    track: PosedTrack, take: MatchInput, rates: Callable[[slice], np.ndarray], valid: np.ndarray
) -> np.ndarray:
    """uint8 [N] each row's state. `rates` gives the states' scores a second [n, 8] in some rows.

    Continuity counts only for the parts that are `valid` [N, PARTS].
    """
    scores, costs, starts = [], [], []
    margin = int(_MEMORY / take.period) + 1
    for block in blocks(len(track.rows)):
        wide = slice(max(block.start - margin, 0), block.stop)
        poses = track.points[wide], track.variance[wide], track.times[wide]
        continuity = _continuity(*poses, take.body[0])[block.start - wide.start :] * valid[block]
        # To save time, the state changes only where some part's continuity is weak.
        weak = continuity.min(axis=1) < _CHANGE_COST
        breaks = np.union1d(0, np.flatnonzero(weak))
        # A score of s for one sign and -s for the other is a log ratio of 2 s.
        scores.append(np.add.reduceat(rates(block) * take.period / 2, breaks))
        costs.append(np.where(weak[breaks, None], _CHANGE_COST + continuity[breaks], -IMPOSSIBLE))
        starts.append(block.start + breaks)
    states = _viterbi(np.concatenate(scores), np.concatenate(costs))
    return np.repeat(states, np.diff(np.concatenate(starts), append=len(track.rows)))


def find_swaps(track: PosedTrack, take: MatchInput) -> np.ndarray:
    """Return uint8 [N]: the parts whose sides must be swapped in all views of each row."""

    def rates(rows: slice) -> np.ndarray:
        # One dissenting view shows that the detector is unsure, so the votes are squared.
        votes = track.votes[rows] * np.abs(track.votes[rows]) @ _SIGNS.T
        return _ANATOMY_RATE * _anatomy(track.points[rows], take.joints.names) + _VOTE_RATE * votes

    # Two wrongly paired views can lead a spinning body smoothly over to its other side.
    return _best_states(track, take, rates, track.pairing > _WRONG_PAIRING)


def find_pairing_swaps(track: PosedTrack, take: MatchInput) -> np.ndarray:
    """Return uint8 [N, V]: the swaps in one view that pair its sides rightly with another's.

    In one frame, two level cameras can hardly tell the right pairing from the wrong one, and the
    tracker keeps the one that it started with. Over seconds the difference adds up.
    """
    sees, swaps = track.numbers >= 0, np.zeros(track.numbers.shape, np.uint8)
    views = sees.sum(axis=1)
    view = sees[views == 2].sum(axis=0).argmax()
    evidence = np.where(sees[:, view, None], track.pairing, 0)
    evidence[views > 2] = 1  # Three views leave no doubt.
    if -_PAIRING_RATE * take.period * evidence[evidence < 0].sum() > _CHANGE_COST:
        valid = np.ones(evidence.shape, bool)
        states = _best_states(
            track, take, lambda rows: _PAIRING_RATE * evidence[rows] @ _SIGNS.T, valid
        )
        swaps[:, view] = np.where(views > 2, 0, states)
    return swaps
