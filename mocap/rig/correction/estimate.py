"""The unknowns of a take's rig: each camera's change of pose, its clock, mirroring and bumps."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from calib import rotations
from calib.camera import Camera

# A camera's parameters, all zero as given. The rotation is a vector in the camera's axes, the
# position is in the calibration's unit, and the focal length is logarithmic. At time t of the
# take, the camera's clock shows t * (1 + drift) - offset.
ROTATION, POSITION, FOCAL, OFFSET, DRIFT = slice(0, 3), slice(3, 6), 6, 7, 8
GEOMETRY, CLOCK, PARAMETERS = slice(0, 7), slice(7, 9), 9


@dataclass(frozen=True, eq=False)
class Bump:
    """A camera's rotation about its centre, from one frame of the take on."""

    view: int
    frame: int
    rotation: np.ndarray  # [3] a vector in the camera's axes; a camera's bumps add up


@dataclass(frozen=True, eq=False)
class Estimate:
    """How V cameras differ from their given calibration and timestamps."""

    given: tuple[Camera, ...]
    values: np.ndarray  # [V, PARAMETERS]
    bumps: tuple[Bump, ...] = ()
    mirrored: frozenset[int] = frozenset()  # the views whose image is flipped
    swapped: frozenset[int] = frozenset()  # those whose left and right joints are exchanged
    ignored: frozenset[int] = frozenset()  # those that take no part in the fit
    # By view, an offset that fits better than the given one, but about as well as others.
    ambiguous: dict[int, float] = field(default_factory=dict)

    @classmethod
    def as_given(cls, cameras: tuple[Camera, ...]) -> Estimate:
        return cls(cameras, np.zeros((len(cameras), PARAMETERS)))

    def with_values(self, index: Any, values: np.ndarray | float) -> Estimate:
        changed = self.values.copy()
        changed[index] = values
        return replace(self, values=changed)

    def camera(self, v: int) -> Camera:
        """The corrected camera, before any bump."""
        given, values = self.given[v], self.values[v]
        if not values[GEOMETRY].any():
            return given
        rotation = rotations.from_vector(values[ROTATION]) @ given.rotation
        zoom = np.exp(values[FOCAL])
        return replace(
            given,
            matrix=given.matrix * [zoom, zoom, 1],
            rotation=rotation,
            translation=-rotation @ (given.centre + values[POSITION]),
        )

    def bump_rotations(self, v: int, frames: np.ndarray) -> np.ndarray:
        """[T, 3, 3] from the camera's axes before any bump to those in these frames."""
        total = np.zeros((len(frames), 3))
        for bump in self.bumps:
            total[frames >= bump.frame] += bump.rotation * (bump.view == v)
        return rotations.from_vector(total)


def mirror_axis(camera: Camera) -> float:
    """The x in pixels about which the camera's image would be mirrored."""
    return (camera.size[0] - 1) / 2 if camera.size else float(camera.matrix[0, 2])


def unrotate(plane: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """Normalised image points [T, N, 2] as the camera saw them before its rotations [T, 3, 3]."""
    rays = plane @ rotation[:, :2] + rotation[:, None, 2]
    return rays[..., :2] / rays[..., 2:]
