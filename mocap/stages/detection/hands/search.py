"""Top-down hand detection: crops from the body's wrists, and one wrist for each hand found."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mocap.geometry.vectors import length
from mocap.skeleton import ADULT_LENGTHS, HAND_PARTS, LONG_SEGMENTS, SIDES
from mocap.stages.detection.hands.landmarks import Crop, Hand

# Lengths are in metres on an adult, and become pixels by the size of the body in the image.
_HAND_LENGTH = 0.19
_MIN_HAND_PIXELS = 24  # A finger of a shorter hand is under two pixels wide.
_MIN_CONFIDENCE = 0.1  # A wrist with less confidence is taken to be hidden.
# A guessed crop has this side, and its centre this far beyond the wrist.
_CROP_SIDE, _CROP_OFFSET = 0.32, 0.08
_CROP_SIDES = (0.08, 0.7)  # A real hand's crop has a side in this range.
_MAX_WRIST_DISTANCE = 0.12  # The hand's own wrist point is at most this far from the body's.
# This is added to that distance for a hand that looks like the other side's.
_HANDEDNESS_COST = 0.08
_SAME_HAND = 0.1  # Two hands whose points are within this many crop sides on average are one.
_SEGMENTS = {
    **{
        (f"{side}_{a}", f"{side}_{b}"): ADULT_LENGTHS[name]
        for name, (a, b) in LONG_SEGMENTS.items()
        for side in SIDES
    },
    ("left_shoulder", "right_shoulder"): 2 * ADULT_LENGTHS["half_shoulders"],
}
_SCALE_QUANTILE = 0.8  # Most segments are foreshortened, so a high quantile gives the scale.


@dataclass(frozen=True, eq=False)
class _Wrist:
    person: int
    side: int  # the index in SIDES
    point: np.ndarray  # [2] pixels
    scale: float  # pixels a metre
    directions: list[np.ndarray]  # unit [2] in which the hand may point, the likeliest first

    def cost(self, hand: Hand) -> float:
        """In metres; infinite if the hand cannot be this wrist's."""
        distance = length(hand.points[0] - self.point) / self.scale
        fits = _CROP_SIDES[0] < length(hand.crop().up) / self.scale < _CROP_SIDES[1]
        if not (fits and distance < _MAX_WRIST_DISTANCE):
            return np.inf
        return float(distance + _HANDEDNESS_COST * self.mismatch(hand))

    def mismatch(self, hand: Hand) -> float:
        """The probability that the hand is of the other side."""
        return hand.left if self.side else 1 - hand.left


class HandSearch:
    """Finds the hands in one camera's consecutive frames."""

    def __init__(
        self, network: Callable[[np.ndarray, Crop], Hand | None], joint_names: Sequence[str]
    ) -> None:
        self._network, self._names = network, joint_names
        self._previous: list[Hand] = []

    def __call__(self, read_image: Callable[[], np.ndarray], bodies: np.ndarray) -> np.ndarray:
        """The keypoints [P, 42, 3] of the hands of one frame's bodies [P, J, 3]."""
        wrists = [wrist for p, body in enumerate(bodies) for wrist in self._wrists(p, body)]
        hands: list[Hand] = []
        for wrist in wrists:
            for guess in self._guesses(wrist):
                hand = self._network(read_image(), guess)
                if hand is None or any(_is_same(hand, other) for other in hands):
                    continue
                hands.append(hand)
                if np.isfinite(wrist.cost(hand)) and wrist.mismatch(hand) < 0.5:
                    break
        keypoints = np.tile(np.array([np.nan, np.nan, 0]), (len(bodies), 2, len(HAND_PARTS), 1))
        self._previous = []
        for wrist, hand in _assign(wrists, hands):
            inside = ((hand.points >= 0) & (hand.points < read_image().shape[1::-1])).all(axis=1)
            found = np.column_stack([hand.points, hand.confidence])
            keypoints[wrist.person, wrist.side, inside] = found[inside]
            self._previous.append(hand)
        return keypoints.reshape(len(bodies), 2 * len(HAND_PARTS), 3)

    def _wrists(self, person: int, body: np.ndarray) -> Iterator[_Wrist]:
        """The wrists that are seen, if the body is large enough in the image."""
        at = {n: p[:2] for n, p in zip(self._names, body, strict=True) if p[2] >= _MIN_CONFIDENCE}
        scales = [length(at[a] - at[b]) / m for (a, b), m in _SEGMENTS.items() if {a, b} <= set(at)]
        scale = float(np.quantile(scales, _SCALE_QUANTILE)) if scales else 0.0
        for index, side in enumerate(SIDES):
            if (
                wrist := at.get(f"{side}_wrist")
            ) is None or scale * _HAND_LENGTH < _MIN_HAND_PIXELS:
                continue
            knuckles = [at[n] - wrist for n in (f"{side}_index", f"{side}_pinky") if n in at]
            arm = at.get(f"{side}_elbow", at.get(f"{side}_shoulder", wrist))
            vectors = [sum(knuckles, np.zeros(2)), wrist - arm]
            yield _Wrist(person, index, wrist, scale, [v / length(v) for v in vectors if v.any()])

    def _guesses(self, wrist: _Wrist) -> Iterator[Crop]:
        """The crop of the wrist's hand in the frame before, then crops from the body alone."""
        if self._previous and np.isfinite(wrist.cost(last := min(self._previous, key=wrist.cost))):
            yield last.crop()
        for direction in wrist.directions:
            along = direction * wrist.scale
            yield Crop(wrist.point + _CROP_OFFSET * along, _CROP_SIDE * along)


def _is_same(a: Hand, b: Hand) -> bool:
    return bool(length(a.points - b.points).mean() < _SAME_HAND * length(a.crop().up))


def _assign(wrists: list[_Wrist], hands: list[Hand]) -> Iterator[tuple[_Wrist, Hand]]:
    """Greedy one-to-one assignment, the cheapest pair first."""
    costs = np.array([[wrist.cost(hand) for hand in hands] for wrist in wrists])
    while np.isfinite(costs).any():
        w, h = np.unravel_index(costs.argmin(), costs.shape)
        costs[w], costs[:, h] = np.inf, np.inf
        yield wrists[w], hands[h]
