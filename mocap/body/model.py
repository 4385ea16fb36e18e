"""The generic human body: its segments, joints and ranges, for an adult of 1.70 m.

The pelvis, the legs, the trunk and the arms have the dimensions, axes and coordinate names of
Rajagopal et al. (IEEE Trans. Biomed. Eng., 2016), so that our angles play on that OpenSim model.
The spine, the shoulder girdles, the neck and the fingers are added for animation.

In the zero pose every segment has the ground's axes. The person stands facing +X, with the arms
hanging and the palms forward.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from mocap.body.tree import GROUND, Axis, Curve, Segment, Tree
from mocap.geometry.vectors import unit
from mocap.skeleton import FINGERS

Vector = tuple[float, float, float]

PELVIS_ANGLES = ("pelvis_tilt", "pelvis_list", "pelvis_rotation")
PELVIS_POSITION = ("pelvis_tx", "pelvis_ty", "pelvis_tz")
LUMBAR_ANGLES = ("lumbar_extension", "lumbar_bending", "lumbar_rotation")
NECK_ANGLES = ("neck_extension", "neck_bending", "neck_rotation")
HIP_ANGLES = ("hip_flexion", "hip_adduction", "hip_rotation")
ARM_ANGLES = ("arm_flex", "arm_add", "arm_rot")
SUFFIX = {"left": "_l", "right": "_r"}
_X, _Y, _Z = (1, 0, 0), (0, 1, 0), (0, 0, 1)
_MIRROR = np.array([1, 1, -1])


@dataclass(frozen=True)
class _Motion:
    """One axis of a joint. `amount` is a multiple of the coordinate, or a table on _KNEE_ANGLES."""

    coordinate: str
    direction: Vector
    amount: float | tuple[float, ...] = 1.0
    is_rotation: bool = True


@dataclass(frozen=True)
class _Part:
    """A segment of the middle or the right side. Lengths are in metres."""

    name: str
    parent: str
    joint: Vector  # from the parent's origin
    motions: tuple[_Motion, ...] = ()
    reference: str | None = None  # if it is not the parent
    origin: Vector = (0, 0, 0)  # from the joint


def _ball(names: tuple[str, ...], shares: Vector = (1, 1, 1)) -> tuple[_Motion, ...]:
    """Rotations about Z, then X, then Y, each by a share of its coordinate."""
    return tuple(map(_Motion, names, (_Z, _X, _Y), shares))


# The knee of Walker et al. (J. Biomech., 1988) glides and turns inwards as it bends.
_KNEE_ANGLES = np.radians([0, 10, 20, 30, 40, 60, 80, 100, 120, 160])
_KNEE_UP, _KNEE_FORWARD = (-0.1243, 0.9898, -0.0702), (0.9922, 0.1240, -0.0088)
_KNEE_RISE = (0, 0.0005, 0.0008, 0.0011, 0.0013, 0.0014, 0.0014, 0.0014, 0.0016, 0.0022)
_KNEE_GLIDE = (0, 0.0010, 0.0019, 0.0027, 0.0035, 0.0048, 0.0058, 0.0064, 0.0068, 0.0072)
_KNEE_ADDUCTION = (0, 0.0127, 0.0227, 0.0296, 0.0332, 0.0309, 0.0189, 0.0044, -0.0017, 0.0035)
_KNEE_ROTATION = (0, 0.0595, 0.1094, 0.1506, 0.1839, 0.2300, 0.2540, 0.2624, 0.2617, 0.2552)
_KNEE = (
    _Motion("knee_angle", _KNEE_UP, _KNEE_RISE, is_rotation=False),
    _Motion("knee_angle", _KNEE_FORWARD, _KNEE_GLIDE, is_rotation=False),
    _Motion("knee_angle", (0, -0.0707, -0.9975)),
    _Motion("knee_angle", _KNEE_FORWARD, _KNEE_ADDUCTION),
    _Motion("knee_angle", _KNEE_UP, _KNEE_ROTATION),
)
# Turning comes first, so that list and tilt are anatomical at any heading (Baker, Gait &
# Posture, 2001).
_ROOT = (
    *(_Motion(n, a, is_rotation=False) for n, a in zip(PELVIS_POSITION, (_X, _Y, _Z), strict=True)),
    _Motion("pelvis_rotation", _Y),
    _Motion("pelvis_list", _X),
    _Motion("pelvis_tilt", _Z),
)
_LUMBAR_JOINT, _FOREARM = (-0.1007, 0.0815, 0), (-0.0155, -0.2489, 0.0397)
# `torso` is the trunk as one rigid part, which defines the lumbar angles and carries the mass.
# The three parts of the spine bend in an arc whose chord is that part.
_MIDDLE = (
    _Part("pelvis", "", (0, 0, 0), _ROOT),
    _Part("torso", "pelvis", _LUMBAR_JOINT, _ball(LUMBAR_ANGLES)),
    _Part("lumbar", "pelvis", _LUMBAR_JOINT, _ball(LUMBAR_ANGLES, (0.65, 0.65, 0.2))),
    _Part("abdomen", "lumbar", (0, 0.11, 0), _ball(LUMBAR_ANGLES, (1, 1, 0.6)), "pelvis"),
    _Part("chest", "abdomen", (0, 0.11, 0), _ball(LUMBAR_ANGLES, (1.25, 1.25, 1)), "pelvis"),
    _Part("neck", "chest", (-0.005, 0.2, 0), _ball(NECK_ANGLES, (0.5, 0.5, 0.4))),
    _Part("head", "neck", (0.02, 0.11, 0), _ball(NECK_ANGLES), "chest"),
)
_GIRDLE = (_Motion("girdle_protraction", _Y), _Motion("girdle_elevation", (-1, 0, 0)))
_SIDED = (
    _Part(
        "femur",
        "pelvis",
        (-0.0563, -0.0785, 0.0773),
        _ball(HIP_ANGLES),
    ),
    _Part("tibia", "femur", (-0.0081, -0.4080, -0.0028), _KNEE, origin=(0.0081, 0.0035, 0.0015)),
    _Part("talus", "tibia", (-0.01, -0.4, 0), (_Motion("ankle_angle", (-0.105, -0.174, 0.9791)),)),
    _Part(
        "calcn",
        "talus",
        (-0.0488, -0.0420, 0.0079),
        (_Motion("subtalar_angle", (0.7872, 0.6047, -0.1209)),),
    ),
    _Part("toes", "calcn", (0.1788, -0.002, 0.0011), (_Motion("mtp_angle", (0.581, 0, -0.8139)),)),
    _Part("girdle", "chest", (0.02, 0.1515, 0.02), _GIRDLE),
    _Part("humerus", "girdle", (-0.0168, 0, 0.15), _ball(ARM_ANGLES), "torso"),
    _Part(
        "ulna",
        "humerus",
        (0.0131, -0.2863, -0.0096),
        (_Motion("elbow_flex", (0.226, 0.0223, 0.9739)),),
    ),
    _Part("radius", "ulna", (0, 0, 0), (_Motion("pro_sup", (0.0155, 0.2489, -0.0397)),)),
    _Part("hand", "radius", _FOREARM, (_Motion("wrist_flex", _Z), _Motion("wrist_dev", _X))),
)
# Each finger's base in the hand, and the lengths of its three bones.
_FINGER_SIZES = {
    "thumb": ((0.01, -0.025, 0.025), (0.038, 0.03, 0.025)),
    "forefinger": ((0, -0.09, 0.028), (0.038, 0.023, 0.02)),
    "middle_finger": ((0, -0.09, 0.008), (0.043, 0.025, 0.02)),
    "ring_finger": ((0, -0.085, -0.012), (0.04, 0.025, 0.02)),
    "pinky_finger": ((0, -0.078, -0.03), (0.03, 0.018, 0.018)),
}
# The directions in which the thumb and the other fingers point, and in which they bend.
_THUMB_DIRECTIONS, _FINGER_DIRECTIONS = ((0.3, -0.75, 0.6), (0.5, 0, -0.85)), ((0, -1, 0), _X)

# Degrees, wide enough for an athlete, and for a knee or an elbow that is hyperextended.
_RANGES = {
    "lumbar_extension": (-90, 60),
    "lumbar_bending": (-60, 60),
    "lumbar_rotation": (-80, 80),
    "neck_extension": (-70, 80),
    "neck_bending": (-50, 50),
    "neck_rotation": (-90, 90),
    "hip_flexion": (-50, 150),
    "hip_adduction": (-125, 45),
    "hip_rotation": (-70, 60),
    "knee_angle": (-25, 160),
    "ankle_angle": (-70, 55),
    "subtalar_angle": (-35, 35),
    "mtp_angle": (-70, 30),
    "girdle_protraction": (-30, 35),
    "girdle_elevation": (-20, 45),
    "elbow_flex": (-10, 160),
    "pro_sup": (-20, 200),
    "wrist_flex": (-80, 90),
    "wrist_dev": (-40, 40),
    **{f"{finger}1_flex": (-35, 100) for finger in FINGERS},
    **{f"{finger}1_abd": (-30, 30) for finger in FINGERS},
    **{f"{finger}2_flex": (-5, 110) for finger in FINGERS},
    **{f"{finger}3_flex": (-10, 90) for finger in FINGERS},
    "thumb1_flex": (-40, 60),
    "thumb1_abd": (-50, 50),
    "thumb2_flex": (-20, 70),
    "thumb3_flex": (-30, 90),
}
_REST = {"pro_sup": 90.0}  # degrees: the palms face the thighs


def finger_bone(finger: str, number: int) -> np.ndarray:
    """[3] metres along a right finger's bone, numbered from 1 at the hand."""
    along, _ = _THUMB_DIRECTIONS if finger == "thumb" else _FINGER_DIRECTIONS
    return unit(np.array(along, float)) * _FINGER_SIZES[finger][1][number - 1]


def _finger_parts() -> Iterator[_Part]:
    for finger, (base, _) in _FINGER_SIZES.items():
        along, bend = _THUMB_DIRECTIONS if finger == "thumb" else _FINGER_DIRECTIONS
        hinge = tuple(np.cross(along, bend))
        spread = _Motion(f"{finger}1_abd", tuple(np.cross(along, hinge)))
        yield _Part(f"{finger}1", "hand", base, (_Motion(f"{finger}1_flex", hinge), spread))
        for number in (2, 3):
            name, joint = f"{finger}{number}", tuple(finger_bone(finger, number - 1))
            yield _Part(name, f"{finger}{number - 1}", joint, (_Motion(f"{name}_flex", hinge),))


def _on_side(part: _Part, suffix: str) -> _Part:
    """Name a part for one side, and mirror it for the left."""
    mirror = _MIRROR if suffix == SUFFIX["left"] else np.ones(3)
    motions = []
    for motion in part.motions:
        # A mirror reverses the sense of a rotation.
        sense = mirror[2] if motion.is_rotation else 1
        direction = tuple(sense * mirror * motion.direction)
        motions.append(replace(motion, coordinate=motion.coordinate + suffix, direction=direction))
    is_in_middle = any(part.parent == each.name for each in _MIDDLE)
    return replace(
        part,
        name=part.name + suffix,
        parent=part.parent if is_in_middle else part.parent + suffix,
        joint=tuple(mirror * part.joint),
        origin=tuple(mirror * part.origin),
        motions=tuple(motions),
    )


def without_side(name: str) -> str:
    """A segment's or a coordinate's name, less its `_l` or `_r`."""
    return name.removesuffix("_l").removesuffix("_r")


def generic_tree(fingers: bool = False) -> Tree:
    """The unscaled body, with or without the fingers' segments."""
    parts = [*_MIDDLE, *(_on_side(part, side) for side in ("_r", "_l") for part in _SIDED)]
    if fingers:
        parts += [_on_side(part, side) for side in ("_r", "_l") for part in _finger_parts()]
    used = (motion.coordinate for part in parts for motion in part.motions)
    coordinates = tuple(dict.fromkeys((*PELVIS_ANGLES, *PELVIS_POSITION, *used)))
    index = {part.name: i for i, part in enumerate(parts)} | {"": GROUND}
    segments = tuple(
        Segment(
            part.name,
            index[part.parent],
            index[part.reference or part.parent],
            _translation(part.joint),
            tuple(_axis(motion, coordinates) for motion in part.motions),
            _translation(part.origin),
        )
        for part in parts
    )
    kinds = [without_side(name) for name in coordinates]
    lower, upper = np.radians([_RANGES.get(kind, (-np.inf, np.inf)) for kind in kinds]).T
    rest = np.radians([_REST.get(kind, 0.0) for kind in kinds])
    return Tree(segments, coordinates, rest, lower, upper)


def scaled_tree(generic: Tree, scales: Mapping[str, np.ndarray]) -> Tree:
    """The tree with each segment stretched along its own axes by its scales [3]."""
    segments = []
    for segment in generic.segments:
        if segment.parent != GROUND:
            outer = scales[generic.names[segment.parent]]
            segment = replace(
                segment,
                before=_translation(segment.before[:3, 3] * outer),
                axes=tuple(_scaled_axis(axis, outer) for axis in segment.axes),
                after=_translation(segment.after[:3, 3] * scales[segment.name]),
            )
        segments.append(segment)
    return replace(generic, segments=tuple(segments))


def _scaled_axis(axis: Axis, scales: np.ndarray) -> Axis:
    if axis.is_rotation:
        return axis
    values = axis.amount.values * np.linalg.norm(axis.direction * scales)
    return replace(axis, amount=replace(axis.amount, values=values))


def _axis(motion: _Motion, coordinates: tuple[str, ...]) -> Axis:
    if isinstance(motion.amount, tuple):
        knots, values = _KNEE_ANGLES, np.array(motion.amount, float)
    else:
        knots, values = np.array([0.0, 1.0]), np.array([0.0, motion.amount])
    curve = Curve(coordinates.index(motion.coordinate), knots, values)
    return Axis(unit(np.array(motion.direction, float)), motion.is_rotation, curve)


def _translation(vector: Vector | np.ndarray) -> np.ndarray:
    transform = np.eye(4)
    transform[:3, 3] = vector
    return transform
