"""Bodies of Anny (Brégier et al., 2025), bound to our own model at their anatomical joint centres.

The skin turns about those centres, and not about the heads of Anny's bones. A rendered person's
true angles and points are therefore exactly those of our model. All axes are the ground's.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from mocap.body.initial_pose import guess_poses
from mocap.body.landmarks import LANDMARKS, Joints, scaled_offset
from mocap.body.model import SUFFIX
from mocap.body.person import PersonModel, shared_generic_tree
from mocap.body.scaling import measure_scales, standing_joints
from mocap.body.solver import solve
from mocap.body.terms import Points
from mocap.body.tree import Tree
from mocap.data import Shape
from mocap.errors import MocapError
from mocap.geometry.vectors import shortest_arc, unit
from mocap.skeleton import ADULT_HEIGHT, LIMB_JOINTS, both_sides

FACE = ("nose", *both_sides("ear", "eye"))
_SOLE = ("heel", "big_toe", "small_toe")
_BOUND = (*LIMB_JOINTS, *both_sides(*_SOLE, "index", "pinky"))
_TO_GROUND = np.array([[0, -1, 0], [0, 0, 1], [-1, 0, 0]])  # from Anny's axes
# Our segment for each of Anny's bones, by a pattern for the start of its name.
_SEGMENTS = {
    "root|pelvis|spine0[45]": "pelvis",
    "spine03": "lumbar",
    "spine02": "abdomen",
    "spine01": "chest",
    "neck": "neck",
    "head|eye": "head",
    "upperleg": "femur_{}",
    "lowerleg": "tibia_{}",
    "foot": "calcn_{}",
    "toe": "toes_{}",
    "clavicle|shoulder": "girdle_{}",
    "upperarm": "humerus_{}",
    "lowerarm01": "ulna_{}",
    "lowerarm02": "radius_{}",
    "wrist|finger|metacarpal": "hand_{}",
}
# Anny's own bones start at these points. Its thighs and arms start 2 to 4 cm off ours.
_BONE_HEADS = {
    "ankle": "foot",
    "elbow": "lowerarm01",
    "wrist": "wrist",
    "index": "finger2-1",
    "pinky": "finger5-1",
}
# Each segment of a limb, with the joints at its two ends.
_LIMB_SEGMENTS = (
    ("femur", "hip", "knee"),
    ("tibia", "knee", "ankle"),
    ("humerus", "shoulder", "elbow"),
    ("ulna", "elbow", "wrist"),
    ("radius", "elbow", "wrist"),
)
# In usual standing the pelvis is level, the shoulders rest and the knees face forwards.
_AT_ZERO = ("pelvis_tilt", "girdle", "hip_rotation", "mtp")
_HALF_HIP_WIDTH = 0.051  # This share of the height lies between a hip joint and the midline.
_FOOT_LENGTH = 0.26  # The generic body's foot is this many metres long.
SOLE_POINT_HEIGHT = 0.023  # An adult's heel and toe points lie this many metres above the sole.
# These ranges give people from about ten years to old age, and from 1.3 to 2.0 m.
_PHENOTYPES = {
    "age": (0.45, 1.0),
    "height": (0.25, 0.55),
    "muscle": (0.1, 0.9),
    "weight": (0.15, 1.0),
    "proportions": (0.0, 1.0),
    "cupsize": (0.2, 0.8),
}


@dataclass(frozen=True, eq=False)
class Topology:
    """What all bodies share. N counts the vertices and B our model's segments."""

    faces: np.ndarray  # int32 [F, 3]
    weights: np.ndarray  # float32 [N, B] for skinning

    def share(self, *segments: str) -> np.ndarray:
        """[N] how much of each vertex moves with the segments whose names start so."""
        names = shared_generic_tree().names
        return self.weights[:, [name.startswith(segments) for name in names]].sum(axis=1)

    @cached_property
    def neighbour_mean(self) -> sparse.csr_array:
        """[N, N] which replaces each vertex's value by the mean of its neighbours'."""
        edges = (self.faces.ravel(), np.roll(self.faces, 1, axis=1).ravel())
        adjacent = sparse.csr_array((np.ones(self.faces.size), edges))
        adjacent = adjacent + adjacent.T
        return sparse.csr_array(adjacent / adjacent.sum(axis=1)[:, None])

    def normals(self, vertices: np.ndarray) -> np.ndarray:
        """[N, 3] unit vectors out of the surface."""
        a, b, c = vertices[self.faces.T]
        areas = np.cross(b - a, c - a).repeat(3, axis=0)
        sums = [np.bincount(self.faces.ravel(), axis, len(vertices)) for axis in areas.T]
        return np.nan_to_num(unit(np.column_stack(sums)))


@dataclass(frozen=True, eq=False)
class BareBody:
    """One person without clothes, standing on the floor in Anny's rest pose."""

    topology: Topology
    vertices: np.ndarray  # [N, 3]
    points: dict[str, np.ndarray]  # [3] each joint centre and landmark
    model: PersonModel  # its markers are the true points
    rotations: np.ndarray  # [B, 3, 3] each segment's axes in this pose
    origins: np.ndarray  # [B, 3]


class Population:
    """Draws bodies. The first use on a computer takes minutes, while Anny builds its cache."""

    def __init__(self) -> None:
        try:
            import anny
            from anny.keypoints import KeypointsRegressor
        except ImportError:
            raise MocapError(
                "Rendering needs the body model Anny: pip install anny==0.6.2"
            ) from None
        self._anny = anny.Anny(phenotypes="all", skinning_method="lbs")
        self._keypoints = KeypointsRegressor.coco(self._anny)
        names = shared_generic_tree().names
        segments = np.array([names.index(_segment(bone)) for bone in self._anny.bone_labels])
        columns = segments[self._anny.vertex_bone_indices.numpy()]
        weights = np.zeros((len(columns), len(names)), np.float32)
        rows = np.arange(len(columns))[:, None]
        np.add.at(weights, (rows, columns), self._anny.vertex_bone_weights.numpy())
        self.topology = Topology(self._anny.faces.numpy().astype(np.int32), weights)

    def draw(self, rng: np.random.Generator) -> BareBody:
        phenotype = {name: rng.uniform(*bounds) for name, bounds in _PHENOTYPES.items()}
        phenotype["gender"] = rng.beta(0.2, 0.2)
        phenotype |= zip(("african", "asian", "caucasian"), rng.dirichlet([0.5] * 3), strict=True)
        rest = self._anny(phenotype_kwargs=phenotype)
        surface = rest["rest_vertices"]
        floor = [0, float(surface[0, :, 2].min()), 0]
        vertices, heads, keypoints = (
            points[0].numpy() @ _TO_GROUND.T - floor
            for points in (surface, rest["rest_bone_heads"], self._keypoints({"vertices": surface}))
        )
        points = _joint_centres(
            dict(zip(self._keypoints.labels, keypoints, strict=True)),
            dict(zip(self._anny.bone_labels, heads, strict=True)),
            vertices[:, 1].max(),
        )
        return bind(self.topology, vertices, points)


shared_population = cache(Population)


def _segment(bone: str) -> str:
    segment = next(segment for start, segment in _SEGMENTS.items() if re.match(start, bone))
    return segment.format(bone[-1].lower())


def _joint_centres(
    keypoints: dict[str, np.ndarray], heads: dict[str, np.ndarray], height: float
) -> dict[str, np.ndarray]:
    """Take each point from Anny's keypoints or its bones, whichever lies where anatomy has it."""
    points = dict(keypoints)
    for side, outward in (("left", -1), ("right", 1)):
        letter = side[0].upper()
        points |= {
            f"{side}_{part}": heads[f"{bone}.{letter}"] for part, bone in _BONE_HEADS.items()
        }
        points[f"{side}_hip"] = np.append(
            keypoints[f"{side}_hip"][:2], outward * _HALF_HIP_WIDTH * height
        )
    return points


def bind(topology: Topology, vertices: np.ndarray, points: dict[str, np.ndarray]) -> BareBody:
    """Scale our model to a standing body, and pose it as that body stands."""
    generic, height = shared_generic_tree(), float(vertices[:, 1].max())
    zero, points = standing_joints(generic), dict(points)
    size = height / ADULT_HEIGHT
    foot_scale = np.ptp(vertices[topology.share("calcn", "toes") > 0.5, 0]) / _FOOT_LENGTH
    for side in SUFFIX:
        ankle = points[f"{side}_ankle"]
        for name in (f"{side}_{part}" for part in _SOLE):
            from_ankle = (zero[name] - zero[f"{side}_ankle"])[0]
            points[name] = ankle + from_ankle * [foot_scale, size, size]
    targets = np.array([[points[name] for name in _BOUND]])
    joints = Joints(_BOUND, targets)
    scales = measure_scales(generic, joints, height, noise=0.0)
    markers = {name: (LANDMARKS[name].segment, scaled_offset(name, scales)) for name in _BOUND}
    model = PersonModel(Shape(scales, markers, height), noise=0.0)
    tree = model.tree

    is_held = np.array([name.startswith(_AT_ZERO) for name in tree.coordinates])
    guess = np.where(is_held, 0, guess_poses(tree, joints, np.zeros(1)))
    term = Points.from_covariance(targets, np.tile(0.005**2 * np.eye(3), (1, len(_BOUND), 1, 1)))
    (pose,) = solve(tree, model.markers, [term], guess, np.flatnonzero(~is_held))
    neck, lumbar = tree.columns(("neck_extension", "lumbar_extension"))
    pose[neck] = -pose[lumbar]

    rotations, origins = _align_limbs(tree, pose, points)
    head = tree.names.index("head")
    for name in FACE:
        markers[name] = "head", (points[name] - origins[head]) @ rotations[head]
    for name in both_sides(*_SOLE):
        drop = points[name][1] - SOLE_POINT_HEIGHT * size
        markers[name] = markers[name][0], markers[name][1] - [0, drop, 0]
    model = PersonModel(Shape(scales, markers, height), noise=0.0)
    return BareBody(topology, vertices, points, model, rotations, origins)


def _align_limbs(
    tree: Tree, pose: np.ndarray, points: dict[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The segments' axes and origins in a pose, with the limbs moved exactly onto the points."""
    posed, zero = tree.forward(np.array([pose, 0 * pose])), 1
    rotations, origins = posed.rotations[0].copy(), posed.origins[0].copy()
    for side, suffix in SUFFIX.items():
        for segment, start, end in _LIMB_SEGMENTS:
            own = tree.names.index(segment + suffix)
            distal = tree.names.index(LANDMARKS[f"{side}_{end}"].segment)
            origins[own] = points[f"{side}_{start}"]
            bone = posed.origins[0, distal] - posed.origins[0, own]
            turn = shortest_arc(bone, points[f"{side}_{end}"] - origins[own])
            rotations[own] = turn @ rotations[own]
        origins[tree.names.index("hand" + suffix)] = points[f"{side}_wrist"]
        # The foot is flat on the floor and points forwards, as in the zero pose.
        foot = [tree.names.index(segment + suffix) for segment in ("talus", "calcn", "toes")]
        from_ankle = posed.origins[zero, foot] - posed.origins[zero, foot[0]]
        rotations[foot], origins[foot] = np.eye(3), points[f"{side}_ankle"] + from_ankle
    return rotations, origins
