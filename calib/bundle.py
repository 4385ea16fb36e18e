"""Bundle adjustment: Levenberg-Marquardt on the reprojection error, with the Schur complement.

The scene is N rigid bodies of one shape, seen by V cameras. A body is a board, with six
parameters, or a single point, with three. A camera's parameters are its rotation, its translation
and its intrinsics: log focal length, log aspect ratio, principal point over focal length, and five
distortion coefficients. The loss is Cauchy's, and the intrinsics have Gaussian priors.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib import distortion, rotations
from calib.camera import Camera

# The layout of a camera's pose, of its intrinsics, and of a body's parameters.
_POSE_SIZE, _ROTATION, _TRANSLATION = 6, slice(0, 3), slice(3, 6)
_INTRINSICS_SIZE, _FOCAL, _ASPECT, _PRINCIPAL_POINT, _DISTORTION = 9, 0, 1, slice(2, 4), slice(4, 9)
_BODY_ORIGIN, _BODY_ROTATION = slice(0, 3), slice(3, 6)

# Both are in standard deviations of the noise. Residuals past the scale count less, and the cap
# keeps the cost of a point behind a camera finite.
_CAUCHY_SCALE = 2.0
_MAX_RESIDUAL = 1e3
# The optimiser's settings suit float64.
_FIRST_DAMPING, _MIN_DAMPING, _MAX_DAMPING = 1e-4, 1e-9, 1e6
_MIN_DECREASE = 1e-5  # A step that lowers the cost by a smaller share is the last.
_DIFFERENCE_STEP = 1e-6  # The Jacobians are finite differences over this step.
_MAX_TANGENT = 50  # This is 89 degrees off the axis, and keeps the distortion polynomial finite.


@dataclass(frozen=True, eq=False)
class RigidBodies:
    """Point m of body n lies at rotations[n] @ shape[m] + origins[n]."""

    shape: np.ndarray  # [M, 3]
    rotations: np.ndarray  # [N, 3, 3]
    origins: np.ndarray  # [N, 3]

    @classmethod
    def from_points(cls, points: np.ndarray) -> RigidBodies:
        return cls(np.zeros((1, 3)), np.broadcast_to(np.eye(3), (len(points), 3, 3)), points)

    @property
    def points(self) -> np.ndarray:
        """[N, M, 3] in the world."""
        return self.shape @ self.rotations.transpose(0, 2, 1) + self.origins[:, None]


@dataclass(frozen=True, eq=False)
class IntrinsicsPrior:
    """A Gaussian prior on a camera's intrinsics. A standard deviation of 0 fixes a parameter."""

    mean: Camera
    focal: float = 0.0  # relative
    aspect: float = 0.0  # relative
    principal_point: float = 0.0  # in focal lengths
    distortion: tuple[float, float, float, float, float] = (0, 0, 0, 0, 0)

    @property
    def sigmas(self) -> np.ndarray:
        """[9] the standard deviations."""
        point = self.principal_point
        return np.array([self.focal, self.aspect, point, point, *self.distortion])

    def residual(self, camera: Camera) -> np.ndarray:
        """[9] the camera's intrinsics less the mean's."""
        fx, fy = np.log(np.diag(camera.matrix)[:2] / np.diag(self.mean.matrix)[:2])
        point = (camera.matrix[:2, 2] - self.mean.matrix[:2, 2]) / camera.focal
        coefficients = np.pad(camera.distortion - self.mean.distortion, (0, 5))[:5]
        return np.array([fx, fy - fx, *point, *coefficients])


@dataclass(frozen=True, eq=False)
class Observations:
    """Where each camera sees each point of each body."""

    pixels: np.ndarray  # [N, M, V, 2] NaN where unseen
    noise: np.ndarray | float  # standard deviation in pixels, broadcast to [N, M, V]
    weights: np.ndarray | float = 1.0  # broadcast to [N, M, V]


@dataclass(frozen=True, eq=False)
class BundleFit:
    """The adjusted scene, with standard deviations that follow from the stated noise."""

    cameras: tuple[Camera, ...]
    bodies: RigidBodies
    errors: np.ndarray  # [N, M, V] pixels; NaN where unseen, inf behind the camera
    rotation_sigma: np.ndarray  # [V] degrees, relative to the first camera
    focal_sigma: np.ndarray  # [V] relative


def bundle_adjust(
    priors: Sequence[IntrinsicsPrior],
    cameras: Sequence[Camera],
    bodies: RigidBodies,
    observations: Observations,
    iterations: int = 50,
) -> BundleFit:
    """Refine the cameras and the bodies. The first camera's pose is held fixed."""
    problem = _Problem(priors, observations, bodies)
    cameras, damping = tuple(cameras), _FIRST_DAMPING
    cost = problem.cost(cameras, bodies)
    for _ in range(iterations):
        equations = problem.linearise(cameras, bodies)
        while damping < _MAX_DAMPING:
            trial = problem.apply_step(cameras, bodies, *equations.solve(damping))
            if (trial_cost := problem.cost(*trial)) < cost:
                break
            damping *= 10
        else:
            break
        cameras, bodies = trial
        decrease, cost = cost - trial_cost, trial_cost
        damping = max(damping / 10, _MIN_DAMPING)
        if decrease < _MIN_DECREASE * cost:
            break
    covariance = np.linalg.inv(equations.eliminate_bodies(_MIN_DAMPING)[0])
    variances: np.ndarray = np.zeros(problem.free.shape)
    variances[problem.free] = np.abs(np.diag(covariance))
    return BundleFit(
        cameras,
        bodies,
        problem.errors(cameras, bodies),
        rotation_sigma=np.degrees(np.sqrt(variances[:, _ROTATION].sum(1))),
        focal_sigma=np.sqrt(variances[:, _POSE_SIZE + _FOCAL]),
    )


@dataclass(frozen=True, eq=False)
class _NormalEquations:
    """J^T J and J^T r in blocks, for K camera parameters and D parameters of each of N bodies."""

    cameras: np.ndarray  # [K, K]
    coupling: np.ndarray  # [N, D, K]
    bodies: np.ndarray  # [N, D, D]
    camera_rhs: np.ndarray  # [K]
    body_rhs: np.ndarray  # [N, D, 1]

    def eliminate_bodies(self, damping: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Schur complement [K, K], its right-hand side, and the bodies' inverse blocks."""
        inverse = np.linalg.inv(_damp(self.bodies, damping))
        flat = (self.coupling.shape[0] * self.coupling.shape[1], self.coupling.shape[2])
        multiplier = (inverse @ self.coupling).reshape(flat).T
        schur = _damp(self.cameras, damping) - multiplier @ self.coupling.reshape(flat)
        return schur, self.camera_rhs - multiplier @ self.body_rhs.ravel(), inverse

    def solve(self, damping: float) -> tuple[np.ndarray, np.ndarray]:
        """The step of the cameras [K] and of the bodies [N, D]."""
        schur, rhs, inverse = self.eliminate_bodies(damping)
        step = np.linalg.solve(schur, rhs)
        return step, (inverse @ (self.body_rhs - self.coupling @ step[:, None]))[..., 0]


def _damp(matrix: np.ndarray, damping: float) -> np.ndarray:
    return matrix + np.eye(matrix.shape[-1]) * (damping * matrix + 1e-9)


class _Problem:
    """The cost function and its linearisation."""

    def __init__(
        self, priors: Sequence[IntrinsicsPrior], observations: Observations, bodies: RigidBodies
    ) -> None:
        self.priors, self.pixels = priors, observations.pixels
        self.visible = np.isfinite(observations.pixels).all(-1)
        self.noise = np.where(self.visible, observations.noise, 1.0)
        self.weights = np.where(self.visible, observations.weights, 0.0)
        self.bodies_rotate = len(bodies.shape) > 1
        sigmas = np.array([prior.sigmas for prior in priors])  # [V, 9]
        self.precision = (sigmas > 0) / np.where(sigmas > 0, sigmas, 1) ** 2
        # The intrinsics that are free in any camera. The focal length always has a column.
        self.intrinsics = np.flatnonzero(sigmas.any(0) | (np.arange(_INTRINSICS_SIZE) == _FOCAL))
        self.free = np.hstack(
            [np.ones((len(priors), _POSE_SIZE), bool), sigmas[:, self.intrinsics] > 0]
        )
        self.free[0, :_POSE_SIZE] = False

    def errors(self, cameras: Sequence[Camera], bodies: RigidBodies) -> np.ndarray:
        points, errors = bodies.points, np.full(self.visible.shape, np.nan)
        for v, camera in enumerate(cameras):
            visible = self.visible[..., v]
            local = points[visible] @ camera.rotation.T + camera.translation
            residuals = _project(camera, local) - self.pixels[:, :, v][visible]
            lengths = np.linalg.norm(residuals, axis=-1)
            errors[..., v][visible] = np.where(local[:, 2] > 0, lengths, np.inf)
        return errors

    def cost(self, cameras: Sequence[Camera], bodies: RigidBodies) -> float:
        whitened = np.fmin(self.errors(cameras, bodies) / self.noise, _MAX_RESIDUAL)
        loss = self.weights * _CAUCHY_SCALE**2 * np.log1p(whitened**2 / _CAUCHY_SCALE**2)
        prior_loss = self.precision * self._prior_residuals(cameras) ** 2
        return float(loss.sum() + prior_loss.sum())

    def _prior_residuals(self, cameras: Sequence[Camera]) -> np.ndarray:
        return np.array([p.residual(c) for p, c in zip(self.priors, cameras, strict=True)])

    def linearise(self, cameras: Sequence[Camera], bodies: RigidBodies) -> _NormalEquations:
        count, total = len(bodies.origins), int(self.free.sum())
        body_size = 6 if self.bodies_rotate else 3
        equations = _NormalEquations(
            np.zeros((total, total)),
            np.zeros((count, body_size, total)),
            np.zeros((count, body_size, body_size)),
            np.zeros(total),
            np.zeros((count, body_size, 1)),
        )
        points, ends = bodies.points, np.cumsum(self.free.sum(1))
        prior_residuals = self._prior_residuals(cameras)
        for v, camera in enumerate(cameras):
            rows = np.flatnonzero(self.visible[..., v].any(1))
            residuals, d_camera, d_body = self._jacobians(v, camera, rows, points[rows], bodies)
            block = slice(ends[v] - self.free[v].sum(), ends[v])
            d_body_t = d_body.transpose(0, 2, 1)
            flat = d_camera.reshape(residuals.size, d_camera.shape[-1])
            precision, prior_residual = (
                np.append(np.zeros(_POSE_SIZE), values[v, self.intrinsics])[self.free[v]]
                for values in (self.precision, prior_residuals)
            )
            equations.cameras[block, block] = flat.T @ flat + np.diag(precision)
            equations.camera_rhs[block] = flat.T @ residuals.ravel() - precision * prior_residual
            equations.coupling[rows, :, block] = d_body_t @ d_camera
            equations.bodies[rows] += d_body_t @ d_body
            equations.body_rhs[rows] += d_body_t @ residuals
        return equations

    def _jacobians(
        self, v: int, camera: Camera, rows: np.ndarray, points: np.ndarray, bodies: RigidBodies
    ) -> tuple[np.ndarray, ...]:
        """Weighted residuals [n, 2M, 1], and the projection's Jacobians by camera and by body."""
        step = _DIFFERENCE_STEP
        rotated = points @ camera.rotation.T
        local = rotated + camera.translation
        pixels = _project(camera, local)
        d_local = np.stack([_project(camera, local + d) - pixels for d in np.eye(3) * step], -1)
        d_local /= step
        changes = np.eye(_INTRINSICS_SIZE)[self.intrinsics] * step
        perturbed = [_update_intrinsics(camera, change) for change in changes]
        d_intrinsics = np.stack([_project(c, local) - pixels for c in perturbed], -1) / step
        d_rotation = np.cross(rotated[..., None, :], d_local)
        d_camera = np.concatenate([d_rotation, d_local, d_intrinsics], -1)
        d_body = d_local @ camera.rotation
        if self.bodies_rotate:
            lever_arms = (points - bodies.origins[rows, None])[..., None, :]
            d_body = np.concatenate([d_body, np.cross(lever_arms, d_body)], -1)
        residuals = np.nan_to_num(self.pixels[rows, :, v] - pixels)
        variance = self.noise[rows, :, v] ** 2 + (residuals**2).sum(-1) / _CAUCHY_SCALE**2
        weight = self.weights[rows, :, v] * (local[..., 2] > 0) / variance
        parts = (residuals[..., None], d_camera[..., self.free[v]], d_body)
        shape = (len(rows), 2 * points.shape[1])
        return tuple(
            (a * np.sqrt(weight)[..., None, None]).reshape(*shape, a.shape[-1]) for a in parts
        )

    def apply_step(
        self,
        cameras: Sequence[Camera],
        bodies: RigidBodies,
        camera_step: np.ndarray,
        body_step: np.ndarray,
    ) -> tuple[tuple[Camera, ...], RigidBodies]:
        steps, changes = np.zeros(self.free.shape), np.zeros((len(cameras), _INTRINSICS_SIZE))
        steps[self.free] = camera_step
        changes[:, self.intrinsics] = steps[:, _POSE_SIZE:].clip(-1, 1)
        cameras = tuple(
            replace(
                _update_intrinsics(camera, change),
                rotation=rotations.from_vector(step[_ROTATION]) @ camera.rotation,
                translation=camera.translation + step[_TRANSLATION],
            )
            for camera, step, change in zip(cameras, steps, changes, strict=True)
        )
        orientations = bodies.rotations
        if self.bodies_rotate:
            orientations = rotations.from_vector(body_step[:, _BODY_ROTATION]) @ orientations
        origins = bodies.origins + body_step[:, _BODY_ORIGIN]
        return cameras, RigidBodies(bodies.shape, orientations, origins)


def _project(camera: Camera, local: np.ndarray) -> np.ndarray:
    """Points [..., 3] in the camera's axes to pixels. Unlike `Camera.project`, always finite."""
    plane = (local[..., :2] / np.maximum(local[..., 2:], 1e-9)).clip(-_MAX_TANGENT, _MAX_TANGENT)
    if camera.fisheye or camera.distortion.any():
        plane = distortion.distort_unchecked(plane, camera.distortion, camera.fisheye)
    return plane @ camera.matrix[:2, :2].T + camera.matrix[:2, 2]


def _update_intrinsics(camera: Camera, change: np.ndarray) -> Camera:
    matrix: np.ndarray = camera.matrix.astype(float)
    coefficients: np.ndarray = camera.distortion.astype(float)
    matrix[:2, 2] += change[_PRINCIPAL_POINT] * camera.focal
    matrix[0, 0] *= np.exp(change[_FOCAL])
    matrix[1, 1] *= np.exp(change[_FOCAL] + change[_ASPECT])
    coefficients[:5] += change[_DISTORTION][: len(coefficients)]
    return replace(camera, matrix=matrix, distortion=coefficients)
