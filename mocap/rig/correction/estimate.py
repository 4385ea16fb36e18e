"""The unknowns of a take's rig: each camera's change of calibration, clock, mirroring and bumps."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from calib import rotations
from calib.camera import Camera
from calib.distortion import distort

# A camera's parameters are all zero as given. The rotation is a vector in the camera's axes, and
# the position is in the calibration's unit. The focal length and the pixels' aspect ratio are
# logarithmic, the principal point is in focal lengths, and the distortion is the first radial
# coefficient. At time t of the take, the camera's clock shows t * (1 + drift) - offset.
ROTATION, POSITION = slice(0, 3), slice(3, 6)
FOCAL, ASPECT, PRINCIPAL_POINT, DISTORTION = 6, 7, slice(8, 10), 10
OFFSET, DRIFT = 11, 12
LENS, GEOMETRY, CLOCK, PARAMETERS = slice(7, 11), slice(0, 11), slice(11, 13), 13
STRETCH = np.array([-1.0, 1.0])  # The aspect ratio changes the two focal lengths by these.


@dataclass(frozen=True, eq=False)
class Step:
    """A sudden rotation of some cameras about their centres, from one frame of the take on."""

    frame: int
    rotations: np.ndarray  # [V, 3] vectors in the cameras' axes; a camera's steps add up
    # [V, 2, 4] the jump of each image at that frame: its Jacobian by the rotation, and its measured
    # value, both over its standard deviation. It is zero where no jump was measured.
    jumps: np.ndarray

    @classmethod
    def at(cls, frame: int, views: int) -> Step:
        return cls(int(frame), np.zeros((views, 3)), np.zeros((views, 2, 4)))


@dataclass(frozen=True, eq=False)
class Estimate:
    """How V cameras differ from their given calibration and timestamps."""

    given: tuple[Camera, ...]
    given_offsets: np.ndarray  # [V] seconds: what the sound or the user says
    values: np.ndarray  # [V, PARAMETERS]
    steps: tuple[Step, ...] = ()
    mirrored: frozenset[int] = frozenset()  # the views whose image is flipped
    swapped: frozenset[int] = frozenset()  # those whose left and right joints are exchanged
    ignored: frozenset[int] = frozenset()  # those that take no part in the fit
    exchanged: tuple[int, ...] = ()  # two views that have each other's calibration, or none
    # By view, an offset that fits better than the given one, but about as well as others.
    ambiguous: dict[int, float] = field(default_factory=dict)

    @classmethod
    def as_given(cls, cameras: tuple[Camera, ...], offsets: np.ndarray) -> Estimate:
        values = np.zeros((len(cameras), PARAMETERS))
        values[:, OFFSET] = offsets
        return cls(cameras, offsets, values)

    def with_values(self, index: Any, values: np.ndarray | float) -> Estimate:
        changed = self.values.copy()
        changed[index] = values
        return replace(self, values=changed)

    def with_given_geometry(self) -> Estimate:
        return replace(self.with_values(np.s_[:, GEOMETRY], 0), steps=())

    def camera(self, v: int) -> Camera:
        """The corrected camera, before any step."""
        given, values = self.given[v], self.values[v]
        if not values[GEOMETRY].any():
            return given
        rotation = rotations.from_vector(values[ROTATION]) @ given.rotation
        matrix = given.matrix * [*np.exp(values[FOCAL] + STRETCH * values[ASPECT]), 1]
        matrix[:2, 2] += matrix[:2, :2] @ values[PRINCIPAL_POINT]
        distortion = given.distortion.astype(float)
        distortion[0] += values[DISTORTION]
        translation = -rotation @ (given.centre + values[POSITION])
        return replace(
            given, matrix=matrix, distortion=distortion, rotation=rotation, translation=translation
        )

    def ideal_camera(self, v: int) -> Camera:
        """The corrected camera whose pixels are normalised image coordinates."""
        return replace(self.camera(v), matrix=np.eye(3), distortion=np.zeros(5), fisheye=False)

    def is_bumped(self, v: int) -> bool:
        return any(step.rotations[v].any() for step in self.steps)

    def changed_views(self) -> list[int]:
        """The cameras whose geometry differs from the given one."""
        return [v for v, own in enumerate(self.values) if own[GEOMETRY].any() or self.is_bumped(v)]

    def correct(self, v: int, frames: np.ndarray, plane: np.ndarray) -> np.ndarray:
        """Apply the intrinsics, and undo the steps, in points [T, ..., 2] normalised as given."""
        if self.values[v, FOCAL] or self.values[v, LENS].any():
            plane = self.camera(v).normalise(to_pixels(self.given[v], plane))
        return self.undo_steps(v, frames, plane)

    def undo_steps(self, v: int, frames: np.ndarray, plane: np.ndarray) -> np.ndarray:
        """Normalised points [T, ..., 2] as the camera would have seen them before any step."""
        if not plane.size or not self.is_bumped(v):
            return plane
        total = np.zeros((len(frames), 3))
        for step in self.steps:
            total[frames >= step.frame] += step.rotations[v]
        rotation = rotations.from_vector(total)
        rays = plane.reshape(len(plane), -1, 2) @ rotation[:, :2] + rotation[:, None, 2]
        return (rays[..., :2] / rays[..., 2:]).reshape(plane.shape)


def mirror_axis(camera: Camera) -> float:
    """The x in pixels about which the camera's image would be mirrored."""
    return (camera.size[0] - 1) / 2 if camera.size else float(camera.matrix[0, 2])


def to_pixels(camera: Camera, plane: np.ndarray) -> np.ndarray:
    """The inverse of `Camera.normalise`."""
    distorted = distort(plane, camera.distortion, camera.fisheye)
    return distorted @ camera.matrix[:2, :2].T + camera.matrix[:2, 2]


def rotation_jacobian(plane: np.ndarray) -> np.ndarray:
    """[..., 2, 3] how normalised image points [..., 2] move as their camera rotates."""
    x, y = plane[..., 0], plane[..., 1]
    return np.stack([-x * y, 1 + x * x, -y, -1 - y * y, x * y, x], -1).reshape(*x.shape, 2, 3)
