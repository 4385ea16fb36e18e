"""Keypoint layouts (COCO, BODY_25, Halpe, BlazePose ...), and telling which one a file has."""

from __future__ import annotations

import re

import numpy as np

from mocap.errors import MocapError
from mocap.skeleton import FINGER_JOINTS, HAND_PARTS, LIMB_JOINTS, SIDES, both_sides


def _side(side: str, parts: str) -> tuple[str, ...]:
    return tuple(f"{side}_{part}" for part in parts.split())


def _face(count: int) -> tuple[str, ...]:
    return tuple(f"face_{i}" for i in range(count))


_FINGERS = " ".join(HAND_PARTS[1:])
_FEET = tuple(name for side in SIDES for name in _side(side, "big_toe small_toe heel"))
_ARMS = (*_side("right", "shoulder elbow wrist"), *_side("left", "shoulder elbow wrist"))
_LEGS = (*_side("right", "hip knee ankle"), *_side("left", "hip knee ankle"))
_EYES_EARS = ("right_eye", "left_eye", "right_ear", "left_ear")
_COCO17 = ("nose", *both_sides("eye", "ear"), *LIMB_JOINTS)
_BODY25B = (*_COCO17, "neck", "head_top", *_FEET)
_HALPE26 = (*_COCO17, "head_top", "neck", "mid_hip", *both_sides("big_toe", "small_toe", "heel"))

LAYOUTS: dict[str, tuple[str, ...]] = {
    "coco17": _COCO17,
    "coco18": ("nose", "neck", *_ARMS, *_LEGS, *_EYES_EARS),
    "body25": ("nose", "neck", *_ARMS, "mid_hip", *_LEGS, *_EYES_EARS, *_FEET),
    "body25b": _BODY25B,
    "halpe26": _HALPE26,
    "blazepose33": (
        "nose",
        *(name for side in SIDES for name in _side(side, "eye_inner eye eye_outer")),
        *both_sides("ear"),
        "mouth_left",
        "mouth_right",
        *both_sides("shoulder", "elbow", "wrist", "pinky", "index", "thumb"),
        *both_sides("hip", "knee", "ankle", "heel", "big_toe"),
    ),
    "halpe68": (*_HALPE26, *FINGER_JOINTS),
    "wholebody133": (*_COCO17, *_FEET, *_face(68), *FINGER_JOINTS),
    "body135": (*_BODY25B, *_side("left", _FINGERS), *_side("right", _FINGERS), *_face(70)),
    "halpe136": (*_HALPE26, *_face(68), *FINGER_JOINTS),
}
_ALIASES = {
    "wholebody": "wholebody133",
    "cocowholebody": "wholebody133",
    "cocowholebody133": "wholebody133",
    "coco133": "wholebody133",
    "blazepose": "blazepose33",
}
# Stricter values would ask for the layout more often, and looser ones risk the wrong one.
_MAX_FACE_SPREAD = 0.2  # A face is at most this share of the body in size.
_MIN_SPREAD_RATIO = 2.0  # Any other layout must spread the face this many times as far.


def layout_name(skeleton: str) -> str:
    """The key in LAYOUTS for a user's spelling: BODY_25B, coco-17 ..."""
    key = re.sub(r"[\W_]", "", skeleton.lower())
    key = _ALIASES.get(key, key)
    if key not in LAYOUTS:
        raise MocapError(f"Unknown skeleton {skeleton!r}. Choose from {', '.join(LAYOUTS)}.")
    return key


def choose_layout(sample: np.ndarray, skeleton: str | None, where: object) -> tuple[str, list[str]]:
    """Give the layout of keypoints [N, J, 3], and notes for the user."""
    count = sample.shape[1]
    candidates = [name for name, joints in LAYOUTS.items() if len(joints) == count]
    if not candidates:
        known = ", ".join(f"{name} ({len(joints)})" for name, joints in LAYOUTS.items())
        raise MocapError(
            f"{where} has {count} keypoints a person, which fits none of {known}. "
            "Name them by their index with `mapping=`."
        )
    inferred = candidates[0] if len(candidates) == 1 else _infer_layout(sample, candidates)
    options = " or ".join(f'`skeleton="{name}"`' for name in candidates)
    if skeleton is None and inferred is None:
        raise MocapError(f"{where}: {count} keypoints a person is ambiguous. Give {options}.")
    selected = layout_name(skeleton or inferred or "")
    if selected not in candidates:
        raise MocapError(
            f"{where} has {count} keypoints a person, and {selected} has "
            f"{len(LAYOUTS[selected])}. Give {options}."
        )
    if skeleton is None and len(candidates) > 1:
        return selected, [f"The poses have the shape of {selected}; `skeleton=` overrides this."]
    if inferred not in (None, selected):
        return selected, [f"The poses look like {inferred}, not {selected}: check `skeleton=`."]
    return selected, []


def _infer_layout(sample: np.ndarray, candidates: list[str]) -> str | None:
    """The layout that clearly puts the eyes and ears nearest to the nose, if there is one."""
    ranked = sorted((_face_spread(sample, LAYOUTS[name]), name) for name in candidates)
    (best, name), (second, _) = ranked[:2]
    return name if best < _MAX_FACE_SPREAD and second > _MIN_SPREAD_RATIO * best else None


def _face_spread(sample: np.ndarray, joints: tuple[str, ...]) -> float:
    """The median distance from the nose to the furthest eye or ear, over the body's size."""
    points = sample[..., :2]
    size = np.linalg.norm(np.fmax.reduce(points, 1) - np.fmin.reduce(points, 1), axis=-1)
    face = points[:, [joints.index(name) for name in _EYES_EARS]]
    spread = np.fmax.reduce(np.linalg.norm(face - points[:, [joints.index("nose")]], axis=-1), 1)
    usable = np.isfinite(spread) & (size > 0)
    return float(np.median(spread[usable] / size[usable])) if usable.any() else np.inf
