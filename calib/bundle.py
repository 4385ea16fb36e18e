"""Bundle adjustment: Levenberg-Marquardt on reprojection error, with the Schur complement.

The scene is N bodies of one shape, seen by V cameras. A body is a board, with six unknowns, or a
single point, with three. A camera's unknowns are its rotation, its translation and its lens:
log focal length, log aspect, principal point over focal length, and five distortion terms.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib import lens, rotations
from calib.camera import Camera

_POSE, _LENS = 6, 9
_DELTA = 1e-6
_BEHIND = 1e3  # the error, in standard deviations, of a point behind a camera


@dataclass(frozen=True, eq=False)
class Bodies:
    """Point m of body n lies at rotations[n] @ shape[m] + origins[n]."""

    shape: np.ndarray  # [M, 3]
    rotations: np.ndarray  # [N, 3, 3]
    origins: np.ndarray  # [N, 3]

    @classmethod
    def of_points(cls, points: np.ndarray) -> Bodies:
        return cls(np.zeros((1, 3)), np.broadcast_to(np.eye(3), (len(points), 3, 3)), points)

    @property
    def points(self) -> np.ndarray:
        """[N, M, 3]"""
        return self.shape @ self.rotations.transpose(0, 2, 1) + self.origins[:, None]


@dataclass(frozen=True, eq=False)
class LensPrior:
    """How far a lens may stray from a first guess: standard deviations, 0 for not at all."""

    guess: Camera
    focal: float = 0.0  # relative
    aspect: float = 0.0  # relative
    centre: float = 0.0  # in focal lengths
    distortion: tuple[float, float, float, float, float] = (0, 0, 0, 0, 0)

    @property
    def sigmas(self) -> np.ndarray:
        return np.array([self.focal, self.aspect, self.centre, self.centre, *self.distortion])

    def departure(self, camera: Camera) -> np.ndarray:
        """[9] the camera's lens less the guess."""
        fx, fy = np.log(np.diag(camera.matrix)[:2] / np.diag(self.guess.matrix)[:2])
        centre = (camera.matrix[:2, 2] - self.guess.matrix[:2, 2]) / camera.focal
        terms = np.pad(camera.distortion - self.guess.distortion, (0, 5))[:5]
        return np.array([fx, fy - fx, *centre, *terms])


@dataclass(frozen=True, eq=False)
class Observations:
    pixels: np.ndarray  # [N, M, V, 2] NaN where unseen
    noise: np.ndarray | float  # pixels, broadcast to [N, M, V]; errors past twice this count less
    weights: np.ndarray | float = 1.0  # broadcast to [N, M, V]


@dataclass(frozen=True, eq=False)
class Adjusted:
    cameras: tuple[Camera, ...]
    bodies: Bodies
    errors: np.ndarray  # [N, M, V] pixels; NaN where unseen, inf behind the camera
    turn_sigma: np.ndarray  # [V] degrees, against the first camera, given the stated noise
    focal_sigma: np.ndarray  # [V] relative


def adjust(
    priors: Sequence[LensPrior],
    cameras: Sequence[Camera],
    bodies: Bodies,
    seen: Observations,
    steps: int = 50,
) -> Adjusted:
    """Refine the cameras and the bodies. The first camera stays where it is."""
    problem = _Problem(priors, seen, bodies)
    cameras, damping = tuple(cameras), 1e-4
    cost = problem.cost(cameras, bodies)
    for _ in range(steps):
        system = problem.linearise(cameras, bodies)
        while damping < 1e6:
            moved = problem.moved(cameras, bodies, *system.solve(damping))
            if (lower := problem.cost(*moved)) < cost:
                break
            damping *= 10
        else:
            break
        (cameras, bodies), gain, cost, damping = moved, cost - lower, lower, max(damping / 10, 1e-9)
        if gain < 1e-5 * cost:
            break
    variances: np.ndarray = np.zeros(problem.free.shape)
    variances[problem.free] = np.abs(np.diag(np.linalg.inv(system.reduced(1e-9)[0])))
    focal = variances[:, _POSE] if variances.shape[1] > _POSE else np.zeros(len(cameras))
    turns = np.degrees(np.sqrt(variances[:, :3].sum(1)))
    return Adjusted(cameras, bodies, problem.errors(cameras, bodies), turns, np.sqrt(focal))


@dataclass(frozen=True, eq=False)
class _System:
    """Normal equations for K camera unknowns and D unknowns of each of N bodies."""

    cameras: np.ndarray  # [K, K]
    coupling: np.ndarray  # [N, D, K]
    bodies: np.ndarray  # [N, D, D]
    camera_pull: np.ndarray  # [K]
    body_pull: np.ndarray  # [N, D, 1]

    def reduced(self, damping: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        inverse = np.linalg.inv(_damped(self.bodies, damping))
        flat = (self.coupling.shape[0] * self.coupling.shape[1], self.coupling.shape[2])
        carried = (inverse @ self.coupling).reshape(flat).T
        matrix = _damped(self.cameras, damping) - carried @ self.coupling.reshape(flat)
        return matrix, self.camera_pull - carried @ self.body_pull.ravel(), inverse

    def solve(self, damping: float) -> tuple[np.ndarray, np.ndarray]:
        matrix, pull, inverse = self.reduced(damping)
        step = np.linalg.solve(matrix, pull)
        return step, (inverse @ (self.body_pull - self.coupling @ step[:, None]))[..., 0]


def _damped(matrix: np.ndarray, damping: float) -> np.ndarray:
    return matrix + np.eye(matrix.shape[-1]) * (damping * matrix + 1e-9)


class _Problem:
    def __init__(self, priors: Sequence[LensPrior], seen: Observations, bodies: Bodies) -> None:
        self.priors, self.pixels = priors, seen.pixels
        self.known = np.isfinite(seen.pixels).all(-1)
        self.noise = np.where(self.known, seen.noise, 1.0)
        self.weights = np.where(self.known, seen.weights, 0.0)
        self.rigid = len(bodies.shape) > 1
        sigmas = np.array([prior.sigmas for prior in priors])  # [V, 9]
        self.stiffness = (sigmas > 0) / np.where(sigmas > 0, sigmas, 1) ** 2
        self.lens_columns = np.flatnonzero(sigmas.any(0) | (np.arange(_LENS) == 0))
        self.free = np.hstack(
            [np.ones((len(priors), _POSE), bool), sigmas[:, self.lens_columns] > 0]
        )
        self.free[0, :_POSE] = False

    def errors(self, cameras: Sequence[Camera], bodies: Bodies) -> np.ndarray:
        points, errors = bodies.points, np.full(self.known.shape, np.nan)
        for v, camera in enumerate(cameras):
            known = self.known[..., v]
            local = points[known] @ camera.rotation.T + camera.translation
            miss = np.linalg.norm(_image(camera, local) - self.pixels[:, :, v][known], axis=-1)
            errors[..., v][known] = np.where(local[:, 2] > 0, miss, np.inf)
        return errors

    def cost(self, cameras: Sequence[Camera], bodies: Bodies) -> float:
        """Cauchy's loss on the errors, and the lenses' priors."""
        sigmas = np.fmin(self.errors(cameras, bodies) / self.noise, _BEHIND)
        strain = self.stiffness * self._departures(cameras) ** 2
        return float((self.weights * 4 * np.log1p(sigmas**2 / 4)).sum() + strain.sum())

    def _departures(self, cameras: Sequence[Camera]) -> np.ndarray:
        return np.array([p.departure(c) for p, c in zip(self.priors, cameras, strict=True)])

    def linearise(self, cameras: Sequence[Camera], bodies: Bodies) -> _System:
        count, size, total = len(bodies.origins), 6 if self.rigid else 3, int(self.free.sum())
        system = _System(
            np.zeros((total, total)),
            np.zeros((count, size, total)),
            np.zeros((count, size, size)),
            np.zeros(total),
            np.zeros((count, size, 1)),
        )
        points, ends = bodies.points, np.cumsum(self.free.sum(1))
        departures = self._departures(cameras)
        for v, camera in enumerate(cameras):
            rows = np.flatnonzero(self.known[..., v].any(1))
            miss, by_camera, by_body = self._terms(v, camera, rows, points[rows], bodies)
            own = slice(ends[v] - self.free[v].sum(), ends[v])
            across = by_body.transpose(0, 2, 1)
            flat = by_camera.reshape(miss.size, by_camera.shape[-1])
            stiffness, strain = (
                np.append(np.zeros(_POSE), values[v, self.lens_columns])[self.free[v]]
                for values in (self.stiffness, departures)
            )
            system.cameras[own, own] = flat.T @ flat + np.diag(stiffness)
            system.camera_pull[own] = flat.T @ miss.ravel() - stiffness * strain
            system.coupling[rows, :, own] = across @ by_camera
            system.bodies[rows] += across @ by_body
            system.body_pull[rows] += across @ miss
        return system

    def _terms(
        self, v: int, camera: Camera, rows: np.ndarray, points: np.ndarray, bodies: Bodies
    ) -> tuple[np.ndarray, ...]:
        """Weighted errors [n, 2M, 1] and their derivatives by the camera and by the bodies."""
        turned = points @ camera.rotation.T
        local = turned + camera.translation
        image = _image(camera, local)
        by_local = np.stack([_image(camera, local + d) - image for d in np.eye(3) * _DELTA], -1)
        by_local /= _DELTA
        nudged = [_changed_lens(camera, d) for d in np.eye(_LENS)[self.lens_columns] * _DELTA]
        by_lens = np.stack([_image(other, local) - image for other in nudged], -1) / _DELTA
        by_camera = np.concatenate(
            [np.cross(turned[..., None, :], by_local), by_local, by_lens], -1
        )
        by_body = by_local @ camera.rotation
        if self.rigid:
            arms = (points - bodies.origins[rows, None])[..., None, :]
            by_body = np.concatenate([by_body, np.cross(arms, by_body)], -1)
        miss, noise = np.nan_to_num(self.pixels[rows, :, v] - image), self.noise[rows, :, v]
        weight = self.weights[rows, :, v] * (local[..., 2] > 0) / (noise**2 + (miss**2).sum(-1) / 4)
        parts = (miss[..., None], by_camera[..., self.free[v]], by_body)
        shape = (len(rows), 2 * points.shape[1])
        return tuple(
            (a * np.sqrt(weight)[..., None, None]).reshape(*shape, a.shape[-1]) for a in parts
        )

    def moved(
        self, cameras: Sequence[Camera], bodies: Bodies, step: np.ndarray, body_step: np.ndarray
    ) -> tuple[tuple[Camera, ...], Bodies]:
        steps, lenses = np.zeros(self.free.shape), np.zeros((len(cameras), _LENS))
        steps[self.free] = step
        lenses[:, self.lens_columns] = steps[:, _POSE:].clip(-1, 1)
        cameras = tuple(
            replace(
                _changed_lens(camera, change),
                rotation=rotations.from_vector(own[:3]) @ camera.rotation,
                translation=camera.translation + own[3:_POSE],
            )
            for camera, own, change in zip(cameras, steps, lenses, strict=True)
        )
        turns = bodies.rotations
        turns = rotations.from_vector(body_step[:, 3:]) @ turns if self.rigid else turns
        return cameras, Bodies(bodies.shape, turns, bodies.origins + body_step[:, :3])


def _image(camera: Camera, local: np.ndarray) -> np.ndarray:
    """Points [..., 3] in the camera's axes to pixels; always finite."""
    plane = (local[..., :2] / np.maximum(local[..., 2:], 1e-9)).clip(-50, 50)
    if camera.fisheye or camera.distortion.any():
        plane = lens.warp(plane, camera.distortion, camera.fisheye)
    return plane @ camera.matrix[:2, :2].T + camera.matrix[:2, 2]


def _changed_lens(camera: Camera, change: np.ndarray) -> Camera:
    matrix: np.ndarray = camera.matrix.astype(float)
    terms: np.ndarray = camera.distortion.astype(float)
    matrix[:2, 2] += change[2:4] * camera.focal
    matrix[0, 0] *= np.exp(change[0])
    matrix[1, 1] *= np.exp(change[0] + change[1])
    terms[:5] += change[4 : 4 + len(terms)]
    return replace(camera, matrix=matrix, distortion=terms)
