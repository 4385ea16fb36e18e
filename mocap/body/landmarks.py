"""Where keypoints and the pelvis's markers lie on the generic body, and how surely."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mocap.body.model import SUFFIX, Vector, finger_bone
from mocap.skeleton import FINGERS, SIDES, both_sides

DEFAULT_SLACK = 0.005


@dataclass(frozen=True)
class Landmark:
    """A named point of the body. Lengths are in metres."""

    segment: str
    offset: Vector = (0, 0, 0)
    # The standard deviation of its constant place, from person to person and tool to tool.
    spread: Vector = (0, 0, 0)
    # The standard deviation by which even an exact measurement misses a rigid segment.
    slack: float = DEFAULT_SLACK
    # The axes along which it stays in place, because a shift would look like a bend of the joint.
    pinned: tuple[int, ...] = ()


_SPINE_SLACK = 0.003
_FACE_SLACK = 0.015  # a neck also shifts the head, and that must not bend the trunk
_LOOSE = (0.05, 0.05, 0.02)  # for a point that detectors define differently
# The model's pelvis is level when the line from its posterior to its anterior spines falls by this
# angle, as is usual in standing. That is OpenSim's zero. Clinical angles count from a level line.
STANDING_TILT_DEGREES = 12.0
_SPINES_SLOPE = np.tan(np.radians(STANDING_TILT_DEGREES))
_MIDDLE = {
    "nose": Landmark("head", (0.115, 0.02, 0), (0.02, 0, 0), _FACE_SLACK),
    "head_top": Landmark("head", (0, 0.15, 0), _LOOSE, 0.015),
    "head": Landmark("head", (0, 0.08, 0), _LOOSE, 0.015),
    "neck": Landmark("chest", (0, 0.16, 0), _LOOSE, 0.02),
    "mid_hip": Landmark("pelvis", (-0.0563, -0.0785, 0), _LOOSE, 0.015),
    "sacrum": Landmark(
        "pelvis", (-0.175, 0.185 * _SPINES_SLOPE, 0), (0.04, 0, 0.005), _SPINE_SLACK
    ),
}
_RIGHT = {
    "hip": Landmark("femur", pinned=(0,)),
    "knee": Landmark("tibia", pinned=(0,)),
    "ankle": Landmark("talus"),
    "heel": Landmark("calcn", (-0.011, 0.021, 0), (0.02, 0, 0.01)),
    "big_toe": Landmark("calcn", (0.206, 0.021, -0.018), (0.02, 0, 0.015), 0.008),
    "small_toe": Landmark("calcn", (0.161, 0.021, 0.05), (0.03, 0.02, 0.02), 0.008),
    "metatarsal": Landmark("calcn", (0.17, 0.021, 0), (0.02, 0.005, 0.015)),
    "asis": Landmark("pelvis", (0.01, 0, 0.128), (0.03, 0, 0.03), _SPINE_SLACK),
    "psis": Landmark(
        "pelvis", (-0.165, 0.175 * _SPINES_SLOPE, 0.045), (0.04, 0, 0.02), _SPINE_SLACK
    ),
    "shoulder": Landmark("humerus", slack=0.008),
    "elbow": Landmark("ulna", slack=0.008),
    "wrist": Landmark("hand", slack=0.008),
    "hand_root": Landmark("hand", spread=(0.01, 0.01, 0.01)),
    # BlazePose's three points on the hand, which move with the fingers.
    "index": Landmark("hand", (0.01, -0.09, 0.025), (0, 0.03, 0), 0.02),
    "pinky": Landmark("hand", (0.01, -0.08, -0.025), (0, 0.03, 0), 0.02),
    "thumb": Landmark("hand", (0.02, -0.05, 0.03), (0.01, 0.03, 0.01), 0.025),
    "ear": Landmark("head", (0, 0.035, 0.075), (0, 0, 0.015), _FACE_SLACK),
    "eye": Landmark("head", (0.09, 0.055, 0.032), (0.02, 0.015, 0.01), _FACE_SLACK),
}
_SOLE = ("heel", "big_toe", "small_toe", "metatarsal")
_SPINES = ("left_asis", "right_asis", "left_psis", "right_psis", "sacrum")
# The points that define a zero, each with the slope of the plane in which alone it may move. The
# sole is parallel to the line from the heel to the big toe, and the spines give the pelvis's tilt.
_IN_PLANE = {
    **dict.fromkeys(both_sides("heel", "big_toe"), 0.0),
    **dict.fromkeys(_SPINES, -_SPINES_SLOPE),
}
# Points that shift together, with the standard deviation of that shift.
_GROUPS = (
    (_SPINES, (0, 0.03, 0)),
    (both_sides("shoulder"), (0, 0.015, 0)),
    (("nose", *both_sides("ear", "eye")), (0.05, 0.05, 0)),
    *((tuple(f"{side}_{part}" for part in _SOLE), (0, 0.03, 0)) for side in SIDES),
)
_PLANE_SPREAD = 1e-4
_LEAST_SPREAD = 0.003
_FINGER_SLACK = 0.0015


def _right_fingers() -> Iterator[tuple[str, Landmark]]:
    for finger in FINGERS:
        yield f"{finger}1", Landmark(f"{finger}1", slack=DEFAULT_SLACK / 2, pinned=(0, 1, 2))
        on_bone = Landmark("", slack=_FINGER_SLACK, pinned=(0, 1, 2))
        for number in (2, 3):
            yield f"{finger}{number}", replace(on_bone, segment=f"{finger}{number}")
        tip = tuple(finger_bone(finger, 3))
        yield f"{finger}4", replace(on_bone, segment=f"{finger}3", offset=tip)


def _on_side(landmark: Landmark, side: str) -> Landmark:
    x, y, z = landmark.offset
    suffix = "" if landmark.segment in ("pelvis", "head") else SUFFIX[side]
    offset = (x, y, z if side == "right" else -z)
    return replace(landmark, segment=landmark.segment + suffix, offset=offset)


LANDMARKS = _MIDDLE | {
    f"{side}_{part}": _on_side(landmark, side)
    for part, landmark in (*_RIGHT.items(), *_right_fingers())
    for side in SIDES
}


def anatomical(name: str) -> Landmark:
    """The landmark of a point that the map to joint centres has placed.

    The map's heel and big toe are the model's own, so they do not move along the foot.
    """
    landmark = LANDMARKS[name]
    return replace(landmark, pinned=(0,)) if name.endswith(("heel", "big_toe")) else landmark


def scaled_offset(name: str, scales: Mapping[str, np.ndarray]) -> np.ndarray:
    """[3] a landmark's place in its scaled segment. The slope of the pelvis's spines is kept."""
    landmark = LANDMARKS[name]
    return scales[landmark.segment][[0, 0, 2] if name in _SPINES else [0, 1, 2]] * landmark.offset


def offset_covariance(landmarks: Mapping[str, Landmark], bias: float) -> np.ndarray:
    """[3 M, 3 M] of the points' true places. `bias` is the detector's, in metres per axis."""
    blocks = np.zeros((len(landmarks), 3, len(landmarks), 3))
    for index, (name, landmark) in enumerate(landmarks.items()):
        root = np.diag(np.sqrt(np.square(landmark.spread) + _LEAST_SPREAD**2 + bias**2))
        if name in _IN_PLANE:
            root[1] = _IN_PLANE[name] * root[0, 0], _PLANE_SPREAD, 0
        root[landmark.pinned, landmark.pinned] = _PLANE_SPREAD
        blocks[index, :, index] = root @ root.T
    covariance = blocks.reshape(3 * len(landmarks), -1)
    for names, spread in _GROUPS:
        members = np.zeros((len(landmarks), 3, 3))
        for index, (name, landmark) in enumerate(landmarks.items()):
            if name in names:
                members[index] = np.diag(spread)
                members[index, landmark.pinned, landmark.pinned] = 0
        covariance += members.reshape(-1, 3) @ members.reshape(-1, 3).T
    return covariance


class Joints:
    """Points [T, M, 3] by name. One that is absent reads as NaN."""

    def __init__(self, names: Sequence[str], points: np.ndarray) -> None:
        self._points = dict(zip(names, points.swapaxes(0, 1), strict=True))
        self._unknown = np.full((len(points), 3), np.nan)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._points.get(name, self._unknown)

    def __len__(self) -> int:
        return len(self._unknown)

    def middle(self, part: str) -> np.ndarray:
        """[T, 3] between a part's left and right point."""
        return (self[f"left_{part}"] + self[f"right_{part}"]) / 2

    def across(self, part: str) -> np.ndarray:
        """[T, 3] from a part's left point to its right one."""
        return self[f"right_{part}"] - self[f"left_{part}"]

    def has(self, *names: str) -> np.ndarray:
        """bool [T]: the frames in which all of these points are known."""
        return np.all([np.isfinite(self[name][:, 0]) for name in names], axis=0)

    def as_dict(self) -> dict[str, np.ndarray]:
        return dict(self._points)
