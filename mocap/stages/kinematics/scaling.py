"""Model scaling from the distances between keypoints, and the keypoints' places on the model."""

from __future__ import annotations

import numpy as np

from calib.arrays import median
from mocap.geometry.vectors import length, unit
from mocap.kinematics.skeleton_model import midpoint
from mocap.skeleton import SIDES
from mocap.stages.kinematics.initial_pose import Joints
from mocap.stages.kinematics.keypoints import KEYPOINTS, by_name
from mocap.stages.kinematics.tree import GROUND, Markers, Tree
from mocap.world.scale import stature

# The body at whose origin a keypoint is, and how many joints nearer the pelvis it is fixed.
_JOINT_CENTRES = {
    "shoulder": ("humerus", 1),
    "elbow": ("ulna", 0),
    "wrist": ("hand", 2),
    "hip": ("femur", 1),
    "knee": ("tibia", 0),
    "ankle": ("talus", 1),
}
# On the right calcaneus, as multiples of the distance from its origin to the toes' joint. Chosen
# from the model's own foot markers, with the heel and the toes equally high.
_FOOT_POINTS = {
    "heel": (-0.06, 0.12, 0.0),
    "big_toe": (1.15, 0.12, -0.1),
    "small_toe": (0.9, 0.12, 0.28),
}
# Each limb segment's ends, its bodies, and the axis along which they are scaled.
_SEGMENTS = (
    ("hip", "knee", ("femur", "patella"), 1),
    ("knee", "ankle", ("tibia",), 1),
    ("heel", "big_toe", ("talus", "calcn", "toes"), 0),
    ("shoulder", "elbow", ("humerus",), 1),
    ("elbow", "wrist", ("ulna", "radius", "hand"), 1),
)
# The constants below are chosen. Lengths are in metres.
_ASYMMETRY_SIGMA = 0.006  # of the difference between a left and a right bone
_UPRIGHT_QUANTILE = 0.8  # of the trunk's length, which shortens as the spine bends
_FACTOR_RANGE = (0.5, 2.0)  # of a segment's scale over the whole body's; beyond it, it is wrong
# How far keypoints may lie from these places, along X, Y and Z: each on its own, and in groups.
_OFFSET_SIGMA = 0.003
_FOOT_SIGMAS = {
    "heel": (0.02, 0, 0.01),
    "big_toe": (0.02, 0, 0.015),
    "small_toe": (0.03, 0.02, 0.02),
}
_GROUP_SIGMAS = (
    (("left_shoulder", "right_shoulder"), (0, 0.015, 0)),
    *((tuple(f"{side}_{part}" for part in _FOOT_POINTS), (0, 0.03, 0)) for side in SIDES),
)
_BIAS_FRACTION = 0.25  # of the keypoints' noise, that is constant on the body; tuned on CMU `val`
# A foot is flat while its ankle is this near to a low quantile of its heights, and to the floor.
_FLAT_QUANTILE, _FLAT_MARGIN, _MAX_FLAT_ANKLE = 0.1, 0.02, 0.15
_FLAT_SIGMA, _MAX_FLAT_PITCH = np.radians([2.5, 15])  # a steeper foot is on tiptoe


def place_markers(tree: Tree) -> Markers:
    """KEYPOINTS on the model: at the joint centres, and on the feet."""
    frames, bodies, offsets = tree.forward(tree.default[None]), [], []
    rotations, origins = frames.rotations[0], frames.origins[0]
    for keypoint in KEYPOINTS:
        side, part = keypoint.split("_", 1)
        name, steps = _JOINT_CENTRES.get(part, ("toes", 1))
        body = centre = tree.index(f"{name}_{side[0]}")
        for _ in range(steps):
            body = max(tree.bodies[body].parent, GROUND + 1)
        offset = (origins[centre] - origins[body]) @ rotations[body]
        if part in _FOOT_POINTS:
            offset = length(offset) * np.multiply(_FOOT_POINTS[part], [1, 1, side == "right" or -1])
        bodies.append(body)
        offsets.append(offset)
    return Markers(np.array(bodies), np.array(offsets))


def level_feet(markers: Markers, joints: Joints, noise: float) -> Markers:
    """Move the heels' markers up or down, so that a foot on the floor has a level sole.

    This sets the ankle's zero, as a static trial does. Detectors put the heel higher than the toes,
    whereas a lab puts its markers equally high, so exact points are left as they are.
    """
    offsets = markers.offsets.copy()
    for side in SIDES:
        heel, toe = (KEYPOINTS.index(f"{side}_{part}") for part in ("heel", "big_toe"))
        foot = joints[KEYPOINTS[toe]] - joints[KEYPOINTS[heel]]
        ankle = np.where(length(foot) > 0, joints[f"{side}_ankle"][:, 1], np.nan)
        if not (ankle < _MAX_FLAT_ANKLE).any():
            continue
        is_flat = ankle < np.nanquantile(ankle, _FLAT_QUANTILE) + _FLAT_MARGIN
        pitch = np.median(np.arcsin(unit(foot[is_flat])[:, 1]))
        if abs(pitch) < _MAX_FLAT_PITCH:
            span = offsets[toe, 0] - offsets[heel, 0]
            trust = 2 * noise**2 / (2 * noise**2 + (_FLAT_SIGMA * span) ** 2)
            offsets[heel, 1] -= trust * span * np.tan(pitch)
    return Markers(markers.bodies, offsets)


def offset_covariance(noise: float) -> np.ndarray:
    """[3 M, 3 M] of the keypoints' true places about those of `place_markers`."""
    own = np.array([_FOOT_SIGMAS.get(name.split("_", 1)[1], (0, 0, 0)) for name in KEYPOINTS])
    covariance = np.diag(own.ravel() ** 2 + _OFFSET_SIGMA**2 + (_BIAS_FRACTION * noise) ** 2)
    for names, sigmas in _GROUP_SIGMAS:
        members = np.isin(KEYPOINTS, names)
        covariance += np.kron(np.outer(members, members), np.diag(np.square(sigmas)))
    return covariance


def rest_joints(tree: Tree) -> Joints:
    """The model's keypoints, each [1, 3], in its default pose."""
    return by_name(tree.forward(tree.default[None]).locate(place_markers(tree)))


def relative_size(tree: Tree, joints: Joints, height: float | None = None) -> float:
    """The person's height over the model's; 1 if it is neither given nor can be measured."""
    own, model = height or stature(joints), stature(rest_joints(tree))
    return own / model if own and model else 1.0


def scale_factors(tree: Tree, joints: Joints, size: float, noise: float) -> dict[str, np.ndarray]:
    """Each body's factors [3]. What the keypoints do not measure is scaled by `size`."""
    rest, factors = rest_joints(tree), {body.name: np.full(3, size) for body in tree.bodies}

    def ratio(start: str, end: str) -> float:
        own = median(length(joints[start] - joints[end]), empty=np.nan)
        return float(own / length(rest[start] - rest[end])[0])

    def set_factor(bodies: list[str], axis: int, value: float) -> None:
        for body in factors.keys() & bodies:
            is_plausible = _FACTOR_RANGE[0] < value / size < _FACTOR_RANGE[1]
            factors[body][axis] = value if is_plausible else size

    # A difference between the sides is kept as far as it exceeds the noise.
    asymmetry = _ASYMMETRY_SIGMA**2 / (_ASYMMETRY_SIGMA**2 + 4 * noise**2)
    for start, end, bodies, axis in _SEGMENTS:
        pair = np.array([ratio(f"{side}_{start}", f"{side}_{end}") for side in SIDES])
        pair = np.where(np.isnan(pair), pair[::-1], pair)
        for side, value in zip(SIDES, pair.mean() + asymmetry * (pair - pair.mean()), strict=True):
            set_factor([f"{body}_{side[0]}" for body in bodies], axis, value)
    trunk = [body for body in factors if not body.endswith(("_l", "_r"))]
    own, model = (length(midpoint(j, "shoulder") - midpoint(j, "hip")) for j in (joints, rest))
    if np.isfinite(own).any():
        set_factor(trunk, 1, np.nanquantile(own, _UPRIGHT_QUANTILE) / model[0])
    set_factor(trunk, 2, ratio("left_shoulder", "right_shoulder"))
    set_factor(["pelvis", "sacrum"], 2, ratio("left_hip", "right_hip"))
    return factors
