"""The sizes of a person's segments, from the distances between their keypoints."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from calib.arrays import median
from mocap.body.landmarks import LANDMARKS, Joints
from mocap.body.model import SUFFIX, scaled_tree
from mocap.body.tree import Markers, Tree
from mocap.data import Shape
from mocap.geometry.vectors import length
from mocap.skeleton import ADULT_HEIGHT, FINGERS, SIDES
from mocap.world.scale import stature

_ALONG_X, _ALONG_Y, _ALONG_Z, _ALL_AXES = [0], [1], [2], [0, 1, 2]
_TRUNK = ("pelvis", "torso", "lumbar", "abdomen", "chest", "girdle_r", "girdle_l")
_ASYMMETRY_SIGMA = 0.006  # metres, of the difference between a left and a right bone
_FOOT_SIGMA = 0.01  # metres, of a foot's length among people of one height
_UPRIGHT_QUANTILE = 0.8  # of the trunk's length, which shortens as the spine bends
_PLAUSIBLE = (0.5, 2.0)  # a segment's scale over the whole body's; beyond these it is wrong


def _sided_measures() -> Iterator[tuple[str, str, tuple[str, ...], list[int]]]:
    """Two points, the segments that their distance scales, and along which axes."""
    yield "hip", "knee", ("femur",), _ALONG_Y
    yield "knee", "ankle", ("tibia",), _ALONG_Y
    yield "heel", "big_toe", ("talus", "calcn", "toes"), _ALONG_X
    yield "shoulder", "elbow", ("humerus",), _ALONG_Y
    yield "elbow", "wrist", ("ulna", "radius", "hand"), _ALL_AXES
    yield "hand_root", "middle_finger1", ("hand",), _ALONG_Y
    yield "forefinger1", "pinky_finger1", ("hand",), _ALONG_Z
    for finger in FINGERS:
        for number in (1, 2, 3):
            yield f"{finger}{number}", f"{finger}{number + 1}", (f"{finger}{number}",), _ALL_AXES


def standing_joints(generic: Tree, shape: Shape | None = None) -> Joints:
    """The landmarks in the zero pose, of the generic body or of one with this shape."""
    tree = generic
    if shape is not None:
        size = np.full(3, shape.height / ADULT_HEIGHT)
        tree = scaled_tree(generic, dict.fromkeys(generic.names, size) | shape.scales)
    landmarks = {name: each for name, each in LANDMARKS.items() if each.segment in generic.names}
    segments = np.array([generic.names.index(each.segment) for each in landmarks.values()])
    markers = Markers(segments, np.array([each.offset for each in landmarks.values()]))
    zero = np.zeros((1, len(generic.coordinates)))
    return Joints(tuple(landmarks), tree.forward(zero, markers).points)


def height_from_limbs(generic: Tree, joints: Joints) -> float | None:
    """The standing height in metres that the limbs' lengths imply; None if none is measured."""
    own, model = stature(joints.as_dict()), stature(standing_joints(generic).as_dict())
    return ADULT_HEIGHT * own / model if own and model else None


def measure_scales(
    generic: Tree, joints: Joints, height: float, noise: float
) -> dict[str, np.ndarray]:
    """Each segment's scales [3]. What the keypoints do not measure follows the `height`."""
    rest, size = standing_joints(generic), height / ADULT_HEIGHT
    scales = {name: np.full(3, size) for name in generic.names}

    def ratio(start: str, end: str) -> float:
        own = median(length(joints[start] - joints[end]), empty=np.nan)
        return float(own / length(rest[start] - rest[end])[0])

    def set_scale(segments: tuple[str, ...], axes: list[int], value: float) -> None:
        if _PLAUSIBLE[0] < value / size < _PLAUSIBLE[1]:
            for segment in segments:
                scales[segment][axes] = value

    # A difference between the sides is kept as far as it exceeds the noise. So is a foot's from
    # the usual length for this height, since a heel is often hidden and then placed far off.
    asymmetry, foot = (s**2 / (s**2 + 4 * noise**2) for s in (_ASYMMETRY_SIGMA, _FOOT_SIGMA))
    for start, end, segments, axes in _sided_measures():
        pair = np.array([ratio(f"{side}_{start}", f"{side}_{end}") for side in SIDES])
        pair = np.where(np.isnan(pair), pair[::-1], pair)
        if start == "heel":
            pair = size + foot * (pair - size)
        for side, value in zip(SIDES, pair.mean() + asymmetry * (pair - pair.mean()), strict=True):
            set_scale(tuple(segment + SUFFIX[side] for segment in segments), axes, value)
    trunk, generic_trunk = (length(j.middle("shoulder") - j.middle("hip")) for j in (joints, rest))
    if np.isfinite(trunk).any():
        set_scale(_TRUNK, _ALONG_Y, np.nanquantile(trunk, _UPRIGHT_QUANTILE) / generic_trunk[0])
    set_scale(_TRUNK[1:], _ALONG_Z, ratio("left_shoulder", "right_shoulder"))
    set_scale(("pelvis",), _ALONG_Z, ratio("left_hip", "right_hip"))
    return scales
