"""The body's motion on a user's OpenSim model, whose joints, signs and sizes may differ.

Both get the same virtual markers: the joint centres, and points that show each segment's axes. The
model is then fitted to the body's, so every convention comes from the model itself.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mocap.body.model import PELVIS_POSITION, SUFFIX
from mocap.body.solver import solve
from mocap.body.terms import JointLimits, Points, PosePrior
from mocap.body.tree import Markers, Tree
from mocap.geometry.vectors import length

_LIMBS = ("femur", "tibia", "calcn", "humerus", "ulna")
_CENTRES = ("talus", "hand")  # segments of which only the origin is used
_LEVER = 0.2  # metres from a segment's origin to the markers that show its axes
_MARKER_SIGMA, _ANGLE_SIGMA = 0.002, 0.5  # metres; radians from the body's own angle
# Two segments whose origins' distance scales some others along an axis.
_SIDED_SIZES = (
    ("femur", "tibia", ("femur", "patella"), 1),
    ("tibia", "talus", ("tibia",), 1),
    ("calcn", "toes", ("talus", "calcn", "toes"), 0),
    ("humerus", "ulna", ("humerus",), 1),
    ("ulna", "hand", ("ulna", "radius", "hand"), 1),
)


def _zero_pose(tree: Tree) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each segment's origin [3] by name, and the rotations [B, 3, 3], with all angles at 0."""
    posed = tree.forward(np.zeros((1, len(tree.coordinates))))
    return dict(zip(tree.names, posed.origins[0], strict=True)), posed.rotations[0]


def scale_factors(model: Tree, body: Tree) -> dict[str, np.ndarray]:
    """The factors [3] that give each of the model's segments the body's size."""
    theirs, ours = _zero_pose(model)[0], _zero_pose(body)[0]

    def ratio(start: str, end: str) -> float:
        return float(length(ours[start] - ours[end]) / length(theirs[start] - theirs[end]))

    factors = {name: np.full(3, ratio("talus_r", "humerus_r")) for name in model.names}
    for start, end, segments, axis in _SIDED_SIZES:
        for suffix in SUFFIX.values():
            for name in factors.keys() & {segment + suffix for segment in segments}:
                factors[name][axis] = ratio(start + suffix, end + suffix)
    for name in factors:
        if not name.endswith(tuple(SUFFIX.values())):
            factors[name][1:] = ratio("femur_r", "humerus_r"), ratio("humerus_l", "humerus_r")
    factors["pelvis"][2] = ratio("femur_l", "femur_r")
    return factors


def _virtual_markers(tree: Tree, trunk: str) -> Markers:
    origins, rotations = _zero_pose(tree)
    centred = {"pelvis": "femur", trunk: "humerus"}
    anchors = {
        name: (origins[f"{pair}_l"] + origins[f"{pair}_r"]) / 2 for name, pair in centred.items()
    }
    anchors |= {name + end: origins[name + end] for name in _LIMBS for end in SUFFIX.values()}
    levers = _LEVER * np.vstack([np.eye(3), -np.eye(3)])
    places = [(name, anchor + lever) for name, anchor in anchors.items() for lever in levers]
    places += [(name + end, origins[name + end]) for name in _CENTRES for end in SUFFIX.values()]
    segments = np.array([tree.names.index(name) for name, _ in places])
    offsets = [
        (point - origins[name]) @ rotations[index]
        for index, (name, point) in zip(segments, places, strict=True)
    ]
    return Markers(segments, np.array(offsets))


@dataclass(frozen=True, eq=False)
class Transfer:
    model: Tree
    body: Tree
    model_markers: Markers
    body_markers: Markers
    signs: np.ndarray  # [body's Q, model's Q] 1 or -1 between coordinates of one name, else 0

    @classmethod
    def between(cls, model: Tree, body: Tree) -> Transfer:
        trunk = model.segments[model.names.index("humerus_r")].parent
        while model.names[trunk].endswith(SUFFIX["right"]):  # a scapula or a clavicle
            trunk = model.segments[trunk].parent
        markers = _virtual_markers(model, model.names[trunk]), _virtual_markers(body, "torso")
        theirs, ours = (
            tree.forward(np.zeros((1, len(tree.rest))), own, np.arange(len(tree.rest))).jacobian
            for tree, own in zip((model, body), markers, strict=True)
        )
        agreement = np.einsum("tmiq,tmip->qp", ours, theirs)
        same_name = np.equal.outer(body.coordinates, model.coordinates)
        return cls(model, body, *markers, np.where(agreement < 0, -1.0, 1.0) * same_name)

    @property
    def free(self) -> np.ndarray:
        """bool [model's Q]: the coordinates that the transfer sets."""
        moving = self.model.coordinates_moving(self.model_markers.segments)
        return moving & (self.model.lower < self.model.upper)

    def __call__(self, poses: np.ndarray) -> np.ndarray:
        """The model's poses for the body's."""
        model = self.model
        guess = np.where(self.signs.any(axis=0), poses @ self.signs, model.rest)
        guess = np.clip(guess, model.lower, model.upper)
        points = self.body.forward(poses, self.body_markers).points
        angles = np.delete(np.eye(len(model.rest)), model.columns(PELVIS_POSITION), axis=0)
        terms = (
            Points(points, np.broadcast_to(np.eye(3) / _MARKER_SIGMA, (*points.shape, 3))),
            PosePrior(guess, angles / _ANGLE_SIGMA),
            JointLimits(model.lower, model.upper),
        )
        solved = solve(model, self.model_markers, terms, guess, np.flatnonzero(self.free))
        return np.clip(solved, model.lower, model.upper)
