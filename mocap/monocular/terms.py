"""The terms that one view adds to the body's cost. See `mocap.body.terms`."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from calib.camera import Camera
from mmdm import body
from mocap.body.terms import Residual, cauchy, huber, stacked
from mocap.body.tree import Posed
from mocap.geometry.vectors import axis_angle_rotation, dot, length, unit

# Corrections to the camera, as further coordinates after the body's: radians about the ground's X
# and Z axes, metres upwards, and the log of a factor on the focal length.
CAMERA_COORDINATES = ("camera_x", "camera_z", "camera_rise", "camera_zoom")
_X, _Y, _Z = np.eye(3)
# The pairs of joints whose difference in depth is compared with the network's.
PAIRS = np.array(
    [
        *((joint, parent) for joint, parent in enumerate(body.PARENTS) if joint != parent),
        *(body.indices(part) for part in ("ear", "shoulder", "hip", "knee", "ankle")),
        *zip(body.indices("big_toe"), body.indices("heel"), strict=True),
    ]
)


def corrected_rotation(rotation: np.ndarray, corrections: np.ndarray) -> np.ndarray:
    """[..., 3, 3] from ground axes to the camera's, after the corrections [..., 4]."""
    about_x, about_z = corrections[..., 0], corrections[..., 1]
    return rotation @ axis_angle_rotation(_X, about_x) @ axis_angle_rotation(_Z, about_z)


def corrected_camera(camera: Camera, corrections: np.ndarray) -> Camera:
    """A camera in ground axes, after the corrections [4]."""
    rotation, matrix = corrected_rotation(camera.rotation, corrections), camera.matrix.copy()
    matrix[:2, :2] *= np.exp(corrections[3])
    translation = -rotation @ (camera.centre + corrections[2] * _Y)
    return replace(camera, matrix=matrix, rotation=rotation, translation=translation)


@dataclass(frozen=True, eq=False)
class Sight:
    """The joints project onto their keypoints, and have the network's differences in depth.

    Unlike `Reprojection`, it also gives the derivatives by `CAMERA_COORDINATES` if those are free.
    """

    rotation: np.ndarray  # [3, 3] from ground axes to the camera's
    centre: np.ndarray  # [3] of the camera
    keypoints: np.ndarray  # [T, 19, 2] on the plane z = 1
    weights: np.ndarray  # [T, 19] 1 / sigma
    depths: np.ndarray  # [T, PAIRS] metres along the line of sight
    depth_weights: np.ndarray  # [T, PAIRS] 1 / sigma
    is_camera_free: bool = False

    def residual(self, posed: Posed) -> Residual:
        count = len(CAMERA_COORDINATES)
        corrections = posed.poses[:, -count:] * self.is_camera_free
        rotation = corrected_rotation(self.rotation, corrections)
        offsets = posed.points - self.centre - corrections[:, 2, None, None] * _Y
        moves = posed.jacobian
        if self.is_camera_free:
            moves = moves.copy()
            moves[..., -4], moves[..., -3] = np.cross(_X, offsets), np.cross(_Z, offsets)
            moves[..., -2] = -_Y
        local, zoom = offsets @ rotation.mT, np.exp(corrections[:, 3, None, None])
        depth = local[..., 2:].clip(0.1)
        plane = local[..., :2] / depth
        errors = (zoom * plane - self.keypoints) * self.weights[..., None]
        robust = cauchy(length(errors))[..., None]
        scale = zoom * self.weights[..., None] * robust
        by_position = rotation[:, None, :2] - plane[..., None] * rotation[:, None, 2:]
        jacobian = (by_position * (scale / depth)[..., None]) @ moves
        if self.is_camera_free:
            jacobian[..., -1] = scale * plane
        image = stacked(errors * robust, jacobian)

        first, second = PAIRS.T
        sight = unit(offsets[:, body.HIPS].mean(axis=1))[:, None]
        along, along_moves = dot(offsets, sight), (sight[:, None] @ posed.jacobian)[:, :, 0]
        errors = (along[:, first] - along[:, second] - self.depths) * self.depth_weights
        robust = huber(errors)
        scale = (robust * self.depth_weights)[..., None]
        jacobian = (along_moves[:, first] - along_moves[:, second]) * scale
        values = np.hstack([image.values, errors * robust])
        return Residual(values, (np.hstack([image.jacobians[0], jacobian]),))


@dataclass(frozen=True, eq=False)
class OnFloor:
    """A foot's point that rests is on the floor, and none is below it: r = c (y - level) / sigma.

    A Cauchy loss lets a foot rest on a box or a stair.
    """

    markers: np.ndarray  # int [K]
    levels: np.ndarray  # [K] metres above the floor when they rest on it
    contact: np.ndarray  # [T, K] the probability c
    sigma: float  # metres

    def residual(self, posed: Posed) -> Residual:
        heights = (posed.points[:, self.markers, 1] - self.levels) / self.sigma
        weight = np.where(heights < 0, 1, self.contact) * cauchy(heights)
        scale = weight[..., None] / self.sigma
        return Residual(heights * weight, (scale * posed.jacobian[:, self.markers, 1],))


@dataclass(frozen=True, eq=False)
class Constant:
    """Some coordinates are the same in every frame: r = (q[t + 1] - q[t]) / sigma."""

    coordinates: list[int]
    sigma: float = 1e-4

    def residual(self, posed: Posed) -> Residual:
        change = np.diff(posed.poses[:, posed.free], axis=0)
        weight = np.isin(posed.free, self.coordinates) / self.sigma + 0 * change
        return Residual(weight * change, (-weight, weight))
