"""Estimation of a world's unit of length from body proportions, and of the bodies' long axis.

Bodies are given as a mapping from each joint's name to its positions [N, 3], NaN where unknown.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from calib.arrays import median
from calib.camera import Rig
from calib.units import METRES
from mocap.skeleton import ADULT_HEIGHT, ADULT_LENGTHS, LONG_SEGMENTS, SIDES

Bodies = Mapping[str, np.ndarray]

# Segment lengths as fractions of standing height.
_SEGMENTS = {ends: ADULT_LENGTHS[name] / ADULT_HEIGHT for name, ends in LONG_SEGMENTS.items()}

# The other constants are not fitted to data.
_TYPICAL_HEIGHT = 1.65  # metres
PLAUSIBLE_HEIGHTS = (0.35, 2.6)  # metres, by the limbs: from a newborn to beyond any adult
_MIN_GUESSED_HEIGHT = 0.8  # metres: a unit that makes people smaller is never guessed
_RARE_UNIT_PENALTY = {"dm": 0.3, "inch": 0.3}  # how much better these must fit, in log height
_MAX_SPAN_M, _MAX_SPAN_CM = 60, 1500  # a rig that spans more units is in a smaller unit


def stature(bodies: Bodies) -> float | None:
    """The typical standing height, in the bodies' unit, from limb lengths: any posture will do."""
    length = total_fraction = 0.0
    for (upper, lower), part in _SEGMENTS.items():
        ends = [(f"{side}_{upper}", f"{side}_{lower}") for side in SIDES]
        spans = [bodies[a] - bodies[b] for a, b in ends if a in bodies and b in bodies]
        lengths = np.linalg.norm(np.concatenate([np.full((1, 3), np.nan), *spans]), axis=-1)
        if np.isfinite(typical := float(median(lengths))):
            length, total_fraction = length + typical, total_fraction + part
    return length / total_fraction if length else None


def limb_scatter(bodies: Bodies) -> float:
    """The median absolute deviation of the log heights that single limbs imply; 0 for none."""
    ends = [(f"{s}_{a}", f"{s}_{b}", part) for (a, b), part in _SEGMENTS.items() for s in SIDES]
    spans = [(bodies[a] - bodies[b]) / part for a, b, part in ends if a in bodies and b in bodies]
    heights = np.linalg.norm(np.concatenate([np.empty((0, 3)), *spans]), axis=-1)
    logs = np.log(heights[heights > 0])
    return float(np.median(np.abs(logs - np.median(logs)))) if len(logs) else 0.0


def unit_from_stature(height: float) -> str | None:
    """The standard unit that makes people of this height plausible, if one does."""
    low, high = _MIN_GUESSED_HEIGHT, PLAUSIBLE_HEIGHTS[1]
    misfit = {
        unit: abs(np.log(height * metres / _TYPICAL_HEIGHT)) + _RARE_UNIT_PENALTY.get(unit, 0)
        for unit, metres in METRES.items()
        if low <= height * metres <= high
    }
    return min(misfit, key=misfit.__getitem__) if misfit else None


def unit_from_cameras(rig: Rig) -> str:
    """The unit that puts the cameras a few metres apart."""
    span = float(np.linalg.norm(np.ptp([camera.centre for camera in rig.cameras], axis=0)))
    return "m" if span < _MAX_SPAN_M else "cm" if span < _MAX_SPAN_CM else "mm"


def midpoint(bodies: Bodies, part: str) -> np.ndarray:
    """[N, 3] between a part's left and right joint; NaN without both."""
    unknown = np.full((max(map(len, bodies.values()), default=0), 3), np.nan)
    return (bodies.get(f"left_{part}", unknown) + bodies.get(f"right_{part}", unknown)) / 2


def body_up(bodies: Bodies) -> np.ndarray | None:
    """[3] the typical direction from the ankles, or failing them the hips, to the shoulders."""
    top = midpoint(bodies, "shoulder")
    for part in ("ankle", "hip"):
        bottom = midpoint(bodies, part)
        spans = (top - bottom)[np.linalg.norm(top - bottom, axis=-1) > 0]
        if len(spans) >= max(1, len(top) // 10):
            lengths = np.linalg.norm(spans, axis=-1)
            longest = spans[lengths >= np.median(lengths)]  # standing, not bending
            direction = np.median(longest, axis=0)
            return direction / max(float(np.linalg.norm(direction)), 1e-300)
    return None
