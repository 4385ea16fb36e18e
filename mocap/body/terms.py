"""The terms of the cost that the solver minimises: each gives a residual and its Jacobian.

A residual is in units of its own standard deviation. A robust loss scales the residual and the
Jacobian by the root of its weight, which makes Gauss-Newton iteratively reweighted least squares.
In array shapes, F counts the free coordinates.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mocap.body.tree import Posed
from mocap.geometry.vectors import dot, length, rotate

_HUBER_SIGMAS = 3.0  # a longer residual counts linearly
_CAUCHY_SIGMAS = 2.4  # a residual of this length has half its weight
_GIMBAL_SIGMA, _TWIST_SIGMA = 2.0, 3.0  # radians per second
_LIMIT_SIGMA = np.radians(1.0)


@dataclass(frozen=True, eq=False)
class Residual:
    """N rows of R residuals. Row n depends on the frames n, n + 1, ..., one for each Jacobian.

    A Jacobian is [N, R, F], or [1, R, F] if it is the same in every row, or [N, F] if residual i
    depends on coordinate i alone.
    """

    values: np.ndarray  # [N, R]
    jacobians: tuple[np.ndarray, ...]


class Term(Protocol):
    def residual(self, posed: Posed) -> Residual: ...


def huber(sigmas: np.ndarray) -> np.ndarray:
    return np.sqrt(_HUBER_SIGMAS / np.maximum(np.abs(sigmas), _HUBER_SIGMAS))


def cauchy(sigmas: np.ndarray) -> np.ndarray:
    return 1 / np.sqrt(1 + (sigmas / _CAUCHY_SIGMAS) ** 2)


def stacked(values: np.ndarray, *jacobians: np.ndarray) -> Residual:
    """Flatten the axes of values [N, ...] and Jacobians [N, ..., F] into R."""
    shape = (len(values), int(np.prod(values.shape[1:])))
    return Residual(values.reshape(shape), tuple(j.reshape(*shape, j.shape[-1]) for j in jacobians))


@dataclass(frozen=True, eq=False)
class Points:
    """Markers lie at 3D points: r = W (x - p), where W^T W is the inverse of p's covariance."""

    points: np.ndarray  # [T, M, 3], finite
    whitening: np.ndarray  # [T, M, 3, 3] W; zero for an unknown point

    @classmethod
    def from_covariance(cls, points: np.ndarray, covariance: np.ndarray) -> Points:
        """The term for points [T, M, 3], NaN where unknown, and covariances [T, M, 3, 3]."""
        is_known = np.isfinite(points[..., :1, None])
        return cls(np.nan_to_num(points), np.where(is_known, _inverse_cholesky(covariance), 0.0))

    def weighted(self, posed: Posed) -> tuple[np.ndarray, np.ndarray]:
        """The residuals [T, M, 3], and their derivatives [T, M, 3, 3] by the markers' positions."""
        values = rotate(self.whitening, posed.points - self.points)
        weight = huber(length(values))[..., None]
        return values * weight, self.whitening * weight[..., None]

    def residual(self, posed: Posed) -> Residual:
        values, by_position = self.weighted(posed)
        return stacked(values, by_position @ posed.jacobian)


def _inverse_cholesky(covariance: np.ndarray) -> np.ndarray:
    """The inverse of each 3 x 3 Cholesky factor. It is written out, as LAPACK is slow on these."""
    a = np.sqrt(covariance[..., 0, 0])
    b, d = covariance[..., 1, 0] / a, covariance[..., 2, 0] / a
    c = np.sqrt(covariance[..., 1, 1] - b * b)
    e = (covariance[..., 2, 1] - b * d) / c
    f = np.sqrt(covariance[..., 2, 2] - d * d - e * e)
    zero = np.zeros_like(a)
    rows = (1 / a, zero, zero), (-b / (a * c), 1 / c, zero)
    last = ((b * e - c * d) / (a * c * f), -e / (c * f), 1 / f)
    return np.stack([*rows[0], *rows[1], *last], axis=-1).reshape(covariance.shape)


@dataclass(frozen=True, eq=False)
class Reprojection:
    """Markers project onto one view's keypoints: r = (project(x) - k) / sigma.

    Keypoints are undistorted, on the plane z = 1. A Cauchy loss ignores the detector's outliers.
    """

    projection: np.ndarray  # [3, 4] from ground axes to the camera's
    markers: np.ndarray  # int [K] those that have a keypoint
    keypoints: np.ndarray  # [T, K, 2], finite
    weights: np.ndarray  # [T, K] 1 / sigma; zero for an unseen keypoint

    def residual(self, posed: Posed) -> Residual:
        rotation = self.projection[:, :3]
        local = posed.points[:, self.markers] @ rotation.T + self.projection[:, 3]
        depth = np.where(local[..., 2:] > 0, local[..., 2:], np.inf)  # unseen behind the camera
        plane = local[..., :2] / depth
        values = (plane - self.keypoints) * self.weights[..., None]
        robust = cauchy(length(values))[..., None]
        by_position = rotation[:2] - plane[..., None] * rotation[2]
        by_position *= (self.weights[..., None] * robust / depth)[..., None]
        return stacked(values * robust, by_position @ posed.jacobian[:, self.markers])


@dataclass(frozen=True, eq=False)
class Smoothness:
    """Coordinates accelerate little: r = q'' / sigma. A Huber loss lets impacts through."""

    times: np.ndarray  # [T] seconds
    sigma: np.ndarray  # [Q] per second squared

    def residual(self, posed: Posed) -> Residual:
        steps = np.diff(self.times)[:, None]
        mean_step = (steps[:-1] + steps[1:]) / 2 * self.sigma[posed.free]
        before, after = 1 / (steps[:-1] * mean_step), 1 / (steps[1:] * mean_step)
        change = np.diff(posed.poses[:, posed.free], axis=0)
        values = after * change[1:] - before * change[:-1]
        robust = huber(values)
        before, after = before * robust, after * robust
        return Residual(values * robust, (before, -before - after, after))


@dataclass(frozen=True, eq=False)
class GimbalDamping:
    """A ball joint's first angle changes slowly near gimbal lock: r = sin(middle)^8 q' / sigma.

    There the first and the last angle can swing by half a turn while the limb hardly moves.
    """

    times: np.ndarray  # [T] seconds
    first: list[int]  # the coordinates, one for each joint
    middle: list[int]

    def residual(self, posed: Posed) -> Residual:
        nearness = np.zeros_like(posed.poses)
        nearness[:, self.first] = np.sin(posed.poses[:, self.middle]) ** 8
        weight = (nearness[1:] + nearness[:-1])[:, posed.free] / 2
        weight /= _GIMBAL_SIGMA * np.diff(self.times)[:, None]
        return Residual(weight * np.diff(posed.poses[:, posed.free], axis=0), (-weight, weight))


@dataclass(frozen=True, eq=False)
class SlowTwist:
    """An upper arm turns slowly about its own axis: r = (last' + sin(middle) first') / sigma.

    A bent elbow easily overrules this. A straight one leaves the twist to the noise.
    """

    times: np.ndarray  # [T] seconds
    joints: list[list[int]]  # the three coordinates of each

    def residual(self, posed: Posed) -> Residual:
        rates = np.zeros((len(self.times) - 1, len(self.joints), posed.poses.shape[1]))
        for row, (first, middle, last) in enumerate(self.joints):
            rates[:, row, first], rates[:, row, last] = np.sin(posed.poses[1:, middle]), 1
        rates = rates[..., posed.free] / (_TWIST_SIGMA * np.diff(self.times)[:, None, None])
        change = np.diff(posed.poses[:, posed.free], axis=0)
        return Residual((rates @ change[..., None])[..., 0], (-rates, rates))


@dataclass(frozen=True, eq=False)
class FootContact:
    """A foot's point that rests on something moves with it: r = c (x' - belt) / sigma.

    A Cauchy loss lets a foot slide or roll where the measurements insist.
    """

    times: np.ndarray  # [T] seconds
    markers: np.ndarray  # int [K]
    contact: np.ndarray  # [T, K] the probability c
    belt: np.ndarray  # [T, 3] m/s
    sigma: float  # m/s

    def residual(self, posed: Posed) -> Residual:
        steps = np.diff(self.times)[:, None, None]
        velocity = np.diff(posed.points[:, self.markers], axis=0) / steps - self.belt[1:, None]
        weight = np.minimum(self.contact[1:], self.contact[:-1]) / self.sigma
        weight = (weight * cauchy(np.sqrt(dot(velocity, velocity)) / self.sigma))[..., None]
        jacobian, scale = posed.jacobian[:, self.markers], (weight / steps)[..., None]
        return stacked(velocity * weight, -scale * jacobian[:-1], scale * jacobian[1:])


@dataclass(frozen=True, eq=False)
class JointLimits:
    """Coordinates stay in their ranges: r = (q - clip(q)) / sigma."""

    lower: np.ndarray  # [Q]
    upper: np.ndarray  # [Q]

    def residual(self, posed: Posed) -> Residual:
        excess = (posed.poses - np.clip(posed.poses, self.lower, self.upper))[:, posed.free]
        return Residual(excess / _LIMIT_SIGMA, ((excess != 0) / _LIMIT_SIGMA,))


@dataclass(frozen=True, eq=False)
class PosePrior:
    """Poses are usual ones: r = W (q - mean), where W^T W is the inverse of their covariance."""

    mean: np.ndarray  # [T, Q] or [Q]
    whitening: np.ndarray  # [R, Q]

    def residual(self, posed: Posed) -> Residual:
        whitening = self.whitening[:, posed.free]
        return Residual((posed.poses - self.mean)[:, posed.free] @ whitening.T, (whitening[None],))
