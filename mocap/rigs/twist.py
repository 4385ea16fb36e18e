"""How far an upper arm or thigh is turned about its own axis.

A bent limb shows it by the plane of the bend. A straight one does not, and noise would spin it,
so there the twist is carried over from the nearest frames in which the limb is bent.
"""

from __future__ import annotations

import numpy as np

from mocap.rigs.vectors import angle_between, dot, unit

REACH_SECONDS = 1.0  # no frame further away has any influence
_SHARP_SECONDS = 0.04
_STRAIGHT, _BENT = np.radians([8, 40])
_POSSIBLE, _IMPOSSIBLE = np.radians([115, 160])  # past these, the joint is overstretched instead
_HINT_WEIGHT = 0.05
_REST_WEIGHT = 5e-4


def reach(fps: float) -> int:
    """The frames on either side that a frame's twist depends on."""
    return int(np.ceil(REACH_SECONDS * fps))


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
    steps = np.arange(-reach(fps), reach(fps) + 1)
    kernel = (1 + (steps / fps / _SHARP_SECONDS) ** 2) ** -2.0
    kernel /= kernel.sum()
    total, weight = (np.convolve(np.pad(v, reach(fps)), kernel, "valid") for v in (total, weight))
    return total / (weight + _REST_WEIGHT)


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
