"""MediaPipe's hand landmark network, run twice: on a guessed crop, then on the one it implies."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from mocap.geometry.vectors import length
from mocap.io.downloads import MEDIAPIPE_ASSETS, MEDIAPIPE_WHEEL, Bundle, Member, fetch
from mocap.skeleton import HAND_PARTS
from mocap.stages.detection.runtime import Network, Recipe

WEIGHTS = Bundle(
    "the hand model's weights",
    "hands",
    MEDIAPIPE_ASSETS,
    (
        Member(
            "hand_landmark_full.tflite",
            "mediapipe/modules/hand_landmark/hand_landmark_full.tflite",
            "11c272b891e1a99ab034208e23937a8008388cf11ed2a9d776ed3d01d0ba00e3",
        ),
    ),
    mirrors=(MEDIAPIPE_WHEEL,),
)
_OUTPUTS = ("Identity", "Identity_1", "Identity_2")  # landmarks, presence and handedness

# As in MediaPipe's own hand graph: the crop is made from the palm and the fingers' first bones.
_KNUCKLES = [
    HAND_PARTS.index(f"{name}1") for name in ("forefinger", "middle_finger", "ring_finger")
]
_CROP_POINTS = [j for j, part in enumerate(HAND_PARTS) if part[-1] not in "34" or part == "thumb3"]
# The crop is those points' box, scaled and shifted towards the fingers by these shares.
_CROP_SCALE, _CROP_SHIFT = 2.0, 0.1
_MIN_PRESENCE = 0.5

# Tuned on `desk`.
_MIN_FIRST_PRESENCE = 0.1  # A guessed crop may cut the hand, so it needs only this presence.
_AGREEMENT = 0.05  # A point that moves this many crop sides between two crops has half confidence.
_MAX_RECROPS = 2


@dataclass(frozen=True, eq=False)
class Crop:
    """A square in an image, in pixels."""

    centre: np.ndarray  # [2]
    up: np.ndarray  # [2] from the wrist towards the fingers, as long as the square's side


@dataclass(frozen=True, eq=False)
class Hand:
    """One hand in one image."""

    points: np.ndarray  # [21, 2] pixels
    confidence: np.ndarray  # [21] from 0 to 1
    left: float  # the probability that it is a left hand

    def crop(self) -> Crop:
        """The crop in which the network expects this hand."""
        up = self.points[_KNUCKLES].T @ [0.25, 0.5, 0.25] - self.points[0]
        up = up / max(float(length(up)), 1e-9)
        axes = np.array([[-up[1], up[0]], up])
        upright = self.points[_CROP_POINTS] @ axes.T
        low, high = upright.min(axis=0), upright.max(axis=0)
        centre = (low + high) / 2 + [0, _CROP_SHIFT * (high - low)[1]]
        return Crop(centre @ axes, up * _CROP_SCALE * (high - low).max())


class HandNetwork:
    """The network, downloaded and compiled. Any number of threads may call it."""

    def __init__(self) -> None:
        path = fetch(WEIGHTS) / WEIGHTS.members[0].name
        self._network = Network(Recipe(path, std=[255.0] * 3, outputs=_OUTPUTS))

    def __call__(self, image: np.ndarray, guess: Crop) -> Hand | None:
        """Find a hand in about this crop of an RGB image; None if there is none.

        The network has no confidence for single points. Their agreement between crops gives one.
        """
        hand = self._estimate(image, guess)
        for _ in range(_MAX_RECROPS):
            if hand.confidence[0] < _MIN_FIRST_PRESENCE:
                return None
            before, crop = hand, hand.crop()
            hand = self._estimate(image, crop)
            moved = length(hand.points - before.points) / (_AGREEMENT * length(crop.up) + 1e-9)
            if moved.mean() < 1:
                break
        if hand.confidence[0] < _MIN_PRESENCE:
            return None
        return Hand(hand.points, hand.confidence / (1 + moved**2), hand.left)

    def _estimate(self, image: np.ndarray, crop: Crop) -> Hand:
        side, (x, y) = self._network.size[0], crop.up
        axes = np.array([[-y, -x], [x, -y]]) / side
        affine = np.column_stack([axes, crop.centre - axes.sum(axis=1) * side / 2])
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        pixels = cv2.warpAffine(image, affine, (side, side), None, flags, cv2.BORDER_REPLICATE)
        landmarks, presence, handedness = self._network([pixels])[0]
        points = landmarks.reshape(-1, 3)[:, :2] @ axes.T + affine[:, 2]
        return Hand(points, np.full(len(points), presence.item()), 1 - handedness.item())
