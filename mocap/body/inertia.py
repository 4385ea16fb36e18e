"""The segments' masses and moments of inertia, after Rajagopal et al. (2016)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mocap.body.model import SUFFIX, without_side
from mocap.data import Shape

# Of the middle and the right side: the mass in kg, its centre in m, and the principal moments
# about that centre in kg m^2. The torso includes the head, the femur the patella, and the hand the
# fingers.
_GENERIC = {
    "pelvis": (11.777, (-0.0707, 0, 0), (0.1028, 0.0871, 0.0579)),
    "torso": (26.8266, (-0.03, 0.32, 0), (1.4745, 0.7555, 1.4314)),
    "femur": (9.3876, (0.0004, -0.1721, 0), (0.1381, 0.0353, 0.1455)),
    "tibia": (3.7075, (0, -0.1867, 0), (0.0504, 0.0051, 0.0511)),
    "talus": (0.1, (0, 0, 0), (0.001, 0.001, 0.001)),
    "calcn": (1.25, (0.1, 0.03, 0), (0.0014, 0.0039, 0.0041)),
    "toes": (0.2166, (0.0346, 0.006, -0.0175), (0.0001, 0.0002, 0.0001)),
    "humerus": (2.0325, (0, -0.1645, 0), (0.01195, 0.00412, 0.01341)),
    "ulna": (0.6075, (0, -0.1205, 0), (0.00296, 0.00062, 0.00321)),
    "radius": (0.6075, (-0.0067, -0.1335, 0.0261), (0.00296, 0.00062, 0.00321)),
    "hand": (0.4575, (0, -0.0681, 0), (0.00089, 0.00055, 0.00134)),
}


@dataclass(frozen=True, eq=False)
class Inertia:
    """The N segments that have mass, for a person of 1 kg. Multiply by the person's mass."""

    segments: tuple[str, ...]
    masses: np.ndarray  # [N]; they sum to 1
    centres: np.ndarray  # [N, 3] metres in the segment's frame
    moments: np.ndarray  # [N, 3] in m^2, about the centre and along the segment's axes


def inertia_of(shape: Shape) -> Inertia:
    """Scale the generic inertia to a person. The segments keep their shares of the mass."""
    names = tuple(name for name in shape.scales if without_side(name) in _GENERIC)
    rows = [_GENERIC[without_side(name)] for name in names]
    masses, centres, moments = (np.array(column, float) for column in zip(*rows, strict=True))
    centres[[name.endswith(SUFFIX["left"]) for name in names], 2] *= -1
    scales = np.array([shape.scales[name] for name in names])
    # Second moments of the mass along each axis grow with the square of that axis's scale.
    spread = (moments.sum(axis=1, keepdims=True) / 2 - moments) * scales**2
    moments = spread.sum(axis=1, keepdims=True) - spread
    return Inertia(names, masses / masses.sum(), centres * scales, moments / masses.sum())
