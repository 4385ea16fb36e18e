"""How far an upper arm or thigh is turned about its own axis.

A bent limb shows it by the plane of the bend. A straight one does not, and noise would spin it,
so there the twist is carried over from the nearest frames in which the limb is bent.
"""

from __future__ import annotations

import numpy as np

from mocap.rigs.vectors import angle_between, dot, unit

# From coarse to fine: a window's radius in seconds, and how slow it is to overrule the one before.
_SCALES = ((1.5, 0.02), (0.4, 0.15), (0.08, 0.6))
_STRAIGHT, _BENT = np.radians([8, 40])
_POSSIBLE, _IMPOSSIBLE = np.radians([115, 160])  # past these, the joint is overstretched instead
_HINT_WEIGHT = 0.15


def reach(fps: float) -> int:
    """The frames on either side that a frame's twist depends on."""
    return int(np.ceil(_SCALES[0][0] * fps))


def limb_twist(
    axis: np.ndarray,
    bends_to: np.ndarray,
    lower: np.ndarray,
    fps: float,
    hint: np.ndarray | None = None,
) -> np.ndarray:
    """[T] radians about the upper bone's `axis` [3] that bring `bends_to` [3] round to the bend.

    `lower` [T, 3] is the lower bone in the untwisted upper bone's axes. `hint` [T, 3] points
    where a straight limb would bend.
    """
    angle, weight = _evidence(axis, bends_to, lower)
    total = weight * angle
    if hint is not None:
        hinted, trust = _evidence(axis, bends_to, hint)
        straight = 1 - _ramp(np.nan_to_num(angle_between(axis, lower)), _STRAIGHT, _BENT)
        trust *= _HINT_WEIGHT * straight
        total, weight = total + trust * hinted, weight + trust
    twist = np.zeros(len(lower))
    for seconds, doubt in _SCALES:  # the weaker the evidence, the longer the time it is pooled over
        pooled, support = _smoothed(total, seconds * fps), _smoothed(weight, seconds * fps)
        inertia = doubt * np.maximum(1 - support, 0)
        twist = (pooled + inertia * twist) / (support + inertia)
    return twist


def _smoothed(values: np.ndarray, radius: float) -> np.ndarray:
    """[T] the mean in a Hann window; the first and last values go on beyond the ends."""
    whole = int(radius)
    window = np.cos(np.arange(-whole, whole + 1) / radius * np.pi / 2) ** 2
    return np.convolve(np.pad(values, whole, "edge"), window / window.sum(), "valid")


def _evidence(
    axis: np.ndarray, bends_to: np.ndarray, direction: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """[T] the twist that a direction shows, and [T] how far to trust it, from 0 to 1."""
    direction = np.nan_to_num(unit(direction))
    along, across = dot(direction, bends_to), dot(direction, np.cross(axis, bends_to))
    angle = np.arctan2(across, along)
    bend = np.arcsin(np.minimum(np.hypot(along, across), 1.0))
    possible = 1 - _ramp(np.abs(angle), _POSSIBLE, _IMPOSSIBLE)
    return angle, (_ramp(bend, _STRAIGHT, _BENT) * possible) ** 2


def _ramp(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.clip((values - low) / (high - low), 0.0, 1.0)
