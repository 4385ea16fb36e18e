"""Joint centres from the positions of anatomical landmarks. docs/markers.md gives the methods.

The hip is the regression of Harrington et al. (J. Biomech., 2007) or of Hara et al. (Sci. Rep.,
2016), the hinges are the chord construction of Davis et al. (Hum. Mov. Sci., 1991),
and the shoulder is the offset of Rab et al. (Gait & Posture, 2002). Lengths are in the file's unit.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.arrays import median
from mocap.geometry.vectors import dot, length, orthonormal_frame, rotate, rotate_inverse, unit
from mocap.skeleton import ADULT_LENGTHS, LONG_SEGMENTS, SIDES

Columns = Mapping[tuple[str | None, str], int]  # (side, landmark) -> its index among the points

JOINTS = ("hip", "knee", "ankle", "shoulder", "elbow", "wrist")
_FOOT_POINTS = ("heel", "metatarsal", "big_toe", "small_toe")
_LEFTWARD = {"left": 1.0, "right": -1.0}

# The hip's offset from the mid-ASIS: outward, up and forward. Harrington's columns multiply the
# pelvis's width, its depth and one metre; Hara's multiply the leg's length and one metre.
_HARRINGTON = np.array([[0.33, 0, 0.0073], [-0.30, 0, -0.0109], [0, -0.24, -0.0099]])
_HARA = np.array([[0.086, 0.008], [-0.078, -0.009], [-0.063, 0.011]])
_TROCHANTER_SHARE = 0.25  # The hip lies this far along the line to the other trochanter.
_SHOULDER_DROP = 0.17  # The shoulder lies below the acromion by this share of the shoulders' width.
# A lateral marker's distance from the centre, in shank lengths: half of a 10 cm knee and of a 7 cm
# ankle, plus 7 mm for the marker, on a shank of 41 cm.
_CHORD_OFFSETS = {"knee": 0.14, "ankle": 0.10}
_ELBOW_OFFSET = 0.15  # This is the same for an elbow 6.5 cm wide, in forearm lengths.
# A wand that points further from lateral than the hip rotates, or the tibia twists, is not lateral.
_MAX_WAND_ANGLES = {"knee": np.radians(30), "ankle": np.radians(45)}
_ADULT_PELVIS, _ADULT_SOLE = 0.24, 0.22  # Metres between the ASIS, and from heel to toe marker.
_MAX_PELVIS_PER_LEG = 0.30  # Markers that are wider apart are on a belt or a frame, not on bone.
_MIN_TOE_TIP_PER_SHANK = 0.56  # A toe marker that is nearer the heel is on a metatarsal head.
_TOE_PER_SOLE = 0.2  # The toe's length, over the distance from the heel to the metatarsal head.
_RESTING_PERCENTILE = 10  # A forefoot is at its lowest in at least this share of the frames.

# A bone's length, and the hips' or shoulders' width, over what the body's size leads one to expect.
_PLAUSIBLE_BONE, _PLAUSIBLE_WIDTH = (0.6, 1.5), (0.45, 1.6)
_THIGH_PER_SHANK = (0.72, 1.45)
# Hip centres are no wider apart than this, per mean of thigh and shank, and per pelvic width.
_MAX_HIPS_PER_BONE, _MAX_HIPS_PER_PELVIS = 0.72, 1.1
_MIN_CENTRE_COVERAGE = 0.5  # A centre that is known more rarely than this yields to a skin marker.

_HELD, _MARKER = "the file's own centres", "a skin marker, which is not the centre"
_CHORD = "the chord method, with a typical width"
_PARENTS = {end: (bone, start) for bone, (start, end) in LONG_SEGMENTS.items() if bone != "trunk"}


@dataclass(frozen=True)
class Method:
    """One way to find a joint."""

    title: str
    find: Callable[[Landmarks, str, str], np.ndarray]  # (landmarks, side, part) -> [T, 3]
    offset: np.ndarray | None = None  # [3] in the joint's axes, to agree with a better method


class Landmarks:
    """Some frames of one person's markers. The body's sizes are medians over `sample`'s frames."""

    def __init__(self, block: np.ndarray, columns: Columns, sample: Landmarks | None = None):
        self._points = np.where((block == 0).all(axis=-1, keepdims=True), np.nan, block)
        self._unseen = np.full((len(block), 3), np.nan, block.dtype)
        self._columns, self.sample = columns, sample or self
        self.joints: dict[str, np.ndarray] = {}  # [T, 3] by name, as far as they are found

    def marker(self, side: str | None, landmark: str) -> np.ndarray:
        """[T, 3]; NaN where the landmark is not seen."""
        index = self._columns.get((side, landmark))
        return self._unseen if index is None else self._points[:, index]

    def pair(self, landmark: str) -> np.ndarray:
        """[2, T, 3] the left and the right marker."""
        return np.array([self.marker(side, landmark) for side in SIDES])

    def joint(self, side: str, part: str) -> np.ndarray:
        return self.joints.get(f"{side}_{part}", self._unseen)

    def near(self, part: str) -> np.ndarray:
        """[2, T, 3] the points that are nearest to a pair of joints without any estimate."""
        for landmark in (f"lateral_{part}", f"{part}_centre"):
            if np.isfinite(points := self.pair(landmark)).any():
                break
        return points

    @cached_property
    def back_of_pelvis(self) -> np.ndarray:
        has_psis = _distance(*self.sample.pair("psis")) > 0
        return self.pair("psis").mean(axis=0) if has_psis else self.marker(None, "sacrum")

    @cached_property
    def pelvis_axes(self) -> np.ndarray:
        """[T, 3, 3] left, up and forward."""
        left, right = self.pair("asis")
        up = np.cross((left + right) / 2 - self.back_of_pelvis, left - right)
        return orthonormal_frame(left - right, up)

    @cached_property
    def shank(self) -> float:
        return _distance(self.near("knee"), self.near("ankle"))

    @cached_property
    def pelvic_width(self) -> float:
        return _distance(*self.pair("asis"))

    @cached_property
    def size(self) -> float:
        """The body's size over an adult's in metres. One mislabelled marker does not change it."""
        ratios = [
            self.shank / ADULT_LENGTHS["shank"],
            self.pelvic_width / _ADULT_PELVIS,
            _distance(self.pair("heel"), self.pair("toe")) / _ADULT_SOLE,
            _distance(*self.pair("acromion")) / (2 * ADULT_LENGTHS["half_shoulders"]),
            _distance(self.near("elbow"), self.near("wrist")) / ADULT_LENGTHS["forearm"],
        ]
        return float(median(np.array(ratios), empty=np.nan))


def starts_thighs(sample: Landmarks, landmark: str) -> bool:
    """Whether a pair of points is at the top of the thighs, as far as the other markers tell."""
    thigh = _distance(sample.pair(landmark), sample.near("knee"))
    return not _is_outside(thigh / sample.shank, _THIGH_PER_SHANK)


def are_hip_centres(sample: Landmarks, landmark: str) -> bool:
    """Whether a pair of points lies inside the pelvis, as far as the other markers tell."""
    width = _distance(*sample.pair(landmark))
    bone = (_distance(sample.pair(landmark), sample.near("knee")) + sample.shank) / 2
    limit = np.fmin(_MAX_HIPS_PER_BONE * bone, _MAX_HIPS_PER_PELVIS * sample.pelvic_width)
    return starts_thighs(sample, landmark) and not width > limit


def choose_methods(sample: Landmarks) -> tuple[dict[str, list[Method]], list[str]]:
    """Return each joint's methods, best first, and the joints of which no estimate is plausible.

    A later method fills the gaps of the earlier ones.
    """
    plan: dict[str, list[Method]] = {}
    implausible = []
    for part in (*JOINTS, *_FOOT_POINTS):
        for side in SIDES:
            name = f"{side}_{part}"
            found = [m for m in _METHODS[part] if _coverage(m.find(sample, side, part))]
            methods = [m for m in found if _is_plausible(sample, m, side, part)]
            if methods:
                plan[name] = _chain(sample, methods, side, part)
                sample.joints[name] = _apply(sample, plan[name], side, part)
            elif found:
                implausible.append(name)
    return plan, implausible


def estimate_joints(landmarks: Landmarks, plan: dict[str, list[Method]]) -> dict[str, np.ndarray]:
    """The joints [T, 3] by name, by the plan of `choose_methods`."""
    for name, methods in plan.items():
        side, _, part = name.partition("_")
        landmarks.joints[name] = _apply(landmarks, methods, side, part)
    return landmarks.joints


def _is_plausible(sample: Landmarks, method: Method, side: str, part: str) -> bool:
    points = method.find(sample, side, part)
    if part in _PARENTS:
        bone, parent = _PARENTS[part]
        ratio = _distance(points, sample.joint(side, parent)) / ADULT_LENGTHS[bone]
        return not _is_outside(ratio / sample.size, _PLAUSIBLE_BONE)
    if part in JOINTS:
        width = _distance(*(method.find(sample, each, part) for each in SIDES))
        ratio = width / (2 * ADULT_LENGTHS[f"half_{part}s"])
        return not _is_outside(ratio / sample.size, _PLAUSIBLE_WIDTH)
    return True


def _chain(sample: Landmarks, methods: list[Method], side: str, part: str) -> list[Method]:
    """Shift each method onto the better ones, so that the joint does not jump between them."""
    centres = [method for method in methods if method.title != _MARKER]
    if part in _FOOT_POINTS or not centres:
        return methods[:1]
    chain = centres[:1]
    for method in centres[1:]:
        axes, offset = _joint_axes(sample, side, part), None
        if axes is not None:
            misfit = _apply(sample, chain, side, part) - method.find(sample, side, part)
            offset = np.array([median(axis, empty=0.0) for axis in rotate_inverse(axes, misfit).T])
        chain.append(Method(method.title, method.find, offset))
    known = _coverage(_apply(sample, chain, side, part))
    is_rare = known < _MIN_CENTRE_COVERAGE * _coverage(methods[-1].find(sample, side, part))
    return methods[-1:] if is_rare else chain


def _apply(landmarks: Landmarks, methods: list[Method], side: str, part: str) -> np.ndarray:
    points = methods[0].find(landmarks, side, part)
    for method in methods[1:]:
        if not np.isnan(points).any():
            break
        others = method.find(landmarks, side, part)
        if method.offset is not None and (axes := _joint_axes(landmarks, side, part)) is not None:
            others = others + rotate(axes, method.offset)
        points = np.where(np.isnan(points), others, points)
    return points


def _joint_axes(landmarks: Landmarks, side: str, part: str) -> np.ndarray | None:
    """[T, 3, 3] axes in which a leg joint's estimates differ by a constant; None for an arm's."""
    if part == "hip":
        return landmarks.pelvis_axes
    if part not in _CHORD_OFFSETS:
        return None
    along = landmarks.joint(side, _PARENTS[part][1]) - landmarks.marker(side, f"lateral_{part}")
    return orthonormal_frame(along, _axis_above(landmarks, side, part))


def _axis_above(landmarks: Landmarks, side: str, part: str) -> np.ndarray:
    """[T, 3] the outward axis of the joint above the knee or the ankle."""
    if part == "knee":
        return _LEFTWARD[side] * (landmarks.joint("left", "hip") - landmarks.joint("right", "hip"))
    return landmarks.marker(side, "lateral_knee") - landmarks.joint(side, "knee")


def _point(landmark: str) -> Callable[[Landmarks, str, str], np.ndarray]:
    """The method that takes one landmark as it is. `{}` stands for the joint."""
    return lambda landmarks, side, part: landmarks.marker(side, landmark.format(part))


def _midpoint(landmarks: Landmarks, side: str, part: str) -> np.ndarray:
    lateral, medial = (landmarks.marker(side, f"{end}_{part}") for end in ("lateral", "medial"))
    return (lateral + medial) / 2


def _leg_length(sample: Landmarks) -> float:
    return _distance(sample.pair("asis"), sample.near("knee")) + sample.shank


def _in_pelvis(
    landmarks: Landmarks, side: str, regression: np.ndarray, *sizes: float
) -> np.ndarray:
    metre = 10 ** np.round(np.log10(landmarks.sample.pelvic_width / _ADULT_PELVIS))
    offset = regression @ [*sizes, metre] * [_LEFTWARD[side], 1, 1]
    return landmarks.pair("asis").mean(axis=0) + rotate(landmarks.pelvis_axes, offset)


def _harrington(landmarks: Landmarks, side: str, part: str) -> np.ndarray:
    sample = landmarks.sample
    width = sample.pelvic_width
    if width > _MAX_PELVIS_PER_LEG * _leg_length(sample):
        width = np.nan
    depth = _distance(sample.pair("asis").mean(axis=0), sample.back_of_pelvis)
    return _in_pelvis(landmarks, side, _HARRINGTON, width, depth)


def _hara(landmarks: Landmarks, side: str, part: str) -> np.ndarray:
    return _in_pelvis(landmarks, side, _HARA, _leg_length(landmarks.sample))


def _between_trochanters(landmarks: Landmarks, side: str, part: str) -> np.ndarray:
    left, right = landmarks.pair("trochanter")
    inward = _LEFTWARD[side] * (right - left)
    return landmarks.marker(side, "trochanter") + _TROCHANTER_SHARE * inward


def _below_acromion(landmarks: Landmarks, side: str, part: str) -> np.ndarray:
    hips = (landmarks.joint("left", "hip") + landmarks.joint("right", "hip")) / 2
    down = unit(hips - landmarks.pair("acromion").mean(axis=0))
    drop = _SHOULDER_DROP * _distance(*landmarks.sample.pair("acromion"))
    return landmarks.marker(side, "acromion") + drop * down


def _chord(landmarks: Landmarks, side: str, part: str, angle: np.ndarray | float = 0) -> np.ndarray:
    """The point inward of the lateral marker at which the bone meets the joint's axis squarely.

    The axis is that of the joint above, turned about the bone by `angle` [T] radians.
    """
    marker = landmarks.marker(side, f"lateral_{part}")
    bone = landmarks.joint(side, _PARENTS[part][1]) - marker
    radius = _CHORD_OFFSETS[part] * landmarks.sample.shank
    sine = np.minimum(radius / length(bone), 1)
    cosine = np.sqrt(1 - sine**2)
    local = np.stack([sine, -cosine * np.cos(angle), -cosine * np.sin(angle)], axis=-1)
    axes = orthonormal_frame(bone, _axis_above(landmarks, side, part))
    return marker + radius * rotate(axes, local)


def _chord_by_wand(landmarks: Landmarks, side: str, part: str) -> np.ndarray:
    """The chord in the plane of the wand. A wand that is not lateral shows only how that turns."""
    angles = _wand_angles(landmarks.sample, side, part)
    known = angles[np.isfinite(angles)]
    placement = np.angle(np.exp(1j * known).sum())
    correction = placement if abs(placement) > _MAX_WAND_ANGLES[part] else 0.0
    return _chord(landmarks, side, part, _wand_angles(landmarks, side, part) - correction)


def _wand_angles(landmarks: Landmarks, side: str, part: str) -> np.ndarray:
    """[T] radians about the bone, from the axis of the joint above to the wand."""
    marker = landmarks.marker(side, f"lateral_{part}")
    bone = landmarks.joint(side, _PARENTS[part][1]) - marker
    axes = orthonormal_frame(bone, _axis_above(landmarks, side, part))
    wand = rotate_inverse(axes, landmarks.marker(side, f"{part}_wand") - marker)
    return np.arctan2(wand[:, 2], wand[:, 1])


def _elbow_chord(landmarks: Landmarks, side: str, part: str) -> np.ndarray:
    """The point inward of the lateral marker at which both bones meet the elbow's axis squarely."""
    marker = landmarks.marker(side, "lateral_elbow")
    upper, lower = (
        landmarks.joint(side, "shoulder") - marker,
        _rough_wrist(landmarks, side) - marker,
    )
    radius = _ELBOW_OFFSET * _distance(*(landmarks.sample.near(p) for p in ("elbow", "wrist")))
    normal = _LEFTWARD[side] * np.cross(lower, upper)
    # The offset's part in the plane of the three points has the dot product radius^2 with each.
    area = np.maximum(dot(normal, normal), 1e-30)[:, None]
    in_plane = _LEFTWARD[side] * radius**2 * np.cross(upper - lower, normal) / area
    in_plane *= np.minimum(1, radius / length(in_plane))[:, None]
    depth = np.sqrt(np.maximum(radius**2 - dot(in_plane, in_plane), 0))
    return marker + in_plane + depth[:, None] * unit(normal)


def _rough_wrist(landmarks: Landmarks, side: str) -> np.ndarray:
    """The wrist before its own turn, which comes after the elbow's."""
    sample = landmarks.sample
    seen = (m for m in _METHODS["wrist"] if _coverage(m.find(sample, side, "wrist")))
    return next(seen, _LATERAL).find(landmarks, side, "wrist")


def _toe_marker(landmarks: Landmarks, side: str, part: str) -> np.ndarray:
    """The marker called "toe", if its distance from the heel makes it this `part`."""
    sample = landmarks.sample
    sole = _distance(sample.pair("heel"), sample.pair("toe"))
    kind = "metatarsal" if sole < _MIN_TOE_TIP_PER_SHANK * sample.shank else "big_toe"
    return landmarks.marker(side, "toe") if kind == part else landmarks.marker(side, "")


def _beyond_metatarsal(landmarks: Landmarks, side: str, part: str) -> np.ndarray:
    """The toe continues the sole's line, but bends where that would take it into the ground."""
    sample = landmarks.sample
    shank = np.nansum(unit(sample.joint(side, "knee") - sample.joint(side, "ankle")), axis=0)
    up = np.where(np.arange(3) == np.argmax(np.abs(shank)), np.sign(shank), 0)
    heights = sample.joint(side, "metatarsal") @ up
    if not np.isfinite(heights).any() or not up.any():
        return landmarks.marker(side, "")
    ball = landmarks.joint(side, "metatarsal")
    toe = _TOE_PER_SOLE * (ball - landmarks.joint(side, "heel"))
    clearance = np.maximum(ball @ up - np.nanpercentile(heights, _RESTING_PERCENTILE), 0)
    rise = np.maximum(toe @ up, -clearance)
    reach = np.sqrt(np.maximum(dot(toe, toe) - rise**2, 0))
    level = unit(toe - (toe @ up)[:, None] * up)
    return ball + rise[:, None] * up + reach[:, None] * level


_OWN_CENTRE = Method(_HELD, _point("{}_centre"))
_MIDPOINT = Method("midway between two markers", _midpoint)
_LATERAL = Method(_MARKER, _point("lateral_{}"))
_AS_MARKED = Method(_MARKER, _point("{}"))
_LEG_HINGE = (_OWN_CENTRE, _MIDPOINT, Method(_CHORD, _chord_by_wand), Method(_CHORD, _chord))
# The ways to find each joint, best first. Each gives NaN where it lacks a marker.
_METHODS = {
    "hip": (
        _OWN_CENTRE,
        Method("Harrington's regression", _harrington),
        Method("Hara's regression", _hara),
        Method("a quarter of the way between the trochanters", _between_trochanters),
        Method(_MARKER, _point("trochanter")),
    ),
    "knee": (*_LEG_HINGE, _LATERAL),
    "ankle": (*_LEG_HINGE, _LATERAL),
    "shoulder": (
        _OWN_CENTRE,
        Method("Rab's offset from the acromion", _below_acromion),
        Method(_MARKER, _point("acromion")),
    ),
    "elbow": (_OWN_CENTRE, _MIDPOINT, Method(_CHORD, _elbow_chord), _LATERAL),
    "wrist": (_OWN_CENTRE, _MIDPOINT, _LATERAL),
    "heel": (_AS_MARKED,),
    "metatarsal": (
        _AS_MARKED,
        Method(_MARKER, _toe_marker),
        Method(_MARKER, _point("first_metatarsal")),
    ),
    "big_toe": (
        _AS_MARKED,
        Method(_MARKER, _toe_marker),
        Method("beyond the metatarsal head", _beyond_metatarsal),
        Method(_MARKER, lambda landmarks, side, _: landmarks.joint(side, "metatarsal")),
    ),
    "small_toe": (_AS_MARKED,),
}


def _coverage(points: np.ndarray) -> int:
    return int(np.isfinite(points).all(axis=-1).sum())


def _is_outside(value: float, limits: tuple[float, float]) -> bool:
    """False for NaN: what cannot be measured is not rejected."""
    return bool(value < limits[0] or value > limits[1])


def _distance(a: np.ndarray, b: np.ndarray) -> float:
    """The median distance between points [..., 3]; NaN if there is none, or it is zero."""
    return float(median(length(a - b).ravel(), empty=np.nan)) or np.nan
